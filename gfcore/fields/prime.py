"""GF(p): the integers modulo the least prime above 2^r."""

from itertools import count
from math import isqrt

import numpy as np
from numpy.typing import ArrayLike

from gfcore.arrays import Symbols
from gfcore.fields.base import Field, unpickled
from gfcore.fields.blas import float_product
from gfcore.fields.simd.prime import most_terms, prime_schemes
from gfcore.fields.simd.product import MAX_TERMS
from gfcore.fields.simd.scheme import Bytes, Scheme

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
        self._vector_terms = range(2, min(most_terms(prime), MAX_TERMS) + 1)

    def __reduce__(self) -> tuple[object, ...]:
        return unpickled, (type(self), self.bits)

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

    def _choose_scheme(self) -> tuple[Scheme, Bytes]:
        scheme = next(each for each in prime_schemes(self.dtype.itemsize) if each.runs_here)
        return scheme, scheme.table(self.order)

    def _general_product(self, left: Symbols, right: Symbols) -> Symbols:
        if len(right) == 1:
            return self.multiply(left, right)
        return float_product(left, right, self.order).astype(self.dtype, copy=False)

    def _reduce(self, values: ArrayLike) -> Symbols:
        return np.asarray(np.asarray(values, np.int64) % self.order, self.dtype)
