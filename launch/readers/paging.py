"""Large arrays of samples in unnamed files, so that a long recording needs little memory.

Theory of operation. An array of over `IN_MEMORY` bytes is a mapping of a temporary file, and is an
ordinary NumPy array to all who use it. The pages that a process touches count as its memory for as
long as they stay mapped. So code that goes through a recording tells `touched` of the bytes that it
has used, and every few megabytes all pages are handed back to the system. The file keeps their
contents. Code that does not tell is still right, and only takes more memory.
"""

import math
import mmap
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfcore.arrays import Floats

#: The bytes that are not worth a file. Memory is quicker to fill.
IN_MEMORY = 32 << 20
#: The bytes used between two returns of pages. Fewer would fetch the same pages more often.
_RESIDENT = 4 << 20
#: The samples that are written to a new file at a time.
_BLOCK = 1 << 16
#: A file takes at most this share of the free space, as a run's spool and outputs need theirs.
_DISK_SHARE = 1 / 3

_mappings: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
_used = 0


def gaps(*shape: int) -> Floats:
    """A new array of NaN. It is in memory if it is small, or if the disk has no room to spare."""
    size = 8 * math.prod(shape)
    with suppress(OSError):
        if IN_MEMORY < size <= _DISK_SHARE * shutil.disk_usage(tempfile.gettempdir()).free:
            block = np.full(_BLOCK, np.nan).tobytes()
            with tempfile.TemporaryFile() as file:
                # Written in full, as a mapping that meets a full disk kills its process.
                for _ in range(0, size, len(block)):
                    file.write(block)
                file.flush()
                _mappings.add(mapping := mmap.mmap(file.fileno(), size))
                return np.frombuffer(mapping).reshape(shape)
    return np.full(shape, np.nan)


def touched(size: int) -> None:
    """Note that `size` bytes of some array were used, and will not be needed again soon."""
    global _used
    _used += size
    if _used >= _RESIDENT:
        _used = 0
        for mapping in list(_mappings):
            mapping.madvise(mmap.MADV_DONTNEED)


class Rows:
    """An array's rows, to go through any number of times with only one of them in memory."""

    def __init__(self, rows: Iterable[NDArray[Any]]) -> None:
        self._rows = rows

    def __iter__(self) -> Iterator[NDArray[Any]]:
        for row in self._rows:
            yield row
            touched(row.nbytes)


class Shelf:
    """Holds arrays of unknown number and size: the first in memory, and the others in files."""

    def __init__(self) -> None:
        self._total = 0
        self._room = np.zeros(0)

    def keep(self, data: NDArray[Any]) -> NDArray[Any]:
        """A vector to use in place of `data`."""
        self._total += data.nbytes
        if self._total <= IN_MEMORY or _is_mapped(data):
            return data
        words = -(-data.nbytes // 8)
        if words > len(self._room):
            # Each file is as large as a quarter of all so far, so that few are open.
            self._room = gaps(max(words, IN_MEMORY // 8 + 1, self._total // 32))
        kept = self._room[:words].view(data.dtype)[: len(data)]
        kept[:], self._room = data, self._room[words:]
        touched(data.nbytes)
        return kept


def _is_mapped(data: Any) -> bool:
    while isinstance(data, np.ndarray):
        data = data.base
    return isinstance(getattr(data, "obj", None), mmap.mmap)
