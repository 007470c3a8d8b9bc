"""Our configurations of Mosquitto 2: a private one, and a lab's with passwords and an ACL."""

import base64
import hashlib
import os
import pwd
import secrets
import shutil
import ssl
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from broker.endpoint import MAX_PACKET
from broker.errors import SettingsError
from broker.topics import VIEWER, Topics, user_name

_SYSTEM_FOLDERS = ("/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin")
#: Mosquitto's own default. The passwords are random, so more rounds would protect nothing.
_HASH_ROUNDS = 101

_TUNING = f"""\
persistence false
set_tcp_nodelay true
max_packet_size {MAX_PACKET}
# The default limits drop most of a burst.
max_inflight_messages 200
max_queued_messages 100000
max_queued_bytes {256 << 20}
"""


def find_mosquitto() -> Path:
    """Return the Mosquitto program, which is often outside an ordinary user's PATH."""
    found = shutil.which("mosquitto", path=os.pathsep.join([*os.get_exec_path(), *_SYSTEM_FOLDERS]))
    if found is None:
        raise SettingsError(
            "mosquitto is not installed; install it (apt install mosquitto, "
            "brew install mosquitto), or use the embedded broker"
        )
    return Path(found)


def explain_failure(reason: str) -> str:
    """Add the cause to Mosquitto's own word on why it did not start, where that misleads."""
    if "Unable to open config file" not in reason:
        return reason
    # We have just written the file, and Mosquitto reads it as the same user.
    return (
        f"{reason} The file is there, so AppArmor or a snap confines Mosquitto to its own folders: "
        "use the embedded broker, set TMPDIR to a folder that it may read, or allow this one in "
        "/etc/apparmor.d/local/mosquitto"
    )


def private_config(host: str, port: int) -> str:
    """Return the configuration of a broker without passwords."""
    return f"listener {port} {host}\nallow_anonymous true\nconnection_messages false\n{_TUNING}"


def write_lab_config(
    folder: Path,
    topics: Topics,
    hears: Mapping[str, Sequence[str]],
    receivers: Collection[str],
    *,
    port: int,
    bind: str,
    cert_file: Path | None = None,
    key_file: Path | None = None,
    on_air: Collection[str] = (),
    air_host: str | None = None,
) -> Path:
    """Write `mosquitto.conf`, `acl`, `passwords` and `credentials`; return the first's path.

    `hears` maps a node to those whose data it may read, and who may read its feedback. Every node
    gets a user with a fresh password, and so does `VIEWER`, who reads only decoded windows. Only
    the calling user can read the files. If one of them exists already, nothing is written.

    The nodes `on_air` use shared channels, and the air logs in as the node `air_host`.
    """
    folder = Path(folder).resolve()
    heard = (sender for senders in hears.values() for sender in senders)
    nodes = list(dict.fromkeys([*hears, *heard, *receivers]))
    passwords = {user: secrets.token_hex(16) for user in [*map(user_name, nodes), VIEWER]}
    next_hops: dict[str, list[str]] = {node: [] for node in nodes}
    for node, senders in hears.items():
        for sender in senders:
            next_hops[sender].append(node)
    rules = [
        _node_rules(topics, node, hears.get(node, ()), next_hops[node], node in receivers)
        + _air_rules(topics, node, on_air, air_host)
        for node in nodes
    ]
    config = (
        f"{_listener(port, bind)}{_tls(cert_file, key_file)}"
        "allow_anonymous false\n"
        f"password_file {_config_path(folder / 'passwords')}\n"
        f"acl_file {_config_path(folder / 'acl')}\n"
        f"{_user()}{_TUNING}"
    )
    files = {
        "mosquitto.conf": config,
        "acl": "\n".join([*rules, f"user {VIEWER}\ntopic read {topics.all_decoded}\n"]),
        "passwords": "".join(f"{user}:{_hashed(word)}\n" for user, word in passwords.items()),
        "credentials": "".join(f"{user}:{word}\n" for user, word in passwords.items()),
    }
    _write_all(folder, files)
    return folder / "mosquitto.conf"


def _listener(port: int, bind: str) -> str:
    if not 0 < port < 1 << 16:
        raise SettingsError(f"the port must be from 1 to 65535, not {port}")
    if bind.split() != [bind] or not bind.isprintable():
        raise SettingsError(f"cannot listen on {bind!r}; give one address, such as 192.168.1.5")
    return f"listener {port} {bind}\n"


def _tls(cert_file: Path | None, key_file: Path | None) -> str:
    if cert_file is None and key_file is None:
        return ""
    if cert_file is None or key_file is None:
        raise SettingsError("TLS needs both a certificate file and its key file")
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(cert_file, key_file, password="")
    except OSError as error:
        raise SettingsError(
            f"{cert_file} and {key_file}: need a PEM certificate and its unencrypted key "
            f"({error.strerror})"
        ) from None
    return f"certfile {_config_path(cert_file)}\nkeyfile {_config_path(key_file)}\n"


def _user() -> str:
    try:
        owner = pwd.getpwuid(os.geteuid()).pw_name
    except KeyError:
        return ""
    return (
        "# Started as root, Mosquitto becomes this user before it reads the files above.\n"
        "# To run it as another, give that user the files and change this line.\n"
        f"user {owner}\n"
    )


def _config_path(path: Path) -> str:
    text = str(Path(path).absolute())
    if not text.isprintable() or text != text.strip():
        raise SettingsError(f"{text!r}: Mosquitto cannot read such a path; rename it")
    return text


def _node_rules(
    topics: Topics, node: str, senders: Sequence[str], next_hops: Sequence[str], receives: bool
) -> str:
    own = (topics.data(node), topics.feedback(node), topics.presence(node), topics.manifest(node))
    neighbours = (*map(topics.data, senders), *map(topics.feedback, next_hops))
    others = (*neighbours, topics.all_presence, topics.all_manifests)
    lines = [f"user {user_name(node)}"]
    lines += [f"topic readwrite {topic}" for topic in own]
    lines += [f"topic read {topic}" for topic in others]
    if receives:
        lines.append(f"topic write {topics.decoded(node)}")
    return "\n".join(lines) + "\n"


def _air_rules(topics: Topics, node: str, on_air: Collection[str], air_host: str | None) -> str:
    rules = [f"readwrite {topics.radio(node)}", f"read {topics.air(node)}"] * (node in on_air)
    for other in on_air if node == air_host else ():
        rules += [f"read {topics.radio(other)}", f"readwrite {topics.air(other)}"]
    return "".join(f"topic {rule}\n" for rule in rules)


def _hashed(password: str) -> str:
    """Return an entry in Mosquitto's format 7: PBKDF2 with SHA-512."""
    salt = secrets.token_bytes(12)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _HASH_ROUNDS)
    return (
        f"$7${_HASH_ROUNDS}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}"
    )


def _write_all(folder: Path, files: Mapping[str, str]) -> None:
    """Create all the files, or none."""
    created = []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            path = folder / name
            path.touch(0o600, exist_ok=False)
            created.append(path)
            path.write_text(text, encoding="utf-8")
    except OSError as error:
        for path in created:
            path.unlink()
        raise SettingsError(
            f"{error.filename or folder}: cannot create it ({error.strerror}); "
            "choose a new, writable folder"
        ) from None
