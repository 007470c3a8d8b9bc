"""Learns the slow part of the forecast from samples already known.

Each source is regressed on its own past and its nearest neighbours' past, and each error on the
simultaneous errors of nearby sources. Signals are (T, n), centred, with NaN where unknown.
"""

import numpy as np

from gfcore.arrays import Floats, Ints
from gfcore.decoders.model.forecast import (
    CORRECTED,
    DEVIATION,
    LAGS,
    NEIGHBOUR_LAGS,
    REGRESSED,
    RUN,
    SEEN,
    Context,
    Model,
    advance,
    look_ahead,
)
from gfcore.decoders.model.regression import regress
from gfcore.jit import float_kernel

#: How many neighbours lend their past, and how many their simultaneous errors.
_NEIGHBOURS = 4
_PARTNERS = 6
#: Samples after which the regressions have forgotten all but 1/e: accuracy against agility.
_MEMORY = 600.0
#: A newcomer borrows this many samples' worth of the other sources' spectrum.
_BORROWED = 8.0
#: The first guess of the correlations counts for this many samples.
_GUESSED = 16.0
#: The most samples between two fits. A fit costs about as much as decoding 30 samples.
_LONGEST_STRIDE = 50


class Predictor:
    """Learns from n sources at `positions`, given a first guess of their `covariance`."""

    def __init__(self, positions: Floats, covariance: Floats) -> None:
        count, variances = len(positions), covariance.diagonal()
        distances = np.linalg.norm(positions[:, None] - positions, axis=2)
        np.fill_diagonal(distances, np.inf)
        neighbours = _nearest(distances, min(_NEIGHBOURS, count - 1))
        distances[np.triu_indices(count)] = np.inf
        partners = _nearest(distances, min(_PARTNERS, count - 1))
        features = LAGS + neighbours.shape[1] * NEIGHBOUR_LAGS
        self.model = Model(
            neighbours,
            coefficients=np.zeros((count, features)),
            inflation=np.ones(count),
            partners=partners,
            couplings=np.zeros(partners.shape),
            uncoupled=np.ones(count),
        )
        #: The context after the last sample learned.
        self.context = Context.blank(variances)
        self._moments = np.zeros((count, features + 1, features + 1))
        self._counts = np.zeros(count)
        self._error_moments = _GUESSED * covariance / np.sqrt(variances * variances[:, None])
        self._error_count = _GUESSED

    @property
    def stride(self) -> int:
        """How many samples may pass before `learn` is due: few while there is much to learn."""
        run, seen = self.context.levels[[RUN, SEEN]].min(axis=1)
        return int(min(max(run / 2 if run < LAGS else seen / 3, 1), _LONGEST_STRIDE))

    def work(self, samples: int) -> int:
        """What it costs to learn so many samples, in the units of a search's work."""
        return (12 * samples + 500 * (1 + samples // 150)) * len(self._counts) + 6000

    def study(self, signal: Floats) -> None:
        """Learn a long (T, n) signal, in steps that grow with what is known."""
        start = 0
        while start < len(signal):
            step = int(min(max(2 * self._counts.max(), 16), 200))
            self.learn(signal[start : start + step])
            start += step

    def learn(self, signal: Floats) -> None:
        """Take in the (T, n) samples that follow `context`, and refit."""
        rows, errors, counts = _replay(self.model, self.context, np.ascontiguousarray(signal))
        fading = np.exp(-counts / _MEMORY)
        self._moments *= fading[:, None, None]
        self._moments += rows.transpose(0, 2, 1) @ rows
        self._counts = self._counts * fading + counts
        self._error_moments = self._error_moments * fading.min() + errors.T @ errors
        self._error_count = self._error_count * fading.min() + counts.max()
        self._fit_past()
        self._fit_present()

    def _fit_past(self) -> None:
        runs = self.context.levels[RUN].astype(np.int64)
        whole = (runs >= LAGS) & (runs[self.model.neighbours] >= NEIGHBOUR_LAGS).all(axis=1)
        usable = np.where(whole, self.model.coefficients.shape[1], np.minimum(runs, LAGS))
        moments, counts = self._moments, self._counts
        if counts.min() < 4 * LAGS:
            energies = moments[:, -1, -1] + 1e-9
            pooled = np.tensordot(counts / energies, moments, 1) / (counts.sum() + 1e-9)
            borrowed = _BORROWED * np.maximum(1 - counts / (4 * LAGS), 0) * (counts > 0)
            moments = moments + (borrowed * energies / (counts + 1e-9))[:, None, None] * pooled
            counts = counts + borrowed
        coefficients, left, least = regress(moments, counts, usable)
        inflation = np.where(self._counts > 2 * LAGS, left / least, 1.0)
        self.model = self.model._replace(coefficients=coefficients, inflation=inflation)

    def _fit_present(self) -> None:
        count, partners = self.model.partners.shape
        members = np.column_stack([self.model.partners, np.arange(count)])
        couplings, uncoupled, _ = regress(
            np.ascontiguousarray(self._error_moments[members[:, :, None], members[:, None, :]]),
            # Correlations drift, so each row counts for less than an independent one would.
            np.full(count, self._error_count / 2),
            np.minimum(np.arange(count), partners),
        )
        self.model = self.model._replace(couplings=couplings, uncoupled=uncoupled)


def _nearest(distances: Floats, count: int) -> Ints:
    return np.ascontiguousarray(np.argsort(distances, axis=1, kind="stable")[:, :count])


@float_kernel
def _replay(model: Model, context: Context, signal: Floats) -> tuple[Floats, Floats, Floats]:
    """Move `context` through `signal`.

    Returns the regression rows (n, T, F+1) and errors (T, n), both in units of the error's
    deviation so that loud stretches do not drown the rest, and how many rows each source has.
    """
    length, count = signal.shape
    lags, levels, neighbours = context.lags, context.levels, model.neighbours
    features = model.coefficients.shape[1]
    rows = np.zeros((count, length, features + 1))
    errors, counts = np.zeros((length, count)), np.zeros(count)
    for t in range(length):
        outlook = look_ahead(model, context)
        for i in range(count):
            value, run, deviation = signal[t, i], levels[RUN, i], outlook[DEVIATION, i]
            if np.isnan(value):
                continue
            # Rows with lags missing are worth their bias only while there are no better ones.
            if run < LAGS and levels[SEEN, i] > run + 2 * LAGS:
                if model.inflation[i] == 1:
                    # The model was not fitted for this gap, so its error would mislead.
                    outlook[REGRESSED, i], outlook[CORRECTED, i] = value, value - deviation
                continue
            miss = value - outlook[REGRESSED, i]
            weight = 1 / np.sqrt(0.85 * deviation**2 + 0.15 * miss**2)
            for lag in range(LAGS):
                rows[i, t, lag] = weight * lags[i, lag]
            for k in range(neighbours.shape[1]):
                for lag in range(NEIGHBOUR_LAGS):
                    column = LAGS + k * NEIGHBOUR_LAGS + lag
                    rows[i, t, column] = weight * lags[neighbours[i, k], lag]
            rows[i, t, features] = weight * value
            errors[t, i] = weight * (value - outlook[CORRECTED, i])
            counts[i] += 1
        advance(model, context, outlook, signal[t])
    return rows, errors, counts
