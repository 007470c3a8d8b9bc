"""Changes a signal's rate, never reaching across a gap or past an end."""

import math
from collections.abc import Iterator

import numpy as np

from gfcore.arrays import Floats
from nodes.storage.miniseed import stretches

# The anti-alias filter is flat to 80% of the new Nyquist frequency and 80 dB down at it.
_CUTOFF = 0.9
_HALF_LENGTH = 26  # in output samples
_KAISER_BETA = 7.9
_SPLINE_ORDER = 5
# Input samples within which the spline feels an end.
_SPLINE_REACH = 16
# Rounding must not cost a stretch the output sample that falls on its first or last input.
_SLACK = 1e-3


def resample(samples: Floats, offset: float, ratio: float) -> Iterator[tuple[int, Floats]]:
    """(output index, values) for each stretch of (L,) `samples` between NaN gaps.

    Input sample i lies at output index `offset + i * ratio`.
    """
    # These take a second to import, and few runs resample.
    from scipy import ndimage, signal

    for start, stop in stretches(samples):
        first = math.ceil(offset + start * ratio - _SLACK)
        last = math.floor(offset + (stop - 1) * ratio + _SLACK)
        if last < first:
            continue
        # Without its level, a constant stays exactly constant and a large offset costs no digits.
        level = samples[start]
        values = samples[start:stop] - level
        if ratio < 1:
            half = min(math.ceil(_HALF_LENGTH / ratio), len(values))
            taps = signal.firwin(2 * half + 1, _CUTOFF * ratio, window=("kaiser", _KAISER_BETA))
            values = signal.oaconvolve(_extended(values, half), taps, mode="valid")
        at = (np.arange(first, last + 1) - offset) / ratio - start + _SPLINE_REACH
        values = _extended(values, _SPLINE_REACH)
        yield first, level + ndimage.map_coordinates(values, [at], order=_SPLINE_ORDER)


def _extended(values: Floats, count: int) -> Floats:
    """Continued at both ends with the same value and slope, so that filters do not ring."""
    return np.pad(values, count, mode="reflect", reflect_type="odd")
