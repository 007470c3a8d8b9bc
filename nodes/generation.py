"""A node's state for each generation, and the set of generations that it has open.

A generation is one cluster's windows of one time. Those of all clusters at that time have the same
number. A generation opens with its first packet, and once it is closed it is forgotten whole.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from gfcore.elimination import Basis
from nodes.buffer import Buffer
from nodes.deadlines import Deadlines
from nodes.schemes import Scheme
from nodes.timers import Timer
from nodes.wire.messages import ReceiveStatus


@dataclass(slots=True)
class SentRow:
    """A row that a next hop wanted, and has not acknowledged yet."""

    #: The set of its lane's columns, and of its own column. The latter is empty for a coded row,
    #: which fills whichever missing column comes first.
    lane: int
    column: int
    #: When it left this node; infinity while it is queued.
    departure: float = math.inf

    @property
    def fills(self) -> int:
        """The set of the columns of which it will fill one."""
        return self.column or self.lane


@dataclass(slots=True)
class Delivery:
    """What a sender knows of one generation's way to one next hop."""

    in_flight: list[SentRow] = field(default_factory=list)
    #: By the columns that it could have filled, when the first row left that was taken for lost.
    losses: dict[int, float] = field(default_factory=dict)


class Priority(NamedTuple):
    """A generation's place in a sender's queue. The least goes first."""

    #: Whether its release time has passed.
    late: bool
    layer: int
    #: Whether only redundancy is left to send, and nothing that was asked for.
    unasked: bool
    #: Whether it can no longer meet a next hop's deadline. The newest of those goes first, and the
    #: oldest of the others.
    hopeless: bool
    order: int
    cluster: int

    @property
    def number(self) -> int:
        return abs(self.order)


@dataclass(slots=True, eq=False)
class Generation:
    """Sets of columns are integers with a bit for each column, lane after lane."""

    cluster: int
    number: int
    buffer: Buffer
    #: Runs when nothing new has come for a while.
    quiet_timer: Timer | None = None
    #: By source and by their index, the coded pieces that have come from its sensor. None once
    #: every layer is solved, so that a generation that is kept for repairs is not held twice.
    pieces: dict[int, dict[int, bytes] | None] = field(default_factory=dict)

    # At a sender.

    #: What it has spent of its budget, and the last slot in which it drew coded packets.
    spent_packets: int = 0
    spent_bytes: int = 0
    last_slot: int = -1
    #: With several slots: for each lane, the span of the rows that it has sent.
    sent_spans: list[Basis] | None = None
    #: The coefficients of the packets that it has passed on unchanged.
    forwarded: set[bytes] = field(default_factory=set)

    # At a sender with ARQ.

    #: The pivot columns, as of the last packet that the policy saw.
    pivots: int = 0
    #: The columns that may be sent, and those whose shortest path leads through this node.
    offered: int = 0
    routed: int = 0
    #: Whether it is sent as reports ask, in place of spending the budget.
    on_demand: bool = False
    #: Its entry in the queue of generations of which a next hop needs rows.
    priority: Priority | None = None
    #: All that it has sent: the rows by lane, and the bytes.
    rows_sent: list[int] = field(default_factory=list)
    bytes_sent: int = 0
    #: By next hop.
    deliveries: dict[str, Delivery] = field(default_factory=dict)

    # At a receiver.

    #: In the first of the clusters that are decoded together: how many of them have full rank.
    full_clusters: int = 0
    #: The highest rank at which a trial decode has failed.
    failed_rank: int = 0


class Generations:
    """The rules for early, late and closed generations, for every kind of node."""

    def __init__(
        self, scheme: Scheme, deadlines: Deadlines, first: int = 0, lag: float = 0.0
    ) -> None:
        """`lag` is the node's `NodeSpec.last_lag`."""
        self.deadlines = deadlines
        last = scheme.manifest.generations - 1
        #: From when the node's waits count, for a generation's number.
        self.due = (lambda n: scheme.due(n) + lag * (n == last)) if lag else scheme.due
        #: Every generation before `oldest` is closed, and none after `newest` has been opened.
        self.oldest, self.newest = first, first - 1
        self._scheme, self._clusters = scheme, scheme.manifest.cluster_count
        self._keep, self._lead = deadlines.keep, deadlines.lead + scheme.manifest.latency
        #: Both by number and cluster.
        self._open: dict[int, dict[int, Generation]] = {}
        self._closed: dict[int, set[int]] = {}

    def admit(self, cluster: int, number: int, now: float) -> Generation | ReceiveStatus:
        """The generation that a packet belongs to, or why the packet is not taken."""
        due = self.due(number)
        if now >= due + self._keep:
            return ReceiveStatus.LATE
        if now < due - self._lead:
            return ReceiveStatus.FUTURE
        generation = self._open.get(number, _NONE).get(cluster)
        return generation or self.open(cluster, number) or ReceiveStatus.REDUNDANT

    def get(self, cluster: int, number: int) -> Generation | None:
        """A generation, if it is open."""
        return self._open.get(number, _NONE).get(cluster)

    def open(self, cluster: int, number: int) -> Generation | None:
        """A generation, which is opened if it is new; None if it is closed."""
        generation = self._open.get(number, _NONE).get(cluster)
        if generation is None and not self.closed(cluster, number):
            buffer = Buffer(self._scheme.field, self._scheme.lanes(cluster, number))
            generation = Generation(cluster, number, buffer)
            self._open.setdefault(number, {})[cluster] = generation
            self.newest = max(self.newest, number)
        return generation

    def closed(self, cluster: int, number: int) -> bool:
        return number < self.oldest or cluster in self._closed.get(number, ())

    def numbered(self, number: int) -> list[Generation]:
        """The open generations with this number, in the order of their clusters."""
        return [generation for _, generation in sorted(self._open.get(number, _NONE).items())]

    def within(self, places: range) -> Iterator[Generation]:
        """The open generations at these places. A place is number × clusters + cluster."""
        clusters = self._clusters
        first, stop = self.oldest * clusters, (self.newest + 1) * clusters
        for place in range(max(places.start, first), min(places.stop, stop)):
            if generation := self.get(place % clusters, place // clusters):
                yield generation

    def close(self, number: int, clusters: range | None = None) -> None:
        """Forget the generations with this number: those of some clusters, or of all."""
        if number < self.oldest:
            return
        clusters = clusters or range(self._clusters)
        closed = self._closed.setdefault(number, set())
        closed.update(clusters)
        if len(closed) == self._clusters:
            self._open.pop(number, None)
        elif opened := self._open.get(number):
            for cluster in clusters:
                opened.pop(cluster, None)
        while len(self._closed.get(self.oldest, ())) == self._clusters:
            del self._closed[self.oldest]
            self.oldest += 1


_NONE: dict[int, Generation] = {}
