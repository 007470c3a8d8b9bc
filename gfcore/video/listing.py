"""Small solution sets: weigh every member, and believe their mean.

A term of the prior weighs a member by (1 + miss² / spread)^−2. These are Student tails, so an
edge or a bad match cannot veto the right one.
"""

import numpy as np

from gfcore.arrays import Floats, Ints, Mask
from gfcore.decoders.coset import Coset
from gfcore.jit import float_kernel
from gfcore.video.prior import (
    CHANGE,
    CHANGE_VARIANCE,
    MEAN,
    VARIANCE,
    Belief,
    Motion,
    prior_terms,
)
from gfcore.video.scene import Patch

#: Odds against a member are capped here, so that a few more terms cannot overflow them.
_HOPELESS = 1e30


class Listing:
    """Revises one patch from the whole of its solution set."""

    def __init__(self, patch: Patch, coset: Coset) -> None:
        self._patch = patch
        self._particular = patch.equations.particular().astype(np.int64)
        self._offsets = coset.offsets(0, coset.size)

    def revise(self, turn: int, heat: float) -> None:
        patch, scene, equations = self._patch, self._patch.scene, self._patch.equations
        _revise(
            scene.belief, scene.motion, equations.heard, patch.pixels(turn), self._particular,
            self._offsets, equations.field.order, scene.levels, heat, patch.best,
        )  # fmt: skip


@float_kernel
def _revise(
    belief: Belief,
    motion: Motion,
    heard: Mask,
    pixels: Ints,
    particular: Ints,
    offsets: Ints,
    order: int,
    levels: int,
    heat: float,
    best: Ints,
) -> None:
    """Replace the belief in each pixel in turn by its posterior; `best` gets the mode."""
    frames, count = offsets.shape
    members, odds = np.empty((frames, count)), np.empty(count)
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
                odds[c] = odds[c] if value < levels else _HOPELESS
        for t in range(prior_terms(belief, motion, heard, y, x, levels, heat, terms)):
            here, there = members[int(terms[t, 0])], members[int(terms[t, 1])]
            share, centre, scale = terms[t, 2], terms[t, 3], 1 / terms[t, 4]
            for c in range(count):
                odds[c] *= 1 + (here[c] - share * there[c] - centre) ** 2 * scale
            if t % 12 == 11:
                _rescale(odds)
        likeliest = _rescale(odds)
        mass = 0.0
        for c in range(count):
            odds[c] = 1 / (odds[c] * odds[c])
            mass += odds[c]
        for n in range(frames):
            best[n, column] = int(members[n, likeliest])
            here, there = members[n], members[max(n - 1, 0)]
            mean = square = change = change_square = 0.0
            for c in range(count):
                step = here[c] - there[c]
                mean += odds[c] * here[c]
                square += odds[c] * here[c] * here[c]
                change += odds[c] * step
                change_square += odds[c] * step * step
            mean, change, pixel = mean / mass, change / mass, belief[y, x, n]
            if heard[n]:
                pixel[MEAN], pixel[VARIANCE] = mean, max(square / mass - mean**2, 0.0)
            if n and heard[n] and heard[n - 1]:
                pixel[CHANGE] = change
                pixel[CHANGE_VARIANCE] = max(change_square / mass - change**2, 0.0)


@float_kernel
def _rescale(odds: Floats) -> int:
    """Divide the odds against each member by the least of them, and return its place."""
    least, place = odds[0], 0
    for c in range(len(odds)):
        if odds[c] < least:
            least, place = odds[c], c
    for c in range(len(odds)):
        odds[c] = min(odds[c] / least, _HOPELESS)
    return place
