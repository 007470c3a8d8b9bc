"""Shared radio channels in a run: the air, and the transport through which a node uses it. No I/O.

Theory of operation. A backoff slot of 320 µs is too fine for a broker. So one party, the `Air`,
runs the radios of all nodes in signal time, as wmediumd does for Mininet-WiFi. It is driven like a
node, by the simulator or by a process of its own.

    node --send--> SharedChannels --request--> broker --> Air --word--> broker --> SharedChannels

A *request* hands a packet to the node's radio on one channel. The air answers with a *word* to each
listener, on what became of the packet there, and with one to the sender when the packet has left.
Listeners hear of lost packets too, so every link is counted at its receiving end, as other links
are. That end also applies what acts on whole packets: delay, duplication and corruption.

The broker may lose a request or a word. A node that has heard nothing of its packets for a while
therefore asks, and if that is not answered either, takes them to have left.

On a wall clock, packets that were sent together reach the air one by one. So a request bears its
time, and the air runs a little behind the clock. A request that answers a word bears the word's
time, so that this lag does not add up. A request that comes too late all the same is counted.
"""

import math
import struct
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from broker.links import RadioCounts
from broker.links.channel import Channel, ChannelSpec, Fate, Packet, for_packets
from nodes.counters import Counters
from nodes.events import AirWord, Event
from nodes.specs import Attachment, Incarnation, LinkPlan, Neighbour, NodeSpec
from nodes.timers import Callback, Phase, Timer, Timers
from nodes.transport import Departure, Endpoint, IndependentLinks, Kind

#: The air's name beside those of nodes.
AIR = "@air"
#: Signal seconds without a word, after which a node asks what has become of its packets.
PATIENCE = 1.0
#: A request counts as late if the air has gone on by this many seconds, about one frame's time.
TOLERANCE = 0.004

#: The channel, a ticket that counts the node's requests, the time, and the kind or `_ASKS`.
#: The packet follows.
_REQUEST = struct.Struct("<HQdB")
#: The channel, a number that counts the air's words, the time, and the radio's air time and time
#: awake so far; then a `Fate`, `_LEFT` or `_HOLDS`.
_WORD = struct.Struct("<HQdddB")
#: What follows `_LEFT`: the ticket, and the seconds for which the packet kept the radio busy.
_DEPARTURE = struct.Struct("<Qd")
#: What follows a fate: the kind, and the length of the sender's name. Name and packet come next.
_RECEPTION = struct.Struct("<BH")
_ASKS, _LEFT, _HOLDS = 0, 0, 255

_KINDS = {kind.value: kind for kind in Kind}
#: The count of a link that each fate adds to.
_COUNTS = {
    fate.value: fate.name.lower() for fate in Fate if fate not in (Fate.RECEIVED, Fate.OFFLINE)
}


@dataclass(frozen=True)
class AirSpec:
    seed: int
    channels: Mapping[int, ChannelSpec]
    #: For each node that has a radio on any of them.
    attachments: Mapping[str, Attachment]
    #: The node on whose host, and with whose login, the air runs.
    host: str
    #: The signal seconds by which the air stays behind the time that it is given.
    lag: float = 0.0
    name: str = AIR


class Air:
    """Every shared channel of a run."""

    #: Nodes know what they still have on air, and a run waits for them.
    finished = True

    def __init__(self, spec: AirSpec, incarnation: Incarnation | None = None) -> None:
        self.spec, self.incarnation = spec, incarnation or Incarnation()
        self.channels = {
            number: Channel(its, spec.seed, self) for number, its in spec.channels.items()
        }
        self.counters = Counters(self.incarnation)
        self.counters.channels = {number: its.counts for number, its in self.channels.items()}
        self._events: list[Event] = []
        self._words = 0
        self._find_next()

    def on_time(self, now: float) -> list[Event]:
        """Do all that is due by `now`."""
        self._catch_up(now)
        return self._take_events()

    def on_message(self, sender: str, data: bytes, now: float) -> list[Event]:
        """Take a node's request. What is not a request of that node is ignored."""
        self._catch_up(now)
        if len(data) >= _REQUEST.size:
            number, ticket, time, code = _REQUEST.unpack_from(data)
            channel = self.channels.get(number)
            if channel and sender in channel.radios and time >= 0:
                self._take(channel, sender, ticket, min(time, now), code, data[_REQUEST.size :])
        return self._take_events()

    def drain(self) -> list[Event]:
        return []

    # What a channel calls.

    def on_fate(self, packet: Packet, listener: str, fate: Fate, now: float) -> None:
        number, _, kind, data = packet.contents
        if fate is not Fate.OFFLINE:
            name = packet.sender.encode(errors="surrogatepass")
            rest = _RECEPTION.pack(kind.value, len(name)) + name + data
            self._say(number, listener, now, fate, rest)

    def on_departure(self, packet: Packet, busy: float, now: float) -> None:
        number, ticket, _, _ = packet.contents
        self._say(number, packet.sender, now, _LEFT, _DEPARTURE.pack(ticket, busy))

    def _take(
        self, channel: Channel, sender: str, ticket: int, time: float, code: int, data: bytes
    ) -> None:
        number, attachment = channel.spec.number, self.spec.attachments[sender]
        if code == _ASKS:
            answer = _HOLDS if channel.holds(sender) else _LEFT
            self._say(number, sender, time, answer, _DEPARTURE.pack(ticket, 0.0))
        elif (kind := _KINDS.get(code)) and (listeners := _listeners(attachment, kind).get(number)):
            channel.counts.packets += 1
            channel.counts.late += channel.now - time > TOLERANCE
            channel.send(Packet(sender, listeners, len(data), (number, ticket, kind, data)), time)
            self._find_next()

    def _say(self, number: int, node: str, time: float, code: int, rest: bytes) -> None:
        counts = self.channels[number].radios[node].counts
        self._words += 1
        head = _WORD.pack(number, self._words, time, counts.air_time, counts.awake, code)
        self._events.append(AirWord(node, head + rest))

    def _catch_up(self, now: float) -> None:
        while self.due <= now:
            self._next.run(self._next.due)
            self._find_next()

    def _find_next(self) -> None:
        self._next = min(self.channels.values(), key=lambda channel: channel.due)
        #: When `on_time` next has something to do; infinity for never.
        self.due = self._next.due + self.spec.lag

    def _take_events(self) -> list[Event]:
        events, self._events = self._events, []
        return events


class Reception(NamedTuple):
    """A packet that was meant for a node, whether or not it came through."""

    kind: Kind
    sender: str
    data: bytes


@dataclass
class _Message:
    """One that is leaving by several ways has left when it has left by all."""

    kind: Kind
    size: int
    ways: int
    on_departure: Callable[[Departure], None] | None
    busy: float = 0.0


class SharedChannels(IndependentLinks):
    """The transport of a node that has links with a MAC. Its other links stay independent."""

    def __init__(self, spec: NodeSpec, timers: Timers, counters: Counters, node: Endpoint) -> None:
        assert spec.air is not None
        own = replace(
            spec,
            senders={name: _off_air(one) for name, one in spec.senders.items()},
            next_hops={name: _off_air(one) for name, one in spec.next_hops.items()},
            radio=spec.air.other_radio,
        )
        super().__init__(own, timers, counters, node)
        self._attachment = spec.air
        self.frame_size = min(filter(None, (self.frame_size, spec.air.frame_size)), default=None)
        counters.radios = self._counts = {number: RadioCounts() for number in spec.air.queues}
        self._channels = {
            kind: [number for number in _listeners(spec.air, kind) if number is not None]
            for kind in Kind
        }
        #: By channel: the messages that its radio has, with their tickets; the timer at which to
        #: ask after them; and whether it has asked already.
        self._held = {number: deque[tuple[int, _Message]]() for number in spec.air.queues}
        self._alarms: dict[int, Timer] = {}
        self._asked: set[int] = set()
        #: By channel, the radio's air time and time awake, as the air last gave them.
        self._times: dict[int, tuple[float, float]] = {}
        self._ticket = 0
        self._waiting: list[tuple[Kind, Timer]] = []
        #: When the latest word came, and the time that it bore.
        self._word = -math.inf, -math.inf

    @property
    def empty(self) -> bool:
        held = (message for queue in self._held.values() for _, message in queue)
        return super().empty and not any(message.kind is Kind.DATA for message in held)

    def send(
        self,
        kind: Kind,
        data: bytes,
        now: float,
        on_departure: Callable[[Departure], None] | None = None,
    ) -> bool:
        if not (channels := self._channels[kind]):
            return super().send(kind, data, now, on_departure)
        for number in channels:
            if len(self._held[number]) > self._attachment.queues[number]:
                self._counts[number].overflowed += 1
                if on_departure:
                    on_departure(Departure(now))
                return False
        if self._drained:
            return True
        direct = None in _listeners(self._attachment, kind)
        message = _Message(kind, len(data), len(channels) + direct, on_departure)
        if not direct:
            self._node.count_sent(kind, data)
        elif not super().send(kind, data, now, partial(self._on_left, message)):
            if on_departure:
                on_departure(Departure(now))
            return False
        self._ticket += 1
        time = self._word[1] if now == self._word[0] else now
        for number in channels:
            self._node.request(_REQUEST.pack(number, self._ticket, time, kind.value) + data)
            self._held[number].append((self._ticket, message))
            if len(self._held[number]) == 1:
                self._set_alarm(number, now)
        return True

    def on_word(self, word: bytes, now: float) -> Reception | None:
        """Take bytes from the air, and return the packet of which they tell, if any."""
        try:
            number, _, time, air_time, awake, code = _WORD.unpack_from(word)
            shape = _DEPARTURE if code in (_LEFT, _HOLDS) else _RECEPTION
            first, second = shape.unpack_from(word, _WORD.size)
        except struct.error:
            return None
        if number not in self._counts or not all(0 <= x < 1e12 for x in (time, air_time, awake)):
            return None
        counts, self._word = self._counts[number], (now, min(time, now))
        self._count_times(number, air_time, awake)
        if shape is _DEPARTURE:
            self._asked.discard(number)
            if code == _LEFT and 0 <= second < math.inf:
                self._release(number, first, second, now)
            return None
        kind, start = _KINDS.get(first), _WORD.size + shape.size
        sender = word[start : start + second].decode(errors="replace")
        link = (self._links if kind is Kind.DATA else self._reverse).get(sender)
        if kind is None or link is None:
            return None
        data = word[start + second :]
        if kind is Kind.DATA:
            counts.until = now
        if code == Fate.RECEIVED:
            self.receive(kind, sender, data, now)
        elif name := _COUNTS.get(code):
            link.counts.arrived += 1
            link.counts.arrived_bytes += len(data)
            setattr(link.counts, name, getattr(link.counts, name) + 1)
        return Reception(kind, sender, data)

    def idle(self, kind: Kind, now: float) -> bool:
        return not self._on_air(kind) and super().idle(kind, now)

    def when_idle(self, kind: Kind, callback: Callback) -> Timer:
        if not self._on_air(kind):
            return super().when_idle(kind, callback)
        # Nobody knows yet when that will be, so this timer is in no queue.
        timer = Timer(self._timers.present, callback)
        self._waiting = [*(one for one in self._waiting if one[1].callback), (kind, timer)]
        return timer

    def drain(self) -> None:
        super().drain()
        for queue in self._held.values():
            queue.clear()

    def _count_times(self, number: int, air_time: float, awake: float) -> None:
        """The air's totals start again if its host does, and the node's go on."""
        counts, before = self._counts[number], self._times.get(number, (0.0, 0.0))
        before = before if air_time >= before[0] else (0.0, 0.0)
        counts.air_time += air_time - before[0]
        counts.awake += awake - before[1]
        self._times[number] = air_time, awake

    def _on_air(self, kind: Kind) -> bool:
        return any(self._held[number] for number in self._channels[kind])

    def _release(self, number: int, ticket: int, busy: float, now: float) -> None:
        """A radio sends in order, so all up to this ticket have left."""
        held = self._held[number]
        while held and held[0][0] <= ticket:
            message = held.popleft()[1]
            if message.kind is Kind.DATA:
                self._counts[number].until = now
            self._on_left(message, Departure(now, busy))
        self._set_alarm(number, now)
        waiting, self._waiting = self._waiting, []
        for kind, timer in waiting:
            if self._on_air(kind):
                self._waiting.append((kind, timer))
            elif timer.callback:
                time = max(now, self._free(kind))
                self._timers.call_at(time, Phase.IDLE, partial(_fire, timer), kind is Kind.DATA)

    def _on_left(self, message: _Message, departure: Departure) -> None:
        message.ways, message.busy = message.ways - 1, max(message.busy, departure.busy)
        if not message.ways and message.on_departure:
            self._note_pace(message.kind, message.busy / message.size)
            message.on_departure(Departure(departure.time, message.busy))

    def _set_alarm(self, number: int, now: float) -> None:
        self._timers.cancel(self._alarms.get(number))
        if self._held[number]:
            alarm = partial(self._on_silence, number)
            self._alarms[number] = self._timers.call_at(now + PATIENCE, Phase.DEPARTURE, alarm)

    def _on_silence(self, number: int, now: float) -> None:
        if number in self._asked:
            self._asked.remove(number)
            self._release(number, self._ticket, 0.0, now)
        elif not self._drained:
            self._asked.add(number)
            self._node.request(_REQUEST.pack(number, self._ticket, now, _ASKS))
            self._set_alarm(number, now)


def _fire(timer: Timer, now: float) -> None:
    if callback := timer.callback:
        timer.callback = None
        callback(now)


def _listeners(attachment: Attachment, kind: Kind) -> Mapping[int | None, tuple[str, ...]]:
    return attachment.next_hops if kind is Kind.DATA else attachment.senders


def _off_air(neighbour: Neighbour) -> Neighbour:
    """A neighbour whose links with a MAC have only what the air leaves them to do."""

    def rest(plan: LinkPlan) -> LinkPlan:
        if plan.link.mac is None:
            return plan
        changes = tuple((time, for_packets(link)) for time, link in plan.changes)
        return LinkPlan(for_packets(plan.link), changes)

    return replace(neighbour, forward=rest(neighbour.forward), reverse=rest(neighbour.reverse))
