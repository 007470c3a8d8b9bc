"""The server's side of SeedLink 3, without I/O: a client's bytes go in, and replies are drawn out.

Theory of operation. A `Session` is one client's conversation. During the handshake it parses each
line into a command and answers it. `STATION` and `SELECT` choose streams, and `DATA`, `FETCH` or
`TIME` adds those streams to the session's `Subscription`. `END` starts the transfer, during which
only `INFO` and `BYE` are answered.

Nothing is queued for a client. A subscription is a cursor in the ring with a filter, and frames are
read from the ring when the socket can take them. So a slow client costs no memory, and is dropped
once the ring has overtaken it. A request with an end time is met when the ring's watermark,
`Ring.settled_ns`, has passed that time and the cursor has reached the newest record.

Lines end in CR, LF or both. These are the commands:

- `HELLO` names the server, and is optional. `CAT` lists the stations, and `BYE` closes.
- After the reply to `BATCH`, no `OK` or `ERROR` is sent.
- `STATION sta [net]` takes `?` and `*`. Without it, a request is for all stations, and starts at
  once.
- `SELECT [!][LL]CCC[.T]` takes `?`, and `--` for a blank location. With no location, any matches.
- `DATA [hex [time]]` sends new records, or all from a sequence number, which may start with `0x`.
  `FETCH` does the same, but `END` follows the records that are held.
- `TIME start [end]` sends a time window. `END` follows once every window up to `end` is decoded or
  lost, or the run ends.
- `INFO` takes `ID`, `CAPABILITIES`, `STATIONS`, `STREAMS` or `ALL`.

A client that resumes with a number that is held gets every record from there on, including
backfilled older windows. If the number is not held, or does not match the client's time, it gets
all held records, from that time on if it gave one.

The tests use ObsPy's `Client` and `EasySeedLinkClient`, and `seedlink-client`. They do not run
SeisComP or Swarm, but send the commands found in those programs' sources. `python tests/fuzz.py
seedlink` fuzzes the parser and the session.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from enum import Enum, auto
from fnmatch import fnmatchcase
from typing import TypeAlias
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
from numpy.typing import NDArray

from nodes.miniseed import encode_text
from nodes.seedlink.ring import DAWN, DUSK, Ring

#: A frame has six hex digits for its sequence number.
SEQUENCES = 1 << 24

_SELECTOR = re.compile(r"(!?)([^.\[!]{0,8})(?:\.([A-Z?*]))?")
_TIME = re.compile(r"(\d{4})" + r",(\d\d?)" * 4 + r",(\d\d?(?:\.\d{0,9})?(?:E-\d\d)?)")
_SEQUENCE = re.compile(r"(?:0X)?([0-9A-F]{1,16})")
#: The letters that select a kind of record when they stand alone. All of ours are D, for data.
_KINDS = set("DECTLO")

#: Sequence numbers looked through, and frames sent, before another client has its turn.
_LOOK, _BATCH = 4096, 128
#: Clients cut the time of their last record to whole seconds.
_TIME_SLACK_NS = 2 * 10**9

#: The bytes in a command.
MAX_LINE = 255
#: The selectors for one station.
MAX_SELECTORS = 64
#: Lines that are no command. A person at a terminal makes a few; another protocol makes many.
MAX_ERRORS = 10
#: The share of the ring that may pass a client by. One that starts at the oldest record may miss
#: some before it gains on the ring.
MAX_MISSED = 1 / 8

_OK, _ERROR = b"OK\r\n", b"ERROR\r\n"
_LINE_END = re.compile(rb"[\r\n]+")

#: ObsPy reads the version between " v" and the next space.
SOFTWARE = "SeedLink v3.1 (gfmesh)"
ORGANISATION = "gfmesh"

_LEVELS = ("ID", "CAPABILITIES", "STATIONS", "STREAMS")
_CAPABILITIES = (
    *("dialup", "multistation", "window-extraction"),
    *(f"info:{level.lower()}" for level in _LEVELS),
)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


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
        elapsed = datetime(year, month, day, hour, minute, tzinfo=UTC) - _EPOCH
    except ValueError as error:
        raise CommandError(str(error)) from None
    time_ns = elapsed // timedelta(seconds=1) * 10**9 + round(float(match[6]) * 1e9)
    return min(max(time_ns, DAWN + 1), DUSK - 1)


class Subscription:
    """What one client has asked for, and how far it has come through the ring."""

    def __init__(self, ring: Ring) -> None:
        self._ring = ring
        #: For each stream: the first sequence number that is wanted, and the time window.
        self._first = np.full(len(ring.codes), DUSK, np.int64)
        self._start_ns = np.full(len(ring.codes), DAWN, np.int64)
        self._end_ns = np.full(len(ring.codes), DUSK, np.int64)
        #: The time to which the ring must be settled before the request is met.
        self._until_ns = DAWN
        self._next = ring.head
        #: Records that left the ring before the client came to them.
        self.missed = 0

    def add(self, streams: Sequence[int], transfer: Transfer) -> None:
        """Ask for streams. One that is asked for twice keeps its first request."""
        new = [stream for stream in streams if self._first[stream] == DUSK]
        first, start_ns = self._beginning(transfer)
        self._first[new], self._start_ns[new], self._end_ns[new] = first, start_ns, transfer.end_ns
        self._next = min(self._next, first)
        self._until_ns = max(self._until_ns, DAWN if transfer.fetch else transfer.end_ns)

    @property
    def met(self) -> bool:
        """Whether it has an end, and all up to that has been sent."""
        # In this order, as another thread adds records first and then settles their time.
        settled = self._until_ns < DUSK and self._until_ns <= self._ring.settled_ns
        return settled and self._next == self._ring.head

    def frames(self) -> bytes | None:
        """The next frames, which may be none; or None if it is level with the ring."""
        ring = self._ring
        head, oldest = ring.head, ring.oldest
        if self._next >= head:
            return None
        first = max(self._next, oldest)
        self.missed += first - self._next
        end = min(first + _LOOK, head)
        held = ring.entries(first, end)
        wanted = held.sequence[
            (held.sequence >= self._first[held.stream])
            & (held.end_ns > self._start_ns[held.stream])
            & (held.start_ns <= self._end_ns[held.stream])
        ].tolist()
        self._next = wanted[_BATCH] if len(wanted) > _BATCH else end
        return b"".join(
            b"SL%06X%b" % (sequence % SEQUENCES, record)
            for sequence in wanted[:_BATCH]
            if (record := ring.read(sequence))
        )

    def _beginning(self, transfer: Transfer) -> tuple[int, int]:
        """The first sequence number and the earliest time that a request takes in."""
        ring, timed = self._ring, transfer.start_ns > DAWN
        head, oldest = ring.head, ring.oldest
        if transfer.sequence is None:
            return oldest if timed else head, transfer.start_ns
        sequence = head - (head - transfer.sequence) % SEQUENCES
        # A time beside the number is that of the client's last record. If ours of that number
        # has another, the number is from another run.
        before = ring.start_of(sequence - 1)
        ours = before is not None and abs(before - transfer.start_ns) < _TIME_SLACK_NS
        if sequence >= oldest and (ours or not timed):
            # With no earliest time, so that older windows that were backfilled since come too.
            return sequence, DAWN
        return oldest, transfer.start_ns


class Phase(Enum):
    HANDSHAKE = auto()
    STREAMING = auto()
    #: The request is met, or the client said `BYE`.
    DONE = auto()
    GARBLED = auto()
    SLOW = auto()


class Session:
    """One client's conversation. Call `receive` with its bytes, and `output` for each step."""

    def __init__(self, ring: Ring, started_ns: int = 0) -> None:
        self.phase = Phase.HANDSHAKE
        self._ring = ring
        self._started_ns = started_ns
        self._input = bytearray()
        self._subscription = Subscription(ring)
        self._errors = 0
        self._batch = False
        #: The streams of the last `STATION`, until they are asked for; None before the first.
        self._streams: list[int] | None = None
        self._selectors: list[Select] = []

    @property
    def open(self) -> bool:
        return self.phase in (Phase.HANDSHAKE, Phase.STREAMING)

    @property
    def asked(self) -> bool:
        """Whether input waits to be answered. Give it no more until then."""
        return len(self._input) > MAX_LINE or _LINE_END.search(self._input) is not None

    def receive(self, data: bytes) -> None:
        if self.open:
            self._input += data

    def output(self) -> bytes | None:
        """Do one step: answer a command, or read some frames. None if there is nothing to do."""
        if not self.open:
            return None
        if self.asked:
            return self._next_line()
        if self.phase is Phase.HANDSHAKE:
            return None
        if self._subscription.met:
            self.phase = Phase.DONE
            return b"END"
        frames = self._subscription.frames()
        if self._subscription.missed > MAX_MISSED * self._ring.capacity:
            self.phase = Phase.SLOW
        return frames

    def _next_line(self) -> bytes:
        ending = _LINE_END.search(self._input)
        if ending is None or ending.start() > MAX_LINE:
            self.phase = Phase.GARBLED
            return b""
        line = bytes(self._input[: ending.start()])
        del self._input[: ending.end()]
        if not line.strip():
            return b""
        try:
            return self._obey(parse(line))
        except CommandError:
            self._errors += 1
            reply = self._verdict(False) if self.phase is Phase.HANDSHAKE else b""
            if self._errors >= MAX_ERRORS:
                self.phase = Phase.GARBLED
            return reply

    def _obey(self, command: Command) -> bytes:
        match command:
            case Word.BYE:
                self.phase = Phase.DONE
            case Info(level):
                return info_frames(level, self._ring, self._started_ns)
            case _ if self.phase is Phase.STREAMING:
                raise CommandError("only INFO and BYE may follow the handshake")
            case Word.HELLO:
                return f"{SOFTWARE} :: SLPROTO:3.1 NSWILDCARD BATCH\r\n{ORGANISATION}\r\n".encode()
            case Word.CAT:
                lines = (
                    f"{net:<2} {name:<5} {net}.{name}\r\n" for net, name in self._ring.stations
                )
                return "".join(lines).encode() + b"END"
            case Word.BATCH:
                self._batch = True
                return _OK
            case Station():
                return self._verdict(self._choose(command))
            case Select():
                return self._verdict(self._select(command))
            case Transfer() if self._streams is not None:
                return self._verdict(self._request(command))
            case Transfer():
                # With no station named it is for all, and the stream itself is the reply.
                self._streams = list(range(len(self._ring.codes)))
                self._request(command)
                self.phase = Phase.STREAMING
            case Word.END:
                self._request(Transfer())
                self.phase = Phase.STREAMING
        return b""

    def _verdict(self, accepted: bool) -> bytes:
        return b"" if self._batch else _OK if accepted else _ERROR

    def _choose(self, station: Station) -> bool:
        # A station that got no DATA, FETCH or TIME gets its next records.
        self._request(Transfer())
        stations = self._ring.stations
        self._streams = stations.get((station.network, station.station)) or [
            stream
            for codes, streams in stations.items()
            if station.matches(*codes)
            for stream in streams
        ]
        return bool(self._streams)

    def _select(self, selector: Select) -> bool:
        if self._streams == [] or len(self._selectors) == MAX_SELECTORS:
            return False
        self._selectors = [] if selector == Select() else [*self._selectors, selector]
        return True

    def _request(self, transfer: Transfer) -> bool:
        streams, selectors = self._streams, self._selectors
        self._streams, self._selectors = [], []
        if not streams:
            return False
        codes = self._ring.codes
        chosen = {kind for kind in {codes[s][2:] for s in streams} if _passes(selectors, *kind)}
        self._subscription.add([s for s in streams if codes[s][2:] in chosen], transfer)
        return True


def _passes(selectors: list[Select], location: str, channel: str) -> bool:
    wanted = [s.matches(location, channel) for s in selectors if not s.negated]
    unwanted = [s.matches(location, channel) for s in selectors if s.negated]
    return (any(wanted) or not wanted) and not any(unwanted)


def info_frames(level: str, ring: Ring, started_ns: int) -> bytes:
    """The reply to `INFO`: SeisComP's XML, in miniSEED log records.

    For a level that is not served, the reply is the server's identity on the channel ERR.
    """
    root = Element(
        "seedlink", software=SOFTWARE, organization=ORGANISATION, started=_show(started_ns)
    )
    if level in ("CAPABILITIES", "ALL"):
        for name in _CAPABILITIES:
            SubElement(root, "capability", name=name)
    if level in ("STATIONS", "STREAMS", "ALL"):
        _add_stations(root, ring, with_streams=level != "STATIONS")
    channel = "INF" if level in (*_LEVELS, "ALL") else "ERR"
    text = b'<?xml version="1.0"?>' + tostring(root)
    *records, last = encode_text(f"SL.INFO..{channel}", started_ns, text)
    return b"".join(b"SLINFO *" + record for record in records) + b"SLINFO  " + last


def _add_stations(root: Element, ring: Ring, with_streams: bool) -> None:
    held = ring.entries(ring.oldest, ring.head)

    def extreme(pick: np.ufunc, values: NDArray[np.int64], none: int) -> list[int]:
        by_stream = np.full(len(ring.codes), none, np.int64)
        pick.at(by_stream, held.stream, values)
        return list(by_stream.tolist())

    firsts, lasts = extreme(np.minimum, held.sequence, DUSK), extreme(np.maximum, held.sequence, 0)
    starts, ends = extreme(np.minimum, held.start_ns, DUSK), extreme(np.maximum, held.end_ns, DAWN)
    for (network, name), streams in ring.stations.items():
        filled = [stream for stream in streams if lasts[stream]]
        station = SubElement(
            root,
            "station",
            name=name,
            network=network,
            description=f"{network}.{name}",
            begin_seq=f"{min((firsts[s] for s in filled), default=0) % SEQUENCES:06X}",
            end_seq=f"{max((lasts[s] for s in filled), default=0) % SEQUENCES:06X}",
            stream_check="enabled",
        )
        for stream in filled if with_streams else ():
            SubElement(
                station,
                "stream",
                location=ring.codes[stream][2],
                seedname=ring.codes[stream][3],
                type="D",
                begin_time=_show(starts[stream]),
                end_time=_show(ends[stream]),
                begin_recno=str(firsts[stream] % SEQUENCES),
                end_recno=str(lasts[stream] % SEQUENCES),
                gap_check="disabled",
            )


def _show(time_ns: int) -> str:
    return f"{_EPOCH + timedelta(microseconds=time_ns // 1000):%Y/%m/%d %H:%M:%S.%f}"[:-2]
