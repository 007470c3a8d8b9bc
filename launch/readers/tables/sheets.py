"""Waveforms in CSV, GeoCSV and workbooks: a column for each sensor, or a row for each sample.

`headings` finds the samples, `roles` picks the sensors' columns, `clocks` gives each row a time,
and `sampling` fits an even rate to those times. Sensors are named after their headings, or after
their files.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from launch.errors import listing, one_line
from launch.readers.access import Detail
from launch.readers.grid import without_fills
from launch.readers.recording import Codes, Segment
from launch.readers.sensors import NO_NETWORK, check_total, may_select
from launch.readers.settings import SourceSettings
from launch.readers.tables.clocks import read_timing
from launch.readers.tables.headings import Facts, Layout, in_titles, read_facts, split_headings
from launch.readers.tables.roles import Roles, assign_roles, refuse_clock
from launch.readers.tables.sampling import Timing, stated_rate
from launch.readers.tables.table import (
    Column,
    Row,
    Table,
    is_number,
    key,
    read_table,
    read_workbook,
)
from launch.readers.times import UNITS
from nodes.errors import SignalError
from nodes.wire.manifest import MAX_SENSORS

# Headings of a lone column that say what is measured, not by which sensor.
_QUANTITIES = ("value", "values", "data", "amplitude", "counts", "signal", "sample", "samples")
_COMPONENT = re.compile(
    r"(?:[a-z]+ )*(?:[avgdm]?[xyz]|[enrt]|ew|ns|ud|[bhesdc][hnlp][zne12]|east|north|up|vertical"
    r"|vert|radial|transverse|tran|long|longitudinal)(?: axis)?"
)

_GEOCSV = re.compile(r"# *dataset *: *GeoCSV", re.IGNORECASE)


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


def read_csv(path: Path, shown: Path, settings: SourceSettings, notes: list[str]) -> list[Segment]:
    """The sensors of a table with optional titles, headings and clocks."""
    table = read_table(path, shown, settings, notes)
    # GeoCSV begins anew for each channel, and after each gap.
    starts = [index for index, row in enumerate(table.rows) if _GEOCSV.match(row.cell(0))][1:]
    segments = []
    for start, stop in zip([0, *starts], [*starts, None], strict=True):
        found = _read_sheet(replace(table, rows=table.rows[start:stop]), settings, notes)
        segments += [replace(one, gather=False) for one in found] if starts else found
    return segments


def read_xlsx(path: Path, shown: Path, settings: SourceSettings, notes: list[str]) -> list[Segment]:
    """The sensors of one sheet of a workbook."""
    sheets = read_workbook(path, shown)
    filled = [n for n, t in sheets.items() if any(any(map(is_number, r.cells)) for r in t.rows)]
    name = settings.sheet or next(iter(filled), "")
    if name not in filled:
        raise SignalError(
            f"{shown}: the sheets with numbers are {listing(filled) or 'none'}; check source.sheet"
        )
    if len(filled) > 1 and not settings.sheet:
        notes.append(
            f"{shown.name}: of the sheets {listing(filled)}, the first is read (source.sheet)"
        )
    return _read_sheet(sheets[name], settings, notes)


def _read_sheet(table: Table, settings: SourceSettings, notes: list[str]) -> list[Segment]:
    if settings.sensors_in == "rows":
        table = _transposed(table)
    layout = split_headings(table, settings, notes)
    columns = _columns(table, layout, settings)
    roles = assign_roles(columns, settings, notes)
    titles = in_titles(table.delimiter.join(row.cells) for row in layout.titles)
    facts = read_facts([*titles, *((column.name, column.cells[0]) for column in roles.constants)])
    if not (roles.clocks or roles.counters or roles.labels):
        roles.sensors = _with_empty_rows(roles.sensors, layout, settings)
    if not roles.clocks:
        settings = facts.applied(settings, notes)
    segments = []
    for label, own in _by_label(roles, notes).items():
        values = np.array([column.numbers() for column in own.sensors]).T
        if own.clocks or own.counters:
            timing = read_timing(own.clocks, own.counters, facts.zone, settings, notes)
        else:
            refuse_clock(table.path, values, settings)
            timing = Timing(0, stated_rate(table.path, settings))
        if not timing.start_ns:
            timing = replace(timing, start_ns=facts.start_ns)
        codes = _codes([column.name for column in own.sensors], label, facts)
        segments += segments_of(table.path, values, codes, timing, settings, notes)
    return [replace(segment, position=facts.position) for segment in segments]


def _transposed(table: Table) -> Table:
    """The table turned, so that "line" in its messages counts the file's columns."""
    rows = [row for row in table.rows if sum(map(bool, row.cells)) > 1]
    width = max((len(row.cells) for row in rows), default=0)
    turned = [Row(c + 1, [row.cell(c) for row in rows]) for c in range(width)]
    return Table(table.path.with_name(f"{table.path.name} (transposed)"), turned, table.delimiter)


def _columns(table: Table, layout: Layout, settings: SourceSettings) -> list[Column]:
    """The columns that hold anything, without the empty rows."""
    header, rows = layout.header, [row for row in layout.rows if any(row.cells)]
    width = len(header.cells) if header else len(rows[0].cells)
    names = [one_line(name) for name in header.cells] if header else [""] * width
    # Spreadsheets save columns that once held something.
    used = [c for c in range(width) if names[c] or any(row.cell(c) for row in rows)]
    for row in rows:
        if any(row.cells[width:]) or len(row.cells) <= used[-1]:
            raise table.error(
                row.line,
                f"{len(row.cells)} cells, where line {(header or rows[0]).line} has {width}; "
                'complete or remove the row; for decimal commas set source.decimal = ","',
            )
    if not header and settings.sensors_in is None and len(used) > len(layout.rows):
        raise which_way(table.path, len(layout.rows), len(used))
    mark = table.decimal_mark(((r.line, r.cells[c]) for r in rows for c in used), settings.decimal)
    lines = [row.line for row in rows]
    return [
        _unit_apart(
            Column(
                table, c, names[c], layout.units.cell(c), [r.cells[c] for r in rows], lines, mark
            )
        )
        for c in used
    ]


def _unit_apart(column: Column) -> Column:
    """The column without the unit of time that ends every cell, as in MATLAB's `0.01 sec`."""
    number, _, unit = column.cells[0].rpartition(" ")
    if unit in UNITS and is_number(number) and all(c.endswith(f" {unit}") for c in column.cells):
        return replace(column, unit=unit, cells=[c.removesuffix(f" {unit}") for c in column.cells])
    return column


def which_way(path: Path, rows: int, columns: int) -> SignalError:
    return SignalError(
        f"{path}: {rows} rows by {columns} columns could be {columns} sensors or {rows}; "
        'set source.sensors_in = "columns" or "rows"'
    )


def _with_empty_rows(
    sensors: list[Column], layout: Layout, settings: SourceSettings
) -> list[Column]:
    """The columns with the empty rows that are missing samples, where no clock can tell."""
    if settings.empty_rows == "gap":
        lines = [row.line for row in layout.rows]
        return [
            replace(column, cells=[row.cell(column.place) for row in layout.rows], lines=lines)
            for column in sensors
        ]
    alone = max(len(row.cells) for row in layout.rows) == 1
    for row in layout.rows:
        # Among several columns, a line without even a delimiter is no sample.
        if settings.empty_rows is None and not any(row.cells) and (alone or row.cells[1:]):
            raise sensors[0].table.error(
                row.line,
                "an empty row could be a missing sample or just spacing; "
                'set source.empty_rows = "gap" or "skip"',
            )
    return sensors


def _by_label(roles: Roles, notes: list[str]) -> dict[Codes | None, Roles]:
    """The rows of each sensor that label columns name, or all the rows under None."""
    if not roles.labels:
        return {None: roles}
    named = " and ".join(column.label for column in roles.labels.values())
    notes.append(Detail(f"each row is of the sensor that {named} names (source.sensor_column)"))
    rows: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for row, label in enumerate(zip(*(c.cells for c in roles.labels.values()), strict=True)):
        rows[label].append(row)
    groups: dict[Codes | None, Roles] = {}
    for label, own in rows.items():
        given = dict(zip(roles.labels, map(one_line, label), strict=True))
        # Without a station, channels are the sensors.
        station = given.pop("station" if "station" in given else "channel", "")
        sensors, clocks, counters = (
            [column.take(own) for column in columns]
            for columns in (roles.sensors, roles.clocks, roles.counters)
        )
        # A counter runs through the rows of all sensors, so it tells nothing of one's gaps.
        groups[codes_of(station)._replace(**given)] = Roles(
            sensors, clocks, counters * bool(clocks)
        )
    return groups


def _codes(names: list[str], label: Codes | None, facts: Facts) -> list[Codes]:
    if own := label or (facts.codes if len(names) == 1 else None):
        if len(names) == 1:
            return [own]
        return [own._replace(channel=own.channel + name) for name in names]
    return [codes_of("" if is_quantity(names) else name) for name in names]
