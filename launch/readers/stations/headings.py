"""What the headings of a station list mean: each column's role, unit, sign and zone."""

import math
import re
from dataclasses import dataclass, replace

from launch.errors import listing, one_line
from launch.readers.settings import SourceSettings
from launch.readers.tables.table import Row, Table, is_number, name_words, words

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
