"""Reading small text files, as editors and spreadsheets save them."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from broker.errors import SettingsError

MAX_FILE_BYTES = 64 << 20
_GZIP_SIGNATURE = b"\x1f\x8b"
#: Control characters that no editor writes.
_BINARY = re.compile(r"[\0-\x08\x0e-\x19]")


def read_lines(path: Path, what: str) -> list[str]:
    """The lines of a UTF-8, UTF-16 or Latin-1 file, gzipped or not; errors call it `what`."""
    try:
        with path.open("rb") as file:
            packed = file.peek().startswith(_GZIP_SIGNATURE)
            data = (gzip.GzipFile(fileobj=file) if packed else file).read(MAX_FILE_BYTES + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise SettingsError(
            f"{path}: the gzipped {what} is damaged or cut short; copy it again"
        ) from None
    except OSError as error:
        raise SettingsError(f"{path}: cannot read the {what} ({error.strerror})") from None
    if len(data) > MAX_FILE_BYTES:
        raise SettingsError(f"{path}: a {what} holds at most {MAX_FILE_BYTES >> 20} MiB")
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    if _BINARY.search(text):
        raise SettingsError(
            f"{path}: a {what} is text, and this file is binary; unpack it, or save it as text"
        )
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in data[:2]:
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8-sig"
