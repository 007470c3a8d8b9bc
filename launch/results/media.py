"""How each medium is scored, written and shown. Nothing else in `results` asks which medium it is.

`output_of` returns the `Output` for a manifest. Waveforms are scored by their SNR about each
sensor's mean and by an STA/LTA trigger, and are written as miniSEED. Video is scored by its PSNR,
and is written as Y4M. Each also keeps a sketch of bounded size, from which the report draws the
signal: the extremes of a few traces, or a few frames.
"""

import math
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from functools import lru_cache
from itertools import groupby
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from gfcore.arrays import Floats, Ints, Mask
from gfcore.decoders.base import Status
from launch.results.scoring.scored import LIVE_SPAN, Output, Scored, Watcher, Words
from launch.results.scoring.strip import Strip
from launch.results.scoring.sums import squares
from launch.results.scoring.triggers import Trigger, Triggers
from nodes.miniseed import encode_miniseed
from nodes.specs import DecodeSpec
from nodes.wire.manifest import ArrayManifest, ClipManifest, Manifest

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

#: Samples that are held back and written together: of a trace at least and at most, and in all.
#: Fewer would pad more records and call the packer more often.
_LEAST_BLOCK, _TRACE_BLOCK, _BLOCK = 1200, 1 << 14, 1 << 18
#: The most traces that the report draws, and the columns in which their extremes are kept. A live
#: run has filled only a few of those in its first seconds.
MAX_LANES, _COLUMNS = 8, 5120

#: What stands in a lost patch of a decoded frame.
GREY = 128
#: The most frames that the report shows.
MAX_FRAMES = 5


# The sensors of an array mostly share their windows' starts.
@lru_cache(maxsize=64)
def iso(nanoseconds: int) -> str:
    try:
        moment = _EPOCH + timedelta(microseconds=(nanoseconds + 500) // 1000)
    except OverflowError:
        return ""
    return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")


class WaveformOutput:
    words = Words("snr_db", ".mseed", "sensors", "clusters", "its sensor's mean")

    def __init__(self, manifest: ArrayManifest) -> None:
        self._manifest = manifest
        fixed = None if manifest.layers else "peak"
        self.default_range: object = "adaptive" if manifest.scaling == "adaptive" else fixed
        self.streams = {trace.output_id for trace in manifest.traces}
        self._members = [list(cluster) for cluster in manifest.clusters]
        self._means = np.array([trace.mean for trace in manifest.traces])
        self._seen = np.zeros(len(manifest.traces))
        #: (2, sensors): each trace's first sample, and the one after its last.
        self._extents = np.array([(trace.first, trace.end) for trace in manifest.traces], float).T

    def facts(self) -> dict[str, Any]:
        traces = self._manifest.traces
        renamed = {trace.id: trace.output_id for trace in traces if trace.id != trace.output_id}
        return {"sources": len(traces), "output_ids": renamed}

    def row_names(self) -> list[str]:
        return [trace.node for trace in self._manifest.traces]

    def rows(self, cluster: int, generation: int) -> list[int]:
        return self._members[cluster]

    def labels(self, cluster: int, generation: int) -> list[tuple[str, str, int]]:
        manifest, span, labels = self._manifest, self._manifest.span(generation), []
        for trace in map(manifest.traces.__getitem__, self._members[cluster]):
            start, stop = max(span.start, trace.first), int(min(span.stop, trace.end))
            time = manifest.time_ns(trace, start if start < stop else span.start)
            labels.append((trace.id, iso(time), max(0, stop - start)))
        return labels

    def lengths(self, cluster: int, generation: int) -> Ints:
        span = self._manifest.span(generation)
        first, end = self._extents[:, self._members[cluster]].clip(span.start, span.stop)
        return np.asarray(end - first, int)

    def samples_from(self, generation: int) -> int:
        first, end = np.maximum(self._extents, generation * self._manifest.window)
        return int((end - first).sum())

    def blank(self, cluster: int, truth: Floats | None, output: Floats) -> Floats:
        """Each sensor's mean; for a live one, its mean so far."""
        members = self._members[cluster]
        if self._manifest.live:
            samples = output if truth is None else np.where(np.isnan(truth), output, truth)
            self._seen[members] += (samples == samples).sum(axis=1)
            excess = np.nansum(samples - self._means[members, None], axis=1)
            self._means[members] += excess / np.maximum(self._seen[members], 1)
        return self._means[members, None]

    def reference(self, samples: Floats, blank: Floats) -> Floats:
        return squares(samples - blank)

    def writer(self, file: BinaryIO, settings: DecodeSpec, first: int) -> "_Miniseed":
        return _Miniseed(self._manifest, file, settings.integer_gain, first)

    def judges(self, trigger: Trigger) -> list[Watcher]:
        return [_Triggering(self._manifest, trigger)]

    def sketch(self) -> Watcher:
        return _Lanes(self._manifest)


def _about_means(manifest: ArrayManifest, scored: Scored) -> Floats:
    """(2, N, L): the original and the output, each NaN where there is none."""
    traces = np.full((2, len(manifest.traces), len(manifest.span(scored.index))), np.nan)
    for cluster in scored.clusters:
        best = cluster.versions.best
        members = np.array(manifest.clusters[best.cluster])
        if cluster.truth is not None:
            traces[0, members] = cluster.truth - cluster.blank
        traces[1, members] = best.samples - cluster.blank
    return traces


class _Miniseed:
    """Writes a block of generations at a time, trace by trace. Estimated samples are flagged."""

    def __init__(
        self, manifest: ArrayManifest, file: BinaryIO, gain: float | None, first: int
    ) -> None:
        self.written = first
        self._manifest, self._file, self._gain = manifest, file, gain
        most = min(_TRACE_BLOCK, max(_LEAST_BLOCK, _BLOCK // len(manifest.traces)))
        #: Generations in a block. Blocks begin at multiples of it, whenever results come.
        self._block = min(max(1, most // manifest.window), manifest.generations)
        self._samples = np.full((len(manifest.traces), self._block * manifest.window), np.nan)
        self._estimated: Mask = np.zeros((len(manifest.traces), self._block), bool)
        #: What live stations said of each window.
        self._stated = np.full(self._estimated.shape, None, object)
        self._held: int | None = None

    def add(self, scored: Scored) -> None:
        block, place = divmod(scored.index, self._block)
        if block != self._held:
            self._flush()
        self._held, start = block, place * self._manifest.window
        for result in scored.results:
            members = list(self._manifest.clusters[result.cluster])
            self._samples[members, start : start + result.samples.shape[1]] = result.samples
            self._estimated[members, place] = [s is Status.ESTIMATED for s in result.status]
            for member, quality in zip(members, result.qualities or (), strict=False):
                self._stated[member, place] = quality
        if place == self._block - 1:
            self._flush()

    def _flush(self) -> None:
        if self._held is None:
            return
        manifest, gain, start = self._manifest, self._gain, self._held * self._samples.shape[1]
        for trace, samples, flags, qualities in zip(
            manifest.traces, self._samples, self._estimated, self._stated, strict=True
        ):
            stop = 0
            for stated, windows in groupby(qualities):
                skip = max(stop, trace.first - start)
                stop += len(list(windows)) * manifest.window
                own = slice(skip, int(max(skip, min(stop, trace.end - start))))
                self._file.write(
                    encode_miniseed(
                        *(trace.output_id, manifest.time_ns(trace, start + skip), manifest.rate),
                        samples[own] if gain is None else samples[own] * gain,
                        whole=trace.whole or gain is not None,
                        estimated=flags.repeat(manifest.window)[own] if flags.any() else False,
                        stated=stated,
                    )
                )
        self.written = (self._held + 1) * self._block
        self._samples[:], self._estimated[:], self._held = np.nan, False, None

    def close(self) -> None:
        self._flush()


class _Triggering:
    def __init__(self, manifest: ArrayManifest, trigger: Trigger) -> None:
        self._manifest = manifest
        self._triggers = Triggers(trigger, len(manifest.traces), manifest.rate)

    def add(self, scored: Scored) -> None:
        original, decoded = _about_means(self._manifest, scored)
        # What was lost is the mean, as for the SNR; what the original lacks is a gap in both.
        decoded[np.isnan(decoded)] = 0
        decoded[np.isnan(original)] = np.nan
        self._triggers.add(original, decoded)

    def close(self) -> dict[str, Any]:
        return self._triggers.close()


class _Lanes:
    """The least and greatest sample in each column, of evenly chosen sensors."""

    def __init__(self, manifest: ArrayManifest) -> None:
        self._manifest, count = manifest, len(manifest.traces)
        self._chosen = np.unique(np.linspace(0, count - 1, MAX_LANES).round().astype(int))
        recent = max(LIVE_SPAN * manifest.rate, 4 * manifest.window) if manifest.live else math.inf
        length = int(min(recent, manifest.samples or math.inf))
        #: Lows and highs, of the original and the output; then the worst status.
        self._strip = Strip(5 * len(self._chosen), length, _COLUMNS)

    def add(self, scored: Scored) -> None:
        span, step = self._manifest.span(scored.index), self._strip.step
        bins = self._strip.bins(span.start, span.stop)
        lanes = len(self._chosen)
        lows, highs, worst = bins[: 2 * lanes], bins[2 * lanes : 4 * lanes], bins[4 * lanes :]
        samples = _about_means(self._manifest, scored)[:, self._chosen].reshape(-1, len(span))
        starts = np.maximum(np.arange(-(span.start % step), len(span), step), 0)
        np.fmin(lows, np.fmin.reduceat(samples, starts, axis=1), out=lows)
        np.fmax(highs, np.fmax.reduceat(samples, starts, axis=1), out=highs)
        status = np.full(len(self._manifest.traces), np.nan)
        status[scored.rows] = np.where(scored.empty, np.nan, scored.best.status)
        np.fmax(worst, status[self._chosen, None], out=worst)

    def close(self) -> dict[str, Any]:
        strip, manifest = self._strip, self._manifest
        values = strip.values.reshape(5, len(self._chosen), -1)
        start, stop = (edge * strip.step / manifest.rate for edge in (strip.first, strip.stop))
        return {
            "figure": "traces",
            "names": [manifest.traces[index].node for index in self._chosen],
            "of": len(manifest.traces),
            "lows": values[:2],
            "highs": values[2:4],
            "status": values[4],
            "seconds": (start, min(stop, manifest.duration)),
        }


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


def _decoded(manifest: ClipManifest, scored: Scored) -> NDArray[np.uint8]:
    return _frames(manifest, scored.index, {r.cluster: r.samples for r in scored.results})


class _Y4m:
    """Writes every frame of the clip: grey ones for those that were never decoded."""

    def __init__(self, manifest: ClipManifest, file: BinaryIO, first: int) -> None:
        # The readers come with it, and every run would pay for importing them.
        from launch.readers.video import y4m_frame, y4m_header

        self._manifest, self._file, self.written = manifest, file, first
        self._frame = y4m_frame
        if first == 0:
            rate, full = Fraction(*manifest.frame_rate), bool(manifest.full_range)
            file.write(y4m_header(manifest.height, manifest.width, rate, full))

    def add(self, scored: Scored) -> None:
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

    def add(self, scored: Scored) -> None:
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


_OUTPUTS: dict[str, Callable[[Any], Output]] = {"waveforms": WaveformOutput, "video": VideoOutput}


def output_of(manifest: Manifest) -> Output:
    """A new one for each stream of results, since it may learn from them."""
    return _OUTPUTS[manifest.kind](manifest)
