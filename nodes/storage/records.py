"""Append-only files of msgpack records that survive a kill in mid-write, and damage.

A record is the marker C1 52, then three little-endian 32-bit numbers (the body's length, the
body's CRC-32, and the CRC-32 of those eight bytes), then the body.
"""

import mmap
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import msgpack

_MARKER = b"\xc1R"
_HEADER = struct.Struct("<2sIII")


def frame(value: object) -> bytes:
    """Return one record."""
    body: bytes = msgpack.packb(value)
    facts = struct.pack("<II", len(body), zlib.crc32(body))
    return _MARKER + facts + struct.pack("<I", zlib.crc32(facts)) + body


class RecordReader:
    """Iterates over the intact records of a file's contents, in time linear in their size."""

    def __init__(self, contents: bytes | mmap.mmap) -> None:
        self._contents = contents
        #: Stretches that were skipped.
        self.damaged = 0
        #: Where an unfinished last record starts, if there is one.
        self.cut_at: int | None = None

    @classmethod
    def open(cls, path: Path) -> "RecordReader":
        with path.open("rb") as file:
            empty = path.stat().st_size == 0
            return cls(b"" if empty else mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))

    def __iter__(self) -> Iterator[object]:
        contents, position, in_step = self._contents, 0, True
        self.damaged, self.cut_at = 0, None
        while 0 <= position < len(contents):
            header = contents[position : position + _HEADER.size]
            if len(header) < _HEADER.size:
                self.cut_at = position
                return
            marker, length, body_check, header_check = _HEADER.unpack(header)
            if marker != _MARKER or zlib.crc32(header[2:10]) != header_check:
                self.damaged += in_step
                position, in_step = contents.find(_MARKER, position + 1), False
                continue
            start = position + _HEADER.size
            if start + length > len(contents):
                self.cut_at = position
                return
            position, in_step = start + length, True
            body = contents[start:position]
            try:
                if zlib.crc32(body) != body_check:
                    raise ValueError("wrong checksum")
                value = msgpack.unpackb(body, max_array_len=4096, max_map_len=64)
            except (ValueError, TypeError, OverflowError):
                self.damaged += 1
            else:
                yield value


class RecordWriter:
    """Appends records, each handed to the operating system before `write` returns."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = path.open("ab", buffering=0)
        reader = RecordReader.open(path)
        #: The records in the file.
        self.count = sum(1 for _ in reader)
        if reader.cut_at is not None:
            self._file.truncate(reader.cut_at)

    def write(self, value: object) -> None:
        data = memoryview(frame(value))
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self._path)) from None
        self.count += 1

    def close(self) -> None:
        self._file.close()
