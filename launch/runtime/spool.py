"""Samples on disk, read a window at a time, so that no process holds a whole recording."""

import math
import mmap
import os
import tempfile
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from gfcore.arrays import Floats
from launch.readers.paging import Rows
from launch.sources import Original
from nodes.media import Signal
from nodes.wire.manifest import Manifest


class Signals(Protocol):
    """Where a worker's sensors read their samples, which scoring takes for the original."""

    @property
    def clipped(self) -> int | None: ...

    def signal(self, sensor: str) -> Signal: ...

    def windows(self, cluster: int, generation: int) -> Floats: ...


class Spool:
    """A file with no name, so nothing is left behind. Make it before forking; fill it after."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the run)

    @property
    def descriptor(self) -> int:
        return self._file.fileno()

    def fill(self, original: Original) -> "Spooled":
        samples = original.samples
        for row in Rows(samples):
            self._file.write(row.tobytes())
        self._file.flush()
        hollow = replace(original, samples=samples[:0].copy())
        return Spooled(hollow, samples.shape, self.descriptor)

    def close(self) -> None:
        self._file.close()


@dataclass(frozen=True)
class Spooled:
    """An original whose samples are in the spool. It holds for every process that has the file."""

    hollow: Original
    shape: tuple[int, ...]
    descriptor: int

    @property
    def manifest(self) -> Manifest:
        return self.hollow.manifest

    @property
    def notes(self) -> tuple[str, ...]:
        return self.hollow.notes

    @property
    def clipped(self) -> int:
        return self.hollow.clipped

    def signal(self, sensor: str) -> Signal:
        medium, dtype = self.hollow.medium, self.hollow.samples.dtype

        def read(span: range) -> Floats:
            start, shape = medium.locate(sensor, span)
            size = dtype.itemsize
            data = os.pread(self.descriptor, size * math.prod(shape), size * start)
            return np.frombuffer(data, dtype).reshape(shape).astype(float)

        return read

    def windows(self, cluster: int, generation: int) -> Floats:
        windows = self._mapped.windows(cluster, generation)
        # Pages that stayed mapped would count as this process's memory, until it held them all.
        self._mapping.madvise(mmap.MADV_DONTNEED)
        return windows

    def __getstate__(self) -> dict[str, Any]:
        return {"hollow": self.hollow, "shape": self.shape, "descriptor": self.descriptor}

    @cached_property
    def _mapping(self) -> mmap.mmap:
        return mmap.mmap(self.descriptor, 0, access=mmap.ACCESS_READ)

    @cached_property
    def _mapped(self) -> Original:
        flat: Any = np.frombuffer(self._mapping, self.hollow.samples.dtype)
        return replace(self.hollow, samples=flat.reshape(self.shape))
