"""The receiver: a state machine that decides when a generation is ready to decode."""

from collections import Counter

from nodes.events import ReadyGeneration
from nodes.roles.base import Machine, Releases
from nodes.roles.collector import Collector
from nodes.schemes import Scheme
from nodes.specs import DecodeSpec
from nodes.wire.messages import CodedPacket, Fate


class Receiver(Machine):
    """Collects coded packets, and releases a generation at full rank or when its time is up.

    Every generation has exactly one such final release, even if nothing of it arrived.
    """

    def __init__(self, spec: DecodeSpec, scheme: Scheme, first: int = 0) -> None:
        self._manifest = scheme.manifest
        keep = spec.timeout + spec.backfill
        self._collector = Collector(scheme, keep, spec.timeout, spec.max_rank, first)
        #: By generation and first cluster: how many of those decoded together have full rank.
        self._full: Counter[tuple[int, int]] = Counter()

    def on_packet(self, packet: CodedPacket, now: float) -> tuple[Fate, Releases]:
        cluster, generation = packet.cluster, packet.generation
        fate = self._collector.add(packet, now)
        buffer = self._collector.get(cluster, generation) if fate is Fate.INNOVATIVE else None
        if buffer and buffer.full:
            clusters = self._manifest.decoded_with(cluster)
            self._full[generation, clusters[0]] += 1
            if self._full[generation, clusters[0]] == len(clusters):
                return fate, [self._release(clusters, generation, now)]
        return fate, ()

    def on_time(self, now: float) -> Releases:
        ready = []
        while (deadline := self._collector.next_deadline()) <= now:
            generation = self._collector.oldest
            clusters = self._manifest.decoded_with(self._collector.untaken(generation)[0])
            ready.append(self._release(clusters, generation, deadline))
        return ready

    def next_deadline(self) -> float:
        return self._collector.next_deadline()

    @property
    def finished(self) -> bool:
        return self._collector.oldest >= self._manifest.generations

    def _release(self, clusters: range, generation: int, time: float) -> ReadyGeneration:
        del self._full[generation, clusters[0]]
        buffers = {cluster: self._collector.take(cluster, generation) for cluster in clusters}
        return ReadyGeneration(generation, time, buffers)
