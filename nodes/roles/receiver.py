"""The receiver: a state machine that decides when a generation is ready to decode."""

import math
from collections import Counter

from nodes.events import ReadyGeneration
from nodes.roles.base import Machine, Releases
from nodes.roles.collector import Collector
from nodes.schemes import Scheme
from nodes.specs import DecodeSpec
from nodes.wire.messages import CodedPacket, Fate


class Receiver(Machine):
    """Collects coded packets, and releases a generation at full rank or when its time is up.

    Every generation has exactly one such final release, even if nothing of it arrived. Live sensors
    mostly send long before a window is due, so there the timeout counts from when every source is
    in some equation, if that is sooner.
    """

    def __init__(self, spec: DecodeSpec, scheme: Scheme, first: int = 0) -> None:
        self._manifest = scheme.manifest
        keep = spec.timeout + spec.backfill
        self._collector = Collector(scheme, keep, spec.timeout, spec.max_rank, first)
        #: By generation and first cluster: how many of those decoded together have full rank.
        self._full: Counter[tuple[int, int]] = Counter()
        self._spec, self._live = spec, scheme.manifest.live
        #: By generation and cluster, in order of time: such earlier timeouts.
        self._sooner: dict[tuple[int, int], float] = {}

    def on_packet(self, packet: CodedPacket, now: float) -> tuple[Fate, Releases]:
        cluster, generation = packet.cluster, packet.generation
        fate = self._collector.add(packet, now)
        buffer = self._collector.get(cluster, generation) if fate is Fate.INNOVATIVE else None
        early = self._live and now < self._manifest.due(generation)
        if buffer and early and (generation, cluster) not in self._sooner and all(buffer.heard):
            self._sooner[generation, cluster] = now + self._spec.timeout
        if buffer and buffer.full:
            clusters = self._manifest.decoded_with(cluster)
            self._full[generation, clusters[0]] += 1
            if self._full[generation, clusters[0]] == len(clusters):
                return fate, [self._release(clusters, generation, now)]
        return fate, ()

    def on_time(self, now: float) -> Releases:
        ready = []
        while (time := next(iter(self._sooner.values()), math.inf)) <= now:
            generation, cluster = key = next(iter(self._sooner))
            del self._sooner[key]
            ready.append(self._time_out(self._manifest.decoded_with(cluster), generation, time))
        while (deadline := self._collector.next_deadline()) <= now:
            generation = self._collector.oldest
            clusters = self._manifest.decoded_with(self._collector.untaken(generation)[0])
            ready.append(self._release(clusters, generation, deadline))
        return ready

    def next_deadline(self) -> float:
        deadline = self._collector.next_deadline()
        return min(deadline, next(iter(self._sooner.values()))) if self._sooner else deadline

    @property
    def finished(self) -> bool:
        return self._collector.oldest >= self._manifest.generations

    def _time_out(self, clusters: range, generation: int, time: float) -> ReadyGeneration:
        return self._release(clusters, generation, time)

    def _release(self, clusters: range, generation: int, time: float) -> ReadyGeneration:
        self._sooner.pop((generation, clusters[0]), None)
        del self._full[generation, clusters[0]]
        buffers = {cluster: self._collector.take(cluster, generation) for cluster in clusters}
        return ReadyGeneration(generation, time, buffers)
