"""The decoder's earlier output: a bounded store of the windows nearest the latest one."""

from dataclasses import dataclass

import numpy as np

from gfcore.arrays import Floats

#: Samples that a predictor is trained on. More cost time whenever tracking has to begin anew.
HISTORY = 900
#: Samples kept in all. The estimator needs more, as it learns from sources seen together.
_CAPACITY = 6000
#: Very short windows are joined for every decode, so their number is bounded too.
_MOST_WINDOWS = 300


@dataclass(frozen=True)
class Surroundings:
    """What is known before and after a window, each (T, n) in time order, NaN where unknown."""

    before: Floats
    after: Floats
    #: Whether the windows just before and just after hold no doubtful samples.
    sure: tuple[bool, bool]


class Memory:
    """Windows of N sources by generation."""

    def __init__(self, sources: int) -> None:
        self._pause = np.full((1, sources), np.nan)
        self._windows: dict[int, Floats] = {}
        self._doubtful: set[int] = set()
        self._held = 0

    def keep(self, generation: int, window: Floats, sure: bool = True) -> None:
        """Store a (T, N) window, which is NaN where unknown, and forget the farthest ones."""
        if len(window) > _CAPACITY // 2:
            window = np.vstack([window[:HISTORY], self._pause, window[-2 * HISTORY :]])
        self._held += len(window) - len(self._windows.get(generation, ()))
        self._windows[generation] = window
        self._doubtful.discard(generation)
        if not sure:
            self._doubtful.add(generation)
        while self._held > _CAPACITY or len(self._windows) > _MOST_WINDOWS:
            ends = min(self._windows), max(self._windows)
            farthest = max(ends, key=lambda other: abs(other - generation))
            self._held -= len(self._windows.pop(farthest))
            self._doubtful.discard(farthest)

    def around(self, generation: int) -> Surroundings:
        """Return the samples to either side. A row of NaN stands for missing generations."""
        before = self._join([g for g in sorted(self._windows) if g < generation], generation, 1)
        after = self._join(
            [g for g in sorted(self._windows)[::-1] if g > generation], generation, -1
        )
        sure = generation - 1 not in self._doubtful, generation + 1 not in self._doubtful
        return Surroundings(before, after[::-1], sure)

    def _join(self, generations: list[int], target: int, step: int) -> Floats:
        parts = [self._pause[:0]]
        for generation, following in zip(generations, [*generations[1:], target], strict=False):
            parts.append(self._windows[generation][::step])
            if following != generation + step:
                parts.append(self._pause)
        return np.vstack(parts)
