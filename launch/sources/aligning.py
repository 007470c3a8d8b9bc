"""The scenario's `[alignment]`: a delay and a gain for each sensor of a recording."""

from collections.abc import Mapping

import numpy as np

from gfcore.alignment import calibrate, plane_wave_shifts
from gfcore.arrays import Floats, Ints
from launch.errors import ScenarioError, suggestion
from launch.readers.recording import Recording
from launch.scenario.schema import Alignment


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
    moved = np.full((len(samples), samples.shape[1] + delays.max()), np.nan)
    for row, trace, delay in zip(moved, samples, delays, strict=True):
        row[delay : delay + len(trace)] = trace
    return moved
