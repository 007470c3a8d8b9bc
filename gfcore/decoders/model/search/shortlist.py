"""What a search is asked for, and the nearest few points that it has met so far."""

from typing import NamedTuple

from gfcore.arrays import Floats
from gfcore.jit import kernel


class Effort(NamedTuple):
    """How hard to search."""

    #: The longest list.
    most: int
    #: The list ends this far beyond the least squared distance.
    gap: float
    #: The search covers a ball that holds this many solutions by chance...
    rivals: float
    #: ...or as much of it as this many nodes allow.
    budget: int


@kernel
def keep_nearest(kept: Floats, squares: Floats, found: int, point: Floats, square: float) -> int:
    """Insert `point` among the first `found` rows of `kept`, which `squares` keeps in order.

    A point already there is ignored, and the farthest falls off the end. Returns the new count.
    """
    place = found
    for m in range(found - 1, -1, -1):
        differences = 0
        for k in range(len(point)):
            differences += kept[m, k] != point[k]
        if differences == 0:
            return found
        if square < squares[m]:
            place = m
    if place == len(kept):
        return found
    found = min(found + 1, len(kept))
    for m in range(found - 1, place - 1, -1):
        squares[m] = squares[m - 1] if m > place else square
        for k in range(len(point)):
            kept[m, k] = kept[m - 1, k] if m > place else point[k]
    return found
