"""Running totals of a fixed size, however long the run."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from gfcore.arrays import Floats, Ints


@dataclass
class Distortion:
    """Sums of squares: of the signal about its mean (of the peak, for video), and of the error."""

    reference: float = 0.0
    error: float = 0.0
    samples: int = 0

    def add(self, other: "Distortion") -> None:
        self.reference += other.reference
        self.error += other.error
        self.samples += other.samples

    @property
    def decibels(self) -> float | None:
        """Infinite for no error; None where it means nothing."""
        if self.samples and not self.error:
            return math.inf
        return 10 * math.log10(self.reference / self.error) if self.reference else None

    @property
    def mse(self) -> float | None:
        return finite(self.error / self.samples) if self.samples else None


def decibels(reference: Floats, error: Floats, samples: Floats | Ints) -> Floats:
    """`Distortion.decibels` of many at once, with NaN for None."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ratio = np.where(reference > 0, 10 * np.log10(reference / error), np.nan)
    return np.where((samples > 0) & (error == 0), np.inf, ratio)


def squares(values: Floats) -> Floats:
    """(N, L) to each row's sum of squares, without its NaN."""
    sums: Floats = np.einsum("ij,ij->i", values, values)
    return np.asarray(np.nansum(values**2, axis=1)) if np.isnan(sums).any() else sums


def finite(value: float | None) -> float | None:
    """JSON has no infinity; an `mse` of 0 tells that case from an unknown one."""
    return value if value is not None and math.isfinite(value) else None


class Spread:
    """The median and the greatest of some times. Of very many, the median keeps three digits."""

    _MOST_DISTINCT = 4096

    def __init__(self) -> None:
        self._counts: Counter[float] = Counter()
        self._greatest = -math.inf
        self._rounded = False

    def add(self, value: float) -> None:
        self._greatest = max(self._greatest, value)
        self._counts[float(f"{value:.3g}") if self._rounded else value] += 1
        if not self._rounded and len(self._counts) > self._MOST_DISTINCT:
            exact, self._counts, self._rounded = self._counts, Counter(), True
            for time, count in exact.items():
                self._counts[float(f"{time:.3g}")] += count

    def as_data(self) -> dict[str, float] | None:
        if not self._counts:
            return None
        values, counts = np.array(sorted(self._counts.items())).T
        ends = np.cumsum(counts)
        middle = np.searchsorted(ends, [(ends[-1] - 1) // 2, ends[-1] // 2], side="right")
        median = min(float(values[middle].mean()), self._greatest)
        return {"median": round(median, 6), "max": round(self._greatest, 6)}
