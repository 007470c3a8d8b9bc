"""Metrics known only up to scale, for searches that have no forecast to go by."""

import numpy as np

from gfcore.arrays import Floats
from gfcore.decoders.model.search.solutions import Search

#: The variance that rounding adds, so that a source at rest is not infinitely sure.
ROUNDING = 0.1


def measure_by_shape(search: Search, covariance: Floats) -> Floats:
    """Set the metric to an (n, n) `covariance`, scaled to what the equations can resolve.

    Returns the whitener used.
    """
    # The ridge keeps the factorisation alive when two sources are the same.
    factor = np.linalg.cholesky(covariance + 1e-9 * np.diag(covariance.diagonal()))
    scale = 8 * np.exp(np.log(factor.diagonal()).mean() - search.information / search.sources)
    whitener = scale * np.tril(np.linalg.inv(factor))
    search.measure_by(whitener)
    return np.asarray(whitener)


def whitened_squares(errors: Floats, whitener: Floats) -> Floats:
    """The squares of (M, n) `errors` after whitening, rounding included."""
    return np.asarray((errors @ whitener.T) ** 2 + ROUNDING * whitener.diagonal() ** 2)


def recent_covariance(signal: Floats) -> Floats:
    """The (n, n) mean products of a centred (T, n) signal's latest samples, NaN where unknown.

    A source never seen is taken to be as loud as the loudest.
    """
    recent = signal[~np.isnan(signal).all(axis=1)][-300:]
    counts = np.isfinite(recent).sum(axis=0)
    scaled = np.nan_to_num(recent) / np.sqrt(np.maximum(counts, 1))
    products = scaled.T @ scaled
    variances = products.diagonal() + ROUNDING
    covariance = products * len(recent) / (len(recent) + 4 * len(counts))
    np.fill_diagonal(covariance, np.where(counts > 0, variances, variances.max()))
    return np.asarray(covariance)


def similar_by_distance(positions: Floats) -> Floats:
    """The (n, n) correlation of a wavefield that changes little from a sensor to the next."""
    distances = np.linalg.norm(positions[:, None] - positions, axis=2)
    spacing = np.median(np.sort(distances, axis=1)[:, 1]) or distances.max() or 1.0
    return np.asarray(0.99 * np.exp(-distances / (30 * spacing)) + 0.01 * np.eye(len(positions)))
