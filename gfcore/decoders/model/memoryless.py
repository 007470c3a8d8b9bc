"""Recovers a block whose sensors keep their symbols near the centres, as the adaptive range does.

Such symbols have nothing left to forecast, so each column is one closest-point problem, and all
have the same metric.
"""

import heapq
from collections.abc import Iterator
from itertools import islice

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
#: A column whose surprise is above this many nats is not searched again.
_CERTAIN = 9.0
#: The most windows that are put to the digest. Each adds 2^−48 to the chance of a wrong one.
_MOST_TRIALS = 256


def recover_columns(block: Block, centres: Floats, spread: float, limit: int) -> Floats | None:
    """Return the block's (T, u) symbols if the digest vouches for them within `limit` work."""
    solutions, search = block.solutions(), block.search(limit)
    search.measure_by(np.eye(len(centres)) / spread)

    def nearest(columns: Floats) -> tuple[Floats, Floats]:
        points = np.vstack([search.shortlist(column, centres, _QUICK) for column in columns])
        return points, search.surprise((((points - centres) / spread) ** 2).sum(axis=1) + 1e-9)

    if np.median(nearest(solutions[:_PROBES])[1]) < _PROMISING:
        return None
    points, surprises = nearest(solutions)
    if block.check(points):
        return points

    rivals: list[tuple[float, int, Floats]] = []
    for column in np.argsort(surprises)[: (surprises < _CERTAIN).sum()].tolist():
        if search.exhausted:
            break
        listed = search.shortlist(solutions[column], centres, _THOROUGH)
        squares = (((listed - centres) / spread) ** 2).sum(axis=1)
        points[column] = listed[0]
        rivals += [(squares[k] - squares[0], column, listed[k]) for k in range(1, len(listed))]
    rivals.sort(key=lambda rival: rival[0])
    for chosen in islice(_cheapest_sets([rival[0] for rival in rivals]), _MOST_TRIALS):
        trial = points.copy()
        for _, column, point in (rivals[k] for k in chosen):
            trial[column] = point
        if block.check(trial):
            return trial
    return None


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
