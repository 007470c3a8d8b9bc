"""Plays a recording into a ring as its stations would have sent it, to stand in for live ones.

`gfmesh serve SCENARIO --listen 18000` plays a scenario's recording in a loop as live stations, with
one record a second, dated from now. With `--once` it plays once with the recording's own dates, and
the server stays up.
"""

import asyncio
import itertools
import time
from collections.abc import Iterator

import numpy as np

from launch.readers.recording import Recording
from nodes.miniseed import StreamWindow
from nodes.seedlink.server import SeedLinkServer


class Player:
    """Cuts a recording into steps of about `seconds`, dated from `start_ns` if that is given."""

    def __init__(
        self,
        recording: Recording,
        start_ns: int | None = None,
        repeat: bool = False,
        seconds: float = 1.0,
    ) -> None:
        self.ids = [channel.output_id for channel in recording.channels]
        #: The samples in a step.
        self.length = max(1, round(seconds * recording.rate))
        self._recording = recording
        self._repeat = repeat
        zeros = [c.start_ns - round(c.first * 1e9 / recording.rate) for c in recording.channels]
        shift = 0 if start_ns is None else start_ns - min(zeros)
        self._zeros_ns = [zero + shift for zero in zeros]
        present = (row[~np.isnan(row)] for row in recording.samples)
        self._whole = [bool(np.all((x == np.rint(x)) & (np.abs(x) < 2**31))) for x in present]

    def windows(self, step: int) -> Iterator[StreamWindow]:
        """What each station records in one step."""
        samples, rate = self._recording.samples, self._recording.rate
        first, total = step * self.length, samples.shape[1]
        stop = first + self.length if self._repeat else min(first + self.length, total)
        block = samples.take(np.arange(first, stop), axis=1, mode="wrap")
        for name, zero, whole, row in zip(
            self.ids, self._zeros_ns, self._whole, block, strict=True
        ):
            yield StreamWindow(name, zero + round(first * 1e9 / rate), rate, row, whole)

    def send(self, server: SeedLinkServer, step: int) -> None:
        for window in self.windows(step):
            server.ring.add(window)
        server.ring.settled_ns = window.end_ns
        server.wake()

    async def play(self, server: SeedLinkServer, speed: float, origin: float | None = None) -> None:
        """Send each step as it ends. `origin` is `time.monotonic` at the first sample."""
        origin = time.monotonic() if origin is None else origin
        count = -(-self._recording.samples.shape[1] // self.length)
        for step in itertools.count() if self._repeat else range(count):
            due = origin + (step + 1) * self.length / self._recording.rate / speed
            await asyncio.sleep(max(0.0, due - time.monotonic()))
            self.send(server, step)
