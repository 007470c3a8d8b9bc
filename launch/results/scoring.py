"""One receiver's results beside the original: a row for every window, and the totals."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from gfcore.arrays import Floats
from gfcore.decoders.base import Status
from launch.sources import GREY, Original
from nodes.results import Result
from nodes.wire.manifest import ArrayManifest, Manifest

#: The remark of a generation that its receiver was not there to decode.
RECEIVER_DOWN = "receiver down"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Window(NamedTuple):
    """A row of windows.csv, less the receiver."""

    generation: int
    source: str
    start: str
    #: The window's length within the source's trace, and how much of that was written.
    samples: int
    rank: int
    status: Status
    delivered: int
    cluster: int
    #: The cluster's size, which is its full rank.
    sources: int
    #: From the window's end to full rank or the deadline.
    delay: float | None
    #: SNR, or PSNR for video.
    quality_db: float | None
    remark: str


@dataclass
class Distortion:
    """Sums of squares: of the signal about its mean (of the peak, for video), and of the error."""

    reference: float = 0.0
    error: float = 0.0
    samples: int = 0

    def add(self, other: "Distortion") -> None:
        self.reference += other.reference
        self.error += other.error
        self.samples += other.samples

    @property
    def decibels(self) -> float | None:
        """Infinite for no error; None where it means nothing."""
        if self.samples and not self.error:
            return math.inf
        return 10 * math.log10(self.reference / self.error) if self.reference else None


@dataclass
class Score:
    manifest: Manifest
    original: Original | None
    windows: list[Window] = field(default_factory=list)
    #: By cluster and generation.
    ranks: dict[tuple[int, int], int] = field(default_factory=dict)
    remarks: Counter[str] = field(default_factory=Counter)
    distortion: dict[Status, Distortion] = field(
        default_factory=lambda: {status: Distortion() for status in Status}
    )
    delays: list[float] = field(default_factory=list)
    #: From the window's end until it was decoded, and the part of that after it was ready.
    output_delays: list[float] = field(default_factory=list)
    backlog: float = 0.0

    def add(self, result: Result) -> None:
        cluster, generation = result.cluster, result.generation
        end = self.manifest.window_end(generation)
        delay = None if result.remark == RECEIVER_DOWN else round(result.ready - end, 6)
        self.ranks[cluster, generation] = result.rank
        self.remarks.update([result.remark] if result.remark else [])
        self.delays += [] if delay is None else [delay]
        if result.decoded is not None:
            self.output_delays.append(result.decoded - end)
            self.backlog = max(self.backlog, result.decoded - result.ready)
        delivered = (~np.isnan(result.samples)).sum(axis=1).tolist()
        labels = _labels(self.manifest, cluster, generation)
        for status, count, label, distortion in zip(
            result.status, delivered, labels, self._distortions(result), strict=True
        ):
            self.distortion[status].add(distortion)
            decibels = None if status is Status.LOST else distortion.decibels
            place = (cluster, len(result.status))
            quality = None if decibels is None else round(decibels, 3)
            self.windows.append(
                Window(
                    generation,
                    *label,
                    result.rank,
                    status,
                    count,
                    *place,
                    delay,
                    quality,
                    result.remark,
                )
            )

    def overall(self, statuses: Iterable[Status] = Status) -> Distortion:
        total = Distortion()
        for status in statuses:
            total.add(self.distortion[status])
        return total

    def totals(self) -> dict[str, Any]:
        """This receiver's part of summary.json."""
        counts = Counter(window.status for window in self.windows)
        measure = quality_key(self.manifest)
        overall = self.overall()
        recovered = sum(counts[status] for status in Status if status.bit_exact)
        short = sum(rank < self.manifest.sources(*key) for key, rank in self.ranks.items())
        return {
            "windows": len(self.windows),
            "status": {status.value: counts[status] for status in Status},
            "bit_exact_share": recovered / len(self.windows) if self.windows else None,
            "mean_rank": float(np.mean(list(self.ranks.values()))) if self.ranks else None,
            "generations": len(self.ranks),
            "generations_below_full_rank": short,
            measure: _finite(overall.decibels),
            f"delivered_{measure}": _finite(self.overall(set(Status) - {Status.LOST}).decibels),
            f"estimated_{measure}": _finite(self.distortion[Status.ESTIMATED].decibels),
            "mse": _finite(overall.error / overall.samples) if overall.samples else None,
            "delay": _spread(self.delays),
            "output_delay": _spread(self.output_delays),
            "remarks": dict(self.remarks),
        }

    def _distortions(self, result: Result) -> list[Distortion]:
        """Where there is no output, the sensor's mean stands in, or grey for video."""
        if self.original is None:
            return [Distortion() for _ in result.status]
        truth = self.original.windows(result.cluster, result.generation)
        present = (~np.isnan(truth)).sum(axis=1)
        blank: Floats
        if isinstance(self.manifest, ArrayManifest):
            members = self.manifest.clusters[result.cluster]
            blank = np.array([[self.manifest.traces[member].mean] for member in members])
            reference = np.nansum((truth - blank) ** 2, axis=1)
        else:
            blank, reference = np.array([[float(GREY)]]), 255.0**2 * present
        output = np.where(np.isnan(result.samples), blank, result.samples)
        error = np.nansum((truth - output) ** 2, axis=1)
        return list(map(Distortion, reference.tolist(), error.tolist(), present.tolist()))


def quality_key(manifest: Manifest) -> str:
    """What the outputs call a run's score."""
    return "snr_db" if manifest.kind == "waveforms" else "psnr_db"


def undecoded(manifest: Manifest, done: Iterable[tuple[int, int]]) -> Iterator[Result]:
    """A lost result for each cluster and generation that is not among those done."""
    known = set(done)
    for generation in range(manifest.generations):
        for cluster in range(manifest.cluster_count):
            if (cluster, generation) not in known:
                shape = manifest.sources(cluster, generation), manifest.length(cluster, generation)
                lost = (Status.LOST,) * shape[0]
                yield Result(
                    cluster, generation, 0, 0.0, lost, np.full(shape, np.nan), RECEIVER_DOWN
                )


def _labels(manifest: Manifest, cluster: int, generation: int) -> Iterator[tuple[str, str, int]]:
    """Each source's id, and its window's start and length."""
    span = manifest.span(generation)
    if isinstance(manifest, ArrayManifest):
        for trace in map(manifest.traces.__getitem__, manifest.clusters[cluster]):
            start, stop = max(span.start, trace.first), min(span.stop, trace.first + trace.length)
            time = manifest.time_ns(trace, start if start < stop else span.start)
            yield trace.id, _iso(time), max(0, stop - start)
    else:
        for frame in span:
            time = round(frame * 1e9 / manifest.rate)
            yield f"frame{frame}.patch{cluster}", _iso(time), manifest.length(cluster, generation)


def _iso(nanoseconds: int) -> str:
    try:
        moment = _EPOCH + timedelta(microseconds=(nanoseconds + 500) // 1000)
    except OverflowError:
        return ""
    return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")


def _finite(value: float | None) -> float | None:
    """JSON has no infinity; an `mse` of 0 tells that case from an unknown one."""
    return value if value is not None and math.isfinite(value) else None


def _spread(values: list[float]) -> dict[str, float] | None:
    if not values:
        return None
    return {"median": round(float(np.median(values)), 6), "max": round(max(values), 6)}
