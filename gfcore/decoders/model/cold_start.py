"""Proposes footholds in a gap that no track reaches, the most promising first.

In a prime field differences of coded samples are coded differences, which are small even where
the signal is large. So footholds are sought in the signal and in its differences.
"""

from collections.abc import Iterator

import numpy as np

from gfcore.arrays import Floats
from gfcore.decoders.model.carries import find_smooth_foothold
from gfcore.decoders.model.foothold import Foothold, find_foothold
from gfcore.decoders.model.search import Search
from gfcore.decoders.model.shapes import recent_covariance, similar_by_distance
from gfcore.decoders.model.stream import Stream

_HIGHEST_ORDER = 3
#: Each pass's samples probed, nodes for each, shapes kept for the next pass, and least surprise.
_PASSES = (
    (24, 400, 4, 15.0),
    (100, 1500, 2, 15.0),
    (300, 2000, 2, 2.0),
    (300, 4000, 1, 0.0),
    (300, 6000, 0, -1.0),
)
#: Beyond this surprise a foothold is certain, and fewer constants to find matter more.
_CERTAIN = 25.0


def footholds(gap: Stream, around: Floats, search: Search) -> Iterator[tuple[int, Foothold]]:
    """Yield orders of differences, each with a foothold in `gap` differenced that often.

    `around` (T, n) is what is known of the signal, NaN elsewhere. Each pass searches harder.
    """
    shapes = _shapes(gap, around, search)
    for probes, budget, kept, least in _PASSES:
        found = []
        for order, shape in shapes:
            if not search.exhausted:
                stream = gap.differenced(order)
                found.append((order, find_foothold(stream, search, shape, probes, budget)))
        found.sort(key=lambda pair: -min(pair[1].surprise, _CERTAIN - pair[0]))
        tried = set()
        for order, foothold in found:
            if foothold.surprise > least and order not in tried and not search.exhausted:
                tried.add(order)
                yield order, foothold
        if probes < 300 and not search.exhausted:
            smooth = find_smooth_foothold(gap, search, probes + 24)
            if smooth and smooth.surprise > min(least, 2):
                yield 0, smooth
        if probes == 300 and (not found or found[0][1].surprise < 0):
            return
        shapes = [(order, foothold.covariance) for order, foothold in found[:kept]]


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
