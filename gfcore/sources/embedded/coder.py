"""A binary range coder whose every prefix decodes, and which reads with the calls that write.

`code_bit` takes a bit and returns it when writing, and ignores it and returns the stored one when
reading. So each part of the format is one function, which encoder and decoder both run.

A reader knows which bytes it lacks. At the first bit that they could change it stops, and from
then on `stopped` is true and every bit is 0.

Probabilities are floats. All who compute them use only +, −, ×, ÷ and √ in a fixed order, which
IEEE 754 makes the same on every machine: no `float_kernel`, logarithm or library cosine.
"""

from typing import TypeAlias

import numpy as np

from gfcore.arrays import Ints
from gfcore.jit import kernel

#: The registers below, and then one cell for each byte.
Coder: TypeAlias = Ints

#: LOW is the interval's start when writing, and the string's distance above it when reading.
#: DOUBT is how much the missing bytes could add to that, and FILL how much each of them could.
READING, LOW, RANGE, POSITION, STOPPED, DOUBT, FILL, BYTES = range(8)
#: The bytes in a register. A range stays above 2^40, so rounding a probability costs nothing.
WIDTH = 6
FULL = 1 << 8 * WIDTH
#: No bit is taken as surer than this, which bounds what a surprise costs.
LEAST_CHANCE = 2.0**-24


def writer(capacity: int) -> Coder:
    """A coder that writes, and stops when `capacity` bytes are full."""
    coder = np.zeros(BYTES + capacity + WIDTH, np.int64)
    coder[RANGE] = FULL
    return coder


def reader(prefix: bytes, whole: bool) -> Coder:
    """A coder that reads. Only zeros follow a `whole` string; anything may follow another."""
    coder = np.zeros(BYTES + len(prefix), np.int64)
    coder[BYTES:] = np.frombuffer(prefix, np.uint8)
    coder[READING], coder[RANGE], coder[FILL] = 1, FULL, 0 if whole else 255
    coder[LOW] = int.from_bytes(prefix[:WIDTH].ljust(WIDTH, b"\0"))
    coder[DOUBT] = 0 if whole else (1 << 8 * max(WIDTH - len(prefix), 0)) - 1
    return coder


def written(coder: Coder) -> bytes:
    """The shortest string that, followed by zeros, reads as what was written."""
    low, span, position = (int(coder[register]) for register in (LOW, RANGE, POSITION))
    start = int.from_bytes(coder[BYTES : BYTES + position].astype(np.uint8).tobytes()) * FULL + low
    units = (1 << 8 * spare for spare in range(WIDTH, -1, -1))
    value = next(start + -start % unit for unit in units if -start % unit < span)
    return value.to_bytes(position + WIDTH).rstrip(b"\0")


def stopped(coder: Coder) -> bool:
    return bool(coder[STOPPED])


@kernel
def code_bit(coder: Coder, bit: bool, chance: float) -> bool:
    """Write or read one bit, which is set with this chance."""
    if coder[STOPPED]:
        return False
    # Written so that NaN, to which a hostile string can drive a model, takes the first branch.
    if not chance > LEAST_CHANCE:
        chance = LEAST_CHANCE
    elif chance > 1 - LEAST_CHANCE:
        chance = 1 - LEAST_CHANCE
    low, span = coder[LOW], coder[RANGE]
    split = span - int(span * chance)
    if coder[READING]:
        bit = low >= split
        if not bit and low + coder[DOUBT] >= split:
            coder[STOPPED] = 1
            return False
        low -= split if bit else 0
    elif bit:
        low += split
        carry = BYTES + coder[POSITION]
        while low >= FULL:
            carry -= 1
            coder[carry] = (coder[carry] + 1) & 255
            low -= FULL if coder[carry] else 0
    span = span - split if bit else split
    while span <= FULL >> 8:
        cell = BYTES + coder[POSITION]
        if not coder[READING]:
            coder[cell] = low >> 8 * (WIDTH - 1)
            low = (low << 8) & (FULL - 1)
            coder[STOPPED] = cell + WIDTH >= len(coder)
        elif cell + WIDTH < len(coder):
            low = low << 8 | coder[cell + WIDTH]
        else:
            low <<= 8
            coder[DOUBT] = coder[DOUBT] << 8 | coder[FILL]
        coder[POSITION] += 1
        span <<= 8
    coder[LOW], coder[RANGE] = low, span
    return bit


@kernel
def code_choice(coder: Coder, value: int, count: int) -> int:
    """One of `count` equally likely numbers from 0; `count` is at most 2^62."""
    low, high = 0, count
    while high - low > 1:
        middle = (low + high) // 2
        above = code_bit(coder, value >= middle, (high - middle) / (high - low))
        low, high = (middle, high) if above else (low, middle)
    return low


def code_word(coder: Coder, value: int, width: int) -> int:
    """The lowest `width` bits of a number."""
    word = 0
    for shift in range(0, width, 32):
        count = 1 << min(width - shift, 32)
        word |= code_choice(coder, (value >> shift) % count, count) << shift
    return word


def code_natural(coder: Coder, value: int) -> int:
    """A number from 0 to 2^127 − 2, the smaller the shorter: Elias's delta code."""
    length, order = (value + 1).bit_length(), 0
    while order < 6 and code_bit(coder, length >> order > 1, 0.5):
        order += 1
    length = 1 << order | code_word(coder, length, order)
    return (1 << length - 1 | code_word(coder, value + 1, length - 1)) - 1


def code_integer(coder: Coder, value: int) -> int:
    size = code_natural(coder, abs(value))
    return -size if size and code_bit(coder, value < 0, 0.5) else size
