"""Estimates the sources that were not recovered from those that were.

Every estimate is first tried on samples that are known, and scaled down by how it fares there,
so where neighbours say nothing the answer is the source's centre. Signals are (T, N), centred.
"""

import numpy as np

from gfcore.arrays import Floats, Ints, Mask

#: Neighbours in a regression, and the largest time shift of each, in samples.
_NEIGHBOURS = 4
_SHIFT = 3
#: The fewest samples seen together from which a regression is learned, and the most used.
_LEAST_ROWS = 200
_MOST_ROWS = 1500
#: The ridge, relative to each feature's energy: more is safer when the wavefield changes.
_RIDGE = 0.03
#: A trial must remove this share of the energy before its estimate is used at all.
_WORTHWHILE = 0.05


def estimate(window: Floats, history: Floats, positions: Floats) -> Floats:
    """Return `window` with its NaN filled in. `history` holds earlier samples, NaN if unknown."""
    missing = np.isnan(window)
    filled = np.where(missing, 0.0, window)
    known = np.flatnonzero(~missing.any(axis=0))
    if not len(known):
        return filled
    distances = np.linalg.norm(positions[:, None] - positions, axis=2)
    seen = ~np.isnan(history)
    gain = None
    for source in np.flatnonzero(missing.any(axis=0)).tolist():
        nearest = known[np.argsort(distances[source, known], kind="stable")]
        neighbours, rows = _seen_together(seen, source, nearest)
        if neighbours:
            guess = _regressed(
                history[:, neighbours], history[:, source], rows, window[:, neighbours]
            )
        else:
            gain = _interpolation_gain(window, distances, known) if gain is None else gain
            guess = gain * _interpolated(window, distances[source], known)
        filled[missing[:, source], source] = guess[missing[:, source]]
    return filled


def _seen_together(seen: Mask, source: int, nearest: Ints) -> tuple[list[int], Ints]:
    """Pick near sources that share enough history with `source`, and the rows they share."""
    neighbours: list[int] = []
    shared = seen[:, source]
    for other in nearest[: 2 * _NEIGHBOURS]:
        both = shared & seen[:, other]
        if len(neighbours) < _NEIGHBOURS and both.sum() >= _LEAST_ROWS:
            neighbours.append(int(other))
            shared = both
    return neighbours, np.flatnonzero(shared)[-_MOST_ROWS:]


def _shifted(signal: Floats, rows: Ints) -> Floats:
    """Each column of a (T, m) signal at every shift, at the times `rows`."""
    times = np.clip(rows[:, None] + np.arange(-_SHIFT, _SHIFT + 1), 0, len(signal) - 1)
    return np.asarray(np.nan_to_num(signal[times].reshape(len(rows), -1), copy=False))


def _regressed(inputs: Floats, target: Floats, rows: Ints, present: Floats) -> Floats:
    """Learn `target` from shifted `inputs` at `rows`, and apply that to the `present` inputs."""
    features, wanted = _shifted(inputs, rows), target[rows]
    halves = slice(0, len(rows) // 2), slice(len(rows) // 2, None)
    fits = []
    for half in halves:
        gram = features[half].T @ features[half]
        gram += np.diag(_RIDGE * gram.diagonal() + 1)
        fits.append(np.linalg.solve(gram, features[half].T @ wanted[half]))
    gain = min(
        _gain(features[half] @ fit, wanted[half])
        for half, fit in zip(halves, fits[::-1], strict=True)
    )
    now = _shifted(present, np.arange(len(present)))
    # Neighbours far louder than any seen in training belong to a wavefield not yet learned.
    novelty = (now**2).mean(axis=0) / ((features**2).mean(axis=0) + 1)
    gain /= max(1.0, float(novelty.max()) / 4) ** 0.25
    return np.asarray(gain * now @ (fits[0] + fits[1]) / 2)


def _interpolated(window: Floats, distances: Floats, known: Ints) -> Floats:
    """The mean of the nearest known sources, weighted by inverse squared distance."""
    nearest = known[np.argsort(distances[known], kind="stable")[:_NEIGHBOURS]]
    weights = 1 / (distances[nearest] ** 2 + 1e-9)
    return np.asarray(window[:, nearest] @ weights / weights.sum())


def _interpolation_gain(window: Floats, distances: Floats, known: Ints) -> float:
    """How far to trust interpolation, from leaving out each known source in turn."""
    if len(known) <= _NEIGHBOURS:
        return 0.0
    guesses = [_interpolated(window, distances[i], known[known != i]) for i in known]
    # Known sources that huddle together say little about one that stands apart.
    apart = np.where(np.eye(len(known), dtype=bool), np.inf, distances[np.ix_(known, known)])
    reach = np.delete(distances[:, known], known, axis=0).min(axis=1)
    nearness = min(1.0, (np.median(apart.min(axis=1)) + 1e-9) / (reach.mean() + 1e-9))
    return float(nearness * _gain(np.concatenate(guesses), window[:, known].T.ravel()))


def _gain(guess: Floats, truth: Floats) -> float:
    """The factor from 0 to 1 that brings `guess` nearest `truth`, or 0 if that is little use."""
    overlap, energy = float(guess @ truth), float(guess @ guess)
    if overlap <= 0 or overlap**2 <= _WORTHWHILE * energy * float(truth @ truth):
        return 0.0
    return min(1.0, overlap / energy)
