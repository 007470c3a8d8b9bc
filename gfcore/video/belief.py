"""What is believed of each pixel, and how its neighbours in space and time revise that.

A pixel's N frames are weighed together. Each term of its prior says that x_n − share·x_other
is near some centre, with Student tails, so an edge or a bad match cannot veto a candidate:

    space    x_n is near its eight neighbours in the frame
    time     x_n − x_(n−1) is near the same change at those neighbours
    motion   x_n is near its match in the frame before, and in the frame after

The spread of a term includes the doubt about the pixels it rests on, so certainty spreads out
from where the equations leave least choice.
"""

import numpy as np

from gfcore.arrays import Floats, Ints, Mask
from gfcore.jit import float_kernel

#: The planes of a belief, which is (height, width, N, 4): the mean and variance of x_n, and of
#: x_n − x_(n−1).
MEAN, VARIANCE, CHANGE, CHANGE_VARIANCE = range(4)
#: The planes of motion, which is (height, width, N, 3). The mismatch is negative without a note.
DOWN, RIGHT, MISMATCH = range(3)


@float_kernel
def _from_neighbours(
    belief: Floats, y: int, x: int, n: int, plane: int, P: Floats
) -> tuple[float, float]:
    """The centre and spread that a pixel's neighbours suggest for MEAN or CHANGE."""
    height, width = belief.shape[0], belief.shape[1]
    total = first = second = doubt = 1e-30
    floor = P[0] if plane == MEAN else P[1]
    for v in range(max(y - 1, 0), min(y + 2, height)):
        for u in range(max(x - 1, 0), min(x + 2, width)):
            if v != y or u != x:
                value, variance = belief[v, u, n, plane], belief[v, u, n, plane + 1]
                weight = (1.0 if v == y or u == x else P[2]) / (variance + floor)
                total += weight
                first += weight * value
                second += weight * value * value
                doubt += weight * variance
    centre = first / total
    return centre, max(second / total - centre * centre, 0.0) + P[3] * doubt / total + P[4]


@float_kernel
def _from_match(
    belief: Floats, y: int, x: int, n: int, down: float, right: float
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
def prior_terms(
    belief: Floats, motion: Floats, heard: Mask, y: int, x: int, terms: Floats, P: Floats
) -> int:
    """Fill rows (n, other, share, centre, spread) of `terms` for one pixel, and count them."""
    count = 0
    for n in range(len(heard)):
        if not heard[n]:
            continue
        for kind in range(4):
            other = n + 1 if kind == 3 else n - 1
            if kind == 0:
                centre, spread = _from_neighbours(belief, y, x, n, np.int64(MEAN), P)
                other, share, spread = n, 0.0, spread * P[5]
            elif not (0 <= other < len(heard) and heard[other]):
                continue
            elif kind == 1:
                centre, spread = _from_neighbours(belief, y, x, n, np.int64(CHANGE), P)
                share, spread = 1.0, spread * P[6]
            else:
                later, sign = max(n, other), n - other
                if motion[y, x, later, MISMATCH] < 0:
                    continue
                down, right = motion[y, x, later, DOWN], motion[y, x, later, RIGHT]
                share, centre, doubt = _from_match(belief, y, x, other, sign * down, sign * right)
                spread = P[7] * (motion[y, x, later, MISMATCH] + P[8] * doubt + P[9])
            terms[count, 0], terms[count, 1], terms[count, 2] = n, other, share
            terms[count, 3], terms[count, 4] = centre, spread
            count += 1
    return count


@float_kernel
def weigh_candidates(
    belief: Floats,
    motion: Floats,
    heard: Mask,
    pixels: Ints,
    particular: Ints,
    offsets: Ints,
    order: int,
    levels: int,
    best: Ints,
    P: Floats,
) -> None:
    """Replace the belief in each of `pixels` in turn by its posterior over the solution set.

    `pixels` has rows (y, x, column of `particular` and `best`); `best` gets the likeliest member.
    """
    frames, count = offsets.shape
    members = np.empty((frames, count))
    odds = np.empty(count)
    terms = np.empty((4 * frames, 5))
    for p in range(len(pixels)):
        y, x, column = pixels[p, 0], pixels[p, 1], pixels[p, 2]
        for c in range(count):
            odds[c] = 1.0
        for n in range(frames):
            base = particular[n, column]
            for c in range(count):
                total = base ^ offsets[n, c] if order == levels else base + offsets[n, c]
                value = total - order if total >= order else total
                members[n, c] = value
                odds[c] *= 1.0 if value < levels else 1e30
        for t in range(prior_terms(belief, motion, heard, y, x, terms, P)):
            here, there = members[int(terms[t, 0])], members[int(terms[t, 1])]
            share, centre, scale = terms[t, 2], terms[t, 3], 1 / terms[t, 4]
            for c in range(count):
                odds[c] *= 1 + (here[c] - share * there[c] - centre) ** 2 * scale
            if t % 16 == 15:
                _rescale(odds)
        likeliest = _rescale(odds)
        mass = 0.0
        for c in range(count):
            odds[c] = 1 / (odds[c] * odds[c])
            mass += odds[c]
        for n in range(frames):
            best[n, column] = int(members[n, likeliest])
            if heard[n]:
                here, there = members[n], members[max(n - 1, 0)]
                mean = square = change = change_square = 0.0
                for c in range(count):
                    step = here[c] - there[c]
                    mean += odds[c] * here[c]
                    square += odds[c] * here[c] * here[c]
                    change += odds[c] * step
                    change_square += odds[c] * step * step
                mean, change = mean / mass, change / mass
                belief[y, x, n, MEAN] = mean
                belief[y, x, n, VARIANCE] = max(square / mass - mean * mean, 0.0)
                if n and heard[n - 1]:
                    belief[y, x, n, CHANGE] = change
                    belief[y, x, n, CHANGE_VARIANCE] = max(change_square / mass - change**2, 0.0)


@float_kernel
def _rescale(odds: Floats) -> int:
    """Divide the odds against each candidate by the least, whose place is returned."""
    least, place = odds[0], 0
    for c in range(len(odds)):
        if odds[c] < least:
            least, place = odds[c], c
    for c in range(len(odds)):
        # Capped, so that the next sixteen terms cannot overflow.
        odds[c] = min(odds[c] / least, 1e60)
    return place
