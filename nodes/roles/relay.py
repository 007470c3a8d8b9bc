"""The relay: a state machine that recodes without decoding."""

import math
from collections.abc import Sequence

from nodes.buffer import Buffer
from nodes.outbox import Outbox
from nodes.roles.base import Machine, Releases
from nodes.roles.collector import Collector
from nodes.roles.mixer import Mixer
from nodes.roles.stragglers import Stragglers
from nodes.specs import MAX_BUDGET, NodeSpec
from nodes.wire.messages import CodedPacket, Fate


class Relay(Machine):
    """Sends each generation in its turns, or as soon as nothing more can reach it.

    The turns are few and share one budget, so a cycle in the topology cannot multiply packets.
    """

    def __init__(self, spec: NodeSpec, outbox: Outbox, since: float = 0.0) -> None:
        self._spec, self._outbox = spec, outbox
        self._manifest = manifest = outbox.codec.manifest
        self._generations, self._due = manifest.generations, outbox.codec.scheme.due
        self._mixer = Mixer(spec, outbox)
        self._forwards = self._mixer.scheme.forwards
        self._turns = self._mixer.turns
        #: The first generation that this life can still be of use for.
        self.first = max(0, manifest.ended(since - manifest.latency - self._keep) - 1)
        self._collector = Collector(outbox.codec.scheme, self._keep, spec.wait, first=self.first)
        #: For each turn, the next generation to have it; and those that had their only one early.
        self._next = [self.first] * len(self._turns)
        self._early: set[int] = set()
        self._eager = (
            spec.send.eager and len(self._turns) == 1 and Fate.REDUNDANT not in self._forwards
        )
        live = self._eager and manifest.live
        self._stragglers = Stragglers(manifest.latency) if live else None
        #: For each open generation, how many rows can still come.
        self._awaited: dict[int, int] = {}
        #: For each open generation, the rows that it has passed on as they came.
        self._passed: dict[int, set[tuple[int, bytes]]] = {}
        self._move_on()

    @property
    def _keep(self) -> float:
        """How long after it is due a generation is taken."""
        return self._spec.wait

    def on_packet(self, packet: CodedPacket, now: float) -> tuple[Fate, Releases]:
        cluster, generation = packet.cluster, packet.generation
        if cluster not in self._spec.reach:
            return Fate.REDUNDANT, ()
        buffer = self._collector.get(cluster, generation) if self._eager else None
        before = buffer.rows if buffer else 0
        fate = self._collector.add(packet, now)
        if fate in self._forwards and self._new_to_hearers(packet):
            self._forward(packet, now)
        if fate is Fate.INNOVATIVE and self._eager and generation >= self._next[0]:
            buffer = buffer or self._collector.get(cluster, generation)
            assert buffer is not None
            self._count_down(generation, buffer.rows - before, now)
            if self._stragglers:
                reach = self._mixer.reach(cluster, generation)
                self._stragglers.on_innovative((generation, cluster), buffer, reach, now)
        return fate, ()

    def on_own(self, packets: Sequence[CodedPacket], repeats: int, now: float) -> None:
        """Take the node's own windows, and send each so many times as it is."""
        for packet in packets:
            for _ in range(repeats):
                self._outbox.send(packet.cluster, packet.generation, packet.rows, packet.notes, now)
            self._collector.hold(packet)

    def on_time(self, now: float) -> Releases:
        for turn in range(len(self._turns)):
            while self._turn_time(turn) <= now:
                generation = self._next[turn]
                self._next[turn] += 1
                self._take_turn(generation, turn, now)
                self._move_on()
        if self._stragglers:
            self._go_ahead(self._stragglers, now)
        return ()

    def next_deadline(self) -> float:
        if self._stragglers:
            return min(self._deadline, self._stragglers.next_deadline())
        return self._deadline

    @property
    def finished(self) -> bool:
        return self._next[-1] >= self._generations

    def _turn_time(self, turn: int) -> float:
        if self._next[turn] >= self._generations:
            return math.inf
        return self._due(self._next[turn]) + self._turns[turn].wait

    def _before_turn(self, generation: int) -> bool:
        return generation >= self._next[0] and generation not in self._early

    def _go_ahead(self, stragglers: Stragglers, now: float) -> None:
        for generation, cluster in stragglers.due(now):
            buffer = self._collector.get(cluster, generation)
            if buffer and self._before_turn(generation):
                self._mix(cluster, generation, buffer, 0, now)
                reach = self._mixer.reach(cluster, generation)
                stragglers.on_sent((generation, cluster), buffer, reach, now)

    def _count_down(self, generation: int, rows: int, now: float) -> None:
        if generation in self._early:
            return
        if generation not in self._awaited:
            self._awaited[generation] = sum(self._rows(c, generation) for c in self._spec.reach)
        self._awaited[generation] -= rows
        if self._awaited[generation] <= 0:
            self._early.add(generation)
            self._take_turn(generation, 0, now)
            self._move_on()

    def _rows(self, cluster: int, generation: int) -> int:
        """The most rows that can reach it. With layers, fewer packets can bring more sources."""
        lanes = self._outbox.codec.scheme.lanes(cluster, generation)
        if len(lanes) == 1:
            return self._mixer.reach(cluster, generation)
        return sum(len(lane.members) for lane in lanes)

    def _move_on(self) -> None:
        """Pass over the generations that went early, and find the next deadline."""
        while self._next[0] in self._early:
            self._early.remove(self._next[0])
            self._next[0] += 1
        self._deadline = min(map(self._turn_time, range(len(self._turns))))

    def _take_turn(self, generation: int, turn: int, now: float) -> None:
        # All clusters leave together and in order, so that the same ones meet a link's losses
        # whichever came first.
        self._awaited.pop(generation, None)
        for cluster in sorted(self._spec.reach):
            if buffer := self._collector.get(cluster, generation):
                self._mix(cluster, generation, buffer, turn, now)
        if turn == len(self._turns) - 1:
            self._after_last_turn(generation)

    def _mix(self, cluster: int, generation: int, buffer: Buffer, turn: int, now: float) -> None:
        for _ in self._mixer.mix(cluster, generation, buffer, turn, now):
            pass

    def _forward(self, packet: CodedPacket, now: float) -> None:
        self._mixer.forward(packet, now)

    def _new_to_hearers(self, packet: CodedPacket) -> bool:
        """Whether it has not passed these very rows on yet, as it would have in a cycle."""
        if self._collector.closed(packet.cluster, packet.generation):
            return False
        passed = self._passed.setdefault(packet.generation, set())
        key = (
            packet.cluster,
            b"".join(b"%d%b" % (r.lane, r.coefficients.tobytes()) for r in packet.rows),
        )
        if key in passed or len(passed) >= MAX_BUDGET * len(self._spec.reach):
            return False
        passed.add(key)
        return True

    def _after_last_turn(self, generation: int) -> None:
        self._close(generation)

    def _close(self, generation: int) -> None:
        self._collector.close(generation)
        self._mixer.forget(generation)
        self._passed.pop(generation, None)
        self._awaited.pop(generation, None)
