"""One face for the search in either kind of field, and a count of the work it has done."""

from math import exp, inf, lgamma, log, pi

import numpy as np

from gfcore.arrays import Floats, Symbols
from gfcore.decoders.model.search.lattice import Lattice, nearest_points
from gfcore.decoders.model.search.ordered_statistics import Code, nearest_words
from gfcore.decoders.model.search.shortlist import Effort
from gfcore.fields import Field
from gfcore.jit import kernel

#: The interpreter's share of one call, in units of work.
CALL_WORK = 400


class Search:
    """Finds the solutions of (K, n) reduced rows that lie nearest to a prediction.

    Call `measure_by` first, and again whenever the uncertainties have changed much.

    >>> from gfcore import make_field
    >>> search = Search(make_field("prime", 8), np.array([[1, 16]]))
    >>> search.measure_by(np.diag([1 / 2.0, 1 / 2.0]))
    >>> search.nearest(np.array([(100 + 16 * 50) % 257, 0.0]), np.array([98.0, 51.5])).tolist()
    [[100.0, 50.0]]
    """

    def __init__(self, field: Field, coefficients: Symbols, limit: float = inf) -> None:
        rank, self.sources = coefficients.shape
        self.field, self.coefficients = field, coefficients
        #: The logarithm of the number of cosets: what the rows say of a sample, in nats.
        self.information = rank * log(field.order)
        #: The squared distance within which one solution is expected by chance.
        self.chance_radius = 0.0
        #: The work done so far, in units of about one node of a search tree. Callers add theirs.
        self.work = 0
        self._limit = limit
        self._space = (Code if len(field.log) else Lattice).of(field, coefficients)
        self.lattice = self._space if isinstance(self._space, Lattice) else None
        self.code = self._space if isinstance(self._space, Code) else None

    @property
    def exhausted(self) -> bool:
        """Whether the work has reached its `limit`. It is for the caller to stop."""
        return self.work >= self._limit

    def measure_by(self, whitener: Floats) -> None:
        """Measure an error e by |whitener · e|, for a lower triangular (n, n) matrix.

        For independent errors that is the diagonal matrix of 1 / deviation.
        """
        self.work += self._space.measure_by(whitener) + 2 * CALL_WORK
        half = self.sources / 2
        cell = self.information + float(np.log(whitener.diagonal()).sum())
        self.chance_radius = exp((cell + lgamma(half + 1)) / half) / pi

    def nearest(self, solution: Floats, means: Floats, *, budget: int = 2000) -> Floats:
        """The nearest solution to the (n,) `means` that `budget` nodes find, as a (1, n) list.

        `solution` (n,) is any one solution. In a prime field the answer is not reduced mod p.
        """
        return self.shortlist(solution, means, Effort(most=1, gap=0.0, rivals=1.0, budget=budget))

    def shortlist(self, solution: Floats, means: Floats, effort: Effort) -> Floats:
        """Like `nearest`, with the runners-up after it: (found, n)."""
        points, work = nearest_solutions(
            self.lattice,
            self.code,
            np.ascontiguousarray(solution, float),
            np.ascontiguousarray(means, float),
            self.chance_radius,
            effort,
        )
        self.work += work + CALL_WORK
        return points

    def surprise(self, squares: Floats) -> Floats:
        """Minus the log of the number of solutions that chance puts within `squares`."""
        return np.asarray(self.sources / 2 * np.log(self.chance_radius / squares))


@kernel
def nearest_solutions(
    lattice: Lattice | None,
    code: Code | None,
    solution: Floats,
    means: Floats,
    chance_radius: float,
    effort: Effort,
) -> tuple[Floats, int]:
    """Search whichever space is given. Numba drops the branch for None, and never compiles it."""
    radius = chance_radius * effort.rivals ** (2 / len(means))
    if lattice is not None:
        return nearest_points(lattice, solution, means, radius, effort)
    if code is not None:
        return nearest_words(code, solution, means, radius, effort)
    return np.zeros((0, len(means))), 0
