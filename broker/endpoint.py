"""Where a broker is, and who we are to it. No message here repeats a secret."""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from broker.errors import SettingsError
from broker.text import read_lines
from broker.topics import user_name

#: The largest payload that a connection sends and the private brokers accept.
MAX_PAYLOAD = 16 << 20
#: The same with the longest topic and MQTT's own header.
MAX_PACKET = MAX_PAYLOAD + (1 << 16) + 16

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class Endpoint:
    """A broker's address. With `tls`, it is verified against `ca_file` or the system's CAs."""

    host: str
    port: int
    tls: bool = False
    ca_file: Path | None = None
    verify: bool = True

    @classmethod
    def parse(cls, url: str, *, ca_file: Path | None = None, verify: bool = True) -> Self:
        """Read `mqtt://HOST[:PORT]` or `mqtts://HOST[:PORT]`.

        >>> print(Endpoint.parse("mqtts://[::1]"))
        mqtts://[::1]:8883
        """
        if "@" in url:
            raise SettingsError(
                "the broker URL holds a user or password, which others can read on a command "
                "line; use a credentials file, or GFMESH_USERNAME and GFMESH_PASSWORD"
            )
        # A malformed URL is not repeated either: `user:password` looks just like a bad port.
        malformed = SettingsError(
            "the broker URL must be mqtt://HOST[:PORT] or mqtts://HOST[:PORT], with a port from "
            "1 to 65535, an IPv6 address in brackets, and nothing after it"
        )
        try:
            parts = urlsplit(url.strip())
            host, port = parts.hostname or "", parts.port
            host.encode("idna")
        except ValueError:
            raise malformed from None
        extra = parts.path.strip("/") or parts.query or parts.fragment
        if parts.scheme not in _DEFAULT_PORTS or host.split() != [host] or port == 0 or extra:
            raise malformed
        tls = parts.scheme == "mqtts"
        if ca_file is not None and not tls:
            raise SettingsError(f"{ca_file}: a CA file needs TLS; start the URL with mqtts://")
        endpoint = cls(host, port or _DEFAULT_PORTS[parts.scheme], tls, ca_file, verify)
        if ca_file is not None:
            endpoint.tls_context()
        return endpoint

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"

    def tls_context(self) -> ssl.SSLContext | None:
        """Return the client's TLS settings, or None without TLS."""
        if not self.tls:
            return None
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            cause = "no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
            raise SettingsError(f"{self.ca_file}: cannot use the CA file ({cause})") from None
        if not self.verify:
            context.check_hostname = False
            context.verify_mode = ssl.CERT_NONE
        return context


@dataclass(frozen=True)
class Credentials:
    """An MQTT user name and its password."""

    username: str
    password: str = field(repr=False)


def find_credentials(node: str, file: Path | None = None) -> Credentials | None:
    """Return the credentials of `node`, or None to connect anonymously.

    They come from the `user:password` lines of `file` or of the file in GFMESH_CREDENTIALS; else
    from GFMESH_PASSWORD. The user is GFMESH_USERNAME, by default the node's user name; in a
    file, a line for the node itself comes first.
    """
    own, shared = user_name(node), os.environ.get("GFMESH_USERNAME")
    if path := file or os.environ.get("GFMESH_CREDENTIALS"):
        passwords = _read_passwords(Path(path))
        for user in (own, shared):
            if user in passwords:
                return Credentials(user, passwords[user])
        raise SettingsError(
            f'{path}: no password for user "{own}"; add a line "{own}:PASSWORD", '
            "or name another of its users in GFMESH_USERNAME"
        )
    if password := os.environ.get("GFMESH_PASSWORD"):
        return Credentials(shared or own, password)
    if shared:
        raise SettingsError("GFMESH_USERNAME is set without a password; set GFMESH_PASSWORD too")
    return None


def _read_passwords(path: Path) -> dict[str, str]:
    passwords = {}
    for number, line in enumerate(read_lines(path, "credentials file"), 1):
        if line.strip() and not line.lstrip().startswith("#"):
            user, colon, password = line.partition(":")
            if not colon:
                raise SettingsError(f"{path} line {number}: expected user:password")
            passwords[user.strip()] = password.strip()
    return passwords
