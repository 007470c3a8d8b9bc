"""The receiver's side: any decoder finds the symbols, and this turns them into samples."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gfcore.arrays import Floats
from gfcore.decoders.base import Decoder, Equations, Sources, Status
from gfcore.decoders.model.estimation import estimate
from gfcore.decoders.model.memory import Memory
from gfcore.sources.adaptive.coder import AdaptiveRange

#: The remark on symbols that pass the digest, but were not made by this adaptive range.
UNREADABLE = "unreadable side information"
#: The estimator works in symbols. Samples are scaled to this deviation, so that none is too fine.
_DEVIATION = 1000.0


@dataclass(frozen=True)
class Restored:
    """One generation in the input's units."""

    #: (N, T), NaN if lost.
    samples: Floats
    status: tuple[Status, ...]
    remark: str
    #: No sample of a bit-exact window is off by more than this; NaN for the others: (N,).
    bounds: Floats


class AdaptiveDecoder:
    """Decodes one cluster under an adaptive range, with the decoder that `build` makes.

    Symbols that are only nearly right restore to nothing useful. So where that decoder estimates,
    the answer is the sensor's latest mean and what its recovered neighbours say. A sensor that has
    never been recovered has no known mean or scale, and is lost.
    """

    def __init__(
        self, scale: AdaptiveRange, positions: Floats, build: Callable[[Sources], Decoder]
    ) -> None:
        self._scale, self._prior = scale, scale.prior(positions)
        self._decoder = build(self._prior)
        self._memory = Memory(scale.sources)
        self._means = np.full(scale.sources, np.nan)

    def decode(self, equations: Equations, generation: int) -> Restored:
        """Decode one generation. They may come out of order, again, or never."""
        length = self._scale.samples_in(equations.length)
        decoded = self._decoder.decode(equations, generation)
        status, remark = list(decoded.status), decoded.remark
        samples, bounds = np.full((len(status), length), np.nan), np.full(len(status), np.nan)
        for source in (source for source, each in enumerate(decoded.status) if each.bit_exact):
            try:
                restored = self._scale.restore(source, decoded.samples[source])
                samples[source], bounds[source] = restored
            except ValueError:
                status[source], remark = Status.LOST, UNREADABLE
        known = ~np.isnan(bounds)
        self._means[known] = (samples[known] / length).sum(axis=1)
        centred = samples.T - self._means
        if known.any():
            self._memory.keep(generation, centred)
        wanted = np.array([each is Status.ESTIMATED for each in status])
        if wanted.any():
            samples[wanted] = (self._estimate(centred, generation) + self._means).T[wanted]
            for source in np.flatnonzero(wanted & ~np.isfinite(samples).all(axis=1)).tolist():
                status[source], samples[source] = Status.LOST, np.nan
        return Restored(samples, tuple(status), remark, bounds)

    def _estimate(self, window: Floats, generation: int) -> Floats:
        """Fill in the NaN of a centred (T, N) `window`."""
        if not np.nan_to_num(window).any():
            return np.zeros_like(window)
        around = self._memory.around(generation)
        history = np.vstack([around.before, around.after])
        unit = np.nanmean(np.abs(window)) / _DEVIATION
        return np.asarray(estimate(window / unit, history / unit, self._prior.positions) * unit)
