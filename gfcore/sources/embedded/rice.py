"""Differences in Rice codes, as FLAC has them, and the size of a FLAC frame.

No lossless string is to be longer than such a frame. Bit planes and the forecast nearly always take
fewer bytes; these codes are there for the counts on which neither does.
"""

import math

import numpy as np

from gfcore.arrays import Floats, Ints
from gfcore.jit import kernel
from gfcore.sources.embedded.coder import Coder, code_bit, code_choice, stopped
from gfcore.sources.embedded.forecast import BOUND

#: Counts are differenced up to this often, and cut into at most 2^MOST_HALVINGS equal parts.
MOST_DIFFERENCES, MOST_HALVINGS = 4, 8
#: Or each is compared with the count up to this far back. Predictor p is the p-th difference, or
#: past those the repeat at a lag of p − MOST_DIFFERENCES + 1.
LONGEST_PERIOD = 32
#: The fourth difference of 32-bit counts has 36 bits.
PARAMETERS = 38
#: A frame's least header and its checksum, in bytes; then the headers of its one subframe, in bits.
FRAME, SUBFRAME, RESIDUAL, PARTITION, PREDICTOR = 9, 8, 6, 4, 9
#: FLAC's most taps, and the least and most bits of each.
MOST_TAPS, LEAST_PRECISION, MOST_PRECISION = 32, 5, 15
#: The shares of a window at each end that are tapered for the fit.
TAPERS = (0.04, 0.3)


def flac_bytes(counts: Floats) -> int:
    """An estimate, low rather than high, of the FLAC frame for counts with no common divisor.

    It takes the best of plain binary, the differences and a predictor that is fitted, as FLAC's
    is, to the window with its ends tapered.
    """
    width = -(-_width(counts) // 8) * 8
    bits: float = min(width * len(counts), _best_differences(counts, width)[0])
    for taper in TAPERS:
        errors, side = _predicted(counts, width, taper)
        # Taps of few bits cannot predict as well as these unrounded ones.
        floor = len(errors) * (math.log2(np.ptp(counts) + 1) - MOST_PRECISION - 3)
        bits = min(bits, side + max(_best_parts(errors, len(counts))[0], floor))
    return FRAME + (len(counts) > 256) + int(SUBFRAME + bits + 7) // 8


def code_differences(coder: Coder, counts: Ints) -> int:
    """Write (L,) counts or read into them, and return how many a reader has."""
    width = _width(counts)
    bits, predictor, parameters = _best_differences(counts.astype(float), width)
    width = 1 + code_choice(coder, width - 1, 32)
    values, order, parts, part, parameter = counts.tolist(), len(counts), 1, -1, 0
    if not code_bit(coder, bits >= width * len(counts), 0.25):
        taps = _taps(code_choice(coder, predictor, MOST_DIFFERENCES + LONGEST_PERIOD))
        parts = 1 << code_choice(coder, len(parameters).bit_length() - 1, MOST_HALVINGS + 1)
        order = max(taps, default=0)
    for t, count in enumerate(values):
        if t < order:
            count = code_choice(coder, count + (1 << width - 1), 1 << width) - (1 << width - 1)
        else:
            if part != (part := t * parts // len(values)):
                wanted = int(parameters[part % len(parameters)])
                parameter = code_choice(coder, wanted, min(width + 6, PARAMETERS))
            forecast = sum(tap * values[t - lag] for lag, tap in taps.items())
            count = forecast + _code_rice(coder, count - forecast, parameter)
        if stopped(coder):
            return t
        values[t] = counts[t] = max(-BOUND, min(count, BOUND - 1))
    return len(values)


def _code_rice(coder: Coder, error: int, parameter: int) -> int:
    folded, high = 2 * abs(error) - (error < 0), 0
    while code_bit(coder, folded >> parameter > high, 0.5):
        high += 1
    folded = high << parameter | code_choice(coder, folded % (1 << parameter), 1 << parameter)
    return -(folded + 1) // 2 if folded % 2 else folded // 2


def _width(counts: Floats | Ints) -> int:
    return max(int(counts.max()), ~int(counts.min())).bit_length() + 1


def _taps(predictor: int) -> dict[int, int]:
    """The taps by their lags."""
    if predictor > MOST_DIFFERENCES:
        return {predictor - MOST_DIFFERENCES + 1: 1}
    return {lag: -((-1) ** lag) * math.comb(predictor, lag) for lag in range(1, predictor + 1)}


def _best_differences(counts: Floats, width: int) -> tuple[int, int, Ints]:
    """The bits, the predictor and the Rice parameters of the best differences."""
    errors = {0: counts}
    for order in range(min(MOST_DIFFERENCES, len(counts) - 1)):
        errors[order + 1] = errors[order][1:] - errors[order][:-1]
    # A period shows in the last few counts as well as in all.
    lags, last = np.arange(2, min(LONGEST_PERIOD, len(counts) // 2) + 1), np.arange(-8, 0)
    if len(counts) >= 16:
        lag = int(lags[np.abs(counts[last - lags[:, None]] - counts[last]).sum(axis=1).argmin()])
        errors[lag + MOST_DIFFERENCES - 1] = counts[lag:] - counts[:-lag]
    choices = []
    for predictor, left in errors.items():
        bits, parameters = _best_parts(left, len(counts))
        choices.append(((len(counts) - len(left)) * width + bits, predictor, parameters))
    return min(choices, key=lambda choice: choice[0])


@kernel
def _best_parts(errors: Floats, samples: int) -> tuple[int, Ints]:
    """The bits and the parameters of the best Rice codes for the last errors of a window."""
    first, parts = samples - len(errors), 1
    folded = np.zeros(samples, np.int64)
    for t in range(first, samples):
        error = int(np.rint(errors[t - first]))
        folded[t] = 2 * abs(error) - (error < 0)
    least, best = 1 << 62, np.zeros(1, np.int64)
    while samples % parts == 0 and parts <= 1 << MOST_HALVINGS:
        bits, parameters = RESIDUAL, np.zeros(parts, np.int64)
        for part in range(parts):
            start, end = max(part * samples // parts, first), (part + 1) * samples // parts
            total, near, shortest = 0, 0, 1 << 62
            for t in range(start, end):
                total += folded[t]
            while total >> near + 1 > max(end - start, 0):
                near += 1
            for parameter in range(max(near - 1, 0), near + 2):
                length = 0
                for t in range(start, end):
                    length += (folded[t] >> parameter) + parameter + 1
                if length < shortest:
                    shortest, parameters[part] = length, parameter
            bits += PARTITION + shortest
        if bits < least:
            least, best = bits, parameters
        parts *= 2
    return least, best


@kernel
def _predicted(counts: Floats, width: int, taper: float) -> tuple[Floats, float]:
    """The errors of the predictor that should be shortest, and the bits of its start and taps."""
    samples, first_power = len(counts), 0.0
    forward, backward, best = np.zeros(samples), np.zeros(samples), np.zeros(samples)
    # The same two lattices of errors for the tapered window, with zeros on either side.
    ahead, behind = np.zeros(samples + 2 * MOST_TAPS), np.zeros(samples + 2 * MOST_TAPS)
    for t in range(samples):
        forward[t] = backward[t] = counts[t]
        rise = min(min(t + 1, samples - t) / (taper * samples), 1.0)
        ahead[t + MOST_TAPS] = behind[t + MOST_TAPS] = counts[t] * rise * rise * (3 - 2 * rise)
        first_power += counts[t] * counts[t]
    least, side, taps = np.inf, 0.0, 0
    for order in range(1, min(MOST_TAPS + 1, samples)):
        left, cross, energy, power = samples - order, 0.0, 1e-9, (samples - order) / 12
        for t in range(len(ahead) - order):
            cross += ahead[t + 1] * behind[t]
            energy += behind[t] * behind[t]
        reflection = cross / energy
        for t in range(len(ahead) - order):
            ahead[t] = ahead[t + 1] - reflection * behind[t]
            behind[t] -= reflection * ahead[t + 1]
        for t in range(left):
            forward[t] = forward[t + 1] - reflection * backward[t]
            backward[t] -= reflection * forward[t + 1]
            power += forward[t] * forward[t]
        precision = min(max(np.log2(first_power / power) / 2, LEAST_PRECISION), MOST_PRECISION)
        cost = PREDICTOR + order * (width + precision)
        total = cost + left * (np.log2(power / left) / 2 + 2)
        if total < least:
            least, side, taps = total, cost, order
            for t in range(left):
                best[t] = forward[t]
    return best[: samples - taps], side
