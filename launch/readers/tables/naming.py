"""Names the sensors of tables: by their headings, or by their files."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from launch.errors import listing, one_line
from launch.readers.assembly.samples import without_fills
from launch.readers.assembly.selection import check_total, may_select
from launch.readers.assembly.sensors import NO_NETWORK
from launch.readers.segments import Codes, Segment
from launch.readers.settings import SourceSettings
from launch.readers.tables.table import key
from launch.readers.tables.time.sampling import Timing
from nodes.errors import SignalError
from nodes.wire.manifest import MAX_SENSORS

# Headings of a lone column that say what is measured, not by which sensor.
_QUANTITIES = ("value", "values", "data", "amplitude", "counts", "signal", "sample", "samples")
_COMPONENT = re.compile(
    r"(?:[a-z]+ )*(?:[avgdm]?[xyz]|[enrt]|ew|ns|ud|[bhesdc][hnlp][zne12]|east|north|up|vertical"
    r"|vert|radial|transverse|tran|long|longitudinal)(?: axis)?"
)


def is_quantity(names: Sequence[str]) -> bool:
    return len(names) == 1 and key(names[0]) in _QUANTITIES


def codes_of(name: str) -> Codes:
    """The codes in a station's name, or in a whole trace id."""
    parts = name.split(".")
    return Codes(*parts) if len(parts) == 4 else Codes(NO_NETWORK, name)


def segments_of(
    path: Path,
    values: NDArray[Any],
    codes: Sequence[Codes],
    timing: Timing,
    settings: SourceSettings,
    notes: list[str],
) -> list[Segment]:
    """A segment for each column of (rows, sensors) `values`."""
    if len(codes) > 16 * MAX_SENSORS:
        raise SignalError(
            f"{path}: {len(codes):,} sensors is past the limit of {MAX_SENSORS:,}; "
            "check source.sensors_in"
        )
    columns: Iterable[NDArray[Any]] = timing.spread(path, values).T
    if settings.missing is None:
        columns = (without_fills(column, notes) for column in columns)
    return [
        Segment(own, timing.start_ns, timing.rate, column, path, gather=True)
        for own, column in zip(codes, columns, strict=True)
    ]


def with_components(
    segments: Iterable[Segment], settings: SourceSettings, notes: list[str]
) -> Iterator[Segment]:
    """The segments, those of tables that are one station each being named after their files.

    Such tables cover the same time and have the same headings, which are those of components.
    """
    held: list[Segment] = []
    total = 0
    for segment in segments:
        if _is_headed(segment) or (held and may_select(segment.codes, settings)):
            check_total(total := total + len(segment.data), segment.path)
            held.append(segment)
        else:
            yield segment
    columns = [segment for segment in held if _is_headed(segment)]
    stated = settings.components
    if not (columns and (stated or (stated is None and _are_stations(columns)))):
        yield from held
        return
    stations = _stations(list(dict.fromkeys(segment.path for segment in columns)))
    notes.append(
        f"each table is one station, named after its file (source.components): "
        f"{listing(stations.values(), 3)}"
    )
    for segment in held:
        codes = Codes(NO_NETWORK, stations.get(segment.path, ""), "", segment.codes.station)
        yield replace(segment, codes=codes) if _is_headed(segment) else segment


def _is_headed(segment: Segment) -> bool:
    """Whether it is a table's column, named by nothing but its heading."""
    codes = segment.codes
    return segment.gather and bool(codes.station) and codes == Codes(NO_NETWORK, codes.station)


def _are_stations(columns: list[Segment]) -> bool:
    by_name: dict[str, list[Segment]] = defaultdict(list)
    for column in columns:
        by_name[column.codes.station].append(column)
    if len(by_name) > 1 and not all(_COMPONENT.fullmatch(key(name)) for name in by_name):
        return False
    commonest = max(by_name.values(), key=len)
    same = sorted(commonest, key=lambda segment: segment.start_ns)
    return any(
        a.path != b.path and 2 * (a.end_ns - b.start_ns) > a.end_ns - a.start_ns
        for a, b in pairwise(same)
    )


def _stations(paths: list[Path]) -> dict[Path, str]:
    """Each file's name, or its folder's where only those differ."""
    stems = [path.name.partition(".")[0] for path in paths]
    folders = [path.parent.name for path in paths]
    choices = (stems, [path.stem for path in paths], folders)
    names = max(choices, key=lambda names: len(set(names)))
    return {path: one_line(name) for path, name in zip(paths, names, strict=True)}
