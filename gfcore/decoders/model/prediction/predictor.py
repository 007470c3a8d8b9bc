"""Learns the slow part of the forecast from samples already known.

Each source is regressed on its own past and its nearest neighbours' past, and each error on the
simultaneous errors of nearby sources. Signals are (T, n), centred, with NaN where unknown.
"""

import numpy as np

from gfcore.arrays import Floats, Ints
from gfcore.decoders.model.prediction.forecast import (
    ALONE,
    CORRECTED,
    COUPLED,
    DEVIATION,
    LAGS,
    NEIGHBOUR_LAGS,
    REGRESSED,
    RUN,
    SEEN,
    SHIFT,
    Context,
    Model,
    advance,
    forecast_terms,
)
from gfcore.decoders.model.prediction.regression import regress
from gfcore.jit import float_kernel

#: How many neighbours lend their past, and how many their simultaneous errors.
_NEIGHBOURS = 4
_PARTNERS = 4
#: Samples after which the regressions have forgotten all but 1/e: accuracy against agility.
_MEMORY = 600.0
#: A newcomer borrows this many samples' worth of the other sources' spectrum.
_BORROWED = 40.0
#: The first guess of the correlations counts for this many samples.
_GUESSED = 16.0
#: The most samples between two fits. A fit costs about as much as decoding 30 samples.
_LONGEST_STRIDE = 50
#: The share of a row's own error in its weight: more resists spikes, and learns bursts slower.
_OUTLIER_SHARE = 0.15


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
            couplings=np.zeros((count, 2 * partners.shape[1] + 1)),
        )
        self._moments = np.zeros((count, features + 1, features + 1))
        self._counts = np.zeros(count)
        self._error_moments = 1e3 * _error_moments(covariance, partners)
        # The guess is taken at its word here, to see what it leaves of each variance.
        coupled = variances * self._fit_present(np.full(count, 1e6))
        self._error_moments *= _GUESSED / 1e3 / coupled[:, None, None]
        #: The context after the last sample learned.
        self.context = Context.blank(variances, coupled)

    @property
    def stride(self) -> int:
        """How many samples may pass before `learn` is due: few while there is much to learn."""
        run, seen = self.context.levels[[RUN, SEEN]].min(axis=1)
        return int(min(max(run / 2 if run < LAGS else seen / 3, 1), _LONGEST_STRIDE))

    def work(self, samples: int) -> int:
        """What it costs to learn so many samples, in the units of a search's work."""
        return (12 * samples + 500 * (1 + samples // 150)) * len(self._counts) + 6000

    def learn_long(self, signal: Floats) -> None:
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
        for moments, new in ((self._moments, rows), (self._error_moments, errors)):
            moments *= fading[:, None, None]
            moments += new.transpose(0, 2, 1) @ new
        self._counts = self._counts * fading + counts
        self._fit_past()
        # Correlations drift, so each row counts for less than an independent one would.
        self._fit_present(self._counts / 2 + _GUESSED)

    def _fit_past(self) -> None:
        runs = self.context.levels[RUN].astype(np.int64)
        whole = (runs >= LAGS) & (runs[self.model.neighbours] >= NEIGHBOUR_LAGS).all(axis=1)
        usable = np.where(whole, self.model.coefficients.shape[1], np.minimum(runs, LAGS))
        # Sources that agree lend each other nothing new, so only own samples earn more features.
        usable = np.minimum(usable, (self._counts / 3).astype(np.int64))
        moments, counts = self._moments, self._counts
        if counts.min() < 4 * LAGS:
            energies = moments[:, -1, -1] + 1e-9
            pooled = np.tensordot(counts / energies, moments, 1) / (counts.sum() + 1e-9)
            borrowed = _BORROWED * np.maximum(1 - counts / (4 * LAGS), 0) * (counts > 0)
            moments = moments + (borrowed * energies / (counts + 1e-9))[:, None, None] * pooled
            counts = counts + borrowed
        coefficients, left, least = regress(moments, counts, usable)
        inflation = np.where((self._counts > 2 * LAGS) & ~whole, left / least, 1.0)
        self.model = self.model._replace(coefficients=coefficients, inflation=inflation)

    def _fit_present(self, counts: Floats) -> Floats:
        """Fit the couplings, and return the share of each error's variance that they leave."""
        # The guess says nothing of the means, so they wait for samples of their own.
        usable = np.full(len(counts), self.model.partners.shape[1])
        usable[self._counts > LAGS] = self.model.couplings.shape[1]
        couplings, left, _ = regress(self._error_moments, counts, usable)
        self.model = self.model._replace(couplings=couplings)
        return left


def _error_moments(covariance: Floats, partners: Ints) -> Floats:
    """The moments of one row of each source's coupling, if errors have this `covariance`."""
    count, width = partners.shape
    picks = np.zeros((count, 2 * width + 2, count))
    sources, places = np.nonzero(partners < np.arange(count)[:, None])
    picks[sources, places, partners[sources, places]] = 1
    picks[:, -1] = np.eye(count)
    return np.asarray(picks @ covariance @ picks.transpose(0, 2, 1))


def _nearest(distances: Floats, count: int) -> Ints:
    return np.ascontiguousarray(np.argsort(distances, axis=1, kind="stable")[:, :count])


@float_kernel
def _weight(deviation: float, miss: float) -> float:
    """1 / deviation, but less for an outlier, as under Student's t."""
    return float(1 / np.sqrt((1 - _OUTLIER_SHARE) * deviation**2 + _OUTLIER_SHARE * miss**2))


@float_kernel
def _couple(model: Model, terms: Floats, sample: Floats, source: int, row: Floats) -> None:
    """Fill in one weighted row of the regression that gives a source's couplings."""
    partners = model.partners.shape[1]
    row[partners] = terms[CORRECTED, source]
    row[-1] = sample[source] - terms[CORRECTED, source]
    miss = row[-1] - terms[SHIFT, source]
    for k in range(min(source, partners)):
        other = model.partners[source, k]
        row[partners + 1 + k] = terms[CORRECTED, other]
        if not np.isnan(sample[other]):
            row[k] = sample[other] - terms[CORRECTED, other]
            miss -= model.couplings[source, k] * row[k]
    weight = _weight(terms[DEVIATION + COUPLED, source], miss)
    for k in range(len(row)):
        row[k] *= weight


@float_kernel
def _replay(model: Model, context: Context, signal: Floats) -> tuple[Floats, Floats, Floats]:
    """Move `context` through `signal`.

    Returns the rows of both regressions, (n, T, F+1) and (n, T, 2·partners+2), and how many each
    source has. Rows are divided by their error's size, so that loud ones do not drown the rest.
    """
    length, count = signal.shape
    lags, levels, neighbours = context.lags, context.levels, model.neighbours
    features = model.coefficients.shape[1]
    rows = np.zeros((count, length, features + 1))
    errors, counts = np.zeros((count, length, model.couplings.shape[1] + 1)), np.zeros(count)
    for t in range(length):
        terms = forecast_terms(model, context)
        for i in range(count):
            value, run, deviation = signal[t, i], levels[RUN, i], terms[DEVIATION + ALONE, i]
            if np.isnan(value):
                continue
            # Rows with lags missing are worth their bias only while there are no better ones.
            if run < LAGS and levels[SEEN, i] > run + 2 * LAGS:
                if model.inflation[i] == 1:
                    # The model was not fitted for this gap, so its error would mislead.
                    terms[REGRESSED, i], terms[CORRECTED, i] = value, value - deviation
                continue
            weight = _weight(deviation, value - terms[REGRESSED, i])
            for lag in range(LAGS):
                rows[i, t, lag] = weight * lags[i, lag]
            for k in range(neighbours.shape[1]):
                for lag in range(NEIGHBOUR_LAGS):
                    column = LAGS + k * NEIGHBOUR_LAGS + lag
                    rows[i, t, column] = weight * lags[neighbours[i, k], lag]
            rows[i, t, features] = weight * value
            _couple(model, terms, signal[t], i, errors[i, t])
            counts[i] += 1
        advance(model, context, terms, signal[t])
    return rows, errors, counts
