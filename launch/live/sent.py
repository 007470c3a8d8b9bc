"""The windows that a lab's host has given to its sensors, in a file that outlasts the host.

A restarted host makes its windows again from the server's records, and they may come out otherwise:
jitter puts samples a place or two away, and a late record fills a gap. Coded packets of two
versions of one window would ruin its generation for the whole cluster. So the first version stands.
"""

import os
import zlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from launch.live.ring import Ring
from launch.live.windows import Piece
from nodes.wire.quality import Quality

#: Ahead of a window's samples: a checksum, whether it has a quality, and that.
_CHECK, _HEAD = 4, 7


class SentWindows:
    """It has as many places as the `ring`, and uses them again in the same way."""

    def __init__(self, path: Path, ring: Ring) -> None:
        path.parent.mkdir(exist_ok=True)
        self._ring, self._descriptor = ring, os.open(path, os.O_RDWR | os.O_CREAT, 0o666)

    def first_versions(self, pieces: Iterable[Piece]) -> list[Piece]:
        """Each window as it was made before, if it was. The others are stored."""
        return [self._first_version(piece) for piece in pieces]

    def close(self) -> None:
        os.close(self._descriptor)

    def _first_version(self, piece: Piece) -> Piece:
        window = self._ring.manifest.window
        offset = self._ring.place(piece.sensor, piece.first // window) * (_HEAD + 8 * window)
        stored = os.pread(self._descriptor, _HEAD + piece.samples.nbytes, offset)
        check, body = stored[:_CHECK], stored[_CHECK:]
        if body and check == _checksum(piece, body):
            quality = Quality.from_bytes(body[1:3]) if body[0] else None
            return piece._replace(samples=np.frombuffer(stored, offset=_HEAD), quality=quality)
        body = b"\1" + piece.quality.to_bytes() if piece.quality else bytes(3)
        body += piece.samples.tobytes()
        os.pwrite(self._descriptor, _checksum(piece, body) + body, offset)
        return piece


def _checksum(piece: Piece, body: bytes) -> bytes:
    """It tells a window from the others that have had its place, and from one half written."""
    return zlib.crc32(body, zlib.crc32(f"{piece.sensor} {piece.first}".encode())).to_bytes(_CHECK)
