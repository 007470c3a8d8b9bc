"""Which transform a window takes, and where its bit planes start."""

import math

import numpy as np

from gfcore.arrays import Floats
from gfcore.jit import kernel
from gfcore.sources.embedded.coder import STOPPED, Coder, code_bit, stopped
from gfcore.sources.embedded.header import RARE, Header
from gfcore.sources.embedded.planes import code_planes
from gfcore.sources.embedded.transform import block_counts, transform

#: As the end of the bit planes: they run to the last, which for counts is lossless.
NEVER = 1 << 62
#: The last step for floats, as a share of their level: about 200 dB.
FINEST_SHARE = 2.0**-32
#: The most times that the first step is doubled, for coefficients that rounding has raised.
MOST_DOUBLINGS = 8


def best_transform(header: Header, reduced: Floats, sizes: list[int], counts: bool) -> Floats:
    """The coefficients of y, of all the ways to cut it, that should do best at these many bytes.

    Coding c with the step Δ takes about ½·log₂(1 + (2c/Δ)²) bits. The steps are those at which the
    fewest blocks fill the bytes.
    """
    varied = reduced - _mean(header, counts)
    choices = [transform(len(varied), b).analyse(varied, counts) for b in block_counts(len(varied))]
    floors = np.array([_floor(choices[0], header.deviation**2, 8 * size) for size in sizes])
    return min(choices, key=lambda choice: _bits(choice, floors))


@kernel
def _floor(coefficients: Floats, variance: float, bits: int) -> float:
    """The largest Δ²/4, among the variance times powers of 4, at which they take so many bits."""
    floor, low, high = np.zeros(1), -4, 33
    while low < high:
        middle = (low + high) // 2
        floor[0] = math.ldexp(variance, -2 * middle)
        low, high = (middle + 1, high) if _bits(coefficients, floor) < bits else (low, middle)
    return math.ldexp(variance, -2 * low)


@kernel
def _bits(coefficients: Floats, floors: Floats) -> float:
    """The sum of ½·log₂(1 + c²/floor), over (blocks, bins) coefficients and all floors."""
    total, product = 0.0, 1.0
    for floor in floors:
        for block in coefficients:
            for value in block:
                # One logarithm serves many terms.
                product *= 1 + value * value / floor
                if product > 1e150:
                    total, product = total + np.log2(product), 1.0
    return float(total + np.log2(product)) / 2


def code_coefficients(
    coder: Coder, header: Header, coefficients: Floats | None, end: int, counts: bool
) -> Floats:
    """Write coefficients, or read if there are none, until the string is `end` bytes long.

    Returns what a reader has of y.
    """
    samples, deviation, mean = int(header.present.sum()), header.deviation, _mean(header, counts)
    if not end:
        return np.full(samples, mean)
    for blocks in (choices := block_counts(samples)):
        more = coefficients is not None and len(coefficients) > blocks
        if blocks == choices[-1] or not code_bit(coder, more, 0.55):
            break
    cosines = transform(samples, blocks)
    if coefficients is None:
        coefficients = np.zeros((blocks, cosines.lengths.max()))
    # The largest coefficient lies between the root mean square and about √samples times it.
    grain = 1.0 if counts else FINEST_SHARE
    step = max(math.ldexp(0.5, math.frexp(deviation * math.sqrt(samples))[1]), grain)
    largest, highest = float(np.abs(coefficients).max()), step * 2**MOST_DOUBLINGS
    while step < highest and code_bit(coder, largest >= 2 * step, RARE / 2):
        step *= 2
    while step > max(deviation, grain) and code_bit(coder, largest < step, 0.6):
        step /= 2
    if largest >= 2 * step:
        # No string holds these, so the encoder must find another way.
        coder[STOPPED] = 1
    values = code_planes(coder, coefficients, cosines.lengths, step, grain, end)
    exact = counts and end == NEVER and not stopped(coder)
    return mean + cosines.synthesise(values, exact)


def _mean(header: Header, counts: bool) -> float:
    return float(round(header.mean)) if counts else header.mean
