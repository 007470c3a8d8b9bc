"""A receiver that may release a generation again: first the best that it has, then better."""

import math
from collections.abc import Sequence

from nodes.events import ReadyGeneration, Settled, Stage
from nodes.results import Result
from nodes.roles.alarms import Alarms
from nodes.roles.base import Releases
from nodes.roles.receiver import Receiver
from nodes.schemes import Scheme
from nodes.specs import DecodeSpec
from nodes.wire.messages import CodedPacket, Fate

#: Seconds of quiet before a generation is released, where no longer wait is called for.
_LEAST_QUIET = 0.05


class BackfillingReceiver(Receiver):
    """Releases a generation at its timeout, and again whenever it has grown and then gone quiet.

    The final release comes at full rank, on word of a bit-exact decode, or when backfill ends.

    Live sensors mostly send long before a window is due. So there a generation of which most
    sources have been heard need only go quiet, and slow stations follow in a later version.
    """

    def __init__(self, spec: DecodeSpec, scheme: Scheme, first: int = 0) -> None:
        super().__init__(spec, scheme, first)
        self._spec = spec
        #: The next generation to meet its timeout.
        self._timely = first
        #: By generation and first cluster: when to release what it has.
        self._quiet = Alarms()

    def on_packet(self, packet: CodedPacket, now: float) -> tuple[Fate, Releases]:
        cluster, generation = packet.cluster, packet.generation
        fate, ready = super().on_packet(packet, now)
        if fate is Fate.INNOVATIVE and not ready:
            key = generation, self._manifest.decoded_with(cluster)[0]
            wait = max(self._spec.timeout, _LEAST_QUIET)
            if generation < self._timely:
                self._quiet.set(key, now + wait)
            elif self._manifest.live and (buffer := self._collector.get(cluster, generation)):
                heard = buffer.heard
                if 2 * sum(heard) >= len(heard):
                    solved = buffer.rank == sum(heard)
                    self._quiet.set(key, now + (_LEAST_QUIET if solved else wait))
        return fate, ready

    def on_time(self, now: float) -> Releases:
        ready = list(super().on_time(now))
        while (time := self._timeout()) <= now:
            groups = map(self._manifest.decoded_with, self._collector.untaken(self._timely))
            ready += [self._time_out(group, self._timely, time) for group in dict.fromkeys(groups)]
            self._timely += 1
        for time, (generation, cluster) in self._quiet.due(now):
            ready.append(self._time_out(self._manifest.decoded_with(cluster), generation, time))
        return ready

    def next_deadline(self) -> float:
        return min(super().next_deadline(), self._timeout(), self._quiet.next_deadline())

    def on_decoded(
        self, ready: ReadyGeneration, results: Sequence[Result], now: float
    ) -> Settled | None:
        if ready.stage is Stage.FINAL or not results or not results[0].final:
            return None
        return Settled(now, results[0].cluster, ready.generation, results[0].rank)

    def on_settled(self, settled: Settled) -> Releases:
        manifest, cluster, generation = self._manifest, settled.cluster, settled.generation
        known = cluster < manifest.cluster_count and generation < manifest.generations
        if not known or self._collector.closed(cluster, generation):
            return ()
        return [self._release(manifest.decoded_with(cluster), generation, settled.time)]

    def _timeout(self) -> float:
        self._timely = max(self._timely, self._collector.oldest)
        if self._timely >= self._manifest.generations:
            return math.inf
        return self._manifest.due(self._timely) + self._spec.timeout

    def _time_out(self, clusters: range, generation: int, time: float) -> ReadyGeneration:
        ready = self._snapshot(clusters, generation, time, Stage.INTERIM)
        if all(map(self._collector.capped, ready.buffers.values())):
            return self._release(clusters, generation, time)
        return ready

    def _snapshot(
        self, clusters: range, generation: int, time: float, stage: Stage
    ) -> ReadyGeneration:
        held = {c: buffer for c in clusters if (buffer := self._collector.buffer(c, generation))}
        return ReadyGeneration(generation, time, {c: b.copy() for c, b in held.items()}, stage)

    def _release(self, clusters: range, generation: int, time: float) -> ReadyGeneration:
        self._quiet.cancel((generation, clusters[0]))
        return super()._release(clusters, generation, time)
