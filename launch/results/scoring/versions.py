"""A reorder buffer: from versions, in the order of their decodes, to whole generations in order."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gfcore.arrays import Floats
from gfcore.decoders.base import Status
from nodes.deadlines import Deadlines
from nodes.results import Result, Version

#: The remark of a generation that its receiver was not there to decode.
RECEIVER_DOWN = "receiver down"


@dataclass
class Versions:
    """One cluster's generation: as it was first released, and the best that it became."""

    first: Result
    best: Result
    #: (N,) the signal time at which each source last improved.
    improved: Floats
    #: (N,) the signal time at which each source first had any output; NaN until then.
    out: Floats

    @classmethod
    def of(cls, result: Result) -> "Versions":
        return cls(result, result, np.full(len(result.status), result.ready), _out(result))

    def add(self, version: Version) -> None:
        self.best, self.improved = version, np.where(version.changed, version.ready, self.improved)
        self.out = np.fmin(self.out, _out(version))


def _out(result: Result) -> Floats:
    time = result.decoded or result.ready
    return np.array([np.nan if status is Status.LOST else time for status in result.status])


@dataclass(frozen=True)
class Generation:
    index: int
    #: In order of cluster. Some are missing only if the run was cut short.
    clusters: list[Versions]


class Settling:
    """Holds each generation until it can no longer change, and hands them on in order."""

    def __init__(self, deadlines: Deadlines, first: int = 0) -> None:
        #: The first generation that has not been handed on.
        self.next = first
        #: The signal time of the newest version.
        self.latest = 0.0
        self._manifest, self._deadlines = deadlines.manifest, deadlines
        self._open: dict[int, dict[int, Versions]] = {}

    def add(self, version: Version) -> None:
        self.latest = max(self.latest, version.ready)
        if version.generation >= self.next:
            clusters = self._open.setdefault(version.generation, {})
            if version.cluster in clusters:
                clusters[version.cluster].add(version)
            else:
                clusters[version.cluster] = Versions.of(version)

    def settled(self) -> Iterator[Generation]:
        while self._open and (self._is_final(self.next) or self.is_past(self.next)):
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

    def is_past(self, index: int) -> bool:
        """Whether the receiver is known to have dropped a generation."""
        return self._deadlines.is_past(index, self.latest)

    def _is_final(self, index: int) -> bool:
        clusters = self._open.get(index, {})
        return len(clusters) == self._manifest.cluster_count and all(
            versions.best.final for versions in clusters.values()
        )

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
