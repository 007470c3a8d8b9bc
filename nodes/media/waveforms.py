"""Waveforms: a cluster is a group of sensors, and a source is one sensor's window.

A `Scaling` turns one cluster's samples into symbols and back, and `coding.range` chooses it.
`Fixed` has one quantiser for each trace, which the manifest gives. `Offset` sends live counts about
an offset of each window's own. `Adaptive` lets each sensor choose its resolution for each window.
Under all three, gaps are filled before coding and listed in the window's side information, and the
receiver cuts them out again.
"""

import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gfcore.arrays import Floats, Ints
from gfcore.decoders import decoder_kind
from gfcore.decoders.base import Decoder, Equations, Sources, Status
from nodes.media.base import Encoder, Medium, Restored, Restorer, Signal
from nodes.media.guard import GuardedDecoder
from nodes.miniseed import encode_miniseed
from nodes.specs import DecodeSpec
from nodes.wire import gaps
from nodes.wire.manifest import ArrayManifest, Scale
from nodes.wire.quality import Quality, without_quality

if TYPE_CHECKING:
    from gfcore.sources.adaptive import AdaptiveDecoder

#: From one sensor's window to its symbols and side information.
SourceEncoder: TypeAlias = Callable[[Floats], tuple[Ints, bytes]]
ClusterRestorer: TypeAlias = Callable[[Equations, int], Restored]

_OFFSET = struct.Struct("<i")


class Scaling(ABC):
    """It holds nothing that changes: what sensors and decoders learn is in what it builds."""

    def __init__(self, manifest: ArrayManifest, cluster: int) -> None:
        self._manifest = manifest
        self.traces = [manifest.traces[member] for member in manifest.clusters[cluster]]
        self._positions = np.array([(trace.x, trace.y) for trace in self.traces])

    def symbols(self, samples: int) -> int:
        return samples

    @property
    def first_trial(self) -> int:
        """The rank at which a receiver with feedback first tries. Few signals need less."""
        return max(len(self.traces) // 3, 1)

    @abstractmethod
    def encoder(self, source: int) -> SourceEncoder: ...

    @abstractmethod
    def restorer(self, spec: DecodeSpec) -> ClusterRestorer: ...

    def warm_up(self) -> None:  # noqa: B027 (most have no kernels)
        """Compile or load its kernels."""

    def _cut_gaps(self, samples: Floats, equations: Equations, notes: Mapping[int, bytes]) -> None:
        """Put NaN wherever a sensor recorded nothing, or may have."""
        for source, trace in enumerate(self.traces):
            if note := notes.get(source):
                mask, _ = without_quality(note, samples.shape[1])
                samples[source, gaps.decode_mask(mask, samples.shape[1])] = np.nan
            elif trace.has_gaps and not equations.heard[source]:
                # Without its side information, an estimate could fill a gap with invented data.
                samples[source] = np.nan

    def __deepcopy__(self, memo: object) -> Self:
        return self


class Fixed(Scaling):
    """Each trace has one quantiser, which the manifest gives."""

    def __init__(self, manifest: ArrayManifest, cluster: int) -> None:
        super().__init__(manifest, cluster)
        self._quantisers = [manifest.quantiser(trace) for trace in self.traces]
        # The same quantisers, taken apart so that they can be undone for all sources at once.
        self._levels = manifest.quantiser(Scale(offset=0.0, step=1.0))
        self._offsets, self._steps = np.array([(t.offset, t.step) for t in self.traces]).T[
            ..., None
        ]

    @property
    def priors(self) -> Sources:
        """All that a decoder is told of the sensors."""
        pairs = zip(self._quantisers, self.traces, strict=True)
        return Sources(self._positions, np.array([q.locate(trace.mean) for q, trace in pairs]))

    def encoder(self, source: int) -> SourceEncoder:
        mean, quantiser = self.traces[source].mean, self._quantisers[source]
        bridge = gaps.Bridge(mean)
        # A window that a restarted sensor encodes again must come out the same.
        may_repeat = self._manifest.live or self._manifest.feedback

        def encode(samples: Floats) -> tuple[Ints, bytes]:
            filled, note = (gaps.Bridge(mean) if may_repeat else bridge)(samples)
            return quantiser.quantise(filled)[0], note

        return encode

    def restorer(self, spec: DecodeSpec) -> ClusterRestorer:
        return partial(self._restore, GuardedDecoder(spec, self.priors))

    def _restore(self, decoder: Decoder, equations: Equations, generation: int) -> Restored:
        answer = decoder.decode(equations, generation)
        samples = self._levels.reconstruct(answer.samples) * self._steps + self._offsets
        self._apply_side_info(samples, equations)
        return Restored(answer.status, samples, answer.remark)

    def _apply_side_info(self, samples: Floats, equations: Equations) -> None:
        self._cut_gaps(samples, equations, equations.digest.notes)


class Offset(Fixed):
    """Live counts. Each window is centred on an offset, which goes into its side information.

    The offset depends on that window alone, so a restarted sensor encodes it just as before.
    """

    def encoder(self, source: int) -> SourceEncoder:
        quantiser = self._quantisers[source]
        half = 1 << quantiser.bits - 1

        def encode(samples: Floats) -> tuple[Ints, bytes]:
            offset, present = 0, samples[~np.isnan(samples)]
            if len(present):
                low, high, centre = present.min(), present.max(), np.rint(np.median(present))
                if high - low < 2 * half:
                    centre = min(max(centre, high - half + 1), low + half)
                offset = int(min(max(centre, -(2**31)), 2**31 - 1))
            levels = samples - offset
            # What the field cannot hold is sent as a gap, since a clipped count would be false.
            levels[(levels < -half) | (levels >= half) | (levels % 1 > 0)] = np.nan
            filled, note = gaps.Bridge(0.0)(levels)
            return quantiser.quantise(filled)[0], _OFFSET.pack(offset) + note

        return encode

    def _apply_side_info(self, samples: Floats, equations: Equations) -> None:
        notes = equations.digest.notes
        for source, row in enumerate(samples):
            note = notes.get(source, b"")
            row += _OFFSET.unpack_from(note)[0] if len(note) >= _OFFSET.size else np.nan
        self._cut_gaps(samples, equations, {s: note[_OFFSET.size :] for s, note in notes.items()})


class Adaptive(Scaling):
    """Each sensor picks its own resolution as it goes, and says which inside the window."""

    def __init__(self, manifest: ArrayManifest, cluster: int) -> None:
        from gfcore.sources import adaptive

        super().__init__(manifest, cluster)
        assert manifest.rank_share is not None
        self.range = adaptive.AdaptiveRange(manifest.field, manifest.rank_share, len(self.traces))

    def symbols(self, samples: int) -> int:
        return self.range.payload_length(samples)

    @property
    def first_trial(self) -> int:
        return max(self.range.rank - 1, 1)

    def encoder(self, source: int) -> SourceEncoder:
        def encode(samples: Floats) -> tuple[Ints, bytes]:
            # Each window stands alone, so a restarted sensor codes it just as before.
            filled, note = gaps.Bridge(0.0)(samples)
            return self.range.encode(source, filled), note

        return encode

    def restorer(self, spec: DecodeSpec) -> ClusterRestorer:
        from gfcore.sources import adaptive

        build = partial(GuardedDecoder, spec)
        return partial(self._restore, adaptive.AdaptiveDecoder(self.range, self._positions, build))

    def warm_up(self) -> None:
        from gfcore.sources import adaptive

        adaptive.warm_up(self._manifest.field)

    def _restore(
        self, decoder: "AdaptiveDecoder", equations: Equations, generation: int
    ) -> Restored:
        answer = decoder.decode(equations, generation)
        self._cut_gaps(answer.samples, equations, equations.digest.notes)
        return Restored(answer.status, answer.samples, answer.remark, answer.bounds)


SCALINGS: dict[str, Callable[[ArrayManifest, int], Scaling]] = {
    "fixed": Fixed,
    "offset": Offset,
    "adaptive": Adaptive,
}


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
        indices = self.manifest.source_indices.get(sensor)
        return {indices[0]: {indices[1]}} if indices else {}

    def locate(self, sensor: str, span: range) -> tuple[int, tuple[int, ...]]:
        cluster, source = self.manifest.source_indices[sensor]
        row = self.manifest.clusters[cluster][source]
        return row * (self.manifest.samples or 0) + span.start, (len(span),)

    def signal(self, samples: NDArray[Any], sensor: str) -> Signal:
        cluster, source = self.manifest.source_indices[sensor]
        row = samples[self.manifest.clusters[cluster][source]]
        return lambda span: row[span.start : span.stop].astype(float)

    def cut(self, samples: NDArray[Any], cluster: int, generation: int) -> Floats:
        span, rows = self.manifest.span(generation), list(self.manifest.clusters[cluster])
        return np.asarray(samples[rows, span.start : span.stop], float)

    def symbols(self, cluster: int, generation: int) -> int:
        return self._scalings[cluster].symbols(self.manifest.length(cluster, generation))

    def encoder(self, sensor: str) -> Encoder:
        cluster, source = self.manifest.source_indices[sensor]
        encode = self._scalings[cluster].encoder(source)
        return lambda samples, generation: [(cluster, source, *encode(samples))]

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
        self,
        cluster: int,
        generation: int,
        restored: Restored,
        gain: float | None = None,
        qualities: Sequence[Quality] | None = None,
    ) -> Iterator[bytes]:
        manifest, start = self.manifest, self.manifest.span(generation).start
        for source, samples in enumerate(restored.samples):
            trace, exact = manifest.trace(cluster, source), restored.status[source].bit_exact
            place = trace.output_id, manifest.time_ns(trace, start), manifest.rate
            values = (samples * gain, True) if gain else (samples, trace.whole)
            stated = qualities[source] if qualities else None
            # SEED's "M" marks data that were modified on their way.
            if data := encode_miniseed(*place, *values, "D" if exact else "M", not exact, stated):
                yield data

    def trimmed(self, cluster: int, generation: int, restored: Restored) -> Restored:
        """With counts rounded, and nothing before a trace's first sample or after its last."""
        span, samples = self.manifest.span(generation), restored.samples
        for source, trace in enumerate(self._scalings[cluster].traces):
            if trace.whole:
                row = samples[source]
                np.minimum(np.maximum(np.rint(row), -(2**31)), 2**31 - 1, out=row)
            if trace.first > span.start:
                samples[source, : trace.first - span.start] = np.nan
            if trace.end < span.stop:
                samples[source, max(0, int(trace.end) - span.start) :] = np.nan
        if Status.ESTIMATED not in restored.status:
            return restored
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
