"""The paper's Algorithm 1: complete the system with rows x_i = x_j, and invert it."""

from collections.abc import Iterable

import numpy as np

from gfcore.arrays import Floats, Symbols
from gfcore.decoders.base import Decoded, Equations, Sources
from gfcore.decoders.coset import without_spoilt_rows
from gfcore.elimination import Basis

#: The remark on a system that no choice of constraints could complete.
SINGULAR = "singular"


def closest_pairs(positions: Floats) -> list[tuple[int, int, float]]:
    """The (i, j, distance) that join (N, 2) positions into a shortest tree, closest first.

    Any other pair closes a cycle of closer ones, so its row x_i = x_j follows from theirs.
    """
    first, second = np.triu_indices(len(positions), 1)
    distances = np.linalg.norm(positions[first] - positions[second], axis=1)
    group = np.arange(len(positions))
    pairs: list[tuple[int, int, float]] = []
    # Among equally distant pairs, sensors that are listed next to each other come first.
    for k in np.lexsort((second - first, distances)):
        i, j = int(first[k]), int(second[k])
        if group[i] != group[j]:
            group[group == group[j]] = group[i]
            pairs.append((i, j, float(distances[k])))
    return pairs


def solve_with_pairs(equations: Equations, pairs: Iterable[tuple[int, int]]) -> Symbols | None:
    """Equation (4): x = [C; D]⁻¹ [y; 0] as (N, L), or None if [C; D] stays singular.

    D takes a row x_i − x_j for each pair in turn, skipping those that depend on earlier rows.
    """
    field = equations.field
    basis = Basis(field, equations.sources, equations.length)
    for coefficients, payload in zip(equations.coefficients, equations.payload, strict=True):
        basis.add(coefficients, payload)
    unit = np.eye(equations.sources, dtype=field.dtype)
    zeros = np.zeros(equations.length, field.dtype)
    for i, j in pairs:
        basis.add(field.subtract(unit[i], unit[j]), zeros)
    return basis.reduced()[1] if basis.rank == equations.sources else None


class SimilarityDecoder:
    """Takes the closest sensors to be equal. A singular system loses its sources, and says so."""

    def __init__(self, sources: Sources) -> None:
        self._pairs = [(i, j) for i, j, _ in closest_pairs(sources.positions)]

    def decode(self, equations: Equations, generation: int) -> Decoded:
        equations = without_spoilt_rows(equations)
        if equations.rank == 0:
            return Decoded.judged(equations, equations.particular())
        solution = solve_with_pairs(equations, self._pairs)
        if solution is None:
            return Decoded.judged(equations, equations.particular(), remark=SINGULAR)
        return judge_solution(equations, solution)


def judge_solution(equations: Equations, solution: Symbols) -> Decoded:
    """Judge an (N, L) solution that is its own estimate, within the sources' alphabet."""
    top = (1 << equations.field.bits) - 1
    return Decoded.judged(equations, solution, np.minimum(solution.astype(float), top))
