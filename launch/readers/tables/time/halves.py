"""Joins the columns that mean nothing apart, before clocks are chosen among them."""

from dataclasses import replace

from launch.readers.errors import Detail
from launch.readers.tables.column import Column
from launch.readers.tables.roles import completes_clock
from launch.readers.tables.table import is_number, key
from launch.readers.tables.time.dates import has_clock
from launch.readers.tables.time.numbers import DAY_COUNTS

_WEEK = 7 * 86_400


def merged(columns: list[Column], notes: list[str]) -> list[Column]:
    """The columns, with each pair of halves as one, and dates of six digits spelt out."""
    columns = [_spelt(column) for column in columns]
    for half in list(columns):
        for other in columns:
            if half in columns and other is not half and (whole := _joined(half, other)):
                notes.append(Detail(f"{half.label} completes {other.label}"))
                columns = [whole if one is other else one for one in columns if one is not half]
                break
    return [column for column in columns if not completes_clock(column)] or columns


def _spelt(column: Column) -> Column:
    # Those of MATLAB, which count days, begin with 7.
    if key(column.name) == "date" and all(
        len(c) == 6 and c < "7" and c.isdigit() for c in column.cells
    ):
        return replace(column, cells=[f"{c[:2]}/{c[2:4]}/{c[4:]}" for c in column.cells])
    return column


def _joined(half: Column, other: Column) -> Column | None:
    """`other` with AM or PM, a GPS week, or a spreadsheet's whole days, if `half` is that."""
    if half.is_text:
        fits = completes_clock(half) and has_clock(other.cells[0])
        pairs = zip(other.cells, half.cells, strict=True)
        return replace(other, cells=list(map(" ".join, pairs))) if fits else None
    if not is_number(other.cells[0]) or not is_number(half.cells[0]):
        return None
    whole, part = half.numbers(), other.numbers()
    low, high = DAY_COUNTS["excel"]
    if completes_clock(half) and part.max() < _WEEK:
        total, unit = whole * _WEEK + part, "gps"
    elif (
        low <= whole[0] < high
        and not (whole % 1).any()
        and key(half.name) == "date"
        and part.max() < 1
    ):
        total, unit = whole + part, "excel"
    else:
        return None
    return replace(other, cells=list(map(repr, total.tolist())), unit=unit, mark=".")
