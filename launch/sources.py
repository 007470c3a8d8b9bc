"""From a scenario's source to the manifest that nodes get, and the original that they don't."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from gfcore.arrays import Floats
from gfcore.clustering import MAX_CLUSTER, split_by_position
from gfcore.fields import BinaryField, make_field
from gfcore.fields.prime import MAX_BITS
from gfcore.sources.quantiser import Quantiser, Range, fit_quantisers, lossless_bits
from launch.aligning import align, delayed
from launch.errors import ScenarioError
from launch.scenario.loading import BUNDLED, validated
from launch.scenario.schema import Alignment, Coding, Scenario
from nodes.roles.sensor import Signal
from nodes.signals.errors import SignalError
from nodes.signals.video.clips import read_clip
from nodes.wire.manifest import ArrayManifest, ClipManifest, Manifest, Scale, Trace

#: What stands in a lost patch of a decoded frame.
GREY = 128
DEMO_CREDIT = (
    "the source is the demo recording, from daspy-toolbox (MIT) and the PoroTomo experiment at "
    "Brady Hot Springs (CC BY)"
)


@dataclass(frozen=True)
class Original:
    """The signal itself. Only sensors and scoring see it."""

    manifest: Manifest
    #: (N, T) on the run's sample clock with NaN for gaps, or (F, H, W) pixels.
    samples: Floats | NDArray[np.uint8]
    notes: tuple[str, ...]
    #: Samples beyond the quantiser's range.
    clipped: int

    def signal(self, sensor: str) -> Signal:
        """What one sensor records."""
        samples = self.samples
        if isinstance(self.manifest, ArrayManifest):
            cluster, source = self.manifest.seats[sensor]
            samples = samples[self.manifest.clusters[cluster][source]]
        return lambda span: samples[span.start : span.stop].astype(float)

    def windows(self, cluster: int, generation: int) -> Floats:
        """The (N, L) windows of one cluster's generation."""
        span = self.manifest.span(generation)
        if isinstance(self.manifest, ArrayManifest):
            members = list(self.manifest.clusters[cluster])
            return self.samples[members, span.start : span.stop].astype(float)
        return self.manifest.grid.cut(self.samples[span.start : span.stop], cluster).astype(float)


def read_original(scenario: Scenario) -> Original:
    try:
        return _clip(scenario) if scenario.source.video is not None else _array(scenario)
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"]))
        reason = f"{place} {fault['msg']}".replace("Value error, ", "").strip()
        raise ScenarioError(f"the source is past a limit: {reason}") from None


def find_original(scenario: object, manifest: Manifest) -> tuple[Original | None, list[str]]:
    """The original behind a manifest, if this host has it still; otherwise a note of why not."""
    try:
        original = read_original(validated(Scenario, scenario, "the run's scenario"))
    except (ScenarioError, SignalError) as error:
        return None, [f"errors are not scored, as the original is not at hand: {error}"]
    if original.manifest.fingerprint() != manifest.fingerprint():
        return None, ["errors are not scored, as the source files differ from those that were sent"]
    return original, []


def coding_range(coding: Coding) -> Range:
    if isinstance(coding.range, list):
        return coding.range[0], coding.range[1]
    return coding.range or "peak"


def _array(scenario: Scenario) -> Original:
    # ObsPy is slow to import, and nodes, which are forked before this, have no use for it.
    from nodes.signals.waveforms import read_recording

    coding, recording = scenario.coding, read_recording(scenario.source)
    delays, gains = align(scenario.alignment, recording)
    samples = delayed(recording.samples, delays)
    counts = coding.range == "counts"
    bits = coding.bits or (_counts_bits(samples, coding) if counts else 10)
    quantisers = _fit(samples, coding, bits, coding_range(coding), gains)
    traces, clipped = [], 0
    for index, (channel, quantiser) in enumerate(zip(recording.channels, quantisers, strict=True)):
        present = samples[index][~np.isnan(samples[index])]
        clipped += quantiser.quantise(present)[1]
        # To the millimetre, so that hosts whose sines differ in the last bit still agree.
        x, y = np.round(recording.positions[index], 3).tolist()
        fits = bool(present.min() >= -(2**31) and present.max() < 2**31)
        traces.append(
            Trace(
                id=channel.id,
                node=channel.station,
                output_id=channel.output_id,
                x=x,
                y=y,
                first=channel.first + int(delays[index]),
                start_ns=channel.start_ns,
                length=channel.length,
                offset=quantiser.offset,
                step=quantiser.step,
                mean=float(present.mean()),
                whole=counts and coding.discard_bits == 0 and fits,
                has_gaps=len(present) < channel.length,
            )
        )
    positions = np.array([(trace.x, trace.y) for trace in traces])
    clusters = split_by_position(positions, -(-len(traces) // coding.cluster_size))
    manifest = ArrayManifest(
        field_kind=coding.field,
        bits=bits,
        discard_bits=coding.discard_bits,
        polynomial=_polynomial(coding, bits),
        window=coding.window or 300,
        samples=samples.shape[1],
        rate=recording.rate,
        compressed=coding.scheme == "compressed",
        traces=tuple(traces),
        clusters=tuple(tuple(cluster.tolist()) for cluster in clusters),
    )
    credit = (DEMO_CREDIT,) * (scenario.source.waveforms == str(BUNDLED / "brady" / "brady.mseed"))
    return Original(manifest, samples, credit + recording.notes + _clipping(clipped), clipped)


def _clip(scenario: Scenario) -> Original:
    coding = scenario.coding
    if (coding.window or 0) > MAX_CLUSTER:
        raise ScenarioError(f"coding.window counts frames for video, at most {MAX_CLUSTER}")
    if scenario.alignment != Alignment():
        raise ScenarioError("[alignment] is for sensor arrays, not video")
    clip = read_clip(scenario.source)
    bits = coding.bits or 8
    counts = sum(np.bincount(frame.ravel(), minlength=256) for frame in clip.frames)
    levels = np.flatnonzero(counts).astype(float)
    (quantiser,) = _fit(
        levels[None], coding, bits, coding_range(coding) if coding.range else (0, 255)
    )
    histogram = np.asarray(counts)
    clipped = sum(int(histogram[int(v)]) * quantiser.quantise(np.array([v]))[1] for v in levels)
    manifest = ClipManifest(
        field_kind=coding.field,
        bits=bits,
        discard_bits=coding.discard_bits,
        polynomial=_polynomial(coding, bits),
        window=coding.window or 3,
        samples=len(clip.frames),
        rate=float(clip.rate),
        compressed=coding.scheme == "compressed",
        height=clip.frames.shape[1],
        width=clip.frames.shape[2],
        patch=coding.patch,
        frame_rate=(clip.rate.numerator, clip.rate.denominator),
        scale=Scale(offset=quantiser.offset, step=quantiser.step),
        motion=coding.motion,
    )
    return Original(manifest, clip.frames, (*clip.notes, *_clipping(clipped)), clipped)


def _clipping(clipped: int) -> tuple[str, ...]:
    return (f"{clipped:,} samples lie outside coding.range and are clipped",) if clipped else ()


def _counts_bits(samples: Floats, coding: Coding) -> int:
    bits, most = lossless_bits(samples), MAX_BITS if coding.field == "prime" else 16
    if bits - coding.discard_bits > most or bits > 32:
        raise ScenarioError(
            f'coding.range = "counts": the samples span {bits} bits, and a {coding.field} field '
            f'has at most {most}; set coding.discard_bits, or coding.range = "peak"'
        )
    return max(bits, coding.discard_bits + 1)


def _fit(
    samples: Floats, coding: Coding, bits: int, range: Range, gains: Floats | None = None
) -> list[Quantiser]:
    if coding.discard_bits >= bits:
        raise ScenarioError(f"coding.discard_bits must be less than coding.bits, which is {bits}")
    try:
        scales = None if gains is None else gains.tolist()
        return fit_quantisers(samples, bits, coding.discard_bits, range, scales)
    except ValueError as error:
        way_out = '; change coding.bits, or use "peak"' if "bits" in str(error) else '; use "peak"'
        raise ScenarioError(f"coding.range = {coding.range!r}: {error}{way_out}") from None


def _polynomial(coding: Coding, bits: int) -> int | None:
    """Check that the field exists, and return its polynomial so that the run records it."""
    at_fault = "coding.bits"
    try:
        make_field(coding.field, bits - coding.discard_bits)
        at_fault = "coding.polynomial"
        field = make_field(coding.field, bits - coding.discard_bits, coding.polynomial)
    except ValueError as error:
        raise ScenarioError(f"{at_fault}: {error}") from None
    return field.polynomial if isinstance(field, BinaryField) else None
