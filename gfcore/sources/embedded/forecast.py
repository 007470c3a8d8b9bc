"""Counts one at a time, under a forecast that learns as it goes.

It serves what a transform spreads out: pure tones, spikes, steps and counts that hardly move. They
are taken as autoregressive, and a Kalman filter follows the taps, so that none is sent. The
forecast's error is a mixture of three Student's t, whose variances follow the recent errors at
three speeds, and of a point on the previous count, for clipping and dead stretches. Each part is
weighted by how well it has done.
"""

from typing import NamedTuple

import numpy as np

from gfcore.arrays import Floats, Ints
from gfcore.jit import kernel
from gfcore.sources.embedded.coder import STOPPED, Coder, code_bit


class Prior(NamedTuple):
    """Tap i, from 0, has the standard deviation spread / (1 + fall · i)."""

    taps: int
    spread: float
    fall: float

    @property
    def spreads(self) -> Floats:
        return np.asarray(self.spread / (1 + self.fall * np.arange(self.taps)), float)


#: For white, ordinary, smooth and resonant signals. A wide prior costs bits while it learns.
PRIORS = (Prior(0, 0.0, 0.0), Prior(16, 0.8, 0.9), Prior(14, 3.2, 0.26), Prior(32, 0.5, 1.7))
#: The same for the bias, in units of the first error expected.
BIAS_SPREAD = 0.2
#: For each t: half its degrees of freedom, and the least share of a new error in its variance.
HALF_FREEDOM, SPEED = np.array([4, 7, 16]), np.array([0.3, 0.07, 0.0])
#: The first weights of the three and of the point, and the share by which they return to those.
FIRST_WEIGHTS, FORGETTING = np.array([0.07, 0.4, 0.529, 0.001]), 0.01
#: Early on, a new error's share is WARMING / (t + 4 · WARMING).
WARMING = 1.9
#: The share of the taps' uncertainty that is added to the forecast's.
LEVERAGE = 0.4
#: A tail as heavy as 1/√z has this weight, so that no spike costs much more than its own bits.
TAIL = 2.0**-11
#: Variances, in counts²: the least, and the most by which one error can multiply one.
LEAST_VARIANCE, MOST_GROWTH = 0.01, 400.0
#: Counts lie in [−BOUND, BOUND).
BOUND = 1 << 31
#: The terms of the series for the distribution function of Student's t.
SERIES = np.cumprod(np.append(1.0, 1 - 0.5 / np.arange(1, HALF_FREEDOM.max())))


@kernel
def _student(z: float, half_freedom: int) -> float:
    """P(T < z) for an even number of degrees of freedom, where z is in units of √freedom."""
    cosine2, total = 1 / (1 + z * z), 0.0
    for term in range(half_freedom - 1, -1, -1):
        total = total * cosine2 + SERIES[term]
    return float(0.5 + 0.5 * z * np.sqrt(cosine2) * total)


@kernel
def _code_count(
    coder: Coder, count: int, previous: int, forecast: float, scales: Floats, weights: Floats
) -> int:
    """Narrow down a count: by steps that double away from the forecast, and then by halves."""
    low, high, below, above = -BOUND, BOUND, 0.0, 1.0
    stride = int(min(4 * scales[1], BOUND)) // 16 + 1
    smooth, split = 0.1 * min(scales[0], scales[1], scales[2]), int(np.floor(forecast + 0.5))
    while high - low > 1:
        if not low < split < high:
            split = (low + high) // 2
        chance, middle = (high - split) / (high - low), below
        if (high - low > smooth or low <= previous < high) and above - below > 1e-13:
            error = split - 0.5 - forecast
            middle = weights[3] if previous < split else 0.0
            for part in range(3):
                middle += weights[part] * _student(error / scales[part], HALF_FREEDOM[part])
            tail = 0.5 / np.sqrt(1 + abs(error) / scales[1])
            middle += TAIL * ((tail if error < 0 else 1 - tail) - middle)
            chance = (above - middle) / (above - below)
        else:
            above = below
        if code_bit(coder, count >= split, chance):
            low, below, split = split, middle, split + stride
        else:
            high, above, split = split, middle, split - stride
        stride *= 2 if stride < BOUND else 1
        if high - low < stride:
            split = low
    return low


@kernel
def code_counts(coder: Coder, counts: Ints, mean: float, deviation: float, spreads: Floats) -> int:
    """Write (L,) counts or read into them, and return how many a reader has.

    They are about `deviation` from `mean`, and `spreads` are the prior's for the taps.
    """
    size = len(spreads) + 1
    # The taps' covariance is root · rootᵀ: Potter's form, which rounding cannot make indefinite.
    root, taps, past = np.zeros((size, size)), np.zeros(size), np.zeros(size)
    turned, gain = np.zeros(size), np.zeros(size)
    root[0, 0], past[0] = BIAS_SPREAD, deviation
    for i in range(1, size):
        root[i, i] = spreads[i - 1]
    variances, scales, weights = np.zeros(3), np.zeros(3), np.zeros(4)
    for part in range(3):
        variances[part], weights[part] = deviation * deviation + LEAST_VARIANCE, FIRST_WEIGHTS[part]
    weights[3], previous = FIRST_WEIGHTS[3], 0
    for t in range(len(counts)):
        forecast, doubt, noise = mean, 0.0, 0.0
        for i in range(size):
            turned[i], gain[i] = 0.0, 0.0
        for i in range(size):
            lagged = past[i]
            forecast += taps[i] * lagged
            for j in range(size):
                turned[j] += lagged * root[i, j]
        for i in range(size):
            doubt += turned[i] * turned[i]
        for part in range(3):
            noise += weights[part] * variances[part] / (1 - weights[3])
        widening = 1 + LEVERAGE * doubt / noise
        for part in range(3):
            # Rounding to a count adds 1/12 of its own.
            variance = max(variances[part] * widening - 1 / 12, LEAST_VARIANCE)
            scales[part] = np.sqrt(variance * (2 * HALF_FREEDOM[part] - 1.6))
        if not abs(forecast) < 2 * BOUND:
            forecast = mean
        count = _code_count(coder, counts[t], previous, forecast, scales, weights)
        if coder[STOPPED]:
            return t
        counts[t], error = count, count - forecast

        weights[3] = total = weights[3] if count == previous else 0.0
        for part in range(3):
            upper = _student((error + 0.5) / scales[part], HALF_FREEDOM[part])
            lower = _student((error - 0.5) / scales[part], HALF_FREEDOM[part])
            weights[part] *= max(upper - lower, 1e-18)
            total += weights[part]
        # A count that only repeats the last says nothing of the variances or the taps.
        fresh = 1 - weights[3] / total
        for part in range(4):
            weights[part] += FORGETTING * (FIRST_WEIGHTS[part] * total - weights[part])
            weights[part] /= total
        surprise = min(error * error / widening, MOST_GROWTH * (variances[0] + 1))
        for part in range(3):
            share = fresh * max(SPEED[part], WARMING / (t + 4 * WARMING))
            variances[part] += share * (surprise + LEAST_VARIANCE - variances[part])

        # An error far out of line is weighed as if the noise had been that much louder.
        noise = (noise + 0.03 * error * error / widening) / (fresh + 1e-9)
        total = doubt + noise
        for j in range(size):
            for i in range(size):
                gain[i] += root[i, j] * turned[j]
        shrink = 1 / (total + np.sqrt(total * noise))
        for i in range(size):
            taps[i] += gain[i] * error / total
            factor = shrink * gain[i]
            for j in range(size):
                root[i, j] -= factor * turned[j]
        for i in range(size - 1, 0, -1):
            past[i] = past[i - 1] if i > 1 else count - mean
        previous = count
    return len(counts)
