"""One generation beside the original: an entry for each of its windows.

What differs between waveforms and video is behind `Output`, which `launch.results.media`
implements.
"""

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Any, BinaryIO, Protocol

import numpy as np

from gfcore.arrays import Floats, Ints, Mask
from gfcore.decoders.base import Status
from launch.results.scoring.sums import Distortion, decibels, squares
from launch.results.scoring.triggers import Trigger
from launch.results.scoring.versions import RECEIVER_DOWN, Generation, Versions
from nodes.results import Result
from nodes.specs import DecodeSpec

#: The stretch that a live run's charts show, in seconds.
LIVE_SPAN = 300.0

#: From best to worst. Arrays hold a status as its index here.
STATUSES = tuple(Status)
ESTIMATED, LOST = STATUSES.index(Status.ESTIMATED), STATUSES.index(Status.LOST)
_INDEX = {status: index for index, status in enumerate(STATUSES)}


@dataclass(frozen=True)
class Words:
    #: The score's name in the outputs.
    measure: str
    suffix: str
    #: What `source.sources` counts, and what its clusters are called.
    sources: str
    clusters: str
    #: What a lost window is scored as.
    blank: str


class Writer(Protocol):
    """Appends generations, in order, to a receiver's file in decoded/."""

    def add(self, scored: "Scored") -> None: ...

    @property
    def written(self) -> int:
        """The generation before which nothing is held back."""

    def close(self) -> None: ...


class Watcher(Protocol):
    """Follows the generations in order, for the summary or the report."""

    def add(self, scored: "Scored") -> None: ...

    def close(self) -> dict[str, Any]: ...


class Output(Protocol):
    words: Words
    #: What `coding.range` is where the scenario leaves it open.
    default_range: object
    #: The ids under which its signals are archived.
    streams: set[str]

    def facts(self) -> dict[str, Any]:
        """Its part of the summary's `source`."""

    def row_names(self) -> list[str]:
        """The rows of the status chart."""

    def rows(self, cluster: int, generation: int) -> list[int]:
        """The row of each source."""

    def labels(self, cluster: int, generation: int) -> list[tuple[str, str, int]]:
        """Each source's id, and its window's start and length."""

    def lengths(self, cluster: int, generation: int) -> Ints:
        """(N,): the samples that each source's window spans, gaps included."""

    def samples_from(self, generation: int) -> int:
        """The sum of `lengths` from this generation to the end of a recording."""

    def blank(self, cluster: int, truth: Floats | None, output: Floats) -> Floats:
        """(N, 1): what stands in where there is no output. Each cluster's windows come in turn."""

    def reference(self, samples: Floats, blank: Floats) -> Floats:
        """(N,): the sums of squares with which errors are compared."""

    def writer(self, file: BinaryIO, settings: DecodeSpec, first: int) -> Writer:
        """`file` holds the generations before `first`."""

    def judges(self, trigger: Trigger) -> list[Watcher]:
        """Scores of its own, against the original."""

    def sketch(self) -> Watcher:
        """What the report shows of the signal."""


class Original(Protocol):
    """The signal that was sent. NaN is a gap, or a station whose samples this host lacks."""

    @property
    def clipped(self) -> int | None: ...

    def windows(self, cluster: int, generation: int) -> Floats: ...


class Cause(StrEnum):
    """Why a window is not bit-exact, as its receiver sees it."""

    RECEIVER_DOWN = "receiver down"
    NO_PACKETS = "no packets"
    UNHEARD = "unheard"
    LAYERS = "layers"
    ENTROPY = "entropy"
    RANK = "rank"
    DIGEST = "digest"


@dataclass(frozen=True)
class Quality:
    """One version of some windows. Each array is (M,); errors are 0 without the original."""

    status: Ints
    error: Floats
    #: As windows.csv has it: NaN for a lost window.
    decibels: Floats

    def counts(self, among: Mask | slice = slice(None)) -> Ints:
        return np.bincount(self.status[among], minlength=len(STATUSES))


@dataclass(frozen=True)
class Cluster:
    versions: Versions
    #: (N, L), if the original is at hand.
    truth: Floats | None
    #: (N, 1)
    blank: Floats


class Scored:
    """Its arrays are (M,), over the sources of each cluster in turn."""

    def __init__(
        self, generation: Generation, output: Output, original: Original | None, live: bool
    ) -> None:
        self.index = index = generation.index
        self.clusters = []
        for versions in generation.clusters:
            best = versions.best
            truth = original.windows(best.cluster, index) if original else None
            blank = output.blank(best.cluster, truth, best.samples)
            self.clusters.append(Cluster(versions, truth, blank))
        self._output = output
        self.results = [versions.best for versions in generation.clusters]
        self.delivered = np.concatenate([_present(result.samples) for result in self.results])
        self.reference = np.zeros(len(self.delivered))
        #: The samples that errors are summed over.
        self.scored = np.zeros(len(self.delivered))
        if original:
            truths = [(c.truth, c.blank) for c in self.clusters if c.truth is not None]
            self.reference = np.concatenate([output.reference(*pair) for pair in truths])
            self.scored = np.concatenate([_present(truth) for truth, _ in truths])
        self.best = self.first = self._quality(self.results)
        if any(versions.first is not versions.best for versions in generation.clusters):
            self.first = self._quality([versions.first for versions in generation.clusters])
        #: The samples that each window spans.
        self.lengths = np.concatenate([output.lengths(r.cluster, index) for r in self.results])
        #: How many of them its sensor is known to have lacked.
        self.gaps: Ints
        if original and not live:
            self.gaps = self.lengths - self.scored.astype(int)
        else:
            # Only a bit-exact window tells. A live original also lacks other hosts' stations.
            self.gaps = np.where(self.best.status < ESTIMATED, self.lengths - self.delivered, 0)
        #: The windows that had not one sample to carry. They have a status, but are in no share.
        self.empty: Mask = self.gaps == self.lengths

    @cached_property
    def labels(self) -> list[tuple[str, str, int]]:
        return [x for r in self.results for x in self._output.labels(r.cluster, self.index)]

    @cached_property
    def rows(self) -> Ints:
        """Each window's row in the status chart."""
        return np.concatenate([self._output.rows(r.cluster, self.index) for r in self.results])

    @cached_property
    def causes(self) -> list[Cause | None]:
        return [cause for result in self.results for cause in _causes(result)]

    @cached_property
    def stated_decibels(self) -> Floats:
        """The error that each sensor stated, over the same reference as the true one."""
        stated = np.concatenate([per_source(r, r.errors) for r in self.results])
        if np.isnan(stated).all():
            return stated
        error = stated * self.delivered
        # Without the original, its power is that of the output and the error together.
        heard = [self._output.reference(c.versions.best.samples, c.blank) for c in self.clusters]
        reference = np.where(self.scored > 0, self.reference, np.concatenate(heard) + error)
        return decibels(reference, error, self.delivered)

    def distortion(self, quality: Quality, among: Mask | slice = slice(None)) -> Distortion:
        reference, error = self.reference[among].sum(), quality.error[among].sum()
        return Distortion(float(reference), float(error), int(self.scored[among].sum()))

    def _quality(self, results: list[Result]) -> Quality:
        status = np.array([_INDEX[status] for result in results for status in result.status])
        error = np.concatenate(list(map(_error, results, self.clusters)))
        ratios = decibels(self.reference, error, self.scored)
        return Quality(status, error, np.where(status == LOST, np.nan, ratios))


def per_source(result: Result, values: Floats | tuple[int, ...] | None) -> Floats:
    """Values that only some schemes have, with NaN for none."""
    return np.full(len(result.status), np.nan) if values is None else np.asarray(values, float)


def _present(samples: Floats) -> Ints:
    return np.asarray((samples == samples).sum(axis=1))


def _error(result: Result, cluster: Cluster) -> Floats:
    if cluster.truth is None:
        return np.zeros(len(result.status))
    output = np.where(np.isnan(result.samples), cluster.blank, result.samples)
    return squares(cluster.truth - output)


def _causes(result: Result) -> list[Cause | None]:
    solved = sum(status.bit_exact for status in result.status)
    if solved == len(result.status):
        return [None] * solved
    if result.remark == RECEIVER_DOWN:
        return [Cause.RECEIVER_DOWN] * len(result.status)
    heard = result.heard or [solved < result.rank] * len(result.status)

    def cause(source: int, status: Status) -> Cause | None:
        if status.bit_exact:
            return None
        # Under layers the rank is that of the layer with fewest equations.
        if result.rank == 0 and not any(heard):
            return Cause.NO_PACKETS
        if not heard[source]:
            return Cause.UNHEARD
        if result.layers is not None:
            return Cause.LAYERS
        if result.rank == len(result.status):
            return Cause.DIGEST
        return Cause.ENTROPY if status is Status.ESTIMATED else Cause.RANK

    return [cause(source, status) for source, status in enumerate(result.status)]
