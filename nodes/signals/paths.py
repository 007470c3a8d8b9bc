"""From what the user typed to local files. Nothing here or downstream opens a URL."""

import re
from fnmatch import fnmatch
from pathlib import Path

from nodes.signals.errors import SignalError, blamed_on, suggestion
from nodes.signals.limits import MAX_FILES

#: A day's file in a SeisComP Data Structure: NET.STA.LOC.CHA.TYPE.YEAR.DAY.
SDS_NAME = re.compile(r"(\w*)\.([\w-]+)\.([\w-]*)\.(\w+)\.[A-Z]\.([12][0-9]{3})\.([0-9]{3})")


def natural_key(path: Path) -> tuple[list[tuple[int, str]], str]:
    """Sorts `frame2` before `frame10`."""
    pieces = re.findall(r"([0-9]*)([^0-9]*)", str(path).casefold())
    return [(int(digits or -1), rest) for digits, rest in pieces], str(path)


def expand(pattern: str, key: str) -> list[Path]:
    """The files that a path, a folder or a glob stands for, in natural order.

    A part of the path that exists as written is never a pattern, so `survey [2]/*.sac` works.
    Folders stand for their own files and SDS archives, or if they have no files, for all below.
    """
    if "://" in pattern:
        raise SignalError(f"source.{key}: {pattern} is a URL; download it and give the local path")
    with blamed_on(pattern):
        path = Path(pattern)
        found = [Path(path.anchor)]
        for part in path.parts[bool(path.anchor) :]:
            found = [match for folder in found for match in _matches(folder, part)]
        own = {match for match in found if not match.is_dir()}
        files = sorted(own or {file for one in found for file in _inside(one)}, key=natural_key)
        if not files and path.is_dir():
            raise SignalError(f"{pattern}: the folder holds no files; check source.{key}")
        if not files:
            beside = (p.name for p in path.parent.iterdir()) if path.parent.is_dir() else ()
            hint = suggestion(path.name, beside)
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


def _inside(folder: Path) -> list[Path]:
    if own := [entry for entry in _matches(folder, "*") if not entry.is_dir()]:
        archived = folder.glob("[12][0-9][0-9][0-9]/*/*/*.?/*")
        return own + [path for path in archived if SDS_NAME.fullmatch(path.name)]
    return [
        path
        for path in folder.rglob("*")
        if not path.is_dir() and not any(p.startswith(".") for p in path.relative_to(folder).parts)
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
