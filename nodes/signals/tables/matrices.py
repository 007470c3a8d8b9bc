"""Waveforms that come as a bare matrix of numbers: CSV and `.npy`."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfcore.arrays import Floats
from nodes.signals.assembly.sensors import NO_NETWORK
from nodes.signals.errors import SignalError, blamed_on, listing, one_line
from nodes.signals.limits import MAX_SENSORS
from nodes.signals.segments import Codes, Segment
from nodes.signals.settings import SourceSettings
from nodes.signals.tables.headings import split_headings
from nodes.signals.tables.table import Row, Table, heading, is_missing, read_table
from nodes.signals.tables.timing import (
    COUNTERS,
    Timing,
    is_time,
    is_time_heading,
    read_timing,
    stated_timing,
)

# A matrix with no headings is taken to have more samples than sensors if it is this lopsided.
_LOPSIDED = 4
# Headings of a lone column that say what is measured, not by which sensor.
_QUANTITIES = ("value", "values", "data", "amplitude", "counts", "signal", "sample", "samples")
# An even rise over this many rows is a clock, not a signal.
_RAMP_ROWS = 4


def read_npy(path: Path, shown: Path, settings: SourceSettings, notes: list[str]) -> list[Segment]:
    """The sensors of the one array in a file."""
    with blamed_on(shown, "save one array of numbers with numpy.save"):
        # Mapping checks the header against the file's size, and never unpickles.
        values = np.asarray(np.lib.format.open_memmap(path, mode="r"))
    return read_array(values, shown, settings, notes)


def read_array(
    values: NDArray[Any], shown: Path, settings: SourceSettings, notes: list[str]
) -> list[Segment]:
    """The sensors of a 1-D or 2-D array."""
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
    if settings.time_column and values.shape[1] > 1:
        cells = [Row(index + 1, [repr(float(time))]) for index, time in enumerate(values[:, 0])]
        timing = read_timing(Table(shown, cells, ","), cells, "", ".", settings)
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
    header, rows = split_headings(table, settings, notes)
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

    filled = [row for row in rows if any(row.cells)]
    clocks = _clock_columns(names, used, filled, settings)
    sensors = [column for column in used if column not in clocks]
    if remarks := [column for column in sensors if _holds_only_words(rows, column)]:
        labels = (names[column] or column + 1 for column in remarks)
        notes.append(f"{shown.name}: skipped columns of text: {listing(labels)}")
        sensors = [column for column in sensors if column not in remarks]
    if not sensors:
        raise SignalError(f"{shown}: has a time column and no sensors; check source.time_column")
    rows = filled if clocks else _without_spacing(table, rows, width, settings)
    cells = ((row.line, row.cell(column)) for row in rows for column in used)
    mark = table.decimal_mark(cells, settings.decimal)
    values = np.array([table.numbers(rows, column, mark) for column in sensors]).T

    if clocks:
        timing = _clock_timing(table, rows, {c: names[c] for c in clocks}, mark, settings)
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


def _holds_only_words(rows: list[Row], column: int) -> bool:
    numeric = any(re.search(r"\d", row.cell(column)) for row in rows)
    return not numeric and not all(is_missing(row.cell(column)) for row in rows)


def _clock_columns(
    names: list[str], used: list[int], rows: list[Row], settings: SourceSettings
) -> list[int]:
    """The columns that count time or rows."""
    if settings.time_column is False or (len(used) == 1 and not settings.time_column):
        return []
    first = used[0]
    # Past the first column, T is more likely the transverse component.
    clocks = [c for c in used if is_time_heading(names[c]) and (c == first or names[c] != "T")]
    # pandas writes its index under an empty heading.
    indexed = not names[first] and any(names)
    if first not in clocks and (settings.time_column or indexed or is_time(rows[0].cell(first))):
        clocks.insert(0, first)
    return clocks


def _clock_timing(
    table: Table, rows: list[Row], clocks: dict[int, str], mark: str, settings: SourceSettings
) -> Timing:
    # A true time says more than a row counter beside it.
    columns = [c for c, name in clocks.items() if name and heading(name)[0] not in COUNTERS]
    column = (columns or list(clocks))[0]
    title = clocks[column] or ("" if settings.time_column else "index")
    # Loggers write the date and the time of day side by side.
    dated = len(columns) > 1 and re.fullmatch(r"[0-9]{4}[-/]..[-/]..", rows[0].cell(column))
    parts = columns[:2] if dated else [column]
    times = [Row(row.line, [" ".join(row.cell(c) for c in parts)]) for row in rows]
    return read_timing(table, times, title, mark, settings)


def _without_spacing(
    table: Table, rows: list[Row], width: int, settings: SourceSettings
) -> list[Row]:
    """The rows that are samples, where no time column can tell."""
    if settings.empty_rows == "gap":
        return rows
    for row in rows:
        # Among several columns, a line without even a delimiter is no sample.
        if settings.empty_rows is None and not any(row.cells) and (width == 1 or row.cells[1:]):
            raise table.error(
                row.line,
                "an empty row could be a missing sample or just spacing; "
                'set source.empty_rows = "gap" or "skip"',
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
    if len(names) == 1 and heading(names[0])[0] in _QUANTITIES:
        names = [""]
    segments = []
    for name, column in zip(names, values.T, strict=True):
        parts = name.split(".")
        codes = Codes(*parts) if len(parts) == 4 else Codes(NO_NETWORK, name)
        segments.append(Segment(codes, timing.start_ns, timing.rate, column, path, gather=True))
    return segments
