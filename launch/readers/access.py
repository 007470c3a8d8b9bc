"""Opens users' files safely: from what the user typed to local files, their text, and their faults.

A path, folder or pattern is expanded to local files; no reader ever opens a URL. Sizes are checked
against the limits below before anything is read. Text is decoded in one place, by its byte-order
mark or by `source.encoding`. Third-party parsers run inside `blamed_on`, which turns whatever they
raise into a `SignalError` that names the file.

`docs/your-own-data.md` states the limits. Those on sensors and pixels also bound a manifest, so
they are in `nodes.wire.manifest`.
"""

import codecs
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from errno import EACCES, ENOENT, ENOSPC
from fnmatch import fnmatch
from pathlib import Path

from launch.errors import one_line, suggestion
from nodes.errors import SignalError

#: Sensors times samples on the grid, gaps included: 2 GiB of float64.
MAX_SAMPLES = 2**28
#: Samples held from all files before the selection is complete.
MAX_SAMPLES_READ = 2**29
MAX_FILES = 100_000
#: One waveform file, or all that one archive unpacks to.
MAX_FILE_BYTES = 2**30
#: Text costs some twenty times its size in memory while it is parsed.
MAX_TEXT_BYTES = 2**27
MAX_FRAME_SIDE = 8192
MAX_FRAMES = 2**20
#: In Hz. Wide of any recorder: a rate outside comes from a damaged header.
MIN_RATE, MAX_RATE = 1e-6, 1e9

#: A day's file in a SeisComP Data Structure: YEAR/NET/STA/CHA.TYPE/NET.STA.LOC.CHA.TYPE.YEAR.DAY.
SDS_LAYOUT = "[12][0-9][0-9][0-9]/*/*/*.?/*"
SDS_NAME = re.compile(r"(\w*)\.([\w-]+)\.([\w-]*)\.(\w+)\.[A-Z]\.([12][0-9]{3})\.([0-9]{3})")
_PAPERWORK = re.compile(r"(readme|licen[cs]e).*|.*\.(toml|md|sh|json|xml|pdf|html)", re.IGNORECASE)

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


class Detail(str):
    """Among a reader's notes, one that says only how a plain file was understood.

    `init` shows these, and a run does not.
    """

    __slots__ = ()


class LeftOut(str):
    """A note of the columns that were left out. It is never cut short, or merely counted."""

    __slots__ = ()


def left_out(kind: str, names: Iterable[object]) -> LeftOut:
    shown = ", ".join(one_line(name, 80) for name in names)
    return LeftOut(f"left out as {kind} (source.columns): {shown}")


@contextmanager
def blamed_on(place: object, advice: str = "") -> Iterator[None]:
    """Turn any failure into a `SignalError`: third-party parsers raise every kind there is."""
    try:
        yield
    except SignalError:
        raise
    except MemoryError as error:
        raise SignalError(f"{place}: does not fit in memory; use a shorter part of it") from error
    except Exception as error:
        cause = one_line(error) or type(error).__name__
        way_out = f"; {advice}" if advice else ""
        # A missing file or a full disk says nothing about the file's content.
        if isinstance(error, OSError) and error.errno in (EACCES, ENOENT, ENOSPC):
            way_out = ""
        raise SignalError(f"{place}: cannot be read ({cause}){way_out}") from error


def loose_suggestion(name: str, known: Iterable[str]) -> str:
    """A `suggestion` for names such as station codes, which are too short to share many letters."""
    return suggestion(name, known, cutoff=0.5)


def natural_key(path: Path) -> tuple[list[tuple[int, str]], str]:
    """Sorts `frame2` before `frame10`."""
    pieces = re.findall(r"([0-9]*)([^0-9]*)", str(path).casefold())
    return [(int(digits or -1), rest) for digits, rest in pieces], str(path)


def expand(pattern: str, key: str) -> list[Path]:
    """The files that a path, a folder or a glob stands for, in natural order.

    A part of the path that exists as written is never a pattern, so `survey [2]/*.sac` works.
    A folder stands for its files. Of waveforms, it also stands for an SDS archive in it, and for
    its subfolders if it has nothing but paperwork itself.
    """
    if "://" in pattern:
        raise SignalError(f"source.{key}: {pattern} is a URL; download it and give the local path")
    with blamed_on(pattern):
        path = Path(pattern)
        found = [Path(path.anchor)]
        for part in path.parts[bool(path.anchor) :]:
            found = [match for folder in found for match in _matches(folder, part)]
        own = {match for match in found if not match.is_dir()}
        inside = (file for folder in found for file in _inside(folder, key == "waveforms"))
        files = sorted(own or set(inside), key=natural_key)
        if not files and path.is_dir():
            raise SignalError(f"{pattern}: the folder holds no files; check source.{key}")
        if not files:
            beside = (p.name for p in path.parent.iterdir()) if path.parent.is_dir() else ()
            hint = loose_suggestion(path.name, beside)
            raise SignalError(f"{pattern}: no such file{hint}; check source.{key}")
    if len(files) > MAX_FILES:
        raise SignalError(f"{pattern}: more than {MAX_FILES:,} files; narrow source.{key}")
    return files


def checked_size(path: Path, limit: int | None = None) -> int:
    """The size of an ordinary file. A pipe or a device could block, or never end."""
    with blamed_on(path):
        size = path.stat().st_size
        if not path.is_file():
            kind = "a folder" if path.is_dir() else "a pipe or a device"
            raise SignalError(f"{path}: is {kind}; give an ordinary file")
    if limit is not None and size > limit:
        raise SignalError(
            f"{path}: {size:,} bytes is past the limit of {limit >> 20:,} MiB for such a file; "
            "cut it into smaller ones"
        )
    return size


def is_paperwork(path: Path) -> bool:
    """Whether a file's name shows that it is about the data, and not of them."""
    return bool(_PAPERWORK.fullmatch(path.name))


def _inside(folder: Path, deep: bool) -> list[Path]:
    entries = _matches(folder, "*")
    own = [entry for entry in entries if not entry.is_dir()]
    if not deep:
        return own
    if not all(map(is_paperwork, own)):
        return own + [path for path in folder.glob(SDS_LAYOUT) if SDS_NAME.fullmatch(path.name)]
    # A link could lead in a circle, and an earlier run's decoded signals are no input.
    below = (entry for entry in entries if entry.is_dir() and not entry.is_symlink())
    return own + [
        path
        for entry in below
        if not (entry / "run.json").exists()
        for path in _inside(entry, deep)
    ]


def _matches(folder: Path, part: str) -> list[Path]:
    if not folder.is_dir():
        return []
    if (folder / part).exists():
        return [folder / part]
    if part == "**":
        return list(folder.glob("**/"))
    # As in a shell, wildcards pass over hidden files such as .DS_Store.
    return [
        entry
        for entry in folder.iterdir()
        if fnmatch(entry.name, part) and (part.startswith(".") or not entry.name.startswith("."))
    ]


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
