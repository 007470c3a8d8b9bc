"""Units, epochs and time zones, as files and `source.time_format` and `time_zone` write them."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

SECOND = 10**9
DAY = 86_400 * SECOND
#: 1800 to 2200, in nanoseconds. A time outside is a mistake.
EARLIEST, LATEST = -5_364_662_400 * SECOND, 7_258_118_400 * SECOND
#: Nanoseconds in each.
UNITS = {
    **dict.fromkeys(("ns", "nsec", "nanos", "nanosecond", "nanoseconds"), 1),
    **dict.fromkeys(
        ("us", "μs", "usec", "micros", "microsec", "microsecond", "microseconds"), 10**3
    ),
    **dict.fromkeys(
        ("ms", "msec", "msecs", "millis", "millisec", "millisecond", "milliseconds"), 10**6
    ),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), SECOND),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60 * SECOND),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600 * SECOND),
    **dict.fromkeys(("d", "day", "days"), DAY),
}
#: Formats that are neither a scale nor a pattern.
SAMPLES, CLOCK_DIGITS = "samples", ("hhmmss", "hhmm")

#: Hours east of Greenwich.
_ABBREVIATIONS = {
    **{"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1},
    **{"MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3, "SGT": 8, "HKT": 8, "JST": 9, "KST": 9},
    **{"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"HST": -10, "AKST": -9, "AKDT": -8, "PST": -8, "PDT": -7, "MST": -7, "MDT": -6},
    **{"CDT": -5, "EST": -5, "EDT": -4},
}
#: Each of these names several zones, or none.
_UNSETTLED = ("CST", "IST", "BST", "AST", "LOCAL", "LT", "LST")
_OFFSET = r"(?:UTC|GMT|UT)? ?([+−-])(\d\d?):?(\d\d)?"
_REGION = "Africa|America|Antarctica|Arctic|Asia|Atlantic|Australia|Europe|Indian|Pacific|US|Etc"
_IN_TEXT = re.compile(
    rf"(?:{_REGION})/[\w/+-]+|(?:UTC|GMT) ?[+−-]\d[\d:]*|[+−-]\d\d:?\d\d(?![\d-])"
    rf"|(?<![a-z])(?:{'|'.join((*_ABBREVIATIONS, *_UNSETTLED))})(?![a-z])",
    re.IGNORECASE,
)


class Scale(NamedTuple):
    """A number n is the time `epoch + n * unit`, in nanoseconds since 1970."""

    unit: int
    epoch: int = 0
    #: It tells the time on the wall, so a zone applies.
    local: bool = False


def wall_ns(moment: datetime) -> int:
    """Nanoseconds since 1970, taking a time without a zone for UTC."""
    since = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime(1970, 1, 1, tzinfo=UTC)
    return since // timedelta(microseconds=1) * 1000


SCALES = {
    "excel": Scale(DAY, -25_569 * DAY, local=True),
    "matlab": Scale(DAY, -719_529 * DAY, local=True),
    "mjd": Scale(DAY, -40_587 * DAY),
    "jd": Scale(DAY, -2_440_587 * DAY - DAY // 2),
    "labview": Scale(SECOND, -24_107 * DAY),
    "ntp": Scale(SECOND, -25_567 * DAY),
    "gps": Scale(SECOND, 3657 * DAY),
}


def parse_scale(text: str) -> Scale | None:
    """The scale of `ms`, `excel` or `seconds since 1990-01-01`."""
    unit, since, epoch = text.strip().casefold().partition(" since ")
    if not since:
        return SCALES.get(unit) or (Scale(UNITS[unit]) if unit in UNITS else None)
    try:
        moment = datetime.fromisoformat(epoch.strip().upper().replace(" UTC", "Z"))
    except ValueError:
        return None
    return Scale(UNITS[unit], wall_ns(moment), not moment.tzinfo) if unit in UNITS else None


def check_format(text: str) -> str:
    """`source.time_format`, if it is one."""
    if "%" in text or text in (SAMPLES, *CLOCK_DIGITS) or parse_scale(text):
        return text
    raise ValueError(
        'should be a unit (ns, us, ms, s, min, h, d, samples), such as "ms since 2024-03-05", '
        f'one of {", ".join((*SCALES, *CLOCK_DIGITS))}, or a pattern such as "%d.%m.%Y %H:%M"'
    )


def parse_zone(text: str) -> tzinfo | None:
    """The zone of `+02:00`, `UTC-5`, `CEST` or `Europe/Zurich`."""
    text = text.strip()
    if text.upper() in _ABBREVIATIONS:
        return timezone(timedelta(hours=_ABBREVIATIONS[text.upper()]))
    try:
        if match := re.fullmatch(_OFFSET, text.upper()):
            offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
            return timezone(offset if match[1] == "+" else -offset)
        return ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        return None


def find_zone(text: str) -> str:
    """What a heading or a title says of the zone, or nothing."""
    found = _IN_TEXT.findall(text)
    return max(found, key=lambda name: parse_zone(name) is not None, default="")


def without_zone(text: str) -> str:
    return _IN_TEXT.sub(" ", text)
