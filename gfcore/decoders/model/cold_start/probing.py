"""Finds a first sample in a stream with no known sample beside it: the quietest one."""

from dataclasses import dataclass

import numpy as np

from gfcore.arrays import Floats
from gfcore.decoders.model.search import Search
from gfcore.decoders.model.search.metrics import measure_by_shape, whitened_squares
from gfcore.decoders.model.stream import Stream, Stretch

#: Probes with this surprise are counted, to see whether chance explains them.
_NOTABLE = 3.0
#: The guessed covariance counts for this many right probes.
_GUESS_WEIGHT = 2.0


@dataclass(frozen=True)
class StartingPoint:
    """Samples that are probably right, and what the search learned of the sources."""

    #: Its confidence is minus the log of the chance of such a find where there is none.
    stretch: Stretch
    #: (u, u)
    covariance: Floats

    @property
    def surprise(self) -> float:
        return float(self.stretch.confidence[0])


def find_start(
    stream: Stream, search: Search, covariance: Floats, probes: int, budget: int
) -> StartingPoint:
    """Search `probes` samples for the one nearest the centres, in the shape of `covariance`.

    Probes that look right refine the shape, so a second call with the result does better.
    """
    times = np.unique(np.linspace(0, len(stream) - 1, probes).astype(int))
    centres = stream.centres[stream.given :]
    whitener = measure_by_shape(search, covariance)
    points = np.vstack([search.nearest(stream.solutions[t], centres, budget=budget) for t in times])
    squares = whitened_squares(points - centres, whitener)
    surprises = search.surprise(squares.sum(axis=1))
    best = int(surprises.argmax())
    weights = _chances(surprises)
    level = np.average(squares.mean(axis=1), weights=weights)
    variances = (weights @ squares + _GUESS_WEIGHT * level) / (weights.sum() + _GUESS_WEIGHT)
    factor = np.linalg.inv(whitener) * np.sqrt(variances)
    confidence = surprises[[best]] - np.log(len(times))
    return StartingPoint(Stretch(int(times[best]), points[[best]], confidence), factor @ factor.T)


def _chances(surprises: Floats) -> Floats:
    """How likely each probe is to be right. Learning from lucky ones would make them look sure."""
    by_chance = len(surprises) * np.exp(-_NOTABLE)
    excess = 1 - (by_chance + 2 * np.sqrt(by_chance)) / max((surprises > _NOTABLE).sum(), 1)
    odds = np.exp(np.clip(surprises - _NOTABLE, -30, 30))
    return np.asarray(np.maximum(excess * odds / (1 + odds), odds / (len(surprises) + odds)))
