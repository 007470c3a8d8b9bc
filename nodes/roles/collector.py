"""Open generations. The rules for late, early and closed ones live here, for every kind of node."""

from dataclasses import dataclass, field

from gfcore.digest import digest_length
from gfcore.elimination import Basis
from nodes.wire.manifest import Manifest
from nodes.wire.packet import CodedPacket, Fate


@dataclass(frozen=True)
class Buffer:
    """What a node holds of one cluster's generation."""

    basis: Basis
    notes: dict[int, bytes] = field(default_factory=dict)


class Collector:
    """Gathers each generation until it is taken or its deadline passes, and then forgets it."""

    def __init__(self, manifest: Manifest, wait: float, max_rank: int | None = None) -> None:
        self._manifest = manifest
        self._wait = wait
        self._max_rank = max_rank
        self._oldest = 0
        self._open: dict[int, dict[int, Buffer]] = {}
        self._taken: dict[int, set[int]] = {}
        # Hosts' clocks differ a little. Anything earlier than this is refused, which bounds memory.
        self._lead = wait + manifest.window_end(0)

    def deadline(self, generation: int) -> float:
        return self._manifest.window_end(generation) + self._wait

    def add(self, packet: CodedPacket, now: float) -> Fate:
        cluster, generation = packet.cluster, packet.generation
        end = self._manifest.window_end(generation)
        if now >= end + self._wait:
            return Fate.LATE
        if now < end - self._lead:
            return Fate.FUTURE
        if generation < self._oldest or cluster in self._taken.get(generation, ()):
            return Fate.REDUNDANT
        buffers = self._open.setdefault(generation, {})
        if cluster not in buffers:
            buffers[cluster] = self._empty(cluster, generation)
        buffer = buffers[cluster]
        if buffer.basis.rank == self._max_rank:
            return Fate.REDUNDANT
        if not buffer.basis.add(packet.coefficients, packet.body):
            return Fate.REDUNDANT
        for source, note in packet.notes.items():
            if packet.coefficients[source]:
                buffer.notes.setdefault(source, note)
        return Fate.INNOVATIVE

    def rank(self, cluster: int, generation: int) -> int:
        buffer = self._open.get(generation, {}).get(cluster)
        return buffer.basis.rank if buffer else 0

    def untaken(self, generation: int) -> list[int]:
        """The clusters of a generation that are still open."""
        taken = self._taken.get(generation, ())
        return [c for c in range(self._manifest.cluster_count) if c not in taken]

    def take(self, cluster: int, generation: int) -> Buffer:
        """Close one cluster's generation and hand over what arrived, which may be nothing."""
        buffer = self._open.get(generation, {}).pop(cluster, None)
        self._taken.setdefault(generation, set()).add(cluster)
        while len(self._taken.get(self._oldest, ())) == self._manifest.cluster_count:
            del self._taken[self._oldest]
            self._open.pop(self._oldest, None)
            self._oldest += 1
        return buffer or self._empty(cluster, generation)

    def next_deadline(self) -> float | None:
        return self.deadline(self._oldest) if self._oldest < self._manifest.generations else None

    def due(self, now: float) -> int | None:
        """The oldest generation whose deadline has come. The caller takes all its clusters."""
        deadline = self.next_deadline()
        return self._oldest if deadline is not None and deadline <= now else None

    def _empty(self, cluster: int, generation: int) -> Buffer:
        manifest = self._manifest
        width = manifest.payload_length(cluster, generation) + digest_length(manifest.field)
        return Buffer(Basis(manifest.field, manifest.sources(cluster, generation), width))
