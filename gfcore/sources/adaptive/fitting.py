"""Fits an offset, predictors and steps to one window, within the room that its header has."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gfcore.arrays import Floats, Ints
from gfcore.sources.adaptive.allowance import MEAN_COST, Allowance
from gfcore.sources.adaptive.header import SHORTEST_BLOCK, Header, reflection_bits
from gfcore.sources.adaptive.prediction import Predictor, filters_for, fit
from gfcore.sources.adaptive.steps import LEVELS_PER_OCTAVE, Limits, choose_steps

#: The longest predictor, and the samples that each of its coefficients needs.
_ORDER, _SAMPLES_PER_ORDER = 16, 4
#: A bold predictor counts on symbols this much larger than the mean, as loud blocks have them. That
#: suits most windows, but leaves some steady ones no room for the predictor's noise.
_BOLD = 1.25
#: An early error goes partly into the header if its variance is this many times the later ones'.
_HEAD_EXCESS = 2.0
#: The bits of a float64's fraction. Nothing finer than that is sent.
_PRECISION = 52
#: The unit is no finer than this share of the window's span, or the offset would fill the header.
_FINEST_UNIT = 2.0**-16
#: The bits that are kept for each block's level when the predictor's order is chosen.
_LEVEL_BITS = 2.5
#: Blocks twice as long are taken to raise the error's variance by this factor.
_MERGE_LOSS = 1.12


def codings(window: Floats, allowance: Allowance, room: int) -> Iterator[tuple[Header, Ints]]:
    """Code a (T,) window with a bold predictor, with a safe one, and with none.

    Each coding is a header of at most `room` bits and the low digits of the (T,) errors, and each
    keeps within the allowance.
    """
    plain = _plain_header(window, room)
    signal = np.ldexp(window, -plain.exponent) - plain.offset
    order, spread = min(_ORDER, len(signal) // _SAMPLES_PER_ORDER), allowance.usable_spread
    fits = fit(signal, order, _BOLD * spread), fit(signal, order, spread), fit(signal, 0, spread)
    # Where steps are fine the first two are often the same, and are then coded once.
    for predictor in {each.reflections: each for each in fits}.values():
        yield _coding(signal, plain, predictor, allowance, room)


def _coding(
    signal: Floats, plain: Header, predictor: Predictor, allowance: Allowance, room: int
) -> tuple[Header, Ints]:
    """Add as much of `predictor`, and as many steps, as the `plain` header has room for."""
    reflections, variances, distortions = predictor
    finest = _finest_level(plain, float(np.abs(signal).max()))
    bits, spare = _predictor_bits(reflections, variances), room - plain.write()[1]
    while True:
        order, merges = _share_out(spare, bits, distortions, len(signal))
        header = replace(plain, reflections=reflections[:order], merges=merges)
        header, errors = _rounded(signal, header, _head(variances, order), finest, allowance)
        excess = header.write()[1] - room
        if excess <= 0:
            return header, errors
        spare -= excess


def _plain_header(window: Floats, room: int) -> Header:
    """The header without a predictor. Its unit is fine enough for the quietest stretch."""
    octave = math.frexp(float(np.abs(window).max()))[1]
    scaled = np.ldexp(window, -octave)
    starts = np.arange(0, max(len(window) - SHORTEST_BLOCK, 0) + 1, SHORTEST_BLOCK)
    spans = np.maximum.reduceat(scaled, starts) - np.minimum.reduceat(scaled, starts)
    unit = max(spans.min() / 8, np.ptp(scaled) * _FINEST_UNIT, 2.0 ** -(_PRECISION + 1))
    # A burst moves the mean away from the quiet around it, but not the median.
    median = float(np.partition(scaled, len(window) // 2)[len(window) // 2])
    whole = bool((window == np.rint(window)).all())
    exponent = octave + math.frexp(unit)[1] - 1
    exponent = max(exponent, -1) if whole else exponent
    while True:
        offset = round(math.ldexp(median, octave - exponent))
        header = Header(whole, exponent, offset, (), (), merges=0, levels=(0,))
        if header.write()[1] + _plain_reserve(len(window)) <= room:
            return header
        exponent += 1


def _plain_reserve(samples: int) -> int:
    """The most bits that one block for the whole window, at any level, adds to a plain header."""
    return 2 * (samples // SHORTEST_BLOCK).bit_length().bit_length() + 10


def _finest_level(header: Header, peak: float) -> int:
    """Whole numbers come back unchanged once the step is under 1, and floats near their ulp."""
    finest = LEVELS_PER_OCTAVE * (math.frexp(peak + abs(header.offset))[1] - _PRECISION - 2)
    return max(finest, -LEVELS_PER_OCTAVE * header.exponent - 1) if header.whole else finest


def _head(variances: Floats, order: int) -> int:
    return int((variances[:order] > _HEAD_EXCESS * variances[order]).sum())


def _predictor_bits(reflections: tuple[int, ...], variances: Floats) -> Floats:
    """About what the coefficients and the head take in a header, at each order from 0."""
    excess = np.triu(variances[:, None] / variances)
    head = np.log2(np.maximum(excess, 1)).sum(axis=0) + (excess > _HEAD_EXCESS).sum(axis=0)
    return np.asarray(np.cumsum([0, *reflection_bits(reflections)]) + head)


def _share_out(spare: int, bits: Floats, distortions: Floats, samples: int) -> tuple[int, int]:
    """Share `spare` bits between the predictor and the steps. Returns the order and the merges."""
    merges = np.arange(((samples - 1) // SHORTEST_BLOCK).bit_length() + 1)
    level_bits = _LEVEL_BITS * ((samples - 1) // (SHORTEST_BLOCK << merges))
    fits = bits[:, None] + level_bits <= spare
    # The plain header has kept room for one block and no predictor.
    fits[0, -1] = True
    errors = np.where(fits, distortions[:, None] * _MERGE_LOSS**merges, np.inf)
    return divmod(int(errors.argmin()), len(merges))


def _rounded(
    signal: Floats, header: Header, head: int, finest: int, allowance: Allowance
) -> tuple[Header, Ints]:
    """Complete `header` with its steps and its head."""
    filters = filters_for(header.reflections)
    carried = math.sqrt(float(filters[-1] @ filters[-1]) / 12) / allowance.usable_spread
    limits = Limits(
        allowance.tilt,
        MEAN_COST * (len(signal) - head),
        float(allowance.centre),
        head,
        finest,
        header.block,
        min(carried, 1.0),
    )
    levels, rounded = choose_steps(signal, filters, limits, allowance.spread)
    errors, half = rounded.astype(np.int64), allowance.base // 2
    high, low = np.divmod(errors[:head] + half, allowance.base)
    errors[:head] = low - half
    return replace(header, head=tuple(high.tolist()), levels=tuple(levels.tolist())), errors
