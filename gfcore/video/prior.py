"""What the pixels around one pixel, in space and time, lead us to expect of its N frames.

Each term of the prior says that x_n − share·x_other is near some centre:

    space    x_n is near its eight neighbours in the frame
    time     x_n − x_(n−1) is near the same change at those neighbours
    motion   x_n is near its match in the frame before, and in the frame after

A term's spread is measured on the spot: from how far the neighbours disagree, from the mismatch
in the motion note, and from the doubt about the pixels that it rests on.
"""

from typing import TypeAlias

import numpy as np

from gfcore.arrays import Floats, Mask
from gfcore.jit import float_kernel

#: (height, width, N, 4): the mean and variance of x_n, then those of x_n − x_(n−1), in symbols.
Belief: TypeAlias = Floats
MEAN, VARIANCE, CHANGE, CHANGE_VARIANCE = range(4)
#: (height, width, N, 3): the vector to the frame before, and its mismatch or −1 for no note.
Motion: TypeAlias = Floats
DOWN, RIGHT, MISMATCH = range(3)

# The constants below are the same for every clip. Those "in greys" scale with the alphabet: a
# grey is 1/256 of it.

#: Neighbours weigh 1 / (variance + floor). A low floor lets one sure pixel outvote the others.
_LEVEL_FLOOR, _CHANGE_FLOOR = 10.0, 3.0  # squared greys
#: The weight of a diagonal neighbour, which is farther and often across an edge.
_DIAGONAL = 0.3
#: The share of the neighbours' doubt that widens a term. More slows the spread of certainty.
_NEIGHBOUR_DOUBT = 0.05
#: The same for a match, which rests on few pixels and would hand their mistakes straight back.
_MATCH_DOUBT = 20.0
#: Even neighbours that agree leave this variance, in squared symbols: rounding does.
_ROUNDING = 0.4
#: From a measured variance to a term's spread. Wider terms have less say.
_SPACE_WIDTH, _TIME_WIDTH, _MOTION_WIDTH = 5.0, 1.5, 1.3
#: What a heat of 1 adds to the deviation of a level and of a change, in greys. Heat mutes space,
#: for a region that is wrong by one offset throughout is as smooth as the right one.
_LEVEL_HEAT, _CHANGE_HEAT = 400.0, 3.0


def blank_belief(height: int, width: int, frames: int, levels: int) -> Belief:
    """Any level is as likely as another, and nothing is thought to change."""
    return np.tile(
        [(levels - 1) / 2, levels**2 / 12, 0, (levels / 256) ** 2], (height, width, frames, 1)
    )


@float_kernel
def prior_terms(
    belief: Belief,
    motion: Motion,
    heard: Mask,
    y: int,
    x: int,
    levels: int,
    heat: float,
    terms: Floats,
) -> int:
    """Write one pixel's terms as rows (n, other, share, centre, spread), and count them.

    `terms` is (4 N, 5). Frames that are not `heard` have no terms.
    """
    grey, count = levels / 256, 0
    for n in range(len(heard)):
        for kind in range(4):
            other = n if kind == 0 else n + 1 if kind == 3 else n - 1
            if not (heard[n] and 0 <= other < len(heard) and heard[other]):
                continue
            if kind < 2:
                plane, floor = (CHANGE, _CHANGE_FLOOR) if kind else (MEAN, _LEVEL_FLOOR)
                width, hot = (_TIME_WIDTH, _CHANGE_HEAT) if kind else (_SPACE_WIDTH, _LEVEL_HEAT)
                centre, spread = _from_neighbours(belief, y, x, n, plane, floor * grey**2 + 0.1)
                share, spread = float(kind), width * spread + (heat * hot * grey) ** 2
            else:
                note, sign = motion[y, x, max(n, other)], n - other
                if note[MISMATCH] < 0:
                    continue
                down, right = sign * note[DOWN], sign * note[RIGHT]
                share, centre, doubt = from_match(belief, y, x, other, down, right)
                spread = _MOTION_WIDTH * (note[MISMATCH] + _MATCH_DOUBT * doubt + _ROUNDING / 12)
            terms[count, 0], terms[count, 1], terms[count, 2] = n, other, share
            terms[count, 3], terms[count, 4] = centre, spread
            count += 1
    return count


@float_kernel
def from_match(
    belief: Belief, y: int, x: int, n: int, down: float, right: float
) -> tuple[float, float, float]:
    """Interpolate frame n at a displacement: the pixel's own share, the rest, and its doubt."""
    height, width = belief.shape[0], belief.shape[1]
    top, left = int(np.floor(down)), int(np.floor(right))
    share = centre = doubt = 0.0
    for dy in range(top, top + 2):
        for dx in range(left, left + 2):
            weight = (1 - abs(down - dy)) * (1 - abs(right - dx))
            v, u = min(max(y + dy, 0), height - 1), min(max(x + dx, 0), width - 1)
            if v == y and u == x:
                share += weight
            else:
                centre += weight * belief[v, u, n, MEAN]
                doubt += weight * weight * belief[v, u, n, VARIANCE]
    return share, centre, doubt


@float_kernel
def _from_neighbours(
    belief: Belief, y: int, x: int, n: int, plane: int, floor: float
) -> tuple[float, float]:
    """The centre and variance that a pixel's neighbours suggest for its MEAN or CHANGE."""
    height, width = belief.shape[0], belief.shape[1]
    total, first, second, doubt = 1e-300, 0.0, 0.0, 0.0
    for v in range(max(y - 1, 0), min(y + 2, height)):
        for u in range(max(x - 1, 0), min(x + 2, width)):
            if v != y or u != x:
                value, variance = belief[v, u, n, plane], belief[v, u, n, plane + 1]
                weight = (1.0 if v == y or u == x else _DIAGONAL) / (variance + floor)
                total += weight
                first += weight * value
                second += weight * value * value
                doubt += weight * variance
    centre = first / total
    scatter = max(second / total - centre * centre, 0.0)
    return centre, scatter + _NEIGHBOUR_DOUBT * doubt / total + _ROUNDING
