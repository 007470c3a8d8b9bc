"""The receiver: a state machine that decides when a generation is ready to decode."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from nodes.roles.collector import Buffer, Collector
from nodes.specs import DecodeSpec
from nodes.wire.manifest import Manifest
from nodes.wire.packet import CodedPacket, Fate


@dataclass(frozen=True)
class ReadyGeneration:
    """All that arrived of the clusters that are decoded together."""

    generation: int
    #: When it reached full rank, or its deadline.
    time: float
    buffers: Mapping[int, Buffer]


class Receiver:
    """Collects coded packets, and releases a generation at full rank or at its deadline.

    Every generation is released exactly once, even if nothing of it arrived.
    """

    def __init__(self, spec: DecodeSpec, manifest: Manifest) -> None:
        self._manifest = manifest
        self._collector = Collector(manifest, spec.timeout, spec.max_rank)
        #: By generation and first cluster: how many of those decoded together have full rank.
        self._full: Counter[tuple[int, int]] = Counter()

    def on_packet(self, packet: CodedPacket, now: float) -> tuple[Fate, list[ReadyGeneration]]:
        cluster, generation = packet.cluster, packet.generation
        fate = self._collector.add(packet, now)
        if fate is Fate.INNOVATIVE and (
            self._collector.rank(cluster, generation) == len(packet.coefficients)
        ):
            clusters = self._manifest.decoded_with(cluster)
            self._full[generation, clusters[0]] += 1
            if self._full[generation, clusters[0]] == len(clusters):
                return fate, [self._release(clusters, generation, now)]
        return fate, []

    def on_time(self, now: float) -> list[ReadyGeneration]:
        ready = []
        while (generation := self._collector.due(now)) is not None:
            clusters = self._manifest.decoded_with(self._collector.untaken(generation)[0])
            ready.append(self._release(clusters, generation, self._collector.deadline(generation)))
        return ready

    def next_deadline(self) -> float | None:
        return self._collector.next_deadline()

    def _release(self, clusters: range, generation: int, time: float) -> ReadyGeneration:
        del self._full[generation, clusters[0]]
        buffers = {cluster: self._collector.take(cluster, generation) for cluster in clusters}
        return ReadyGeneration(generation, time, buffers)
