"""What the steps of a block's recovery are given, and what each passes to the next."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gfcore.arrays import Floats, Mask
from gfcore.decoders.model.memory import Surroundings
from gfcore.decoders.model.prediction.predictor import Predictor
from gfcore.decoders.model.search import Search
from gfcore.decoders.model.stream import OpenTail, Stream, Stretch, runs


@dataclass(frozen=True)
class Progress:
    """What has been found of a block's window."""

    #: The best guess at each sample, NaN where there is none: (T, u).
    samples: Floats
    #: As in `Stretch`: (T,).
    confidence: Floats
    #: Which samples are safe to output even if the digest does not vouch for them: (T,).
    trusted: Mask
    verified: bool = False
    #: For the next window: a predictor that stands at this one's end, or else an open tail.
    predictor: Predictor | None = None
    tail: OpenTail | None = None
    #: The cold starts made so far: their gap, their order of differences and their time.
    attempts: frozenset[tuple[int, int, int, int]] = frozenset()

    @classmethod
    def none(cls, stream: Stream) -> Self:
        length = len(stream)
        return cls(
            np.full(stream.solutions.shape, np.nan), np.zeros(length), np.zeros(length, bool)
        )

    @property
    def missing(self) -> Mask:
        return np.asarray(np.isnan(self.samples[:, 0]))

    @property
    def gaps(self) -> list[tuple[int, int]]:
        """The start and end of each run of missing samples."""
        return runs(self.missing)

    @property
    def refused(self) -> bool:
        """Whether every sample has a guess, and the digest says that some is wrong."""
        return not self.verified and not self.missing.any()

    def adding(self, stretch: Stretch, trusted: Mask) -> Self:
        times = slice(stretch.start, stretch.end)
        samples, confidence, safe = self.samples.copy(), self.confidence.copy(), self.trusted.copy()
        samples[times], confidence[times], safe[times] = (
            stretch.samples,
            stretch.confidence,
            trusted,
        )
        return replace(self, samples=samples, confidence=confidence, trusted=safe)

    def without(self, start: int, end: int) -> Self:
        samples = self.samples.copy()
        samples[start:end] = np.nan
        return replace(self, samples=samples)


@dataclass(frozen=True)
class Problem:
    """One block of one window."""

    stream: Stream
    around: Surroundings
    #: It also counts the work of every step.
    search: Search
    #: Asks the digest about (T, u) samples.
    check: Callable[[Floats], bool]
    #: What the window before left, if it had the same block.
    predictor: Predictor | None = None
    tail: OpenTail | None = None

    def timeline(self, progress: Progress) -> Floats:
        """All that is known before, in and after the window, NaN elsewhere: (samples, n)."""
        window = np.hstack([self.stream.known, progress.samples])
        window[progress.missing] = np.nan
        self.search.work += window.size // 2
        return np.vstack([self.around.before, window, self.around.after])

    def before(self, progress: Progress, time: int) -> Floats:
        """The timeline up to sample `time` of the window."""
        return self.timeline(progress)[: len(self.around.before) + time]

    def after(self, progress: Progress, time: int) -> Floats:
        """The timeline from sample `time` of the window."""
        return self.timeline(progress)[len(self.around.before) + time :]
