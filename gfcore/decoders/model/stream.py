"""One block's equations over time, and the stretches of samples that they decode to."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gfcore.arrays import Floats, Mask, Symbols

#: A sample with this confidence, in nats, may be output even if the digest cannot vouch for it.
_TRUSTED = 4.0


def runs(mask: Mask) -> list[tuple[int, int]]:
    """The start and end of each run of true values."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


@dataclass(frozen=True)
class Stretch:
    """Consecutive decoded samples of a stream's sought sources."""

    start: int
    #: (t, u)
    samples: Floats
    #: By how much each beat chance and its best rival, in nats: (t,).
    confidence: Floats

    def __len__(self) -> int:
        return len(self.samples)

    @property
    def end(self) -> int:
        return self.start + len(self)

    @property
    def trusted(self) -> Mask:
        return self.confidence > _TRUSTED

    @property
    def trusted_from_start(self) -> Mask:
        """The samples before the first doubtful one."""
        return np.logical_and.accumulate(self.trusted)

    def core(self) -> "Stretch":
        """The longest run of trusted samples."""
        start, end = max(runs(self.trusted), key=lambda run: run[1] - run[0], default=(0, 0))
        return Stretch(self.start + start, self.samples[start:end], self.confidence[start:end])

    def moved(self, start: int) -> "Stretch":
        return Stretch(start, self.samples, self.confidence)

    def reversed_to(self, end: int) -> "Stretch":
        """Put a stretch that was tracked backwards from `end` in time order."""
        return Stretch(end - len(self), self.samples[::-1], self.confidence[::-1])

    def followed_by(self, other: "Stretch") -> "Stretch":
        samples = np.vstack([self.samples, other.samples])
        return Stretch(self.start, samples, np.append(self.confidence, other.confidence))


@dataclass(frozen=True)
class OpenTail:
    """The end of a window whose differences were found, but not its constants."""

    #: The block's reduced rows: (K, u).
    coefficients: Symbols
    #: The last samples, each off by the same solution of C x = 0: (T, u).
    samples: Floats


@dataclass(frozen=True)
class Stream:
    """T samples of k sources that are known and u that are sought; n = k + u, the known first."""

    #: (T, k)
    known: Floats
    #: Any one solution of each sample's equations: (T, u).
    solutions: Floats
    #: (n,)
    centres: Floats
    #: (n, 2)
    positions: Floats
    #: The largest symbol, or infinity for differences, which have no range to keep to.
    top: float

    def __len__(self) -> int:
        return len(self.solutions)

    def __getitem__(self, times: slice) -> Self:
        return replace(self, known=self.known[times], solutions=self.solutions[times])

    @property
    def given(self) -> int:
        """The number of known sources."""
        return int(self.known.shape[1])

    def differenced(self, order: int) -> Self:
        """Differences of solutions solve the differences' equations, in a prime field."""
        if order == 0:
            return self
        return replace(
            self,
            known=np.diff(self.known, order, axis=0),
            solutions=np.diff(self.solutions, order, axis=0),
            centres=np.zeros_like(self.centres),
            top=np.inf,
        )

    def beside(self, stretch: Stretch) -> Floats:
        """The (t, n) samples of all sources during `stretch`."""
        return np.hstack([self.known[stretch.start : stretch.end], stretch.samples])
