"""The elastic clock: signal time waits for the machine, so a slow one only makes a run take longer.

Theory of operation
-------------------
This is conservative parallel discrete-event simulation, as in Shadow. No node handles an event
until it has every message that could come before that event. Packets travel through the broker,
and carry no time. For each one, a `Notice` of its time and its hash goes over the pipes.

    Coordinator --Grant, notices--> Stepper --> ElasticDriver --> Node
    (launcher)  <------Reply------- (worker)         |
                                                     +-- packets --> broker

Levels. The nodes are sorted into levels, so that messages go only to a later level or round a
cycle within one. Time advances in short epochs, and in each epoch the levels take turns. A `Grant`
lets a level's nodes handle all of their events before a bound, in parallel. Each of them first
waits for the packets of which it has notice. A level without cycles needs one grant an epoch. In a
cycle the bound is the earliest event plus the lookahead, which is the least delay of its links.
With no delay, each hop of a packet takes a grant. Feedback makes the whole network one cycle.

Order. Events of one instant are ordered by a `Stamp`, as the simulator orders them. So the result
does not depend on which process is faster, and without cycles it is the simulator's, bit for bit.
Within a cycle, packets of the same instant may be taken in another order than the simulator's.

Decoding holds a receiver only where the node acts on the result, or the decoder is far behind.

Faults. A packet that the broker drops is given up after `PACKET_PATIENCE`. A message of which there
is no notice is a stranger's, and the node gets it with a later grant. The timeline's kills,
restarts and outages lie between epochs, where `playing.Elastic` carries them out.
"""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from heapq import heappop, heappush
from typing import NamedTuple, TypeAlias

from broker.topics import Topics
from launch.network.graph import levels
from launch.network.plan import Plan
from nodes.driver import Driver, Output, Release
from nodes.events import ReadyGeneration
from nodes.node import Node
from nodes.results import Result
from nodes.specs import LinkPlan
from nodes.transport import MAX_IN_FLIGHT
from nodes.wire.messages import PacketError

#: Wall-clock seconds for which a worker waits for a packet. Each wait in vain halves the next, down
#: to the second figure, so that a broker that loses many packets does not hold the run for hours.
PACKET_PATIENCE, LEAST_PATIENCE = 5.0, 0.25
#: A clock waits for a receiver that has this many generations of each cluster to decode.
BUSY_GENERATIONS = 8
#: The most notices in one message, so that a pipe always has room for it whole.
BATCH = 256
#: Epochs in a window's length: more pace the output more finely, and fewer need fewer grants.
_EPOCHS = 32
#: Wall-clock seconds between a busy worker's signs of life, and between its looks for a packet.
_HEARTBEAT, _LOOK = 0.25, 0.05
#: What a waiting message costs in memory beside its bytes.
_ENTRY_BYTES = 256

#: The order of events: the time; the node whose timer began a chain of messages at that time; the
#: hops since then; and for each hop, which message it was and which of its subscribers took it.
Stamp: TypeAlias = tuple[float, str, float, tuple[int, ...]]
#: A message that was published: its stamp, its topic and the hash of its bytes. Python's own hash
#: will do, since all workers are forks of one process.
Notice: TypeAlias = tuple[Stamp, str, int]
#: The nodes that share a worker.
Group: TypeAlias = tuple[str, ...]
#: Notices, each with the node that it is for.
Mail: TypeAlias = list[tuple[str, Notice]]


class Grant(NamedTuple):
    """The nodes of this level may handle their events before `bound`."""

    level: int
    bound: float
    #: Whether to reply only when the broker has their packets. A node that is down waits for none,
    #: and its successor must not get those that are still on their way.
    flush: bool = False


class Reply(NamedTuple):
    """What a worker has published under a grant. Long work takes several replies."""

    notices: list[Notice]
    #: In the last reply: the time of the level's next event there, and whether all of the worker's
    #: nodes are through with every generation.
    due: float | None = None
    finished: bool = False


class Coordinator:
    """The launcher's side, without I/O. It knows each worker's next event, and routes notices."""

    def __init__(self, plan: Plan, groups: Iterable[Group], topics: Topics) -> None:
        links = list(_links(plan, topics))
        self.levels = levels(plan.specs, [(link.sender, link.subscriber) for link in links])
        self._epoch = plan.manifest.window / plan.manifest.rate / _EPOCHS
        self._groups = {name: group for group in groups for name in group}
        count = max(self.levels.values()) + 1
        self._lookahead = [math.inf] * count
        self._subscribers = defaultdict[str, list[str]](list)
        for topic, sender, subscriber, delay in links:
            self._subscribers[topic].append(subscriber)
            if (level := self.levels[sender]) == self.levels[subscriber]:
                self._lookahead[level] = min(self._lookahead[level], delay)
        # For each level and living worker, the next event there and the notices not yet passed on.
        # Workers are known by their first node, since a long tuple is slow to hash.
        self._due: list[dict[str, float]] = [{} for _ in range(count)]
        self._mail: list[dict[str, Mail]] = [{} for _ in range(count)]
        self._unfinished: set[str] = set()
        self._down: set[str] = set()
        self._grant = Grant(0, 0.0)

    @property
    def due(self) -> float:
        """The time of the next event anywhere. Ask between epochs."""
        return min(min(due.values(), default=math.inf) for due in self._due)

    @property
    def finished(self) -> bool:
        return not self._unfinished

    def join(self, group: Group, since: float) -> None:
        self._unfinished.add(group[0])
        self._down.discard(group[0])
        for name in group:
            self._due[self.levels[name]][group[0]] = since

    def leave(self, group: Group) -> None:
        self._unfinished.discard(group[0])
        self._down.add(group[0])
        for due in self._due:
            due.pop(group[0], None)

    def epoch_end(self) -> float:
        """It follows from signal time alone, so that the machine has no say in any grant."""
        return max(self.due + self._epoch, math.nextafter(self.due, math.inf))

    def grants(
        self, end: float, over: Callable[[], bool]
    ) -> Iterator[tuple[Grant, dict[str, Mail]]]:
        """Yield each grant of an epoch, with its workers. `take` their replies before the next.

        Once the run is `over`, time advances no further, and only the mail is delivered.
        """
        for level, due in enumerate(self._due):
            lookahead, bound = self._lookahead[level], end
            while (mail := self._mail[level]) or (
                min(due.values(), default=end) < end and not over()
            ):
                if not over():
                    times = (notice[0][0] for letters in mail.values() for _, notice in letters)
                    first = min(min(times, default=end), *due.values())
                    bound = min(end, max(first + lookahead, math.nextafter(first, math.inf)))
                self._grant, self._mail[level] = Grant(level, bound, bool(self._down)), {}
                yield self._grant, {key: [] for key in due if due[key] < bound} | mail

    def take(self, worker: str, reply: Reply) -> None:
        for (now, origin, hops, path), topic, digest in reply.notices:
            for place, name in enumerate(self._subscribers[topic]):
                level, key = self.levels[name], self._groups[name][0]
                if key in self._due[level]:
                    notice = (now, origin, hops, (*path, place)), topic, digest
                    self._mail[level].setdefault(key, []).append((name, notice))
        if reply.due is not None:
            self._due[self._grant.level][worker] = reply.due
            (self._unfinished.discard if reply.finished else self._unfinished.add)(worker)


class _Link(NamedTuple):
    topic: str
    sender: str
    subscriber: str
    #: The soonest after it is published that a message can arrive.
    delay: float


def _links(plan: Plan, topics: Topics) -> Iterator[_Link]:
    """Every way by which a message goes, in the order in which the simulator passes it on."""

    def least_delay(link: LinkPlan) -> float:
        specs = [link.link, *(spec for _, spec in link.changes)]
        return max(0.0, min(spec.delay - spec.jitter for spec in specs))

    for sender, next_hop in plan.layout.edges:
        forward = plan.specs[next_hop].senders[sender].forward
        yield _Link(topics.data(sender), sender, next_hop, least_delay(forward))
        if hop := plan.specs[sender].next_hops.get(next_hop):
            yield _Link(topics.feedback(next_hop), next_hop, sender, least_delay(hop.reverse))


class ElasticDriver(Driver):
    """Keeps what the broker brings until its notice has come, and steps its node when granted."""

    def __init__(
        self,
        node: Node,
        topics: Topics,
        speed: float,
        on_awaited: Callable[[], None],
        output: Output | None = None,
    ) -> None:
        self._speed, self._on_awaited = speed, on_awaited
        #: The stamp of the latest event.
        self._stamp: Stamp = node.incarnation.since, "", 0, ()
        #: By topic and hash: the messages that have no notice yet, and the notices with no message.
        self._unannounced: dict[tuple[str, int], bytes] = {}
        self.missing: dict[tuple[str, int], Stamp] = {}
        self._unannounced_bytes = 0
        #: The messages that had come by the last reply. A neighbour's has its notice by now.
        self._earlier: list[tuple[str, int]] = []
        self._inbox: list[tuple[Stamp, str, bytes]] = []
        self._outbox: list[tuple[str, bytes]] = []
        #: Whether it has sent anything since the last reply.
        self.published = False
        #: How many releases the node must hear of before it goes on, and their results so far.
        self._held = 0
        self._results: list[tuple[ReadyGeneration, list[Result]]] = []
        self._committed = asyncio.Event()
        self._backlog = BUSY_GENERATIONS * node.codec.manifest.cluster_count
        super().__init__(node, topics, output)

    @property
    def connected(self) -> bool:
        return self._connection is not None and self._connection.connected

    @property
    def due(self) -> float:
        """The time of its next event."""
        timer = max(self.node.due, self._stamp[0])
        return min(timer, self._inbox[0][0][0]) if self._inbox else timer

    async def ping(self) -> None:
        """Return once the broker has answered, or is lost."""
        if self._connection:
            await self._connection.flush()

    def expect(self, notice: Notice) -> None:
        stamp, topic, digest = notice
        if (data := self._unannounced.pop((topic, digest), None)) is None:
            self.missing[topic, digest] = stamp
        else:
            self._unannounced_bytes -= len(data) + _ENTRY_BYTES
            heappush(self._inbox, (stamp, topic, data))

    def admit_strangers(self) -> None:
        """Call this once for each grant, after `expect`."""
        for key in self._earlier:
            if key in self._unannounced:
                self.expect((self._stamp, *key))

    def on_reply(self) -> None:
        self._earlier, self.published = list(self._unannounced), False

    async def step(self, notices: list[Notice]) -> None:
        """Handle the next event, publish what comes of it, and add that to `notices`."""
        last = self._stamp
        # A timer that an event sets for its own time runs when that chain of messages has ended.
        timer = max((self.node.due, self.node.spec.name, 0, ()), (*last[:2], math.inf, ()))
        if self._inbox and self._inbox[0][0] < timer:
            stamp, topic, data = heappop(self._inbox)
            self._deliver(topic, data, stamp[0])
        else:
            stamp = timer
            self._handle(self.node.on_time(stamp[0]))
        self._stamp = now, origin, hops, path = max(stamp, last)
        while self._held:
            await self._await_decoder(0)
            results, self._results, self._held = self._results, [], 0
            self._handle([event for pair in results for event in self.node.on_decoded(*pair, now)])
        outbox, self._outbox = self._outbox, []
        for place, (topic, data) in enumerate(outbox):
            if await self._send(topic, data):
                notices.append(((now, origin, hops + 1, (*path, place)), topic, hash(data)))
        if self.undecoded > self._backlog:
            await self._await_decoder(self._backlog)

    def drain(self) -> None:
        for (topic, _), data in self._unannounced.items():
            self._deliver(topic, data, self._stamp[0])
        super().drain()

    async def before_kill(self) -> None:
        await self._await_decoder(0)

    async def _send(self, topic: str, data: bytes) -> bool:
        """Publish, and wait for room if need be. Without the broker, the message is lost."""
        while self._connection and self._connection.connected:
            if self._connection.publish(topic, data):
                return True
            await self.ping()
        return False

    async def _await_decoder(self, most: int) -> None:
        while self.undecoded > most:
            self._committed.clear()
            await self._committed.wait()

    def _take(self, topic: str, data: bytes) -> None:
        key = topic, hash(data)
        if (stamp := self.missing.pop(key, None)) is not None:
            heappush(self._inbox, (stamp, topic, data))
            self._on_awaited()
        elif key not in self._unannounced and self._has_room_for(data):
            self._unannounced[key] = data
            self._unannounced_bytes += len(data) + _ENTRY_BYTES

    def _has_room_for(self, data: bytes) -> bool:
        """A flood must not fill the memory, nor keep the run's own packets out."""
        if self._unannounced_bytes > MAX_IN_FLIGHT:
            try:
                self.node.codec.envelope(data)
            except PacketError:
                return False
        return True

    def _publish(self, topic: str, data: bytes) -> None:
        self._outbox.append((topic, data))
        self.published = True

    def _queue(self, released: Sequence[ReadyGeneration]) -> None:
        super()._queue(released)
        self._held += sum(map(self.node.acts_on, released))

    def _on_decoded(self, ready: ReadyGeneration, results: list[Result]) -> None:
        if self.node.acts_on(ready):
            self._results.append((ready, results))
        self._committed.set()

    def _decoded_at(self, release: Release) -> float:
        return release.ready.time + (time.monotonic() - release.moment) * self._speed


class Stepper:
    """A worker's side: it carries out grants, and gives the replies to `reply`."""

    def __init__(
        self, levels: Mapping[str, int], speed: float, reply: Callable[[Reply], None]
    ) -> None:
        #: How many packets it has given up waiting for, though the broker was there.
        self.abandoned = 0
        self._levels, self._speed, self._reply = levels, speed, reply
        self._drivers: dict[str, ElasticDriver] = {}
        self._by_level = defaultdict[int, list[ElasticDriver]](list)
        self._grants: asyncio.Queue[Grant] = asyncio.Queue()
        self._arrival = asyncio.Event()
        self._patience = PACKET_PATIENCE
        self._notices: list[Notice] = []
        self._replied = 0.0

    def drive(self, node: Node, topics: Topics, output: Output | None) -> ElasticDriver:
        driver = ElasticDriver(node, topics, self._speed, self._arrival.set, output)
        self._drivers[node.spec.name] = driver
        self._by_level[self._levels[node.spec.name]].append(driver)
        return driver

    def take(self, mail: Mail, grant: Grant | None) -> None:
        for name, notice in mail:
            self._drivers[name].expect(notice)
        if grant:
            self._grants.put_nowait(grant)

    async def run(self) -> None:
        while True:
            level, bound, flush = await self._grants.get()
            drivers, self._replied = self._by_level[level], time.monotonic()
            await self._collect(drivers)
            for driver in drivers:
                driver.admit_strangers()
                while driver.due < bound:
                    await driver.step(self._notices)
                    await self._pass_on()
            if self._notices:
                # The packets are written in the loop's next turn, and should be ahead of the news.
                await asyncio.sleep(0)
            for driver in drivers:
                if flush and driver.published:
                    await driver.ping()
                    await self._pass_on()
                driver.on_reply()
            finished = all(driver.node.finished for driver in self._drivers.values())
            notices, self._notices = self._notices, []
            self._reply(Reply(notices, min(driver.due for driver in drivers), finished))

    async def _collect(self, drivers: Sequence[ElasticDriver]) -> None:
        """Wait for the packets of which there is notice."""
        # Silence is counted in short looks, each with an answer from the broker. So the time for
        # which this process or the broker stood still does not count.
        loop, waiting, silence = asyncio.get_running_loop(), drivers, 0.0
        while waiting := [driver for driver in waiting if driver.missing and driver.connected]:
            missing = sum(len(driver.missing) for driver in waiting)
            if silence >= self._patience:
                self.abandoned += missing
                self._patience = max(self._patience / 2, LEAST_PATIENCE)
                break
            self._arrival.clear()
            alarm = loop.call_later(_LOOK, self._arrival.set)
            await self._arrival.wait()
            alarm.cancel()
            if sum(len(driver.missing) for driver in waiting) < missing:
                silence = 0.0
            else:
                await waiting[0].ping()
                silence += _LOOK
            await self._pass_on()
        for driver in drivers:
            driver.missing.clear()

    async def _pass_on(self) -> None:
        """During long work, let the packets out and show that this worker is alive."""
        while len(self._notices) >= BATCH or time.monotonic() > self._replied + _HEARTBEAT:
            await asyncio.sleep(0)
            self._reply(Reply(self._notices[:BATCH]))
            del self._notices[:BATCH]
            self._replied = time.monotonic()
