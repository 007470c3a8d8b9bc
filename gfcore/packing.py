"""Symbols to bytes and back, so that a smaller field really sends fewer bytes.

Symbols of a field of order q are taken g at a time, g the largest with q^g < 2^64. A group is the
number s_0 + s_1·q + s_2·q² + ..., written in as many bits as q^g − 1 needs; the last group may be
shorter. Groups follow one another, least significant bit first. In GF(2^r) that is r bits a symbol.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from gfcore.arrays import Symbols
from gfcore.fields import Field
from gfcore.jit import kernel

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
    symbols = np.ascontiguousarray(symbols, field.dtype)
    if field.order == 256:
        return symbols.tobytes()
    group, bits, last_bits, size = _geometry(field.order, len(symbols))
    # Made here, since a kernel is slow to hand back an array.
    words = np.zeros(size // 8 + 2, _WORD)
    _pack(symbols, field.order, group, bits, last_bits, words)
    return words.tobytes()[:size]


def unpack(field: Field, data: bytes, count: int) -> Symbols:
    """Unpack `count` elements, or raise ValueError if `pack` could not have written `data`."""
    group, bits, last_bits, size = _geometry(field.order, count)
    if len(data) != size:
        raise ValueError(f"{count} symbols of {field} take {size} bytes, not {len(data)}")
    if field.order == 256:
        return np.frombuffer(bytearray(data), field.dtype)
    words = np.frombuffer(data + bytes(16 - size % 8), _WORD)
    symbols: Symbols = np.empty(count, field.dtype)
    if not _unpack(words, field.order, group, bits, last_bits, symbols):
        raise ValueError(f"a symbol lies outside {field}")
    return symbols


@kernel
def _pack(
    symbols: Symbols, order: int, group: int, bits: int, last_bits: int, words: NDArray[np.uint64]
) -> None:
    position = 0
    for start in range(0, len(symbols), group):
        stop = min(start + group, len(symbols))
        number = np.uint64(0)
        for i in range(stop - 1, start - 1, -1):
            number = number * np.uint64(order) + np.uint64(symbols[i])
        word, shift = position >> 6, position & 63
        words[word] |= number << np.uint64(shift)
        if shift:
            words[word + 1] |= number >> np.uint64(64 - shift)
        position += bits if stop - start == group else last_bits


@kernel
def _unpack(
    words: NDArray[np.uint64],
    order: int,
    group: int,
    bits: int,
    last_bits: int,
    symbols: Symbols,
) -> bool:
    position = 0
    base = np.uint64(order)
    for start in range(0, len(symbols), group):
        stop = min(start + group, len(symbols))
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
    return bool(words[position >> 6] >> np.uint64(position & 63) == 0)
