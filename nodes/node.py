"""A whole node without I/O: incoming links, the packet codec, and the state machine of its role.

Bytes or a time go in and events come out. The MQTT driver, the simulator and replay all drive this.
"""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Sequence

from broker.links import Link
from nodes.events import Event, Heard, ReadyGeneration, Settled
from nodes.machines import build_machine
from nodes.media import Signal
from nodes.outbox import Outbox
from nodes.results import Result
from nodes.roles.base import Releases
from nodes.specs import Life, Neighbour, NodeSpec, Role
from nodes.tally import LinkTally, Tally
from nodes.wire.fields import Envelope
from nodes.wire.messages import Fate, PacketError
from nodes.wire.packet import PacketCodec

#: A duplicate is recognised among this many of the latest packets; an older one is redundant.
DUPLICATE_MEMORY = 256
#: The most bytes that a node's links hold in flight. A flood beyond it overflows.
MAX_IN_FLIGHT = 64 << 20


class Node:
    """One life of a node. It numbers its packets from `sequence`.

    A receiver takes the generations from `first` on; one that has released earlier ones for good
    need not hear their packets again.
    """

    def __init__(
        self,
        spec: NodeSpec,
        codec: PacketCodec,
        signal: Signal | None = None,
        life: Life | None = None,
        sequence: int = 0,
        first: int = 0,
    ) -> None:
        self.life = life = life or Life()
        self.spec = spec
        self.codec = codec
        self._links = {name: self._link(name, heard) for name, heard in spec.hears.items()}
        # A data link may join the same two nodes, and the two must not share their losses.
        self._ways_back = {n: self._link(f"{n}/back", h.back) for n, h in spec.hearers.items()}
        self.tally = Tally(
            life,
            links={name: LinkTally(link.counts) for name, link in self._links.items()},
            ways_back={name: LinkTally(link.counts) for name, link in self._ways_back.items()},
        )
        self._outbox = Outbox(spec, codec, self.tally, sequence)
        self._machine = build_machine(spec, self._outbox, self.tally, signal, first)
        self._window_due = codec.scheme.due
        self._answers = spec.feedback is not None
        self._captures = spec.role is Role.RECEIVER
        #: When each message arrives, its place in line, its bytes, and if it is a report, whose.
        self._in_flight: list[tuple[float, int, bytes, str | None]] = []
        self._in_flight_bytes = 0
        self._order = itertools.count()
        self._recent: deque[tuple[str, int, bytes]] = deque(maxlen=DUPLICATE_MEMORY)
        self._latest: dict[str, int] = {}
        self._since, self._until = life.since, life.until
        self._machine_due = math.inf
        #: When `on_time` next has something to do; infinity for never.
        self.due = math.inf
        self._emit((), -math.inf)

    def on_message(self, sender: str, data: bytes, now: float) -> list[Event]:
        """Take bytes that the broker handed over from `sender`'s topic, and cross the link."""
        if now < self._since:
            return []
        events = self.on_time(now) if self.due <= now else []
        if now >= self._until:
            return events
        try:
            envelope = self.codec.envelope(data)
        except PacketError:
            envelope = None
        if envelope is None or envelope.sender != sender:
            # Not this link's traffic, so it must not move the link's loss pattern on.
            return events + self._deliver(data, now, envelope)
        new = self.tally.links[sender].note(envelope.sequence)
        for time, copy in self._cross(self._links[sender], data, now):
            if new and time >= self._window_due(envelope.generation) + self.spec.wait:
                self.tally.overdue += self._overdue(envelope, time - now)
            new = False
            if time <= now:
                events += self._deliver(copy, now, envelope if copy is data else None)
            else:
                self._hold(time, copy, None)
        return events

    def on_report(self, hearer: str, data: bytes, now: float) -> list[Event]:
        """Take bytes from the feedback topic of one of `spec.hearers`, and cross its way back."""
        if now < self.life.since:
            return []
        events = self.on_time(now)
        if now >= self.life.until:
            return events
        try:
            self.tally.ways_back[hearer].note(self.codec.decode_report(data).sequence)
        except PacketError:
            self.tally.refused_reports += 1
            return events
        for time, copy in self._cross(self._ways_back[hearer], data, now):
            self._hold(max(time, now), copy, hearer)
        return events + self.on_time(now)

    def on_heard(self, entry: Heard | Settled) -> list[Event]:
        """Take a record of a capture: bytes that have crossed their link, or word of a decode."""
        events = self.on_time(entry.time)
        if isinstance(entry, Settled):
            return [*events, entry, *self._emit(self._machine.on_settled(entry), entry.time)]
        return events + self._deliver(entry.data, entry.time)

    def on_decoded(
        self, ready: ReadyGeneration, results: Sequence[Result], now: float
    ) -> list[Event]:
        """Take what came of a release. A replay has this from the capture, and does not call it."""
        if not self.life.since <= now < self.life.until:
            return []
        settled = self._machine.on_decoded(ready, results, now)
        return self.on_heard(settled) if settled else self._emit((), now)

    def on_signal(self, now: float) -> list[Event]:
        """Have a sensor look whether its live signal has a window ready before it is due."""
        events = self.on_time(now)
        if self.life.since <= now < self.life.until:
            self._machine.on_signal(now)
        return events + self._emit((), now)

    def on_time(self, now: float) -> list[Event]:
        """Do all that is due by `now`, in order. A deadline comes before a packet of its time."""
        events: list[Event] = []
        self._outbox.present = now
        while (due := self.due) <= now and due < math.inf:
            if due == self._machine_due:
                events += self._emit(self._machine.on_time(due), due)
            else:
                events += self._land(due)
        return events

    def drain(self) -> list[Event]:
        """At the end, give what is still crossing a link its fate. Nothing more is sent."""
        self._outbox.close()
        events: list[Event] = []
        while self._in_flight and self._in_flight[0][0] < self.life.until:
            events += self._land(self._in_flight[0][0])
        return events

    def next_deadline(self) -> float | None:
        return self.due if self.due < math.inf else None

    @property
    def finished(self) -> bool:
        """Whether it is through with every generation. It still counts, and answers reports."""
        return self._machine.finished and self._outbox.next_deadline() == math.inf

    def _link(self, sender: str, over: Neighbour) -> Link:
        return Link(over.link, self.spec.seed, sender, self.spec.name, over.changes)

    def _cross(self, link: Link, data: bytes, now: float) -> list[tuple[float, bytes]]:
        if self._in_flight_bytes > MAX_IN_FLIGHT:
            link.counts.arrived += 1
            link.counts.overflowed += 1
            return []
        return link.carry(data, now)

    def _hold(self, time: float, data: bytes, hearer: str | None) -> None:
        heapq.heappush(self._in_flight, (time, next(self._order), data, hearer))
        self._in_flight_bytes += len(data)
        self._set_due()

    def _land(self, now: float) -> list[Event]:
        _, _, data, hearer = heapq.heappop(self._in_flight)
        self._in_flight_bytes -= len(data)
        self._set_due()
        if hearer is None:
            return self._deliver(data, now)
        try:
            report = self.codec.decode_report(data)
            if report.sender != hearer:
                raise PacketError(Fate.FOREIGN, "it is on the topic of another node")
            self._machine.on_report(report, now)
        except PacketError:
            self.tally.refused_reports += 1
        return self._emit((), now)

    def _overdue(self, envelope: Envelope, crossing: float) -> bool:
        """Whether a late packet would have been on time, had it come as soon as it was due."""
        spec = self.spec
        sender = spec.hears[envelope.sender]
        # Repairs come at any time, and a sender's own radio may have held a packet back.
        if spec.feedback or sender.link.radio_rate is not None:
            return False
        own = self.codec.scheme.medium.sources_of(envelope.sender).get(envelope.cluster, ())
        due = 0.0 if envelope.uncoded in own else sender.wait
        return due + crossing < spec.wait - 1e-9

    def _deliver(self, data: bytes, now: float, envelope: Envelope | None = None) -> list[Event]:
        events: list[Event] = []
        if self._captures:
            events.append(Heard(now, data[: self.codec.size_limit + 1]))
        try:
            envelope = envelope or self.codec.envelope(data)
            if envelope.sender not in self._links:
                raise PacketError(Fate.FOREIGN, "its sender is no neighbour")
            packet = self.codec.unwrap(envelope)
        except PacketError as error:
            self.tally.fates[error.fate] += 1
            return events
        if self._seen_before(envelope):
            self.tally.fates[Fate.DUPLICATE] += 1
            return events
        fate, releases = self._machine.on_packet(packet, now)
        self.tally.fates[fate] += 1
        # Without feedback, a packet that is neither new nor passed on changes nothing.
        if fate is Fate.INNOVATIVE or self._answers or self._outbox.waiting:
            events += self._emit(releases, now)
        return events

    def _seen_before(self, envelope: Envelope) -> bool:
        sender, sequence = envelope.sender, envelope.sequence
        # With the checksum in the key, a forgery cannot pass the true packet off as its duplicate.
        key = sender, sequence, envelope.items[-1]
        latest = self._latest.get(sender, -1)
        if sequence > latest:
            self._latest[sender] = sequence
        elif key in self._recent:
            return True
        elif sequence < latest:
            self.tally.reordered += 1
        self._recent.append(key)
        return False

    def _emit(self, releases: Releases, now: float) -> list[Event]:
        events: list[Event] = [*releases]
        self._machine_due = self._machine.next_deadline()
        if self._outbox.waiting:
            events += self._outbox.take(now)
            self._machine_due = min(self._machine_due, self._outbox.next_deadline())
        self._set_due()
        return events

    def _set_due(self) -> None:
        due = self._machine_due
        if self._in_flight and self._in_flight[0][0] < due:
            due = self._in_flight[0][0]
        self.due = due if due < self._until else math.inf
