"""Transform coefficients, a bit plane at a time, the most useful bits first.

A coefficient is *significant* once its magnitude is known to reach the plane's step. The chance
that another becomes so grows with the significant ones around it in time and frequency:

    activity = near + BAND · band · (block's share) + TILT / (blocks · (bin + ½ + KNEE · bins))
    odds = activity + CLUSTERING · activity²,    chance = odds / (1 + odds / CEILING)

Once significant it is refined, and lies in the upper half of its interval with the chance
½ − LEAN / (1 + LEVELLING · activity²). Nothing is learnt as it goes, as a string is too short for
that. The constants minimise the bytes for windows of 100 and 300 samples of white noise and of six
arrays of fibre, geophones and seismometers.
"""

import numpy as np

from gfcore.arrays import Floats, Ints
from gfcore.jit import kernel
from gfcore.sources.embedded.coder import POSITION, STOPPED, Coder, code_bit

#: What a significant coefficient adds to `near`, by distance in blocks (rows) and bins (columns).
NEAR = np.array(
    [[0, 0.029, 0.057, 0.029, 0], [0.046, 0.067, 0, 0.067, 0.046], [0, 0.029, 0.057, 0.029, 0]]
)
#: A coefficient counts once when it becomes significant, and by these more in the next planes.
GROWTH = np.array([1.0, 0.65, 0.23, 0.23, 0.23, 0.0])
#: The weight of the mean over all blocks at nearby frequencies, which reaches REACH · √bins.
BAND, REACH, BAND_FALL = 0.99, 1.5, 4.3
#: A block's share of the activity is drawn towards an even one by this count and part of the mean.
EVEN_COUNT, EVEN_PART = 1.3, 0.35
#: Before anything is known, low frequencies are the likelier.
TILT, KNEE, FLOOR = 0.19, 0.012, 0.001
CLUSTERING, CEILING = 1.8, 0.5
#: LEAN is by the planes for which a coefficient has been significant.
LEAN, LEVELLING = np.array([0.0, 0.41, 0.086, 0.0, 0.0, 0.0]), 1.4
#: A plane's sweeps, in the order of the error removed for each bit: the least chance that a sweep
#: tests, or one of these two.
GROW, REFINE = 2.0, 3.0
SWEEPS = np.array([GROW, 0.2, 0.04, REFINE, 0.0])


@kernel
def code_planes(
    coder: Coder, coefficients: Floats, lengths: Ints, step: float, grain: float, end: int
) -> Floats:
    """Write or read (blocks, bins) coefficients below 2·`step`, and return what a reader has.

    Block b has `lengths[b]` of them. It ends after the step `grain`, or when the string is `end`
    bytes long. If all are multiples of `grain`, they are then exact.
    """
    blocks, bins = coefficients.shape
    values, floors = np.zeros((blocks, bins)), np.zeros((blocks, bins))
    # The planes for which each has been significant, and the step at which it was last coded.
    ages, coded = np.zeros((blocks, bins)), np.zeros((blocks, bins))
    near, band, in_block = np.zeros((blocks + 2, bins + 4)), np.zeros(bins), np.zeros(blocks)
    reach = int(REACH * np.sqrt(bins)) + 1
    taper, norms, tilts = np.zeros(reach + 1), np.zeros(bins), np.zeros(bins)
    for distance in range(reach + 1):
        left = 1 - distance / (reach + 1)
        taper[distance] = left * left / (1 + BAND_FALL * distance / reach)
    for k in range(bins):
        for other in range(max(k - reach, 0), min(k + reach + 1, bins)):
            norms[k] += taper[abs(other - k)] if other != k or blocks > 1 else 0.0
        norms[k] = BAND / (norms[k] * blocks)
        tilts[k] = FLOOR + TILT / (blocks * (k + 0.5 + KNEE * bins))
    total = 0.0
    while step >= grain:
        for sweep in SWEEPS:
            for k in range(bins):
                for b in range(blocks):
                    age = int(ages[b, k])
                    if coded[b, k] == step or (age > 0) != (sweep >= GROW) or k >= lengths[b]:
                        continue
                    size, growth = abs(coefficients[b, k]), 0.0
                    even = EVEN_COUNT + EVEN_PART * total / blocks
                    share = (in_block[b] + even) / (total / blocks + even)
                    activity = near[b + 1, k + 2] + band[k] * norms[k] * share + tilts[k]
                    if sweep == GROW:
                        growth = GROWTH[age]
                    elif sweep == REFINE:
                        chance = 0.5 - LEAN[age] / (1 + LEVELLING * activity * activity)
                        upper = code_bit(coder, size >= floors[b, k] + step, chance)
                        if coder[STOPPED]:
                            return values
                        floors[b, k] += step if upper else 0.0
                        middle = floors[b, k] + 0.48 * (step - grain)
                        values[b, k] = middle if values[b, k] > 0 else -middle
                        ages[b, k] = min(age + 1, len(GROWTH) - 1)
                    else:
                        odds = activity + CLUSTERING * activity * activity
                        if odds < sweep * (1 + odds / CEILING):
                            continue
                        chance = odds / (1 + odds / CEILING)
                        # Zero has no twin of the other sign, which tells in the last planes.
                        chance *= step / (step - 0.44 * grain * (1 - chance))
                        coded[b, k] = step
                        if code_bit(coder, size >= step, chance):
                            negative = code_bit(coder, coefficients[b, k] < 0, 0.5)
                            if coder[STOPPED]:
                                return values
                            # The less likely it was, the steeper the density over its interval.
                            middle = step + (0.3 + 0.3 * chance) * (step - grain)
                            values[b, k] = -middle if negative else middle
                            floors[b, k], ages[b, k], growth = step, 1, GROWTH[0]
                    if coder[STOPPED] or coder[POSITION] >= end:
                        return values
                    if growth:
                        total += growth
                        in_block[b] += growth
                        for other in range(max(k - reach, 0), min(k + reach + 1, bins)):
                            band[other] += growth * taper[abs(other - k)]
                        for row in range(3):
                            for column in range(5):
                                near[b + row, k + column] += growth * NEAR[row, column]
        step /= 2
    return values
