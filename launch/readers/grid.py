"""Puts sensors on one sample grid. A missing sample stays missing.

Fill values are told from samples, and spikes are reported. A sensor that must change its rate is
resampled one stretch at a time, so that the filter never reaches across a gap or past an end.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfcore.arrays import Floats
from launch.errors import listing
from launch.readers import paging
from launch.readers.access import MAX_SAMPLES
from launch.readers.recording import Codes, Segment, Sensor, show_time
from launch.readers.settings import SourceSettings
from nodes.errors import SignalError
from nodes.miniseed import stretches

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

# The anti-alias filter is flat to 80% of the new Nyquist frequency and 80 dB down at it.
_CUTOFF = 0.9
_HALF_LENGTH = 26  # in output samples
_KAISER_BETA = 7.9
_SPLINE_ORDER = 5
# Input samples within which the spline feels an end.
_SPLINE_REACH = 16
# Rounding must not cost a stretch the output sample that falls on its first or last input.
_SLACK = 1e-3

# Rates this close are one rate: float32 headers and measured clock rates differ by this much.
_SAME_RATE = 1e-6
# Rates this close are one rate too, if the recording ends before they drift half a sample apart.
_NEAR_RATE = 1e-4
# A clock strays less than this from its nominal rate.
_STRAY = 0.01
# A record that is moved by less than this fraction of a sample is not worth a note.
_JITTER = 0.1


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
    rows = zip(ids, paging.Rows(samples), strict=True)
    peaks = sorted(
        ((*peak, name) for name, row in rows for peak in _peaks(row)),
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


@dataclass
class _Changes:
    """The sensors whose records had to be reconciled, by kind."""

    moved: list[Codes] = field(default_factory=list)
    repeated: list[Codes] = field(default_factory=list)
    conflicting: list[Codes] = field(default_factory=list)


def common_rate(
    sensors: list[Sensor], settings: SourceSettings, place: str, notes: list[str]
) -> float:
    """The grid's rate: `source.resample`, or the one that all the sensors have."""
    by_rate: dict[float, list[Codes]] = defaultdict(list)
    for sensor in sensors:
        for segment in sensor.segments:
            by_rate[segment.rate].append(sensor.codes)
    # The nominal rate is the one with the fewest digits: 100 rather than 99.99998.
    rate = settings.resample or min(by_rate, key=lambda r: (len(f"{r:.12g}"), -len(by_rate[r]), r))
    segments = [segment for sensor in sensors for segment in sensor.segments]
    others = sorted({segment.rate for segment in segments if not _has_rate(segment, rate)})
    if others and not settings.resample:
        found = [f"{r:.9g} Hz ({listing(by_rate[r], 2)})" for r in sorted(by_rate)]
        raise SignalError(
            f"{place}: the sample rates differ: {'; '.join(found[:6])}. Select one with "
            f"source.channel or source.station, or set source.resample = "
            f"{_advised(list(by_rate)):.9g}"
        )
    if others:
        notes.append(f"resampled from {listing(f'{r:.9g}' for r in others)} Hz to {rate:.9g} Hz")
    if near := [s for s in segments if s.rate != rate and _has_rate(s, rate)]:
        drift = max(abs(s.rate / rate - 1) * len(s.data) for s in near)
        notes.append(
            f"{listing(f'{s.rate:.9g}' for s in near)} Hz is taken as {rate:.9g} Hz, which moves "
            f"a record's end by up to {drift:.2g} samples"
        )
    return rate


def _advised(rates: list[float]) -> float:
    """The lowest of the rates, or the nominal one that it is a measure of: 50 for 49.9986."""
    lowest = min(rates)
    near = [rate for rate in rates if rate / lowest - 1 < _STRAY]
    if abs((rounded := float(f"{lowest:.2g}")) / lowest - 1) < _STRAY / 10:
        near.append(rounded)
    return min(near, key=lambda rate: (len(f"{rate:.12g}"), rate not in rates, rate))


def _has_rate(segment: Segment, rate: float) -> bool:
    error = abs(segment.rate / rate - 1)
    return error <= _SAME_RATE or (error <= _NEAR_RATE and error * len(segment.data) < 0.5)


def align(
    sensors: list[Sensor], rate: float, settings: SourceSettings, place: str, notes: list[str]
) -> tuple[Floats, list[int]]:
    """(N, T) samples with NaN gaps, and the grid index of each sensor's `start_ns`."""
    origin = min(sensor.start_ns for sensor in sensors)
    firsts = [int((sensor.start_ns - origin) * rate / 1e9 + 0.5) for sensor in sensors]
    width = max(first + _length(s, rate) for first, s in zip(firsts, sensors, strict=True))
    if len(sensors) * width > MAX_SAMPLES:
        latest = max(sensors, key=lambda sensor: sensor.end_ns)
        raise SignalError(
            f"{place}: {len(sensors):,} sensors at {rate:g} Hz from {show_time(origin)} to "
            f"{show_time(latest.end_ns)} (in {latest.segments[-1].path.name}) make "
            f"{len(sensors) * width:,} samples, gaps included, past the limit of {MAX_SAMPLES:,}; "
            "select less with source.start, source.end or source.station"
        )
    samples = paging.gaps(len(sensors), width)
    changes = _Changes()
    for row, first, sensor in zip(paging.Rows(samples), firsts, sensors, strict=True):
        _fill(row[first:], sensor, rate, settings.overlap, changes)

    if changes.moved:
        notes.append(
            "records that start between their channel's samples are moved to the nearest: "
            + listing(changes.moved)
        )
    if changes.repeated:
        notes.append(f"overlapping records that agree are merged: {listing(changes.repeated)}")
    if changes.conflicting:
        outcome = "are gaps" if settings.overlap == "gap" else f"come from the {settings.overlap}"
        notes.append(
            f"samples where overlapping records disagree {outcome} (source.overlap): "
            + listing(changes.conflicting)
        )
    return samples, firsts


def _offset(sensor: Sensor, segment: Segment, rate: float) -> float:
    """Samples from the sensor's start to the segment's."""
    # By the sensor's own clock, so that a run of files at 99.99998 Hz joins with no false gap.
    own = segment.rate if _has_rate(segment, rate) else rate
    return (segment.start_ns - sensor.start_ns) * own / 1e9


def _length(sensor: Sensor, rate: float) -> int:
    """Enough samples to hold the sensor."""
    return max(
        int(_offset(sensor, s, rate) + 0.5) + len(s.data)
        if _has_rate(s, rate)
        else int(_offset(sensor, s, rate) + len(s.data) * rate / s.rate) + 2
        for s in sensor.segments
    )


def _fill(row: Floats, sensor: Sensor, rate: float, overlap: str, changes: _Changes) -> None:
    """Writes the sensor into an all-NaN `row` that begins at its first sample."""
    pieces: list[tuple[float, Floats]] = []
    foreign: dict[float, list[Segment]] = defaultdict(list)
    for segment in sensor.segments:
        if _has_rate(segment, rate):
            pieces.append((_offset(sensor, segment, rate), segment.data))
        else:
            foreign[segment.rate].append(segment)
    # Records are joined before resampling, or every join would be an edge for the filter.
    for own_rate, segments in foreign.items():
        for run in _runs(Sensor(sensor.codes, tuple(segments))):
            joined = np.full(_length(run, own_rate), np.nan)
            _fill(joined, run, own_rate, overlap, changes)
            offset = (run.start_ns - sensor.start_ns) * rate / 1e9
            pieces.extend(resample(joined, offset, rate / own_rate))

    disputed = []
    for offset, data in sorted(pieces, key=lambda piece: piece[0]):
        index = int(offset + 0.5)
        if abs(offset - index) > _JITTER:
            changes.moved.append(sensor.codes)
        target = row[index : index + len(data)]
        real = np.isfinite(data)
        both = real & ~np.isnan(target)
        if both.any():
            differ = both & (target != data)
            (changes.conflicting if differ.any() else changes.repeated).append(sensor.codes)
            disputed.append(index + np.flatnonzero(differ))
        np.copyto(target, data, where=real if overlap == "last" else real & ~both)
    if overlap == "gap" and disputed:
        row[np.concatenate(disputed)] = np.nan


def _runs(sensor: Sensor) -> list[Sensor]:
    """The sensor, split wherever a sample or more is missing between segments."""
    runs: list[list[Segment]] = []
    end = 0
    for segment in sensor.segments:
        if not runs or segment.index_of(end) < 0:
            runs.append([])
            end = segment.end_ns
        runs[-1].append(segment)
        end = max(end, segment.end_ns)
    return [Sensor(sensor.codes, tuple(run)) for run in runs]
