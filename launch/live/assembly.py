"""Puts stations' records, which come in any order, into windows on the run's sample grid.

Theory of operation

This is event-time windowing, as in stream processors. Each station has a reorder buffer, which
emits every window once: as soon as it is complete, or with its gaps when the caller *seals* it.
Samples that come after that are *late*. They are counted and passed on for `input/`, but no sensor
sends them.

A station's *watermark* is the end of its newest sample. A station that gave nothing for a sealed
window is *idle* until one of its records comes in time. An idle station has no watermark, and its
windows are sealed as fast as the other stations complete theirs, so it delays them only once.

The caller's `horizon` bounds memory. A record beyond it is *parked* until the horizon has moved on.
If most stations are that far ahead, the data have a backlog or a long gap, and their watermarks
draw the clock after them. A lone station that far ahead has a wrong clock, and its parked records
are dropped as newer ones come.

`Assembler.add` alone decides whether a record is taken, parked or dropped, and `StationState` has
the counts. `now` is always in seconds on a steady clock.

While a window is open, the later of two copies of a sample wins. Records whose times jitter or
drift are put on the sample grid. When their mean offset passes 0.75 of a sample, the stream slips
by one, which skips or overwrites a sample. A record is unusable if its rate is more than 0.01% off
the run's. Records that hold text or cannot be read are ignored.
"""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from enum import StrEnum
from statistics import median_low
from typing import NamedTuple

import numpy as np

from gfcore.arrays import Floats
from launch.live.records import DataRecord, same_rate
from nodes.miniseed import stretches

#: Samples by which a station's clock may leave the grid before its records slip by one. It is over
#: a half, so that jitter about the half does not make them slip back and forth.
MAX_SKEW = 0.75
#: The weight of one record in the skew. Less rides out more jitter, and follows a drift later.
_SKEW_WEIGHT = 0.25
#: Gaps remembered, to tell samples that come late from those that come twice.
_GAPS = 64
#: Records parked for each station, and how many in a row show that their time is no glitch.
MAX_PARKED, _CONVINCING = 16, 3
#: Seconds ahead of UTC, and of the run, beyond which no number of records is believed.
_MAX_LEAP = 86_400.0


class Condition(StrEnum):
    #: No record has come yet.
    WAITING = "waiting"
    FLOWING = "flowing"
    #: Its records come, but after their windows have gone.
    LATE = "late"
    #: Its records are dated far ahead of the run.
    EARLY = "early"
    SILENT = "silent"


@dataclass
class StationState:
    """What has come of one stream. Counts are of samples, except `records` and `unusable`."""

    condition: Condition = Condition.WAITING
    records: int = 0
    #: Records at another rate than the run's.
    unusable: int = 0
    #: In the windows that were emitted, and missing from them.
    taken: int = 0
    missing: int = 0
    #: Missing samples that came afterwards.
    late: int = 0
    repeated: int = 0
    #: Dropped for lying far ahead of the other stations, as from a wrong clock.
    early: int = 0
    #: Times that its drifting clock cost or skipped a sample.
    slips: int = 0
    #: The signal time at which its newest sample ends.
    latest: float | None = None
    #: Seconds from the end of its last record until that came, by this host's UTC.
    latency: float | None = None


@dataclass(frozen=True)
class Grid:
    rate: float
    window: int
    #: The samples in the run; infinite if it has no end.
    samples: float
    #: Seconds after a window's end at which it is due.
    latency: float


class Piece(NamedTuple):
    """One sensor's samples from an index on the grid: a window, or samples that came late."""

    sensor: str
    first: int
    samples: Floats
    integer: bool
    late: bool = False


class _Station:
    """One stream's reorder buffer."""

    def __init__(self, sensor: str, start_ns: int, grid: Grid, first: int) -> None:
        self.sensor = sensor
        #: The time of its sample 0.
        self.start_ns = start_ns
        self.state = StationState()
        #: Every window before this one has been emitted.
        self.next = first
        #: The index after its newest sample.
        self.watermark = first * grid.window
        #: When its last record came, and when the last one came that was in time.
        self.last_record = self.last_timely = -math.inf
        self.parked: deque[DataRecord] = deque()
        #: How many of its latest records in a row were parked.
        self.streak = 0
        self._grid, self._first_sample = grid, first * grid.window
        self._open: dict[int, Floats] = {}
        #: The windows after `next` that have been emitted.
        self._emitted: set[int] = set()
        self._gaps: deque[range] = deque(maxlen=_GAPS)
        self._skew = 0.0
        self._integer = True

    def position(self, record: DataRecord) -> float:
        """Where a record's time lies on the grid, in samples."""
        return (record.start_ns - self.start_ns) * self._grid.rate / 1e9

    def place(self, record: DataRecord) -> int:
        """The grid index of a record's first sample, which follows the station's clock drift."""
        position = self.position(record)
        index = round(position - self._skew)
        self._skew += _SKEW_WEIGHT * (position - index - self._skew)
        if abs(self._skew) > MAX_SKEW:
            slip = round(self._skew)
            index, self._skew = index + slip, self._skew - slip
            self.state.slips += 1
        return index

    def add(self, index: int, record: DataRecord) -> Iterator[Piece]:
        """Take a record at `index`. Yield the windows that it completes, and its late samples."""
        size, state, end = self._grid.window, self.state, index + len(record.samples)
        self._integer, self.watermark = record.integer, max(self.watermark, end)
        state.latest = self.watermark / self._grid.rate
        start, stop = max(index, self._first_sample), int(min(end, self._grid.samples))
        while start < stop:
            generation, offset = divmod(start, size)
            span = range(start, min(stop, start - offset + size))
            start = span.stop
            if generation < self.next or generation in self._emitted:
                filled = self._fill_gaps(span)
                state.late += sum(map(len, filled))
                state.repeated += len(span) - sum(map(len, filled))
                for gap in filled:
                    samples = record.samples[gap.start - index : gap.stop - index]
                    yield Piece(self.sensor, gap.start, samples, record.integer, late=True)
                continue
            if generation not in self._open:
                self._open[generation] = self._empty(generation)
            window = self._open[generation]
            samples = record.samples[span.start - index : span.stop - index]
            target = window[offset : offset + len(span)]
            state.repeated += int(np.count_nonzero(~np.isnan(target)))
            np.copyto(target, samples, where=~np.isnan(samples))
            if not np.isnan(window).any():
                state.taken += len(window)
                yield self._emit(generation)

    def seal(self, generations: int) -> Iterator[Piece]:
        """Emit, with their gaps, the windows before `generations` that are still open."""
        while self.next < generations and self.next * self._grid.window < self._grid.samples:
            window = self._emit(self.next)
            missing = np.isnan(window.samples)
            self.state.missing += int(missing.sum())
            self.state.taken += int((~missing).sum())
            for start, stop in stretches(np.where(missing, 0.0, np.nan)):
                joins = self._gaps and self._gaps[-1].stop == window.first + start
                begin = self._gaps.pop().start if joins else window.first + start
                self._gaps.append(range(begin, window.first + stop))
            yield window

    def _empty(self, generation: int) -> Floats:
        grid = self._grid
        return np.full(int(min(grid.window, grid.samples - generation * grid.window)), np.nan)

    def _emit(self, generation: int) -> Piece:
        self._emitted.add(generation)
        while self.next in self._emitted:
            self._emitted.remove(self.next)
            self.next += 1
        window = self._open.pop(generation, None)
        samples = self._empty(generation) if window is None else window
        return Piece(self.sensor, generation * self._grid.window, samples, self._integer)

    def _fill_gaps(self, span: range) -> list[range]:
        """Return the parts of `span` that were missing, and forget those gaps."""
        filled, left = [], []
        for gap in self._gaps:
            if shared := range(max(gap.start, span.start), min(gap.stop, span.stop)):
                filled.append(shared)
                left += [range(gap.start, shared.start), range(shared.stop, gap.stop)]
            else:
                left.append(gap)
        self._gaps = deque(filter(None, left), _GAPS)
        return filled


class Assembler:
    """`streams` gives each sensor's stream id and the time of its sample 0.

    It emits the windows from generation `first` on.
    """

    def __init__(self, streams: Mapping[str, tuple[str, int]], grid: Grid, first: int = 0) -> None:
        #: Only the generations before this one have room.
        self.horizon = math.inf
        #: The windows that the median station has completed, other hosts' stations included.
        self.array_completed = 0
        self._grid = grid
        self._stations = {
            stream: _Station(sensor, start_ns, grid, first)
            for sensor, (stream, start_ns) in streams.items()
        }
        #: The windows that are sealed for all stations, and those to seal for idle ones.
        self._sealed = self._idle_sealed = first
        self._first_record, self._last_timely = math.inf, -math.inf
        self._idle: dict[str, _Station] = {}
        self._parking: dict[str, _Station] = {}

    def must_wait(self, record: DataRecord, now: float) -> bool:
        """Whether a record has no room because the run has yet to work through a backlog."""
        grid, station = self._grid, self._stations.get(record.id)
        if station is None or self._fits(station, record):
            return False
        present = (self._sealed + 2) * grid.window / grid.rate + grid.latency
        return median_low(self.watermarks(now) or [0.0]) > present

    def add(self, record: DataRecord, now: float, utc: float) -> list[Piece]:
        """Take, park or drop a record that came at `now`, when UTC was `utc`."""
        station = self._stations.get(record.id)
        if station is None:
            return []
        state, grid = station.state, self._grid
        state.records += 1
        station.last_record, self._first_record = now, min(self._first_record, now)
        if not same_rate(record.rate, grid.rate):
            state.unusable += 1
            return []
        state.latency = utc - record.start_ns / 1e9 - len(record.samples) / grid.rate
        if self._fits(station, record):
            station.streak = 0
            return self._unpark(station) + self._take(station, record)
        ahead = (station.position(record) - self._sealed * grid.window) / grid.rate
        if min(ahead, -state.latency) > _MAX_LEAP:
            state.early += len(record.samples)
            return []
        station.parked.append(record)
        station.streak += 1
        self._parking[station.sensor] = station
        if len(station.parked) > MAX_PARKED:
            state.early += len(station.parked.popleft().samples)
        return []

    def seal(self, generations: int) -> list[Piece]:
        """Emit every window before `generations`, complete or not."""
        if generations <= self._sealed:
            return []
        pieces = self.poll()
        self._sealed = generations
        for station in self._stations.values():
            sealed = list(station.seal(generations))
            empty = bool(sealed) and np.isnan(sealed[-1].samples).all()
            if empty and station.watermark <= generations * self._grid.window:
                self._idle[station.sensor] = station
            pieces += sealed
        return pieces

    def poll(self) -> list[Piece]:
        """Take the parked records that now have room, and let idle stations keep up.

        Their windows are sealed as far as most other stations had come at the previous call, so
        that a station that returns may come a moment after the others.
        """
        pieces = [piece for each in list(self._parking.values()) for piece in self._unpark(each)]
        if self._idle:
            for station in self._idle.values() if self._idle_sealed - 1 < self.horizon else ():
                pieces += station.seal(self._idle_sealed)
            active = [s.next for s in self._stations.values() if s.sensor not in self._idle]
            # Other hosts may have a backlog in hand, far ahead of the run's clock.
            grid = self._grid
            present = self._sealed + math.ceil(grid.latency * grid.rate / grid.window) + 1
            self._idle_sealed = median_low(active or [min(self.array_completed, present)])
        return pieces

    def watermarks(self, now: float) -> list[float]:
        """The watermark of each flowing station, in signal seconds; infinite once at the end."""
        grid, marks = self._grid, []
        for station in self._stations.values():
            parked, streak = station.parked, station.streak
            if parked and streak >= _CONVINCING:
                marks.append(station.position(parked[-min(streak, len(parked))]))
            elif self._flowing(station, now):
                marks.append(station.watermark)
        return [math.inf if mark >= grid.samples else mark / grid.rate for mark in marks]

    def oldest_open_ns(self) -> int:
        """The time at which the oldest window starts that has yet to be emitted."""
        step = self._grid.window * 1e9 / self._grid.rate
        return min(s.start_ns + round(s.next * step) for s in self._stations.values())

    def any_silent(self, since: float) -> bool:
        """Whether any station has sent nothing since then."""
        return any(station.last_record < since for station in self._stations.values())

    def states(self, now: float) -> dict[str, StationState]:
        return {
            station.sensor: replace(station.state, condition=self._condition(station, now))
            for station in self._stations.values()
        }

    def _take(self, station: _Station, record: DataRecord) -> list[Piece]:
        index = station.place(record)
        if index + len(record.samples) > self._sealed * self._grid.window:
            station.last_timely = station.last_record
            self._last_timely = max(self._last_timely, station.last_record)
            self._idle.pop(station.sensor, None)
        return list(station.add(index, record))

    def _unpark(self, station: _Station) -> list[Piece]:
        pieces = []
        for record in [record for record in station.parked if self._fits(station, record)]:
            station.parked.remove(record)
            pieces += self._take(station, record)
        if not station.parked:
            self._parking.pop(station.sensor, None)
        return pieces

    def _fits(self, station: _Station, record: DataRecord) -> bool:
        grid, start = self._grid, station.position(record)
        # One sample more, for where its station's drift may put it.
        last = min(start + len(record.samples) + 1, grid.samples - 1)
        return last < max(start, self._sealed * grid.window) or last // grid.window < self.horizon

    def _flowing(self, station: _Station, now: float) -> bool:
        latency = self._grid.latency
        if station.sensor in self._idle:
            return False
        if station.last_timely == -math.inf:
            # A server may send its backlog station by station.
            return now < self._first_record + latency
        # Against the newest record and not against now, so that an outage changes nothing.
        recent = station.last_timely >= self._last_timely - latency
        return recent or station.watermark > self._sealed * self._grid.window

    def _condition(self, station: _Station, now: float) -> Condition:
        idle, timely = station.sensor in self._idle, station.last_record == station.last_timely
        if not station.state.records:
            return Condition.WAITING
        if now - station.last_record > self._grid.latency or (idle and timely):
            return Condition.SILENT
        if timely or not (idle or station.streak):
            return Condition.FLOWING
        return Condition.EARLY if station.streak else Condition.LATE
