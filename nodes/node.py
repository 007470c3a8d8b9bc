"""A whole node without I/O: incoming links, the packet codec, and the state machine of its role.

Bytes or a time go in and events come out. The MQTT driver, the simulator and replay all drive this.
"""

import heapq
import itertools
import math
from collections import OrderedDict, deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

from broker.links import Link
from nodes.roles.mixer import Mixer
from nodes.roles.receiver import ReadyGeneration, Receiver
from nodes.roles.relay import Relay
from nodes.roles.sensor import Camera, Sensor, Signal
from nodes.specs import Life, NodeSpec, Role
from nodes.tally import LinkTally, Tally
from nodes.wire.manifest import ArrayManifest, ClipManifest
from nodes.wire.packet import CodedPacket, Envelope, Fate, PacketCodec, PacketError

#: A duplicate is recognised among this many of the latest packets; an older one is redundant.
DUPLICATE_MEMORY = 256
#: The most bytes that a node's links hold in flight. A flood beyond it overflows.
MAX_IN_FLIGHT = 64 << 20


@dataclass(frozen=True, slots=True)
class Heard:
    """Bytes that reached a receiver, valid or not: a record for its capture."""

    time: float
    data: bytes


#: Bytes are a packet to publish.
Event: TypeAlias = bytes | Heard | ReadyGeneration
Output: TypeAlias = Sequence[CodedPacket | ReadyGeneration]


class Machine(Protocol):
    def on_packet(self, packet: CodedPacket, now: float) -> tuple[Fate, Output]: ...
    def on_time(self, now: float) -> Output: ...
    def next_deadline(self) -> float | None: ...


class Node:
    """One life of a node. It numbers its packets from `sequence`."""

    def __init__(
        self,
        spec: NodeSpec,
        codec: PacketCodec,
        signal: Signal | None = None,
        life: Life | None = None,
        sequence: int = 0,
    ) -> None:
        self.life = life = life or Life()
        self.spec = spec
        self.codec = codec
        self._machine = _build_machine(spec, codec, signal, life.since, sequence)
        self._links = {
            sender: Link(neighbour.link, spec.seed, sender, spec.name)
            for sender, neighbour in spec.hears.items()
        }
        self._changes = {sender: deque(heard.changes) for sender, heard in spec.hears.items()}
        self.tally = Tally(life, links={s: LinkTally(k.counts) for s, k in self._links.items()})
        self._in_flight: list[tuple[float, int, bytes]] = []
        self._in_flight_bytes = 0
        self._order = itertools.count()
        self._recent: OrderedDict[tuple[str, int, int], None] = OrderedDict()
        self._latest: dict[str, int] = {}
        # Asked for with every message, and changed only by a timer or an innovative packet.
        self._deadline = self._machine.next_deadline()

    def on_message(self, sender: str, data: bytes, now: float) -> list[Event]:
        """Take bytes that the broker handed over from `sender`'s topic, and cross the link."""
        if now < self.life.since:
            return []
        events = self.on_time(now)
        if now >= self.life.until:
            return events
        try:
            envelope = self.codec.envelope(data)
        except PacketError:
            envelope = None
        if envelope is None or envelope.sender != sender:
            # Not this link's traffic, so it must not move the link's loss pattern on.
            return events + self._deliver(data, now, envelope)
        for time, copy in self._cross(envelope, data, now):
            if time <= now:
                events += self._deliver(copy, now, envelope if copy is data else None)
            else:
                heapq.heappush(self._in_flight, (time, next(self._order), copy))
                self._in_flight_bytes += len(copy)
        return events

    def on_heard(self, heard: Heard) -> list[Event]:
        """Take bytes that have crossed their link already: a record of a capture."""
        return self.on_time(heard.time) + self._deliver(heard.data, heard.time)

    def on_time(self, now: float) -> list[Event]:
        """Do all that is due by `now`, in order. A deadline comes before a packet of its time."""
        events: list[Event] = []
        while (due := self.next_deadline()) is not None and due <= now:
            if due == self._deadline:
                events += self._emit(self._machine.on_time(due))
            else:
                data = heapq.heappop(self._in_flight)[2]
                self._in_flight_bytes -= len(data)
                events += self._deliver(data, due)
        return events

    def next_deadline(self) -> float | None:
        deadline = self._deadline
        if self._in_flight:
            deadline = min(self._in_flight[0][0], math.inf if deadline is None else deadline)
        return deadline if deadline is not None and deadline < self.life.until else None

    @property
    def finished(self) -> bool:
        """Whether it is through with every generation. It still counts what arrives."""
        return self._deadline is None

    def _cross(self, envelope: Envelope, data: bytes, now: float) -> list[tuple[float, bytes]]:
        sender = envelope.sender
        link, tally, changes = self._links[sender], self.tally.links[sender], self._changes[sender]
        if tally.first is None or envelope.sequence < tally.first:
            tally.first = envelope.sequence
        new = envelope.sequence > tally.last
        tally.last = max(tally.last, envelope.sequence)
        while changes and changes[0][0] <= now:
            link.change(changes.popleft()[1])
        if self._in_flight_bytes > MAX_IN_FLIGHT:
            link.counts.arrived += 1
            link.counts.overflowed += 1
            return []
        copies = link.carry(data, now)
        if copies and new:
            self.tally.overdue += self._overdue(envelope, now, copies[0][0])
        return copies

    def _overdue(self, envelope: Envelope, now: float, delivery: float) -> bool:
        """Whether a packet is late, and would not be had it come as soon as it was due."""
        manifest = self.codec.manifest
        if delivery < manifest.window_end(envelope.generation) + self.spec.wait:
            return False
        seat = manifest.seats.get(envelope.sender) if isinstance(manifest, ArrayManifest) else None
        own_window = seat == (envelope.cluster, envelope.coefficients)
        due = 0.0 if own_window else self.spec.hears[envelope.sender].wait
        return due + (delivery - now) < self.spec.wait - 1e-9

    def _deliver(self, data: bytes, now: float, envelope: Envelope | None = None) -> list[Event]:
        events: list[Event] = []
        if self.spec.role is Role.RECEIVER:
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
        fate, output = self._machine.on_packet(packet, now)
        self.tally.fates[fate] += 1
        return events + self._emit(output) if fate is Fate.INNOVATIVE else events

    def _seen_before(self, envelope: Envelope) -> bool:
        sender, sequence = envelope.sender, envelope.sequence
        # With the checksum in the key, a forgery cannot pass the true packet off as its duplicate.
        key = sender, sequence, int.from_bytes(envelope.checksum)
        if key in self._recent:
            return True
        self._recent[key] = None
        if len(self._recent) > DUPLICATE_MEMORY:
            self._recent.popitem(last=False)
        if sequence < self._latest.get(sender, 0):
            self.tally.reordered += 1
        else:
            self._latest[sender] = sequence
        return False

    def _emit(self, output: Output) -> list[Event]:
        self._deadline = self._machine.next_deadline()
        events: list[Event] = []
        for item in output:
            if isinstance(item, CodedPacket):
                data = self.codec.encode(item)
                self.tally.sent += 1
                self.tally.sent_bytes += len(data)
                events.append(data)
            else:
                events.append(item)
        return events


def _build_machine(
    spec: NodeSpec, codec: PacketCodec, signal: Signal | None, since: float, sequence: int
) -> Machine:
    if spec.role is Role.RECEIVER:
        return Receiver(spec.decode, codec.manifest)
    mixer = Mixer(spec, codec, sequence)
    if spec.role is Role.RELAY:
        return Relay(spec, codec.manifest, mixer)
    if signal is None:
        raise ValueError(f'the sensor "{spec.name}" has no signal')
    if isinstance(codec.manifest, ClipManifest):
        return Camera(codec, mixer, signal, since)
    return Sensor(spec, codec, mixer, signal, since)
