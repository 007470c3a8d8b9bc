"""Proposes starting points in a gap that no track reaches, the most promising first.

In a prime field differences of coded samples are coded differences, which are small even where
the signal is large. So starting points are sought in the signal and in its differences.
"""

from collections.abc import Iterator
from itertools import zip_longest
from math import inf
from typing import NamedTuple

import numpy as np

from gfcore.arrays import Floats
from gfcore.decoders.model.cold_start.carries import find_smooth_start
from gfcore.decoders.model.cold_start.probing import StartingPoint, find_start
from gfcore.decoders.model.search import Search
from gfcore.decoders.model.search.metrics import recent_covariance, similar_by_distance
from gfcore.decoders.model.stream import Stream

_HIGHEST_ORDER = 3


class _Pass(NamedTuple):
    #: Samples probed, and nodes for each.
    probes: int
    budget: int
    #: The surprise at which a point is worth a track, and at which another pass is worth making.
    enough: float
    promising: float
    #: How many of the best shapes go on to that pass.
    kept: int


# Early passes are cheap beside a track, and each sharpens the shapes, so they ask for more.
_PASSES = (
    _Pass(24, 400, enough=15.0, promising=-inf, kept=4),
    _Pass(100, 1500, enough=15.0, promising=-inf, kept=2),
    _Pass(300, 2000, enough=2.0, promising=0.0, kept=2),
    _Pass(300, 4000, enough=0.0, promising=0.0, kept=1),
    _Pass(300, 6000, enough=-1.0, promising=inf, kept=0),
)
#: Samples probed for a smooth run after each of the first passes, and the surprise it needs.
_SMOOTH_PROBES, _SMOOTH_ENOUGH = (48, 128), 2.0
#: Beyond this surprise a starting point is certain, and fewer constants to find matter more.
_CERTAIN = 25.0


def propose_starts(
    gap: Stream, around: Floats, search: Search
) -> Iterator[tuple[int, StartingPoint]]:
    """Yield orders of differences, each with a starting point in `gap` differenced that often.

    `around` (T, n) is what is known of the signal, NaN elsewhere. Each pass searches harder.
    """
    shapes = _shapes(gap, around, search)
    for (probes, budget, enough, promising, kept), smooth_probes in zip_longest(
        _PASSES, _SMOOTH_PROBES
    ):
        found = []
        for order, shape in shapes:
            if search.exhausted:
                return
            found.append((order, find_start(gap.differenced(order), search, shape, probes, budget)))
        found.sort(key=lambda pair: -min(pair[1].surprise, _CERTAIN - pair[0]))
        tried = set()
        for order, point in found:
            if point.surprise > enough and order not in tried and not search.exhausted:
                tried.add(order)
                yield order, point
        if smooth_probes and not search.exhausted:
            smooth = find_smooth_start(gap, search, smooth_probes)
            if smooth and smooth.surprise > _SMOOTH_ENOUGH:
                yield 0, smooth
        if found[0][1].surprise < promising:
            return
        shapes = [(order, point.covariance) for order, point in found[:kept]]


def _shapes(gap: Stream, around: Floats, search: Search) -> list[tuple[int, Floats]]:
    """Guess each order's covariance: as it was lately, and as if near sensors agreed."""
    sought = around[:, gap.given :] - gap.centres[gap.given :]
    if search.lattice is None:
        return [(0, np.diag(recent_covariance(sought).diagonal()))]
    similar, shapes = similar_by_distance(gap.positions[gap.given :]), []
    for order in range(min(_HIGHEST_ORDER + 1, len(gap))):
        recent = recent_covariance(np.diff(sought, order, axis=0))
        shapes += [(order, recent), (order, similar)]
    return shapes
