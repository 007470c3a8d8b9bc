"""Station lists: a table with a row for each station, or for each of its epochs."""

import math
import re
from dataclasses import replace

import numpy as np

from launch.errors import one_line
from launch.readers.errors import Detail
from launch.readers.segments import Position
from launch.readers.settings import SourceSettings, parse_time, to_ns
from launch.readers.stations.coordinates import parse_utm_zone, split_angle, unpacked
from launch.readers.stations.entries import Entry
from launch.readers.stations.headings import DEGREES, METRES, PACKED, Axis, Header, find_header
from launch.readers.tables.table import Row, Table, is_missing, is_number

#: In metres. Farther than any map projection reaches.
_MAX_COORDINATE = 1e9
#: The largest size of each angle, and its two hemispheres.
_ANGLES = {"latitude": (90, "NS"), "longitude": (360, "EW")}
#: Nobody surveys metres to this many decimals.
_DEGREE_DECIMALS = re.compile(r"[.,]\d{3}[1-9]|[.,]\d{4,}[1-9]")


def read_list(tables: list[Table], settings: SourceSettings, notes: list[str]) -> list[Entry]:
    """The entries of the first of these tables that is a station list."""
    header = find_header(tables, settings)
    table, places = header.table, [axis.place for axis in header.axes.values()]
    # Rows with no coordinates at all are blanks, comments and footers, or stations not surveyed.
    rows = [
        row
        for row in table.rows
        if row.line > header.last_line
        and row.cells != header.row.cells
        and not all(is_missing(row.cell(place)) for place in places)
        and not (row.cell(0).startswith("#") and not is_number(row.cell(places[0])))
    ]
    for row in rows:
        if any(row.cells[len(header.row.cells) :]):
            raise table.error(
                row.line,
                f"{len(row.cells)} cells under {len(header.row.cells)} headings; put quotes round "
                f'any cell that holds "{table.delimiter}"',
            )
    if "x" in header.axes and _are_degrees(header, rows, settings, notes):
        header = replace(header, axes={"longitude": header.axes["x"], "latitude": header.axes["y"]})
    geographic = "longitude" in header.axes
    cells = [(row.line, row.cell(place)) for row in rows for place in places]
    if geographic:
        angles = ((line, split_angle(text).value) for line, text in cells)
        cells = [(line, number) for line, number in angles if isinstance(number, str)]
    mark = table.decimal_mark(cells, settings.decimal, thousands=not geographic)
    read = _angles if geographic else _lengths
    columns = [read(header, rows, name, mark, notes) for name in header.axes]
    _describe(header, notes)
    return [
        _entry(header, row, Position(x, y[0] if y else 0.0, geographic))
        for row, x, *y in zip(rows, *columns, strict=True)
    ]


def _cell(header: Header, row: Row, role: str) -> str:
    return row.cell(header.places[role]) if role in header.places else ""


def _are_degrees(
    header: Header, rows: list[Row], settings: SourceSettings, notes: list[str]
) -> bool:
    """Whether x and y are longitude and latitude. A doubt is noted."""
    if len(header.axes) < 2 or not rows:
        return False
    units = {axis.unit for axis in header.axes.values()} | {_cell(header, rows[0], "unit").lower()}
    if units - {""}:
        return bool(units & {*DEGREES, *PACKED})
    if settings.coordinates:
        return settings.coordinates == "degrees"
    cells = [row.cell(axis.place) for row in rows for axis in header.axes.values()]
    if any(split_angle(cell).side or "°" in cell for cell in cells):
        return True
    try:
        points = np.array([float(cell.replace(",", ".")) for cell in cells]).reshape(-1, 2)
    except ValueError:
        return False
    if not (np.abs(points) <= (360, 90)).all():
        return False
    span, offset = np.ptp(points, axis=0).max(), np.abs(points).min(axis=0).max()
    fine = any(map(_DEGREE_DECIMALS.search, cells))
    name = header.table.path.name
    if fine and 0 < 10 * span < min(offset, 10):
        notes.append(
            f"{name}: x and y are taken for longitude and latitude, as in metres they would put "
            'all stations within one; if they are metres, set source.coordinates = "metres"'
        )
        return True
    # A local survey begins near its origin.
    if offset > span > 0 or (fine and offset > 1):
        notes.append(
            f"{name}: x and y are taken for metres, which puts the stations within {span:.3g} m; "
            'if they are longitude and latitude, set source.coordinates = "degrees"'
        )
    return False


def _number(table: Table, row: Row, text: str, name: str, mark: str) -> float:
    if math.isnan(value := table.number(row.line, text, mark)):
        raise table.error(row.line, f"no {name}; fill it in, or remove the row")
    return value


def _lengths(header: Header, rows: list[Row], name: str, mark: str, _: list[str]) -> list[float]:
    """A column of x or y, in metres east or north."""
    table, axis, values = header.table, header.axes[name], []
    for row in rows:
        unit = axis.unit or _cell(header, row, "unit").lower() or "m"
        if unit not in METRES:
            raise table.error(row.line, f'unknown unit "{one_line(unit)}"; use m, km, cm, mm or ft')
        value = _number(table, row, row.cell(axis.place), name, mark)
        if abs(value) > _MAX_COORDINATE:
            raise table.error(row.line, f'{name} "{row.cell(axis.place)}" is beyond any map')
        values.append(axis.sign * METRES[unit] * value)
    return values


def _angles(header: Header, rows: list[Row], name: str, mark: str, notes: list[str]) -> list[float]:
    """A column of longitudes or latitudes, in degrees east or north."""
    axis = header.axes[name]
    found = [_angle(header, row, axis, name, mark) for row in rows]
    sign = axis.sign
    if sign < 0 and all(value < 0 for value, side in found if not side):
        # The heading and the minus say the same thing twice.
        sign = 1
        if not all(side for _, side in found):
            notes.append(f'negative values under "{one_line(axis.title)}" are kept negative')
    return [(-abs(v) if side in "SW" else v) if side else sign * v for v, side in found]


def _angle(header: Header, row: Row, axis: Axis, name: str, mark: str) -> tuple[float, str]:
    table, text = header.table, row.cell(axis.place)
    limit, sides = _ANGLES[name]
    number, side = split_angle(text)
    value = number if isinstance(number, float) else _number(table, row, number, name, mark)
    if axis.unit in PACKED and isinstance(number, str):
        value = unpacked(value, PACKED[axis.unit])
    value *= DEGREES.get(axis.unit, 1.0)
    for piece, share in (("minutes", 60), ("seconds", 3600)):
        if cell := _cell(header, row, f"{name} {piece}"):
            own_mark = "," if "," in cell else "."
            value += math.copysign(_number(table, row, cell, piece, own_mark) / share, value)
    hemisphere = [c for c in _cell(header, row, "hemisphere").upper()[:2] if c in sides]
    side = side or _cell(header, row, f"{name} side")[:1].upper() or "".join(hemisphere[:1])
    if abs(value) > limit or side not in sides or (side == sides[0] and value < 0):
        raise table.error(
            row.line,
            f'{name} "{text}" is not within ±{limit:g}; check the order of the headings, or name '
            "the columns as x and y, in metres, with source.station_columns",
        )
    return value, side


def _entry(header: Header, row: Row, position: Position) -> Entry:
    zone = _cell(header, row, "zone") + _cell(header, row, "hemisphere")
    zone = zone or next((axis.zone for axis in header.axes.values() if axis.zone), "")
    if zone and not position.geographic:
        position = replace(position, zone=parse_utm_zone(zone, position.y))
    # Spreadsheets keep the zeros of 007 when it is written ="007" or '007.
    station = re.sub(r"""^="(.*)"$|^'(.*?)'?$""", r"\1\2", _cell(header, row, "station"))
    start, end = (parse_time(_cell(header, row, role)) for role in ("start", "end"))
    channel = _cell(header, row, "location").strip("-"), _cell(header, row, "channel")
    return Entry(
        one_line(station),
        position,
        f"line {row.line}",
        _cell(header, row, "network") or None,
        channel if channel[1] else None,
        to_ns(start) if start else -math.inf,
        to_ns(end) if end else math.inf,
    )


def _describe(header: Header, notes: list[str]) -> None:
    cells = [f'"{one_line(cell)}"' if cell else "" for cell in header.row.cells]
    roles = {"station": header.places["station"]} | {n: a.place for n, a in header.axes.items()}
    said = ", ".join(f"{role} is {cells[c] or f'column {c + 1}'}" for role, c in roles.items())
    used = {*roles.values(), *header.places.values()}
    if unused := [cell for column, cell in enumerate(cells) if cell and column not in used]:
        said += f"; left out: {', '.join(unused)}"
    notes.append(Detail(f"in {header.table.path.name}, {said} (source.station_columns)"))
