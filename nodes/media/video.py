"""Video: a cluster is a patch, and a source is that patch in one frame."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfcore import video
from gfcore.arrays import Floats
from gfcore.decoders import decoder_kind
from gfcore.decoders.base import Decoded, Equations
from nodes.media.base import Encoder, Medium, Restored, Restorer, Signal, Window
from nodes.media.guard import guarded
from nodes.specs import DecodeSpec
from nodes.wire.manifest import CAMERA, ClipManifest


class Video(Medium):
    dtype = np.uint8
    mixed_at_source = True

    def __init__(self, manifest: ClipManifest) -> None:
        self._manifest = manifest

    @property
    def positions(self) -> dict[str, tuple[float, float]]:
        return {CAMERA: (0.0, 0.0)}

    def sources_of(self, sensor: str) -> dict[int, set[int]]:
        patches = range(self._manifest.cluster_count if sensor == CAMERA else 0)
        return {patch: set(range(self._manifest.window)) for patch in patches}

    def locate(self, sensor: str, span: range) -> tuple[int, tuple[int, ...]]:
        height, width = self._manifest.height, self._manifest.width
        return span.start * height * width, (len(span), height, width)

    def signal(self, samples: NDArray[Any], sensor: str) -> Signal:
        return lambda span: samples[span.start : span.stop].astype(float)

    def cut(self, samples: NDArray[Any], cluster: int, generation: int) -> Floats:
        span = self._manifest.span(generation)
        frames = samples[span.start : span.stop]
        return np.asarray(self._manifest.grid.cut(frames, cluster), float)

    def symbols(self, cluster: int, generation: int) -> int:
        return self._manifest.length(cluster, generation)

    def encoder(self, sensor: str) -> Encoder:
        return partial(_encode, self._manifest)

    def restorer(self, spec: DecodeSpec) -> Restorer:
        return _Restorer(self._manifest, spec)

    def warm_up(self, decoders: set[str]) -> None:
        video.warm_up(self._manifest.field)
        # That covers our decoders, whose own `warm_up` is for waveforms.
        for kind in map(decoder_kind, decoders):
            if kind.warm_up and not kind.trusted:
                kind.warm_up(self._manifest.field)


def _encode(manifest: ClipManifest, samples: Floats, generation: int) -> list[Window]:
    grid = manifest.grid
    frames = manifest.field.symbols(manifest.quantiser(manifest.scale).quantise(samples)[0])
    motion = video.motion_notes(frames, grid) if manifest.motion else [{}] * grid.count
    return [
        (patch, frame, symbols, notes.get(frame, b""))
        for patch, notes in enumerate(motion)
        for frame, symbols in enumerate(grid.cut(frames, patch))
    ]


class _Restorer:
    def __init__(self, manifest: ClipManifest, spec: DecodeSpec) -> None:
        self._manifest, self._spec = manifest, spec
        self._decoder: video.VideoDecoder | None = None

    def __call__(self, systems: Mapping[int, Equations], generation: int) -> list[Restored]:
        manifest, name = self._manifest, self._spec.decoder

        def decode(patches: Sequence[Equations]) -> list[Decoded]:
            if self._decoder is None:
                given, taken = self._spec.decoder_options, decoder_kind(name).options
                options = {key: given[key] for key in given if key in taken}
                self._decoder = video.make_video_decoder(name, manifest.grid, **options)
            return self._decoder.decode(patches, generation)

        quantiser = manifest.quantiser(manifest.scale)
        return [
            Restored(a.status, np.clip(np.rint(quantiser.reconstruct(a.samples)), 0, 255), a.remark)
            for a in guarded(name, decode, list(systems.values()))
        ]
