"""Exact products modulo a prime of up to 32 bits, by floating-point BLAS."""

import numpy as np
from numpy.typing import NDArray

from gfcore.arrays import Floats, Symbols
from gfcore.jit import common_kernel, kernel

#: Integers of this many bits, and their nearest multiples of p, are exact in float64.
_EXACT_BITS = 52


def float_product(left: Symbols, right: Symbols, prime: int) -> NDArray[np.uint32]:
    """Multiply a (K, N) matrix by an (N, L) one, modulo `prime`.

    Where the sums would be too large, `left` is cut into digits of b bits, so that
    (N + 1) · 2^b · p stays exact, and the digits' products are joined by Horner's rule.
    """
    rows, terms = left.shape
    bits = prime.bit_length()
    digit_bits = min(bits, _EXACT_BITS - bits - terms.bit_length())
    if digit_bits < 1:
        half = terms // 2
        first = float_product(left[:, :half], right[:half], prime).astype(np.int64)
        both = first + float_product(left[:, half:], right[half:], prime)
        return np.asarray(both % prime, np.uint32)
    shifts = range(0, bits, digit_bits)[::-1]
    if len(shifts) > 1:
        left = np.concatenate([left >> shift for shift in shifts]) & (1 << digit_bits) - 1
    sums = left.astype(np.float64) @ right.astype(np.float64)
    out = np.empty((rows, right.shape[1]), np.uint32)
    _join(sums.reshape(len(shifts), out.size), 2.0**digit_bits, float(prime), out.ravel())
    return out


@common_kernel("float64[:, ::1], float64, float64, uint32[::1]")
def _join(sums: Floats, base: float, prime: float, out: NDArray[np.uint32]) -> None:
    """Set `out` to the (digits, size) `sums` read as numbers in `base`, modulo `prime`."""
    for digit in range(1, len(sums)):
        higher, lower = sums[digit - 1], sums[digit]
        for j in range(len(out)):
            lower[j] += base * _remainder(higher[j], prime)
    total = sums[len(sums) - 1]
    for j in range(len(out)):
        out[j] = np.uint32(_remainder(total[j], prime))


@kernel
def _remainder(value: float, prime: float) -> float:
    # The nearest quotient is right or one too large, and unlike a division it vectorises cheaply.
    rest: float = value - np.rint(value * (1 / prime)) * prime
    return rest + prime if rest < 0 else rest
