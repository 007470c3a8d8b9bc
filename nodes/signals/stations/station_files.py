"""Reads a list of station positions: CSV, or an inventory such as StationXML."""

import io
import math
import re
from dataclasses import dataclass
from pathlib import Path

import obspy

from nodes.signals.errors import SignalError, blamed_on, listing, one_line
from nodes.signals.limits import MAX_TEXT_BYTES
from nodes.signals.paths import checked_size
from nodes.signals.segments import Position
from nodes.signals.settings import SourceSettings
from nodes.signals.tables.table import Row, Table, heading, is_number, read_table
from nodes.signals.text import read_text

# For each role, the column names that mean it, best first.
_COLUMNS = {
    "station": (
        *("station", "station code", "stationcode", "sta", "stn", "code", "station id"),
        *("stationid", "station name", "stationname", "sensor", "receiver", "name", "id", "site"),
    ),
    "network": ("network", "net", "network code"),
    "x": ("x", "easting", "east", "utm x", "utm e"),
    "y": ("y", "northing", "north", "utm y", "utm n"),
    "latitude": ("latitude", "lat", "stla"),
    "longitude": ("longitude", "lon", "long", "lng", "stlo"),
}
_METRES = {
    **dict.fromkeys(("", "m", "metre", "metres", "meter", "meters"), 1.0),
    **dict.fromkeys(("ft", "feet"), 0.3048),
    **{"km": 1000.0, "cm": 0.01, "mm": 0.001},
}
_DEGREES = {
    **dict.fromkeys(("", "°", "deg", "degrees", "dd", "decimal degrees", "wgs84"), 1.0),
    **dict.fromkeys(("n", "°n", "deg n", "north", "e", "°e", "deg e", "east"), 1.0),
    **dict.fromkeys(("s", "°s", "deg s", "south", "w", "°w", "deg w", "west"), -1.0),
}
#: In metres. Farther than any map projection reaches.
_MAX_COORDINATE = 1e9


@dataclass(frozen=True)
class Entry:
    """One position in a station file. A code of None stands for any."""

    station: str
    position: Position
    #: Where in the file, for messages.
    place: str
    network: str | None = None
    #: Location and channel codes.
    channel: tuple[str, str] | None = None
    start_ns: float = -math.inf
    end_ns: float = math.inf


def read_stations(path: Path, settings: SourceSettings, notes: list[str]) -> list[Entry]:
    """Every position in the file."""
    checked_size(path, MAX_TEXT_BYTES)
    with blamed_on(path), path.open("rb") as file:
        head = file.read(256)
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise SignalError(
            f"{path}: is a workbook or an archive; give source.stations plain CSV or StationXML"
        )
    if re.match(rb"[0-9]{6}V", head):
        return _read_inventory(path, path.read_bytes(), "SEED")
    if re.match(rb"[\0\s\xef\xbb\xbf\xfe\xff]*<", head):
        # Editors re-encode XML without correcting its declaration, so the bytes decide.
        text = re.sub(r"\A\s*(<\?xml[^>]*>)?", "", read_text(path, settings.encoding))
        if "<!DOCTYPE" in text:
            raise SignalError(f"{path}: has a DOCTYPE, as no StationXML does; check the download")
        return _read_inventory(path, text.encode(), None if "<seiscomp" in text else "STATIONXML")
    return _read_csv(read_table(path, path, settings, notes), settings)


def _read_inventory(path: Path, data: bytes, format_name: str | None) -> list[Entry]:
    with blamed_on(path, "source.stations needs valid StationXML, or CSV"):
        inventory = obspy.read_inventory(io.BytesIO(data), format=format_name, level="channel")
    entries = []
    for network in inventory:
        for station in network:
            for item in (station, *station):
                start, end = item.start_date, item.end_date
                channel = None if item is station else (item.location_code, item.code)
                entry = Entry(
                    station=station.code,
                    position=Position(float(item.longitude), float(item.latitude), True),
                    place=f"{network.code}.{station.code}" + (f" from {start}" if start else ""),
                    network=network.code,
                    channel=channel,
                    start_ns=-math.inf if start is None else start.ns,
                    end_ns=math.inf if end is None else end.ns,
                )
                entries.append(entry)
    return entries


def _read_csv(table: Table, settings: SourceSettings) -> list[Entry]:
    header, columns = _find_header(table)
    # Degrees come first, since map programs also export them under the names X and Y.
    geographic = "latitude" in columns and "longitude" in columns
    axes = [axis for axis in (("longitude", "latitude") if geographic else "xy") if axis in columns]
    scales = [_scale(table, header, columns[axis], geographic) for axis in axes]
    # Rows with no coordinates at all are blanks, comments and footers, or stations not surveyed.
    rows = [
        row
        for row in table.rows
        if row.line > header.line
        and row.cells != header.cells
        and any(row.cell(columns[axis]) for axis in axes)
        and not (row.cell(0).startswith("#") and not is_number(row.cell(columns[axes[0]])))
    ]
    cells = [(row.line, row.cell(columns[axis])) for row in rows for axis in axes]
    if geographic:
        cells = [(line, _split_angle(text)[0]) for line, text in cells]
    mark = table.decimal_mark(cells, settings.decimal, thousands=not geographic)

    entries = []
    for row in rows:
        if any(row.cells[len(header.cells) :]):
            raise table.error(
                row.line,
                f"{len(row.cells)} cells under {len(header.cells)} headings; put quotes round "
                f'any cell that holds "{table.delimiter}"',
            )
        values = [
            scale * _coordinate(table, row, columns[axis], axis, mark)
            for axis, scale in zip(axes, scales, strict=True)
        ]
        # Spreadsheets keep the zeros of 007 when it is written ="007" or '007.
        station = re.sub(r"""^="(.*)"$|^'(.*?)'?$""", r"\1\2", row.cell(columns["station"]))
        network = row.cell(columns["network"]) if "network" in columns else ""
        position = Position(values[0], values[1] if len(values) > 1 else 0.0, geographic)
        entries.append(Entry(one_line(station), position, f"line {row.line}", network or None))
    return entries


def _find_header(table: Table) -> tuple[Row, dict[str, int]]:
    """The first row that names a station column and coordinates, and each role's column."""
    for row in table.rows:
        names = [_name_and_unit(cell)[0] for cell in row.cells]
        columns = {}
        for role, aliases in _COLUMNS.items():
            if found := [alias for alias in aliases if alias in names]:
                columns[role] = names.index(found[0])
        geographic = {"latitude", "longitude"} <= columns.keys()
        # x alone is a line, but only if no other column could be a misspelt y.
        metric = "x" in columns and ("y" in columns or sum(map(bool, names)) == 2)
        if "station" in columns and (geographic or metric):
            for column in columns.values():
                if names.count(names[column]) > 1:
                    raise table.error(row.line, f'two columns are "{names[column]}"; remove one')
            return row, columns
    first = max(table.rows[:20], key=lambda row: sum(map(bool, row.cells)), default=Row(1, []))
    raise table.error(
        first.line,
        "source.stations needs a row of headings, station,x,y (metres) or "
        f"station,latitude,longitude; found {listing(first.cells) or 'nothing'}",
    )


def _name_and_unit(cell: str) -> tuple[str, str]:
    name, unit = heading(cell)
    stem, _, last = name.rpartition(" ")
    if not unit and stem and stem != "utm" and (last in _METRES or last in _DEGREES):
        return stem, last
    return name, unit


def _scale(table: Table, header: Row, column: int, geographic: bool) -> float:
    unit = _name_and_unit(header.cells[column])[1]
    if scale := (_DEGREES if geographic else _METRES).get(unit):
        return scale
    raise table.error(
        header.line,
        f'unknown unit in "{one_line(header.cells[column])}"; x and y take m, km, cm, mm or ft, '
        "and latitude and longitude take degrees",
    )


def _split_angle(text: str) -> tuple[str, str]:
    """The number and the hemisphere of `112.9° W`."""
    side = text[-1:] if text.endswith(("N", "S", "E", "W")) else ""
    return text.removesuffix(side).rstrip(" °º"), side


def _coordinate(table: Table, row: Row, column: int, axis: str, mark: str) -> float:
    text = row.cell(column)
    limit, sides = {"latitude": (90, "NS"), "longitude": (360, "EW")}.get(
        axis, (_MAX_COORDINATE, "")
    )
    number, side = _split_angle(text) if sides else (text, "")
    value = table.number(row.line, number, mark)
    if math.isnan(value):
        raise table.error(row.line, f"no {axis}; fill it in, or remove the row")
    if abs(value) > limit or side not in sides or (side and value < 0):
        raise table.error(
            row.line,
            f'{axis} "{text}" is not within ±{limit:g}; check the order of the headings, '
            "and use x and y for metres",
        )
    return -value if side in ("S", "W") else value
