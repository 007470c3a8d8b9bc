"""Where a broker is, and who we are to it. No message here repeats a secret."""

import os
import socket
import ssl
import sys
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlsplit

from broker.errors import BrokerError, SettingsError
from broker.text import read_lines
from broker.topics import user_name

#: The largest payload that a connection sends and the private brokers accept.
MAX_PAYLOAD = 16 << 20
#: The same with the longest topic and MQTT's own header.
MAX_PACKET = MAX_PAYLOAD + (1 << 16) + 16

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}
#: OpenSSL's codes for a certificate that fails, by what mends it.
_WRONG_NAME, _WRONG_TIME, _NO_AUTHORITY = {62, 64}, {9, 10}, {2, 7, 18, 19, 20, 21}


class _ContextOfHost(ssl.SSLContext):
    """Verifies the host's name, whichever of its addresses is dialled."""

    host: str

    def wrap_socket(self, *arguments: Any, **options: Any) -> ssl.SSLSocket:
        options["server_hostname"] = self.host
        return super().wrap_socket(*arguments, **options)


@dataclass(frozen=True)
class Endpoint:
    """A broker's address. With `tls`, it is verified against `ca_file` or the system's CAs."""

    host: str
    port: int
    tls: bool = False
    ca_file: Path | None = None
    verify: bool = True
    #: The host's addresses, once `resolved` has looked them up.
    addresses: tuple[str, ...] = field(default=(), compare=False)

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

    def resolved(self) -> Self:
        """Look the host up now, for processes that are forked: on macOS a look-up crashes them."""
        try:
            found = socket.getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM)
        except socket.gaierror as error:
            raise BrokerError(
                f"cannot reach the broker at {self}: its host is not found ({error.strerror}); "
                "check the name, or give an address"
            ) from None
        return replace(self, addresses=tuple(dict.fromkeys(str(each[4][0]) for each in found)))

    @property
    def routes(self) -> tuple[str, ...]:
        """What to dial, in order. The name comes last where it is safe, as a broker may move."""
        if self.addresses and sys.platform == "darwin":
            return self.addresses
        return tuple(dict.fromkeys([*self.addresses, self.host]))

    def distrust(self, error: ssl.SSLCertVerificationError) -> BrokerError:
        """Say why the broker's certificate failed, and what would mend it."""
        if error.verify_code in _WRONG_NAME:
            way_out = "use a host name or address that it lists"
        elif error.verify_code in _WRONG_TIME:
            way_out = "check this host's clock, or renew the certificate or its authority's"
        elif self.ca_file is None:
            way_out = "give the CA file that signed it, with --ca-file"
        elif error.verify_code in _NO_AUTHORITY:
            way_out = (
                f"no authority in {self.ca_file} signed it: give the file of the one that did, "
                "whose subject must differ from the broker's"
            )
        else:
            way_out = f"issue it again, or its authority in {self.ca_file}, without that fault"
        return BrokerError(
            f"the TLS certificate of {self} failed verification "
            f"({error.verify_message.rstrip('.')}); {way_out}"
        )

    def tls_context(self) -> ssl.SSLContext | None:
        """Return the client's TLS settings, or None without TLS."""
        if not self.tls:
            return None
        # Not `create_default_context`, which from Python 3.13 on is strict about extensions, and
        # so refuses an authority made by Mosquitto's own recipe.
        context = _ContextOfHost(ssl.PROTOCOL_TLS_CLIENT)
        context.host = self.host
        try:
            if self.ca_file is None:
                context.load_default_certs()
            else:
                context.load_verify_locations(self.ca_file)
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
