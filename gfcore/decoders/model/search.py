"""One face for the search in either kind of field, with the work that it is allowed."""

from math import exp, lgamma, log, pi

import numpy as np

from gfcore.arrays import Floats, Symbols
from gfcore.decoders.model.lattice import LatticeSearch
from gfcore.decoders.model.ordered import OrderedSearch
from gfcore.fields import Field


class Search:
    """Finds the solutions of (K, n) reduced rows that lie nearest to a prediction.

    Call `measure_by` first, and again whenever the uncertainties have changed much.

    >>> from gfcore import make_field
    >>> search = Search(make_field("prime", 8), np.array([[1, 16]]))
    >>> search.measure_by(np.diag([1 / 2.0, 1 / 2.0]))
    >>> search.nearest(np.array([(100 + 16 * 50) % 257, 0.0]), np.array([98.0, 51.5])).tolist()
    [[100.0, 50.0]]
    """

    def __init__(self, field: Field, coefficients: Symbols) -> None:
        rank, self.sources = coefficients.shape
        self.field = field
        #: The logarithm of the number of cosets: what the rows say of a sample, in nats.
        self.information = rank * log(field.order)
        #: The squared distance within which one solution is expected by chance.
        self.chance_radius = 0.0
        kind = LatticeSearch if len(field.log) == 0 else OrderedSearch
        self._engine = kind(field, coefficients)
        self._other_work = 0

    @property
    def work(self) -> int:
        """The work done so far, in units of about one node of a search tree."""
        return self._engine.work + self._other_work

    def charge(self, work: int) -> None:
        """Count work that was done around the search."""
        self._other_work += work

    def measure_by(self, whitener: Floats) -> None:
        """Measure an error e by |whitener · e|, for a lower triangular (n, n) matrix.

        For independent errors that is the diagonal matrix of 1 / deviation.
        """
        self._engine.measure_by(whitener)
        half = self.sources / 2
        cell = self.information + float(np.log(whitener.diagonal()).sum())
        self.chance_radius = exp((cell + lgamma(half + 1)) / half) / pi

    def nearest(
        self,
        solution: Floats,
        means: Floats,
        *,
        most: int = 1,
        gap: float = 0.0,
        rivals: float = 3.0,
        budget: int = 2000,
    ) -> Floats:
        """List from one to `most` solutions near the (n,) `means`, nearest first.

        `solution` (n,) is any one solution. The list ends `gap` beyond the least squared
        distance. The search covers a ball that holds `rivals` solutions by chance, or as much of
        it as `budget` nodes allow. In a prime field the answers are not reduced modulo p.
        """
        radius = self.chance_radius * rivals ** (2 / self.sources)
        return self._engine.nearest(solution, means, radius, gap, most, budget)

    def surprise(self, squares: Floats) -> Floats:
        """Minus the log of the number of solutions that chance puts within `squares`."""
        return np.asarray(self.sources / 2 * np.log(self.chance_radius / squares))
