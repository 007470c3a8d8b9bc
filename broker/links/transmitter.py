"""The queue and the rate limit, under settings that change with time.

The changes are known in advance, so a packet's fate is worked out when it joins the queue. That
is exact, since what comes later cannot affect it: the queue is first in, first out, and drops
from its tail.

A change applies to a link's queue at once. Waiting packets go at the new rate, and meet the loss
and delay that hold when their last bit leaves. A cut empties the queue, and a shorter `queue` drops
its tail. At a `rate` of 0 the queue waits and accepts nothing. After a change of delay, packets may
overtake each other.
"""

import math
from bisect import bisect_right, insort
from collections.abc import Callable
from enum import Enum, auto

from broker.links.spec import Changes, LinkSpec


class Drop(Enum):
    """Why a packet never left."""

    CUT = auto()
    OVERFLOWED = auto()


class LinkSchedule:
    """A link's settings through time: `specs[i + 1]` holds from `times[i]`."""

    __slots__ = ("specs", "times")

    def __init__(self, spec: LinkSpec, changes: Changes = ()) -> None:
        last_at = dict(changes)
        self.times = list(last_at)
        self.specs = [spec, *last_at.values()]

    def index(self, time: float) -> int:
        return bisect_right(self.times, time)

    def at(self, time: float) -> LinkSpec:
        return self.specs[bisect_right(self.times, time)]

    def occupy(self, size: int, start: float) -> tuple[float, float]:
        """For a packet begun at `start`: when its last bit leaves, and when the next may begin."""
        bits = self.at(start).air_bits(size)
        end = self._drain(bits, start, _sending_rate)
        return end, self._drain(bits, end, _resting_rate)

    def _drain(self, bits: float, start: float, rate_of: Callable[[LinkSpec], float]) -> float:
        index = self.index(start)
        while True:
            rate = rate_of(self.specs[index])
            end = start + bits / rate if rate else math.inf
            if index == len(self.times) or end <= self.times[index]:
                return end
            bits -= rate * (self.times[index] - start)
            start, index = self.times[index], index + 1


def _sending_rate(spec: LinkSpec) -> float:
    return math.inf if spec.rate is None else spec.rate


def _resting_rate(spec: LinkSpec) -> float:
    """After T on air at a duty cycle d comes a silence of T·(1 − d)/d, here as bits a second."""
    # Where the sender has a radio, it is the radio that rests.
    if spec.duty_cycle == 1 or spec.radio_rate is not None:
        return math.inf
    return _sending_rate(spec) * spec.duty_cycle / (1 - spec.duty_cycle)


def busy_time(spec: LinkSpec, changes: Changes, size: int, now: float) -> float:
    """For how long an idle link is busy with a packet of `size` bytes that it is given at `now`.

    Frames, the duty cycle and changes on the way all count. It is infinite if the rate stays 0.

    >>> busy_time(LinkSpec(rate=800, duty_cycle=0.5), (), 100, 7.0)
    2.0
    >>> busy_time(LinkSpec(rate=8), [(7.5, LinkSpec())], 100, 7.0)
    0.5
    """
    return LinkSchedule(spec, changes).occupy(size, now)[1] - now


class Transmitter:
    """Sends one packet at a time, in order."""

    __slots__ = ("_leaving", "air_time", "free", "schedule")

    def __init__(self, schedule: LinkSchedule) -> None:
        self.schedule = schedule
        #: When it is through with all that it has been given, silence included.
        self.free = -math.inf
        #: Seconds spent on the packets that left.
        self.air_time = 0.0
        # When each packet that it holds will be sent or dropped, in order of time.
        self._leaving: list[float] = []

    def send(self, size: int, now: float) -> float | Drop:
        """Queue a packet. Return when its last bit leaves, or why it never does."""
        schedule, leaving = self.schedule, self._leaving
        first = schedule.index(now)
        spec = schedule.specs[first]
        if spec.cut:
            return Drop.CUT
        if spec.rate is None:
            return now
        del leaving[: bisect_right(leaving, now)]
        if spec.rate == 0 or len(leaving) > spec.queue:
            return Drop.OVERFLOWED
        start = max(now, self.free)
        end, free = schedule.occupy(size, start)
        for index in range(first, schedule.index(end)):
            time, spec = schedule.times[index], schedule.specs[index + 1]
            if spec.cut or len(leaving) - bisect_right(leaving, time) > spec.queue:
                insort(leaving, time)
                self.free = max(self.free, time)
                return Drop.CUT if spec.cut else Drop.OVERFLOWED
        leaving.append(end)
        self.free = free
        if end == math.inf:
            return Drop.OVERFLOWED
        self.air_time += end - start
        return end
