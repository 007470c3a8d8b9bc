"""Open generations. The rules for late, early and closed ones live here, for every kind of node."""

import math
from collections.abc import Iterator

from nodes.buffer import Buffer
from nodes.schemes import Scheme
from nodes.wire.messages import CodedPacket, Fate


class Collector:
    """Gathers each generation until it is taken or `keep` has passed, and then forgets it."""

    def __init__(
        self,
        scheme: Scheme,
        keep: float,
        lead: float,
        max_rank: int | None = None,
        first: int = 0,
    ) -> None:
        """It takes packets from `lead` before a window's end."""
        self._scheme = scheme
        self._manifest = manifest = scheme.manifest
        self._clusters, self._generations = manifest.cluster_count, manifest.generations
        self._keep = keep
        self._max_rank = max_rank
        #: Every generation before this one is closed.
        self.oldest = first
        self._open: dict[int, dict[int, Buffer]] = {}
        self._taken: dict[int, set[int]] = {}
        # Hosts' clocks differ a little. Anything earlier than this is refused, which bounds memory.
        self._lead = lead + manifest.due(0) + manifest.latency
        self._move_on()

    def add(self, packet: CodedPacket, now: float) -> Fate:
        due = self._scheme.due(packet.generation)
        if now >= due + self._keep:
            return Fate.LATE
        if now < due - self._lead:
            return Fate.FUTURE
        return self.hold(packet)

    def hold(self, packet: CodedPacket) -> Fate:
        """Take a packet whatever the time."""
        buffer = self.buffer(packet.cluster, packet.generation)
        if buffer is None or buffer.packets == self._max_rank or not buffer.add(packet):
            return Fate.REDUNDANT
        return Fate.INNOVATIVE

    def capped(self, buffer: Buffer) -> bool:
        return buffer.packets == self._max_rank

    def closed(self, cluster: int, generation: int) -> bool:
        return generation < self.oldest or cluster in self._taken.get(generation, ())

    def get(self, cluster: int, generation: int) -> Buffer | None:
        """The buffer of an open generation, if anything has come of it."""
        return self._open.get(generation, _NONE).get(cluster)

    def buffer(self, cluster: int, generation: int) -> Buffer | None:
        """The buffer of a generation, which may be empty; None if it is closed."""
        buffer = self._open.get(generation, _NONE).get(cluster)
        if buffer is None and not self.closed(cluster, generation):
            buffer = self._empty(cluster, generation)
            self._open.setdefault(generation, {})[cluster] = buffer
        return buffer

    def __iter__(self) -> Iterator[tuple[int, int, Buffer]]:
        """Each open buffer with its cluster and generation, the oldest first."""
        for generation in sorted(self._open):
            for cluster, buffer in self._open[generation].items():
                yield cluster, generation, buffer

    def untaken(self, generation: int) -> list[int]:
        """The clusters of a generation that are still open."""
        return [c for c in range(self._clusters) if not self.closed(c, generation)]

    def take(self, cluster: int, generation: int) -> Buffer:
        """Close one cluster's generation and hand over what arrived, which may be nothing."""
        buffer = self._open.get(generation, {}).pop(cluster, None)
        self._taken.setdefault(generation, set()).add(cluster)
        self._move_on()
        return buffer or self._empty(cluster, generation)

    def close(self, generation: int) -> None:
        """Forget all clusters of a generation."""
        if generation >= self.oldest:
            self._open.pop(generation, None)
            self._taken[generation] = set(range(self._clusters))
            self._move_on()

    def next_deadline(self) -> float:
        """When the oldest open generation's time is up."""
        return self._deadline

    def _move_on(self) -> None:
        while len(self._taken.get(self.oldest, ())) == self._clusters:
            del self._taken[self.oldest]
            self._open.pop(self.oldest, None)
            self.oldest += 1
        over = self.oldest >= self._generations
        self._deadline = math.inf if over else self._scheme.due(self.oldest) + self._keep

    def _empty(self, cluster: int, generation: int) -> Buffer:
        return Buffer(self._scheme.field, self._scheme.lanes(cluster, generation))


_NONE: dict[int, Buffer] = {}
