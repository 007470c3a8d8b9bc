"""A window's side information, as one whole number of exponential Golomb codes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

from gfcore.sources.adaptive.prediction import MOST_INDEX

#: Samples that share a step, unless the header has no room for so many steps.
SHORTEST_BLOCK = 20
_ORDER_BITS = 5
#: A float64 spans fewer octaves than this.
_OCTAVES = 2200


@dataclass(frozen=True)
class Header:
    """All that restores a window, beside its rounded prediction errors."""

    #: Whether every sample was a whole number.
    whole: bool
    #: The unit of `offset` and of the steps is 2^exponent.
    exponent: int
    #: What was taken off every sample.
    offset: int
    #: The predictor, as indices of reflection coefficients.
    reflections: tuple[int, ...]
    #: The high digits of the first errors, which had little past to be predicted from.
    head: tuple[int, ...]
    #: Blocks are SHORTEST_BLOCK · 2^merges samples long.
    merges: int
    #: Each block's step.
    levels: tuple[int, ...]

    @property
    def block(self) -> int:
        return SHORTEST_BLOCK << self.merges

    def write(self) -> tuple[int, int]:
        """Return the number, whose lowest bits come first, and how many bits it needs."""
        bits = _Writer()
        bits.plain(self.whole, 1)
        bits.signed(self.exponent, 4)
        bits.large(self.offset)
        bits.plain(len(self.reflections), _ORDER_BITS)
        for place, index in enumerate(self.reflections):
            bits.signed(index, _reflection_order(place))
        bits.unsigned(len(self.head), 1)
        for digits in self.head:
            bits.signed(digits, 0)
        bits.unsigned(self.merges, 0)
        bits.signed(self.levels[0], 4)
        for before, level in pairwise(self.levels):
            bits.signed(level - before, 0)
        return bits.number, bits.length

    @classmethod
    def read(cls, number: int, samples: int) -> Self:
        """Read the header of a window of so many `samples`, or raise ValueError."""
        bits = _Reader(number)
        whole, exponent, offset = bool(bits.plain(1)), bits.signed(4, _OCTAVES), bits.large()
        order = bits.plain(_ORDER_BITS)
        reflections = [bits.signed(_reflection_order(k), MOST_INDEX) for k in range(order)]
        head = [bits.signed(0, 1 << 62) for _ in range(bits.unsigned(1, min(order, samples)))]
        merges = bits.unsigned(0, samples.bit_length())
        levels = [bits.signed(4, _OCTAVES)]
        for _ in range(1, math.ceil(samples / (SHORTEST_BLOCK << merges))):
            levels.append(levels[-1] + bits.signed(0, _OCTAVES))
        return cls(whole, exponent, offset, tuple(reflections), tuple(head), merges, tuple(levels))


def reflection_bits(reflections: Sequence[int]) -> list[int]:
    """What each of `reflections` takes in a header."""
    orders = map(_reflection_order, range(len(reflections)))
    return [
        2 * (_folded(index) + (1 << order)).bit_length() - order - 1
        for index, order in zip(reflections, orders, strict=True)
    ]


def _reflection_order(place: int) -> int:
    return 3 if place < 2 else 1


def _folded(value: int) -> int:
    """0, −1, 1, −2, … as 0, 1, 2, 3, …"""
    return 2 * value if value >= 0 else -2 * value - 1


class _Writer:
    def __init__(self) -> None:
        self.number = self.length = 0

    def plain(self, value: int, width: int) -> None:
        self.number |= value << self.length
        self.length += width

    def unsigned(self, value: int, order: int) -> None:
        """The value + 2^order: a zero for each bit it has beyond order + 1, a one, its low bits."""
        value += 1 << order
        width = value.bit_length() - 1
        self.plain((2 * (value - (1 << width)) + 1) << width - order, 2 * width - order + 1)

    def signed(self, value: int, order: int) -> None:
        self.unsigned(_folded(value), order)

    def large(self, value: int) -> None:
        """Elias's delta code, which unlike Golomb's does not double a long number."""
        folded = _folded(value) + 1
        width = folded.bit_length() - 1
        self.unsigned(width, 2)
        self.plain(folded - (1 << width), width)


class _Reader:
    def __init__(self, number: int) -> None:
        self._number = number

    def plain(self, width: int) -> int:
        value = self._number & (1 << width) - 1
        self._number >>= width
        return value

    def unsigned(self, order: int, most: int) -> int:
        zeros = (self._number & -self._number).bit_length() - 1
        if zeros < 0:
            raise ValueError("the side information ends early")
        self._number >>= zeros + 1
        value = self.plain(zeros + order) + (1 << zeros + order) - (1 << order)
        if value > most:
            raise ValueError("the side information holds a number out of range")
        return value

    def signed(self, order: int, most: int) -> int:
        return self._unfolded(self.unsigned(order, 2 * most))

    def large(self) -> int:
        width = self.unsigned(2, 63)
        return self._unfolded(self.plain(width) + (1 << width) - 1)

    @staticmethod
    def _unfolded(value: int) -> int:
        return value >> 1 ^ -(value & 1)
