"""Puts sensors on one sample grid. A missing sample stays missing."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from gfcore.arrays import Floats
from launch.errors import listing
from launch.readers.assembly.resampling import resample
from launch.readers.limits import MAX_SAMPLES
from launch.readers.segments import Codes, Segment, Sensor, show_time
from launch.readers.settings import SourceSettings
from nodes.errors import SignalError

# Rates this close are one rate: float32 headers and measured clock rates differ by this much.
_SAME_RATE = 1e-6
# Rates this close are one rate too, if the recording ends before they drift half a sample apart.
_NEAR_RATE = 1e-4
# A clock strays less than this from its nominal rate.
_STRAY = 0.01
# A record that is moved by less than this fraction of a sample is not worth a note.
_JITTER = 0.1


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
    samples = np.full((len(sensors), width), np.nan)
    changes = _Changes()
    for row, first, sensor in zip(samples, firsts, sensors, strict=True):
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
