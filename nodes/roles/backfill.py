"""A receiver that goes on after the timeout: it releases the best that it has, then better."""

import math
from collections.abc import Sequence

from nodes.events import ReadyGeneration, Settled, Stage
from nodes.results import Result
from nodes.roles.base import Releases
from nodes.roles.receiver import Receiver
from nodes.schemes import Scheme
from nodes.specs import DecodeSpec
from nodes.wire.messages import CodedPacket, Fate

#: Seconds of quiet before an improved generation is released again, if the timeout is shorter.
_LEAST_QUIET = 0.1


class BackfillingReceiver(Receiver):
    """Releases a generation at its timeout, and again whenever it has grown and then gone quiet.

    The final release comes at full rank, on word of a bit-exact decode, or when backfill ends.
    """

    def __init__(self, spec: DecodeSpec, scheme: Scheme, first: int = 0) -> None:
        super().__init__(spec, scheme, first)
        #: The next generation to meet its timeout.
        self._timely = first
        #: By generation and first cluster, in order of time: when to release it again.
        self._grown: dict[tuple[int, int], float] = {}

    def on_packet(self, packet: CodedPacket, now: float) -> tuple[Fate, Releases]:
        fate, ready = super().on_packet(packet, now)
        if fate is Fate.INNOVATIVE and not ready and packet.generation < self._timely:
            key = packet.generation, self._manifest.decoded_with(packet.cluster)[0]
            self._grown.pop(key, None)
            self._grown[key] = now + max(self._spec.timeout, _LEAST_QUIET)
        return fate, ready

    def on_time(self, now: float) -> Releases:
        ready = list(super().on_time(now))
        while (time := self._timeout()) <= now:
            groups = map(self._manifest.decoded_with, self._collector.untaken(self._timely))
            ready += [self._time_out(group, self._timely, time) for group in dict.fromkeys(groups)]
            self._timely += 1
        while (time := next(iter(self._grown.values()), math.inf)) <= now:
            generation, cluster = key = next(iter(self._grown))
            del self._grown[key]
            ready.append(self._time_out(self._manifest.decoded_with(cluster), generation, time))
        return ready

    def next_deadline(self) -> float:
        grown = next(iter(self._grown.values()), math.inf)
        return min(super().next_deadline(), self._timeout(), grown)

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
        self._grown.pop((generation, clusters[0]), None)
        return super()._release(clusters, generation, time)
