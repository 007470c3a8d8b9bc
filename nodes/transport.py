"""How a node's messages cross the emulated network. Nothing here does I/O.

A node hands its transport a message, and is told when that has left, and when another node's has
arrived. Beneath the transport is the broker, which only carries bytes between processes:

    node --send--> transport --publish--> broker --receive--> transport --on_arrival--> node

The node knows nothing of rates, delays or losses but what it can observe through these calls.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from enum import Enum, auto
from functools import partial
from typing import NamedTuple, Protocol

from broker.links import Link, Radio
from broker.links.transmitter import Drop, LinkSchedule, Transmitter
from nodes.counters import Counters, LinkCounters
from nodes.specs import LinkPlan, NodeSpec
from nodes.timers import Callback, Phase, Timer, Timers

#: The most bytes that a node's links hold in flight. A flood beyond it overflows.
MAX_IN_FLIGHT = 64 << 20


class Kind(Enum):
    """Packets of data go to a node's next hops, and reports go back to its senders."""

    DATA = auto()
    REPORT = auto()


# Python 3.11 is slow to look up a member of an enum.
_DATA = Kind.DATA


class Departure(NamedTuple):
    #: When the message's last bit left, or when it was dropped from a full queue.
    time: float
    #: For how long it kept the sender from sending anything else.
    busy: float = 0.0


class Endpoint(Protocol):
    """What a transport calls."""

    def publish(self, kind: Kind, data: bytes) -> None:
        """Hand a message to the broker."""

    def on_arrival(self, kind: Kind, sender: str, data: bytes, now: float) -> None: ...


class Transport(Protocol):
    #: The messages that it has taken and not yet published.
    queued: int
    #: The bytes of a packet that one frame holds, on the way to every next hop; None for any.
    frame_size: int | None
    #: The seconds for which each byte of its last packet kept it busy; before any, of a report.
    byte_time: float

    def send(
        self,
        kind: Kind,
        data: bytes,
        now: float,
        on_departure: Callable[[Departure], None] | None = None,
    ) -> bool:
        """Take a message, and say whether there was room for it. Either way it departs."""

    def receive(self, kind: Kind, sender: str, data: bytes, now: float) -> float | None:
        """Take bytes from the broker. Return when they will first arrive, or None for never."""

    def idle(self, kind: Kind, now: float) -> bool:
        """Whether a message would begin to leave at once."""

    def when_idle(self, kind: Kind, callback: Callback) -> Timer:
        """Call back when nothing that it has now would hold a message up. Reports are first."""

    def link_idle(self, next_hop: str, now: float) -> bool:
        """Whether the link to one next hop has sent all that it was given."""

    def pace_by(self, next_hops: Iterable[str]) -> None:
        """From now on, let only the links to these next hops hold data back."""

    def drain(self) -> None:
        """Publish nothing more, and deliver at once what is still on its way here."""


class IndependentLinks:
    """A network whose links share nothing, except that a node may have one radio for all of them.

    The radio runs at the sender: a message is published when its last bit has left. Each link runs
    at its receiving end, so that one publication reaches all next hops with losses of their own.
    The sender of a link with a rate follows that link's queue too, to learn of departures.
    """

    def __init__(self, spec: NodeSpec, timers: Timers, counters: Counters, node: Endpoint) -> None:
        self._timers, self._node = timers, node

        def link(label: str, plan: LinkPlan) -> Link:
            return Link(plan.link, spec.seed, label, spec.name, plan.changes)

        self._links = {name: link(name, sender.forward) for name, sender in spec.senders.items()}
        # A data link may join the same two nodes, and the two must not share their losses.
        self._reverse = {n: link(f"{n}/back", hop.reverse) for n, hop in spec.next_hops.items()}
        self._radio = Radio(spec.radio) if spec.radio else None
        counters.links = {name: LinkCounters(link.counts) for name, link in self._links.items()}
        counters.reverse_links = {
            name: LinkCounters(link.counts) for name, link in self._reverse.items()
        }
        counters.radio = self._radio.counts if self._radio else None
        # Links that lead away from every receiver do not hold a sender back.
        hops = {name: hop for name, hop in spec.next_hops.items() if hop.nearer} or spec.next_hops
        self._queue_to = _queues({name: hop.forward for name, hop in hops.items()})
        reverse = _queues({name: sender.reverse for name, sender in spec.senders.items()})
        #: The queues that a message of each kind enters, and those that the node waits for.
        self._queues = {Kind.DATA: {*self._queue_to.values()}, Kind.REPORT: {*reverse.values()}}
        self._pacing = dict(self._queues)
        links = (hop.forward.link for hop in spec.next_hops.values())
        self.frame_size = min((k.mtu - k.frame_header for k in links if k.mtu), default=None)
        self.queued, self.byte_time, self._sent_data = 0, 0.0, False
        self._in_flight_bytes = 0
        #: How long the last message of each kind took to cross the radio, and so reach the links.
        self._radio_time = dict.fromkeys(Kind, 0.0)
        self._drained = False

    def send(
        self,
        kind: Kind,
        data: bytes,
        now: float,
        on_departure: Callable[[Departure], None] | None = None,
    ) -> bool:
        left, busy = now, 0.0
        if radio := self._radio:
            start = max(now, radio.free)
            if (sent := radio.send(len(data), now)) is None:
                if on_departure:
                    on_departure(Departure(now))
                return False
            if radio.shared:
                left, busy = sent, max(radio.free - start, 0.0)
                self._radio_time[kind] = max(sent - start, 0.0)
        if self._drained:
            return True
        if left > now or self.queued:
            self.queued += 1
            self._timers.call_at(left, Phase.DEPARTURE, partial(self._leave_radio, kind, data))
        else:
            self._node.publish(kind, data)
        if on_departure:
            self._follow(kind, len(data), Departure(left, busy), now, on_departure)
        return True

    def receive(self, kind: Kind, sender: str, data: bytes, now: float) -> float | None:
        link = (self._links if kind is _DATA else self._reverse)[sender]
        if self._in_flight_bytes > MAX_IN_FLIGHT:
            link.counts.arrived += 1
            link.counts.overflowed += 1
            return None
        copies = link.carry(data, now)
        for time, copy in copies:
            if time <= now:
                self._node.on_arrival(kind, sender, copy, now)
            else:
                self._in_flight_bytes += len(copy)
                self._timers.call_at(time, Phase.ARRIVAL, partial(self._land, kind, sender, copy))
        return copies[0][0] if copies else None

    def idle(self, kind: Kind, now: float) -> bool:
        return self._free(kind) <= now

    def when_idle(self, kind: Kind, callback: Callback) -> Timer:
        return self._timers.call_at(self._free(kind), Phase.IDLE, callback, kind is Kind.DATA)

    def link_idle(self, next_hop: str, now: float) -> bool:
        return next_hop not in self._queue_to or self._queue_to[next_hop].free <= now

    def pace_by(self, next_hops: Iterable[str]) -> None:
        self._pacing[Kind.DATA] = {self._queue_to[n] for n in next_hops if n in self._queue_to}

    def drain(self) -> None:
        self._drained, self.queued = True, 0
        self._timers.run_phase(Phase.ARRIVAL)

    def _free(self, kind: Kind) -> float:
        free = self._radio.free if self._radio and self._radio.shared else -math.inf
        for queue in self._pacing[kind]:
            # A link whose rate stays 0 holds up no other.
            if queue.free < math.inf:
                free = max(free, queue.free - self._radio_time[kind])
        return free

    def _follow(
        self,
        kind: Kind,
        size: int,
        from_radio: Departure,
        now: float,
        on_departure: Callable[[Departure], None],
    ) -> None:
        """Tell the node when a message has left the slowest of its links, and not before."""
        left, busy = from_radio
        for queue in self._queues[kind]:
            start, sent = max(from_radio.time, queue.free), queue.send(size, from_radio.time)
            if queue in self._pacing[kind] and not isinstance(sent, Drop):
                left, busy = max(left, sent), max(busy, queue.free - start)

        def tell(time: float) -> None:
            if kind is Kind.DATA or not self._sent_data:
                self.byte_time, self._sent_data = busy / size, kind is Kind.DATA
            # On a real clock it cannot have left before the timer that sent it ran.
            on_departure(Departure(max(time, self._timers.present), busy))

        if left > now:
            self._timers.call_at(left, Phase.DEPARTURE, tell)
        else:
            tell(now)

    def _leave_radio(self, kind: Kind, data: bytes, now: float) -> None:
        if not self._drained:
            self.queued -= 1
            self._node.publish(kind, data)

    def _land(self, kind: Kind, sender: str, data: bytes, now: float) -> None:
        self._in_flight_bytes -= len(data)
        self._node.on_arrival(kind, sender, data, now)


def _queues(plans: Mapping[str, LinkPlan]) -> dict[str, Transmitter]:
    """A copy of the queue of each neighbour's link that ever has a rate. Equal links share one."""
    queues = {plan: Transmitter(LinkSchedule(plan.link, plan.changes)) for plan in plans.values()}
    limited = {plan for plan, queue in queues.items() if any(s.rate for s in queue.schedule.specs)}
    return {name: queues[plan] for name, plan in plans.items() if plan in limited}
