"""What a file says of all its samples: in titles, GeoCSV comments, constants or scalars."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from launch.readers.errors import Detail
from launch.readers.limits import MAX_RATE, MIN_RATE
from launch.readers.segments import Codes, Position
from launch.readers.settings import SourceSettings, parse_time, to_ns
from launch.readers.tables.roles import INTERVALS, RATES
from launch.readers.tables.table import heading, key
from launch.readers.tables.time.formats import LATEST, SECOND, UNITS
from launch.readers.tables.time.zones import find_zone, parse_zone

_STARTS = ("start time", "starttime", "t0")
_TIMES = re.compile(r"\btime(s|stamps?)?\b")
_HERTZ = {"": 1.0, "hz": 1.0, "sps": 1.0, "khz": 1e3, "mhz": 1e6}
_STATEMENT = re.compile(r"[#% ]*([^:=,;\t]+?) *(?:[:=,;\t]+| in ) *(.*?)[,;\t ]*")
_QUANTITY = re.compile(r"([0-9]*\.?[0-9]+\.?(?:e[+-]?[0-9]+)?) ?([^\W\d]*)")


@dataclass(frozen=True)
class Facts:
    rate: float | None = None
    start_ns: int = 0
    zone: str = ""
    codes: Codes | None = None
    position: Position | None = None
    #: The names that gave the rate and the start.
    sources: tuple[str, ...] = ()

    def applied(self, settings: SourceSettings, notes: list[str]) -> SourceSettings:
        """The settings with this rate, unless they have their own."""
        if self.rate and settings.rate and abs(settings.rate / self.rate - 1) > 1e-6:
            notes.append(f"source.rate replaces the {self.rate:g} Hz that the file states")
        elif self.sources:
            notes.append(Detail(f"the rate or start comes from {' and '.join(self.sources)}"))
        return settings.model_copy(update={"rate": settings.rate or self.rate})


def in_titles(lines: Iterable[str]) -> list[tuple[str, str]]:
    """(name, value) of each line such as `# sample_rate_hz: 100` or `rate,100`."""
    matches = (_STATEMENT.fullmatch(line) for line in lines)
    return [(match[1], match[2]) for match in matches if match]


def read_facts(pairs: Iterable[tuple[str, str]]) -> Facts:
    """The facts among (name, value) pairs. A value that makes no sense is no fact."""
    rate, start, zone, codes, sources = None, None, "", None, []
    degrees = {}
    for name, value in pairs:
        meaning = key(name)
        if own_rate := None if rate else _rate(meaning, heading(name)[1], value):
            rate = own_rate
            sources.append(f'"{name}"')
        elif start is None and meaning in _STARTS and (start := _start(value)) is not None:
            sources.append(f'"{name}"')
        elif meaning in ("tz", "timezone", "time zone", "utc offset"):
            zone = find_zone(value) or value
        elif _TIMES.search(meaning) and not value[:1].isdigit() and parse_zone(find_zone(value)):
            zone = zone or find_zone(value)
        elif meaning == "field unit":
            zone = zone or find_zone(value.partition(",")[0])
        elif meaning == "sid" and len(parts := value.removeprefix("FDSN:").split("_")) >= 4:
            # An FDSN source id has the channel's three letters apart.
            codes = Codes(
                parts[0], parts[1], parts[2], "".join(parts[3:]) if len(parts) == 6 else parts[3]
            )
        elif meaning in ("latitude deg", "longitude deg"):
            with suppress(ValueError):
                degrees[meaning[:3]] = float(value)
    known = len(degrees) == 2 and abs(degrees["lat"]) <= 90 and abs(degrees["lon"]) <= 360
    position = Position(degrees["lon"], degrees["lat"], True) if known else None
    return Facts(rate, start or 0, zone, codes, position, tuple(sources))


def _rate(meaning: str, unit: str, value: str) -> float | None:
    stem, _, last = meaning.rpartition(" ")
    if stem in INTERVALS and last in UNITS:
        meaning, unit = stem, last
    if not (match := _QUANTITY.fullmatch(value.casefold())) or not float(match[1]):
        return None
    number, unit = float(match[1]), match[2] or unit
    rate = 0.0
    if meaning in RATES and unit in _HERTZ:
        rate = number * _HERTZ[unit]
    elif meaning in INTERVALS and (unit or "s") in UNITS:
        rate = float(f"{SECOND / UNITS[unit or 's'] / number:.12g}")
    return rate if MIN_RATE <= rate <= MAX_RATE else None


def _start(value: str) -> int | None:
    if moment := parse_time(value):
        start = to_ns(moment)
    elif _QUANTITY.fullmatch(value) and not value[-1].isalpha() and float(value) < 1e10:
        start = round(float(value) * 1e6) * 1000
    else:
        return None
    return start if abs(start) < LATEST else None
