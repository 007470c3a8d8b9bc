"""Writes miniSEED 2 records that can be concatenated in any number.

Receivers call this for every source of every window. Packing the fixed header here spares them
ObsPy's import and its per-call set-up; the tests read every record back with ObsPy.
"""

import struct
from datetime import timedelta
from fractions import Fraction
from functools import lru_cache

import numpy as np

from gfcore.arrays import Floats
from nodes.signals.recording import stretches
from nodes.signals.settings import EPOCH

#: Longest network, station, location and channel codes.
CODE_LENGTHS = (2, 5, 2, 3)
#: Record times count microseconds. Above this rate a reader may take their rounding for gaps.
MAX_SEAMLESS_RATE = 250_000.0

# Longer records spend less on headers, and more on padding the end of each window.
_RECORD_POWER = 9
_RECORD_BYTES = 1 << _RECORD_POWER
_INT16_MAX = 32767
_INT32, _FLOAT64 = 3, 5  # SEED's encoding numbers

# The fixed header, then blockettes 1000 (encoding) and 1001 (microseconds).
_HEADER = struct.Struct(">8s12s HHBBBxH Hhh 3xB4xHH HHBBBx HHxbxx")
# Blockette 100, a rate that no ratio of 16-bit integers gives, padded so that data stay aligned.
_FLOAT_RATE = struct.Struct(">HHf8x")


def encode_miniseed(
    output_id: str, start_ns: int, rate: float, samples: Floats, whole: bool, quality: str = "D"
) -> bytes:
    """Records for the stretches of (L,) `samples` between NaN gaps: int32 if `whole`, else float64.

    `start_ns` is the time of `samples[0]`, gap or not. `quality` is SEED's one-letter code.
    """
    network, station, location, channel = output_id.split(".")
    codes = f"{station:<5}{location:<2}{channel:<3}{network:<2}".encode("ascii")
    if len(codes) != sum(CODE_LENGTHS):
        raise ValueError(f"{output_id} does not fit a miniSEED header")
    factor, multiplier, rate_blockette = _rate_fields(rate)
    data_offset = _HEADER.size + len(rate_blockette)
    dtype = np.dtype(">i4" if whole else ">f8")
    capacity = (_RECORD_BYTES - data_offset) // dtype.itemsize

    records = []
    for start, stop in stretches(samples):
        values = (np.rint(samples[start:stop]) if whole else samples[start:stop]).astype(dtype)
        for index in range(0, stop - start, capacity):
            chunk = values[index : index + capacity]
            micros = (start_ns + round((start + index) * 1e9 / rate) + 500) // 1000
            # The header counts 100 µs ticks, and blockette 1001 adds -50 to 49 µs.
            ticks, extra = divmod(micros + 50, 100)
            time = EPOCH + timedelta(microseconds=100 * ticks)
            header = _HEADER.pack(
                *(b"000001%b " % quality.encode(), codes),
                *(time.year, time.timetuple().tm_yday, time.hour, time.minute, time.second),
                time.microsecond // 100,
                *(len(chunk), factor, multiplier),
                *(3 if rate_blockette else 2, data_offset, 48),
                *(1000, 56, _INT32 if whole else _FLOAT64, 1, _RECORD_POWER),
                *(1001, _HEADER.size if rate_blockette else 0, extra - 50),
            )
            records.append((header + rate_blockette + chunk.tobytes()).ljust(_RECORD_BYTES, b"\0"))
    return b"".join(records)


@lru_cache(maxsize=16)
def _rate_fields(rate: float) -> tuple[int, int, bytes]:
    """The header's rate factor and multiplier, and blockette 100 if that comes closer."""
    # A negative factor or multiplier divides, so a slow rate is its period with the signs turned.
    sign, value = (1, rate) if rate >= 1 else (-1, 1 / rate)
    if value <= _INT16_MAX:
        ratio = Fraction(value).limit_denominator(int(_INT16_MAX / value))
        factor = ratio.numerator
        multiplier = 1 if ratio.denominator == 1 else -ratio.denominator
        nominal = float(ratio)
    else:
        multipliers = range(int(value / _INT16_MAX) + 1, _INT16_MAX + 1)
        multiplier = min(multipliers, key=lambda m: abs(round(value / m) * m - value))
        factor = round(value / multiplier)
        nominal = float(factor * multiplier)
    exact_enough = abs(nominal**sign - rate) <= abs(float(np.float32(rate)) - rate)
    blockette = b"" if exact_enough else _FLOAT_RATE.pack(100, 0, rate)
    return sign * factor, sign * multiplier, blockette
