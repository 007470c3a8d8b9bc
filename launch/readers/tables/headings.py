"""Finds where a waveform table's titles and headings end and its samples begin."""

import re
from typing import NamedTuple

from launch.errors import listing
from launch.readers.errors import Detail
from launch.readers.settings import SourceSettings
from launch.readers.tables.roles import is_time_heading
from launch.readers.tables.table import Row, Table, is_missing, is_number
from launch.readers.tables.time.dates import is_time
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
