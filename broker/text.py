"""Reading small text files, as editors and spreadsheets save them."""

import codecs
from pathlib import Path

from broker.errors import SettingsError

MAX_FILE_BYTES = 64 << 20


def read_lines(path: Path, what: str) -> list[str]:
    """Return the lines of a UTF-8, UTF-16 or Latin-1 file; `what` names it in errors."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise SettingsError(f"{path}: cannot read the {what} ({error.strerror})") from None
    if len(data) > MAX_FILE_BYTES:
        raise SettingsError(f"{path}: a {what} holds at most {MAX_FILE_BYTES >> 20} MiB")
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in data[:2]:
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8-sig"
