"""One stream's window, on its way to an archive or a SeedLink client."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from gfcore.arrays import Floats
from nodes.storage.miniseed import encode_miniseed


@dataclass(frozen=True, eq=False)
class StreamWindow:
    #: NET.STA.LOC.CHA, within miniSEED's lengths.
    id: str
    start_ns: int
    rate: float
    #: (L,), with NaN for gaps.
    samples: Floats
    #: Whether it is written as integers.
    whole: bool
    estimated: bool = False

    @cached_property
    def records(self) -> bytes:
        # libmseed ranks R below D, so software that holds both versions keeps the bit-exact one.
        quality = "R" if self.estimated else "D"
        place = self.id, self.start_ns, self.rate
        return encode_miniseed(*place, self.samples, self.whole, quality, self.estimated)

    @property
    def end_ns(self) -> int:
        """The time of the first sample after it."""
        return self._time(len(self.samples))

    @property
    def middle_of_first_sample_ns(self) -> int:
        """A time that is safely after the window before, however record times were rounded."""
        return self._time(0.5)

    def covers(self, times_ns: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Which of these times are those of its samples."""
        return (times_ns >= self._time(-0.5)) & (times_ns < self._time(len(self.samples) - 0.5))

    def split(self, time_ns: int) -> tuple[Self, Self]:
        """The samples before a time, and the others."""
        cut = math.ceil((time_ns - self.start_ns) * self.rate / 1e9)
        later = replace(self, start_ns=self._time(cut), samples=self.samples[cut:])
        return replace(self, samples=self.samples[:cut]), later

    def _time(self, sample: float) -> int:
        return self.start_ns + round(sample * 1e9 / self.rate)
