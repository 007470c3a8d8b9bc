"""A whole node without I/O. Bytes or a time go in, and events come out.

    broker's bytes -> transport -> codec -> role -> send policy -> transport -> bytes to publish

The role (`nodes.roles`) says when to act on a generation, and its policies (`nodes.policies`) say
what to send. All of them set timers in one queue. This file puts those parts together, checks each
packet that arrives, and counts what becomes of it. The MQTT driver, the simulator and replay all
drive this class.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

from nodes.air import SharedChannels
from nodes.codec import PacketCodec
from nodes.context import Context
from nodes.counters import Counters, LinkCounters
from nodes.deadlines import Deadlines
from nodes.events import AirRequest, Event, Feedback, Heard, ReadyGeneration, Settled
from nodes.generation import Generations
from nodes.media import Signal
from nodes.pieces import Interleaver, Reassembler, Repeater
from nodes.policies.arq import Arq
from nodes.policies.open_loop import OpenLoop
from nodes.policies.requests import NoRequests, Requests
from nodes.policies.stragglers import GoAhead, WaitForAll
from nodes.results import Result
from nodes.roles import Camera, Receiver, Relay, Sensor
from nodes.specs import Incarnation, NodeSpec, Role
from nodes.timers import Timers
from nodes.transport import IndependentLinks, Kind
from nodes.wire.formats import Envelope
from nodes.wire.messages import CodedPacket, PacketError, PiecePacket, ReceiveStatus

#: A duplicate is recognised among this many of the latest packets; an older one is redundant.
DUPLICATE_MEMORY = 256
_DATA = Kind.DATA


class Node:
    """One incarnation of a node, from its start to its kill. It numbers packets from `sequence`.

    A receiver takes the generations from `first` on; one that has released earlier ones for good
    need not hear their packets again.
    """

    def __init__(
        self,
        spec: NodeSpec,
        codec: PacketCodec,
        signal: Signal | None = None,
        incarnation: Incarnation | None = None,
        sequence: int = 0,
        first: int = 0,
    ) -> None:
        self.spec, self.codec, self._due = spec, codec, codec.scheme.due
        self.incarnation = incarnation = incarnation or Incarnation()
        self.counters = Counters(incarnation)
        self._events: list[Event] = []
        self._timers = Timers(incarnation.until)
        transport = SharedChannels if spec.air else IndependentLinks
        self._transport = transport(spec, self._timers, self.counters, self)
        context = Context(spec, codec, self._timers, self._transport, self.counters, sequence)
        generations = _open_generations(context, first)
        self._role = _build_role(context, generations, signal, self._on_release)
        self._reassembler = Reassembler(context, generations, self._role.on_packet)
        self._captures = isinstance(self._role, Receiver)
        self._recent: deque[tuple[str, int, bytes]] = deque(maxlen=DUPLICATE_MEMORY)
        self._latest: dict[str, int] = {}

    @property
    def due(self) -> float:
        """When `on_time` next has something to do; infinity for never."""
        return self._timers.due

    def next_deadline(self) -> float | None:
        return self.due if self.due < math.inf else None

    @property
    def finished(self) -> bool:
        """Whether it is through with every generation. It still counts, and answers reports."""
        return self._role.finished and self._transport.empty

    # What the driver calls. Each returns the events that came of it.

    def on_time(self, now: float) -> list[Event]:
        """Do all that is due by `now`."""
        self._timers.run(now)
        return self._take_events()

    def on_message(self, sender: str, data: bytes, now: float) -> list[Event]:
        """Take bytes that the broker handed over from `sender`'s data topic."""
        if self._catch_up(now):
            try:
                envelope = self.codec.envelope(data)
            except PacketError:
                envelope = None
            if envelope is None or envelope.sender != sender:
                # Not this link's traffic, so it must not move the link's loss pattern on.
                self._on_packet(data, now)
            else:
                link, number = self.counters.links[sender], envelope.generation
                arrival = self._transport.receive(_DATA, sender, data, now)
                if arrival is not None and arrival >= self._due(number) + self.spec.wait:
                    self.counters.overdue += self._overdue(envelope, link, arrival - now)
                link.note(envelope.sequence, number)
        return self._take_events() if self._events else []

    def on_report(self, next_hop: str, data: bytes, now: float) -> list[Event]:
        """Take bytes that the broker handed over from a next hop's feedback topic."""
        if self._catch_up(now):
            try:
                self.counters.reverse_links[next_hop].note(self.codec.decode_report(data).sequence)
            except PacketError:
                self.counters.refused_reports += 1
            else:
                self._transport.receive(Kind.REPORT, next_hop, data, now)
        return self._take_events()

    def on_word(self, data: bytes, now: float) -> list[Event]:
        """Take bytes that the broker handed over from the air."""
        assert isinstance(self._transport, SharedChannels)
        if self._catch_up(now) and (heard := self._transport.on_word(data, now)):
            with suppress(PacketError):
                if heard.kind is Kind.DATA:
                    envelope = self.codec.envelope(heard.data)
                    self.counters.links[heard.sender].note(envelope.sequence, envelope.generation)
                else:
                    report = self.codec.decode_report(heard.data)
                    self.counters.reverse_links[heard.sender].note(report.sequence)
        return self._take_events()

    def on_signal(self, now: float) -> list[Event]:
        """Have a sensor look whether its live signal has a window ready before it is due."""
        if self._catch_up(now) and isinstance(self._role, Sensor):
            self._role.on_signal(now)
        return self._take_events()

    def acts_on(self, ready: ReadyGeneration) -> bool:
        """Whether what comes of a release can change what the node does next."""
        return isinstance(self._role, Receiver) and self._role.acts_on(ready)

    def on_decoded(
        self, ready: ReadyGeneration, results: Sequence[Result], now: float
    ) -> list[Event]:
        """Take what came of a release. A replay has this from the capture, and does not call it."""
        running = self.incarnation.since <= now < self.incarnation.until
        if running and isinstance(self._role, Receiver):
            settled = self._role.on_decoded(ready, results, now)
            return self.on_heard(settled) if settled else []
        return []

    def on_heard(self, entry: Heard | Settled) -> list[Event]:
        """Take a record of a capture: bytes that have crossed their link, or word of a decode."""
        self._timers.run(entry.time)
        if isinstance(entry, Heard):
            self._on_packet(entry.data, entry.time)
        elif isinstance(self._role, Receiver):
            self._events.append(entry)
            self._role.on_settled(entry)
        return self._take_events()

    def drain(self) -> list[Event]:
        """At the end, take in what is still crossing a link. Nothing more is sent."""
        self._transport.drain()
        return self._take_events()

    # What the transport calls.

    def publish(self, kind: Kind, data: bytes) -> None:
        self.count_sent(kind, data)
        self._events.append(data if kind is Kind.DATA else Feedback(data))

    def request(self, data: bytes) -> None:
        self._events.append(AirRequest(data))

    def count_sent(self, kind: Kind, data: bytes) -> None:
        counters = self.counters
        if kind is _DATA:
            counters.sent += 1
            counters.sent_bytes += len(data)
        else:
            counters.reports += 1
            counters.report_bytes += len(data)

    def on_arrival(self, kind: Kind, sender: str, data: bytes, now: float) -> None:
        if kind is _DATA:
            self._on_packet(data, now)
            return
        try:
            report = self.codec.decode_report(data)
            if report.sender != sender:
                raise PacketError(ReceiveStatus.FOREIGN, "it is on the topic of another node")
            if isinstance(self._role, Relay):
                self._role.policy.on_report(report, now)
        except PacketError:
            self.counters.refused_reports += 1

    def _catch_up(self, now: float) -> bool:
        """Run the timers that are due, and say whether the node is running."""
        if now < self.incarnation.since:
            return False
        self._timers.run(now)
        return now < self.incarnation.until

    def _take_events(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    def _on_release(self, ready: ReadyGeneration) -> None:
        self._events.append(ready)

    def _on_packet(self, data: bytes, now: float) -> None:
        if self._captures:
            self._events.append(Heard(now, data[: self.codec.size_limit + 1]))
        try:
            envelope = self.codec.envelope(data)
            if envelope.sender not in self.spec.senders:
                raise PacketError(ReceiveStatus.FOREIGN, "its sender is no neighbour")
            packet = envelope.packet or self.codec.unwrap(envelope)
        except PacketError as error:
            self.counters.statuses[error.status] += 1
            return
        if self._seen_before(envelope):
            status = ReceiveStatus.DUPLICATE
        elif isinstance(packet, CodedPacket):
            status = self._role.on_packet(packet, now)
        else:
            status = self._reassembler.on_packet(packet, now)
        self.counters.statuses[status] += 1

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
            self.counters.reordered += 1
        self._recent.append(key)
        return False

    def _overdue(self, envelope: Envelope, link: LinkCounters, crossing: float) -> bool:
        """Whether a late packet would have been on time, had it been handed over on schedule."""
        sender = self.spec.senders[envelope.sender]
        # Repairs come at any time, and a sender's own radio may have held a packet back.
        if self.spec.feedback or sender.shared_radio or envelope.sequence <= link.last:
            return False
        # A sensor's first packet of a generation is its own window. Any other may have had a slot.
        first = envelope.generation > link.generation and envelope.sequence == link.last + 1
        sent = sender.offset if first and self._is_own_window(envelope) else sender.wait
        return sent + crossing < self.spec.wait - 1e-9

    def _is_own_window(self, envelope: Envelope) -> bool:
        scheme = self.codec.scheme
        own = scheme.medium.sources_of(envelope.sender).get(envelope.cluster, set())
        try:
            packet = self.codec.unwrap(envelope)
        except PacketError:
            return False
        if isinstance(packet, PiecePacket):
            return True
        rows = packet.rows
        lanes = scheme.lanes(envelope.cluster, envelope.generation)
        return all(
            lanes[r.lane].members[c] in own for r in rows for c in r.coefficients.nonzero()[0]
        )


def _open_generations(context: Context, first: int) -> Generations:
    spec, scheme, manifest = context.spec, context.codec.scheme, context.codec.manifest
    if spec.role is Role.RECEIVER:
        return Generations(scheme, Deadlines.of(manifest, spec.decode), first)
    keep = max(spec.wait, spec.feedback.keep) if spec.feedback else spec.wait
    deadlines = Deadlines(manifest, spec.wait, keep)
    # After a restart it begins with the oldest generation that may still be of use.
    oldest = max(0, deadlines.count_dropped(context.counters.incarnation.since) - 1)
    return Generations(scheme, deadlines, oldest, spec.last_lag)


def _build_role(
    context: Context,
    generations: Generations,
    signal: Signal | None,
    on_release: Callable[[ReadyGeneration], None],
) -> Relay | Receiver:
    """Choose a node's role and policies. Nothing else in a node asks what kind of run it is in."""
    spec, scheme, manifest = context.spec, context.codec.scheme, context.codec.manifest
    stragglers = GoAhead(generations.deadlines) if manifest.live else WaitForAll()
    if spec.role is Role.RECEIVER:
        requests = Requests(context, generations) if spec.feedback else NoRequests()
        return Receiver(context, generations, requests, stragglers, on_release)
    own = Interleaver(context, manifest.protection) if manifest.protection else Repeater(context)
    policy = (Arq if spec.feedback else OpenLoop)(context, generations, own)
    if spec.role is Role.RELAY:
        return Relay(context, generations, policy, stragglers)
    if signal is None:
        raise ValueError(f'the sensor "{spec.name}" has no signal')
    sensor = Camera if scheme.medium.mixed_at_source else Sensor
    return sensor(context, generations, policy, stragglers, signal)
