"""Recovers a block whose sensors keep their symbols near the centres, as the adaptive range does.

Such symbols have nothing left to forecast, so each column is one closest-point problem, and all
have the same metric.
"""

import heapq
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from gfcore.arrays import Floats
from gfcore.decoders.model.search import Effort
from gfcore.decoders.model.splitting import Block

#: The search of every column, and that of the doubtful ones if the digest refuses the window.
_QUICK = Effort(most=1, gap=0.0, rivals=1.0, budget=4_000)
_THOROUGH = Effort(most=4, gap=24.0, rivals=10.0, budget=4_000_000)
#: So many columns are tried first. Unless their median surprise is this many nats, the rank is
#: too low: by chance alone it is 0.4.
_PROBES, _PROMISING = 16, 2.0
#: Columns with a surprise under this many nats are searched again, and at least so many of the
#: least surprising: if the solutions have a short difference, a wrong one can look convincing.
_DOUBTFUL, _LEAST_SEARCHED = 9.0, 40
#: The most windows that are put to the digest. Each adds 2^−48 to the chance of a wrong one.
#: The search gives up once the likeliest window has less than one chance in so many.
_MOST_TRIALS = 256


class _Rival(NamedTuple):
    """A column's runner-up."""

    #: Its squared distance beyond the nearest solution's.
    cost: float
    column: int
    point: Floats


def recover_columns(block: Block, centres: Floats, spread: float, limit: int) -> Floats | None:
    """Return the block's (T, u) symbols if the digest vouches for them within `limit` work."""
    solutions, search = block.solutions(), block.search(limit)
    search.measure_by(np.eye(len(centres)) / spread)

    def squares(points: Floats) -> Floats:
        return np.asarray((((points - centres) / spread) ** 2).sum(axis=1) + 1e-9)

    def nearest(columns: Floats) -> Floats:
        return np.vstack([search.shortlist(column, centres, _QUICK) for column in columns])

    if np.median(search.surprise(squares(nearest(solutions[:_PROBES])))) < _PROMISING:
        return None
    points = nearest(solutions)
    if block.check(points):
        return points

    surprises = search.surprise(squares(points))
    rivals: list[_Rival] = []
    doubt = 0.0
    doubtful = max(int((surprises < _DOUBTFUL).sum()), _LEAST_SEARCHED)
    for column in np.argsort(surprises)[:doubtful].tolist():
        if search.exhausted:
            break
        listed = search.shortlist(solutions[column], centres, _THOROUGH)
        costs = squares(listed) - squares(listed[:1])
        points[column] = listed[0]
        rivals += [_Rival(costs[k], column, listed[k]) for k in range(1, len(listed))]
        doubt += np.log(np.exp(-costs / 2).sum())
        if doubt > np.log(_MOST_TRIALS):
            return None
    return next(filter(block.check, islice(_windows(points, rivals), _MOST_TRIALS)), None)


def _windows(points: Floats, rivals: list[_Rival]) -> Iterator[Floats]:
    """The (T, u) `points` with each set of `rivals` in their columns, the likeliest first."""
    rivals = sorted(rivals, key=lambda rival: rival.cost)
    for chosen in _cheapest_sets([rival.cost for rival in rivals]):
        window = points.copy()
        for place in chosen:
            window[rivals[place].column] = rivals[place].point
        yield window


def _cheapest_sets(costs: list[float]) -> Iterator[tuple[int, ...]]:
    """The sets of places in ascending `costs`, by their total cost.

    >>> list(_cheapest_sets([1.0, 2.0, 4.0]))[:5]
    [(), (0,), (1,), (0, 1), (2,)]
    """
    yield ()
    queue: list[tuple[float, tuple[int, ...]]] = [(costs[0], (0,))] if costs else []
    while queue:
        total, chosen = heapq.heappop(queue)
        yield chosen
        last = chosen[-1]
        if last + 1 < len(costs):
            heapq.heappush(queue, (total + costs[last + 1], (*chosen, last + 1)))
            heapq.heappush(queue, (total + costs[last + 1] - costs[last], (*chosen[:-1], last + 1)))
