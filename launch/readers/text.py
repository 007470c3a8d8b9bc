"""The one place where a user's text file is decoded."""

import codecs
from pathlib import Path

from launch.readers.errors import blamed_on
from launch.readers.limits import MAX_TEXT_BYTES
from launch.readers.paths import checked_size
from nodes.errors import SignalError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_text(path: Path | str, encoding: str | None = None, notes: list[str] | None = None) -> str:
    """The file's text, with `\\n` line ends and no byte-order mark.

    A file that marks its encoding is believed. Otherwise it is `encoding`, or UTF-8, or, failing
    that, Windows-1252, a guess that is added to `notes`.
    """
    path = Path(path)
    checked_size(path, MAX_TEXT_BYTES)
    with blamed_on(path):
        data = path.read_bytes()
    known = _marked_encoding(data) or encoding
    try:
        text = data.decode(known or "utf-8")
    except UnicodeError as error:
        if known:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise SignalError(
                f"{path} line {line}: not valid {known} text; save the file as UTF-8"
            ) from error
        text = data.decode("cp1252", errors="replace")
        if notes is not None:
            notes.append(
                f"{path.name} is not UTF-8 and was read as Windows-1252; "
                "if names look wrong, set source.encoding"
            )
    if "\0" in text:
        raise SignalError(f"{path}: not a text file; save it as plain text in UTF-8")
    # DOS programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(data: bytes) -> str | None:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    # Mostly-ASCII text in UTF-16 has a zero in every other byte.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
