"""The paper's formulas. Where one is wrong, `stated_…` is as printed and its twin is true.

r is the number of bits, q = 2^r the size of the field, and z the number of discarded bits.
"""

from collections.abc import Sequence
from math import expm1, log1p

import numpy as np
from numpy.typing import ArrayLike

from gfcore.arrays import Floats, Ints
from gfcore.elimination import eliminate
from gfcore.fields import Field

#: The most bits for which a whole distribution is returned as an array.
_MAX_TABULATED_BITS = 24


def error_bound(
    field: Field, coefficients: ArrayLike, pairs: Sequence[tuple[int, int]], windows: ArrayLike
) -> Ints:
    """Property 1, (13): |s − ŝ| ≤ Σ_k m_(K+k) ⊗ (x_i ⊕ x_j), for each source and sample.

    The (K, N) coefficients and the N − K pairs (i, j) make [C; D], whose inverse has the columns
    m. `windows` and the result are (N, L). The bound is zero where each pair is equal. Elsewhere
    it does not shrink with |s_i − s_j|, because ⊗ scatters even a difference of one.

    >>> from gfcore import make_field
    >>> windows = [[100, 100, 100], [100, 101, 140]]
    >>> error_bound(make_field("binary", 8), [[1, 7]], [(0, 1)], windows)[0].tolist()
    [0, 123, 196]
    """
    if field.characteristic != 2:
        raise ValueError(f"the bound rests on (14), which is about XOR, so not on {field}")
    rows, symbols = field.symbols(coefficients), field.symbols(windows)
    rank, sources = rows.shape
    if rank + len(pairs) != sources:
        raise ValueError(f"{rank} rows on {sources} sources need {sources - rank} pairs")
    unit = np.eye(sources, dtype=field.dtype)
    system = np.vstack([rows, *(unit[i] ^ unit[j] for i, j in pairs)])
    basis = eliminate(field, system, unit)
    if basis.rank < sources:
        raise ValueError("[C; D] is singular, so there is no solution whose error to bound")
    bound = np.zeros(symbols.shape, np.int64)
    for column, (i, j) in zip(basis.reduced()[1].T[rank:], pairs, strict=True):
        bound += field.multiply(column[:, None], symbols[i] ^ symbols[j])
    return bound


def larger_field_probability(bits: int, larger_bits: int) -> float:
    """Property 2, (18): Pr(|s − ŝ_R| ≥ |s − ŝ_r|), counted exactly.

    s and ŝ_r are uniform on r = `bits` bits, and ŝ_R on R = `larger_bits`.

    >>> round(larger_field_probability(8, 9), 4), round(stated_larger_field_probability(8, 9), 4)
    (0.71, 0.5422)
    """
    n, m = _orders(bits, larger_bits)
    # The triples with ŝ_R strictly closer: first those with ŝ_r below s, then those with it above.
    below = (n - 1) * n * (2 * n - 1) // 6
    above = (n - 1) * n * (n + 1) // 6 + (n - 2) * n * (2 * n - 5) // 24
    return 1 - (below + above) / (n * n * m)


def stated_larger_field_probability(bits: int, larger_bits: int) -> float:
    """The left of (19), 2^(r−R−1) + (1 − 2^(r−R)) P̂, with the P̂ of Appendix II.

    It is too low. P̂ is not what it is said to be, and 1 − P̂ does not cover ŝ_R < ŝ_r.
    """
    n, m = _orders(bits, larger_bits)
    return n / m / 2 + (1 - n / m) * stated_midpoint_probability(bits, larger_bits)


def midpoint_probability(bits: int, larger_bits: int) -> float:
    """P̂ as Appendix II defines it, Pr(s ≤ (ŝ_R + ŝ_r)/2 | ŝ_R ≥ ŝ_r), counted exactly."""
    n, m = _orders(bits, larger_bits)
    return 1 - 2 * (n * n - 1) / (3 * n * (2 * m - n + 1))


def stated_midpoint_probability(bits: int, larger_bits: int) -> float:
    """P̂ as Appendix II computes it: 1 − (5·2^(r−R) − 3·2^−R − 2·2^(−r−R)) / 6.

    That is the chance of both events together; it was never divided by Pr(ŝ_R ≥ ŝ_r).
    """
    n, m = _orders(bits, larger_bits)
    return 1 - (5 * n - 3 - 2 / n) / (6 * m)


def error_distribution(bits: int, discard_bits: int) -> tuple[Ints, Floats]:
    """(22): each total error e, and its chance (H/2) (2(b − 1) − |e + a| − |e − a|).

    It takes the errors of decoding (20) and of discarding (21) to be uniform and independent.
    """
    _check_tabulated(bits)
    a, b, scale = _trapezium(bits, discard_bits)
    errors = np.arange(2 - b, b - 1)
    return errors, (2 * (b - 1) - np.abs(errors + a) - np.abs(errors - a)) / (2 * scale)


def expected_error(bits: int, discard_bits: int) -> float:
    """(25): E|e| = H (b (b − 1)(b − 2) − a (a² − 1)) / 3. With |a| it holds for every z.

    >>> [round(expected_error(10, z), 3) for z in (0, 3, 4, 5)]
    [255.75, 31.895, 17.016, 17.016]
    """
    a, b, scale = _trapezium(bits, discard_bits)
    return (b * (b - 1) * (b - 2) - a * (a * a - 1)) / (3 * scale)


def optimal_discard_bits(bits: int) -> tuple[int, int]:
    """Property 3: z* = ⌊(r−1)/2⌋ and ⌈(r−1)/2⌉, where `expected_error` is least.

    >>> optimal_discard_bits(10), optimal_discard_bits(9)
    ((4, 5), (4, 4))
    """
    if bits < 1:
        raise ValueError(f"bits must be at least 1, not {bits}")
    return (bits - 1) // 2, bits // 2


def xor_distribution(bits: int, difference: int) -> Floats:
    """Appendix I: the chance of each x_i ⊕ x_j, over all pairs with |s_i − s_j| = `difference`.

    >>> xor_distribution(2, 1).round(2).tolist()
    [0.0, 0.67, 0.0, 0.33]
    """
    _check_tabulated(bits)
    if not 0 <= difference < 1 << bits:
        raise ValueError(f"symbols of {bits} bits differ by 0..{(1 << bits) - 1}, not {difference}")
    lower = np.arange((1 << bits) - difference)
    return np.bincount(lower ^ (lower + difference), minlength=1 << bits) / len(lower)


def singular_probability(order: int, size: int) -> float:
    """The chance that a uniform square matrix over GF(`order`) is singular: 1 − Π (1 − q^−i).

    It rises with `size`, slightly. Section VI-B says that it falls.

    >>> round(singular_probability(32, 3), 6), round(singular_probability(32, 12), 6)
    (0.032226, 0.032227)
    """
    if order < 2 or size < 1:
        raise ValueError(f"need an order of at least 2 and a size of at least 1: {order}, {size}")
    return -expm1(sum(log1p(-(float(order) ** -i)) for i in range(1, size + 1)))


def _orders(bits: int, larger_bits: int) -> tuple[int, int]:
    if not 1 <= bits < larger_bits:
        raise ValueError(f"need 1 ≤ bits < larger_bits, not {bits} and {larger_bits}")
    return 1 << bits, 1 << larger_bits


def _trapezium(bits: int, discard_bits: int) -> tuple[int, int, int]:
    """|a(z)|, b(z) and 1/H."""
    if not 0 <= discard_bits < bits:
        raise ValueError(f"discard_bits must lie in 0..{bits - 1}, not {discard_bits}")
    lost, kept = 1 << discard_bits, 1 << bits - 1 - discard_bits
    return abs(lost - kept), lost + kept, (2 * lost - 1) * (2 * kept - 1)


def _check_tabulated(bits: int) -> None:
    if not 1 <= bits <= _MAX_TABULATED_BITS:
        raise ValueError(f"a distribution is listed for 1..{_MAX_TABULATED_BITS} bits, not {bits}")
