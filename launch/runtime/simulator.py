"""The whole network in one process, on a virtual clock: the same nodes and links, no broker."""

import hashlib
import heapq
from collections import deque
from collections.abc import Callable

from launch.network.plan import Plan
from launch.results.description import Description
from launch.results.folder import RunFolder
from launch.results.traffic import Traffic
from launch.sources import Original
from nodes.node import Event, Node
from nodes.specs import Life, Role
from nodes.storage.recorder import Recorder
from nodes.tally import Tally
from nodes.wire.packet import PacketCodec

# At equal times a restart comes before any timer.
_RESTART, _TIMER = 0, 1


def simulate(
    plan: Plan,
    original: Original,
    folder: RunFolder,
    interrupted: Callable[[], bool] = lambda: False,
    on_time: Callable[[float], None] = lambda now: None,
) -> tuple[Description, Traffic]:
    """Simulate a plan, leaving captures and journals in the folder."""
    # As long as a real run's random name, so that both send the same number of bytes.
    run = plan.scenario.run_id or hashlib.sha256(b"%d" % plan.scenario.seed).hexdigest()[:8]
    description = Description.of(plan, "simulate", run, list(plan.specs), original.notes)
    description.write(folder.description)
    network = _Network(plan, original, folder, PacketCodec(run, plan.manifest))
    try:
        while not network.idle and not interrupted():
            on_time(network.step())
    finally:
        network.close()
    traffic = Traffic.of(network.tallies, plan.layout.roles, list(plan.layout.edges), network.idle)
    return description, traffic


class _Network:
    def __init__(
        self, plan: Plan, original: Original, folder: RunFolder, codec: PacketCodec
    ) -> None:
        self.tallies: dict[str, list[Tally]] = {name: [] for name in plan.specs}
        self._plan, self._original, self._folder, self._codec = plan, original, folder, codec
        self._nodes: dict[str, Node] = {}
        self._recorders: dict[str, Recorder] = {}
        self._hearers: dict[str, list[str]] = {name: [] for name in plan.specs}
        for sender, hearer in plan.layout.edges:
            self._hearers[sender].append(hearer)
        self._armed: dict[str, float | None] = {}
        self._agenda = sorted(
            (life.since, _RESTART, name) for name, lives in plan.lives.items() for life in lives
        )

    @property
    def idle(self) -> bool:
        return not self._agenda

    def step(self) -> float:
        """Do the next thing on the agenda and all that follows at once, and return its time."""
        now, kind, name = heapq.heappop(self._agenda)
        if kind == _RESTART:
            self._start(name, self._plan.lives[name][len(self.tallies[name])])
            self._arm(name, now)
            return now
        broker_down = any(start <= now < end for start, end in self._plan.broker_outages)
        pending = deque(self._handle(name, self._nodes[name].on_time(now), now))
        while pending and not broker_down:
            sender, data = pending.popleft()
            for hearer in self._hearers[sender]:
                events = self._nodes[hearer].on_message(sender, data, now)
                pending += self._handle(hearer, events, now)
        return now

    def close(self) -> None:
        for recorder in self._recorders.values():
            recorder.close()

    def _start(self, name: str, life: Life) -> None:
        spec = self._plan.specs[name]
        signal = self._original.signal(name) if spec.role is Role.SENSOR else None
        sent = sum(tally.sent for tally in self.tallies[name])
        self._nodes[name] = node = Node(spec, self._codec, signal, life, sent)
        self.tallies[name].append(node.tally)
        if spec.role is Role.RECEIVER:
            if name in self._recorders:
                self._recorders[name].close()
            recorder = Recorder(node, self._folder.capture(name), self._folder.journal(name))
            self._recorders[name] = recorder
            for ready in recorder.resume():
                recorder.decode(ready)

    def _handle(self, name: str, events: list[Event], now: float) -> list[tuple[str, bytes]]:
        self._arm(name, now)
        if recorder := self._recorders.get(name):
            for ready in recorder.record(events):
                recorder.decode(ready)
        return [(name, event) for event in events if isinstance(event, bytes)]

    def _arm(self, name: str, now: float) -> None:
        deadline = self._nodes[name].next_deadline()
        if deadline is not None and (deadline != self._armed.get(name) or deadline <= now):
            self._armed[name] = deadline
            heapq.heappush(self._agenda, (max(deadline, now), _TIMER, name))
