"""Reads the times in one column of a table.

A time written as text has a date, a time of day and a zone, each of which may be absent. A time
written as a number is a count of some unit since some epoch, or the digits of a clock.
"""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime, timedelta, tzinfo
from functools import lru_cache

import numpy as np

from gfcore.arrays import Floats, Ints
from launch.errors import one_line
from launch.readers.settings import SourceSettings, TableSettings
from launch.readers.tables.sampling import stated_rate
from launch.readers.tables.table import Column, heading, words
from launch.readers.times import (
    CLOCK_DIGITS,
    DAY,
    EARLIEST,
    LATEST,
    SAMPLES,
    SCALES,
    SECOND,
    UNITS,
    Scale,
    parse_scale,
    parse_zone,
    wall_ns,
    without_zone,
)
from nodes.errors import SignalError

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATES = (
    r"\d+([-/])\d+\1\d+",  # 2024-03-05, 3/5/24
    r"\d\d?\.\d\d?\.\d\d(?:\d\d)?(?![\d.])|\d{4}\.\d\d?\.\d\d?(?!\d)",  # 5.3.2024, 2024.03.05
    r"\d{8}[T_ ]\d\d|\d{4}[-.,:/]\d{3}[T ,:]\d",  # 20240305T10..., 2024-065T10...
    rf"(?:\w+,? )?(?:\d+[-/ .]*{_MONTH}|{_MONTH}\.? +\d+,?)[-/ .]*\d\d",  # 5-Mar-24, Mar 5, 2024
    r"\d+ days? ",  # an elapsed time, as pandas writes it
)
_DATE = re.compile("|".join(_DATES), re.IGNORECASE)
_CLOCK = re.compile(r"\d+:\d")
#: A time of day after a date, with other marks than colons or with none.
_COLONLESS = re.compile(r"(?<=\d\d)[T_ ](\d\d)([.-]?)(\d\d)\2(\d\d)(?!\d)")
_STAMP = re.compile(
    r"(?P<date>\d{4}:\d{3}(?=:)|.*?)(?:^|[T_ ,:-]+)(?P<hour>\d+):(?P<minute>\d\d?)"
    r"(?::(?P<second>\d\d?))?(?:(?P<mark>[.,:])(?P<fraction>\d+))? ?(?P<half>[AP]M)?"
    r"(?P<year> \d{4})? ?(?P<zone>[A-Z+−-].*)?",
    re.IGNORECASE,
)
#: For each order, its patterns for a date whose fields are set apart by blanks.
_ORDERS = {
    "ymd": ("%Y %m %d", "%y %m %d"),
    "dmy": ("%d %m %Y", "%d %m %y"),
    "mdy": ("%m %d %Y", "%m %d %y"),
}
_PLAIN_DATES = ("%Y %j", "%Y%m%d", "%d %b %Y", "%d %b %y", "%b %d %Y", "%b %d %y", "%Y %b %d")
#: Summer time begins and ends on a multiple of this.
_QUARTER_HOUR = 900 * SECOND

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


def has_date(text: str) -> bool:
    return bool(_DATE.match(text))


def has_clock(text: str) -> bool:
    return bool(_CLOCK.search(text) or _COLONLESS.search(text))


def is_time(text: str) -> bool:
    """Whether a cell looks like a date or a time of day, in any order of its fields."""
    return has_date(text) or bool(_CLOCK.match(text))


def read_dates(column: Column, zone: str, settings: TableSettings, notes: list[str]) -> Ints:
    """Each cell's nanoseconds since 1970. `zone` is what the file says outside these cells."""
    pattern = settings.time_format if "%" in (settings.time_format or "") else None
    parts = [_split(column, row, pattern) for row in range(len(column.cells))]
    dates, clocks, zones, leaps = zip(*parts, strict=True)
    days = _days(column, dates, settings, notes)
    times = np.array([days[date] for date in dates]) + np.array(clocks)
    if not any(dates):
        # A time of day starts again at midnight, and minutes and seconds on the hour.
        period = DAY if times.max() >= 3600 * SECOND else 3600 * SECOND
        times[1:] += period * np.cumsum(np.diff(times) < -period / 2)
    for own in dict.fromkeys(zones):
        rows = np.flatnonzero([text == own for text in zones])
        # Without a date there is no instant to place, and no season for the zone.
        if own or any(dates):
            times[rows] = to_utc(times[rows], own or zone, column, settings, notes, own=bool(own))
    for row in np.flatnonzero(np.diff(np.array(leaps, int)) < 0) + 1:
        # 59.9996 also rounds to 60, but then the next time is later.
        if times[row] <= times[row - 1]:
            times[row:] += SECOND
            notes.append("a leap second's samples are kept, so later times are 1 s ahead of UTC")
    return np.asarray(times, np.int64)


def _split(column: Column, row: int, pattern: str | None) -> tuple[str, int, str, bool]:
    """A cell's date, nanoseconds after midnight, zone, and whether it is in second 60."""
    text = column.cells[row]
    if pattern:
        try:
            text = datetime.strptime(text, pattern).isoformat()
        except (ValueError, re.error):
            raise column.error(row, f'does not fit source.time_format, "{pattern}"') from None
        if not re.search("%[YycxG]", pattern):
            text = text.partition("T")[2]
    text = re.sub(r"(?<=\dT\d\d)$", ":00", text) if text[-3:-2] == "T" else text
    if not (match := _STAMP.fullmatch(_COLONLESS.sub(r" \1:\3:\4", text))):
        if not text or ":" in text:
            raise _no_time(column, row)
        return text, 0, "", False
    hour, minute, second = (int(match[field] or 0) for field in ("hour", "minute", "second"))
    if match["fraction"] and not match["second"]:
        hour, minute, second = 0, hour, minute
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].upper() == "PM")
    if minute > 59 or second > 60 or hour > (24 if match["date"] else 10**5):
        raise _no_time(column, row)
    # After a colon come whole milliseconds.
    digits = (match["fraction"] or "").zfill(3 * (match["mark"] == ":"))
    fraction = int(digits.ljust(9, "0")[:9])
    clock = ((hour * 60 + minute) * 60 + second) * SECOND + fraction
    return match["date"] + (match["year"] or ""), clock, match["zone"] or "", second == 60


def _no_time(column: Column, row: int) -> Exception:
    return column.error(
        row, 'is not a time; correct it, or set source.time_format, as "%d.%m.%Y %H:%M:%S.%f"'
    )


def _days(
    column: Column, dates: tuple[str, ...], settings: TableSettings, notes: list[str]
) -> dict[str, int]:
    """Each distinct date's midnight, in the one order of fields that fits them all."""
    distinct = list(dict.fromkeys(dates))
    readings = {
        order: [_midnight(date, order) for date in distinct]
        for order in _ORDERS
        if settings.date_order in (None, order)
    }
    if "" in distinct and len(distinct) > 1:
        raise _no_time(column, dates.index(distinct[distinct.index("") or 1]))
    whole = {
        order: tuple(day for day in days if day is not None)
        for order, days in readings.items()
        if None not in days
    }
    if not whole:
        furthest = max(days.index(None) for days in readings.values())
        raise _no_time(column, dates.index(distinct[furthest]))
    if len(set(whole.values())) > 1:
        # Only one order makes the dates follow day by day, unless all are one day.
        whole = {
            order: days
            for order, days in whole.items()
            if len(days) > 1 and np.ptp(days) == (len(days) - 1) * DAY
        } or whole
    if len(set(whole.values())) > 1 and re.fullmatch(r"\d+\.\d+\.\d{4}", distinct[0]):
        notes.append(f'"{distinct[0]}" is read with the day first (source.date_order)')
    elif len(set(whole.values())) > 1:
        orders = " or ".join(f'"{order}"' for order in whole)
        raise column.error(0, f"could be several dates; set source.date_order = {orders}")
    return dict(zip(distinct, next(iter(whole.values())), strict=True))


@lru_cache(1024)
def _midnight(date: str, order: str) -> int | None:
    if elapsed := re.fullmatch(r"(?:(\d{1,4}) days?)?", date):
        return int(elapsed[1] or 0) * DAY
    fields = re.findall(rf"\d+|{_MONTH}", date.casefold())
    text = " ".join(field if field.isdigit() else field[:3] for field in fields)
    # A year in full at the front settles the order, whatever the key says.
    for pattern in ("%Y %m %d", *_PLAIN_DATES, *_ORDERS[order]):
        if pattern.count(" ") == len(fields) - 1:
            with suppress(ValueError):
                day = wall_ns(datetime.strptime(text, pattern))
                return day if EARLIEST < day < LATEST else None
    return None


def to_utc(
    times: Ints,
    zone: str,
    column: Column,
    settings: TableSettings,
    notes: list[str],
    own: bool = False,
) -> Ints:
    """Times on the wall in the file's `zone`, as UTC. With `own`, the cells name it themselves."""
    found = parse_zone(zone) if zone else None
    if settings.time_zone and not (own and found):
        found = parse_zone(settings.time_zone)
    elif zone and not found and own:
        raise column.error(
            next(row for row, cell in enumerate(column.cells) if zone in cell),
            f'is in no one zone ("{one_line(zone, 20)}"); set source.time_zone, as "+02:00"',
        )
    elif zone and not found:
        notes.append(f'times in "{one_line(zone, 20)}" are taken for UTC; set source.time_zone')
    offsets = _offsets(times, found) if found else np.zeros(len(times), np.int64)
    if offsets.any() and not own and not settings.time_zone:
        notes.append(f"times are changed from {one_line(zone)} to UTC (source.time_zone)")
    return times - offsets


def _offsets(times: Ints, zone: tzinfo) -> Ints:
    """The zone's offset at each time. The hour that comes twice in autumn is told by order."""
    quarters, places = np.unique(times // _QUARTER_HOUR, return_inverse=True)
    walls = [datetime(1970, 1, 1) + timedelta(minutes=15 * int(quarter)) for quarter in quarters]
    first, second = (
        np.array([wall_ns(w) - wall_ns(w.replace(tzinfo=zone, fold=fold)) for w in walls])[places]
        for fold in (0, 1)
    )
    offsets, twice = first.copy(), first != second
    for row in np.flatnonzero((np.diff(times) <= 0) & twice[1:]) + 1:
        if times[row - 1] - times[row] >= _QUARTER_HOUR or (np.diff(times) == 0).sum() == 1:
            again = twice & (np.arange(len(times)) >= row) & (times < times[row] + DAY)
            offsets[again] = second[again]
    return offsets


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
    if stated in CLOCK_DIGITS:
        return read_dates(_as_clock(column, values, stated), zone, settings, notes), False
    if stated == SAMPLES:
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
    for name in (*CLOCK_DIGITS, SAMPLES):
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
    if first >= _UNIX[1] and values.max() * SECOND < LATEST:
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
    if not (usable := (rough > EARLIEST) & (rough < LATEST)).all():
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
