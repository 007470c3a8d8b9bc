"""Signal time on a real clock. Every process of a host reads it from the same `Pace`."""

import math
import time
from dataclasses import dataclass


@dataclass(frozen=True)
class Pace:
    """How signal time follows `time.monotonic`, from the moment `since` at which it reads `start`.

    It runs at `haste` up to `goal`, then at `speed` up to `limit`, and there it stands. A recording
    is played at one speed throughout; the rest is for following live data.

    >>> pace = Pace(since=100.0, speed=1.0, start=5.0, haste=10.0, goal=25.0, limit=30.0)
    >>> pace.reading(101.0), pace.reading(103.0), pace.reading(200.0), pace.moment(26.0)
    (15.0, 26.0, 30.0, 103.0)
    """

    since: float
    speed: float
    start: float = 0.0
    haste: float = 1.0
    goal: float = 0.0
    limit: float = math.inf

    def reading(self, moment: float) -> float:
        """The signal time at a moment."""
        if self.limit == math.inf and self.goal <= self.start and moment >= self.since:
            return self.start + (moment - self.since) * self.speed
        goal = max(self.goal, self.start)
        hurried = self.start + (moment - self.since) * self.haste
        if hurried <= goal:
            return max(hurried, self.start)
        return max(goal, min(goal + (hurried - goal) * self.speed / self.haste, self.limit))

    def moment(self, signal_time: float) -> float:
        """When a signal time comes, which is never if it lies past the limit."""
        goal = max(self.goal, self.start)
        if signal_time > max(goal, self.limit) or signal_time == math.inf:
            return math.inf
        hurried = (min(signal_time, goal) - self.start) / self.haste
        return self.since + hurried + max(signal_time - goal, 0.0) / self.speed


class SignalClock:
    """Signal seconds. It stands at 0 until it has a pace."""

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
