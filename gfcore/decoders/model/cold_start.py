"""Finds a foothold in a window with no known sample beside it.

Differences of coded samples are coded differences, which are small even where the signal is
large. So the search starts at the quietest sample or difference, and a track grows from there.
Differences leave one constant per source open, and that is one more closest-point problem.
"""

from dataclasses import dataclass

import numpy as np

from gfcore.arrays import Floats
from gfcore.decoders.model.search import Search
from gfcore.decoders.model.shortlist import Effort
from gfcore.decoders.model.stream import Stream

#: Added to every squared error, so that a source at rest does not count as infinitely sure.
_ROUNDING = 0.1
#: How many rival constants the digest is offered.
_CONSTANTS = 24


@dataclass(frozen=True)
class Foothold:
    """A sample that is probably right, and what it and its like say of the sources."""

    time: int
    #: (u,)
    sample: Floats
    #: Minus the log of the chance of finding so quiet a sample where there is none.
    surprise: float
    #: (u,)
    variances: Floats


def find_foothold(
    stream: Stream, search: Search, variances: Floats, probes: int, budget: int
) -> Foothold:
    """Search `probes` samples for the one nearest the centres, given a guess of (u,) variances."""
    times = np.unique(np.linspace(0, len(stream) - 1, probes).astype(int))
    centres = stream.centres[stream.given :]
    _measure_by_shape(search, variances)
    points = np.array(
        [search.nearest(stream.solutions[t], centres, budget=budget)[0] for t in times]
    )
    squares = (points - centres) ** 2 + _ROUNDING
    surprises = _surprises(search, squares, variances)
    best = int(surprises.argmax())
    weights = 1 / (1 + np.exp(np.clip(3 - surprises, -30, 30)))
    level = np.average((squares / variances).mean(axis=1), weights=weights)
    learned = (weights @ squares + 2 * level * variances) / (weights.sum() + 2)
    return Foothold(int(times[best]), points[best], surprises[best] - np.log(len(times)), learned)


def integrate(
    differences: Floats, solution: Floats, centres: list[Floats], search: Search
) -> tuple[Floats, Floats, float]:
    """Undo one differencing of (T, u) samples, given a `solution` (u,) of the first sample.

    Returns the (T + 1, u) running sums, the (M, u) likeliest constants to add, for which the
    signal's mean is near one of `centres`, and the surprise of the first constant.
    """
    sums = np.vstack([np.zeros(differences.shape[1]), differences.cumsum(axis=0)])
    phase = (np.arange(len(sums)) + 0.5) * np.pi / len(sums)
    # A taper keeps strong oscillations from leaking into the mean.
    taper = np.sin(phase) ** 2 / (np.sin(phase) ** 2).sum()
    middle = taper @ sums
    # The mean is about as uncertain as the slowest oscillations are strong.
    slow = (taper * np.cos(np.arange(1, 4)[:, None] * phase)) @ (sums - middle)
    spread = 2 * (slow**2).mean(axis=0) + 0.003 * sums.var(axis=0) + 1
    constants, surprises = [], []
    for variances in (spread, np.ones_like(spread)):
        _measure_by_shape(search, variances)
        for centre in centres:
            points = search.shortlist(
                solution, centre - middle, Effort(_CONSTANTS, np.inf, 20.0, 40_000)
            )
            constants.append(points)
            squares = (points + middle - centre) ** 2 + _ROUNDING
            surprises.append(_surprises(search, squares, variances))
    surprise = np.concatenate(surprises)
    ranked = np.concatenate(constants)[np.argsort(-surprise, kind="stable")]
    firsts = np.sort(np.unique(ranked, axis=0, return_index=True)[1])
    return sums, ranked[firsts[:_CONSTANTS]], float(surprise.max())


def _weights(search: Search, variances: Floats) -> Floats:
    """1 / deviation, scaled to leave a bit to spare: only the variances' ratios are known."""
    logs = np.log(variances) / 2
    return np.asarray(8 * np.exp(logs.mean() - logs - search.information / search.sources))


def _measure_by_shape(search: Search, variances: Floats) -> None:
    search.measure_by(np.diag(_weights(search, variances)))


def _surprises(search: Search, squares: Floats, variances: Floats) -> Floats:
    return search.surprise(squares @ _weights(search, variances) ** 2)
