"""An SDS archive: a miniSEED file for each stream and day, readable at any moment.

A file only grows by whole records, or is replaced whole. A better version of a window is appended,
and the records of the earlier one then get a sample count of zero. Once a day is over, its file is
sorted and loses those empty records.
"""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, timedelta
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gfcore.arrays import Floats
from nodes.miniseed import (
    RECORD_BYTES,
    SAMPLE_COUNT,
    StreamWindow,
    record_headers,
    record_samples,
    start_times,
)

DAY_NS = 86_400 * 10**9
_CHUNK = 256 * RECORD_BYTES


def day_file(root: Path, stream: str, day: int) -> Path:
    """Where SDS puts a stream's records of a day, counted from 1970."""
    stream = re.sub(r'[/\\:*?"<>|%]', lambda unsafe: f"%{ord(unsafe[0]):02X}", stream)
    network, station, _, channel = stream.split(".")
    when = date(1970, 1, 1) + timedelta(day)
    folder = root / str(when.year) / network / station / f"{channel}.D"
    return folder / f"{stream}.D.{when.year}.{when:%j}"


class Archive:
    """Writes windows, each at most `reach` seconds behind the newest of its stream."""

    def __init__(self, root: Path, reach: float = 0.0) -> None:
        self._root = root
        self._reach_ns = round(reach * 1e9)
        #: For each stream: the day last written, its file, and the time that the file has reached.
        self._latest: dict[str, tuple[int, Path, int]] = {}
        #: Files that may be out of order, each with the time after which nothing more comes for it.
        self._untidy: dict[Path, int] = {}
        self._next_tidying = 0
        root.mkdir(parents=True, exist_ok=True)

    def write(self, window: StreamWindow) -> None:
        """Add a window in place of any earlier version. A repeat changes nothing."""
        while len(window.samples):
            day = window.start_ns // DAY_NS
            today, rest = window, None
            if window.end_ns > (day + 1) * DAY_NS:
                today, rest = window.split((day + 1) * DAY_NS)
            if today.records:
                self._write_day(today, day)
            if rest is None:
                break
            window = rest
        if self._untidy and window.start_ns >= self._next_tidying:
            self._tidy_one(window.start_ns)

    def close(self) -> None:
        while self._untidy:
            _tidy(self._untidy.popitem()[0])

    def _write_day(self, window: StreamWindow, day: int) -> None:
        known_day, path, reached = self._latest.get(window.id, (None, self._root, 0))
        if known_day != day:
            path = day_file(self._root, window.id, day)
            path.parent.mkdir(parents=True, exist_ok=True)
            reached = self._reached(path, window) if path.exists() else window.start_ns
        in_order = window.middle_of_first_sample_ns > reached
        if not in_order or (known_day != day and path.exists()):
            self._untidy[path] = (day + 1) * DAY_NS + self._reach_ns
        try:
            with os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b") as file:
                if in_order:
                    _append(file, window.records)
                else:
                    self._replace(file, window)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(path)) from None
        self._latest[window.id] = day, path, max(reached, window.end_ns)

    def _reached(self, path: Path, window: StreamWindow) -> int:
        """When the newest record ends in a file that was written before."""
        reached = window.start_ns
        with path.open("rb") as file:
            for _, chunk in self._tail(file, window):
                headers = record_headers(chunk)
                ends = start_times(headers) + (headers["count"] * (1e9 / window.rate)).astype(int)
                reached = max(reached, int(ends.max()))
        return reached

    def _replace(self, file: BinaryIO, window: StreamWindow) -> None:
        earlier = []
        for offset, chunk in self._tail(file, window):
            headers = record_headers(chunk)
            found = window.covers(start_times(headers)) & (headers["count"] > 0)
            earlier += (offset + RECORD_BYTES * np.flatnonzero(found)).tolist()
        earlier.sort()
        if b"".join(_record_at(file, offset) for offset in earlier) == window.records:
            return
        # In this order a reader, or a kill, may find both versions but never neither.
        _append(file, window.records)
        for offset in earlier:
            file.seek(offset + SAMPLE_COUNT.start)
            file.write(b"\0\0")

    def _tail(self, file: BinaryIO, window: StreamWindow) -> Iterator[tuple[int, bytes]]:
        """(offset, records) from the file's end, back to where none can be as new as the window."""
        end = _whole_records_end(file)
        while end > 0:
            start = file.seek(max(0, end - _CHUNK))
            chunk, end = file.read(end - start), start
            yield start, chunk
            if start_times(record_headers(chunk)[:1])[0] < window.start_ns - self._reach_ns:
                return

    def _tidy_one(self, now_ns: int) -> None:
        """One file at a time, so that midnight holds no window up for long."""
        path = min(self._untidy, key=self._untidy.__getitem__)
        self._next_tidying = self._untidy[path]
        if self._next_tidying <= now_ns:
            del self._untidy[path]
            _tidy(path)


class _Day(NamedTuple):
    day: int
    path: Path
    #: Its records' places in the file and their start times, in order of time.
    places: NDArray[np.intp]
    times: NDArray[np.int64]


class ArchiveReader:
    """Reads windows back. It holds an index of one day of each stream, and no samples."""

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
                for number in range(max(first - 1, 0), stop):
                    held = record_samples(_record_at(file, RECORD_BYTES * int(places[number])))
                    index = round((int(times[number]) - start_ns) * rate / 1e9)
                    part = held[max(-index, 0) : max(length - index, 0)]
                    samples[max(index, 0) :][: len(part)] = part
        return samples

    def _day(self, stream: str, day: int) -> _Day:
        if stream not in self._days or self._days[stream].day != day:
            path = day_file(self._root, stream, day)
            self._days[stream] = _Day(day, path, *_records_by_time(path))
        return self._days[stream]


def _whole_records_end(file: BinaryIO) -> int:
    return file.seek(0, os.SEEK_END) // RECORD_BYTES * RECORD_BYTES


def _append(file: BinaryIO, records: bytes) -> None:
    file.seek(_whole_records_end(file))
    file.write(records)
    file.flush()


def _record_at(file: BinaryIO, offset: int) -> bytes:
    file.seek(offset)
    return file.read(RECORD_BYTES)


def _records_by_time(path: Path) -> tuple[NDArray[np.intp], NDArray[np.int64]]:
    """The places and start times of a file's records that are not empty, in order of time."""
    times, counts = [np.empty(0, np.int64)], [np.empty(0, np.uint16)]
    with suppress(FileNotFoundError), path.open("rb") as file:
        while chunk := file.read(_CHUNK):
            headers = record_headers(chunk)
            times.append(start_times(headers))
            counts.append(headers["count"].copy())
    starts = np.concatenate(times)
    order = np.argsort(starts, kind="stable")
    places = order[np.concatenate(counts)[order] > 0]
    return places, starts[places]


def _tidy(path: Path) -> None:
    """Put a file's records in order of time, without the empty ones."""
    places, _ = _records_by_time(path)
    if not len(places) or np.array_equal(places, np.arange(path.stat().st_size / RECORD_BYTES)):
        return
    # No SDS pattern matches this name.
    draft = path.with_name(".sorting")
    with path.open("rb", buffering=0) as file, draft.open("wb") as sorted_file:
        sorted_file.writelines(_record_at(file, RECORD_BYTES * int(place)) for place in places)
        sorted_file.flush()
        os.fsync(sorted_file.fileno())
    draft.replace(path)
