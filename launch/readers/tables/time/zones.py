"""Time zones, as files and people write them."""

import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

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
