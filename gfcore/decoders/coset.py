"""The solution set of one generation's equations: a coset of their null space."""

from dataclasses import replace

import numpy as np

from gfcore.arrays import Ints
from gfcore.decoders.base import Equations


def without_spoilt_rows(equations: Equations) -> Equations:
    """Drop the solved rows whose digest fails. No other row holds their sources."""
    solved = equations.solved
    spoilt = solved & ~equations.vouched(equations.particular(), among=solved)
    rows = ~spoilt[equations.pivots]
    return replace(
        equations,
        coefficients=equations.coefficients[rows],
        payload=equations.payload[rows],
        coded_digests=equations.coded_digests[rows],
    )


def null_space(equations: Equations, free: Ints) -> Ints:
    """One solution of C x = 0 for each of F free sources, which is 1 there: (N, F)."""
    basis = np.zeros((equations.sources, len(free)), np.int64)
    basis[free, np.arange(len(free))] = 1
    basis[equations.pivots] = equations.field.subtract(0, equations.coefficients[:, free])
    return basis


class Coset:
    """Lists what the heard sources of one sample may be: `particular()` plus each offset.

    A source in no equation could be anything, so it is left at zero and out of the count. In a
    prime field some sums hold a symbol of 2^bits or more, which no source sends.
    """

    def __init__(self, equations: Equations) -> None:
        self._field = equations.field
        free = np.setdiff1d(np.flatnonzero(equations.heard), equations.pivots)
        self._basis = null_space(equations, free)
        #: The set has 2^bits members.
        self.bits = equations.field.bits * len(free)
        self.size = 1 << self.bits

    def offsets(self, start: int, stop: int) -> Ints:
        """The offsets numbered from `start` up to `stop` or the last: (N, count)."""
        shifts = np.arange(0, self.bits, self._field.bits)
        numbers = np.arange(start, min(stop, self.size))
        digits = numbers >> shifts[:, None] & (1 << self._field.bits) - 1
        return self._field.matmul(self._basis, digits).astype(np.int64)
