"""What stands above a table's samples.

First the titles and headings are told from the rows of samples. Then the facts that hold for all
samples, such as the rate and the start, are gathered from titles, GeoCSV comments, constant columns
and scalars.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from launch.errors import listing
from launch.readers.access import MAX_RATE, MIN_RATE, Detail
from launch.readers.recording import Codes, Position
from launch.readers.settings import SourceSettings, parse_time, to_ns
from launch.readers.tables.roles import INTERVALS, RATES, is_time_heading
from launch.readers.tables.table import Row, Table, heading, is_missing, is_number, key
from launch.readers.tables.timestamps import is_time
from launch.readers.times import LATEST, SECOND, UNITS, find_zone, parse_zone
from nodes.errors import SignalError

_UNIT = re.compile(
    r"[(\[].*[)\]]|\w+/s.?.?|[mnuµ]?[smv]|counts?|-|seconds?|utc|ts|rn", re.IGNORECASE
)
_ZERO_PADDED = re.compile(r"0[0-9]+")
_DECIMAL_COMMA = re.compile(r"-?[0-9]+,[0-9]+([eE][+-]?[0-9]+)?")
# Not a number, yet no heading: a spreadsheet's #DIV/0!, or a value such as "(3.5)" or "about 0.5".
_SPOILT = re.compile(r"#\S+[!?]|####+|[(<>~]?\d+[)*?-]?|(\w+ |[(<>~])?-?\d+[.,．]\d+[)*?-]?")
# Rows of samples that a doubtful first row is compared with.
_COMPARED = 200

_STARTS = ("start time", "starttime", "t0")
_TIMES = re.compile(r"\btime(s|stamps?)?\b")
_HERTZ = {"": 1.0, "hz": 1.0, "sps": 1.0, "khz": 1e3, "mhz": 1e6}
_STATEMENT = re.compile(r"[#% ]*([^:=,;\t]+?) *(?:[:=,;\t]+| in ) *(.*?)[,;\t ]*")
_QUANTITY = re.compile(r"([0-9]*\.?[0-9]+\.?(?:e[+-]?[0-9]+)?) ?([^\W\d]*)")


class Layout(NamedTuple):
    #: The lines above the samples that are neither headings nor units.
    titles: list[Row]
    header: Row | None
    #: The row under the headings, or one of no cells.
    units: Row
    #: From the first sample to the last, the empty rows included.
    rows: list[Row]


def split_headings(table: Table, settings: SourceSettings, notes: list[str]) -> Layout:
    filled = [row for row in table.rows if any(row.cells)]
    start = _first_sample(table, filled)
    above, rows = filled[:start], filled[start:]
    header = None if settings.header is False else _best_headings(above, rows)
    if header is None and settings.header is None:
        _refuse_decimal_commas(table, rows, settings)
        if above and above[-1].line + 1 == rows[0].line and not _is_comment(above[-1]):
            raise table.error(
                above[-1].line,
                f"too few headings for {len(rows[0].cells)} columns; name each column, or set "
                "source.header = false if this line is a title",
            )
    if header is None and (
        settings.header or (settings.header is None and _are_codes(table, rows))
    ):
        header, rows = rows[0], rows[1:]
    if not rows:
        raise SignalError(f"{table.path}: has headings and no samples; check source.header")
    below = [row for row in above if header and row.line > header.line and not _is_comment(row)]
    units = below[0] if below else Row(0, [])
    if titles := [row for row in above if row is not header and row is not units]:
        note = f"{table.path.name}: text down to line {titles[-1].line} is taken for titles"
        notes.append(Detail(note) if all(map(_is_comment, titles)) else note)
    # Empty rows under the headings may be missing samples, which would shift all that follow.
    first = max(row.line for row in (*above, header)) + 1 if header else rows[0].line
    last = rows[-1].line
    samples = [row for row in table.rows if first <= row.line <= last]
    samples = _without_interruptions(table, samples, above, notes)
    return Layout(titles, header and _uncommented(header), units, samples)


def _without_interruptions(
    table: Table, rows: list[Row], above: list[Row], notes: list[str]
) -> list[Row]:
    """The rows, less what a logger writes when it starts again, or leaves when it is cut off."""
    repeats = [row.cells for row in above]
    skipped = {row.line for row in rows if row.cells and (row.cells in repeats or _is_comment(row))}
    if table.unfinished and len(rows) > 1 and len(rows[-1].cells) < len(rows[-2].cells):
        skipped.add(rows[-1].line)
    if skipped:
        notes.append(
            f"{table.path.name}: skipped as comments, repeated headings or cut short: line "
            + listing(sorted(skipped))
        )
    return [row for row in rows if row.line not in skipped]


def _is_comment(row: Row) -> bool:
    first = row.cells[0]
    return first.startswith("#") and not (is_missing(first) or _SPOILT.fullmatch(first))


def _uncommented(row: Row) -> Row:
    if not _is_comment(row):
        return row
    first = row.cells[0].lstrip("# ")
    return Row(row.line, [first, *row.cells[1:]] if first else row.cells[1:])


def _has_values(row: Row) -> bool:
    named = _is_comment(row) or any(map(is_time_heading, row.cells))
    return not named and any(is_number(cell) or is_time(cell) for cell in row.cells)


def _is_word(cell: str) -> bool:
    return not (is_number(cell) or is_time(cell) or is_missing(cell))


def _first_sample(table: Table, rows: list[Row]) -> int:
    """The index of the first row that is, or might be, samples."""
    with_values = (index for index, row in enumerate(rows) if _has_values(row))
    first = next(with_values, None)
    if first is None:
        raise SignalError(
            f"{table.path}: no rows of numbers; a waveform CSV has a column for each sensor"
        )
    # Lines such as "rate,100" may stand above the headings, so look for a row with no words.
    # Where a column is of words throughout, the other cells decide.
    compared = rows[first : first + _COMPARED]
    later = compared[len(compared) // 2 :]
    width = min(len(row.cells) for row in later)
    worded = {c for c in range(width) if any(_is_word(row.cells[c]) for row in later[-2:])}
    if not any(all(_is_word(row.cells[c]) for row in later) for c in worded):
        worded = set()
    start = next(
        (
            index
            for index, row in enumerate(compared, first)
            if _has_values(row)
            and (not worded or len(row.cells) >= width)
            and not any(_is_word(cell) for c, cell in enumerate(row.cells) if c not in worded)
        ),
        first,
    )
    # A row just above with a spoilt cell, or nothing but NaN, must not pass for a title.
    while start and len(rows[start - 1].cells) >= len(rows[start].cells):
        cells = rows[start - 1].cells
        blank = all(map(is_missing, cells)) and (start > 1 or cells != ["NA"])
        if not (blank or _has_values(rows[start - 1]) or all(map(_SPOILT.fullmatch, cells))):
            break
        start -= 1
    return start


def _best_headings(above: list[Row], rows: list[Row]) -> Row | None:
    """The line that names the columns best. Titles fill too few cells, and units repeat."""
    width = max(
        column + 1 for row in rows[:_COMPARED] for column, cell in enumerate(row.cells) if cell
    )
    # The words of a comment line up with the columns only by design.
    sized = [
        row
        for row in above
        if (len(_uncommented(row).cells) == width if _is_comment(row) else len(row.cells) >= width)
    ]
    full = [row for row in sized if 2 * sum(map(bool, row.cells[1:])) >= width - 1]

    def merit(row: Row) -> tuple[bool, bool, int, int]:
        names = {cell for cell in row.cells[:width] if cell and not _UNIT.fullmatch(cell)}
        return not _is_comment(row), any(map(is_time_heading, names)), len(names), row.line

    return max(full, key=merit, default=None)


def _refuse_decimal_commas(table: Table, rows: list[Row], settings: SourceSettings) -> None:
    if settings.decimal or table.delimiter != "," or settings.sensors_in == "rows":
        return
    lines = [",".join(row.cells) for row in rows[:_COMPARED]]
    paired = [line for line in lines if "," in line]
    if paired and all(map(_DECIMAL_COMMA.fullmatch, paired)):
        raise table.error(
            rows[0].line,
            f'"{paired[0]}" could be one sample or two; set source.decimal = "," or "."',
        )


def _are_codes(table: Table, rows: list[Row]) -> bool:
    """Whether a first row that holds numbers is station codes. Asks if it could be either."""
    first = [cell for cell in rows[0].cells if not is_missing(cell)]
    later = [cell for row in rows[1:_COMPARED] for cell in row.cells]
    if not first or not later or not all(re.fullmatch(r"\w[\w-]*", cell) for cell in first):
        return False
    if any(map(_ZERO_PADDED.fullmatch, first)) and not any(map(_ZERO_PADDED.fullmatch, later)):
        return True
    numbers = [int(cell) for cell in first if re.fullmatch("[0-9]{1,18}", cell)]
    worded = not all(is_number(cell) or is_time(cell) for cell in first)
    distinct = len(set(numbers)) == len(first) and any(numbers)
    rising = len(numbers) > 2 and numbers == sorted(numbers)
    fractions = any(re.search("[.,]", cell) for cell in later)
    signed = len(numbers) > 3 and any(cell.startswith("-") for cell in later)
    if worded or (distinct and (rising or fractions or signed)):
        raise table.error(
            rows[0].line,
            "this row could be station codes or the first samples; "
            "set source.header = true or false",
        )
    return False


@dataclass(frozen=True)
class Facts:
    rate: float | None = None
    start_ns: int = 0
    zone: str = ""
    codes: Codes | None = None
    position: Position | None = None
    #: The names that gave the rate and the start.
    sources: tuple[str, ...] = ()

    def applied(self, settings: SourceSettings, notes: list[str]) -> SourceSettings:
        """The settings with this rate, unless they have their own."""
        if self.rate and settings.rate and abs(settings.rate / self.rate - 1) > 1e-6:
            notes.append(f"source.rate replaces the {self.rate:g} Hz that the file states")
        elif self.sources:
            notes.append(Detail(f"the rate or start comes from {' and '.join(self.sources)}"))
        return settings.model_copy(update={"rate": settings.rate or self.rate})


def in_titles(lines: Iterable[str]) -> list[tuple[str, str]]:
    """(name, value) of each line such as `# sample_rate_hz: 100` or `rate,100`."""
    matches = (_STATEMENT.fullmatch(line) for line in lines)
    return [(match[1], match[2]) for match in matches if match]


def read_facts(pairs: Iterable[tuple[str, str]]) -> Facts:
    """The facts among (name, value) pairs. A value that makes no sense is no fact."""
    rate, start, zone, codes, sources = None, None, "", None, []
    degrees = {}
    for name, value in pairs:
        meaning = key(name)
        if own_rate := None if rate else _rate(meaning, heading(name)[1], value):
            rate = own_rate
            sources.append(f'"{name}"')
        elif start is None and meaning in _STARTS and (start := _start(value)) is not None:
            sources.append(f'"{name}"')
        elif meaning in ("tz", "timezone", "time zone", "utc offset"):
            zone = find_zone(value) or value
        elif _TIMES.search(meaning) and not value[:1].isdigit() and parse_zone(find_zone(value)):
            zone = zone or find_zone(value)
        elif meaning == "field unit":
            zone = zone or find_zone(value.partition(",")[0])
        elif meaning == "sid" and len(parts := value.removeprefix("FDSN:").split("_")) >= 4:
            # An FDSN source id has the channel's three letters apart.
            codes = Codes(
                parts[0], parts[1], parts[2], "".join(parts[3:]) if len(parts) == 6 else parts[3]
            )
        elif meaning in ("latitude deg", "longitude deg"):
            with suppress(ValueError):
                degrees[meaning[:3]] = float(value)
    known = len(degrees) == 2 and abs(degrees["lat"]) <= 90 and abs(degrees["lon"]) <= 360
    position = Position(degrees["lon"], degrees["lat"], True) if known else None
    return Facts(rate, start or 0, zone, codes, position, tuple(sources))


def _rate(meaning: str, unit: str, value: str) -> float | None:
    stem, _, last = meaning.rpartition(" ")
    if stem in INTERVALS and last in UNITS:
        meaning, unit = stem, last
    if not (match := _QUANTITY.fullmatch(value.casefold())) or not float(match[1]):
        return None
    number, unit = float(match[1]), match[2] or unit
    rate = 0.0
    if meaning in RATES and unit in _HERTZ:
        rate = number * _HERTZ[unit]
    elif meaning in INTERVALS and (unit or "s") in UNITS:
        rate = float(f"{SECOND / UNITS[unit or 's'] / number:.12g}")
    return rate if MIN_RATE <= rate <= MAX_RATE else None


def _start(value: str) -> int | None:
    if moment := parse_time(value):
        start = to_ns(moment)
    elif _QUANTITY.fullmatch(value) and not value[-1].isalpha() and float(value) < 1e10:
        start = round(float(value) * 1e6) * 1000
    else:
        return None
    return start if abs(start) < LATEST else None
