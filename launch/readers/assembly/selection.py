"""Applies `channel`, `station`, `start` and `end`, and refuses a mixture that needs them."""

from collections import defaultdict
from dataclasses import replace
from datetime import datetime
from fnmatch import fnmatchcase

import numpy as np

from launch.errors import listing
from launch.readers.errors import loose_suggestion
from launch.readers.limits import MAX_SAMPLES_READ
from launch.readers.segments import Codes, Segment, Sensor, show_time
from launch.readers.settings import SourceSettings, as_tuple, to_ns
from nodes.errors import SignalError


def matches(codes: Codes, key: str, patterns: tuple[str, ...]) -> bool:
    """Whether `source.channel` or `source.station`, as `key` says, lets a trace through."""
    if key == "channel":
        code, longer = codes.channel, f"{codes.location}.{codes.channel}"
    else:
        code, longer = codes.station, f"{codes.network}.{codes.station}"
    for pattern in patterns:
        # Only a pattern with dots sees the longer forms, or "*Z" would match station "XYZ".
        for name in (code, longer, str(codes)) if "." in pattern else (code,):
            if name == pattern or fnmatchcase(name.casefold(), pattern.casefold()):
                return True
    return not patterns


def may_select(codes: Codes, settings: SourceSettings) -> bool:
    """Whether a segment with these codes could end in a selected sensor."""
    channels = as_tuple(settings.channel)
    return not codes.station or (
        matches(codes, "station", as_tuple(settings.station))
        # A location code may yet be numbered, so dotted patterns wait for the sensors.
        and (matches(codes, "channel", channels) or "." in "".join(channels))
    )


def check_total(samples: int, place: object) -> None:
    """Refuses to hold this many samples before the selection is complete, if they are too many."""
    if samples > MAX_SAMPLES_READ:
        raise SignalError(
            f"{place}: the files hold more than {MAX_SAMPLES_READ:,} samples; list fewer in "
            "source.waveforms, or select with source.channel or source.station"
        )


def select_codes(
    sensors: list[Sensor], passed_over: set[Codes], settings: SourceSettings, place: str
) -> list[Sensor]:
    """The sensors that the patterns select. `passed_over` were left out while reading."""
    known = sorted({sensor.codes for sensor in sensors} | passed_over)
    for key in ("channel", "station"):
        patterns = as_tuple(getattr(settings, key))
        for pattern in patterns:
            if not any(matches(codes, key, (pattern,)) for codes in known):
                names = [getattr(codes, key) for codes in known]
                raise SignalError(
                    f'{place}: source.{key} "{pattern}" matches nothing'
                    f"{loose_suggestion(pattern, names)}; the {key}s are "
                    f"{listing((name or '(blank)' for name in names), 12)}"
                )
        sensors = [sensor for sensor in sensors if matches(sensor.codes, key, patterns)]
    if not sensors:
        raise SignalError(
            f"{place}: no trace matches both source.station and source.channel; "
            f"the traces are {listing(known)}"
        )
    return sensors


def check_components(
    sensors: list[Sensor], settings: SourceSettings, place: str, notes: list[str]
) -> None:
    """Asks for `source.channel` where a station has several, unless they are a table's columns."""
    by_station: dict[tuple[str, str], set[str]] = defaultdict(set)
    for sensor in sensors:
        by_station[sensor.codes.network, sensor.codes.station].add(sensor.codes.channel)
    crowded = [(station, names) for (_, station), names in by_station.items() if len(names) > 1]
    if crowded and settings.channel is None:
        station, names = crowded[0][0], sorted(crowded[0][1])
        vertical = [name for name in names if name.upper().endswith("Z")]
        example = "*Z" if len(vertical) == 1 else (vertical or names)[-1]
        if all(sensor.segments[0].gather for sensor in sensors):
            notes.append(
                f"each component ({listing(names, 12)}) of a station is a sensor; to keep one, "
                f'set source.channel = "{example}"'
            )
            return
        raise SignalError(
            f"{place}: station {station} has {len(names)} channels ({listing(names, 12)}); choose "
            f'with source.channel = "{example}", or make each a sensor with source.channel = "*"'
        )


def select_time(
    sensors: list[Sensor], settings: SourceSettings, place: str, notes: list[str]
) -> list[Sensor]:
    """The sensors cut to `start` and `end`, each segment beginning and ending on a real sample."""
    filled = [segment for sensor in sensors for segment in sensor.segments if len(segment.data)]
    if not filled:
        raise SignalError(
            f"{place}: the traces hold no samples; check source.waveforms, start and end"
        )
    first = min(segment.start_ns for segment in filled)
    last = max(segment.end_ns for segment in filled)
    start = _moment_ns(settings.start, first, first)
    end = _moment_ns(settings.end, first, last)
    kept, empty = [], []
    for sensor in sensors:
        pieces = (_real_part(s.cut(s.index_of(start), s.index_of(end))) for s in sensor.segments)
        segments = sorted((s for s in pieces if len(s.data)), key=lambda s: s.start_ns)
        if segments:
            kept.append(replace(sensor, segments=tuple(segments)))
        else:
            empty.append(sensor.codes)
    if not kept and (settings.start, settings.end) == (None, None):
        raise SignalError(f"{place}: every sample is missing or NaN; check source.waveforms")
    if not kept:
        raise SignalError(
            f"{place}: no samples between source.start and source.end; the recording runs from "
            f"{show_time(first)} to {show_time(last)} ({(last - first) / 1e9:g} s)"
        )
    if empty:
        notes.append(f"left out for having no samples in the time used: {listing(empty)}")
    return kept


def _moment_ns(moment: datetime | float | None, origin_ns: int, default: int) -> int:
    if moment is None:
        return default
    return to_ns(moment) if isinstance(moment, datetime) else origin_ns + round(moment * 1e9)


def _real_part(segment: Segment) -> Segment:
    if segment.data.dtype.kind != "f":
        return segment
    real = np.isfinite(segment.data)
    if not real.any():
        return segment.cut(0, 0)
    return segment.cut(int(real.argmax()), len(real) - int(real[::-1].argmax()))
