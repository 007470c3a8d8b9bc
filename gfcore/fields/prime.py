"""GF(p): the integers modulo the least prime above 2^r."""

from itertools import count
from math import isqrt

import numpy as np
from numpy.typing import ArrayLike

from gfcore.arrays import Symbols
from gfcore.fields.base import Field

#: The product of two elements must fit a signed 64-bit integer.
MAX_BITS = 31


class PrimeField(Field):
    """GF(p) for the least prime p above 2^bits, with 1 to 31 bits.

    >>> int(PrimeField(10).multiply(1000, 1000))
    961
    """

    def __init__(self, bits: int) -> None:
        if not 1 <= bits <= MAX_BITS:
            raise ValueError(f"a prime field has 1 to {MAX_BITS} bits, not {bits}")
        prime = next(
            n for n in count((1 << bits) + 1, 2) if all(n % d for d in range(3, isqrt(n) + 1, 2))
        )
        super().__init__(bits, prime, prime)
        self.log = self.exp = np.zeros(0, np.int64)

    def __repr__(self) -> str:
        return f"GF({self.order})"

    def add(self, a: ArrayLike, b: ArrayLike) -> Symbols:
        return self._reduce(np.asarray(a, np.int64) + np.asarray(b, np.int64))

    def subtract(self, a: ArrayLike, b: ArrayLike) -> Symbols:
        return self._reduce(np.asarray(a, np.int64) - np.asarray(b, np.int64))

    def multiply(self, a: ArrayLike, b: ArrayLike) -> Symbols:
        return self._reduce(np.asarray(a, np.int64) * np.asarray(b, np.int64))

    def inverse(self, a: ArrayLike) -> Symbols:
        if not np.all(a):
            raise ZeroDivisionError("zero has no inverse")
        # Fermat: 1/a = a^(p−2).
        result: Symbols = np.ones(np.shape(a), self.dtype)
        for bit in f"{self.order - 2:b}":
            result = self.multiply(result, result)
            if bit == "1":
                result = self.multiply(result, a)
        return result

    def _product(self, left: Symbols, right: Symbols) -> Symbols:
        if left.shape[1] * (self.order - 1) ** 2 < 2**53:
            return self._reduce(left.astype(np.float64) @ right.astype(np.float64))
        out: Symbols = np.zeros((left.shape[0], right.shape[1]), self.dtype)
        for column, row in zip(left.T, right, strict=True):
            out = self.add(out, self.multiply(column[:, None], row))
        return out

    def _reduce(self, values: ArrayLike) -> Symbols:
        return np.asarray(np.asarray(values, np.int64) % self.order, self.dtype)
