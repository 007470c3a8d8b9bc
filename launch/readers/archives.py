"""Unpacks gzip, bzip2, xz, zip and tar files, up to a limit that ObsPy's own unpacking lacks."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import IO, Any

from launch.errors import one_line
from launch.readers.access import MAX_FILE_BYTES, MAX_FILES, blamed_on, natural_key
from nodes.errors import SignalError

_COMPRESSIONS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b\x08": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
#: Zip files that have readers of their own.
_ZIPPED_FORMATS = (".npz", ".xlsx", ".xlsm")
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
_MINISEED = re.compile(rb"[0-9]{6}[DRQM][ \0]")
_CHUNK = 2**20
_DAMAGED = "the archive is damaged or incomplete, so copy it again"


def unpacked(path: Path, shown: Path | None = None) -> Iterator[tuple[Path, Path]]:
    """(name to show, file to read) of each file in an archive, or of an ordinary file itself.

    Unpacked files last until the iterator ends. `shown` is given for a file that came out of an
    archive: it may be compressed, but is not opened as an archive again.
    """
    nested, shown = shown is not None, shown or path
    with blamed_on(shown), path.open("rb") as file:
        head = file.read(512)
    opener = next((f for magic, f in _COMPRESSIONS.items() if re.match(magic, head)), None)
    with ExitStack() as stack:
        if opener:
            with blamed_on(shown, _DAMAGED):
                # Counting first keeps a small file that unpacks without end off the disk.
                with opener(path) as stream:
                    stream.seek(MAX_FILE_BYTES + 1)
                    check_size(shown, stream.tell())
                with opener(path) as stream:
                    path = _save(stream, _scratch(stack), path.stem)
                with path.open("rb") as file:
                    head = file.read(512)
        if nested or not _is_bundle(head) or path.suffix.lower() in _ZIPPED_FORMATS:
            yield shown, path
            return
        with blamed_on(shown, _DAMAGED):
            members = _members(shown, path, _scratch(stack))
        total = 0
        for name, member in members:
            for pair in unpacked(member, name):
                check_size(shown, total := total + pair[1].stat().st_size)
                yield pair


def _scratch(stack: ExitStack) -> Path:
    return Path(stack.enter_context(TemporaryDirectory(prefix="gfmesh-")))


def _is_bundle(head: bytes) -> bool:
    if head.startswith(b"PK\x03\x04") or head[257:262] == b"ustar":
        return True
    # An old-style tar has no magic number, only the checksum of its first header, which a
    # miniSEED record can fit by chance.
    if _MINISEED.match(head):
        return False
    try:
        tarfile.TarInfo.frombuf(head, "utf-8", "replace")
    except tarfile.HeaderError:
        return False
    return True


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
        if any(e.flag_bits & 1 or e.compress_type not in _ZIP_METHODS for *_, e in entries):
            archive.close()
            raise SignalError(f"{shown}: is encrypted, or packed in a rare way; unpack it first")
    files = []
    with archive:
        check_size(shown, sum(size for _, size, _ in entries))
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


def check_size(path: Path, size: int) -> None:
    """Refuses a file that unpacks to this many bytes, if they are too many."""
    if size > MAX_FILE_BYTES:
        raise SignalError(
            f"{path}: unpacks to more than the limit of {MAX_FILE_BYTES >> 20:,} MiB; "
            "unpack it and give source.waveforms smaller files"
        )
