"""Waveforms that come as a bare matrix of numbers: CSV and `.npy`."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfcore.arrays import Floats
from nodes.signals.errors import SignalError, blamed_on, one_line
from nodes.signals.limits import MAX_SENSORS
from nodes.signals.segments import Codes, Segment
from nodes.signals.sensors import NO_NETWORK
from nodes.signals.settings import SourceSettings, parse_time
from nodes.signals.table import Row, Table, heading, is_missing, is_number, read_table
from nodes.signals.timing import COUNTERS, Timing, is_time_heading, read_timing, stated_timing

# A matrix with no headings is taken to have more samples than sensors if it is this lopsided.
_LOPSIDED = 4
# An even rise over this many rows is a clock, not a signal.
_RAMP_ROWS = 4


def read_npy(path: Path, shown: Path, settings: SourceSettings, notes: list[str]) -> list[Segment]:
    """The sensors of a 1-D or 2-D array."""
    with blamed_on(shown, "save one array of numbers with numpy.save"):
        # Mapping checks the header against the file's size, and never unpickles.
        values = np.asarray(np.lib.format.open_memmap(path, mode="r"))
    if values.dtype.kind not in "iuf" or values.ndim not in (1, 2) or not values.size:
        raise SignalError(
            f"{shown}: holds {values.dtype} of shape {values.shape}; "
            "save real numbers as (samples,), (samples, sensors) or (sensors, samples)"
        )
    values = np.array(values.reshape(len(values), -1))
    rows, columns = values.shape
    if settings.sensors_in is None and 1 < min(rows, columns) > max(rows, columns) / _LOPSIDED:
        raise _which_way(shown, rows, columns)
    if settings.sensors_in == "rows" or (settings.sensors_in is None and rows < columns):
        values = values.T
    if settings.sensors_in is None and values.shape[1] > 1:
        notes.append(
            f"{shown.name} is read as {values.shape[1]} sensors of {len(values)} samples "
            "(source.sensors_in)"
        )
    if settings.time_column:
        cells = [Row(index + 1, [repr(float(time))]) for index, time in enumerate(values[:, 0])]
        timing = read_timing(Table(shown, cells, ","), cells, 0, "", ".", settings)
        values = values[:, 1:]
    else:
        _refuse_clock(shown, values, settings)
        timing = stated_timing(shown, settings)
    return _segments(shown, values, [""] * values.shape[1], timing)


def read_csv(path: Path, shown: Path, settings: SourceSettings, notes: list[str]) -> list[Segment]:
    """The sensors of a table with optional titles, headings and time column."""
    table = read_table(path, shown, settings, notes)
    if settings.sensors_in == "rows":
        table = _transposed(table)
    header, rows = _split(table, settings, notes)
    width = len(header.cells) if header else len(rows[0].cells)
    names = [one_line(name) for name in header.cells] if header else [""] * width
    # Spreadsheets save columns that once held something.
    used = [c for c in range(width) if names[c] or any(row.cell(c) for row in rows)]
    for row in rows:
        if any(row.cells) and (any(row.cells[width:]) or len(row.cells) <= used[-1]):
            raise table.error(
                row.line,
                f"{len(row.cells)} cells, where line {(header or rows[0]).line} has {width}; "
                'complete or remove the row; for decimal commas set source.decimal = ","',
            )
    if not header and settings.sensors_in is None and len(used) > len(rows):
        raise _which_way(shown, len(rows), len(used))

    clocks = _clock_columns(names, used, rows, header is not None, settings)
    sensors = [column for column in used if column not in clocks]
    if not sensors:
        raise SignalError(f"{shown}: has a time column and no sensors; check source.time_column")
    if not clocks:
        rows = _without_empty_rows(table, rows, width, settings)
    else:
        rows = [row for row in rows if any(row.cells)]
    cells = ((row.line, row.cell(column)) for row in rows for column in used)
    mark = table.decimal_mark(cells, settings.decimal)
    values = np.empty((len(rows), len(sensors)))
    for out, row in zip(values, rows, strict=True):
        out[:] = [table.number(row.line, row.cell(column), mark) for column in sensors]

    if clocks:
        # A true time says more than a row counter beside it.
        column = min(clocks, key=lambda c: heading(names[c])[0] in COUNTERS)
        name = names[column] or ("index" if header and not settings.time_column else "")
        timing = read_timing(table, rows, column, name, mark, settings)
    else:
        _refuse_clock(shown, values, settings)
        timing = stated_timing(shown, settings)
    return _segments(shown, values, [names[column] for column in sensors], timing)


def _transposed(table: Table) -> Table:
    """The table turned, so that "line" in its messages counts the file's columns."""
    rows = [row for row in table.rows if sum(map(bool, row.cells)) > 1]
    width = max((len(row.cells) for row in rows), default=0)
    turned = [Row(c + 1, [row.cell(c) for row in rows]) for c in range(width)]
    return Table(table.path.with_name(f"{table.path.name} (transposed)"), turned, table.delimiter)


def _is_data(row: Row) -> bool:
    values = sum(is_number(cell) or parse_time(cell) is not None for cell in row.cells)
    words = sum(not is_missing(cell) for cell in row.cells) - values
    named = any(is_time_heading(cell) for cell in row.cells if cell)
    return values > 0 and values >= words and not named and not row.cells[0].startswith("#")


def _split(
    table: Table, settings: SourceSettings, notes: list[str]
) -> tuple[Row | None, list[Row]]:
    """The row of headings, if any, and the rows from the first sample to the last."""
    filled = [row for row in table.rows if any(row.cells)]
    widths = Counter(len(row.cells) for row in filled[:1000] if _is_data(row))
    width = widths.most_common(1)[0][0] if widths else 0
    start = next((i for i, r in enumerate(filled) if _is_data(r)), None)
    if start is None:
        raise SignalError(
            f"{table.path}: no rows of numbers; a waveform CSV has a column for each sensor"
        )
    # Lines such as "rate,100" above the headings look like data too.
    for index in range(start, min(start + 50, len(filled) - 1)):
        row = filled[index]
        if not _is_data(row) and len(row.cells) >= width and _is_data(filled[index + 1]):
            above = filled[start:index]
            if all(not is_number(r.cells[0]) and not parse_time(r.cells[0]) for r in above):
                start = index + 1
            break
    # Rows of nothing but NaN before the first number are samples too.
    while start > 1 and all(map(is_missing, filled[start - 1].cells)):
        start -= 1
    if start == 1 and all(c.casefold() in ("nan", "") for c in filled[0].cells):
        start = 0

    # Of the lines above the data, the fullest is the headings; titles and units are not.
    above = [row for row in filled[:start] if 2 * sum(map(bool, row.cells)) >= width]
    header = max(reversed(above), key=lambda row: len(set(row.cells) - {""}), default=None)
    if header and len(header.cells) < width and any(filled[start].cells[len(header.cells) :]):
        header = header if header.line == filled[start - 1].line and width == 2 else None
    if settings.header is False:
        header = None
    elif header is None and (settings.header or _names_or_samples(table, filled[start:])):
        header, start = filled[start], start + 1
    if start == len(filled):
        raise SignalError(f"{table.path}: has headings and no samples; check source.header")
    if skipped := [row.line for row in filled[:start] if row is not header]:
        notes.append(f"{table.path.name}: skipped {len(skipped)} lines of text above the samples")
    if header and header.cells[0].startswith("#"):
        first = header.cells[0].lstrip("# ")
        lone = not first and table.delimiter == " "
        header = Row(header.line, header.cells[1:] if lone else [first, *header.cells[1:]])
    first_line, last_line = filled[start].line, filled[-1].line
    return header, [row for row in table.rows if first_line <= row.line <= last_line]


def _names_or_samples(table: Table, rows: list[Row]) -> bool:
    """Whether a first row that is mostly numbers is headings. Asks if it could be either."""
    first = [cell for cell in rows[0].cells if cell]
    if any(re.fullmatch(r"0[0-9]+|[^\W\d]\w*", cell) and not is_missing(cell) for cell in first):
        return True
    if len(rows) > 1 and all(c.isascii() and c.isdigit() for c in first):
        numbers = [int(cell[:18]) for cell in first]
        rising = len(numbers) > 2 and numbers == sorted(set(numbers))
        fractions = any(re.search("[.,]", cell) for cell in rows[1].cells)
        if rising or (fractions and len(set(numbers)) == len(numbers) and any(numbers)):
            raise table.error(
                rows[0].line,
                "these whole numbers could be station codes or the first samples; "
                "set source.header = true or false",
            )
    return False


def _clock_columns(
    names: list[str], used: list[int], rows: list[Row], headed: bool, settings: SourceSettings
) -> list[int]:
    """The columns that count time or rows."""
    if settings.time_column is False:
        return []
    clocks = [column for column in used if names[column] and is_time_heading(names[column])]
    first = used[0]
    # pandas writes its index under an empty heading.
    indexed = headed and not names[first] and any(names)
    if first not in clocks and (settings.time_column or indexed or parse_time(rows[0].cell(first))):
        clocks.insert(0, first)
    return clocks


def _without_empty_rows(
    table: Table, rows: list[Row], width: int, settings: SourceSettings
) -> list[Row]:
    if settings.empty_rows == "gap":
        return rows
    for row in rows:
        # Among several columns, a line without even a delimiter is no sample.
        if (
            not any(row.cells)
            and settings.empty_rows is None
            and len(row.cells) > 1 - 2 * (width == 1)
        ):
            raise table.error(
                row.line,
                'an empty row could be a missing sample or just spacing; set source.empty_rows = "gap" '
                'or "skip"',
            )
    return [row for row in rows if any(row.cells)]


def _refuse_clock(path: Path, values: Floats, settings: SourceSettings) -> None:
    """A clock with no heading must not pass for a sensor."""
    if settings.time_column is None and values.shape[1] > 1 and len(values) >= _RAMP_ROWS:
        steps = np.diff(values[:, 0].astype(np.float64))
        if steps.min() > 0 and np.mean(np.abs(steps / np.median(steps) - 1) < 0.5) > 0.9:
            raise SignalError(
                f"{path}: the first column rises steadily, so it could be time or a sensor; "
                "set source.time_column = true or false"
            )


def _which_way(path: Path, rows: int, columns: int) -> SignalError:
    return SignalError(
        f"{path}: {rows} rows by {columns} columns could be {columns} sensors or {rows}; "
        'set source.sensors_in = "columns" or "rows"'
    )


def _segments(path: Path, values: NDArray[Any], names: list[str], timing: Timing) -> list[Segment]:
    """Segments from the columns of (samples, sensors) `values`."""
    if len(names) > 16 * MAX_SENSORS:
        raise SignalError(
            f"{path}: {len(names):,} sensors is past the limit of {MAX_SENSORS:,}; "
            "check source.sensors_in"
        )
    values = timing.spread(path, values)
    segments = []
    for name, column in zip(names, values.T, strict=True):
        parts = name.split(".")
        codes = Codes(*parts) if len(parts) == 4 else Codes(NO_NETWORK, name)
        segments.append(Segment(codes, timing.start_ns, timing.rate, column, path, gather=True))
    return segments
