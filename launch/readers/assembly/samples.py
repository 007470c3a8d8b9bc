"""Tells samples from fill values, and warns of spikes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfcore.arrays import Floats
from launch.errors import listing
from launch.readers.segments import Segment
from launch.readers.settings import SourceSettings

#: What loggers, well logs, SAC, netCDF and 32-bit recorders write for "no sample".
_FILLS = (
    *(-(10**digits - 1) for digits in range(3, 10)),
    *(-99.99, -999.25, -999.9, -999.99, -9999.9, -9999.99, -99999.9, -6999, -7999, -12345),
    *(99999, 999999, 9999999, -1e30, 1e30, -1e34, 1e35, 9.96921e36, 9.969209968386869e36),
    *(9.9e37, -3.4028235e38, 3.4028235e38, -(2**31)),
)
#: A fill value lies at least this many times the range of the other samples away from them.
_APART = 3
#: Spikes are up to `_MAX_SPIKES` values that stand this many times as high as all the others.
_SPIKE_HEIGHT, _MAX_SPIKES = 10, 3
#: With fewer samples than this for each, the large values are as likely the signal.
_SAMPLES_A_SPIKE = 4
#: Of a channel's samples, enough for its median.
_MEDIAN_SAMPLES = 4096


def without_stated(segment: Segment, settings: SourceSettings, notes: list[str]) -> Segment:
    """The segment with gaps for what `source.missing` and `source.valid` rule out."""
    if not settings.missing and not settings.valid:
        return segment
    data = segment.data
    ruled_out = _equals_any(data, settings.missing or ())
    if settings.valid:
        ruled_out |= (data < settings.valid[0]) | (data > settings.valid[1])
    if not ruled_out.any():
        return segment
    notes.append("values that source.missing or source.valid rules out are gaps")
    return replace(segment, data=np.where(ruled_out, np.nan, data))


def without_fills(data: NDArray[Any], notes: list[str]) -> NDArray[Any]:
    """A table's column, with gaps for the usual fill values where they cannot be signal."""
    suspect = _equals_any(data, _FILLS)
    if not suspect.any():
        return data
    rest = data[~suspect & np.isfinite(data)].astype(np.float64)
    low, high = (rest.min(), rest.max()) if len(rest) else (np.inf, -np.inf)
    for stored in np.unique(data[suspect]):
        beyond = max(low - float(stored), float(stored) - high)
        if beyond > _APART * (high - low):
            data = np.where(data == stored, np.nan, data)
            notes.append(
                f"{stored:.10g} is taken for a missing sample; source.missing = [] keeps it"
            )
        elif beyond > 0:
            notes.append(
                f"{stored:.10g} is kept as a sample; if it marks a missing one, "
                f"set source.missing = {stored:.10g}"
            )
    return data


def _equals_any(data: NDArray[Any], values: Sequence[float]) -> NDArray[np.bool_]:
    # In the file's own precision, as -999.9 is another number in float32.
    kind = data.dtype if data.dtype.kind == "f" else np.float64
    with np.errstate(over="ignore"):
        wanted = np.array(values, np.float64).astype(kind)
    return np.isin(data, wanted[np.isfinite(wanted)])


def note_spikes(ids: Sequence[str], samples: Floats, notes: list[str]) -> None:
    """Names the few values, if any, that dwarf every other of (N, T) `samples`."""
    peaks = sorted(
        ((*peak, name) for name, row in zip(ids, samples, strict=True) for peak in _peaks(row)),
        reverse=True,
    )
    for count in range(min(_MAX_SPIKES, samples.size // _SAMPLES_A_SPIKE), 0, -1):
        if peaks[count - 1][0] > _SPIKE_HEIGHT * peaks[count][0] > 0:
            spikes = listing(f"{value:.10g} in {name}" for _, value, name in peaks[:count])
            notes.append(
                f"a spike ({spikes}) is over {_SPIKE_HEIGHT} times any other sample, and would "
                "set a gain fitted to the peak; source.missing or source.valid makes it a gap"
            )
            return


def _peaks(row: Floats) -> list[tuple[float, float]]:
    """(distance from the median, value) of the few distinct values that lie farthest from it."""
    values = row[np.isfinite(row)]
    middle = float(np.median(values[:: 1 + len(values) // _MEDIAN_SAMPLES]))
    distances = np.abs(values - middle)
    peaks = []
    for _ in range(_MAX_SPIKES + 1):
        farthest = int(distances.argmax())
        peaks.append((float(distances[farthest]), float(values[farthest])))
        distances[values == values[farthest]] = 0
    return peaks
