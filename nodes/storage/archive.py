"""An SDS archive: a miniSEED file for each stream and day, valid at every moment.

Theory of operation. SeisComP and Pyrocko fail on a record of no samples, and SeisComP stops at the
first record that lies past the time it was asked for. So a file is always in order of time, and no
record is ever blanked. Most windows are appended. A late window, or a better version, is put in its
place, and the records behind it move up. That costs in proportion to how late it is, and not to the
length of the file. It takes the place of estimates, and a bit-exact sample is never changed.

Records move as in `memmove`: the file first grows, and is then rewritten from its end backwards, a
page at a time. A reader or a kill in between finds some records twice, and misses none. A file
never shrinks, since that could make a reader miss records, or crash one that has mapped it.

When a writer first opens an existing file, it removes what a kill has left there twice. That also
mends the files of release 1.1.0, which were sorted only once their day was over. It refuses a file
with records of another layout, which moving blocks of 512 bytes would ruin.
"""

import errno
import os
import re
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import date, timedelta
from itertools import pairwise
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gfcore.arrays import Floats
from nodes.miniseed import (
    RECORD_BYTES,
    StreamWindow,
    has_our_layout,
    record_headers,
    record_samples,
    start_times,
)

DAY_NS = 86_400 * 10**9
_CHUNK = 2048 * RECORD_BYTES
#: A kill does not interrupt a write within one page of a file.
_PAGE = 4096
#: The quality code of estimated samples.
_ESTIMATED = b"R"


def day_file(root: Path, stream: str, day: int) -> Path:
    """Where SDS puts a stream's records of a day, counted from 1970."""
    stream = re.sub(r'[/\\:*?"<>|%]', lambda unsafe: f"%{ord(unsafe[0]):02X}", stream)
    network, station, _, channel = stream.split(".")
    when = date(1970, 1, 1) + timedelta(day)
    folder = root / str(when.year) / network / station / f"{channel}.D"
    return folder / f"{stream}.D.{when.year}.{when:%j}"


class Archive:
    """Writes windows, which may come in any order."""

    def __init__(self, root: Path) -> None:
        self._root = root
        #: For each stream and day that it has written: the file, and when its newest record ends.
        self._files: dict[str, dict[int, tuple[Path, int]]] = {}
        root.mkdir(parents=True, exist_ok=True)

    def write(self, window: StreamWindow) -> None:
        """Add a window in place of any estimate. A repeat changes nothing."""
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

    def _write_day(self, window: StreamWindow, day: int) -> None:
        days = self._files.setdefault(window.id, {})
        path, reached = days.get(day) or (day_file(self._root, window.id, day), None)
        try:
            if reached is None:
                for over in [other for other in days if abs(other - day) > 1]:
                    del days[over]
                reached = _mend(path, window.rate)
            try:
                if reached < window.middle_of_first_sample_ns:
                    _append(path, window.records)
                else:
                    with path.open("r+b") as file:
                        _insert(file, window)
            except FileNotFoundError:
                _create(path, [window.records])
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(path)) from None
        days[day] = path, max(reached, window.end_ns)


def _append(path: Path, records: bytes) -> None:
    """Write after the last whole record. Python's buffered files would cost several times more."""
    descriptor = os.open(path, os.O_WRONLY)
    try:
        end = os.lseek(descriptor, 0, os.SEEK_END) // RECORD_BYTES * RECORD_BYTES
        done = 0
        while done < len(records):
            done += os.pwrite(descriptor, records[done:], end + done)
    finally:
        os.close(descriptor)


def _insert(file: BinaryIO, window: StreamWindow) -> None:
    """Put a window among the records that it overlaps, and move the later ones up."""
    first = max(_count_before(file, window.start_ns) - 1, 0)
    size = (_record_count(file) - first) * RECORD_BYTES
    file.seek(first * RECORD_BYTES)
    tail = file.read(size)
    headers = record_headers(tail)
    times = start_times(headers)
    places = np.rint((times - window.start_ns) * (window.rate / 1e9)).astype(int)
    length, samples = len(window.samples), window.samples.astype(float)
    count = int(np.searchsorted(places, length))
    kept: list[bytes] = []
    for number, record in enumerate(_split(tail[: count * RECORD_BYTES])):
        place, held = int(places[number]), int(headers["count"][number])
        if headers["quality"][number] != _ESTIMATED or place + held <= 0:
            samples[max(place, 0) : max(place + held, 0)] = np.nan
            kept.append(record)
        elif place < 0 or place + held > length:
            # An estimate from a run with other windows keeps the part that lies outside this one.
            rest = record_samples(record)
            rest[max(-place, 0) : length - place] = np.nan
            outside = replace(window, start_ns=int(times[number]), samples=rest, estimated=True)
            kept += _split(outside.records)
    records = kept + _in_at_least(count - len(kept), replace(window, samples=samples))
    order = np.argsort(start_times(record_headers(b"".join(records))), kind="stable").tolist()
    merged = b"".join(records[number] for number in order + order[-1:] * (count - len(order)))
    if len(merged) > count * RECORD_BYTES:
        _overwrite(file, first, merged + tail[count * RECORD_BYTES :])
    elif not tail.startswith(merged):
        _overwrite(file, first, merged)


def _in_at_least(count: int, window: StreamWindow) -> list[bytes]:
    """A window's records: at least `count` of them, if it has so many samples."""
    records, parts = _split(window.records), 1
    while 0 < len(records) < count and parts < len(window.samples):
        parts += 1
        edges = np.linspace(0, len(window.samples), parts + 1).astype(int).tolist()
        records = _split(b"".join(window.part(*part).records for part in pairwise(edges)))
    return records


def _overwrite(file: BinaryIO, first: int, records: bytes) -> None:
    """Write records from the place `first` on: those past the file's end, and then backwards."""
    start = first * RECORD_BYTES
    end = min(_record_count(file) * RECORD_BYTES, start + len(records))
    stop = start + len(records)
    while stop > start:
        file.seek(end)
        file.write(records[end - start : stop - start])
        file.flush()
        stop, end = end, max(start, (end - 1) // _PAGE * _PAGE)


def _count_before(file: BinaryIO, time_ns: int) -> int:
    """How many records start before a time. The search gallops back from the end."""

    def start_of(place: int) -> int:
        return int(start_times(record_headers(_record_at(file, place)))[0])

    count, step = _record_count(file), 1
    while step < count and start_of(count - step) >= time_ns:
        step *= 4
    return bisect_left(range(count), time_ns, max(count - step, 0), key=start_of)


def _create(path: Path, records: Iterable[bytes]) -> None:
    """Make or replace a file in one step."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # No SDS pattern matches this name.
    draft = path.with_name(".draft")
    with draft.open("wb") as file:
        file.writelines(records)
        if path.exists():
            file.flush()
            os.fsync(file.fileno())
    draft.replace(path)


def _mend(path: Path, rate: float) -> int:
    """Put a file in order of time with each record once, and return when its last one ends."""
    if not path.exists():
        return -(1 << 63)
    index = _Index.of(path)
    if index.foreign:
        raise OSError(errno.EINVAL, "it has records that gfmesh did not write; move it away")
    if not np.array_equal(index.places, np.arange(path.stat().st_size / RECORD_BYTES)):
        _copy(path, index.places, path)
    return int(index.ends(rate).max(initial=-(1 << 63)))


def _copy(path: Path, places: NDArray[np.intp], to: Path) -> None:
    """Make a file of some of another's records."""
    with path.open("rb", buffering=0) as file:
        _create(to, (_record_at(file, int(place)) for place in places))


def split_off(path: Path, rate: float, time_ns: int, to: Path) -> bool:
    """Move a file's records that end after a time to a new file, and say whether it had any."""
    index = _Index.of(path)
    if index.foreign or not (later := index.ends(rate) > time_ns).any():
        return False
    _copy(path, index.places[later], to)
    if later.all():
        path.unlink()
    else:
        _copy(path, index.places[~later], path)
    return True


class _Index(NamedTuple):
    """A file's records that are not empty, in order of time. Of two at one time, the better."""

    places: NDArray[np.intp]
    times: NDArray[np.int64]
    counts: NDArray[np.int64]
    exact: NDArray[np.bool_]
    #: Whether the file has anything that was not written here.
    foreign: bool

    @classmethod
    def of(cls, path: Path, tail: bool = False) -> "_Index":
        """That of a whole file, or only of its `tail`."""

        def columns(chunk: bytes) -> NDArray[np.int64]:
            headers = record_headers(chunk)
            exact, ours = headers["quality"] != _ESTIMATED, has_our_layout(headers)
            return np.array([start_times(headers), headers["count"], exact, ours], np.int64)

        parts = [columns(b"")]
        with suppress(FileNotFoundError), path.open("rb") as file:
            file.seek(max(_record_count(file) * RECORD_BYTES - _CHUNK, 0) if tail else 0)
            while chunk := file.read(_CHUNK):
                parts.append(columns(chunk))
        times, counts, exact, ours = np.concatenate(parts, axis=1)
        order = np.lexsort((exact, times))
        order = order[counts[order] > 0]
        order = order[np.diff(times[order], append=np.iinfo(np.int64).max) != 0]
        return cls(order, times[order], counts[order], exact[order] > 0, not ours[counts > 0].all())

    def ends(self, rate: float) -> NDArray[np.int64]:
        return np.asarray(self.times + np.rint(self.counts * (1e9 / rate)).astype(np.int64))


class ArchiveReader:
    """Reads windows back. It holds an index of one day of each stream, and no samples."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._days: dict[str, tuple[int, Path, NDArray[np.intp], NDArray[np.int64]]] = {}

    def read(self, stream: str, start_ns: int, rate: float, length: int) -> Floats:
        """The (length,) samples from a time on, with NaN where there are none."""
        samples, end_ns = np.full(length, np.nan), start_ns + round((length - 0.5) * 1e9 / rate)
        for day in range(start_ns // DAY_NS, end_ns // DAY_NS + 1):
            if stream not in self._days or self._days[stream][0] != day:
                path = day_file(self._root, stream, day)
                self._days[stream] = day, path, *_Index.of(path)[:2]
            _, path, places, times = self._days[stream]
            # From the last record that starts before the window, which may reach into it.
            first, stop = np.searchsorted(times, [start_ns, end_ns], "right")
            if not stop:
                continue
            with path.open("rb", buffering=0) as file:
                for number in range(max(first - 1, 0), stop):
                    held = record_samples(_record_at(file, int(places[number])))
                    index = round((int(times[number]) - start_ns) * rate / 1e9)
                    part = held[max(-index, 0) : max(length - index, 0)]
                    samples[max(index, 0) :][: len(part)] = part
        return samples

    def newest(self, stream: str, rate: float, before_ns: int) -> int | None:
        """When the last of a stream's records that start before a time ends, if there is one."""
        for path in self.files(stream):
            for index in (_Index.of(path, tail) for tail in (True, False)):
                if len(ends := index.ends(rate)[index.times < before_ns]):
                    return int(ends.max())
        return None

    def exact_until(self, stream: str, rate: float, since_ns: int) -> int:
        """The first time from `since_ns` on for which a stream has no bit-exact sample."""
        spans: list[tuple[int, int]] = []
        for index in map(_Index.of, self.files(stream)):
            wanted = index.exact & ((ends := index.ends(rate)) > since_ns)
            spans += zip(index.times[wanted].tolist(), ends[wanted].tolist(), strict=True)
            if (index.times <= since_ns).any():
                break
        for start, end in sorted(spans):
            if start > since_ns + 0.5e9 / rate:
                break
            since_ns = max(since_ns, end)
        return since_ns

    def files(self, stream: str) -> Iterator[Path]:
        """A stream's files, from the newest on."""
        _, *folders, name = day_file(Path(), stream, 0).parts
        for year in sorted(self._root.glob("[0-9]" * 4), reverse=True):
            for path in sorted(year.joinpath(*folders).glob("*.[0-9][0-9][0-9]"), reverse=True):
                if path.name.rsplit(".", 2)[0] == name.rsplit(".", 2)[0]:
                    yield path


def _record_count(file: BinaryIO) -> int:
    return file.seek(0, os.SEEK_END) // RECORD_BYTES


def _record_at(file: BinaryIO, place: int) -> bytes:
    file.seek(place * RECORD_BYTES)
    return file.read(RECORD_BYTES)


def _split(records: bytes) -> list[bytes]:
    return [records[at : at + RECORD_BYTES] for at in range(0, len(records), RECORD_BYTES)]
