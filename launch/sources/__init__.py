"""From a scenario's source to the manifest that nodes get, and the original that they don't."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gfcore.arrays import Floats
from launch.errors import ScenarioError
from launch.scenario.loading import BUNDLED, validated
from launch.scenario.schema import Scenario
from launch.scenario.usage import watching
from launch.sources.aligning import align, delayed
from launch.sources.manifests import clip_manifest, recorded_manifest, unused_source_keys
from nodes.errors import SignalError
from nodes.media import Medium, Signal, medium_of
from nodes.schemes import SCHEMES
from nodes.wire.manifest import Manifest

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

    @cached_property
    def medium(self) -> Medium:
        return medium_of(self.manifest)

    def signal(self, sensor: str) -> Signal:
        """What one sensor records."""
        return self.medium.signal(self.samples, sensor)

    def windows(self, cluster: int, generation: int) -> Floats:
        """The (N, L) windows of one cluster's generation."""
        return self.medium.cut(self.samples, cluster, generation)


@watching()
def read_original(scenario: Scenario) -> Original:
    if scenario.source.seedlink is not None:
        raise ScenarioError(
            "source.seedlink is live, so only gfmesh run and node take it; to play it again, set "
            "source.waveforms to the input/ folder of such a run, and source.seedlink=none"
        )
    original = _clip(scenario) if scenario.source.video is not None else _array(scenario)
    return replace(original, notes=(*original.notes, *unused_source_keys(scenario)))


def find_original(scenario: object, manifest: Manifest) -> tuple[Original | None, list[str]]:
    """The original behind a manifest, if this host has it still; otherwise a note of why not."""
    try:
        stored = validated(Scenario, _without_plugins(scenario), "the run's scenario")
        original = read_original(stored)
    except (ScenarioError, SignalError) as error:
        return None, [f"errors are not scored, as the original is not at hand: {error}"]
    if original.manifest.fingerprint() != manifest.fingerprint():
        return None, ["errors are not scored, as the source files differ from those that were sent"]
    return original, []


def _without_plugins(data: object) -> object:
    """Drop decoders, and schemes that are not loaded: the signal depends on none of them."""
    if isinstance(data, list):
        return [_without_plugins(item) for item in data]
    if not isinstance(data, dict):
        return data
    return {
        key: value if key == "scheme_options" else _without_plugins(value)
        for key, value in data.items()
        if key not in ("decoder", "options")
        and not (key == "scheme" and isinstance(value, str) and value not in SCHEMES)
    }


def _array(scenario: Scenario) -> Original:
    recording = scenario.source.recording()
    delays, gains = align(scenario.alignment, recording)
    samples = np.ascontiguousarray(delayed(recording.samples, delays))
    channels = [
        replace(channel, first=channel.first + int(delay))
        for channel, delay in zip(recording.channels, delays, strict=True)
    ]
    manifest = recorded_manifest(
        scenario, channels, recording.positions, recording.rate, samples, gains
    )
    clipped = 0
    if isinstance(scenario.coding.range, list) and not manifest.layers:
        for trace, row in zip(manifest.traces, samples, strict=True):
            clipped += manifest.quantiser(trace).quantise(row[~np.isnan(row)])[1]
    credit = (DEMO_CREDIT,) * str(scenario.source.waveforms).startswith(str(BUNDLED / "brady"))
    return Original(manifest, samples, credit + recording.notes + _clipping(clipped), clipped)


def _clip(scenario: Scenario) -> Original:
    clip = scenario.source.clip()
    histogram = np.asarray(sum(np.bincount(frame.ravel(), minlength=256) for frame in clip.frames))
    levels = np.flatnonzero(histogram).astype(float)
    manifest = clip_manifest(scenario, clip, levels)
    quantiser = manifest.quantiser(manifest.scale)
    clipped = sum(int(histogram[int(v)]) * quantiser.quantise(np.array([v]))[1] for v in levels)
    frames = np.ascontiguousarray(clip.frames)
    return Original(manifest, frames, (*clip.notes, *_clipping(clipped)), clipped)


def _clipping(clipped: int) -> tuple[str, ...]:
    return (f"{clipped:,} samples lie outside coding.range and are clipped",) if clipped else ()
