"""Chooses each block's step, and rounds the prediction errors to it.

The predictor runs on restored samples, so no sample is off by more than half its step. Steps
minimise Σ (step / scale)² + price·Σ exp(λ·e²) over the samples, at the least price that keeps
the second sum within the allowance. Loud blocks thus get larger symbols than quiet ones.
"""

import math
from typing import NamedTuple

import numpy as np

from gfcore.arrays import Floats, Ints
from gfcore.jit import kernel
from gfcore.sources.adaptive.prediction import predict

#: Level l stands for a step of 2^(l/3).
LEVELS_PER_OCTAVE = 3
_THIRDS = (1.0, 1.2599210498948732, 1.5874010519681996)
#: Blocks this much quieter than the loudest give up no more of their resolution to it.
_QUIET = 1 / 8
#: Blocks quieter still than this count as silent, which spares the header huge changes of level.
_SILENT = 2.0**-24
#: The price is sought by bisection among these powers of two.
_CHEAPEST, _DEAREST, _BISECTIONS = -12.0, 12.0, 9
#: What a change of level must gain, as a cost, to be worth its place in the header.
_CHANGE_COST = 0.3


class Limits(NamedTuple):
    """What the rounded errors of one window must keep to."""

    #: λ, and the most that exp(λ·e²) may add up to.
    tilt: float
    budget: float
    #: No error may reach this.
    largest: float
    #: So many first errors may be of any size, as the header takes their high digits.
    head: int
    #: No step is finer than this level.
    finest: int
    #: Samples that share a step.
    block: int
    #: The predictor carries a block's rounding noise into the next, whose errors are therefore at
    #: least this share of its own, even if the signal has fallen silent.
    carry: float


@kernel
def step_of(level: int) -> float:
    return math.ldexp(_THIRDS[level % LEVELS_PER_OCTAVE], level // LEVELS_PER_OCTAVE)


@kernel
def choose_steps(
    signal: Floats, filters: Floats, limits: Limits, spread: float
) -> tuple[Ints, Floats]:
    """Return each block's level, and the (T,) prediction errors in whole steps."""
    sizes = _error_sizes(signal, filters, limits)
    loudest = 0.0
    for size in sizes:
        loudest = max(loudest, size)
    levels, floors = np.zeros(len(sizes), np.int64), np.zeros(len(sizes), np.int64)
    scales = np.zeros(len(sizes))
    for j in range(len(sizes)):
        size = max(sizes[j], _SILENT * loudest, spread * step_of(limits.finest))
        levels[j] = round(LEVELS_PER_OCTAVE * math.log2(size / spread))
        floors[j] = limits.finest
        scales[j] = min(size, _QUIET * max(loudest, size)) / spread / _QUIET
    errors = np.zeros(len(signal))
    best_levels, best_errors = levels[:0], errors
    low, high, tries = _CHEAPEST, _DEAREST, 0
    while tries < _BISECTIONS or not len(best_levels):
        middle = (low + high) / 2
        if _pass(signal, filters, limits, scales, 2.0**middle, floors, levels, errors):
            best_levels, best_errors, high = levels.copy(), errors.copy(), middle
        else:
            low = middle
        tries += 1
        if tries >= _BISECTIONS:
            # No price has helped, but coarser steps must: in the end all errors are zero.
            for j in range(len(levels)):
                floors[j] = levels[j] + 1
    return best_levels, best_errors


@kernel
def _error_sizes(signal: Floats, filters: Floats, limits: Limits) -> Floats:
    """The root mean square of each block's prediction errors, as they should come out."""
    sizes = np.zeros(-(-len(signal) // limits.block))
    for j in range(len(sizes)):
        start, end = j * limits.block, min((j + 1) * limits.block, len(signal))
        for time in range(max(start, limits.head), end):
            sizes[j] += (signal[time] - predict(filters, signal, time)) ** 2
        sizes[j] = math.sqrt(sizes[j] / max(end - max(start, limits.head), 1))
        if j:
            sizes[j] = max(sizes[j], limits.carry * sizes[j - 1])
    return sizes


@kernel
def _pass(
    signal: Floats,
    filters: Floats,
    limits: Limits,
    scales: Floats,
    price: float,
    floors: Ints,
    levels: Ints,
    errors: Floats,
) -> bool:
    """Move each of `levels` downhill at this `price`, and say whether `errors` keep the budget."""
    restored, total = np.zeros(len(signal)), 0.0
    for j in range(len(levels)):
        start, end = j * limits.block, min((j + 1) * limits.block, len(signal))
        first = level = best = max(levels[j], floors[j])
        direction, least = 1, np.inf
        while level >= floors[j]:
            step = step_of(level)
            cost = _round_block(signal, filters, limits, start, end, step, restored, errors)
            cost += _CHANGE_COST if j and level != levels[j - 1] else 0.0
            objective = (end - start) * (step / scales[j]) ** 2 + price * cost
            if objective < least or least == np.inf:
                best, least = level, objective
            elif direction == 1 and best == first:
                direction = -1
            else:
                break
            level = best + direction
        levels[j] = best
        total += _round_block(signal, filters, limits, start, end, step_of(best), restored, errors)
    return total <= limits.budget


@kernel
def _round_block(
    signal: Floats,
    filters: Floats,
    limits: Limits,
    start: int,
    end: int,
    step: float,
    restored: Floats,
    errors: Floats,
) -> float:
    """Fill in `restored` and `errors` from `start` to `end`, and return the errors' cost."""
    cost, inverse = 0.0, 1 / step
    for time in range(start, end):
        forecast = predict(filters, restored, time)
        error = errors[time] = np.rint((signal[time] - forecast) * inverse)
        restored[time] = forecast + error * step
        if time >= limits.head:
            if abs(error) >= limits.largest:
                return np.inf
            cost += math.exp(limits.tilt * error * error)
    return cost
