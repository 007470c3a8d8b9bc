"""Signal time on a real clock. Every process of a host reads it from the same `Pace`."""

import math
import time
from dataclasses import dataclass


@dataclass(frozen=True)
class Pace:
    """How signal time follows a steady clock, from the moment `since` at which it reads `start`.

    It runs at `catch_up_rate` up to `watermark`, then at `speed` up to `limit`, and there it
    pauses. A recording is played at one speed throughout; the rest is for following live data.

    >>> pace = Pace(100.0, speed=1.0, start=5.0, catch_up_rate=10.0, watermark=25.0, limit=30.0)
    >>> pace.reading(101.0), pace.reading(103.0), pace.reading(200.0), pace.moment(26.0)
    (15.0, 26.0, 30.0, 103.0)
    """

    since: float
    speed: float
    start: float = 0.0
    catch_up_rate: float = 1.0
    watermark: float = 0.0
    limit: float = math.inf

    def reading(self, moment: float) -> float:
        """The signal time at a moment."""
        if self.limit == math.inf and self.watermark <= self.start and moment >= self.since:
            return self.start + (moment - self.since) * self.speed
        watermark = max(self.watermark, self.start)
        catching_up = self.start + (moment - self.since) * self.catch_up_rate
        if catching_up <= watermark:
            return max(catching_up, self.start)
        beyond = (catching_up - watermark) * self.speed / self.catch_up_rate
        return max(watermark, min(watermark + beyond, self.limit))

    def moment(self, signal_time: float) -> float:
        """When a signal time comes, which is never if it lies past the limit."""
        watermark = max(self.watermark, self.start)
        if signal_time > max(watermark, self.limit) or signal_time == math.inf:
            return math.inf
        catching_up = (min(signal_time, watermark) - self.start) / self.catch_up_rate
        return self.since + catching_up + max(signal_time - watermark, 0.0) / self.speed


class SignalClock:
    """Signal seconds. It reads 0 until it has a pace."""

    def __init__(self, pace: Pace | None = None) -> None:
        self.pace = pace
        self._latest = 0.0

    def now(self) -> float:
        """The signal time. It never goes back, even when the pace is corrected."""
        if self.pace is not None and (now := self.pace.reading(time.monotonic())) > self._latest:
            self._latest = now
        return self._latest

    def until(self, signal_time: float) -> float:
        """The wall-clock seconds from now to `signal_time`."""
        if self.pace is None:
            return math.inf
        return self.pace.moment(signal_time) - time.monotonic()
