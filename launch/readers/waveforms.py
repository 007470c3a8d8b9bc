"""From `[source]` to a `Recording`: read, group into sensors, select, align, place."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from gfcore.arrays import Floats
from launch.errors import listing
from launch.readers.assembly import grid, selection
from launch.readers.assembly.samples import note_spikes, without_stated
from launch.readers.assembly.sensors import group, output_ids, short_names, unique
from launch.readers.errors import Detail, LeftOut, blamed_on
from launch.readers.files import read_files
from launch.readers.recording import Channel, Recording
from launch.readers.segments import Codes, Segment, Sensor
from launch.readers.settings import SourceSettings, as_tuple
from launch.readers.stations.positions import locate
from nodes.errors import SignalError
from nodes.storage.miniseed import MAX_SEAMLESS_RATE
from nodes.wire.manifest import MAX_SENSORS

# Past this, squares and sums of samples overflow. Only a damaged file has such values.
_MAX_MAGNITUDE = 1e100
# Notes about single files, past which the rest are only counted.
_MAX_FILE_NOTES = 12


def read_recording(settings: SourceSettings) -> Recording:
    """The sensors of `settings.waveforms` that the settings select. Raises only `SignalError`."""
    if settings.waveforms is None:
        raise SignalError("no waveforms to read; set source.waveforms")
    patterns = as_tuple(settings.waveforms)
    place = patterns[0] + (f" and {len(patterns) - 1} more" if len(patterns) > 1 else "")
    return assemble(lambda notes: read_files(settings, notes), settings, place)


def assemble(
    read: Callable[[list[str]], Iterable[Segment]], settings: SourceSettings, place: str
) -> Recording:
    """The recording in the segments that `read` gives. It is handed a list for its notes."""
    notes: list[str] = []
    with warnings.catch_warnings(), blamed_on(place):
        warnings.simplefilter("ignore")
        return _assemble(read(notes), settings, place, notes)


def _assemble(
    found: Iterable[Segment], settings: SourceSettings, place: str, notes: list[str]
) -> Recording:
    segments, passed_over = _collect(found, settings, place, notes)
    sensors = selection.select_codes(group(segments, notes), passed_over, settings, place)
    sensors = selection.select_time(sensors, settings, place, notes)
    selection.check_components(sensors, settings, place, notes)
    if len(sensors) > MAX_SENSORS:
        raise SignalError(
            f"{place}: {len(sensors):,} sensors is past the limit of {MAX_SENSORS:,}; select "
            f'fewer with source.station (the first is "{sensors[0].codes.station}")'
        )
    rate = grid.common_rate(sensors, settings, place, notes)
    _check_stated_rate(sensors, settings, place)
    samples, firsts = grid.align(sensors, rate, settings, place, notes)

    # Disputed samples and resampling can take away a sensor's ends, or all of it.
    alive = [bool(np.isfinite(row).any()) for row in samples]
    if not any(alive):
        raise SignalError(f"{place}: no samples remain; check source.overlap and source.resample")
    if not all(alive):
        lost = [sensor.codes for sensor, kept in zip(sensors, alive, strict=True) if not kept]
        notes.append(f"left out, as no samples remain: {listing(lost)}")
        rows = np.flatnonzero(alive)
        sensors, firsts = [sensors[i] for i in rows], [firsts[i] for i in rows]
        samples = samples[rows]
    channels = _channels(sensors, samples, firsts, rate, notes)
    start = min(channel.first for channel in channels)
    stop = max(channel.first + channel.length for channel in channels)
    channels = [replace(channel, first=channel.first - start) for channel in channels]
    samples = np.ascontiguousarray(samples[:, start:stop])

    _review(channels, samples, rate, place, notes)
    note_spikes([channel.id for channel in channels], samples, notes)
    positions = locate(sensors, settings, notes)
    details = tuple(str(note) for note in dict.fromkeys(notes) if isinstance(note, Detail))
    warned = tuple(str(note) for note in dict.fromkeys(notes) if not isinstance(note, Detail))
    return Recording(tuple(channels), samples, rate, positions, warned, details)


def _collect(
    found: Iterable[Segment], settings: SourceSettings, place: str, notes: list[str]
) -> tuple[list[Segment], set[Codes]]:
    """The segments that may be selected, and the codes of those that cannot be."""
    segments, passed_over, total = [], set(), 0
    for segment in found:
        if not selection.may_select(segment.codes, settings):
            passed_over.add(segment.codes)
            continue
        selection.check_total(total := total + len(segment.data), place)
        segments.append(without_stated(segment, settings, notes))
    plain = [note for note in dict.fromkeys(notes) if not isinstance(note, Detail | LeftOut)]
    if surplus := set(plain[_MAX_FILE_NOTES:]):
        notes[:] = [note for note in notes if note not in surplus]
        notes.append(f"and {len(surplus)} more notes on single files")
    if not segments and not passed_over:
        reason = f" ({notes[-1]})" if notes else ""
        raise SignalError(
            f"{place}: holds no samples{reason}; check source.waveforms, in which ** stands for "
            "subfolders"
        )
    return segments, passed_over


def _check_stated_rate(sensors: list[Sensor], settings: SourceSettings, place: str) -> None:
    rates = {segment.rate for sensor in sensors for segment in sensor.segments}
    if settings.rate and not np.isclose(list(rates), settings.rate, rtol=1e-4, atol=0).any():
        raise SignalError(
            f"{place}: is sampled at {min(rates):.9g} Hz, but source.rate is {settings.rate:g}; "
            "remove source.rate, or change the rate with source.resample"
        )


def _channels(
    sensors: list[Sensor], samples: Floats, firsts: list[int], rate: float, notes: list[str]
) -> list[Channel]:
    codes = [sensor.codes for sensor in sensors]
    names = zip(
        unique([str(c) for c in codes]), short_names(codes), output_ids(codes, notes), strict=True
    )
    channels = []
    for sensor, row, planned, name in zip(sensors, samples, firsts, names, strict=True):
        real = np.isfinite(row)
        first, stop = int(real.argmax()), len(real) - int(real[::-1].argmax())
        start_ns = sensor.start_ns + round((first - planned) * 1e9 / rate)
        channels.append(Channel(*name, first, stop - first, start_ns))
    return channels


def _review(
    channels: list[Channel], samples: Floats, rate: float, place: str, notes: list[str]
) -> None:
    """Notes what a user would want to know of the samples, and refuses impossible ones."""
    gappy, dead = [], []
    for channel, row in zip(channels, samples, strict=True):
        own = row[channel.first : channel.first + channel.length]
        low, high = np.nanmin(own), np.nanmax(own)
        if max(-low, high) > _MAX_MAGNITUDE:
            raise SignalError(
                f"{place}: {channel.id} reaches {max(-low, high):.3g}, past the limit of "
                f"{_MAX_MAGNITUDE:g}; if that is no sample, set source.missing or source.valid"
            )
        if missing := int(np.isnan(own).sum()):
            gappy.append(f"{channel.id} ({missing:,})")
        if low == high and channel.length > 1:
            dead.append(channel.id)
    if gappy:
        notes.append(f"missing samples stay gaps: {listing(gappy)}")
    if dead:
        notes.append(f"dead channels, kept with their one constant value: {listing(dead)}")
    if rate > MAX_SEAMLESS_RATE:
        notes.append(
            f"miniSEED counts microseconds, so at {rate:g} Hz the output may show false gaps"
        )
