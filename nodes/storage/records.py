"""Append-only files of msgpack records that survive a kill in mid-write, and damage.

A record is the marker C1 52, then three little-endian 32-bit numbers (the body's length, the
body's CRC-32, and the CRC-32 of those eight bytes), then the body.

A file may go on in segments, `<name>.<n>`, where n counts the records before the segment. Old
segments can then be deleted, and the count survives.
"""

import io
import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

import msgpack

_MARKER = b"\xc1R"
_HEADER, _FACTS = struct.Struct("<2sIII"), struct.Struct("<II")
#: The most that a buffered writer holds back.
_BUFFER = 1 << 16
#: Bytes read at a time in the search for a marker.
_SEARCH = 512


class Segment(NamedTuple):
    #: The records before it.
    first: int
    path: Path


def segment_path(path: Path, first: int) -> Path:
    return path.with_name(f"{path.name}.{first:012d}")


def segments(path: Path) -> list[Segment]:
    """What there is of a file and its segments, oldest first."""
    found = []
    with suppress(FileNotFoundError):
        for other in path.parent.iterdir():
            name, _, number = other.name.rpartition(".")
            if other.name == path.name:
                found.append(Segment(0, other))
            elif name == path.name and number.isascii() and number.isdigit():
                found.append(Segment(int(number), other))
    return sorted(found)


def frame(value: object) -> bytes:
    """Return one record."""
    body: bytes = msgpack.packb(value)
    return _header(body) + body


def _header(body: bytes) -> bytes:
    length, check = len(body), zlib.crc32(body)
    return _HEADER.pack(_MARKER, length, check, zlib.crc32(_FACTS.pack(length, check)))


class RecordReader:
    """Iterates over the intact records of some bytes or files, in linear time and flat memory."""

    def __init__(self, *parts: bytes | Path) -> None:
        self._parts = parts
        #: Stretches that were skipped.
        self.damaged = 0
        #: Where an unfinished last record starts in the last part, if there is one.
        self.cut_at: int | None = None
        #: Where the next record starts in the part that is being read.
        self.position = 0

    @classmethod
    def open(cls, path: Path) -> "RecordReader":
        """A reader of a file and all its segments."""
        parts = [segment.path for segment in segments(path)]
        if not parts:
            path.stat()
        return cls(*parts)

    def __iter__(self) -> Iterator[object]:
        self.damaged, self.cut_at = 0, None
        for part in self._parts:
            self.damaged += self.cut_at is not None
            with io.BytesIO(part) if isinstance(part, bytes) else part.open("rb") as file:
                yield from self.scan(file, 0)

    def scan(self, file: BinaryIO, position: int) -> Iterator[object]:
        """The records of an open file from `position`, as far as it is written now."""
        size, in_step = file.seek(0, os.SEEK_END), True
        self.position, self.cut_at = position, None
        while self.position < size:
            file.seek(self.position)
            header = file.read(_HEADER.size)
            if len(header) < _HEADER.size:
                self.cut_at = self.position
                return
            marker, length, body_check, header_check = _HEADER.unpack(header)
            if marker != _MARKER or zlib.crc32(header[2:10]) != header_check:
                self.damaged += in_step
                self.position, in_step = _next_marker(file, self.position + 1, size), False
                continue
            if self.position + _HEADER.size + length > size:
                self.cut_at = self.position
                return
            self.position, in_step = self.position + _HEADER.size + length, True
            body = file.read(length)
            try:
                if zlib.crc32(body) != body_check:
                    raise ValueError("wrong checksum")
                value = msgpack.unpackb(body, max_array_len=4096, max_map_len=64)
            except (ValueError, TypeError, OverflowError):
                self.damaged += 1
            else:
                yield value


def _next_marker(file: BinaryIO, position: int, size: int) -> int:
    for start in range(position, size, _SEARCH - 1):
        file.seek(start)
        if (found := file.read(_SEARCH).find(_MARKER)) >= 0:
            return start + found
    return size


class RecordTail:
    """Follows a file from segment `first` on, while other processes write it or drop its start."""

    def __init__(self, path: Path, first: int = 0) -> None:
        self._path = path
        #: The segment and the offset after the last record yielded. Later positions are greater.
        self.position = first, 0

    def read(self) -> Iterator[object]:
        """Yield the records added since the last call. An unfinished one waits for the next."""
        reader = RecordReader()
        for first, path in segments(self._path):
            if first < self.position[0]:
                continue
            self.position = max(self.position, (first, 0))
            with suppress(FileNotFoundError), path.open("rb") as file:
                for record in reader.scan(file, self.position[1]):
                    self.position = first, reader.position
                    yield record

    def drop(self, position: tuple[int, int]) -> None:
        """Delete the segments that lie wholly before a position."""
        for first, path in segments(self._path):
            if first < position[0]:
                path.unlink(missing_ok=True)


class RecordWriter:
    """Appends records, each handed to the operating system at once unless it is `buffered`."""

    def __init__(self, path: Path, buffered: bool = False) -> None:
        self._path = path
        self._pack = msgpack.Packer().pack
        self._waiting, self._hold = bytearray(), _BUFFER if buffered else 0
        first, self.segment = max(segments(path), default=Segment(0, path))
        self._file = self.segment.open("ab", buffering=0)
        reader = RecordReader(self.segment)
        #: The records written, those of deleted segments included.
        self.count = first + sum(1 for _ in reader)
        if reader.cut_at is not None:
            self._file.truncate(reader.cut_at)
        #: The bytes in the newest segment.
        self.size = self.segment.stat().st_size
        self._first = first

    def write(self, value: object) -> None:
        body = self._pack(value)
        self._waiting += _header(body)
        self._waiting += body
        self.size += _HEADER.size + len(body)
        self.count += 1
        if len(self._waiting) > self._hold:
            self.flush()

    def flush(self) -> None:
        try:
            while self._waiting:
                del self._waiting[: self._file.write(self._waiting)]
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.segment)) from None

    def rotate(self) -> None:
        """Go on in a new segment, unless this one has no record yet."""
        if self.count > self._first:
            self.close()
            self._first, self.size = self.count, 0
            self.segment = segment_path(self._path, self.count)
            self._file = self.segment.open("ab", buffering=0)

    def close(self) -> None:
        with self._file:
            self.flush()
