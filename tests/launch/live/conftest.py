"""Stations whose records arrive on a virtual clock."""

import numpy as np
import pytest

from launch.runtime.live_simulator import Arrival
from nodes.miniseed import encode_miniseed


class Stations:
    """Counts at 100 Hz from XX.S0..HHZ on. Each station wanders about an offset of its own."""

    #: The time of the first sample, in POSIX seconds.
    start = 1_600_000_000

    def __init__(self, count, seconds, seed=0, offset=1000):
        self.rng = rng = np.random.default_rng(seed)
        self.names = [f"S{number}" for number in range(count)]
        waves = 300 * np.sin(np.arange(100 * seconds) / 9 + rng.uniform(0, 6, (count, 1)))
        walks = rng.normal(0, 4, waves.shape).cumsum(axis=1)
        self.samples = np.rint(waves + walks + offset * np.arange(count)[:, None])

    def record(self, station, first, length=100):
        samples, start_ns = (
            self.samples[station, first:][:length],
            (100 * self.start + first) * 10**7,
        )
        return encode_miniseed(f"XX.S{station}..HHZ", start_ns, 100.0, samples, True)

    def arrivals(self, delay=lambda station, second: 0):
        """Two records a second, up to 0.3 s plus `delay` after their end; none if that is None."""
        arrivals = []
        for station, samples in enumerate(self.samples):
            for second in range(len(samples) // 100):
                cut = int(self.rng.integers(50, 100))
                if (extra := delay(station, second)) is None:
                    continue
                for first, length in (100 * second, cut), (100 * second + cut, 100 - cut):
                    # All end together: once most are at `source.end`, the clock waits no more.
                    jitter = self.rng.uniform(0, 0.3) * (second < len(samples) // 100 - 1)
                    time = self.start + (first + length) / 100 + jitter + extra
                    arrivals.append(Arrival(time, self.record(station, first, length)))
        return arrivals


@pytest.fixture(scope="session")
def stations():
    return Stations
