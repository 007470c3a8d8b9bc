"""From a journal's results, which come in any order and several versions, to whole generations."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gfcore.arrays import Floats
from gfcore.decoders.base import Status
from nodes.results import Result
from nodes.wire.manifest import Manifest

#: The remark of a generation that its receiver was not there to decode.
RECEIVER_DOWN = "receiver down"


@dataclass
class Versions:
    """One cluster's generation: as it was first released, and the best that it became."""

    first: Result
    best: Result
    #: (N,) the signal time at which each source last improved.
    improved: Floats

    @classmethod
    def of(cls, result: Result) -> "Versions":
        return cls(result, result, np.full(len(result.status), result.ready))

    def add(self, result: Result) -> None:
        # A receiver that was restarted may decode it again, and not as well.
        if self.best.final:
            return
        result = result.no_worse_than(self.best)
        old, new = self.best.samples, result.samples
        changed = ((old != new) & ~(np.isnan(old) & np.isnan(new))).any(axis=1)
        changed |= [
            before.bit_exact != after.bit_exact
            for before, after in zip(self.best.status, result.status, strict=True)
        ]
        self.best, self.improved = result, np.where(changed, result.ready, self.improved)


@dataclass(frozen=True)
class Generation:
    index: int
    #: In order of cluster. Some are missing only if the run was cut short.
    clusters: list[Versions]


class Settling:
    """Holds each generation until it can no longer change, and hands them on in order.

    `patience` is how long after a generation is due its receiver may still write a version of it.
    """

    def __init__(self, manifest: Manifest, patience: float, first: int = 0) -> None:
        #: The first generation that has not been handed on.
        self.next = first
        #: The signal time of the newest result.
        self.latest = 0.0
        self._manifest, self._patience = manifest, patience
        self._open: dict[int, dict[int, Versions]] = {}

    def add(self, result: Result) -> None:
        self.latest = max(self.latest, result.ready)
        if result.generation >= self.next:
            clusters = self._open.setdefault(result.generation, {})
            if result.cluster in clusters:
                clusters[result.cluster].add(result)
            else:
                clusters[result.cluster] = Versions.of(result)

    def settled(self) -> Iterator[Generation]:
        while self._open and (self._is_final(self.next) or self._is_past(self.next)):
            yield self._take(whole=True)

    def unsettled(self) -> Iterator[Generation]:
        """What is held, as it stands."""
        for index, clusters in sorted(self._open.items()):
            yield Generation(index, [clusters[cluster] for cluster in sorted(clusters)])

    def rest(self, until: int) -> Iterator[Generation]:
        """All that is held. Up to generation `until`, what never came is lost."""
        while self._open or self.next < until:
            if (generation := self._take(whole=self.next < until)).clusters:
                yield generation

    def _is_final(self, index: int) -> bool:
        clusters = self._open.get(index, {})
        return len(clusters) == self._manifest.cluster_count and all(
            versions.best.final for versions in clusters.values()
        )

    def _is_past(self, index: int) -> bool:
        return self.latest > self._manifest.due(index) + self._patience + 1e-6

    def _take(self, whole: bool) -> Generation:
        index, self.next = self.next, self.next + 1
        clusters = self._open.pop(index, {})
        for cluster in range(self._manifest.cluster_count if whole else 0):
            if cluster not in clusters:
                clusters[cluster] = Versions.of(self._undecoded(cluster, index))
        return Generation(index, [clusters[cluster] for cluster in sorted(clusters)])

    def _undecoded(self, cluster: int, index: int) -> Result:
        shape = self._manifest.sources(cluster, index), self._manifest.length(cluster, index)
        lost = (Status.LOST,) * shape[0]
        return Result(cluster, index, 0, 0.0, lost, np.full(shape, np.nan), RECEIVER_DOWN)
