"""Makes one time for each row out of a table's clock columns.

Columns that mean nothing apart are joined first. The clock is then chosen among the columns that
remain.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gfcore.arrays import Ints
from launch.readers.access import Detail, left_out
from launch.readers.settings import SourceSettings
from launch.readers.tables.roles import calendar_part, completes_clock, is_zone
from launch.readers.tables.sampling import Timing, fit_timing
from launch.readers.tables.table import Column, is_number, key, words
from launch.readers.tables.timestamps import (
    DAY_COUNTS,
    has_clock,
    has_date,
    read_counts,
    read_dates,
    read_numbers,
    unit_in_heading,
)
from launch.readers.times import DAY, SECOND, UNITS, find_zone
from nodes.errors import SignalError

_WEEK = 7 * 86_400

#: Two clocks that part by more than this share of the time, and a second, count different things.
_AGREEMENT = 0.01


def merged(columns: list[Column], notes: list[str]) -> list[Column]:
    """The columns, with each pair of halves as one, and dates of six digits spelt out."""
    columns = [_spelt_out(column) for column in columns]
    for half in list(columns):
        for other in columns:
            if half in columns and other is not half and (whole := _completed(half, other)):
                notes.append(Detail(f"{half.label} completes {other.label}"))
                columns = [whole if one is other else one for one in columns if one is not half]
                break
    return [column for column in columns if not completes_clock(column)] or columns


def _spelt_out(column: Column) -> Column:
    # Those of MATLAB, which count days, begin with 7.
    if key(column.name) == "date" and all(
        len(c) == 6 and c < "7" and c.isdigit() for c in column.cells
    ):
        return replace(column, cells=[f"{c[:2]}/{c[2:4]}/{c[4:]}" for c in column.cells])
    return column


def _completed(half: Column, other: Column) -> Column | None:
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


class _Clock(NamedTuple):
    times: Ints
    #: The times are dates, and not a count from some start.
    dated: bool
    columns: list[Column]

    @property
    def runs(self) -> bool:
        steps = np.diff(self.times)
        return bool((steps > 0).all() or (steps < 0).all())


def read_timing(
    clocks: list[Column],
    counters: list[Column],
    zone: str,
    settings: SourceSettings,
    notes: list[str],
) -> Timing:
    """The sampling by the first clock that tells all rows apart, or else by a counter.

    `zone` is the one that the file's titles name.
    """
    clocks = merged(clocks, notes)
    chosen = _choose(clocks, zone, settings, notes) if clocks else None
    if chosen is None:
        chosen = _Clock(read_counts(counters[0], settings), False, counters[:1])
    used = {column.place for column in chosen.columns}
    named = [column for column in (*clocks, *counters) if column.place in used]
    notes.append(Detail(f"times come from {' and '.join(column.label for column in named)}"))
    if unused := [column for column in (*clocks, *counters) if column.place not in used]:
        notes.append(left_out("clocks or counters", (column.label for column in unused)))
    return fit_timing(chosen.times, chosen.columns[0], settings, notes)


def _choose(
    columns: list[Column], zone: str, settings: SourceSettings, notes: list[str]
) -> _Clock | None:
    tried: list[tuple[_Clock, list[str]]] = []
    for group in _groups(columns, settings):
        # A clock that is not used has nothing to tell the user, and its faults do no harm.
        remarks: list[str] = []
        with suppress(*(SignalError,) if tried else ()):
            clock = _with_fraction(_read(group, zone, settings, remarks), columns)
            tried.append((clock, remarks))
        if any(clock.runs for clock, _ in tried) and any(clock.dated for clock, _ in tried):
            break
    if not tried:
        return None
    chosen, remarks = next((pair for pair in tried if pair[0].runs), tried[0])
    notes += remarks
    if not chosen.dated and (dated := [pair for pair in tried if pair[0].dated]):
        (calendar, remarks), *_ = dated
        # Stamps that repeat are cut short, so none is later than its row.
        lead = calendar.times - chosen.times
        shift = lead[0] if calendar.runs else lead.max()
        if np.ptp(lead) <= max(SECOND, _AGREEMENT * np.ptp(chosen.times)):
            notes += remarks
            chosen = _Clock(chosen.times + shift, True, chosen.columns + calendar.columns)
    return chosen


def _groups(columns: list[Column], settings: SourceSettings) -> Iterator[list[Column]]:
    """The columns of each clock, a date first, then a time of day, then a zone."""
    if "%" in (settings.time_format or ""):
        named = isinstance(settings.time_column, tuple)
        yield columns if named or " " in (settings.time_format or "") else columns[:1]
        return
    zones = [column for column in columns if is_zone(column)]
    parts = {part: column for column in columns if (part := calendar_part(column))}
    rest = [column for column in columns if column not in zones]
    date = next((column for column in rest if _is_date(column)), None)
    clock = next((c for c in rest if _is_time_of_day(c.cells[0])), None)
    used = [column for column in (date, clock) if column]
    if not date and "year" in parts and (fields := _present(parts, ("month", "day"), ("doy",))):
        used += [parts["year"], *fields]
    if not clock and (fields := _present(parts, ("hour", "minute"))):
        used += [*fields, *_present(parts, ("second",))]
    elif used and not clock:
        used += [c for c in rest if c not in used and _is_within_a_day(c)][:1]
    for column in sorted(rest, key=lambda column: "local" in words(column.title)):
        if column not in used:
            yield [column, *zones[:1]]
        elif column is min(used, key=lambda one: one.place):
            yield [*used, *zones[:1]]


def _present(parts: dict[str, Column], *choices: tuple[str, ...]) -> list[Column]:
    names = next((names for names in choices if set(names) <= parts.keys()), ())
    return [parts[name] for name in names]


def _is_date(column: Column) -> bool:
    first = column.cells[0]
    if first.isdigit():
        return len(first) == 8 and bool({"date", "yyyymmdd"} & set(words(column.name)))
    return has_date(first) and not has_clock(first)


def _is_time_of_day(cell: str) -> bool:
    return has_clock(cell) and not has_date(cell)


def _is_within_a_day(column: Column) -> bool:
    if not is_number(column.cells[0]):
        return False
    unit = unit_in_heading(column)
    return bool(column.numbers().max() <= (DAY / UNITS[unit] if unit else 240_000))


def _read(group: list[Column], zone: str, settings: SourceSettings, notes: list[str]) -> _Clock:
    zone = next(filter(None, (find_zone(c.title) for c in group if not is_zone(c))), zone)
    if "%" in (settings.time_format or ""):
        wanted = (settings.time_format or "").count(" ") - group[0].cells[0].count(" ") + 1
        group = group[: max(wanted, 1)]
        return _Clock(read_dates(_joined(group), zone, settings, notes), True, group)

    zones = [column for column in group if is_zone(column)]
    fields = {calendar_part(column): column for column in group if len(group) - len(zones) > 1}
    date = _spelt(fields, "-", ("year", "month", "day")) or _spelt(fields, "-", ("year", "doy"))
    clock = _spelt(fields, ":", ("hour", "minute", "second")) or _spelt(
        fields, ":", ("hour", "minute")
    )
    taken = {"year", "month", "day", "doy"} if date else set()
    taken |= {"hour", "minute", "second"} if clock else set()
    others = [c for c in group if c not in zones and calendar_part(c) not in taken]
    counts = [c for c in others if is_number(c.cells[0]) and not _is_date(c)]
    texts = [c for c in (date, *others, clock) if c and c not in counts]
    if zones and (len(set(zones[0].cells)) == 1 or counts):
        zone, zones = _zone_cells(zones[0]).cells[0], []
    if not texts:
        return _Clock(*read_numbers(counts[0], zone, settings, notes), group)
    stamps = _joined([*texts, *map(_zone_cells, zones)])
    times = read_dates(stamps, zone, settings, notes)
    if counts:
        if counts[0].numbers().max() > DAY / SECOND + 1 and not unit_in_heading(counts[0]):
            settings = settings.model_copy(update={"time_format": settings.time_format or "hhmmss"})
        # The date carries the day, so the count's own turn at midnight is dropped.
        of_day = read_numbers(counts[0], "", settings, notes)[0]
        times += of_day % DAY if np.ptp(times) else of_day
    return _Clock(times, not _is_time_of_day(stamps.cells[0]), [stamps, *group])


def _joined(columns: list[Column]) -> Column:
    cells = [" ".join(row) for row in zip(*(column.cells for column in columns), strict=True)]
    return replace(columns[0], cells=cells)


def _spelt(fields: dict[str | None, Column], mark: str, names: tuple[str, ...]) -> Column | None:
    """A date or a time of day, from a column of numbers for each of its fields."""
    if not set(names) <= fields.keys():
        return None
    forms = {"year": "04.0f", "doy": "03.0f", "second": "09.6f"}
    values = [fields[name].numbers() for name in names]
    if names[0] == "year":
        values[0] = np.where(values[0] < 100, values[0] + 2000, values[0])
    spelt = (
        [format(value, forms.get(name, "02.0f")) for value in column]
        for name, column in zip(names, values, strict=True)
    )
    return replace(fields[names[0]], cells=[mark.join(row) for row in zip(*spelt, strict=True)])


def _zone_cells(column: Column) -> Column:
    """A column of zones, with offsets in plain hours or minutes written as offsets."""
    if not is_number(column.cells[0]) or len(column.cells[0]) == len("+0100"):
        return column
    values = column.numbers()
    minutes = np.rint(values if np.abs(values).max() > 14 else values * 60).astype(int)
    cells = [f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in minutes]
    return replace(column, cells=cells)


def _with_fraction(clock: _Clock, columns: list[Column]) -> _Clock:
    """A clock of whole seconds, completed by a column of milliseconds or less if there is one."""
    used = {column.place for column in clock.columns}
    for column in columns if not (clock.times % SECOND).any() else ():
        unit = UNITS.get(unit_in_heading(column) or "s", SECOND)
        if unit < SECOND and column.place not in used and is_number(column.cells[0]):
            fraction = column.numbers() * unit
            if ((fraction >= 0) & (fraction < SECOND)).all():
                times = clock.times + np.rint(fraction).astype(np.int64)
                return _Clock(times, clock.dated, [*clock.columns, column])
    return clock
