"""Times written as numbers: a count of some unit since some epoch, or the digits of a clock."""

import re
from dataclasses import replace
from datetime import date

import numpy as np

from gfcore.arrays import Floats, Ints
from launch.errors import one_line
from launch.readers.settings import SourceSettings
from launch.readers.tables.column import Column
from launch.readers.tables.table import heading, words
from launch.readers.tables.time import formats
from launch.readers.tables.time.dates import read_dates, to_utc
from launch.readers.tables.time.formats import DAY, SCALES, SECOND, UNITS, Scale, parse_scale
from launch.readers.tables.time.sampling import stated_rate
from launch.readers.tables.time.zones import without_zone
from nodes.errors import SignalError

_SMALL_UNITS = ("s", "ms", "us", "ns")
#: Counts of days that fall in 1982 to 2040, or for the modified Julian date, from 2000.
DAY_COUNTS = {
    "excel": (30_000, 51_544),
    "mjd": (51_544, 66_000),
    "matlab": (724_000, 745_000),
    "jd": (2_445_000, 2_466_000),
}
#: Seconds between a slow logger's rows. A count of days steps by these, and one of seconds seldom
#: by an 86,400th of them.
_LOGGERS_STEPS = np.array([5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1800, 3600])
#: Seconds since 1970 that fall in 1973 to 2060. Later ones are LabVIEW's or NTP's.
_UNIX = (1e8, 2.84e9)
#: The days from which GPS time is a second further ahead of UTC.
_LEAPS = (
    *((1981, 7), (1982, 7), (1983, 7), (1985, 7), (1988, 1), (1990, 1), (1991, 1), (1992, 7)),
    *((1993, 7), (1994, 7), (1996, 1), (1997, 7), (1999, 1), (2006, 1), (2009, 1), (2012, 7)),
    *((2015, 7), (2017, 1)),
)
_DATE_DIGITS = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)([0-2]\d[0-5]\d)(?:(\d\d)[.,]?(\d*))?")
_PATTERN_WORD = re.compile(r"[ymdhsf]+")


def read_numbers(
    column: Column, zone: str, settings: SourceSettings, notes: list[str]
) -> tuple[Ints, bool]:
    """Each cell's nanoseconds since 1970, and whether they are dates and not just a count."""
    values = column.numbers()
    if not (known := np.isfinite(values)).all():
        raise column.error(int(np.argmin(known)), "is not a time; correct it, or remove its row")
    stated = settings.time_format or _format_in_heading(column)
    if not stated and all(map(_DATE_DIGITS.fullmatch, column.cells)) and _is_long_date(column):
        cells = [_DATE_DIGITS.sub(r"\1 \2\3.\4", cell).rstrip(".") for cell in column.cells]
        cells = [cell if len(cell) > 13 else cell + "00" for cell in cells]
        return read_dates(replace(column, cells=cells), zone, settings, notes), True
    if not stated and values.max() > 10**7 and _is_clock(column, values / 1000):
        notes.append(f"{column.label} is taken for the digits of a clock, to the millisecond")
        stated, values = "hhmmss", values / 1000
    stated = stated or _guess(column, values, settings, notes)
    if stated in formats.CLOCK_DIGITS:
        return read_dates(_as_clock(column, values, stated), zone, settings, notes), False
    if stated == formats.SAMPLES:
        return read_counts(column, settings), False
    scale = parse_scale(stated)
    assert scale
    times = _scaled(column, _unwrapped(values), scale)
    if stated == "gps":
        days = [(date(year, month, 1) - date(1970, 1, 1)).days for year, month in _LEAPS]
        times -= SECOND * np.searchsorted(days, times[0] // DAY, "right")
    if scale.local:
        times = to_utc(times, zone, column, settings, notes)
    return times, bool(scale.epoch or times[0] > _UNIX[0] * SECOND)


def read_counts(column: Column, settings: SourceSettings) -> Ints:
    """The times of rows that are numbered in samples."""
    rate = stated_rate(column.table.path, settings)
    return _scaled(column, _unwrapped(column.numbers()) / rate, Scale(SECOND))


def unit_in_heading(column: Column) -> str | None:
    """The unit that a heading names anywhere, as in `TimeMs` or `t [s]`."""
    found = [word for word in words(without_zone(column.title)) if word in UNITS]
    return found[-1] if found else None


def _format_in_heading(column: Column) -> str | None:
    title = column.title
    if (since := re.search(r"[a-zµ]+ since \d[^)\]]*", title, re.I)) and parse_scale(since[0]):
        return since[0]
    named = words(without_zone(re.sub("(?i)of.?day", "", title)))
    for name in (*formats.CLOCK_DIGITS, formats.SAMPLES):
        if name in named:
            return name
    for name in SCALES:
        # A smaller "GPS time" is that of the day or the week.
        if name in named and (name != "gps" or _UNIX[0] < column.numbers()[0] < _UNIX[1]):
            return name
    if units := [word for word in named if word in UNITS]:
        return units[-1]
    unit = words(without_zone(column.unit or heading(column.name)[1]))
    if any(w not in ("time", "unix", "epoch") and not _PATTERN_WORD.fullmatch(w) for w in unit):
        raise SignalError(
            f'{column.table.path}: unknown unit in "{one_line(title)}"; set source.time_format, '
            'as "ms", or if this column is a sensor, source.time_column = false'
        )
    return None


def _is_long_date(column: Column) -> bool:
    """Whether digits are YYYYMMDDhhmm[ss[fff]], and of no length that a Unix time has."""
    return len(re.split("[.,]", column.cells[0])[0]) in (12, 14, 17)


def _guess(column: Column, values: Floats, settings: SourceSettings, notes: list[str]) -> str:
    """The format of numbers that state none. All but the plainest are noted."""
    steps = np.abs(np.diff(values))
    step = float(np.median(steps[steps > 0])) if steps.any() else 0.0
    first, label = float(values[0]), column.label

    def taken(name: str, meaning: str) -> str:
        notes.append(f"{label} is taken for {meaning}; if it is not, set source.time_format")
        return name

    if _is_clock(column, values):
        short = ' (for hours and minutes, "hhmm")' * bool(values.max() < 2400)
        return taken("hhmmss", f"the digits of a clock, hhmmss{short}")
    for name, (low, high) in DAY_COUNTS.items():
        seconds = step * DAY / SECOND
        usual = 0 < seconds < _LOGGERS_STEPS[0] or np.isclose(seconds, _LOGGERS_STEPS, 0.01).any()
        if low <= first < high and usual:
            return taken(name, f'a count of days ("{name}")')
    for unit in _SMALL_UNITS[1:]:
        if settings.rate and abs(step * UNITS[unit] * settings.rate / SECOND - 1) < 0.25:
            return unit
    for unit in _SMALL_UNITS[1:]:
        if _UNIX[0] <= first * UNITS[unit] / SECOND < _UNIX[1]:
            return taken(unit, f"{unit} since 1970")
    if first >= _UNIX[1] and values.max() * SECOND < formats.LATEST:
        raise column.error(
            0, 'would be after 2060; set source.time_format, as "labview", "ntp", "us" or "s"'
        )
    # Whole steps are as likely a logger's milliseconds, and six digits a time of day.
    unix = first >= _UNIX[0] and step < 100
    doubtful = step >= 1 or 86_400 < first < 240_000
    if doubtful and not unix and not (settings.rate and abs(step * settings.rate - 1) < 0.25):
        notes.append(
            f"{label} has no unit and is taken for seconds; if it is not, set source.time_format, "
            'as "ms" or "hhmmss"'
        )
    return "s"


def _is_clock(column: Column, values: Floats) -> bool:
    """Whether numbers are hhmmss: padded to six digits, or skipping from 59 to 00."""
    hours, minutes, seconds = values // 10_000, values // 100 % 100, values % 100
    if values.min() < 0 or hours.max() > 23 or minutes.max() > 59 or seconds.max() >= 61:
        return False
    if re.match(r"0\d{5}(?!\d)", column.cells[0]) and values[0] >= 100:
        return True
    as_clock, as_count = np.diff((hours * 60 + minutes) * 60 + seconds) % 86_400, np.diff(values)
    turned = np.abs(as_clock - as_count) > 1
    if not turned.any() or values.max() < 1000:
        return False
    return bool(np.ptp(as_clock) < 1 and (np.ptp(as_count) > 1 or values.max() > 86_400))


def _as_clock(column: Column, values: Floats, digits: str) -> Column:
    whole = values * 100 if digits == "hhmm" else values
    cells = [f"{value:013.6f}" for value in whole]
    return replace(column, cells=[f"{cell[:2]}:{cell[2:4]}:{cell[4:]}" for cell in cells])


def _unwrapped(values: Floats) -> Floats:
    """A logger's counter, carried on where it overflows 8, 16 or 32 bits."""
    steps = np.diff(values)
    if (back := steps < 0).any() and (steps > 0).any():
        for period in (2**8, 2**16, 2**32):
            carried = steps[back] + period
            if ((carried > 0) & (carried <= 3 * np.median(steps[steps > 0]))).all():
                return np.asarray(values + period * np.concatenate(([0], np.cumsum(back))))
    return values


def _scaled(column: Column, values: Floats, scale: Scale) -> Ints:
    rough = values * float(scale.unit) + float(scale.epoch)
    if not (usable := (rough > formats.EARLIEST) & (rough < formats.LATEST)).all():
        raise column.error(
            int(np.argmin(usable)),
            'is not a time in this unit; correct it, or set source.time_format, as "ms"',
        )
    if scale.unit == 1 and all(map(str.isdigit, column.cells)) and values[0] > 2**53:
        return np.array([int(cell) + scale.epoch for cell in column.cells])
    # A double holds a count of days to some tens of microseconds.
    grain = 10**6 if scale.unit == DAY and scale.epoch else 1000
    whole, part = divmod(float(values[0]), 1)
    start = scale.epoch + int(whole) * scale.unit + round(part * scale.unit / grain) * grain
    # Nor does it hold Unix seconds finer than a microsecond.
    tick = 1000 if np.spacing(values[0]) * scale.unit > 10 else 1
    ticks = np.rint((values - values[0]) * (scale.unit / tick))
    return start + tick * np.asarray(ticks, np.int64)
