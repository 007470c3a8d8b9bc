"""The commands of SeedLink 3, from a line of bytes to a checked value."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import Enum
from fnmatch import fnmatchcase
from typing import TypeAlias

from nodes.seedlink.ring import DAWN, DUSK
from nodes.signals.settings import to_ns

#: A frame has six hex digits for its sequence number.
SEQUENCES = 1 << 24

_SELECTOR = re.compile(r"(!?)([^.\[!]{0,8})(?:\.([A-Z?*]))?")
_TIME = re.compile(r"(\d{4})" + r",(\d\d?)" * 4 + r",(\d\d?(?:\.\d{0,9})?(?:E-\d\d)?)")
_SEQUENCE = re.compile(r"(?:0X)?([0-9A-F]{1,16})")
#: The letters that select a kind of record when they stand alone. All of ours are D, for data.
_KINDS = set("DECTLO")


class CommandError(ValueError):
    """The client sent a line that is no command."""


class Word(Enum):
    """The commands without arguments."""

    HELLO = "HELLO"
    BATCH = "BATCH"
    CAT = "CAT"
    END = "END"
    BYE = "BYE"


@dataclass(frozen=True)
class Info:
    level: str


@dataclass(frozen=True)
class Station:
    station: str
    network: str = "*"

    def matches(self, network: str, station: str) -> bool:
        return _like(station, self.station) and _like(network, self.network)


@dataclass(frozen=True)
class Select:
    """`[!][LL]CCC[.T]`. With no pattern at all it withdraws the selectors before it."""

    codes: str = ""
    kind: str = ""
    negated: bool = False

    def matches(self, location: str, channel: str) -> bool:
        # A dash stands for a blank. Clients differ in whether they pad short codes.
        places = "", location, location.ljust(2, "-")
        names = {place + name for place in places for name in (channel, channel.ljust(3, "-"))}
        return _like("D", self.kind or "D") and any(_like(n, self.codes or "*") for n in names)


@dataclass(frozen=True)
class Transfer:
    """`DATA`, `FETCH` or `TIME`: where a station's records are to begin and end."""

    sequence: int | None = None
    start_ns: int = DAWN
    end_ns: int = DUSK
    #: Whether it ends with the records that are held now.
    fetch: bool = False


Command: TypeAlias = Word | Info | Station | Select | Transfer


def parse(line: bytes) -> Command:
    """Read one line, without its ending."""
    if not re.fullmatch(rb"[\t -~]*", line):
        raise CommandError("it is not printable ASCII")
    match line.decode().upper().split():
        case [word] if word in Word.__members__:
            return Word(word)
        case ["INFO", level]:
            return Info(level)
        case ["STATION", *codes] if 1 <= len(codes) <= 2 and max(map(len, codes)) <= 10:
            return Station(*codes)
        case ["SELECT"]:
            return Select()
        case ["SELECT", pattern]:
            return _selector(pattern)
        case ["DATA" | "FETCH" as verb, *place] if len(place) <= 2:
            sequence = _sequence(place[0]) if place else None
            start = _time(place[1]) if len(place) == 2 else DAWN
            return Transfer(sequence, start, fetch=verb == "FETCH")
        case ["TIME", *times] if 1 <= len(times) <= 2:
            transfer = Transfer(None, _time(times[0]), _time(times[1]) if times[1:] else DUSK)
            if transfer.end_ns < transfer.start_ns:
                raise CommandError("the time window ends before it starts")
            return transfer
    raise CommandError("unknown command, or the wrong number of arguments")


def _like(code: str, pattern: str) -> bool:
    return fnmatchcase(code.upper().replace(" ", "-"), pattern.replace("[", "[[]"))


def _selector(pattern: str) -> Select:
    match = _SELECTOR.fullmatch(pattern)
    if not match or not (match[2] or match[3]):
        raise CommandError("a selector is [!][LL]CCC[.T]")
    negated, codes, kind = bool(match[1]), match[2], match[3] or ""
    return (
        Select("", codes, negated) if codes in _KINDS and not kind else Select(codes, kind, negated)
    )


def _sequence(text: str) -> int | None:
    # Some clients say -1 for "none", so that they can give a time after it.
    if text == "-1":
        return None
    if not (match := _SEQUENCE.fullmatch(text)):
        raise CommandError("a sequence number is hexadecimal")
    return int(match[1], 16) % SEQUENCES


def _time(text: str) -> int:
    match = _TIME.fullmatch(text)
    if not match or float(match[6]) > 61:
        raise CommandError("a time is year,month,day,hour,minute,second")
    year, month, day, hour, minute = map(int, match.groups()[:5])
    try:
        whole = to_ns(datetime(year, month, day, hour, minute, tzinfo=UTC))
    except ValueError as error:
        raise CommandError(str(error)) from None
    return min(max(whole + round(float(match[6]) * 1e9), DAWN + 1), DUSK - 1)
