"""Predicts each source's next sample, and how far off that may be, from samples already known.

Three things are learned as samples go by: a regression of each source on its own past and its
nearest neighbours' past, the size of each source's errors, and a regression of each error on
the simultaneous errors of nearby sources. Signals are (T, n), centred, with NaN where unknown.
"""

from typing import NamedTuple

import numpy as np

from gfcore.arrays import Floats, Ints
from gfcore.decoders.model.regression import regress
from gfcore.jit import float_kernel

#: Lags of a source's own past. More of them resolve sharper spectra, at a quadratic cost.
LAGS = 24
#: How many neighbours lend their past, and how much of it.
NEIGHBOURS = 4
NEIGHBOUR_LAGS = 4
#: How many nearby sources' simultaneous errors explain a source's error.
PARTNERS = 6
#: Samples after which the regressions have forgotten all but 1/e: accuracy against agility.
MEMORY = 500.0
ERROR_MEMORY = 400.0
#: The rates at which the two estimates of each error's variance follow it.
_FAST_RATE = 0.12
_SLOW_RATE = 0.015
#: No variance is taken as less, so that a source that has stood still may move again.
MIN_VARIANCE = 0.03
#: A newcomer borrows this many samples' worth of the other sources' spectrum.
_BORROWED = 8.0

# The rows of `Context.levels`.
_FAST, _SLOW, _SEEN, _RUN = range(4)


class Context(NamedTuple):
    """What a prediction takes from the latest samples. Each hypothesis has its own."""

    #: The latest samples, newest first: (n, LAGS).
    lags: Floats
    #: Fast and slow error variances, samples seen, and samples since the last gap: (4, n).
    levels: Floats


class Forecast(NamedTuple):
    """The next sample of n sources, of which the last u are sought."""

    #: From the past alone: (n,).
    means: Floats
    #: Given the other sources' present too: (u,).
    sought: Floats
    #: Makes the errors of `sought` independent, of variance 1: (u, u), lower triangular.
    whitener: Floats


class Predictor:
    """Learns from n sources at `positions`, whose errors start out with `variances` (n,)."""

    def __init__(self, positions: Floats, variances: Floats) -> None:
        count = len(positions)
        distances = np.linalg.norm(positions[:, None] - positions, axis=2)
        np.fill_diagonal(distances, np.inf)
        self._neighbours = _nearest(distances, min(NEIGHBOURS, count - 1))
        distances[np.triu_indices(count)] = np.inf
        self._partners = _nearest(distances, min(PARTNERS, count - 1))
        features = LAGS + self._neighbours.shape[1] * NEIGHBOUR_LAGS
        self._moments = np.zeros((count, features + 1, features + 1))
        self._counts = np.zeros(count)
        self._error_moments = np.zeros((count, count))
        self._error_count = 0.0
        self._coefficients = np.zeros((count, features))
        # How much a source's error variance exceeds its usual one, for want of lags.
        self._inflation = np.ones(count)
        self._couplings = np.zeros(self._partners.shape)
        self._uncoupled = np.ones(count)
        #: The context after the last sample learned.
        self.context = Context(np.zeros((count, LAGS)), np.zeros((4, count)))
        self.context.levels[[_FAST, _SLOW]] = variances

    @property
    def stride(self) -> int:
        """How many samples may pass before `learn` is due: few while there is much to learn."""
        levels = self.context.levels
        run = levels[_RUN].min()
        return int(np.clip(run / 3 if run < LAGS else levels[_SEEN].min() / 6, 1, 32))

    def study(self, signal: Floats) -> None:
        """Learn a long (T, n) signal, in steps that grow with what is known."""
        start = 0
        while start < len(signal):
            step = int(np.clip(self._counts.max(), 16, 300))
            self.learn(signal[start : start + step])
            start += step

    def learn(self, signal: Floats) -> None:
        """Take in the (T, n) samples that follow `context`, and refit."""
        rows, errors, counts = _replay(
            np.ascontiguousarray(signal),
            *self.context,
            self._coefficients,
            self._neighbours,
            self._inflation,
        )
        fading = np.exp(-counts / MEMORY)
        self._moments *= fading[:, None, None]
        self._moments += rows.transpose(0, 2, 1) @ rows
        self._counts = self._counts * fading + counts
        fade = np.exp(-counts.max() / ERROR_MEMORY)
        self._error_moments = self._error_moments * fade + errors.T @ errors
        self._error_count = self._error_count * fade + counts.max()
        self._fit_past()
        self._fit_present()

    def predict(self, context: Context, known: Floats) -> Forecast:
        """Forecast the next sample, whose first sources are already `known`."""
        means, deviations = _predict(
            *context, self._coefficients, self._neighbours, self._inflation
        )
        sought, whitener = _condition(
            means, deviations, known, self._partners, self._couplings, self._uncoupled
        )
        return Forecast(means, sought, whitener)

    def advance(self, context: Context, sample: Floats, forecast: Forecast) -> Context:
        """Return the context after the (n,) `sample`."""
        after = Context(context.lags.copy(), context.levels.copy())
        _advance(*after, sample, forecast.means, self._inflation)
        return after

    def _fit_past(self) -> None:
        runs = self.context.levels[_RUN].astype(np.int64)
        whole = (runs >= LAGS) & (runs[self._neighbours] >= NEIGHBOUR_LAGS).all(axis=1)
        usable = np.where(whole, self._coefficients.shape[1], np.minimum(runs, LAGS))
        moments, counts = self._moments, self._counts
        if counts.min() < 4 * LAGS:
            energies = moments[:, -1, -1] + 1e-9
            pooled = np.tensordot(counts / energies, moments, 1) / (counts.sum() + 1e-9)
            borrowed = _BORROWED * np.maximum(1 - counts / (4 * LAGS), 0) * (counts > 0)
            moments = moments + (borrowed * energies / (counts + 1e-9))[:, None, None] * pooled
            counts = counts + borrowed
        self._coefficients, left, least = regress(moments, counts, usable)
        self._inflation = np.where(self._counts > 2 * LAGS, left / least, 1.0)

    def _fit_present(self) -> None:
        count, partners = self._partners.shape
        members = np.column_stack([self._partners, np.arange(count)])
        self._couplings, self._uncoupled, _ = regress(
            np.ascontiguousarray(self._error_moments[members[:, :, None], members[:, None, :]]),
            np.full(count, self._error_count / 2),
            np.minimum(np.arange(count), partners),
        )


def _nearest(distances: Floats, count: int) -> Ints:
    return np.ascontiguousarray(np.argsort(distances, axis=1, kind="stable")[:, :count])


@float_kernel
def _predict(
    lags: Floats, levels: Floats, coefficients: Floats, neighbours: Ints, inflation: Floats
) -> tuple[Floats, Floats]:
    count = len(lags)
    means, deviations = np.zeros(count), np.zeros(count)
    for i in range(count):
        mean = 0.0
        for lag in range(LAGS):
            mean += coefficients[i, lag] * lags[i, lag]
        # A burst reaches neighbours together, and together they show it sooner.
        surge = levels[_FAST, i] / levels[_SLOW, i]
        for k in range(neighbours.shape[1]):
            other = neighbours[i, k]
            surge += min(levels[_FAST, other] / levels[_SLOW, other], 4.0)
            for lag in range(NEIGHBOUR_LAGS):
                mean += coefficients[i, LAGS + k * NEIGHBOUR_LAGS + lag] * lags[other, lag]
        surge /= neighbours.shape[1] + 1
        variance = 0.35 * levels[_FAST, i] + levels[_SLOW, i] * (0.25 + 0.4 * surge)
        means[i] = mean
        deviations[i] = np.sqrt(variance * inflation[i])
    return means, deviations


@float_kernel
def _advance(
    lags: Floats, levels: Floats, sample: Floats, means: Floats, inflation: Floats
) -> None:
    for i in range(len(lags)):
        for lag in range(LAGS - 1, 0, -1):
            lags[i, lag] = lags[i, lag - 1]
        if np.isnan(sample[i]):
            lags[i, 0] = levels[_RUN, i] = 0.0
            continue
        lags[i, 0] = sample[i]
        levels[_RUN, i] += 1
        levels[_SEEN, i] += 1
        square = max((sample[i] - means[i]) ** 2 / inflation[i], MIN_VARIANCE)
        # Early errors come from a predictor that knew less, so they are forgotten sooner.
        early = 2 / (levels[_SEEN, i] + 8)
        levels[_FAST, i] += max(_FAST_RATE, early) * (square - levels[_FAST, i])
        # One spike must not deafen a source for hundreds of samples.
        square = min(square, 30 * levels[_SLOW, i])
        levels[_SLOW, i] += max(_SLOW_RATE, early) * (square - levels[_SLOW, i])


@float_kernel
def _replay(
    signal: Floats,
    lags: Floats,
    levels: Floats,
    coefficients: Floats,
    neighbours: Ints,
    inflation: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Move a context through `signal`.

    Returns the regression rows (n, T, F+1) and errors (T, n), both in units of the error's
    deviation so that loud stretches do not drown the rest, and how many rows each source has.
    """
    length, count = signal.shape
    features = coefficients.shape[1]
    rows = np.zeros((count, length, features + 1))
    errors, counts = np.zeros((length, count)), np.zeros(count)
    for t in range(length):
        means, deviations = _predict(lags, levels, coefficients, neighbours, inflation)
        for i in range(count):
            run = levels[_RUN, i]
            # Rows with lags missing are worth their bias only while there are no better ones.
            if np.isnan(signal[t, i]) or (run < LAGS and levels[_SEEN, i] > run + 2 * LAGS):
                if not np.isnan(signal[t, i]) and inflation[i] == 1:
                    means[i] = signal[t, i] - deviations[i]
                continue
            error = signal[t, i] - means[i]
            weight = 1 / np.sqrt(0.85 * deviations[i] ** 2 + 0.15 * error**2)
            for lag in range(LAGS):
                rows[i, t, lag] = weight * lags[i, lag]
            for k in range(neighbours.shape[1]):
                for lag in range(NEIGHBOUR_LAGS):
                    value = lags[neighbours[i, k], lag]
                    rows[i, t, LAGS + k * NEIGHBOUR_LAGS + lag] = weight * value
            rows[i, t, features] = weight * signal[t, i]
            errors[t, i] = weight * error
            counts[i] += 1
        _advance(lags, levels, signal[t], means, inflation)
    return rows, errors, counts


@float_kernel
def _condition(
    means: Floats,
    deviations: Floats,
    known: Floats,
    partners: Ints,
    couplings: Floats,
    uncoupled: Floats,
) -> tuple[Floats, Floats]:
    count, given = len(means), len(known)
    sought, whitener = np.zeros(count - given), np.zeros((count - given, count - given))
    for i in range(given, count):
        row = i - given
        scale = 1 / np.sqrt(deviations[i] ** 2 * uncoupled[i] + MIN_VARIANCE)
        sought[row], whitener[row, row] = means[i], scale
        for k in range(min(i, partners.shape[1])):
            other = partners[i, k]
            slope = couplings[i, k] * deviations[i] / deviations[other]
            if other < given:
                sought[row] += slope * (known[other] - means[other])
            else:
                sought[row] += slope * (sought[other - given] - means[other])
                whitener[row, other - given] = -scale * slope
    return sought, whitener
