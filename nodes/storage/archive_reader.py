"""Reads windows back from an SDS archive that was written here."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gfcore.arrays import Floats
from nodes.signals.live.blocks import read_block
from nodes.storage.archive import DAY_NS, day_file, records_by_time
from nodes.storage.miniseed import RECORD_BYTES


class _Day(NamedTuple):
    day: int
    path: Path
    #: Its records' places in the file and their start times, in order of time.
    places: NDArray[np.intp]
    times: NDArray[np.int64]


class ArchiveReader:
    """Holds an index of one day of each stream, and no samples."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._days: dict[str, _Day] = {}

    def read(self, stream: str, start_ns: int, rate: float, length: int) -> Floats:
        """The (length,) samples from a time on, with NaN where there are none."""
        samples, end_ns = np.full(length, np.nan), start_ns + round((length - 0.5) * 1e9 / rate)
        for day in range(start_ns // DAY_NS, end_ns // DAY_NS + 1):
            _, path, places, times = self._day(stream, day)
            # From the last record that starts before the window, which may reach into it.
            first, stop = np.searchsorted(times, [start_ns, end_ns], "right")
            if not stop:
                continue
            with path.open("rb", buffering=0) as file:
                for place in places[max(first - 1, 0) : stop].tolist():
                    file.seek(place * RECORD_BYTES)
                    if block := read_block(file.read(RECORD_BYTES)):
                        index = round((block.start_ns - start_ns) * rate / 1e9)
                        part = block.samples[max(-index, 0) : max(length - index, 0)]
                        samples[max(index, 0) :][: len(part)] = part
        return samples

    def _day(self, stream: str, day: int) -> _Day:
        if stream not in self._days or self._days[stream].day != day:
            path = day_file(self._root, stream, day)
            self._days[stream] = _Day(day, path, *records_by_time(path))
        return self._days[stream]
