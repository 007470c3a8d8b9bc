"""The whole network in one process, on a virtual clock: the same nodes and links, no broker.

This is a discrete-event simulation. An agenda holds the nodes' timers and restarts in signal time,
and a packet reaches its next hops' links at the moment that it is sent.
"""

import hashlib
import heapq
import math
from collections import deque
from collections.abc import Callable
from contextlib import closing
from itertools import chain

from launch.live.faults import StationState
from launch.network.plan import Plan
from launch.results.description import Description
from launch.results.folder import RunFolder
from launch.results.traffic import Outage, Traffic
from launch.sources import Original
from nodes.air import AIR, Air
from nodes.codec import PacketCodec
from nodes.counters import Counters
from nodes.events import AirRequest, AirWord, Event, Feedback, ReadyGeneration
from nodes.media import Signal
from nodes.node import Node
from nodes.specs import Incarnation, Role
from nodes.storage.recorder import Recorder

# At equal times a restart comes before any timer.
_RESTART, _TIMER = 0, 1
#: Packets that next hops get as they were written. Those longer on their way are read from bytes.
_REMEMBERED = 1024
_MESSAGES = bytes, Feedback, AirRequest, AirWord


def describe(plan: Plan, notes: tuple[str, ...]) -> Description:
    # As long as a real run's random name, so that both send the same number of bytes.
    run = plan.scenario.run_id or hashlib.sha256(b"%d" % plan.scenario.seed).hexdigest()[:8]
    return Description.of(plan, "simulate", run, list(plan.specs), notes)


def simulate(
    plan: Plan,
    original: Original,
    folder: RunFolder,
    interrupted: Callable[[], bool] = lambda: False,
    on_time: Callable[[float], None] = lambda now: None,
) -> tuple[Description, Traffic]:
    """Simulate a plan, leaving captures and journals in the folder."""
    description = describe(plan, original.notes)
    description.write(folder.description)
    with closing(Network(plan, original.signal, folder, description.run)) as network:
        latest = None
        while not network.idle:
            if (now := network.step()) != latest:
                on_time(latest := now)
                if interrupted():
                    break
    return description, network.traffic(network.idle)


class Network:
    """Every node of a plan. `signal` gives each sensor its samples."""

    def __init__(
        self, plan: Plan, signal: Callable[[str], Signal], folder: RunFolder, run: str
    ) -> None:
        self._counters: dict[str, list[Counters]] = {name: [] for name in plan.incarnations}
        self._plan, self._signal, self._folder = plan, signal, folder
        self._feedback = plan.manifest.feedback
        self._codec = PacketCodec(run, plan.manifest, _REMEMBERED)
        self._nodes: dict[str, Node] = {}
        self._recorders: dict[str, Recorder] = {}
        #: For each node, who gets its packets, and who gets its reports.
        self._next_hops: dict[str, list[str]] = {name: [] for name in plan.specs}
        self._senders: dict[str, list[str]] = {name: [] for name in plan.specs}
        for sender, next_hop in plan.layout.edges:
            if not plan.specs[next_hop].senders[sender].forward.link.mac:
                self._next_hops[sender].append(next_hop)
            if (hop := plan.specs[sender].next_hops.get(next_hop)) and not hop.reverse.link.mac:
                self._senders[next_hop].append(sender)
        self._armed = dict.fromkeys(plan.incarnations, math.inf)
        self._agenda = sorted(
            (incarnation.since, _RESTART, name)
            for name, incarnations in plan.incarnations.items()
            for incarnation in incarnations
        )
        self._unborn = len(self._agenda)
        self._unpublished: deque[tuple[str, Event]] = deque()
        #: The nodes and the air.
        self._parties: dict[str, Node | Air] = {}

    @property
    def idle(self) -> bool:
        return not self._agenda

    def step(self) -> float:
        """Do the next thing on the agenda and all that follows at once, and return its time."""
        now, kind, name = heapq.heappop(self._agenda)
        if kind == _RESTART:
            self._unborn -= 1
            self._start(name, self._plan.incarnations[name][len(self._counters[name])])
        else:
            self._handle(name, self._parties[name].on_time(now), now)
        self._publish(now)
        return now

    def run_until(self, time: float) -> None:
        while self._agenda and self._agenda[0][0] <= time:
            self.step()

    def wake(self, sensor: str, now: float) -> None:
        """Tell a sensor that a live window is ready."""
        if not self.idle:
            self._handle(sensor, self._nodes[sensor].on_signal(now), now)
            self._publish(now)

    def traffic(self, complete: bool, stations: dict[str, StationState] | None = None) -> Traffic:
        plan = self._plan
        outages = [Outage(since=since, until=until) for since, until in plan.broker_outages]
        roles, edges = plan.layout.roles, list(plan.layout.edges)
        return Traffic.of(
            self._counters, roles, edges, complete, outages=outages, stations=stations, plan=plan
        )

    def close(self) -> None:
        for recorder in self._recorders.values():
            recorder.close()

    def _publish(self, now: float) -> None:
        """Pass on all that has been sent, and all that is sent in answer at once."""
        for start, end in self._plan.broker_outages:
            if start <= now < end:
                self._unpublished.clear()
        while self._unpublished:
            name, message = self._unpublished.popleft()
            if isinstance(message, bytes):
                for other in self._next_hops[name]:
                    node = self._nodes[other]
                    events = node.on_message(name, message, now)
                    if events or node.due != self._armed[other]:
                        self._handle(other, events, now)
            elif isinstance(message, Feedback):
                for other in self._senders[name]:
                    self._handle(other, self._nodes[other].on_report(name, message.data, now), now)
            elif isinstance(message, AirWord):
                events = self._nodes[message.node].on_word(message.data, now)
                self._handle(message.node, events, now)
            elif isinstance(message, AirRequest):
                self._handle(AIR, self._parties[AIR].on_message(name, message.data, now), now)
        # Senders with feedback would keep what nobody wants until its time ran out.
        if self._feedback and self._all_finished(now):
            for name, node in self._nodes.items():
                self._handle(name, node.drain(), now)
            self._agenda.clear()

    def _all_finished(self, now: float) -> bool:
        nodes = (self._nodes[name] for name in chain(self._recorders, self._nodes))
        return not self._unborn and all(n.finished or n.incarnation.until <= now for n in nodes)

    def _start(self, name: str, incarnation: Incarnation) -> None:
        if self._plan.air and name == AIR:
            self._parties[name] = air = Air(self._plan.air)
            self._counters[name].append(air.counters)
            self._handle(name, [], 0.0)
            return
        spec = self._plan.specs[name]
        signal = self._signal(name) if spec.role is Role.SENSOR else None
        sent = sum(counters.sent for counters in self._counters[name])
        node = Node(spec, self._codec, signal, incarnation, sent)
        self._nodes[name] = self._parties[name] = node
        self._counters[name].append(node.counters)
        if spec.role is Role.RECEIVER:
            if name in self._recorders:
                self._recorders[name].close()
            files = self._folder.capture(name), self._folder.journal(name)
            recorder = Recorder(node, *files, buffered=True)
            self._recorders[name] = recorder
            self._decode(name, recorder.resume(), incarnation.since)
        self._handle(name, [], incarnation.since)

    def _handle(self, name: str, events: list[Event], now: float) -> None:
        if events:
            for event in events:
                if isinstance(event, _MESSAGES):
                    self._unpublished.append((name, event))
            if name in self._recorders and (released := self._recorders[name].record(events)):
                self._decode(name, released, now)
        due = self._parties[name].due
        if due < math.inf and (due != self._armed[name] or due <= now):
            heapq.heappush(self._agenda, (due if due > now else now, _TIMER, name))
        self._armed[name] = due

    def _decode(self, name: str, released: list[ReadyGeneration], now: float) -> None:
        """All are decoded before the node hears of any, as it may then release more."""
        decoded = [(ready, self._recorders[name].decode(ready)) for ready in released]
        node = self._nodes[name]
        if events := [event for pair in decoded for event in node.on_decoded(*pair, now)]:
            self._handle(name, events, now)
