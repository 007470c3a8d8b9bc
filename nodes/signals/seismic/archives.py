"""Unpacks gzip, bzip2, xz, zip and tar files, up to a limit that ObsPy's own unpacking lacks."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import IO, Any

from nodes.signals.errors import SignalError, blamed_on, one_line
from nodes.signals.limits import MAX_FILE_BYTES, MAX_FILES
from nodes.signals.paths import natural_key

_COMPRESSIONS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b\x08": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_CHUNK = 2**20
_DAMAGED = "the archive is damaged or incomplete, so copy it again"


def unpacked(path: Path) -> Iterator[tuple[Path, Path]]:
    """(name to show, file to read) of each file in an archive, or of an ordinary file itself.

    Unpacked files last until the iterator ends.
    """
    with blamed_on(path), path.open("rb") as file:
        head = file.read(512)
    opener = next((f for magic, f in _COMPRESSIONS.items() if re.match(magic, head)), None)
    if not (opener or _is_bundle(head)):
        yield path, path
        return
    with TemporaryDirectory(prefix="gfmesh-") as scratch:
        files = [(path, path)]
        with blamed_on(path, _DAMAGED):
            if opener:
                # Counting first keeps a small file that unpacks without end off the disk.
                with opener(path) as stream:
                    stream.seek(MAX_FILE_BYTES + 1)
                    _check_size(path, stream.tell())
                with opener(path) as stream:
                    files = [(path, _save(stream, Path(scratch, "whole"), path.stem))]
                with files[0][1].open("rb") as file:
                    head = file.read(512)
            if _is_bundle(head):
                files = _members(path, files[0][1], Path(scratch))
        yield from files


def _is_bundle(head: bytes) -> bool:
    return head.startswith(b"PK\x03\x04") or head[257:262] == b"ustar"


def _members(shown: Path, path: Path, scratch: Path) -> list[tuple[Path, Path]]:
    archive: Any
    entries: list[tuple[str, int, Any]]
    if tarfile.is_tarfile(path):
        archive = tarfile.TarFile(path)
        entries = [(entry.name, entry.size, entry) for entry in archive if entry.isfile()]
        extract = archive.extractfile
    else:
        archive = zipfile.ZipFile(path)
        entries = [(e.filename, e.file_size, e) for e in archive.infolist() if not e.is_dir()]
        extract = archive.open
    files = []
    with archive:
        _check_size(shown, sum(size for _, size, _ in entries))
        if len(entries) > MAX_FILES:
            raise SignalError(f"{shown}: holds more than {MAX_FILES:,} files; unpack those needed")
        folders: dict[PurePosixPath, Path] = {}
        for name, _, entry in entries:
            member = PurePosixPath(name)
            if member.name.startswith(".") or not member.name:
                continue
            # Folders are numbered, so no name leads outside, and header files keep their data.
            folder = folders.setdefault(member.parent, scratch / str(len(folders)))
            with extract(entry) as stream:
                saved = _save(stream, folder, member.name)
            files.append((shown / one_line(name).lstrip("/"), saved))
    return sorted(dict(files).items(), key=lambda pair: natural_key(pair[0]))


def _save(stream: IO[bytes], folder: Path, name: str) -> Path:
    folder.mkdir(exist_ok=True)
    path = folder / re.sub(r"[\\:]", "_", name)
    # A tar file may hold one name many times, as when records were appended to it.
    with path.open("ab") as file:
        while chunk := stream.read(_CHUNK):
            file.write(chunk)
    return path


def _check_size(path: Path, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise SignalError(
            f"{path}: unpacks to more than the limit of {MAX_FILE_BYTES >> 20:,} MiB; "
            "unpack it and give source.waveforms smaller files"
        )
