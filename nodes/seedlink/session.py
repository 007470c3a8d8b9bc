"""One client's conversation in SeedLink 3, without I/O: bytes go in, and bytes are drawn out.

Nothing is queued for a client. Its frames are read from the ring when it can take them.
"""

import re
from enum import Enum, auto

from nodes.seedlink.commands import (
    Command,
    CommandError,
    Info,
    Select,
    Station,
    Transfer,
    Word,
    parse,
)
from nodes.seedlink.info import ORGANISATION, SOFTWARE, info_frames
from nodes.seedlink.ring import Ring
from nodes.seedlink.subscription import Subscription

MAX_LINE = 255
#: For one station.
MAX_SELECTORS = 64
#: Lines that are no command. A person at a terminal makes a few; another protocol makes many.
MAX_ERRORS = 10
#: The share of the ring that may pass a client by. One that starts at the oldest record may miss
#: some before it gains on the ring.
MAX_MISSED = 1 / 8

_OK, _ERROR = b"OK\r\n", b"ERROR\r\n"
_LINE_END = re.compile(rb"[\r\n]+")


class Phase(Enum):
    HANDSHAKE = auto()
    STREAMING = auto()
    #: The request is met, or the client said `BYE`.
    DONE = auto()
    GARBLED = auto()
    SLOW = auto()


class Session:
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
