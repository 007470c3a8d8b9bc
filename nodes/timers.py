"""A node's one timer queue. It has no clock: whoever drives the node says what time it is.

A callback is given the time for which it was set, however late it runs. So a node does the same
things in the same order on a real clock as on a virtual one.
"""

import math
from collections.abc import Callable
from enum import IntEnum, auto
from heapq import heappop, heappush
from typing import TypeAlias

Callback: TypeAlias = Callable[[float], None]


class Phase(IntEnum):
    """The order of timers that are set for the same time.

    A deadline comes before a packet that arrives at that moment. Replay counts a receiver's
    releases, so their order is part of the capture format.
    """

    WINDOW = auto()
    ROUND = auto()
    SLOT = auto()
    DROP = auto()
    RELEASE = auto()
    QUIET = auto()
    REPAIR = auto()
    REPORT = auto()
    DEPARTURE = auto()
    IDLE = auto()
    ARRIVAL = auto()


class Timer:
    __slots__ = ("callback", "time")

    def __init__(self, time: float, callback: Callback) -> None:
        self.time = time
        #: None once it has run or was cancelled.
        self.callback: Callback | None = callback


class Timers:
    """Timers in order of time, phase, rank and creation.

    >>> timers = Timers()
    >>> first = timers.call_at(1.0, Phase.SLOT, print)
    >>> _ = timers.call_at(2.0, Phase.SLOT, print)
    >>> timers.cancel(first)
    >>> timers.run(5.0)
    2.0
    """

    def __init__(self, until: float = math.inf) -> None:
        """No timer runs at `until` or later."""
        self._until = until
        self._heap: list[tuple[float, Phase, tuple[int, ...], int, Timer]] = []
        self._created = 0
        #: When the next timer is due; infinity if there is none.
        self.due = math.inf
        #: The time that the driver gave last. A callback that runs late is told an earlier one.
        self.present = -math.inf

    def call_at(self, time: float, phase: Phase, callback: Callback, *rank: int) -> Timer:
        timer = Timer(time, callback)
        if time < self._until:
            self._created += 1
            heappush(self._heap, (time, phase, rank, self._created, timer))
            if time < self.due:
                self.due = time
        return timer

    def cancel(self, timer: Timer | None) -> None:
        if timer is not None and timer.callback is not None:
            timer.callback = None
            self._find_next()

    def run(self, now: float) -> None:
        """Run every timer that is due by `now`, those that they set included."""
        self.present, heap = now, self._heap
        while heap and self.due <= now:
            timer = heappop(heap)[-1]
            callback, timer.callback = timer.callback, None
            self._find_next()
            assert callback is not None
            callback(timer.time)

    def run_phase(self, phase: Phase) -> None:
        """Run the timers of one phase now, whatever their times."""
        for _, its_phase, _, _, timer in sorted(self._heap):
            if its_phase is phase and (callback := timer.callback):
                self.cancel(timer)
                callback(timer.time)

    def _find_next(self) -> None:
        heap = self._heap
        while heap and heap[0][-1].callback is None:
            heappop(heap)
        self.due = heap[0][0] if heap else math.inf
