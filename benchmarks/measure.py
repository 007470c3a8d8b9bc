"""A row of the benchmark table, and timing two things side by side."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import median


@dataclass(frozen=True)
class Row:
    """Repeated measurements of one ratio, and what its median should reach.

    >>> print(Row("product", "galois", [31.0, 28.5, 40.0], target=30))
    product | beside galois | 31× (28.5 to 40) | target ≥ 30×: holds
    """

    work: str
    beside: str
    ratios: Sequence[float]
    target: float | None
    #: The target is a ceiling, not a floor.
    at_most: bool = False
    detail: str = ""

    @property
    def median(self) -> float:
        return median(self.ratios)

    @property
    def holds(self) -> bool:
        """Whether the median meets the target; true without one."""
        if self.target is None:
            return True
        return self.median <= self.target if self.at_most else self.median >= self.target

    def __str__(self) -> str:
        middle, least, most = map(_figure, (self.median, min(self.ratios), max(self.ratios)))
        cells = [self.work, f"beside {self.beside}", f"{middle}× ({least} to {most})"]
        if self.target is not None:
            verdict = "holds" if self.holds else "MISSED"
            cells.append(f"target {'≤' if self.at_most else '≥'} {self.target:g}×: {verdict}")
        return " | ".join(filter(None, [*cells, self.detail]))


@dataclass(frozen=True)
class Timings:
    """Seconds a call, in each round."""

    ours: Sequence[float]
    theirs: Sequence[float]

    @property
    def speedups(self) -> list[float]:
        """How many times faster ours was, in each round."""
        return [theirs / ours for ours, theirs in zip(self.ours, self.theirs, strict=True)]


def time_side_by_side(
    ours: Callable[[], object],
    theirs: Callable[[], object],
    *,
    rounds: int = 11,
    seconds: float = 0.05,
    clock: Callable[[], float] = time.process_time,
) -> Timings:
    """Time two callables in turns, so that a change in the machine's load meets both.

    Each is first called once untimed, to compile and warm up. In a round each is repeated for at
    least `seconds`, and they swap places from round to round. The default clock counts this
    process's CPU time; pass `time.perf_counter` for work that waits or runs elsewhere.
    """
    sides: list[tuple[Callable[[], object], list[float]]] = [(ours, []), (theirs, [])]
    for work, _ in sides:
        work()
    for number in range(rounds):
        for work, times in sides[:: -1 if number % 2 else 1]:
            times.append(_seconds_a_call(work, seconds, clock))
    return Timings(sides[0][1], sides[1][1])


def _seconds_a_call(
    work: Callable[[], object], seconds: float, clock: Callable[[], float]
) -> float:
    calls, start = 0, clock()
    while True:
        # Growing batches keep the clock's own cost out of the figure.
        batch = 1 + calls // 2
        for _ in range(batch):
            work()
        calls += batch
        if (elapsed := clock() - start) >= seconds:
            return elapsed / calls


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
