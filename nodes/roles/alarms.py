"""Timers by key, each of which can be set again or cancelled."""

import heapq
import math
from collections.abc import Iterator
from typing import TypeAlias

#: (generation, cluster)
Key: TypeAlias = tuple[int, int]


class Alarms:
    def __init__(self) -> None:
        self._times: dict[Key, float] = {}
        # It also holds entries that have been replaced, which are passed over.
        self._heap: list[tuple[float, Key]] = []

    def set(self, key: Key, time: float) -> None:
        self._times[key] = time
        heapq.heappush(self._heap, (time, key))

    def cancel(self, key: Key) -> None:
        self._times.pop(key, None)

    def next_deadline(self) -> float:
        heap = self._heap
        while heap and self._times.get(heap[0][1]) != heap[0][0]:
            heapq.heappop(heap)
        return heap[0][0] if heap else math.inf

    def due(self, now: float) -> Iterator[tuple[float, Key]]:
        """Each alarm that has rung by `now`, the earliest first. It is then cancelled."""
        while self.next_deadline() <= now:
            time, key = heapq.heappop(self._heap)
            del self._times[key]
            yield time, key
