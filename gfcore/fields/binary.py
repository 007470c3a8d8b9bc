"""GF(2^r): polynomials over GF(2) modulo an irreducible one, by tables of logarithms."""

from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from gfcore.arrays import Ints, Symbols
from gfcore.fields.base import Field, unpickled
from gfcore.fields.simd.binary import binary_schemes
from gfcore.fields.simd.product import MAX_TERMS
from gfcore.fields.simd.scheme import Bytes, Scheme
from gfcore.jit import kernel

#: A primitive polynomial for each degree from 1 to 16; bit i is the coefficient of x^i.
DEFAULT_POLYNOMIALS = (
    *(0x3, 0x7, 0xB, 0x13, 0x25, 0x43, 0x89, 0x11D),
    *(0x211, 0x409, 0x805, 0x1053, 0x201B, 0x4443, 0x8003, 0x1100B),
)


class BinaryField(Field):
    """GF(2^bits) for 1 to 16 bits, with any irreducible polynomial of that degree.

    >>> int(BinaryField(8, polynomial=0x11B).multiply(0x53, 0xCA))
    1
    """

    _vector_terms = range(MAX_TERMS + 1)

    def __init__(self, bits: int, polynomial: int | None = None) -> None:
        if not 1 <= bits <= len(DEFAULT_POLYNOMIALS):
            raise ValueError(f"a binary field has 1 to 16 bits, not {bits}")
        super().__init__(bits, 1 << bits, 2)
        self.polynomial = DEFAULT_POLYNOMIALS[bits - 1] if polynomial is None else polynomial
        if self.polynomial >> bits != 1 or not _irreducible(self.polynomial):
            raise ValueError(
                f"{self.polynomial:#x} is not an irreducible polynomial of degree {bits}"
            )
        powers = _generator_powers(self.polynomial, self.order)
        # Zero's logarithm points past both copies of the powers, into zeros.
        self.log = np.full(self.order, 2 * len(powers), np.int64)
        self.log[powers] = np.arange(len(powers))
        self.exp = np.concatenate([powers, powers, np.zeros(2 * len(powers) + 1, np.int64)])

    def __reduce__(self) -> tuple[object, ...]:
        return unpickled, (type(self), self.bits, self.polynomial)

    def __repr__(self) -> str:
        return f"GF(2^{self.bits})"

    def add(self, a: ArrayLike, b: ArrayLike) -> Symbols:
        return np.asarray(np.asarray(a, self.dtype) ^ np.asarray(b, self.dtype))

    def subtract(self, a: ArrayLike, b: ArrayLike) -> Symbols:
        return self.add(a, b)

    def multiply(self, a: ArrayLike, b: ArrayLike) -> Symbols:
        return np.asarray(self.exp[self.log[np.asarray(a)] + self.log[np.asarray(b)]], self.dtype)

    def inverse(self, a: ArrayLike) -> Symbols:
        if not np.all(a):
            raise ZeroDivisionError("zero has no inverse")
        return np.asarray(self.exp[self.order - 1 - self.log[np.asarray(a)]], self.dtype)

    def _choose_scheme(self) -> tuple[Scheme, Bytes]:
        scheme = next(each for each in binary_schemes(self.dtype.itemsize) if each.runs_here)
        monomials = 1 << np.arange(self.bits)
        return scheme, scheme.table(self.multiply(monomials[:, None], monomials))

    def _general_product(self, left: Symbols, right: Symbols) -> Symbols:
        parts = (slice(start, start + MAX_TERMS) for start in range(0, len(right), MAX_TERMS))
        return reduce(self.add, (self.matmul(left[:, part], right[part]) for part in parts))


def _irreducible(polynomial: int) -> bool:
    degree = polynomial.bit_length() - 1
    for divisor in range(2, 2 << degree // 2):
        rest = polynomial
        while rest.bit_length() >= divisor.bit_length():
            rest ^= divisor << (rest.bit_length() - divisor.bit_length())
        if rest == 0:
            return False
    return True


@kernel
def _generator_powers(polynomial: int, order: int) -> Ints:
    """Return g^0 .. g^(order−2) for the least generator g; x is one only if primitive."""
    powers = np.ones(order - 1, np.int64)
    for generator in range(2, order):
        count = 1
        while count < order - 1:
            value, factor, product = powers[count - 1], generator, 0
            while factor:
                if factor & 1:
                    product ^= value
                factor >>= 1
                value <<= 1
                if value & order:
                    value ^= polynomial
            if product == 1:
                break
            powers[count] = product
            count += 1
        if count == order - 1:
            break
    return powers
