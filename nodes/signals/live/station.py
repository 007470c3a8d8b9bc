"""One stream's records, in any order, gathered into windows. It has no I/O and no clock."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from gfcore.arrays import Floats
from nodes.signals.recording import stretches

#: Samples by which a station's clock may leave the grid before its records slip by one. It is over
#: a half, so that jitter about the half does not make them slip back and forth.
MAX_SKEW = 0.75
#: The weight of one record in the skew. Less rides out more jitter, and follows a drift later.
_SKEW_WEIGHT = 0.25
#: Gaps remembered, to tell samples that come late from those that come twice.
_GAPS = 64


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
    """What has come of one stream. Counts are of samples, but for `records` and `unusable`."""

    condition: Condition = Condition.WAITING
    records: int = 0
    #: Records at another rate than the run's.
    unusable: int = 0
    #: In the windows that were handed over, and lacking from them.
    taken: int = 0
    missing: int = 0
    #: Those of the missing ones that came afterwards.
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


class Station:
    """Hands each window over once: as soon as it is whole, or as it is when it is sealed."""

    def __init__(self, window: int, first: int, end: int | None) -> None:
        self.state = StationState()
        #: Every window before this one has been handed over.
        self.next = first
        self._window = window
        self._first_sample = first * window
        self._end = math.inf if end is None else end
        self._open: dict[int, Floats] = {}
        self._handed: set[int] = set()
        self._gaps: deque[range] = deque(maxlen=_GAPS)
        self._skew = 0.0

    def place(self, position: float) -> int:
        """The grid index for a record whose time is at `position`, in samples."""
        index = round(position - self._skew)
        self._skew += _SKEW_WEIGHT * (position - index - self._skew)
        if abs(self._skew) > MAX_SKEW:
            slip = round(self._skew)
            index, self._skew = index + slip, self._skew - slip
            self.state.slips += 1
        return index

    def add(self, index: int, samples: Floats) -> tuple[list[tuple[int, Floats]], list[range]]:
        """Take samples from `index` on. Return the windows now whole, and the late spans."""
        whole, late = [], []
        start, stop = max(index, self._first_sample), int(min(index + len(samples), self._end))
        while start < stop:
            generation, offset = divmod(start, self._window)
            span = range(start, min(stop, start - offset + self._window))
            start = span.stop
            if generation < self.next or generation in self._handed:
                filled = self._fill_gaps(span)
                late += filled
                self.state.late += sum(map(len, filled))
                self.state.repeated += len(span) - sum(map(len, filled))
                continue
            if generation not in self._open:
                self._open[generation] = self._empty(generation)
            window, piece = self._open[generation], samples[span.start - index : span.stop - index]
            target = window[offset : offset + len(span)]
            self.state.repeated += int(np.count_nonzero(~np.isnan(target)))
            np.copyto(target, piece, where=~np.isnan(piece))
            if not np.isnan(window).any():
                self.state.taken += len(window)
                whole.append((generation, self._hand_over(generation)))
        return whole, late

    def seal(self, generations: int) -> Iterator[tuple[int, Floats]]:
        """Hand over, as they are, the windows before `generations` that are still open."""
        while self.next < generations and self.next * self._window < self._end:
            generation, first = self.next, self.next * self._window
            window = self._hand_over(generation)
            lacking = np.isnan(window)
            self.state.missing += int(lacking.sum())
            self.state.taken += int((~lacking).sum())
            for start, stop in stretches(np.where(lacking, 0.0, np.nan)):
                joins = self._gaps and self._gaps[-1].stop == first + start
                begin = self._gaps.pop().start if joins else first + start
                self._gaps.append(range(begin, first + stop))
            yield generation, window

    def _empty(self, generation: int) -> Floats:
        return np.full(int(min(self._window, self._end - generation * self._window)), np.nan)

    def _hand_over(self, generation: int) -> Floats:
        self._handed.add(generation)
        while self.next in self._handed:
            self._handed.remove(self.next)
            self.next += 1
        window = self._open.pop(generation, None)
        return self._empty(generation) if window is None else window

    def _fill_gaps(self, span: range) -> list[range]:
        """The parts of `span` that were missing, which are so no longer."""
        filled, left = [], []
        for gap in self._gaps:
            if shared := range(max(gap.start, span.start), min(gap.stop, span.stop)):
                filled.append(shared)
                left += [range(gap.start, shared.start), range(shared.stop, gap.stop)]
            else:
                left.append(gap)
        self._gaps = deque(filter(None, left), _GAPS)
        return filled
