"""Missing samples: filled smoothly at the sensor, noted in its packets, cut out by the receiver.

A note is empty when nothing is missing. Otherwise it is the shorter of two forms: a zero byte and
then (start, stop) pairs of little-endian 32-bit indices; or a one byte and then a bit a sample,
least significant first, set where it is missing.
"""

import numpy as np

from gfcore.arrays import Floats, Mask

_RANGES, _BITMAP = b"\0", b"\1"


def note_limit(length: int) -> int:
    """The longest note of a window of `length` samples."""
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
    """Fills one sensor's windows in turn. A window with no sample holds the last one before it."""

    def __init__(self, first: float) -> None:
        self._last = first

    def __call__(self, window: Floats) -> tuple[Floats, bytes]:
        """The window without gaps, and its note."""
        missing = np.isnan(window)
        note = write_note(missing) if np.count_nonzero(missing) else b""
        filled = fill(window, self._last) if note else window
        self._last = float(filled[-1])
        return filled, note


def write_note(missing: Mask) -> bytes:
    if not missing.any():
        return b""
    edges = np.flatnonzero(np.diff(missing, prepend=False, append=False))
    ranges = _RANGES + edges.astype("<u4").tobytes()
    return min(ranges, _BITMAP + np.packbits(missing, bitorder="little").tobytes(), key=len)


def read_note(note: bytes, length: int) -> Mask:
    """Return the (length,) mask of missing samples. If the note makes no sense, all are."""
    form, body = note[:1], note[1:]
    if form == _BITMAP and len(note) == note_limit(length):
        bits = np.unpackbits(np.frombuffer(body, np.uint8), count=length, bitorder="little")
        return bits.astype(bool)
    if not note or (form == _RANGES and len(body) % 8 == 0):
        missing = np.zeros(length, bool)
        for start, stop in np.frombuffer(body, "<u4").reshape(-1, 2):
            missing[start:stop] = True
        return missing
    return np.ones(length, bool)
