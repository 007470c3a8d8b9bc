"""The paper's formulas."""


def optimal_discard_bits(bits: int) -> tuple[int, int]:
    """Property 3: z* = ⌊(r−1)/2⌋ and ⌈(r−1)/2⌉, which are equal for odd r.

    >>> optimal_discard_bits(10), optimal_discard_bits(9)
    ((4, 5), (4, 4))
    """
    if bits < 1:
        raise ValueError(f"bits must be at least 1, not {bits}")
    return (bits - 1) // 2, bits // 2
