"""Progressive Gauss-Jordan elimination: rank, innovation and solved sources, row by row."""

from copy import copy

import numpy as np

from gfcore.arrays import Ints, Mask, Symbols
from gfcore.fields import Field
from gfcore.jit import common_kernel, kernel

_INT = np.dtype(np.int64)


class Basis:
    """The span of the coded rows seen so far.

    A row is `sources` coefficients and a body of `width` symbols. Only coefficients are
    eliminated as rows arrive; the row operations are recorded, and reach the bodies in one
    matrix product when somebody asks.

    >>> from gfcore import make_field
    >>> basis = Basis(make_field("prime", 4), sources=2, width=1)
    >>> basis.add(np.array([1, 1]), np.array([8])), basis.add(np.array([2, 2]), np.array([16]))
    (True, False)
    >>> basis.add(np.array([1, 2]), np.array([13])), basis.reduced()[1].tolist()
    (True, [[3], [5]])
    """

    def __init__(self, field: Field, sources: int, width: int) -> None:
        self.field = field
        self.sources = sources
        self.width = width
        self.rank = 0
        # Row i is the reduced row whose pivot is source i, or zero. Its right half says which
        # combination of the stored bodies belongs to it. A spare row at the end takes a new one.
        self._rows = np.zeros((sources + 1, 2 * sources), _INT)
        self._bodies = np.empty((sources, width), field.dtype)

    def add(self, coefficients: Symbols, body: Symbols) -> bool:
        """Take in one row, and say whether it was innovative."""
        if coefficients.shape != (self.sources,) or body.shape != (self.width,):
            raise ValueError(
                f"a row needs {self.sources} coefficients and {self.width} symbols, "
                f"not {coefficients.shape} and {body.shape}"
            )
        field, rank, sources = self.field, self.rank, self.sources
        if rank == sources:
            return False
        self._rows[sources, :sources] = coefficients
        if not _insert(self._rows, rank, field.order, field.log, field.exp):
            return False
        self._bodies[rank] = body
        self.rank = rank + 1
        return True

    def copy(self) -> "Basis":
        other = copy(self)
        other._rows, other._bodies = self._rows.copy(), self._bodies.copy()
        return other

    @property
    def size(self) -> int:
        """The bytes of memory that it takes, at any rank."""
        return self._rows[:-1].nbytes + self._bodies.nbytes

    @property
    def pivots(self) -> Ints:
        """The leading source of each reduced row, ascending: (rank,)."""
        return self._rows[:-1].diagonal().nonzero()[0]

    @property
    def solved(self) -> Mask:
        """Which sources stand alone in a reduced row: (sources,)."""
        return np.asarray(np.count_nonzero(self._rows[:-1, : self.sources], axis=1) == 1)

    @property
    def heard(self) -> Mask:
        """Which sources are in any row: (sources,)."""
        return np.asarray(self._rows[:-1, : self.sources].any(axis=0))

    def reduced(self) -> tuple[Symbols, Symbols]:
        """Return the reduced row echelon form: (rank, sources) and (rank, width)."""
        return self._with_bodies(self._rows.take(self.pivots, 0))

    def combine(self, weights: Symbols) -> tuple[Symbols, Symbols]:
        """Mix the reduced rows by (M, rank) weights, into (M, sources) and (M, width).

        The reduced form is unique, so the result does not depend on the order of arrival.
        """
        return self._with_bodies(self.field.matmul(weights, self._rows.take(self.pivots, 0)))

    def _with_bodies(self, rows: Symbols) -> tuple[Symbols, Symbols]:
        recipe = rows[:, self.sources : self.sources + self.rank]
        bodies = self.field.matmul(recipe, self._bodies[: self.rank])
        return rows[:, : self.sources].astype(self.field.dtype), bodies


def eliminate(field: Field, coefficients: Symbols, bodies: Symbols) -> Basis:
    """Return the basis of K rows at once: (K, N) coefficients and (K, width) bodies."""
    if coefficients.ndim != 2 or bodies.ndim != 2 or len(coefficients) != len(bodies):
        raise ValueError(
            f"coefficients {coefficients.shape} and coded rows {bodies.shape} "
            "must be matrices with the same number of rows"
        )
    basis = Basis(field, coefficients.shape[1], bodies.shape[1])
    kept = np.zeros(len(bodies), bool)
    matrix = coefficients.astype(_INT, "C")
    basis.rank = _insert_all(basis._rows, matrix, field.order, field.log, field.exp, kept)
    basis._bodies[: basis.rank] = bodies[kept]
    return basis


def rank_of(field: Field, matrix: Symbols) -> int:
    """The rank of a (K, N) matrix."""
    rows = np.zeros((matrix.shape[1] + 1, 2 * matrix.shape[1]), _INT)
    kept = np.zeros(len(matrix), bool)
    return _insert_all(rows, matrix.astype(_INT, "C"), field.order, field.log, field.exp, kept)


@kernel
def _subtract_multiple(
    row: Ints, other: Ints, factor: int, order: int, log: Ints, exp: Ints
) -> None:
    if len(log):
        shift = log[factor]
        for j in range(len(row)):
            row[j] ^= exp[shift + log[other[j]]]
        return
    # A float quotient is off by at most one, and unlike a division it vectorises.
    ratio = factor / order
    for j in range(len(row)):
        value = row[j] - (factor * other[j] - np.int64(ratio * other[j]) * order)
        value += order if value < 0 else 0
        value += order if value < 0 else 0
        row[j] = value - order if value >= order else value


@kernel
def _negated_inverse(value: int, order: int, log: Ints, exp: Ints) -> int:
    if len(log):
        return int(exp[order - 1 - log[value]])
    remainder, divisor, previous, current = order, value, 0, 1
    while divisor:
        quotient = remainder // divisor
        remainder, divisor = divisor, remainder - quotient * divisor
        previous, current = current, previous - quotient * current
    return -previous % order


@common_kernel("int64[:, ::1], int64, int64, int64[::1], int64[::1]")
def _insert(rows: Ints, rank: int, order: int, log: Ints, exp: Ints) -> bool:
    """Reduce the coefficients in the spare row, and keep the result if it is not zero."""
    sources = len(rows) - 1
    # No row has anything to the left of its pivot, or in the place of a body yet to come.
    end = sources + rank + 1
    row = rows[sources, :end]
    for i in range(end):
        if i >= sources:
            row[i] = 0
        elif not 0 <= row[i] < order:
            raise ValueError("a coefficient is outside the field")
    row[end - 1] = 1
    for i in range(sources):
        if row[i] and rows[i, i]:
            _subtract_multiple(row[i:], rows[i, i:], row[i], order, log, exp)
    for pivot in range(sources):
        if row[pivot]:
            scale = _negated_inverse(row[pivot], order, log, exp)
            new = rows[pivot, pivot:]
            _subtract_multiple(new[: end - pivot], row[pivot:], scale, order, log, exp)
            for i in range(pivot):
                if rows[i, pivot]:
                    _subtract_multiple(rows[i, pivot:end], new, rows[i, pivot], order, log, exp)
            return True
    return False


@common_kernel("int64[:, ::1], int64[:, ::1], int64, int64[::1], int64[::1], boolean[::1]")
def _insert_all(
    rows: Ints, coefficients: Ints, order: int, log: Ints, exp: Ints, kept: Mask
) -> int:
    """Mark the innovative rows in `kept`, and return how many they are."""
    rank = np.int64(0)
    for k in range(len(coefficients)):
        for i in range(coefficients.shape[1]):
            rows[-1, i] = coefficients[k, i]
        if rank < len(rows) - 1 and _insert(rows, int(rank), order, log, exp):
            kept[k] = True
            rank += 1
    return int(rank)
