"""The forecast of one sample: a mean for each source, and the covariance of the errors.

A slowly learned regression on the past gives a first mean. A fast filter of that regression's
latest errors corrects it, which matters when an arrival changes the spectrum within a few
samples. Samples are (n,), centred, with NaN where unknown.
"""

from typing import NamedTuple, Self

import numpy as np

from gfcore.arrays import Floats, Ints
from gfcore.jit import float_kernel

#: Lags of a source's own past. More of them resolve sharper spectra, at a quadratic cost.
LAGS = 24
#: Lags of each neighbour's past.
NEIGHBOUR_LAGS = 4
#: No variance is taken as less, so that a source that has stood still may move again.
_MIN_VARIANCE = 0.03
#: The rates at which two estimates of an error's variance follow it: agility against noise.
_FAST_RATE, _SLOW_RATE = 0.18, 0.022
#: The corrector's length, and the steps and leaks of each source's own taps and the shared ones.
_TAPS = 4
_OWN_STEP, _OWN_LEAK = 0.25, 0.015
_SHARED_STEP, _SHARED_LEAK = 0.6, 0.004
#: Each tap adapts this much more slowly than the one before.
_TAP_DECAY = 0.7

#: A source has two errors: on its own, and coupled, which is what its partners' errors leave.
ALONE, COUPLED = range(2)
#: The rows of `Context.levels`: fast and slow variances of each kind of error, the samples seen,
#: and the samples since the last gap.
_FAST, _SLOW, SEEN, RUN = 0, 2, 4, 5
#: The rows of an outlook: the regression's mean, the corrected mean, what the partners' means
#: add to that, and each kind's deviation.
REGRESSED, CORRECTED, SHIFT, DEVIATION = range(4)


class Model(NamedTuple):
    """What has been learned slowly, and is shared by all hypotheses."""

    #: Whose past each source draws on: (n, neighbours).
    neighbours: Ints
    #: On a source's own lags, then on each neighbour's: (n, F).
    coefficients: Floats
    #: How much a source's error variance exceeds its usual one, for want of lags: (n,).
    inflation: Floats
    #: The earlier sources whose simultaneous errors explain each source's: (n, partners).
    partners: Ints
    #: On their errors, on the source's own mean, and on their means: (n, 2·partners + 1). The
    #: means let sources that agree be compared directly, without the noise of their pasts.
    couplings: Floats


class Context(NamedTuple):
    """What follows the latest samples. Each hypothesis has its own."""

    #: The latest samples, newest first: (n, LAGS).
    lags: Floats
    #: (6, n)
    levels: Floats
    #: The regression's latest errors, newest first: (n, taps).
    errors: Floats
    #: Each source's corrector, then the shared one: (n + 1, taps).
    taps: Floats

    @classmethod
    def blank(cls, alone: Floats, coupled: Floats) -> Self:
        """The context before any sample, given a guess of each kind's (n,) variances."""
        count = len(alone)
        levels = np.vstack([alone, coupled, alone, coupled, np.zeros((2, count))])
        return cls(
            np.zeros((count, LAGS)), levels, np.zeros((count, _TAPS)), np.zeros((count + 1, _TAPS))
        )

    def copy(self) -> "Context":
        return Context(*(array.copy() for array in self))


@float_kernel
def look_ahead(model: Model, context: Context) -> Floats:
    """Return the (5, n) outlook for the next sample, from the past alone."""
    lags, levels, errors, taps = context
    neighbours, coefficients = model.neighbours, model.coefficients
    count = len(lags)
    outlook, surges = np.zeros((5, count)), np.zeros(count)
    for i in range(count):
        mean = correction = 0.0
        for lag in range(LAGS):
            mean += coefficients[i, lag] * lags[i, lag]
        for k in range(neighbours.shape[1]):
            other = neighbours[i, k]
            for lag in range(NEIGHBOUR_LAGS):
                mean += coefficients[i, LAGS + k * NEIGHBOUR_LAGS + lag] * lags[other, lag]
        for tap in range(_TAPS):
            correction += (taps[i, tap] + taps[count, tap]) * errors[i, tap]
        outlook[REGRESSED, i], outlook[CORRECTED, i] = mean, mean + correction
    partners = model.partners.shape[1]
    for i in range(count):
        shift = model.couplings[i, partners] * outlook[CORRECTED, i]
        for k in range(min(i, partners)):
            shift += model.couplings[i, partners + 1 + k] * outlook[CORRECTED, model.partners[i, k]]
        outlook[SHIFT, i] = shift
    for kind in range(2):
        fast, slow, overall = _FAST + kind, _SLOW + kind, 0.0
        for i in range(count):
            surges[i] = min(levels[fast, i] / levels[slow, i], 4.0)
            overall += surges[i] / count
        for i in range(count):
            # A burst reaches neighbours together, and together they show it sooner.
            nearby = levels[fast, i] / levels[slow, i]
            for k in range(neighbours.shape[1]):
                nearby += surges[neighbours[i, k]]
            surge = 0.7 * nearby / (neighbours.shape[1] + 1) + 0.3 * overall
            variance = 0.25 * levels[fast, i] + levels[slow, i] * (0.15 + 0.65 * surge)
            outlook[DEVIATION + kind, i] = np.sqrt(variance * model.inflation[i] + _MIN_VARIANCE)
    return outlook


@float_kernel
def condition(model: Model, outlook: Floats, known: Floats) -> tuple[Floats, Floats]:
    """Forecast the last u sources, given the present of the others, which is `known`.

    Returns their (u,) means, and the lower triangular (u, u) matrix that whitens their errors.
    """
    count, given = outlook.shape[1], len(known)
    means, whitener = np.zeros(count - given), np.zeros((count - given, count - given))
    for i in range(given, count):
        row, scale = i - given, 1 / outlook[DEVIATION + COUPLED, i]
        means[row], whitener[row, row] = outlook[CORRECTED, i] + outlook[SHIFT, i], scale
        for k in range(min(i, model.partners.shape[1])):
            other, slope = model.partners[i, k], model.couplings[i, k]
            if other < given:
                means[row] += slope * (known[other] - outlook[CORRECTED, other])
            else:
                means[row] += slope * (means[other - given] - outlook[CORRECTED, other])
                whitener[row, other - given] = -scale * slope
    return means, whitener


@float_kernel
def advance(model: Model, context: Context, outlook: Floats, sample: Floats) -> None:
    """Move `context` past `sample`, in place."""
    lags, levels, errors, taps = context
    count = len(lags)
    for tap in range(_TAPS):
        taps[count, tap] *= 1 - _SHARED_LEAK
    for i in range(count):
        for lag in range(LAGS - 1, 0, -1):
            lags[i, lag] = lags[i, lag - 1]
        if np.isnan(sample[i]):
            lags[i, 0] = levels[RUN, i] = 0.0
            for tap in range(_TAPS):
                errors[i, tap] = 0.0
            continue
        lags[i, 0] = sample[i]
        levels[RUN, i] += 1
        levels[SEEN, i] += 1
        error = sample[i] - outlook[CORRECTED, i]

        # Normalised least mean squares, damped by the noise so that calm leaves the taps alone.
        energy = 6 * outlook[DEVIATION + ALONE, i] ** 2 + error**2
        for tap in range(_TAPS):
            energy += errors[i, tap] ** 2 * _TAP_DECAY**tap
        for tap in range(_TAPS - 1, -1, -1):
            step = error * errors[i, tap] * _TAP_DECAY**tap / energy
            taps[i, tap] += _OWN_STEP * step - _OWN_LEAK * taps[i, tap]
            taps[count, tap] += _SHARED_STEP * step / max(count, 8)
            errors[i, tap] = errors[i, max(tap - 1, 0)]
        errors[i, 0] = (sample[i] - outlook[REGRESSED, i]) / model.inflation[i]

        # Early errors come from a predictor that knew less, so they are forgotten sooner.
        early = 2 / (levels[SEEN, i] + 8)
        coupled = error - outlook[SHIFT, i]
        for k in range(min(i, model.partners.shape[1])):
            other = model.partners[i, k]
            if not np.isnan(sample[other]):
                coupled -= model.couplings[i, k] * (sample[other] - outlook[CORRECTED, other])
        for kind in range(2):
            fast, slow, miss = _FAST + kind, _SLOW + kind, coupled if kind == COUPLED else error
            square = max(miss**2 / model.inflation[i], _MIN_VARIANCE)
            levels[fast, i] += max(_FAST_RATE, early) * (square - levels[fast, i])
            # One spike must not deafen a source for hundreds of samples.
            square = min(square, 30 * levels[slow, i])
            levels[slow, i] += max(_SLOW_RATE, early) * (square - levels[slow, i])
