"""Waveforms: a cluster is a group of sensors, and a source is one sensor's window."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfcore.arrays import Floats
from gfcore.decoders import decoder_kind
from gfcore.decoders.base import Equations, Status
from nodes.media.base import Encoder, Medium, Restored, Restorer, Window
from nodes.media.scalings import SCALINGS, ClusterRestorer, Scaling
from nodes.miniseed import encode_miniseed
from nodes.specs import DecodeSpec
from nodes.wire.manifest import ArrayManifest


class Waveforms(Medium):
    dtype = np.float64
    mixed_at_source = False

    def __init__(self, manifest: ArrayManifest) -> None:
        self.manifest = manifest

    @property
    def positions(self) -> dict[str, tuple[float, float]]:
        return {trace.node: (trace.x, trace.y) for trace in self.manifest.traces}

    @property
    def aliases(self) -> dict[str, str]:
        return {trace.id: trace.node for trace in self.manifest.traces}

    def sources_of(self, sensor: str) -> dict[int, set[int]]:
        seat = self.manifest.seats.get(sensor)
        return {seat[0]: {seat[1]}} if seat else {}

    def locate(self, sensor: str, span: range) -> tuple[int, tuple[int, ...]]:
        cluster, source = self.manifest.seats[sensor]
        row = self.manifest.clusters[cluster][source]
        return row * (self.manifest.samples or 0) + span.start, (len(span),)

    def cut(self, samples: NDArray[Any], cluster: int, generation: int) -> Floats:
        span, rows = self.manifest.span(generation), list(self.manifest.clusters[cluster])
        return np.asarray(samples[rows, span.start : span.stop], float)

    def symbols(self, cluster: int, generation: int) -> int:
        return self._scalings[cluster].symbols(self.manifest.length(cluster, generation))

    def encoder(self, sensor: str) -> Encoder:
        cluster, source = self.manifest.seats[sensor]
        encode = self._scalings[cluster].encoder(source)
        return lambda samples, generation: [Window(cluster, source, *encode(samples))]

    def restorer(self, spec: DecodeSpec) -> Restorer:
        return _Restorer(self, spec)

    def warm_up(self, decoders: set[str]) -> None:
        self._scalings[0].warm_up()
        for name in decoders:
            if warm_up := decoder_kind(name).warm_up:
                warm_up(self.manifest.field)

    def first_trial(self, cluster: int) -> int | None:
        return self._scalings[cluster].first_trial

    def live_output(
        self, cluster: int, generation: int, restored: Restored, gain: float | None = None
    ) -> Iterator[bytes]:
        manifest, start = self.manifest, self.manifest.span(generation).start
        for source, samples in enumerate(restored.samples):
            trace, exact = manifest.trace(cluster, source), restored.status[source].bit_exact
            place = trace.output_id, manifest.time_ns(trace, start), manifest.rate
            values = (samples * gain, True) if gain else (samples, trace.whole)
            # SEED's "M" marks data that were modified on their way.
            if data := encode_miniseed(*place, *values, "D" if exact else "M", not exact):
                yield data

    def trimmed(self, cluster: int, generation: int, restored: Restored) -> Restored:
        """With counts rounded, and nothing before a trace's first sample or after its last."""
        span, samples = self.manifest.span(generation), restored.samples
        for source, row in enumerate(samples):
            trace = self.manifest.trace(cluster, source)
            if trace.whole:
                np.clip(np.rint(row), -(2**31), 2**31 - 1, out=row)
            if trace.first > span.start:
                row[: trace.first - span.start] = np.nan
            if trace.end < span.stop:
                row[max(0, int(trace.end) - span.start) :] = np.nan
        empty = np.asarray(np.isnan(samples).all(axis=1)).tolist()
        status = (
            Status.LOST if nothing and status is Status.ESTIMATED else status
            for status, nothing in zip(restored.status, empty, strict=True)
        )
        return replace(restored, status=tuple(status))

    @cached_property
    def _scalings(self) -> list[Scaling]:
        build = SCALINGS[self.manifest.scaling]
        return [build(self.manifest, cluster) for cluster in range(self.manifest.cluster_count)]

    def __deepcopy__(self, memo: object) -> "Waveforms":
        return self


class _Restorer:
    def __init__(self, medium: Waveforms, spec: DecodeSpec) -> None:
        self._medium, self._spec = medium, spec
        self._clusters: dict[int, ClusterRestorer] = {}

    def __call__(self, systems: Mapping[int, Equations], generation: int) -> list[Restored]:
        ((cluster, equations),) = systems.items()
        if cluster not in self._clusters:
            self._clusters[cluster] = self._medium._scalings[cluster].restorer(self._spec)
        restored = self._clusters[cluster](equations, generation)
        return [self._medium.trimmed(cluster, generation, restored)]
