"""Frames: PSNR, Y4M, and the pictures that the report shows."""

from fractions import Fraction
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from gfcore.arrays import Floats, Ints
from launch.results.media.base import Watcher, Words
from launch.results.media.times import iso
from launch.results.scoring.triggers import Trigger
from nodes.specs import DecodeSpec
from nodes.wire.manifest import ClipManifest

if TYPE_CHECKING:
    from launch.results.scoring.scored import Scored

#: What stands in a lost patch of a decoded frame.
GREY = 128
#: The most frames that the report shows.
MAX_FRAMES = 5


class VideoOutput:
    words = Words("psnr_db", ".y4m", "frames a window", "patches", "grey")

    def __init__(self, manifest: ClipManifest) -> None:
        self.default_range: object = [0, 255]
        self.streams: set[str] = set()
        self._manifest = manifest

    def facts(self) -> dict[str, Any]:
        return {"sources": self._manifest.window, "output_ids": {}}

    def row_names(self) -> list[str]:
        return [f"patch {patch}" for patch in range(self._manifest.cluster_count)]

    def rows(self, cluster: int, generation: int) -> list[int]:
        return [cluster] * self._manifest.sources(cluster, generation)

    def labels(self, cluster: int, generation: int) -> list[tuple[str, str, int]]:
        manifest, pixels = self._manifest, self._manifest.length(cluster, generation)
        return [
            (f"frame{frame}.patch{cluster}", iso(round(frame * 1e9 / manifest.rate)), pixels)
            for frame in manifest.span(generation)
        ]

    def lengths(self, cluster: int, generation: int) -> Ints:
        manifest = self._manifest
        return np.full(manifest.sources(cluster, generation), manifest.length(cluster, generation))

    def samples_from(self, generation: int) -> int:
        manifest = self._manifest
        pixels = sum(manifest.length(patch, 0) for patch in range(manifest.cluster_count))
        return max(0, manifest.samples - generation * manifest.window) * pixels

    def blank(self, cluster: int, truth: Floats | None, output: Floats) -> Floats:
        return np.full((len(output), 1), float(GREY))

    def reference(self, samples: Floats, blank: Floats) -> Floats:
        return np.asarray(255.0**2 * (samples == samples).sum(axis=1))

    def writer(self, file: BinaryIO, settings: DecodeSpec, first: int) -> "_Y4m":
        return _Y4m(self._manifest, file, first)

    def judges(self, trigger: Trigger) -> list[Watcher]:
        return []

    def sketch(self) -> Watcher:
        return _Stills(self._manifest)


def _frames(
    manifest: ClipManifest, generation: int, patches: dict[int, Floats]
) -> NDArray[np.uint8]:
    shape = len(manifest.span(generation)), manifest.height, manifest.width
    frames = np.full(shape, GREY, np.uint8)
    for patch, pixels in patches.items():
        manifest.grid.paste(frames, patch, np.nan_to_num(pixels, nan=GREY).astype(np.uint8))
    return frames


def _decoded(manifest: ClipManifest, scored: "Scored") -> NDArray[np.uint8]:
    return _frames(manifest, scored.index, {r.cluster: r.samples for r in scored.results})


class _Y4m:
    """Writes every frame of the clip: grey ones for those that were never decoded."""

    def __init__(self, manifest: ClipManifest, file: BinaryIO, first: int) -> None:
        # The readers come with it, and every run would pay for importing them.
        from launch.readers.video.clips import y4m_frame, y4m_header

        self._manifest, self._file, self.written = manifest, file, first
        self._frame = y4m_frame
        if first == 0:
            rate, full = Fraction(*manifest.frame_rate), bool(manifest.full_range)
            file.write(y4m_header(manifest.height, manifest.width, rate, full))

    def add(self, scored: "Scored") -> None:
        self._fill(scored.index)
        self._write(_decoded(self._manifest, scored))

    def close(self) -> None:
        self._fill(self._manifest.generations)

    def _fill(self, until: int) -> None:
        while self.written < until:
            self._write(_frames(self._manifest, self.written, {}))

    def _write(self, frames: NDArray[np.uint8]) -> None:
        self._file.writelines(map(self._frame, frames))
        self.written += 1


class _Stills:
    """Evenly chosen frames, each with its original."""

    def __init__(self, manifest: ClipManifest) -> None:
        self._manifest = manifest
        self._chosen = set(np.linspace(0, manifest.samples - 1, MAX_FRAMES).round().tolist())
        self._frames: list[dict[str, Any]] = []

    def add(self, scored: "Scored") -> None:
        manifest = self._manifest
        for place, index in enumerate(manifest.span(scored.index)):
            if index in self._chosen:
                frame = {"index": index, "decoded": _decoded(manifest, scored)[place].copy()}
                truths = {
                    cluster.versions.best.cluster: cluster.truth
                    for cluster in scored.clusters
                    if cluster.truth is not None
                }
                if truths:
                    frame["original"] = _frames(manifest, scored.index, truths)[place].copy()
                self._frames.append(frame)

    def close(self) -> dict[str, Any]:
        return {"figure": "frames", "frames": self._frames}
