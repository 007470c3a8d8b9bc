"""Station lists: tables with a row for each station, or for each of its epochs.

The headings decide each column's role, unit, sign and zone. Coordinates are then read as surveyors
write them: in metres, in degrees, minutes and seconds, or in UTM. The result is a list of entries,
which is also what `positions` makes of an inventory.

These columns are recognised:

- `station` may be headed `sta`, `code`, `name`, `id`, `sensor` or `channel`. For unnamed traces it
  may hold the trace number.
- `x` and `y` may have headings such as `UTM_Easting`, `northing`, `E` and `N`. They are metres,
  unless the heading, a row of units or a `units` column gives another unit. `x` alone is a line.
- `latitude` and `longitude` may be `lat`, `lon` or `long`, and win over `x` and `y`. They may be
  written as `-112.9`, `112.9 W` or `112°54'W`, or have the hemisphere in the heading or a column.
- `zone` is the UTM zone, such as `32T`. Stations of several zones are brought onto one plane.
- `network`, `location`, `channel`, `starttime` and `endtime` are optional, as in FDSN text.

Columns may come in any order and letter case, among other columns, and below title rows.
`station_columns` names or numbers any with other headings. The delimiter, decimal commas,
byte-order marks and UTF-16 are detected. Any other file that is not UTF-8 is read as Windows-1252,
unless `encoding` names its code page.
"""

import cmath
import math
import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from launch.errors import listing, one_line
from launch.readers.access import Detail
from launch.readers.recording import Position
from launch.readers.settings import SourceSettings, parse_time, to_ns
from launch.readers.tables.table import Row, Table, is_missing, is_number, name_words, words

_NUMBER = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([NSEW]?) ?([+−–-]?) ?(\d{{1,3}}) ?[°º˚d: ] ?{_NUMBER} ?(?:['′’m: ] ?(?:{_NUMBER} ?"
    r"(?:[\"″”s]|''|′′)?)?)? ?([NSEW]?)"
)
#: WGS 84, and UTM's scale on the central meridian.
_RADIUS, _FLATTENING, _SCALE = 6_378_137.0, 1 / 298.257223563, 0.9996
_FALSE_EASTING, _FALSE_NORTHING = 500_000.0, 10_000_000.0
#: The northings of latitude band S, which is 32° to 40° north.
_BAND_S = (3.54e6, 4.44e6)

#: For each role, the names that mean it, best first. Blanks in a heading do not count.
_NAMES = {
    "station": (
        "station stationcode sta stn code stationid stationname sensor receiver name id site "
        "stnm sensorid sensorname receiverid stationno stationnumber geophone node nodeid device "
        "label point pointid pointname sitename trace channel chan channelnumber number no nr"
    ),
    "network": "network net networkcode",
    "location": "location loc locationcode",
    "channel": "channel cha chan channelcode",
    "zone": "zone utmzone zoneutm gridzone zonenumber",
    "hemisphere": "hemisphere hemi zoneletter band",
    "unit": "unit units",
    "start": "starttime startdate start ondate",
    "end": "endtime enddate end offdate",
}
#: For each axis, the words that name it, best first, and the sign of each.
_AXES = {
    "latitude": {"latitude": 1, "lat": 1, "stla": 1},
    "longitude": {"longitude": 1, "lon": 1, "long": 1, "lng": 1, "stlo": 1},
    "x": {"x": 1, "easting": 1, "eastings": 1, "east": 1, "westing": -1, "west": -1, "e": 1},
    "y": {"y": 1, "northing": 1, "northings": 1, "north": 1, "southing": -1, "south": -1, "n": 1},
}
#: The words that say which way an axis counts.
_EAST, _NORTH = {"e": 1, "east": 1, "w": -1, "west": -1}, {"n": 1, "north": 1, "s": -1, "south": -1}
_SIGNS = {"x": _EAST, "longitude": _EAST, "y": _NORTH, "latitude": _NORTH}
METRES = {
    **dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0),
    **dict.fromkeys(("km", "kilometres", "kilometers"), 1000.0),
    **dict.fromkeys(("ft", "feet", "foot"), 0.3048),
    **dict.fromkeys(("usft", "ftus"), 1200 / 3937),
    **{"cm": 0.01, "mm": 0.001},
}
DEGREES = {
    **dict.fromkeys(("deg", "degree", "degrees", "dd", "d", "dms", "ddm"), 1.0),
    **dict.fromkeys(("rad", "radians"), 180 / math.pi),
}
#: Degrees, minutes and perhaps seconds, run together as one number.
PACKED = {"ddmm": 2, "dddmm": 2, "nmea": 2, "ddmmss": 3, "dddmmss": 3}
#: The further columns of an angle that is spread over several.
_PIECES = {
    **dict.fromkeys(("min", "mins", "minute", "minutes"), "minutes"),
    **dict.fromkeys(("sec", "secs", "second", "seconds"), "seconds"),
    **dict.fromkeys(("dir", "direction", "hem", "hemi", "hemisphere", "ref", "ns", "ew"), "side"),
}
_IDLE = re.compile(
    r"utm|wgs|nad|etrs|epsg|gps|coord|coordinate|pos|position|point|decimal|dec|local|grid|map|in"
    r"|station|sta|sensor|receiver|rec|group|zone|us|survey|positive|m+|s+|([a-z]{3,4})?\d+[a-z]?"
)
_ZONE = re.compile(r"(?:utm|zone)[ _]?(\d\d?[a-z]?)(?![a-z\d])|epsg:? ?32([67])(\d\d)", re.I)

#: In metres. Farther than any map projection reaches.
_MAX_COORDINATE = 1e9
#: The largest size of each angle, and its two hemispheres.
_ANGLES = {"latitude": (90, "NS"), "longitude": (360, "EW")}
#: Nobody surveys metres to this many decimals.
_DEGREE_DECIMALS = re.compile(r"[.,]\d{3}[1-9]|[.,]\d{4,}[1-9]")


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


class Angle(NamedTuple):
    #: A number as the table writes it, or else the degrees.
    value: str | float
    #: N, S, E, W or nothing.
    side: str


def split_angle(text: str) -> Angle:
    """The parts of `112.9° W`, `N47 30.25` or `-8°15'30"`."""
    if (match := _ANGLE.fullmatch(text)) and not (match[1] and match[6]):
        minutes, seconds = (float((part or "0").replace(",", ".")) for part in match.group(4, 5))
        if max(minutes, seconds) <= 60:
            degrees = int(match[3]) + minutes / 60 + seconds / 3600
            return Angle(-degrees if match[2] not in "+" else degrees, match[1] + match[6])
    if match := re.fullmatch(r"([NSEW]) ?([\d+-].*?)[ °º˚]*|(.*?\d)[ °º˚]*([NSEW]?)", text, re.I):
        return Angle(match[2] or match[3] or text, (match[1] or match[4]).upper())
    return Angle(text, "")


def unpacked(value: float, fields: int) -> float:
    """Degrees from ±DDMM.mm, which has two fields, or ±DDMMSS.ss, which has three."""
    rest, last = divmod(abs(value), 100)
    degrees, middle = divmod(rest, 100) if fields == 3 else (rest, 0)
    return math.copysign(degrees + middle / 60 + last / 60 ** (fields - 1), value)


def parse_utm_zone(text: str, northing: float) -> int | None:
    """The zone of `32`, `32T` or `19 south`, negative in the south."""
    match = re.fullmatch(r"(?:UTM)? ?(-?)(\d\d?)(?:\.0)? ?([A-Z]*)", text.strip().upper())
    if not match or not 1 <= int(match[2]) <= 60:
        return None
    letters = match[3]
    if letters == "S":
        south = not _BAND_S[0] < northing < _BAND_S[1]
    else:
        south = bool(match[1]) or letters == "SOUTH" or "" < letters < "N"
    return -int(match[2]) if south else int(match[2])


def from_utm(easting: float, northing: float, zone: int) -> Position:
    """Longitude and latitude, by Krüger's series in the third flattening n, good to a millimetre.

    >>> position = from_utm(500_000, 4_982_950.4, 32)
    >>> round(position.x, 6), round(position.y, 6)
    (9.0, 45.0)
    """
    n = _FLATTENING / (2 - _FLATTENING)
    radius = _SCALE * _RADIUS / (1 + n) * (1 + n**2 / 4 + n**4 / 64)
    to_sphere = (n / 2 - 2 * n**2 / 3 + 37 * n**3 / 96, n**2 / 48 + n**3 / 15, 17 * n**3 / 480)
    to_latitude = (2 * n - 2 * n**2 / 3 - 2 * n**3, 7 * n**2 / 3 - 8 * n**3 / 5, 56 * n**3 / 15)
    plane = complex(northing - _FALSE_NORTHING * (zone < 0), easting - _FALSE_EASTING) / radius
    sphere = plane - sum(c * cmath.sin(2 * j * plane) for j, c in enumerate(to_sphere, 1))
    conformal = math.asin(math.sin(sphere.real) / math.cosh(sphere.imag))
    latitude = conformal + sum(
        c * math.sin(2 * j * conformal) for j, c in enumerate(to_latitude, 1)
    )
    east = math.atan2(math.sinh(sphere.imag), math.cos(sphere.real))
    return Position(6 * abs(zone) - 183 + math.degrees(east), math.degrees(latitude), True)


@dataclass(frozen=True)
class Axis:
    """A column of coordinates."""

    place: int
    title: str
    #: A key of `METRES`, `DEGREES` or `PACKED`, or nothing.
    unit: str = ""
    #: -1 where the heading counts west or south.
    sign: int = 1
    zone: str = ""


@dataclass(frozen=True)
class Header:
    table: Table
    row: Row
    #: The last line of headings and units.
    last_line: int
    #: The column of each role of `_NAMES`, and of pieces such as "latitude minutes".
    places: dict[str, int]
    #: East and north, or east alone, by the name of the axis.
    axes: dict[str, Axis]


def find_header(tables: list[Table], settings: SourceSettings) -> Header:
    """The first row, in any of the tables, that names a station column and coordinates."""
    for table in tables:
        filled = [row for row in table.rows if any(row.cells)]
        for row, below in zip(filled, [*filled[1:], Row(0, [])], strict=False):
            if header := _as_header(table, row, below, settings):
                return header
    table = tables[0]
    first = max(table.rows[:20], key=lambda row: sum(map(bool, row.cells)), default=Row(1, []))
    raise table.error(
        first.line,
        "source.stations needs a row of headings, station,x,y (metres) or station,latitude,"
        f"longitude; found {listing(first.cells) or 'nothing'}. Name others, or number the "
        "columns, in source.station_columns, as {station = 1, x = 2, y = 3}",
    )


def _as_header(table: Table, row: Row, below: Row, settings: SourceSettings) -> Header | None:
    stated = _stated(row, settings)
    if stated is None:
        return None
    names = ["".join(name_words(cell)) for cell in row.cells]
    places: dict[str, int] = {}
    for role, aliases in _NAMES.items():
        taken = {*stated.values(), *places.values()}
        free = {name: c for c, name in reversed(list(enumerate(names))) if c not in taken}
        found = stated.get(role, next((free[a] for a in aliases.split() if a in free), None))
        if found is not None:
            places[role] = found
    if "station" not in places:
        return None
    columns = _axis_columns(row, stated, places)
    # Degrees come first, since map programs also export them under the names X and Y.
    geographic = {"latitude", "longitude"} <= columns.keys() and "x" not in stated
    # x alone is a line, but only if no other column could be a misspelt y.
    line = "x" in stated or sum(map(bool, names)) == 2
    if not (geographic or ("x" in columns and ("y" in columns or line))):
        return None
    wanted: tuple[str, ...] = ("longitude", "latitude") if geographic else ("x", "y")
    chosen = {axis: columns[axis] for axis in wanted if axis in columns}
    if all(is_number(row.cell(column)) for column in chosen.values()):
        # Numbered columns need no headings.
        blank = Row(row.line, [""] * len(row.cells))
        return Header(
            table, blank, row.line - 1, places, {a: Axis(c, "") for a, c in chosen.items()}
        )
    for column in (places["station"], *chosen.values()):
        if words(row.cells[column]) in map(words, row.cells[column + 1 :]) and not stated:
            raise table.error(
                row.line, f'two columns are "{names[column]}"; number one in source.station_columns'
            )
    has_units = _is_units_row([below.cell(column) for column in chosen.values()])
    axes = {
        name: _axis(table, row, column, name, below.cell(column) if has_units else "")
        for name, column in chosen.items()
    }
    return Header(table, row, below.line if has_units else row.line, places, axes)


def _is_units_row(cells: list[str]) -> bool:
    """Whether the cells under the coordinates' headings are units, or dashes for none."""
    units = {*METRES, *DEGREES, *PACKED}
    named = any(_unit_words(cell) & units or cell in ("-", "[-]", "(-)") for cell in cells)
    return named and not any(re.search(r"\d", _without_datum(cell)) for cell in cells)


def _stated(row: Row, settings: SourceSettings) -> dict[str, int] | None:
    """The columns that `source.station_columns` gives, or None if this row lacks one of them."""
    cells, stated = [cell.lstrip("# ").casefold() for cell in row.cells], {}
    for role, column in (settings.station_columns or {}).items():
        if isinstance(column, str) and column.casefold() not in cells:
            return None
        stated[str(role)] = (
            cells.index(column.casefold()) if isinstance(column, str) else column - 1
        )
    return stated if all(row.cell(column) for column in stated.values()) else None


def _axis_columns(row: Row, stated: dict[str, int], places: dict[str, int]) -> dict[str, int]:
    """The best column for each axis. The other pieces of an angle are added to `places`."""
    ranked: dict[str, list[tuple[int, int]]] = {axis: [] for axis in _AXES}
    for column, cell in enumerate(row.cells):
        named = [
            re.sub("^(?:utm|gps)(?=.)|(?<=.)(?:utm|coord|pos)$", "", w) for w in name_words(cell)
        ]
        if column in places.values() or column in stated.values():
            continue
        if side := {"ns": "latitude", "ew": "longitude"}.get("".join(words(cell))):
            places[f"{side} side"] = column
            continue
        axis = next((axis for axis, own in _AXES.items() if own.keys() & named), None)
        if axis is None:
            continue
        piece = next((_PIECES[word] for word in words(cell) if word in _PIECES), None)
        if piece and axis in ("latitude", "longitude") and not _unit_words(cell) & DEGREES.keys():
            places[f"{axis} {piece}"] = column
        elif all(_is_known(word, axis) for word in named):
            rank = min(list(_AXES[axis]).index(word) for word in named if word in _AXES[axis])
            ranked[axis].append((rank, column))
    best = {axis: min(found)[1] for axis, found in ranked.items() if found}
    return best | {axis: column for axis, column in stated.items() if axis in _AXES}


def _is_known(word: str, axis: str) -> bool:
    known = (_AXES[axis], _SIGNS[axis], METRES, DEGREES, PACKED, _PIECES)
    return any(word in group for group in known) or bool(_IDLE.fullmatch(word))


def _without_datum(text: str) -> str:
    return re.sub(r"(?i)(wgs|nad|etrs|epsg|utm|zone)[ :_-]?\d+[a-z]?", " ", text)


def _unit_words(text: str) -> set[str]:
    return set(words(re.sub("[°º]", " deg ", _without_datum(text))))


def _axis(table: Table, row: Row, column: int, name: str, unit_cell: str) -> Axis:
    title = f"{row.cell(column)} {unit_cell}".strip()
    named = _unit_words(title)
    inside = _unit_words(" ".join([*re.findall(r"[(\[/](.*)", row.cell(column)), unit_cell]))
    angular = name in ("latitude", "longitude")
    lengths = [word for word in METRES if word in named]
    angles = [word for word in (*PACKED, *DEGREES) if word in named]
    if not all(_is_known(word, name) for word in inside) or (angular and lengths and not angles):
        raise table.error(
            row.line,
            f'unknown unit in "{one_line(title)}"; x and y take m, km, cm, mm or ft, and latitude '
            "and longitude take degrees",
        )
    unit = next(iter(angles or lengths), "")
    # "Latitude (N/S)" and "d m s" name no direction.
    signs = {_SIGNS[name].get(word) for word in named} - {None}
    backwards = (signs == {-1} and not (angular and named & {"m", "mm"})) or any(
        _AXES[name].get(word) == -1 for word in named
    )
    axis = Axis(column, title, "usft" if METRES.get(unit) == 0.3048 and "us" in named else unit)
    return replace(axis, sign=-1 if backwards else 1, zone=zone_in(title))


def zone_in(text: str) -> str:
    """The UTM zone that a heading names, as `32N`, or nothing."""
    if not (match := _ZONE.search(text)):
        return ""
    return match[1] or match[3] + {"6": " north", "7": " south"}[match[2]]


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
