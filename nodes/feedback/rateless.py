"""Finding the least rank at which a cluster decodes, at the cost of few trials and round trips."""

import math

#: After a trial that succeeds at once, the next generation starts lower, by up to this many ranks.
_LONGEST_STEP = 4
#: Between these shares of the timeout, the rank asked for rises to full: time comes before bytes.
_HASTE = 0.6, 0.85


class LeastRank:
    """One cluster's search. It starts each generation just under where the last one verified."""

    def __init__(self, sources: int, floor: int) -> None:
        self._sources = sources
        #: The rank from which a generation is tried. Only the capture's records move it.
        self.floor = floor
        self._step = 1
        #: For each open generation, the highest rank at which a trial has failed.
        self._failed: dict[int, int] = {}

    def on_verified(self, rank: int) -> None:
        self._step = min(2 * self._step, _LONGEST_STEP) if rank <= self.floor else 1
        self.floor = max(1, min(rank, self._sources) - self._step)

    def on_failed(self, generation: int, rank: int) -> None:
        self._failed[generation] = max(rank, self._failed.get(generation, 0))

    def forget(self, generation: int) -> None:
        self._failed.pop(generation, None)

    def wanted(self, generation: int, rank: int, elapsed: float) -> int:
        """How many more equations to ask for, when this share of the timeout has `elapsed`."""
        target = max(self.floor, self._failed.get(generation, 0) + 1)
        if elapsed < 1:
            haste = min(max((elapsed - _HASTE[0]) / (_HASTE[1] - _HASTE[0]), 0.0), 1.0)
            target += math.ceil(haste * (self._sources - target))
        return max(target - rank, 0)
