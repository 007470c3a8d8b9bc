"""The nearest few points that a search has met so far."""

from gfcore.arrays import Floats
from gfcore.jit import kernel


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
