"""From `[source]` to a `Recording`: read, group into sensors, select, align and place.

The files of `source.waveforms` are found and unpacked, and each goes to the reader of its format,
which returns segments. An ObsPy stream or a NumPy array that the caller holds gives segments too.
From there all sources take one path, `assemble`.

A name that exists as written is not a pattern, so `survey [2]/*.sac` works. In a folder, glob or
archive, the reader skips files of unknown format. It also skips workbooks, `.mat` and fibre-optic
files that lie beside other recordings. In an SDS archive, files of other stations, and of days
outside dated `start` and `end`, are not opened.

Seismic files, fibre-optic files and archives are recognised by their content, and tables and arrays
by their suffix. CSV is `.csv` or `.tsv`, or also `.txt`, `.dat`, `.asc` or `.log` when the file is
named outright. `source.format` overrides both. Odd files are read by these rules:

- A file with no date starts at 1970-01-01.
- Overlapping records that agree are merged. Where they disagree, `overlap` decides.
- Sensors that start a fraction of a sample apart are coded with the others' nearest sample. The
  output keeps each true start, to the microsecond. A later record that is off its channel's sample
  times is moved to the nearest one.
- Nearly equal rates, such as 99.99998 and 100 Hz, both become the rounder one. They must be within
  1 part in 10⁶, or within 1 in 10⁴ while no record drifts half a sample.
- If miniSEED's stamps drift from its nominal rate, that rate is used, with a note, unless `clock`
  says otherwise.
- If SEG-Y trace headers give zero or a wrong number of samples, the binary header's number is used,
  provided that the fixed-length flag is set or the file's size fits that number.
- In a SEG-Y or SU file with several shots, each geophone becomes a sensor. The shots stand at their
  times, or end to end if those overlap.
- A table's fill values, such as −9999, are gaps if they lie over three times the column's range
  away from its other values.
- A spike over ten times every other sample is kept, with a note, unless `valid` excludes it.
- Text logs, and channels at 0 Hz or with no samples, are skipped. Constant channels are kept.
- A miniSEED file that is cut short is read up to its last whole record.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from gfcore.arrays import Floats
from launch.errors import listing
from launch.readers import fibre, grid, paging, seismic
from launch.readers.access import (
    MAX_FILE_BYTES,
    SDS_NAME,
    Detail,
    LeftOut,
    blamed_on,
    checked_size,
    expand,
    loose_suggestion,
)
from launch.readers.archives import unpacked
from launch.readers.grid import note_spikes, without_stated
from launch.readers.positions import locate
from launch.readers.recording import Channel, Codes, Recording, Segment, Sensor
from launch.readers.sensors import (
    check_components,
    check_total,
    group,
    may_select,
    output_ids,
    select_codes,
    select_time,
    short_names,
    unique,
)
from launch.readers.settings import SourceSettings, as_tuple
from launch.readers.tables import arrays, sheets
from launch.readers.tables.sheets import with_components
from nodes.errors import SignalError
from nodes.miniseed import MAX_SEAMLESS_RATE
from nodes.wire.manifest import MAX_SENSORS

# Past this, squares and sums of samples overflow. Only a damaged file has such values.
_MAX_MAGNITUDE = 1e100
# Notes about single files, past which the rest are only counted.
_MAX_FILE_NOTES = 12

_TABLE_READERS = {
    "CSV": sheets.read_csv,
    "XLSX": sheets.read_xlsx,
    "NPY": arrays.read_npy,
    "NPZ": arrays.read_npz,
    "MAT": arrays.read_mat,
}
_SUFFIXES = {f".{name.lower()}": name for name in _TABLE_READERS}
# ObsPy's text formats use these too, so they mean CSV only when it knows nothing better.
_TEXT_SUFFIXES = (".txt", ".dat", ".asc", ".log")
# Formats that are seldom the recording where they lie in a folder beside others.
_COMPANIONS = ("XLSX", "MAT", "DAS")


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
    sensors = select_codes(group(segments, notes), passed_over, settings, place)
    sensors = select_time(sensors, settings, place, notes)
    check_components(sensors, settings, place, notes)
    if len(sensors) > MAX_SENSORS:
        raise SignalError(
            f"{place}: {len(sensors):,} sensors is past the limit of {MAX_SENSORS:,}; select "
            f'fewer with source.station (the first is "{sensors[0].codes.station}")'
        )
    rate = grid.common_rate(sensors, settings, place, notes)
    _check_stated_rate(sensors, settings, place)
    samples, firsts = grid.align(sensors, rate, settings, place, notes)

    # Disputed samples and resampling can take away a sensor's ends, or all of it.
    alive = [bool(np.isfinite(row).any()) for row in paging.Rows(samples)]
    if not any(alive):
        raise SignalError(f"{place}: no samples remain; check source.overlap and source.resample")
    if not all(alive):
        lost = [sensor.codes for sensor, kept in zip(sensors, alive, strict=True) if not kept]
        notes.append(f"left out, as no samples remain: {listing(lost)}")
        rows = np.flatnonzero(alive)
        sensors, firsts = [sensors[i] for i in rows], [firsts[i] for i in rows]
        for target, row in enumerate(paging.Rows(samples[index] for index in rows)):
            samples[target] = row
        samples = samples[: len(rows)]
    channels = _channels(sensors, samples, firsts, rate, notes)
    start = min(channel.first for channel in channels)
    stop = max(channel.first + channel.length for channel in channels)
    channels = [replace(channel, first=channel.first - start) for channel in channels]
    samples = samples[:, start:stop]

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
    segments, passed_over, total, shelf = [], set(), 0, paging.Shelf()
    for segment in found:
        if not may_select(segment.codes, settings):
            passed_over.add(segment.codes)
            continue
        check_total(total := total + len(segment.data), place)
        segment = without_stated(segment, settings, notes)
        segments.append(replace(segment, data=shelf.keep(segment.data)))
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
    channels, rows = [], paging.Rows(samples)
    for sensor, row, planned, name in zip(sensors, rows, firsts, names, strict=True):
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
    for channel, row in zip(channels, paging.Rows(samples), strict=True):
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


_SUFFIXES |= {".tsv": "CSV", ".geocsv": "CSV", ".xlsm": "XLSX"}


def read_files(settings: SourceSettings, notes: list[str]) -> Iterator[Segment]:
    """The segments of every file, in order."""
    return with_components(_read_all(settings, notes), settings, notes)


def _read_all(settings: SourceSettings, notes: list[str]) -> Iterator[Segment]:
    stated = _stated_format(settings)
    named = {Path(pattern) for pattern in as_tuple(settings.waveforms)}
    skipped, companions, found = [], [], False
    for path in _paths(settings, named):
        if unwanted := _unwanted_day(path, settings, notes):
            yield unwanted
            continue
        for shown, file in unpacked(path):
            # Folders, globs and archives also sweep up logs and read-me files.
            asked_for = shown in named
            format_name = stated or _detect(file, asked_for) if checked_size(file) else None
            if format_name is None and asked_for:
                raise _unknown(shown, file)
            if format_name is None:
                skipped.append(shown.name)
            elif format_name in _COMPANIONS and not (asked_for or stated or file != path):
                companions.append((path, format_name))
            else:
                found = True
                yield from _read(file, shown, format_name, settings, notes)
    for path, format_name in companions:
        if found:
            skipped.append(path.name)
        else:
            yield from _read(path, path, format_name, settings, notes)
    if skipped:
        notes.insert(
            0, f"skipped as empty or of another format (source.format): {listing(skipped)}"
        )


def _paths(settings: SourceSettings, named: set[Path]) -> Iterator[Path]:
    """Each file once, and not the station list that a folder holds beside them."""
    seen = set()
    if settings.stations:
        seen = {path.resolve() for path in expand(settings.stations, "stations")} - named
    patterns = as_tuple(settings.waveforms)
    for path in [path for pattern in patterns for path in expand(pattern, "waveforms")]:
        if path.resolve() not in seen:
            seen.add(path.resolve())
            checked_size(path)
            yield path


def _read(
    path: Path, shown: Path, format_name: str, settings: SourceSettings, notes: list[str]
) -> Iterable[Segment]:
    if format_name == "DAS":
        # These run to gigabytes, and only the chosen channels are read.
        return fibre.read_fibre(path, shown, settings, notes)
    checked_size(path, MAX_FILE_BYTES)
    if format_name in _TABLE_READERS:
        return _TABLE_READERS[format_name](path, shown, settings, notes)
    return seismic.read_seismic(path, shown, format_name, settings, notes)


def _unwanted_day(path: Path, settings: SourceSettings, notes: list[str]) -> Segment | None:
    """A segment without samples for an SDS file whose name shows that it need not be read."""
    if not (match := SDS_NAME.fullmatch(path.name)):
        return None
    codes, start, end = Codes(*match.groups()[:4]), settings.start, settings.end
    day = datetime(int(match[5]), 1, 1, tzinfo=UTC) + timedelta(int(match[6]) - 1)
    # A day's last record runs into the next. Seconds count from the first day, so that is needed.
    dated = not isinstance(start, float) and not isinstance(end, float)
    early = isinstance(start, datetime) and day + timedelta(2) <= start
    late = isinstance(end, datetime) and day - timedelta(1) >= end
    if dated and (early or late):
        notes.append(Detail("SDS files of days far from source.start to source.end are not read"))
    elif may_select(codes, settings):
        return None
    return Segment(codes, 0, 1.0, np.zeros(0), path)


def _stated_format(settings: SourceSettings) -> str | None:
    if settings.format is None:
        return None
    name = settings.format.upper().replace("-", "").replace(" ", "").replace("MINISEED", "MSEED")
    known = (*_TABLE_READERS, "DAS", *seismic.formats())
    if name not in known:
        raise SignalError(
            f'source.format: "{settings.format}" is not read{loose_suggestion(name, known)}; '
            f"the formats are {', '.join(known)}"
        )
    return name


def _detect(path: Path, asked_for: bool) -> str | None:
    suffix = path.suffix.lower()
    if suffix in _SUFFIXES:
        return _SUFFIXES[suffix]
    with blamed_on(path), path.open("rb") as file:
        if fibre.is_fibre(file.read(8)):
            return "DAS"
    fallback = "CSV" if asked_for and suffix in _TEXT_SUFFIXES else None
    return seismic.detect_format(path) or fallback


def _unknown(shown: Path, path: Path) -> SignalError:
    if not checked_size(path):
        return SignalError(f"{shown}: the file is empty; take it out of source.waveforms")
    if path.suffix.lower() in (".xls", ".ods"):
        return SignalError(f"{shown}: this kind of workbook is not read; save it as .xlsx or CSV")
    return SignalError(
        f"{shown}: not a waveform format that is recognised, nor named {', '.join(_SUFFIXES)}; "
        'if you know the format, set source.format, as "SU" or "CSV"'
    )


def recording_from(data: Any, settings: SourceSettings) -> Recording:
    """What `read_recording` would make of `data` in a file. `data` is left unchanged.

    It is a `Stream`, a `Trace`, or an array of (samples,), (samples, sensors) or (sensors,
    samples), in which NaN and masked values are gaps. Raises only `SignalError`.
    """
    place = Path("the array" if isinstance(data, np.ndarray) else "the stream")
    return assemble(
        lambda notes: _segments_in_memory(data, place, settings, notes), settings, str(place)
    )


def _segments_in_memory(
    data: Any, place: Path, settings: SourceSettings, notes: list[str]
) -> list[Segment]:
    if isinstance(data, np.ndarray):
        if np.ma.isMaskedArray(data):
            data = np.where(np.ma.getmaskarray(data), np.nan, np.asarray(data))
        return arrays.read_array(np.asarray(data), place, settings, notes)

    from obspy import Stream, Trace

    if not isinstance(data, Stream | Trace):
        raise SignalError(
            f"waveforms are an ObsPy Stream or Trace or a NumPy array, not {type(data).__name__}"
        )
    traces = [data] if isinstance(data, Trace) else data
    # Traces with no codes, as those of a shot, are one sensor each.
    gather = not any(trace.stats.station for trace in traces)
    return seismic.segments_of(traces, place, gather, settings, notes)
