"""Solution sets too large to list: search near the prior's mean, pixel by pixel.

The prior's terms are taken as Gaussian here. A solution is believed as far as chance would
seldom have put one so close, so a failed search leaves the prediction in place.
"""

import numpy as np

from gfcore.arrays import Floats, Ints, Mask
from gfcore.decoders.model.search import Search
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

#: The surprise, in nats, at which a solution is taken to be as likely right as wrong.
_EVEN = 1.0
#: The log odds past which a pixel is not searched again. Lower is faster, and keeps more errors.
_SURE = 4.0
#: A turn searches no more once its failures outnumber its successes by this many, which bounds
#: the work on a hopeless patch.
_PATIENCE = 32
#: Nodes for one search.
_BUDGET = 300
#: The most brightnesses tried for one pixel in a binary field.
_GUESSES = 12
#: The share of the doubt about two levels that is doubt about the change between them.
_CHANGE_DOUBT = 0.0025


class Searching:
    """Revises one patch by the closest-point or ordered-statistics search."""

    def __init__(self, patch: Patch) -> None:
        equations = patch.equations
        self._patch = patch
        self._open = np.flatnonzero(equations.heard & ~equations.solved)
        rows = equations.coefficients[~equations.solved[equations.pivots]]
        self._search = Search(equations.field, rows[:, self._open])
        self._solutions = np.ascontiguousarray(equations.particular()[self._open].T, float)
        self._sure = np.zeros(equations.length, bool)

    def revise(self, turn: int, heat: float) -> None:
        patch, scene = self._patch, self._patch.scene
        heard, patience = patch.equations.heard, _PATIENCE
        means, whitener = np.zeros(len(self._open)), np.zeros((len(self._open),) * 2)
        for y, x, column in patch.pixels(turn).tolist():
            if self._sure[column]:
                continue
            _gaussian_prior(
                scene.belief, scene.motion, heard, self._open, y, x, scene.levels, heat,
                means, whitener,
            )  # fmt: skip
            point, evidence = means, -np.inf
            if patience:
                point, evidence = self._find(self._solutions[column], means, whitener)
                patch.best[self._open, column] = point % patch.equations.field.order
                self._sure[column] = evidence > _SURE
                patience += 1 if evidence > 0 else -1
            _believe(scene.belief[y, x], self._open, means, point, evidence, scene.levels)

    def _find(self, solution: Floats, means: Floats, whitener: Floats) -> tuple[Floats, float]:
        """The solution nearest to `means`, and the log odds that it was sent."""
        search, levels = self._search, self._patch.scene.levels
        search.measure_by(whitener)
        points = search.nearest(solution, means, budget=_BUDGET)
        point, evidence = self._judge(points, means, whitener)
        if evidence < 0 and search.field.characteristic == 2:
            # That search cannot see that the frames err together, so try other brightnesses.
            step = max(np.exp(search.information / len(means)) / 2, levels / _GUESSES)
            for level in np.arange(step / 2, levels, step):
                found = search.nearest(solution, means - means.mean() + level, budget=_BUDGET)
                points = np.vstack([points, found])
            point, evidence = self._judge(points, means, whitener)
        return point, evidence

    def _judge(self, points: Floats, means: Floats, whitener: Floats) -> tuple[Floats, float]:
        nearest, square = _nearest(points, means, whitener, self._patch.scene.levels)
        return points[nearest], float(self._search.surprise(np.array(square))) - _EVEN


@float_kernel
def _gaussian_prior(
    belief: Belief,
    motion: Motion,
    heard: Mask,
    frames: Ints,
    y: int,
    x: int,
    levels: int,
    heat: float,
    means: Floats,
    whitener: Floats,
) -> None:
    """Fill in the mean of `frames`, given the solved ones, and W such that WᵀW is the precision.

    Terms join consecutive frames only, so the precision is tridiagonal and W bidiagonal.
    """
    count, terms = len(frames), np.empty((4 * len(heard), 5))
    places = np.full(len(heard), -1)
    for i in range(count):
        places[frames[i]] = i
    diagonal, below, pull = np.zeros(count), np.zeros(count + 1), np.zeros(count + 1)
    for t in range(prior_terms(belief, motion, heard, y, x, levels, heat, terms)):
        n, other, share, centre = int(terms[t, 0]), int(terms[t, 1]), terms[t, 2], terms[t, 3]
        i, j, weight = places[n], places[other], 1 / terms[t, 4]
        centre += share * belief[y, x, other, MEAN] if j < 0 else 0.0
        centre -= belief[y, x, n, MEAN] if i < 0 else 0.0
        if i >= 0:
            diagonal[i] += weight
            pull[i] += weight * centre
        if j >= 0:
            diagonal[j] += weight * share * share
            pull[j] -= weight * share * centre
        if i >= 0 and j >= 0:
            below[max(i, j)] -= weight * share
    for i in range(count - 1, -1, -1):
        whitener[i, i] = np.sqrt(max(diagonal[i] - below[i + 1] ** 2, 1e-3 / levels**2))
        pull[i] = (pull[i] - below[i + 1] * pull[i + 1]) / whitener[i, i]
        below[i] /= whitener[i, i]
    for i in range(count):
        means[i] = (pull[i] - (below[i] * means[i - 1] if i else 0.0)) / whitener[i, i]
        if i:
            whitener[i, i - 1] = below[i]
    for i in range(count):
        means[i] = min(max(means[i], 0.0), levels - 1.0)


@float_kernel
def _nearest(points: Floats, means: Floats, whitener: Floats, levels: int) -> tuple[int, float]:
    """The nearest point within the alphabet, and its squared distance, rounding included."""
    nearest, least = 0, 1e300
    for m in range(len(points)):
        square = 0.0
        for i in range(len(means)):
            miss = 0.0
            for j in range(max(i - 1, 0), i + 1):
                miss += whitener[i, j] * (points[m, j] - means[j])
            square += miss**2 + whitener[i, i] ** 2 / 12 if 0 <= points[m, i] < levels else 1e300
        if square < least:
            nearest, least = m, square
    return nearest, least


@float_kernel
def _believe(
    pixel: Floats, frames: Ints, means: Floats, point: Floats, evidence: float, levels: int
) -> None:
    """Set one pixel's (N, 4) belief between `point` and the prediction, by the log odds."""
    doubt = 0.0 if evidence > _SURE else 1 / (1 + np.exp(evidence))
    for i in range(len(frames)):
        pixel[frames[i], MEAN] = point[i] + doubt * (means[i] - point[i])
        pixel[frames[i], VARIANCE] = doubt * levels**2 / 12
    for n in range(1, len(pixel)):
        pixel[n, CHANGE] = pixel[n, MEAN] - pixel[n - 1, MEAN]
        pixel[n, CHANGE_VARIANCE] = _CHANGE_DOUBT * (pixel[n, VARIANCE] + pixel[n - 1, VARIANCE])
