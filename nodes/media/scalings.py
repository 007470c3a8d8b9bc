"""How one cluster's samples become symbols and come back, under each `coding.range`."""

import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Self, TypeAlias

import numpy as np

from gfcore.arrays import Floats, Ints
from gfcore.decoders.base import Decoder, Equations, Sources
from nodes.media.base import Restored
from nodes.media.guard import GuardedDecoder
from nodes.specs import DecodeSpec
from nodes.wire import gaps
from nodes.wire.manifest import ArrayManifest, Scale

if TYPE_CHECKING:
    from gfcore.sources.adaptive import AdaptiveDecoder

#: From one sensor's window to its symbols and note.
SourceEncoder: TypeAlias = Callable[[Floats], tuple[Ints, bytes]]
ClusterRestorer: TypeAlias = Callable[[Equations, int], Restored]

_OFFSET = struct.Struct("<i")


class Scaling(ABC):
    """It holds nothing that changes: what sensors and decoders learn is in what it builds."""

    def __init__(self, manifest: ArrayManifest, cluster: int) -> None:
        self._manifest = manifest
        self._traces = [manifest.traces[member] for member in manifest.clusters[cluster]]
        self._positions = np.array([(trace.x, trace.y) for trace in self._traces])

    def symbols(self, samples: int) -> int:
        return samples

    @property
    def first_trial(self) -> int:
        """The rank at which a receiver with feedback first tries. Few signals need less."""
        return max(len(self._traces) // 3, 1)

    @abstractmethod
    def encoder(self, source: int) -> SourceEncoder: ...

    @abstractmethod
    def restorer(self, spec: DecodeSpec) -> ClusterRestorer: ...

    def warm_up(self) -> None:  # noqa: B027 (most have no kernels)
        """Compile or load its kernels."""

    def _cut_gaps(self, samples: Floats, equations: Equations, notes: Mapping[int, bytes]) -> None:
        """Put NaN wherever a sensor recorded nothing, or may have."""
        for source, trace in enumerate(self._traces):
            if note := notes.get(source):
                samples[source, gaps.read_note(note, samples.shape[1])] = np.nan
            elif trace.has_gaps and not equations.heard[source]:
                # Its note did not arrive, so an estimate could fill a gap with invented data.
                samples[source] = np.nan

    def __deepcopy__(self, memo: object) -> Self:
        return self


class Fixed(Scaling):
    """Each trace has one quantiser, which the manifest gives."""

    def __init__(self, manifest: ArrayManifest, cluster: int) -> None:
        super().__init__(manifest, cluster)
        self._quantisers = [manifest.quantiser(trace) for trace in self._traces]
        # The same quantisers, taken apart so that they can be undone for all sources at once.
        self._levels = manifest.quantiser(Scale(offset=0.0, step=1.0))
        self._offsets, self._steps = np.array([(t.offset, t.step) for t in self._traces]).T[
            ..., None
        ]

    @property
    def priors(self) -> Sources:
        """All that a decoder is told of the sensors."""
        pairs = zip(self._quantisers, self._traces, strict=True)
        return Sources(self._positions, np.array([q.locate(trace.mean) for q, trace in pairs]))

    def encoder(self, source: int) -> SourceEncoder:
        mean, quantiser = self._traces[source].mean, self._quantisers[source]
        bridge = gaps.Bridge(mean)

        def encode(samples: Floats) -> tuple[Ints, bytes]:
            # A live window may be encoded again after a restart, and must then come out the same.
            filled, note = (gaps.Bridge(mean) if self._manifest.live else bridge)(samples)
            return quantiser.quantise(filled)[0], note

        return encode

    def restorer(self, spec: DecodeSpec) -> ClusterRestorer:
        return partial(self._restore, GuardedDecoder(spec, self.priors))

    def _restore(self, decoder: Decoder, equations: Equations, generation: int) -> Restored:
        answer = decoder.decode(equations, generation)
        samples = self._levels.reconstruct(answer.samples) * self._steps + self._offsets
        self._apply_notes(samples, equations)
        return Restored(answer.status, samples, answer.remark)

    def _apply_notes(self, samples: Floats, equations: Equations) -> None:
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

    def _apply_notes(self, samples: Floats, equations: Equations) -> None:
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
        self.range = adaptive.AdaptiveRange(manifest.field, manifest.rank_share, len(self._traces))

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
