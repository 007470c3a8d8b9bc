"""The recordings and made-up signals that the model decoder is measured on.

Beside the five recordings, there are nine more arrays of 9 to 24 sensors, at 20 Hz to 4 kHz. Five
are subsets and decimations of brady and forge, and two are other channels of `shot.sg2`. One is
ObsPy's Montserrat test record, 21 channels of raw counts at 75 Hz. The last is a synthetic
wavefield.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import obspy
from scipy.signal import butter, decimate, sosfilt

from gfcore.arrays import Floats
from launch.readers.settings import SourceSettings
from launch.readers.waveforms import read_recording

NAMES = ("brady", "forge", "soda", "rutford", "opto")
_MONTSERRAT = "io/seisan/tests/data/9701-30-1048-54S.MVO_21_1"


@dataclass(frozen=True)
class Array:
    name: str
    #: (N, T)
    signals: Floats
    #: (N, 2)
    positions: Floats

    @classmethod
    def on_a_line(cls, name: str, signals: Floats) -> "Array":
        return cls(name, signals, np.arange(len(signals))[:, None] * np.array([10.0, 0.0]))

    def part(self, name: str, sensors: slice, slower: int = 1) -> "Array":
        """Some of the sensors, filtered and decimated by `slower`."""
        signals = self.signals[sensors]
        signals = decimate(signals, slower) if slower > 1 else signals
        return Array(name, signals, self.positions[sensors])


def load(folder: Path, name: str) -> Array:
    """Read `folder`/`name`/`name`.mseed, with the stations.csv beside it, or else on a line."""
    place = folder / name
    if not (place / "stations.csv").exists():
        return _traces(name, place / f"{name}.mseed")
    recording = read_recording(
        SourceSettings(waveforms=str(place / f"{name}.mseed"), stations=str(place / "stations.csv"))
    )
    return Array(name, recording.samples, recording.positions)


def _traces(name: str, path: Path) -> Array:
    # ObsPy warns of SEG-2 headers that it does not read, and only the samples matter here.
    with warnings.catch_warnings(action="ignore"):
        return Array.on_a_line(name, np.array([trace.data for trace in obspy.read(path)], float))


def montserrat() -> Array:
    """ObsPy's test record of 21 channels at 8 stations, in the digitisers' counts."""
    return _traces("montserrat", Path(obspy.__file__).parent / _MONTSERRAT)


def in_counts(array: Array) -> Array:
    """Undo the gain of a recording that was stored as counts times a factor."""
    counts = []
    for row in array.signals:
        gaps = np.diff(np.unique(row))
        step = gaps[gaps < 1.5 * gaps.min()].mean()
        counts.append(np.rint(row / step))
        if abs(row / step - counts[-1]).max() > 0.25:
            raise ValueError(f"{array.name} is not whole counts times a factor")
    return replace(array, signals=np.array(counts))


def wavefield(sensors: int, length: int, seed: int = 0) -> Array:
    """Three band-limited plane waves that cross a line of sensors, a burst, and local noise."""
    rng = np.random.default_rng(seed)
    band = butter(4, [0.04, 0.3], "bandpass", output="sos")
    margin = 2 * sensors + 200
    waves = sosfilt(band, rng.normal(size=(3, length + 2 * margin)))
    waves[0] *= 1 + 6 * np.exp(-((np.linspace(-8, 8, waves.shape[1])) ** 2))
    signals = 0.05 * rng.normal(size=(sensors, length))
    for wave, delay in zip(waves, (2, -1, 1), strict=True):
        signals += wave[margin + delay * np.arange(sensors)[:, None] + np.arange(length)]
    return Array.on_a_line("wavefield", signals)


def other_arrays(folder: Path) -> Iterator[Array]:
    """Arrays of 9 to 24 sensors at 20 Hz to 4 kHz."""
    brady, forge = load(folder, "brady"), load(folder, "forge")
    shot = _traces("shot", folder / "soda" / "shot.sg2")
    yield brady.part("brady 4-12, 100 Hz", slice(3, 12))
    yield brady.part("brady 1-18, 20 Hz", slice(18), slower=5)
    yield forge.part("forge 10-18, 1 kHz", slice(9, 18))
    yield forge.part("forge every second, 1 kHz", slice(0, 30, 2))
    yield forge.part("forge 1-24, 250 Hz", slice(24), slower=4)
    yield shot.part("soda shot 51-62, 4 kHz", slice(50, 62))
    yield shot.part("soda shot 73-96, 4 kHz", slice(72, 96))
    yield replace(montserrat(), name="montserrat, 75 Hz")
    yield wavefield(18, 6000)
