"""What can be wrong with a station's records, and the ledger of what became of each record."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from launch.errors import listing


class Fault(StrEnum):
    """The values are keys of the summary, and folders in `input/aside/`."""

    UNREADABLE = "unreadable"
    DAMAGED = "damaged"
    TEXT = "text"
    STREAM = "stream"
    RATE = "rate"
    FLOATS = "floats"
    EARLY = "early"
    STALE = "stale"
    OVERLAP = "overlap"
    LEAP_SECOND = "leap_second"
    JITTER = "jitter"
    SLIP = "slip"
    LATE = "late"
    RANGE = "range"
    SILENT = "silent"


#: For each fault: what is counted, what is wrong, and what came of it or what to do.
WORDS = {
    Fault.UNREADABLE: ("record", "with a header that cannot be read", "not carried"),
    Fault.DAMAGED: ("record", "damaged, as their own checks show", "not carried"),
    Fault.TEXT: ("record", "with text or no samples", "not carried"),
    Fault.STREAM: (
        "record",
        "of a station, location or channel code that the run did not begin with",
        "not carried; start the run again to take that stream in",
    ),
    Fault.RATE: ("record", "at another sample rate than the run's", "not carried"),
    Fault.FLOATS: (
        "record",
        'of floats, which coding.range = "counts" cannot hold',
        'not carried; use "adaptive"',
    ),
    Fault.EARLY: ("record", "dated ahead of their time", "not carried; check the station's clock"),
    Fault.STALE: ("record", "dated before the run", "not carried; check the station's clock"),
    Fault.OVERLAP: (
        "record",
        "dated back over other samples",
        "the earlier samples stand; check the station's clock",
    ),
    Fault.LEAP_SECOND: ("record", "in a leap second", "that second's samples are not carried"),
    Fault.JITTER: ("record", "with jitter in their times", "joined to the record before"),
    Fault.SLIP: ("record", "after a slip of the clock", "a few samples are skipped or left out"),
    Fault.LATE: ("record", "too late", "raise source.latency, or receiver.backfill with feedback"),
    Fault.RANGE: (
        "window",
        "with samples that coding.range and coding.bits cannot hold",
        'those are gaps under "counts", and clipped otherwise; use coding.scheme = "layered"',
    ),
    Fault.SILENT: ("spell", "of silence for over source.latency", "check the station and its link"),
}
#: Stands for the station of a record whose codes say nothing.
UNKNOWN = "unknown"
#: The most stations outside the run that are counted apart, as damage can make up any number.
_MAX_STRANGERS = 256


class Condition(StrEnum):
    #: No record has come yet.
    WAITING = "waiting"
    FLOWING = "flowing"
    #: Its records come, but after their windows were due.
    LATE = "late"
    #: Its records are dated ahead of the run.
    EARLY = "early"
    #: Its records come, and are set aside for some other fault.
    UNUSABLE = "unusable"
    SILENT = "silent"


@dataclass
class StationState:
    """What has come of one stream. Counts are of samples, unless they say otherwise."""

    condition: Condition = Condition.WAITING
    #: All of its records, and those at another rate than the run's.
    records: int = 0
    unusable: int = 0
    #: In the windows that were emitted, and missing from them.
    taken: int = 0
    missing: int = 0
    #: The rest of the last windows of a run that was stopped: they were not yet due.
    undue: int = 0
    #: Missing samples that came afterwards.
    late: int = 0
    repeated: int = 0
    #: Set aside for being dated ahead of their time.
    early: int = 0
    #: Times that its drifting clock cost or skipped a sample.
    slips: int = 0
    #: The signal time at which its newest sample ends.
    latest: float | None = None
    #: Seconds from the end of its last record until that came, by this host's UTC.
    latency: float | None = None
    #: The records from just before the run's start, or after its end.
    outside: int = 0
    #: How often it had each fault: in records, but for `range` and `silent`.
    faults: dict[Fault, int] = field(default_factory=dict)


class Kept(NamedTuple):
    """Records for `input/`: in its archive, or `aside` in the folder of that name."""

    id: str
    #: None if they cannot be read.
    start_ns: int | None
    records: bytes
    aside: str = ""


class Ledger:
    """Each station's counts, with the records to keep and the warnings that are yet to be given."""

    def __init__(self, sensors: Iterable[str]) -> None:
        self.states = {sensor: StationState() for sensor in sensors}
        self.kept: list[Kept] = []
        self._limit = len(self.states) + _MAX_STRANGERS
        self._news: defaultdict[Fault, list[str]] = defaultdict(list)

    def enter(self, station: str) -> str:
        """The name under which a station is counted, which need not be one of the run's."""
        if station not in self.states:
            station = station if len(self.states) < self._limit else UNKNOWN
            self.states.setdefault(station, StationState(Condition.UNUSABLE))
        return station

    def count(self, station: str, fault: Fault, detail: str = "") -> None:
        """It is news the first time, and again at each power of ten from 100 on."""
        faults = self.states[station].faults
        faults[fault] = count = faults.get(fault, 0) + 1
        if count != 10 and str(count).rstrip("0") == "1":
            details = [detail] * bool(detail) + [f"{count:,} so far"] * (count > 1)
            self._news[fault].append(f"{station} ({', '.join(details)})" if details else station)

    def take_kept(self) -> list[Kept]:
        kept, self.kept = self.kept, []
        return kept

    def take_warnings(self) -> list[str]:
        """One line for each fault, however many stations have it."""
        news, self._news = self._news, defaultdict(list)
        return [_sentence(fault, stations) for fault, stations in news.items()]


def station_warnings(states: Mapping[str, StationState]) -> Iterator[str]:
    """A run's warnings of its stations, for the summary."""
    for fault in Fault:
        if counts := {name: s.faults[fault] for name, s in states.items() if fault in s.faults}:
            yield _sentence(fault, [f"{name} ({count:,})" for name, count in counts.items()])


def _sentence(fault: Fault, stations: list[str]) -> str:
    unit, wrong, outcome = WORDS[fault]
    return f"{listing(stations)}: {unit}s {wrong}; {outcome}"
