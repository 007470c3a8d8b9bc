"""From a scenario's source to the manifest, which every node gets, and the original.

Only sensors and scoring see the original, so no receiver can be helped by it. A recording is read,
each sensor is delayed as `[alignment]` says, and the manifest is made from the result.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gfcore.alignment import calibrate, plane_wave_shifts
from gfcore.arrays import Floats, Ints
from launch.errors import ScenarioError, suggestion
from launch.readers import paging
from launch.readers.recording import Recording
from launch.scenario.bundled import BUNDLED
from launch.scenario.loading import validated
from launch.scenario.schema import Alignment, Scenario
from launch.scenario.tables import watching
from launch.sources.manifests import (
    clip_manifest,
    recorded_manifest,
    unused_source_keys,
    with_choices,
)
from nodes.errors import SignalError
from nodes.media import Medium, Signal, medium_of
from nodes.schemes import SCHEMES
from nodes.wire.manifest import Manifest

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
        read = self.medium.signal(self.samples, sensor)

        def paged(span: range) -> Floats:
            paging.touched((samples := read(span)).nbytes)
            return samples

        return paged if self.samples.nbytes > paging.IN_MEMORY else read

    def windows(self, cluster: int, generation: int) -> Floats:
        """The (N, L) windows of one cluster's generation."""
        paging.touched((windows := self.medium.cut(self.samples, cluster, generation)).nbytes)
        return windows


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
    samples = delayed(recording.samples, delays)
    channels = [
        replace(channel, first=channel.first + int(delay))
        for channel, delay in zip(recording.channels, delays, strict=True)
    ]
    scenario = with_choices(
        scenario, channels, recording.positions, recording.rate, samples.shape[1]
    )
    manifest = recorded_manifest(
        scenario, channels, recording.positions, recording.rate, samples, gains
    )
    clipped = 0
    if isinstance(scenario.coding.range, list) and not manifest.layers:
        for trace, row in zip(manifest.traces, paging.Rows(samples), strict=True):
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


def align(alignment: Alignment, recording: Recording) -> tuple[Ints, Floats]:
    """Each sensor's delay in samples, and its gain. Early sensors wait for the latest one."""
    count, rate = len(recording.channels), recording.rate
    shifts, gains = np.zeros(count, np.int64), np.ones(count)
    if alignment.calibration is not None:
        start, stop = (round(min(max(t, 0), 1e9) * rate) for t in alignment.calibration)
        stretch = recording.samples[:, start:stop]
        if stretch.shape[1] < 2:
            raise ScenarioError(
                f"alignment.calibration = {alignment.calibration} holds no samples; "
                f"the recording lasts {recording.samples.shape[1] / rate:g} s"
            )
        shifts, gains = calibrate(stretch, round(alignment.max_shift * rate))
    if alignment.back_azimuth is not None and alignment.velocity is not None:
        wave = alignment.back_azimuth, max(alignment.velocity, 1e-3)
        shifts = plane_wave_shifts(recording.positions, *wave, rate)
    elif (alignment.back_azimuth, alignment.velocity) != (None, None):
        raise ScenarioError("a plane wave needs both alignment.back_azimuth and alignment.velocity")
    for index, shift in _by_sensor(alignment.shifts, recording, "alignment.shifts").items():
        shifts[index] = round(shift * rate)
    for index, gain in _by_sensor(alignment.gains, recording, "alignment.gains").items():
        gains[index] = gain
    if np.ptp(shifts) > recording.samples.shape[1]:
        raise ScenarioError(
            f"[alignment]: shifts of {np.ptp(shifts) / rate:g} s outlast the recording"
        )
    return shifts.max() - shifts, gains


def _by_sensor(values: Mapping[str, float], recording: Recording, key: str) -> dict[int, float]:
    indices = {n: i for i, c in enumerate(recording.channels) for n in (c.id, c.station)}
    for name in values:
        if name not in indices:
            raise ScenarioError(f'{key}: no sensor "{name}"{suggestion(name, indices)}')
    return {indices[name]: value for name, value in values.items()}


def delayed(samples: Floats, delays: Ints) -> Floats:
    if not delays.any():
        return samples
    moved = paging.gaps(len(samples), samples.shape[1] + int(delays.max()))
    for row, trace, delay in zip(paging.Rows(moved), samples, delays, strict=True):
        row[delay : delay + len(trace)] = trace
    return moved
