"""Symbols to bytes and back, so that a smaller field really sends fewer bytes.

Symbols of a field of order q are taken g at a time, g the largest with q^g < 2^64. A group is the
number s_0 + s_1·q + s_2·q² + ..., written in as many bits as q^g − 1 needs; the last group may be
shorter. Groups follow one another, least significant bit first. In GF(2^r) that is r bits a symbol.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate
from operator import add
from struct import Struct

import numpy as np
from numpy.typing import NDArray

from gfcore.arrays import Ints, Symbols
from gfcore.fields import Field
from gfcore.jit import common_kernel

_WORD = np.dtype("<u8")


@lru_cache(maxsize=256)
def _geometry(order: int, count: int) -> tuple[int, int, int, int]:
    """Symbols in a group, bits in a group, bits in the short last group, and bytes in all."""
    group = max(g for g in range(1, 64) if order**g < 1 << 64)
    whole, rest = divmod(count, group)
    bits, last_bits = (order**group - 1).bit_length(), (order**rest - 1).bit_length()
    return group, bits, last_bits, (whole * bits + last_bits + 7) // 8


def packed_size(field: Field, count: int) -> int:
    """The bytes that `count` symbols take."""
    return _geometry(field.order, count)[3]


def pack(field: Field, symbols: Symbols) -> bytes:
    """Pack a vector of field elements.

    >>> from gfcore import make_field
    >>> pack(make_field("binary", 4), np.array([1, 2, 3])).hex()
    '2103'
    """
    if field.order == 256:
        return np.asarray(symbols, field.dtype).tobytes()
    return packer(field, len(symbols)).pack(np.asarray(symbols))[0]


def unpack(field: Field, data: bytes, count: int) -> Symbols:
    """Unpack `count` elements, or raise ValueError if `pack` could not have written `data`."""
    if field.order == 256 and len(data) == count:
        return np.frombuffer(bytearray(data), field.dtype)
    return packer(field, count).unpack(data)


class Packer:
    """For vectors in parts of fixed lengths, each packed on its own, but all in one call."""

    def __init__(self, field: Field, counts: Sequence[int]) -> None:
        self._field, self._counts, self._length = field, counts, sum(counts)
        self._order, self._dtype, self._nothing = field.order, field.dtype, np.zeros(0, field.dtype)
        shapes = [_geometry(field.order, count) for count in counts]
        self._sizes = [size for *_, size in shapes]
        # Each part begins a word, and has a spare one for kernels to run into.
        self._padding = [bytes(16 - size % 8) for size in self._sizes]
        *firsts, self._words = accumulate((size // 8 + 2 for size in self._sizes), initial=0)
        self._cut = Struct("".join(f"{size}s{16 - size % 8}x" for size in self._sizes)).unpack
        #: A row a part: its symbols, its first word, and the first three of `_geometry`.
        self._parts = np.column_stack([counts, firsts, np.array(shapes)[:, :3]]).astype(np.int64)

    def pack(self, symbols: Symbols, more: Symbols | None = None) -> tuple[bytes, ...]:
        """Pack a vector, which may be given in two stretches."""
        # Copies, since a read-only array would need a kernel of its own.
        first = symbols.astype(self._dtype)
        second = self._nothing if more is None else more.astype(self._dtype)
        # Made here, since a kernel is slow to hand back an array.
        words = np.empty(self._words, _WORD)
        if not _pack(first, second, self._order, self._parts, words):
            raise ValueError(f"expected {self._length} symbols, not {len(first) + len(second)}")
        return self._cut(words.tobytes())

    def unpack(self, *parts: bytes) -> Symbols:
        """Raise ValueError if `pack` could not have written these."""
        field = self._field
        if list(map(len, parts)) != self._sizes:
            for count, size, part in zip(self._counts, self._sizes, parts, strict=True):
                if len(part) != size:
                    raise ValueError(
                        f"{count} symbols of {field} take {size} bytes, not {len(part)}"
                    )
        words = np.frombuffer(b"".join(map(add, parts, self._padding)), _WORD)
        symbols: Symbols = np.empty(self._length, field.dtype)
        if not _unpack(words, field.order, self._parts, symbols):
            raise ValueError(f"a symbol lies outside {field}")
        return symbols


@lru_cache(maxsize=256)
def packer(field: Field, *counts: int) -> Packer:
    return Packer(field, counts)


@common_kernel("{symbol}[::1], {symbol}[::1], int64, int64[:, ::1], uint64[::1]")
def _pack(head: Symbols, tail: Symbols, order: int, parts: Ints, words: NDArray[np.uint64]) -> bool:
    end, split, count = 0, len(head), 0
    for part in range(len(parts)):
        count += parts[part, 0]
    if count != split + len(tail):
        return False
    for word in range(len(words)):
        words[word] = 0
    for part in range(len(parts)):
        first, end, position = end, end + parts[part, 0], 64 * parts[part, 1]
        group, bits, last_bits = parts[part, 2], parts[part, 3], parts[part, 4]
        for start in range(first, end, group):
            stop = min(start + group, end)
            number = np.uint64(0)
            for i in range(stop - 1, start - 1, -1):
                symbol = head[i] if i < split else tail[i - split]
                number = number * np.uint64(order) + np.uint64(symbol)
            word, shift = position >> 6, position & 63
            words[word] |= number << np.uint64(shift)
            if shift:
                words[word + 1] |= number >> np.uint64(64 - shift)
            position += bits if stop - start == group else last_bits
    return True


@common_kernel("Array(uint64, 1, 'C', readonly=True), int64, int64[:, ::1], {symbol}[::1]")
def _unpack(words: NDArray[np.uint64], order: int, parts: Ints, symbols: Symbols) -> bool:
    end, base = 0, np.uint64(order)
    for part in range(len(parts)):
        first, end, position = end, end + parts[part, 0], 64 * parts[part, 1]
        group, bits, last_bits = parts[part, 2], parts[part, 3], parts[part, 4]
        for start in range(first, end, group):
            stop = min(start + group, end)
            width = bits if stop - start == group else last_bits
            word, shift = position >> 6, position & 63
            number = words[word] >> np.uint64(shift)
            if shift:
                number |= words[word + 1] << np.uint64(64 - shift)
            number &= ~np.uint64(0) >> np.uint64(64 - width)
            for i in range(start, stop):
                quotient = number // base
                symbols[i] = number - quotient * base
                number = quotient
            if number:
                return False
            position += width
        if words[position >> 6] >> np.uint64(position & 63):
            return False
    return True
