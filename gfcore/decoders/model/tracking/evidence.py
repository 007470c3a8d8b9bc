"""How likely a forecast makes a candidate.

A candidate's evidence is a log-likelihood ratio, of the forecast against a blind draw from its
coset: its log likelihood plus the information in the equations. The exponents of the wrong
candidates' evidence add up to about 1, so a wrong one reaches e once in exp(e).
"""

import numpy as np

from gfcore.arrays import Floats
from gfcore.jit import float_kernel

#: Evidence, in nats, at which a sample needs no harder search.
SURE = 6.0
#: Student's t: fewer degrees of freedom forgive larger errors, and earn less from small ones.
FREEDOM = 10.0
#: The height of that density at zero, at the scale used here.
_PEAK = 0.41
#: What it costs, in nats, for all errors to double at once, and to leave the symbols' range.
_JUMP_COST = 4.0
_OUT_OF_RANGE = 50.0


@float_kernel
def log_likelihoods(
    points: Floats, means: Floats, whitener: Floats, order: float, top: float
) -> Floats:
    """Score (M, u) points, first wrapping them into the field if `top` is finite.

    Whitened errors follow Student's t, each on its own, at a common scale that may jump.
    """
    count = len(means)
    errors, result = np.zeros(count), np.zeros(len(points))
    constant = 0.0
    for i in range(count):
        # A density may exceed 1, but the probability of a whole number may not.
        constant += np.log(min(_PEAK * whitener[i, i], 0.97))
    for m in range(len(points)):
        penalty = 0.0
        for i in range(count):
            if top < np.inf:
                points[m, i] -= order * np.floor((points[m, i] + 0.5) / order)
                penalty += _OUT_OF_RANGE if points[m, i] > top else 0.0
            error = 0.0
            for j in range(i + 1):
                error += whitener[i, j] * (points[m, j] - means[j])
            errors[i] = error * error / (FREEDOM - 1)
        best = -1e9
        for jump in range(6):
            scale, product, logs = 1.0 / (1 << 2 * jump), 1.0, 0.0
            for i in range(count):
                product *= 1 + errors[i] * scale
                if product > 1e200:
                    logs, product = logs + np.log(product), 1.0
            fit = -(FREEDOM + 1) / 2 * (logs + np.log(product))
            best = max(best, fit - jump * (count * np.log(2.0) + _JUMP_COST))
        result[m] = constant + best - penalty
    return result
