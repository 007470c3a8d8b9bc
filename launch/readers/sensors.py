"""From segments to sensors: which segments are wanted, which are one sensor, and what it is called.

`source.channel`, `station`, `start` and `end` select among the segments, and a mixture that needs
one of those keys is refused. Each sensor then gets a unique short name, which names its node, and a
unique id that fits miniSEED, which names its output.

`channel` and `station` take shell patterns, in any letter case. A pattern with a dot also matches
`LOC.CHA`, `NET.STA` or the whole id.

`start` and `end` are UTC times, or seconds from the first selected sample. Each rounds to the
nearest sample, and the sample at `end` is left out.

- A trace with a station code keeps its id. Its node is named after the station, with more of the id
  where that is not unique (`D01_HHZ`).
- Unnamed traces, as in SEG-2, SEG-Y and `.npy`, become `XX.T001..`, `XX.T002..` in order, or are
  named after their files if each has its own. Files that follow one another in time continue the
  same sensors, and files that cover the same time add sensors.
- Traces with the same id and time but different samples become separate sensors, numbered in the
  location code.
- Codes too long for miniSEED appear in full in `windows.csv`. The decoded file shortens them, or
  uses `S0001`, `S0002` where they would then collide.
"""

import re
from collections import Counter, defaultdict
from dataclasses import replace
from datetime import datetime
from fnmatch import fnmatchcase
from itertools import count
from pathlib import Path

import numpy as np

from launch.errors import listing, one_line
from launch.readers import paging
from launch.readers.access import MAX_SAMPLES_READ, loose_suggestion
from launch.readers.recording import Codes, Segment, Sensor, show_time
from launch.readers.settings import SourceSettings, as_tuple, to_ns
from nodes.errors import SignalError
from nodes.miniseed import CODE_LENGTHS
from nodes.wire.manifest import MAX_SENSORS

#: SEED's network code for data that has none.
NO_NETWORK = "XX"
# Two traces of one id that differ are two sensors if they share this much of the longer one, or
# half of it from the same start. A smaller share is a clock step or a record sent twice.
_SIMULTANEOUS = 0.9
_UNFIT = re.compile(r"[^!-~]|\.")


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
    paging.touched(segment.data.nbytes)
    if not real.any():
        return segment.cut(0, 0)
    return segment.cut(int(real.argmax()), len(real) - int(real[::-1].argmax()))


def group(segments: list[Segment], notes: list[str]) -> list[Sensor]:
    """Sensors with unique codes, in the order in which the files first mention them."""
    order = {segment: index for index, segment in enumerate(segments)}
    by_codes: dict[Codes, list[Segment]] = defaultdict(list)
    for segment in segments:
        by_codes[segment.codes].append(segment)
    lanes = [lane for same in by_codes.values() for lane in _separate(same)]
    lanes.sort(key=lambda lane: min(order[segment] for segment in lane))

    copies = Counter(lane[0].codes for lane in lanes)
    taken = set(by_codes)
    numbers: dict[object, int] = defaultdict(int)
    file_names = _file_names([lane for lane in lanes if not lane[0].codes.station])
    sensors = []
    for lane in lanes:
        original = codes = lane[0].codes
        # Unnamed components are counted apart, so that they make up stations T001, T002, ...
        series = original if original.station else original.channel
        while codes in taken and (copies[original] > 1 or not original.station):
            numbers[series] += 1
            codes = _numbered(original, numbers[series])
            if not original.station and (name := file_names.pop(lane[0].path, None)):
                codes = codes._replace(station=name)
        taken.add(codes)
        lane.sort(key=lambda segment: segment.start_ns)
        number = lane[0].number if original.station else numbers[series]
        sensors.append(Sensor(codes, tuple(lane), number))

    if unnamed := [sensor.codes.station for sensor in sensors if sensor.number is not None]:
        notes.append(f"traces with no station code are named {listing(unnamed, 3)}")
    if shared := [codes for codes, n in copies.items() if n > 1 and codes.station]:
        notes.append(
            "different traces share an id and a time, so each is a sensor of its own, "
            f"numbered in its location code: {listing(shared)}"
        )
    return sensors


def _file_names(lanes: list[list[Segment]]) -> dict[Path, str]:
    """A station code for each file, if each of several unnamed sensors has one file to itself."""
    paths = {segment.path for lane in lanes for segment in lane}
    names = {path: one_line(path.name.partition(".")[0]) for path in paths}
    alone = len(set(names.values())) == len(paths) == len(lanes) == len({s[0].path for s in lanes})
    return names if alone and len(lanes) > 1 else {}


def trace_name(number: int) -> str:
    """The station code of a trace that has none."""
    return f"T{number:03d}"


def _numbered(codes: Codes, number: int) -> Codes:
    if codes.station:
        return codes._replace(location=f"{codes.location}{number:02d}")
    return codes._replace(network=codes.network or NO_NETWORK, station=trace_name(number))


def _separate(segments: list[Segment]) -> list[list[Segment]]:
    """Splits the segments of one id into as many lanes as there are sensors behind it."""
    # A gather stays together and in order, so that trace k of each file meets trace k of the next.
    gather_starts = {s.path: s.start_ns for s in reversed(segments) if s.gather}
    lanes: list[list[Segment]] = []
    index, previous = 0, None
    for segment in sorted(segments, key=lambda s: gather_starts.get(s.path, s.start_ns)):
        index = index + 1 if segment.gather and segment.path == previous else 0
        previous = segment.path
        while index < len(lanes) and _is_another_sensor(lanes[index][-1], segment):
            index += 1
        if index == len(lanes):
            lanes.append([])
        lanes[index].append(segment)
        if len(lanes) > MAX_SENSORS and not segment.gather:
            raise SignalError(
                f"{segment.path}: more than {MAX_SENSORS:,} sensors share the id {segment.codes}; "
                "give source.waveforms fewer traces"
            )
    return lanes


def _is_another_sensor(a: Segment, b: Segment) -> bool:
    shared = min(a.end_ns, b.end_ns) - max(a.start_ns, b.start_ns)
    shorter, longer = sorted((a.end_ns - a.start_ns, b.end_ns - b.start_ns))
    if a.gather or not a.codes.station:
        return shared > shorter / 2
    shift = a.index_of(b.start_ns)
    if shared < (_SIMULTANEOUS if shift else 0.5) * longer:
        return False
    ours = a.cut(shift, shift + len(b.data)).data
    theirs = b.cut(-shift, len(a.data) - shift).data
    # A copy with a few repaired samples is still the same sensor.
    return len(ours) != len(theirs) or bool(np.mean((ours < theirs) | (ours > theirs)) > 0.5)


def short_names(all_codes: list[Codes]) -> list[str]:
    """The station code, with as much more of the id as tells the station's sensors apart."""
    by_station: dict[str, list[Codes]] = defaultdict(list)
    for codes in all_codes:
        by_station[codes.station].append(codes)
    varying = {
        station: [len(set(column)) > 1 for column in zip(*same, strict=True)]
        for station, same in by_station.items()
    }
    names = []
    for codes in all_codes:
        parts = [p for i, p in enumerate(codes) if p and (i == 1 or varying[codes.station][i])]
        names.append("_".join(parts))
    return unique(names)


def unique(names: list[str]) -> list[str]:
    """The names, with a number added to each repeat."""
    taken, seen, result = set(names), set(), []
    for name in names:
        if name in seen:
            name = next(new for n in count(2) if (new := f"{name}_{n}") not in taken)
            taken.add(name)
        seen.add(name)
        result.append(name)
    return result


def output_ids(all_codes: list[Codes], notes: list[str]) -> list[str]:
    """Unique ids that fit a miniSEED header. An id that already fits is kept."""
    fitted = [_fitted(codes) for codes in all_codes]
    claims = Counter(fitted)
    taken, serials, ids = set(fitted), count(1), []
    for codes, new in zip(all_codes, fitted, strict=True):
        # Cutting "GEO1001" and "GEO1002" to one code would be no use, so those get serial numbers.
        if new != codes and claims[new] > 1:
            while new in taken:
                new = new._replace(station=f"S{next(serials):04d}")
            taken.add(new)
        ids.append(str(new))
    changes = [f"{a} as {b}" for a, b in zip(all_codes, ids, strict=True) if str(a) != b]
    if changes:
        notes.append(f"ids that do not fit miniSEED are written shorter: {listing(changes, 3)}")
    return ids


def _fitted(codes: Codes) -> Codes:
    def fit(code: str, length: int) -> str:
        # Old formats have channel codes such as "S Z", which miniSEED holds as they are.
        spaced = len(code) <= length and not _UNFIT.search(code.replace(" ", ""))
        return code if spaced else _UNFIT.sub("", code)[:length]

    network, station, location, channel = map(fit, codes, CODE_LENGTHS)
    # The last letter of a channel code is its component.
    if len(whole := _UNFIT.sub("", codes.channel)) > len(channel):
        channel = channel[:-1] + whole[-1]
    return Codes(network, station or "S", location, channel)
