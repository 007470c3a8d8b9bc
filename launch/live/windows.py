"""One stream's reorder buffer: samples go in at their places on the grid, and windows come out.

This is event-time windowing, as in stream processors. Every window is emitted once: as soon as it
is complete, or with its gaps when it is *sealed*. Samples that come after that are *late*. A sample
never changes once it has its place.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gfcore.arrays import Floats, Mask
from launch.live.faults import StationState
from nodes.miniseed import stretches
from nodes.wire.quality import Quality

#: Gaps remembered, to tell samples that come late from those that come twice.
_GAPS = 64


@dataclass(frozen=True)
class Grid:
    rate: float
    window: int
    #: The samples in the run; infinite if it has no end.
    samples: float
    #: Seconds after a window's end at which it is due.
    latency: float


class Piece(NamedTuple):
    """One sensor's window, which begins at the index `first`."""

    sensor: str
    first: int
    samples: Floats
    #: None if no record went into it.
    quality: Quality | None = None


class Windows:
    """Emits from generation `first` on. `recall` gives an emitted window again, or NaN."""

    def __init__(
        self,
        sensor: str,
        grid: Grid,
        first: int,
        state: StationState,
        recall: Callable[[str, int], Floats],
    ) -> None:
        #: Every window before this one has been emitted.
        self.next = first
        self.first_sample = first * grid.window
        self._sensor, self._grid, self._state, self._recall = sensor, grid, state, recall
        self._open: dict[int, Piece] = {}
        #: The windows after `next` that have been emitted.
        self._emitted: set[int] = set()
        self._gaps: deque[range] = deque(maxlen=_GAPS)

    def held(self, index: int, length: int) -> tuple[Mask, Floats]:
        """For `length` places from `index` on: which have had a sample, and that sample or NaN."""
        filled, values = np.zeros(length, bool), np.full(length, np.nan)
        for generation, here, there in self._parts(index, length):
            if generation in self._open:
                values[here] = self._open[generation].samples[there]
                filled[here] = ~np.isnan(values[here])
            elif self._is_emitted(generation):
                values[here], filled[here] = self._recall(self._sensor, generation)[there], True
        for gap in self._gaps:
            filled[max(gap.start - index, 0) : max(gap.stop - index, 0)] = False
        return filled, values

    def is_open_from(self, index: int) -> bool:
        """Whether no window has been emitted that holds this place or a later one."""
        return index >= self.next * self._grid.window and not self._emitted

    def add(self, index: int, samples: Floats, quality: Quality) -> list[Piece]:
        """Take samples, with NaN where a place is filled, and return the windows they complete."""
        pieces = []
        for generation, here, there in self._parts(index, len(samples)):
            part = samples[here]
            if self._is_emitted(generation):
                self._state.late += int(np.count_nonzero(~np.isnan(part)))
                for start, stop in stretches(part):
                    self._forget_gap(range(index + here.start + start, index + here.start + stop))
                continue
            window = self._open.get(generation) or self._empty(generation, quality)
            if window.quality and window.quality != quality:
                window = window._replace(quality=window.quality.worst(quality))
            self._open[generation], target = window, window.samples[there]
            np.fmax(target, part, out=target)
            if not np.isnan(window.samples).any():
                self._state.taken += len(window.samples)
                pieces.append(self._emit(generation))
        return pieces

    def seal(self, generations: int) -> Iterator[Piece]:
        """Emit, with their gaps, the windows before `generations` that are still open."""
        while self.next < generations and self.next * self._grid.window < self._grid.samples:
            yield self._seal(self.next)

    def seal_unfillable(self, generations: int, begins: float, shortest: int) -> Iterator[Piece]:
        """Of the windows before `generations`, emit those that lack nothing that is still to come.

        Nothing comes for the places before `begins`, or for a gap of under `shortest` places.
        """
        size = self._grid.window
        yield from self.seal(int(min(generations, max(begins, 0) // size)))
        for generation in sorted(each for each in self._open if each < generations):
            # With these margins, a gap that reaches the window shows whether it is long enough.
            index = generation * size - shortest + 1
            places = index + np.arange(size + 2 * (shortest - 1))
            awaited = ~self.held(index, len(places))[0] & (places >= max(begins, self.first_sample))
            gaps = stretches(np.where(awaited, 0.0, np.nan))
            if all(stop - start < shortest for start, stop in gaps):
                yield self._seal(generation)

    def _seal(self, generation: int) -> Piece:
        window = self._emit(generation)
        missing = np.isnan(window.samples)
        self._state.missing += int(missing.sum())
        self._state.taken += int((~missing).sum())
        for start, stop in stretches(np.where(missing, 0.0, np.nan)):
            joins = self._gaps and self._gaps[-1].stop == window.first + start
            begin = self._gaps.pop().start if joins else window.first + start
            self._gaps.append(range(begin, window.first + stop))
        return window

    def _parts(self, index: int, length: int) -> Iterator[tuple[int, slice, slice]]:
        """The generations that a span reaches, each with its part of the span and of the window."""
        size = self._grid.window
        start, stop = max(index, self.first_sample), int(min(index + length, self._grid.samples))
        while start < stop:
            generation, offset = divmod(start, size)
            count = min(stop - start, size - offset)
            here = start - index
            yield generation, slice(here, here + count), slice(offset, offset + count)
            start += count

    def _is_emitted(self, generation: int) -> bool:
        return generation < self.next or generation in self._emitted

    def _empty(self, generation: int, quality: Quality | None = None) -> Piece:
        first = generation * self._grid.window
        length = int(min(self._grid.window, self._grid.samples - first))
        return Piece(self._sensor, first, np.full(length, np.nan), quality)

    def _emit(self, generation: int) -> Piece:
        self._emitted.add(generation)
        while self.next in self._emitted:
            self._emitted.remove(self.next)
            self.next += 1
        return self._open.pop(generation, None) or self._empty(generation)

    def _forget_gap(self, span: range) -> None:
        left = []
        for gap in self._gaps:
            left.append(range(gap.start, min(gap.stop, span.start)))
            left.append(range(max(gap.start, span.stop), gap.stop))
        self._gaps = deque(filter(None, left), _GAPS)
