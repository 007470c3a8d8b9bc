"""The start of a string: which samples there are, and their level and mean."""

import math
import struct
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gfcore.arrays import Floats, Mask
from gfcore.sources.embedded.coder import (
    Coder,
    code_bit,
    code_choice,
    code_integer,
    code_natural,
    code_word,
    stopped,
)

#: The chance given to gaps, to a constant window, to a common divisor and to an unusual level.
RARE = 1 / 32
#: A level is a root mean square in eighths of an octave, which is within 0.38 dB.
EIGHTHS = 8
_EIGHTH = math.sqrt(math.sqrt(math.sqrt(2)))
_FRACTIONS = np.cumprod([1.0] + [_EIGHTH] * (EIGHTHS - 1)).tolist()


class _Levels(NamedTuple):
    usual: range
    every: range


_COUNT_LEVELS = _Levels(range(14 * EIGHTHS), range(-10 * EIGHTHS, 33 * EIGHTHS))
_FLOAT_LEVELS = _Levels(range(-40 * EIGHTHS, 24 * EIGHTHS), range(-1100 * EIGHTHS, 1025 * EIGHTHS))


@dataclass(frozen=True)
class Header:
    """A sample is remainder + divisor · 2^exponent · y, and the stages code y."""

    #: (L,) false in the gaps. The stages see the other samples, joined.
    present: Mask
    #: The value of every sample, if they are all the same; nothing follows the header then.
    constant: float | None = None
    #: For counts that are all a multiple of `divisor` apart.
    divisor: int = 1
    remainder: int = 0
    #: The root mean square of 2^exponent · y about its mean.
    level: int = 0
    #: The mean of y, in halves of its root mean square.
    centre: int = 0
    #: Floats are scaled to a level near 1, so that no square overflows. Counts are not.
    exponent: int = 0

    @property
    def deviation(self) -> float:
        """The root mean square of y about its mean."""
        return _deviation(self.level, self.exponent)

    @property
    def mean(self) -> float:
        return self.centre * self.deviation / 2

    def reduced(self, window: Floats) -> Floats:
        """The y of a window's samples."""
        return np.ldexp((window[self.present] - self.remainder) / self.divisor, -self.exponent)


def describe(window: Floats, counts: bool) -> Header:
    present = np.isfinite(window)
    samples = window[present]
    if not len(samples) or (samples == samples[0]).all():
        return Header(present, float(samples[0]) if len(samples) else 0.0)
    divisor, remainder = 1, 0
    if counts:
        divisor = int(np.gcd.reduce(np.diff(samples).astype(np.int64)))
        remainder = int(samples[0]) % divisor
        samples = (samples - remainder) / divisor
    shift = math.frexp(np.abs(samples).max())[1]
    scaled = np.ldexp(samples, -shift)
    # About the first sample, so that a large offset does not round the variations away.
    varied = scaled - scaled[0]
    level = round(EIGHTHS * math.log2(varied.std())) + EIGHTHS * shift
    centre = round(2 * (scaled[0] + varied.mean()) / _deviation(level, shift))
    exponent = 0 if counts else level // EIGHTHS
    return Header(present, None, divisor, remainder, level, centre, exponent)


def code_header(coder: Coder, header: Header, counts: bool) -> Header:
    """Write a header, or read one over a blank of the right length."""
    present = _code_gaps(coder, header.present)
    if not present.any():
        return Header(present, 0.0)
    # A lone sample is constant, and is not charged for saying so.
    if present.sum() == 1 or code_bit(coder, header.constant is not None, RARE):
        return Header(present, _code_constant(coder, header.constant or 0.0, counts))
    divisor, remainder = 1, 0
    if counts and code_bit(coder, header.divisor > 1, RARE):
        divisor = min(2 + code_natural(coder, max(header.divisor - 2, 0)), 1 << 32)
        if code_bit(coder, header.remainder > 0, 0.25):
            remainder = code_choice(coder, header.remainder, divisor)
    usual, every = _COUNT_LEVELS if counts else _FLOAT_LEVELS
    levels = every if code_bit(coder, header.level not in usual, RARE) else usual
    level = levels[code_choice(coder, header.level - levels.start, len(levels))]
    centre = code_integer(coder, header.centre)
    return Header(
        present, None, divisor, remainder, level, centre, 0 if counts else level // EIGHTHS
    )


def _deviation(level: int, exponent: int) -> float:
    return math.ldexp(_FRACTIONS[level % EIGHTHS], level // EIGHTHS - exponent)


def _code_gaps(coder: Coder, present: Mask) -> Mask:
    """For each sample, whether a gap begins or ends there, at the rate seen so far."""
    if not code_bit(coder, not present.all(), RARE):
        return present
    flags, state, changes = present.tolist(), True, 0
    for t, flag in enumerate(flags):
        if code_bit(coder, flag != state, (changes + 0.5) / (t + 1)):
            state, changes = not state, changes + 1
        flags[t] = state
        if stopped(coder):
            break
    return np.array(flags)


def _code_constant(coder: Coder, value: float, counts: bool) -> float:
    if counts or code_bit(coder, value.is_integer() and abs(value) < 1 << 32, 0.5):
        return float(code_integer(coder, int(value)))
    pattern = code_word(coder, int.from_bytes(struct.pack(">d", value)), 64)
    return float(np.nan_to_num(struct.unpack(">d", pattern.to_bytes(8))[0]))
