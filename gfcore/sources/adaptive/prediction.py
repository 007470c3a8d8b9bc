"""The linear predictor of one window: fitted by Burg's method, and sent as log-area ratios.

The predictor runs on restored samples, as in any DPCM coder, so it also filters their rounding
noise. Let its errors on the clean signal have the variance v, and let its *noise gain* g be 1 plus
the sum of its squared coefficients. Rounding to a step Δ adds noise of variance d = Δ²/12, and the
symbols then have the variance (v + g·d) / Δ². If that is to be s², the *distortion* is

    d = v / (12·s² − g).

The sharpest predictor of a smooth signal has a tiny v, but g > 12·s², and then no step fits. So
the fit minimises d and not v, by Dinkelbach's iteration: minimise v + g·d, update d, and repeat.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gfcore.arrays import Floats, Ints
from gfcore.jit import float_kernel, kernel

#: The largest index of a reflection coefficient.
MOST_INDEX = 28
#: Index i stands for (ρ − 1) / (ρ + 1) with ρ = (13/8)^i. Fractions round alike on every machine.
_REFLECTIONS = np.array(
    [float(1 - 2 / (Fraction(13, 8) ** i + 1)) for i in range(-MOST_INDEX, MOST_INDEX + 1)]
)
#: The iteration ends when the distortion no longer falls to this share. Nearer 1 costs more rounds.
_PROGRESS = 0.9


class Predictor(NamedTuple):
    """A predictor of order P. Its first m coefficients are the predictor of order m."""

    #: (P,) indices of reflection coefficients.
    reflections: tuple[int, ...]
    #: (P + 1,) v + g·d at each order from 0, for the d that the fit assumed.
    variances: Floats
    #: (P + 1,) d at each order from 0, or infinity where no step fits.
    distortions: Floats


def fit(signal: Floats, order: int, spread: float) -> Predictor:
    """Fit a predictor to a (T,) signal, for symbols whose deviation s is `spread`."""
    headroom = 12 * spread**2
    # From the distortion of order 0 downwards, every round finds a gain within the headroom.
    noise, distortion, rounds = np.inf, float(signal @ signal) / len(signal) / (headroom - 1), []
    while distortion < _PROGRESS * noise:
        noise = distortion
        rounds.append(_burg(signal, order, noise, headroom, _REFLECTIONS))
        distortion = float(rounds[-1][2].min())
    places, variances, distortions = min(rounds, key=lambda each: float(each[2].min()))
    return Predictor(tuple((places - MOST_INDEX).tolist()), variances, distortions)


def filters_for(indices: tuple[int, ...]) -> Floats:
    """The predictor at each order. Row m weighs the last m samples, oldest first: (P + 1, P)."""
    return _levinson(_REFLECTIONS[np.array(indices, np.int64) + MOST_INDEX])


@float_kernel
def _burg(
    signal: Floats, order: int, noise: float, headroom: float, table: Floats
) -> tuple[Ints, Floats, Floats]:
    """Fit to `signal` plus white noise of that variance. Returns the parts of a `Predictor`.

    Each coefficient is rounded to `table` at once, so that the later ones make up for it.
    """
    forward, backward = signal.copy(), signal.copy()
    places, variances = np.zeros(order, np.int64), np.zeros(order + 1)
    distortions = np.zeros(order + 1)
    whitener, previous = np.zeros(order + 2), np.zeros(order + 2)
    whitener[0] = 1.0
    for m in range(order + 1):
        count = len(signal) - m - 1
        energy, cross = 1e-300, 0.0
        for t in range(count):
            energy += (forward[t + 1] ** 2 + backward[t] ** 2) / 2
            cross += forward[t + 1] * backward[t]
        gain = 0.0
        for k in range(m + 1):
            gain += whitener[k] ** 2
            cross += count * noise * whitener[k] * whitener[m + 1 - k]
        distortions[m] = energy / max(count, 1) / (headroom - gain) if gain < headroom else np.inf
        energy += count * noise * gain
        variances[m] = energy / max(count, 1)
        if m == order:
            break
        for place in range(len(table)):
            if abs(table[place] - cross / energy) < abs(table[places[m]] - cross / energy):
                places[m] = place
        reflection = table[places[m]]
        for t in range(count):
            ahead, behind = forward[t + 1], backward[t]
            forward[t], backward[t] = ahead - reflection * behind, behind - reflection * ahead
        for k in range(m + 2):
            previous[k] = whitener[k]
        for k in range(m + 2):
            whitener[k] -= reflection * previous[m + 1 - k]
    return places, variances, distortions


@kernel
def _levinson(reflections: Floats) -> Floats:
    order = len(reflections)
    filters = np.zeros((order + 1, order))
    for m in range(order):
        filters[m + 1, 0] = reflections[m]
        for k in range(m):
            filters[m + 1, k + 1] = filters[m, k] - reflections[m] * filters[m, m - 1 - k]
    return filters


@kernel
def predict(filters: Floats, restored: Floats, time: int) -> float:
    """The forecast of sample `time`. Sensor and receiver must agree, so no sum is reordered."""
    order = min(time, len(filters) - 1)
    forecast = 0.0
    for k in range(order):
        forecast += filters[order, k] * restored[time - order + k]
    return forecast


@kernel
def synthesise(filters: Floats, errors: Floats) -> Floats:
    """The (T,) samples that leave these prediction `errors`."""
    restored = np.zeros(len(errors))
    for time in range(len(errors)):
        restored[time] = predict(filters, restored, time) + errors[time]
    return restored
