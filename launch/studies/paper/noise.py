"""Tells a difference between random draws from their noise, by Student's t."""

from math import sqrt

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

#: Of the two-sided interval. A claim has at most ten checks and one can refute it, so chance
#: alone refutes a true claim at most one time in twenty.
CONFIDENCE = 0.99


def exceeds(higher: ArrayLike, lower: ArrayLike, *, paired: bool = False) -> bool | None:
    """Whether the first mean is above the second, or None if that is within the noise.

    Independent draws get Welch's test. `paired` draws share their randomness one by one, or
    `lower` is a fixed threshold, and then the differences are tested.

    >>> exceeds([15, 16, 17], [1, 2, 3]), exceeds([1, 2, 3], [15, 16, 17])
    (True, False)
    >>> exceeds([2, 7, 12], [1, 6, 11]), exceeds([2, 7, 12], [1, 6, 11], paired=True)
    (None, True)
    """
    first, second = np.asarray(higher, float), np.asarray(lower, float)
    groups = [first - second] if paired else [first, second]
    difference = float(first.mean() - second.mean())
    variances = [standard_error(group) ** 2 for group in groups]
    margin = 0.0
    if total := sum(variances):
        freedom = 1 / sum(
            (part / total) ** 2 / (len(group) - 1)
            for part, group in zip(variances, groups, strict=True)
        )
        margin = float(stdtrit(freedom, (1 + CONFIDENCE) / 2)) * sqrt(total)
    if difference - margin > 0:
        return True
    return False if difference + margin <= 0 else None


def standard_error(draws: ArrayLike) -> float:
    """That of the mean of two or more draws."""
    values = np.asarray(draws, float)
    return float(values.std(ddof=1)) / sqrt(len(values))


def all_of(*answers: bool | None) -> bool | None:
    """True if all are, False if any is, and otherwise unknown."""
    if False in answers:
        return False
    return None if None in answers else True


def any_of(*answers: bool | None) -> bool | None:
    """True if any is, False if all are, and otherwise unknown."""
    if True in answers:
        return True
    return None if None in answers else False
