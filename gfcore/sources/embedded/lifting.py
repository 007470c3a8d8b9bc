"""Orthonormal transforms as lifting steps, which take whole numbers to whole numbers and back.

A lifting step adds a function of some cells to other cells, so subtracting the same undoes it, even
if the function is rounded. A rotation is three steps. So is a matrix that is its own inverse, when
it is applied to two vectors at once (multi-dimensional lifting).
"""

from typing import NamedTuple

import numpy as np

from gfcore.arrays import Floats, Ints
from gfcore.jit import kernel


class Steps(NamedTuple):
    """For each g in turn: cells[targets[g]] += factors[g] · cells[sources[g]] @ matrix."""

    #: (G, m) each.
    targets: Ints
    sources: Ints
    #: (G,)
    factors: Floats
    #: (m, m)
    matrix: Floats


class Lifting:
    """A list of steps. Those who add to it see each cell's value, whatever sign it is held with."""

    def __init__(self, cells: int) -> None:
        self._signs = np.ones(cells)
        self._steps: list[Steps] = []

    def forward(self, cells: Floats, rounded: bool) -> None:
        for steps in self._steps:
            _lift(cells, *steps, 1, rounded)

    def backward(self, cells: Floats, rounded: bool) -> None:
        for steps in reversed(self._steps):
            _lift(cells, *steps, -1, rounded)

    def negate(self, cells: Ints) -> None:
        self._signs[cells] *= -1

    def add(self, targets: Ints, sources: Ints, factors: Floats) -> None:
        """To each target in turn, its source times its factor."""
        factors = factors * self._signs[targets] * self._signs[sources]
        self._append(
            Steps(targets.reshape(-1, 1), sources.reshape(-1, 1), factors, np.ones((1, 1)))
        )

    def rotate(self, a: Ints, b: Ints, turns: Floats | float) -> None:
        """(a, b) becomes (a·cos + b·sin, b·cos − a·sin), by angles of up to a quarter turn."""
        turns = np.broadcast_to(turns, a.shape)
        sines = cosine(turns - 0.25)
        tangents = sines / (1 + cosine(turns))
        factors = np.concatenate([tangents, -sines, tangents])
        self.add(np.concatenate([a, b, a]), np.concatenate([b, a, b]), factors)

    def exchange(self, a: Ints, b: Ints, matrix: Floats) -> None:
        """Rows (a, b) become (b @ matrix, a @ matrix), for a matrix that is its own inverse.

        None of the cells may have been negated.
        """
        factors = np.repeat([1.0, -1.0, 1.0], len(a))
        self._append(Steps(np.concatenate([b, a, b]), np.concatenate([a, b, a]), factors, matrix))
        self.negate(a)

    def _append(self, steps: Steps) -> None:
        if not steps.targets.size:
            return
        if self._steps and len(steps.matrix) == len(self._steps[-1].matrix) == 1:
            joined = map(np.concatenate, zip(self._steps.pop()[:3], steps[:3], strict=True))
            steps = Steps._make((*joined, steps.matrix))
        self._steps.append(steps)


def cosine(turns: Floats) -> Floats:
    """cos(2π·turns) by Taylor's series, since libraries' cosines differ in the last bit."""
    angles = 2 * np.pi * (turns - np.rint(turns))
    cosines = np.ones(angles.shape)
    for power in range(30, 0, -2):
        cosines = 1 - cosines * angles * angles / (power * (power - 1))
    return cosines


@kernel
def _lift(
    cells: Floats,
    targets: Ints,
    sources: Ints,
    factors: Floats,
    matrix: Floats,
    direction: int,
    rounded: bool,
) -> None:
    size, total = len(matrix), np.zeros(len(matrix))
    for turn in range(len(factors)):
        g = turn if direction > 0 else len(factors) - 1 - turn
        # Not BLAS, which sums in an order that varies by machine.
        for row in range(size):
            weight = factors[g] * cells[sources[g, row]]
            for column in range(size):
                total[column] += weight * matrix[row, column]
        for column in range(size):
            change = np.rint(total[column]) if rounded else total[column]
            cells[targets[g, column]] += direction * change
            total[column] = 0.0
