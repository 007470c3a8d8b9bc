"""Missing samples: the sensor fills them, its packets list them, and the receiver cuts them out.

The list travels as the window's side information, which is empty when nothing is missing. Otherwise
it is the shorter of two forms. One is a zero byte and then (start, stop) pairs of little-endian
32-bit indices. The other is a one byte and then a bit for each sample, least significant first, set
where the sample is missing.
"""

import numpy as np

from gfcore.arrays import Floats, Mask

_RANGES, _BITMAP = b"\0", b"\1"


def size_limit(length: int) -> int:
    """The most bytes of side information for a window of `length` samples."""
    return 1 + (length + 7) // 8


def fill(window: Floats, fallback: float) -> Floats:
    """Bridge NaN by straight lines, as a jump would defeat the receiver's predictor."""
    known = np.flatnonzero(~np.isnan(window))
    if len(known) == 0:
        return np.full(len(window), fallback)
    if len(known) == len(window):
        return window
    return np.asarray(np.interp(np.arange(len(window)), known, window[known]))


class Bridge:
    """Fills one sensor's windows in order. An empty window repeats the last sample before it."""

    def __init__(self, first: float) -> None:
        self._last = first

    def __call__(self, window: Floats) -> tuple[Floats, bytes]:
        """The window without gaps, and its side information."""
        side_info = b""
        if np.count_nonzero(missing := np.isnan(window)):
            window, side_info = fill(window, self._last), encode_mask(missing)
        self._last = window.item(-1)
        return window, side_info


def encode_mask(missing: Mask) -> bytes:
    if not missing.any():
        return b""
    edges = np.flatnonzero(np.diff(missing, prepend=False, append=False))
    ranges = _RANGES + edges.astype("<u4").tobytes()
    return min(ranges, _BITMAP + np.packbits(missing, bitorder="little").tobytes(), key=len)


def decode_mask(side_info: bytes, length: int) -> Mask:
    """Return the (length,) mask of missing samples. Invalid side information marks them all."""
    form, body = side_info[:1], side_info[1:]
    if form == _BITMAP and len(side_info) == size_limit(length):
        bits = np.unpackbits(np.frombuffer(body, np.uint8), count=length, bitorder="little")
        return bits.astype(bool)
    if not side_info or (form == _RANGES and len(body) % 8 == 0):
        missing = np.zeros(length, bool)
        for start, stop in np.frombuffer(body, "<u4").reshape(-1, 2):
            missing[start:stop] = True
        return missing
    return np.ones(length, bool)
