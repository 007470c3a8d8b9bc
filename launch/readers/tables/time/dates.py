"""Times written as text: a date, a time of day and a zone, each of which may be absent."""

import re
from contextlib import suppress
from datetime import datetime, timedelta, tzinfo
from functools import lru_cache

import numpy as np

from gfcore.arrays import Ints
from launch.errors import one_line
from launch.readers.tables.column import Column
from launch.readers.tables.settings import TableSettings
from launch.readers.tables.time.formats import DAY, EARLIEST, LATEST, SECOND, wall_ns
from launch.readers.tables.time.zones import parse_zone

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
