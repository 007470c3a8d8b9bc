"""The forecast of one sample: a mean for each source, and the covariance of the errors.

For source i, with neighbours n and with partners p among the sources before it:

    regressed   r_i = Σ_l a_il·x_i(t−l) + Σ_n Σ_l b_inl·x_n(t−l)
    corrected   m_i = r_i + Σ_k (w_ik + w_k)·(x_i − r_i)(t−k)
    shift       d_i = g_i·m_i + Σ_p h_ip·m_p
    forecast    x_i = m_i + d_i + Σ_p c_ip·(x_p − m_p) + σ_i·ε,    ε as Student's t
    variance    σ_i² = inflation_i·(α·fast_i + (β + γ·surge_i)·slow_i) + floor

a, b, c, g and h are learned slowly, by `Predictor`. The corrector's taps w adapt at every sample,
which matters when an arrival changes the spectrum within a few. `fast` and `slow` are running
means of the squared error, and `surge` is the mean of fast / slow around the source.

Samples are (n,), centred, with NaN where unknown.
"""

from typing import NamedTuple, Self

import numpy as np

from gfcore.arrays import Floats, Ints
from gfcore.jit import float_kernel

#: Lags of a source's own past. More of them resolve sharper spectra, at a quadratic cost.
LAGS = 24
#: Lags of each neighbour's past.
NEIGHBOUR_LAGS = 4

#: α, β and γ. They add up to a little over 1, as too small a variance costs more than too large.
_FAST_WEIGHT, _SLOW_WEIGHT, _SURGE_WEIGHT = 0.25, 0.15, 0.65
#: The floor, so that a source that has stood still may move again.
_MIN_VARIANCE = 0.03
#: The weights in `surge` of a source with its neighbours, and of the whole array.
_NEARBY_WEIGHT, _OVERALL_WEIGHT = 0.7, 0.3
#: No source raises another's `surge` by more than this ratio, as a spike may be its own.
_LARGEST_SURGE = 4.0
#: The rates at which `fast` and `slow` follow the squared error: agility against noise.
_FAST_RATE, _SLOW_RATE = 0.18, 0.022
#: Both rates are at least 2 / (samples seen + this), as early errors came from a poorer predictor.
_PRIOR_SAMPLES = 8
#: `slow` takes in no square above this multiple of itself, or a spike would deafen it for long.
_LARGEST_SQUARE = 30

#: The corrector's length, and the steps and leaks of each source's own taps and the shared ones.
_TAPS = 4
_OWN_STEP, _OWN_LEAK = 0.25, 0.015
_SHARED_STEP, _SHARED_LEAK = 0.6, 0.004
#: The shared step is divided among the sources, but among no fewer than this, to keep it stable.
_LEAST_SHARERS = 8
#: Each tap adapts this much more slowly than the one before.
_TAP_DECAY = 0.7
#: Steps are damped by this many variances, so that calm leaves the taps alone.
_DAMPING = 6

#: A source has two errors: on its own, and coupled, which is what its partners' errors leave.
ALONE, COUPLED = range(2)
#: The rows of `Context.levels`: fast and slow variances of each kind of error, the samples seen,
#: and the samples since the last gap.
_FAST, _SLOW, SEEN, RUN = 0, 2, 4, 5
#: The rows of a forecast's terms: r, m, d, and each kind's σ.
REGRESSED, CORRECTED, SHIFT, DEVIATION = range(4)


class Model(NamedTuple):
    """What has been learned slowly, and is shared by all hypotheses."""

    #: Whose past each source draws on: (n, neighbours).
    neighbours: Ints
    #: a and b: on a source's own lags, then on each neighbour's: (n, F).
    coefficients: Floats
    #: How much a source's error variance exceeds its usual one, for want of lags: (n,).
    inflation: Floats
    #: The earlier sources whose simultaneous errors explain each source's: (n, partners).
    partners: Ints
    #: c, g and h: (n, 2·partners + 1). With g and h, sources that agree are compared directly,
    #: without the noise of their pasts.
    couplings: Floats


class Context(NamedTuple):
    """What follows the latest samples. Each hypothesis has its own."""

    #: The latest samples, newest first: (n, LAGS).
    lags: Floats
    #: (6, n)
    levels: Floats
    #: The regression's latest errors, newest first: (n, taps).
    errors: Floats
    #: w: each source's own, then the shared ones: (n + 1, taps).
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
def forecast_terms(model: Model, context: Context) -> Floats:
    """Return the (5, n) terms of the next sample's forecast that follow from the past alone."""
    terms = np.zeros((5, len(context.lags)))
    _fill_means(model, context, terms)
    _fill_deviations(model, context.levels, terms)
    return terms


@float_kernel
def _fill_means(model: Model, context: Context, terms: Floats) -> None:
    """r, m and d."""
    lags, _, errors, taps = context
    neighbours, coefficients = model.neighbours, model.coefficients
    count, partners = model.partners.shape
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
        terms[REGRESSED, i], terms[CORRECTED, i] = mean, mean + correction
    for i in range(count):
        shift = model.couplings[i, partners] * terms[CORRECTED, i]
        for k in range(min(i, partners)):
            shift += model.couplings[i, partners + 1 + k] * terms[CORRECTED, model.partners[i, k]]
        terms[SHIFT, i] = shift


@float_kernel
def _fill_deviations(model: Model, levels: Floats, terms: Floats) -> None:
    """σ, for each kind of error."""
    count, neighbours = model.neighbours.shape
    surges = np.zeros(count)
    for kind in range(2):
        fast, slow, overall = _FAST + kind, _SLOW + kind, 0.0
        for i in range(count):
            surges[i] = min(levels[fast, i] / levels[slow, i], _LARGEST_SURGE)
            overall += surges[i] / count
        for i in range(count):
            # A burst reaches neighbours together, and together they show it sooner.
            nearby = levels[fast, i] / levels[slow, i]
            for k in range(neighbours):
                nearby += surges[model.neighbours[i, k]]
            surge = _NEARBY_WEIGHT * nearby / (neighbours + 1) + _OVERALL_WEIGHT * overall
            variance = _FAST_WEIGHT * levels[fast, i]
            variance += (_SLOW_WEIGHT + _SURGE_WEIGHT * surge) * levels[slow, i]
            terms[DEVIATION + kind, i] = np.sqrt(variance * model.inflation[i] + _MIN_VARIANCE)


@float_kernel
def condition(model: Model, terms: Floats, known: Floats) -> tuple[Floats, Floats]:
    """Forecast the last u sources, given the present of the others, which is `known`.

    Returns their (u,) means, and the lower triangular (u, u) matrix that whitens their errors.
    """
    count, given = terms.shape[1], len(known)
    means, whitener = np.zeros(count - given), np.zeros((count - given, count - given))
    for i in range(given, count):
        row, scale = i - given, 1 / terms[DEVIATION + COUPLED, i]
        means[row], whitener[row, row] = terms[CORRECTED, i] + terms[SHIFT, i], scale
        for k in range(min(i, model.partners.shape[1])):
            other, slope = model.partners[i, k], model.couplings[i, k]
            if other < given:
                means[row] += slope * (known[other] - terms[CORRECTED, other])
            else:
                means[row] += slope * (means[other - given] - terms[CORRECTED, other])
                whitener[row, other - given] = -scale * slope
    return means, whitener


@float_kernel
def advance(model: Model, context: Context, terms: Floats, sample: Floats) -> None:
    """Move `context` past `sample`, in place."""
    lags, levels = context.lags, context.levels
    for i in range(len(lags)):
        for lag in range(LAGS - 1, 0, -1):
            lags[i, lag] = lags[i, lag - 1]
        if np.isnan(sample[i]):
            lags[i, 0] = levels[RUN, i] = 0.0
        else:
            lags[i, 0] = sample[i]
            levels[RUN, i] += 1
            levels[SEEN, i] += 1
    _adapt_taps(model, context, terms, sample)
    _follow_variances(model, levels, terms, sample)


@float_kernel
def _adapt_taps(model: Model, context: Context, terms: Floats, sample: Floats) -> None:
    """One step of leaky, normalised least mean squares on w."""
    errors, taps = context.errors, context.taps
    count = len(errors)
    for tap in range(_TAPS):
        taps[count, tap] *= 1 - _SHARED_LEAK
    for i in range(count):
        if np.isnan(sample[i]):
            for tap in range(_TAPS):
                errors[i, tap] = 0.0
            continue
        error = sample[i] - terms[CORRECTED, i]
        energy = _DAMPING * terms[DEVIATION + ALONE, i] ** 2 + error**2
        for tap in range(_TAPS):
            energy += errors[i, tap] ** 2 * _TAP_DECAY**tap
        for tap in range(_TAPS - 1, -1, -1):
            step = error * errors[i, tap] * _TAP_DECAY**tap / energy
            taps[i, tap] += _OWN_STEP * step - _OWN_LEAK * taps[i, tap]
            taps[count, tap] += _SHARED_STEP * step / max(count, _LEAST_SHARERS)
            errors[i, tap] = errors[i, max(tap - 1, 0)]
        errors[i, 0] = (sample[i] - terms[REGRESSED, i]) / model.inflation[i]


@float_kernel
def _follow_variances(model: Model, levels: Floats, terms: Floats, sample: Floats) -> None:
    """Move `fast` and `slow` towards the squares of both kinds of error."""
    for i in range(len(sample)):
        if np.isnan(sample[i]):
            continue
        alone = sample[i] - terms[CORRECTED, i]
        coupled = alone - terms[SHIFT, i]
        for k in range(min(i, model.partners.shape[1])):
            other = model.partners[i, k]
            if not np.isnan(sample[other]):
                coupled -= model.couplings[i, k] * (sample[other] - terms[CORRECTED, other])
        least_rate = 2 / (levels[SEEN, i] + _PRIOR_SAMPLES)
        for kind in range(2):
            fast, slow, error = _FAST + kind, _SLOW + kind, coupled if kind == COUPLED else alone
            square = max(error**2 / model.inflation[i], _MIN_VARIANCE)
            levels[fast, i] += max(_FAST_RATE, least_rate) * (square - levels[fast, i])
            square = min(square, _LARGEST_SQUARE * levels[slow, i])
            levels[slow, i] += max(_SLOW_RATE, least_rate) * (square - levels[slow, i])
