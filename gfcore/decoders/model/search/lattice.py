"""Prime fields: the solutions of C x = y (mod p) are a shifted lattice, searched for near points.

The basis is kept reduced under the current metric, so a small change of metric costs few swaps.
"""

from typing import NamedTuple, Self

import numpy as np

from gfcore.arrays import Floats, Symbols
from gfcore.decoders.model.search.null_space import null_space
from gfcore.decoders.model.search.shortlist import Effort, keep_nearest
from gfcore.fields import Field
from gfcore.jit import float_kernel

#: The Lovász constant. Nearer 1 gives a better basis for more swaps.
_DELTA = 0.98
#: Pruning lets the first k of n levels use (k + _SLACK) / n of the squared radius.
_SLACK = 5.0
#: The factor by which the squared radius grows while nothing is found.
_GROWTH = 1.3


class Lattice(NamedTuple):
    """The differences between solutions. All three arrays are (n, n), and change in place."""

    #: One vector to a row: whole numbers, which floats hold exactly.
    basis: Floats
    #: The basis in its own orthonormal frame, under the current metric: lower triangular.
    triangle: Floats
    #: Takes a vector to that frame.
    projector: Floats

    @classmethod
    def of(cls, field: Field, coefficients: Symbols) -> Self:
        """Read the basis off (K, n) reduced rows: p on each pivot, then the null space."""
        rank, count = coefficients.shape
        basis = np.zeros((count, count))
        basis[np.arange(rank), (coefficients != 0).argmax(axis=1)] = field.order
        basis[rank:] = null_space(field, coefficients)
        return cls(basis, np.zeros((count, count)), np.zeros((count, count)))

    def measure_by(self, whitener: Floats) -> int:
        """Reduce the basis under the metric |whitener · e|, and return the work that took."""
        count, work = len(whitener), 0
        # Rotations gather rounding error, so after many swaps the triangle is computed afresh.
        for _ in range(8):
            frame = self.basis @ whitener.T
            _orthogonalise(frame, self.triangle)
            swaps = _reduce(self.basis, self.triangle, frame)
            work += count**3 // 20 + swaps * count // 2
            if swaps < count * count // 2:
                break
        self.projector[:] = frame @ whitener
        return work


@float_kernel
def _orthogonalise(frame: Floats, triangle: Floats) -> None:
    """Modified Gram-Schmidt: the rows of `frame` become orthonormal, old = triangle · new."""
    count = len(frame)
    for i in range(count):
        for j in range(i):
            dot = 0.0
            for k in range(count):
                dot += frame[i, k] * frame[j, k]
            for k in range(count):
                frame[i, k] -= dot * frame[j, k]
            triangle[i, j], triangle[j, i] = dot, 0.0
        square = 1e-200
        for k in range(count):
            square += frame[i, k] ** 2
        norm = np.sqrt(square)
        triangle[i, i] = norm
        for k in range(count):
            frame[i, k] /= norm


@float_kernel
def _reduce(basis: Floats, triangle: Floats, frame: Floats) -> int:
    """LLL-reduce the rows of `basis`, keep its factors in step, and count the swaps."""
    count = len(basis)
    row, swaps = 1, 0
    while row < count and swaps < 100 * count * count:
        for j in range(row - 1, -1, -1):
            if abs(triangle[row, j]) > 0.51 * triangle[j, j]:
                multiple = np.rint(triangle[row, j] / triangle[j, j])
                for k in range(j + 1):
                    triangle[row, k] -= multiple * triangle[j, k]
                for k in range(count):
                    basis[row, k] -= multiple * basis[j, k]
        above = row - 1
        square = triangle[row, above] ** 2 + triangle[row, row] ** 2
        if not square < _DELTA * triangle[above, above] ** 2:
            row += 1
            continue
        cosine, sine = triangle[row, above] / np.sqrt(square), triangle[row, row] / np.sqrt(square)
        for k in range(count):
            basis[above, k], basis[row, k] = basis[row, k], basis[above, k]
            triangle[above, k], triangle[row, k] = triangle[row, k], triangle[above, k]
        for k in range(count):
            a, b = frame[above, k], frame[row, k]
            frame[above, k], frame[row, k] = cosine * a + sine * b, sine * a - cosine * b
        for k in range(above, count):
            a, b = triangle[k, above], triangle[k, row]
            triangle[k, above], triangle[k, row] = cosine * a + sine * b, sine * a - cosine * b
        swaps += 1
        row = max(above, 1)
    return swaps


@float_kernel
def nearest_points(
    lattice: Lattice, solution: Floats, means: Floats, radius: float, effort: Effort
) -> tuple[Floats, int]:
    """Schnorr-Euchner search within the squared `radius`. Returns the points and the work."""
    basis, triangle, projector = lattice
    most, gap, _, budget = effort
    count = len(basis)
    # Row k holds what is left of the target once the levels from k up are chosen.
    targets = np.zeros((count + 1, count))
    for i in range(count):
        for k in range(count):
            targets[count, i] += projector[i, k] * (means[k] - solution[k])
    choice, step, partial = np.zeros(count), np.zeros(count), np.zeros(count + 1)
    kept, squares = np.zeros((most, count)), np.zeros(most)
    found = nodes = most - most  # A literal 0 would compile `keep_nearest` twice.
    # The first descent is unbounded, and gives Babai's point. Then the bound starts small and
    # grows, since a depth-first search of a wide ball would spend its budget in one corner.
    reach = bound = np.inf
    while True:
        level, descending = count - 1, True
        while level < count and (nodes < budget or found == 0):
            nodes += 1
            if descending:
                centre = targets[level + 1, level] / triangle[level, level]
                choice[level] = np.rint(centre)
                step[level] = 1.0 if centre > choice[level] else -1.0
            else:
                choice[level] += step[level]
                step[level] = -step[level] - (1.0 if step[level] > 0 else -1.0)
            miss = targets[level + 1, level] - choice[level] * triangle[level, level]
            square = partial[level + 1] + miss * miss
            descending = False
            if found and not square < bound * min(1.0, (count - level + _SLACK) / count):
                level += 1
            elif level > 0:
                chosen = choice[level]
                for k in range(level):
                    targets[level, k] = targets[level + 1, k] - chosen * triangle[level, k]
                partial[level] = square
                level, descending = level - 1, True
            else:
                found = keep_nearest(kept, squares, found, choice, square)
                if reach == np.inf:
                    break
                bound = min(bound, squares[0] + gap, squares[-1] if found == most else np.inf)
        wanted = min(radius, squares[0] + gap)
        if nodes >= budget or (reach < np.inf and not reach < wanted):
            break
        reach = min(wanted, reach * _GROWTH if reach < np.inf else max(2.0 * count, wanted / 8))
        reach = bound = wanted if reach * _GROWTH > wanted else reach
    while found > 1 and squares[found - 1] > squares[0] + gap:
        found -= 1
    points = np.zeros((found, count))
    for m in range(found):
        for i in range(count):
            for k in range(count):
                points[m, k] += kept[m, i] * basis[i, k]
        for k in range(count):
            points[m, k] += solution[k]
    return points, nodes + 4 * count
