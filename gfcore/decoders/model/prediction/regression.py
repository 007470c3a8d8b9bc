"""Least squares that chooses its own order, for many small regressions at once."""

import numpy as np

from gfcore.arrays import Floats, Ints
from gfcore.jit import float_kernel

#: Keeps collinear features apart, at the price of a noise floor 120 dB below the signal.
_RIDGE = 1e-12
#: How far a feature must stand above chance to count: higher learns later, and overfits less.
_CAUTION = 1.0


@float_kernel
def regress(moments: Floats, counts: Floats, usable: Ints) -> tuple[Floats, Floats, Floats]:
    """Solve M regressions, each on F features listed from most to least promising.

    `moments` (M, F+1, F+1) are sums of products over `counts` (M,) rows, with the target last.
    A Cholesky factor makes each feature orthogonal to those before it. Its share z of the
    target is then shrunk by how little z² exceeds the noise, so features that explain nothing
    cost next to nothing. Only the first `usable` (M,) features get a coefficient.

    Returns the (M, F) coefficients, and the share of the target's energy that is left by the
    usable features and by all of them, each (M,).
    """
    problems, features = len(moments), moments.shape[1] - 1
    coefficients = np.zeros((problems, features))
    left, least = np.ones(problems), np.ones(problems)
    factor = np.zeros((features + 1, features + 1))
    for m in range(problems):
        total = moments[m, features, features]
        order = min(features, int(counts[m] / 2))
        if total <= 0:
            continue
        _factorise(moments[m], order, factor)
        shares, weights = factor[features], coefficients[m]
        unexplained = total
        for k in range(order):
            unexplained -= shares[k] ** 2
        noise = max(unexplained, _RIDGE * total) / max(counts[m] - order, 1.0)
        energy, trend = total, 0.0
        for k in range(order):
            square = shares[k] ** 2
            # Useful features come in runs, so one beside a strong one is believed sooner.
            following = shares[k + 1] ** 2 if k + 1 < order else 0.0
            strength = 0.5 * square + 0.25 * (trend + following)
            trend = min(strength, 20 * noise)
            keep = max(0.0, 1 - _CAUTION * noise / (strength + 1e-300))
            energy = max(energy - square + noise, _RIDGE * total)
            if k < usable[m]:
                weights[k] = keep * shares[k]
                left[m] = min(energy / total, 1.0)
        least[m] = min(energy / total, left[m])
        for k in range(min(order, usable[m]) - 1, -1, -1):
            weight = weights[k] / factor[k, k]
            weights[k] = weight
            for j in range(k):
                weights[j] -= weight * factor[k, j]
    return coefficients, left, least


@float_kernel
def _factorise(moments: Floats, order: int, factor: Floats) -> None:
    """Fill the first `order` columns of the Cholesky factor, in those rows and the last."""
    for k in range(order):
        pivot = moments[k, k]
        for j in range(k):
            pivot -= factor[k, j] ** 2
        pivot = np.sqrt(max(pivot, 0.0) + _RIDGE * moments[k, k] + 1e-6)
        factor[k, k] = pivot
        for below in range(k + 1, order + 1):
            i = below if below < order else len(moments) - 1
            value = moments[k, i]
            for j in range(k):
                value -= factor[i, j] * factor[k, j]
            factor[i, k] = value / pivot
