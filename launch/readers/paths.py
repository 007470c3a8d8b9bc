"""From what the user typed to local files. Nothing here or downstream opens a URL."""

import re
from fnmatch import fnmatch
from pathlib import Path

from launch.readers.errors import blamed_on, loose_suggestion
from launch.readers.limits import MAX_FILES
from nodes.errors import SignalError

#: A day's file in a SeisComP Data Structure: YEAR/NET/STA/CHA.TYPE/NET.STA.LOC.CHA.TYPE.YEAR.DAY.
SDS_LAYOUT = "[12][0-9][0-9][0-9]/*/*/*.?/*"
SDS_NAME = re.compile(r"(\w*)\.([\w-]+)\.([\w-]*)\.(\w+)\.[A-Z]\.([12][0-9]{3})\.([0-9]{3})")
_PAPERWORK = re.compile(r"(readme|licen[cs]e).*|.*\.(toml|md|sh|json|xml|pdf|html)", re.IGNORECASE)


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
