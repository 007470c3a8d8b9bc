"""Which transform a window takes, and where its bit planes start."""

import math

import numpy as np

from gfcore.arrays import Floats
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
    floors = header.deviation**2 * 4.0 ** np.arange(4, -34, -1.0)[:, None]
    bits = np.log2(1 + choices[0].ravel() ** 2 / floors).sum(axis=1) / 2
    floors = floors[np.minimum(np.searchsorted(bits, 8 * np.array(sizes)), len(bits) - 1)]
    return min(choices, key=lambda choice: float(np.log2(1 + choice.ravel() ** 2 / floors).sum()))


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
