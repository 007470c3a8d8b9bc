"""Estimates the sources that were not recovered from those that were.

Every estimate is first tried on samples that are known, and scaled down by how it fares there,
so where neighbours say nothing the answer is the source's centre. Signals are (T, N), centred.
"""

from collections.abc import Callable

import numpy as np

from gfcore.arrays import Floats, Ints

#: Neighbours in a regression, and the time shifts of each to either side.
_NEIGHBOURS = 4
_SHIFTS = 3
#: The most samples between two shifts. A wider reach runs off the window's ends more often.
_WIDEST_STEP = 8
#: The fewest samples seen together from which a regression is learned, and the most used.
_LEAST_ROWS = 200
_MOST_ROWS = 1500
#: The ridge, relative to each feature's energy: more is safer when the wavefield changes.
_RIDGE = 0.03
#: A trial must remove this share of the energy, and this many independent samples' worth more.
_WORTHWHILE = 0.05
_LUCK = 8.0
#: A little under 1, since a centre that is a whole symbol may carry a rounding error.
_ONE_STEP = 0.999
#: Known sources on which a method is tried in the present window.
_HELD_OUT = 6

#: Guesses one source's (T,) samples from some known sources, or has nothing to go on.
Method = Callable[[int, Ints], Floats | None]


def estimate(window: Floats, history: Floats, positions: Floats) -> Floats:
    """Estimate every sample of `window`, NaN where unknown. `history` holds other samples."""
    window, history = _without_flicker(window), _without_flicker(history)
    missing = np.isnan(window)
    filled = np.where(missing, 0.0, window)
    known, wanted = (np.flatnonzero(missing.any(axis=0) == lacks) for lacks in (False, True))
    if not len(known) or not len(wanted):
        return filled
    distances = np.linalg.norm(positions[:, None] - positions, axis=2)
    seen = ~np.isnan(history)

    def nearest(source: int, among: Ints) -> Ints:
        return among[np.argsort(distances[source, among], kind="stable")]

    def regressed(source: int, among: Ints) -> Floats | None:
        neighbours: list[int] = []
        shared = seen[:, source]
        for other in nearest(source, among)[: 2 * _NEIGHBOURS]:
            if len(neighbours) < _NEIGHBOURS and (shared & seen[:, other]).sum() >= _LEAST_ROWS:
                neighbours.append(other)
                shared = shared & seen[:, other]
        if not neighbours:
            return None
        rows = np.flatnonzero(shared)[-_MOST_ROWS:]
        return _regressed(history[:, neighbours], history[:, source], rows, window[:, neighbours])

    def interpolated(source: int, among: Ints) -> Floats | None:
        if len(among) < 2:
            return None
        neighbours = nearest(source, among)[:_NEIGHBOURS]
        weights = 1 / (distances[source, neighbours] ** 2 + 1e-9)
        return np.asarray(window[:, neighbours] @ weights / weights.sum())

    reach = distances[np.ix_(known, wanted)]
    held_out = known[np.argsort(reach.min(axis=1), kind="stable")[:_HELD_OUT]]
    # A regression has been tried on history already, so it gets the benefit of the doubt.
    regression_gain = _gain_now(regressed, window, held_out, known, untried=0.5)
    interpolation_gain = _gain_now(interpolated, window, known, known, untried=0.0)
    # Known sources that huddle together say little about one that stands apart.
    spacing = np.median(np.sort(distances[np.ix_(known, known)], axis=1)[:, :2].max(axis=1))
    for source, distance in zip(wanted.tolist(), reach.min(axis=0), strict=True):
        guess, gain = regressed(source, known), regression_gain
        if guess is None:
            guess = interpolated(source, known)
            gain = interpolation_gain * min(1.0, (spacing + 1e-9) / (distance + 1e-9))
        if guess is not None:
            filled[missing[:, source], source] = gain * guess[missing[:, source]]
    return filled


def _without_flicker(signal: Floats) -> Floats:
    """Centre the symbols next to the centre, in sources whose mean square is under one step.

    Such a symbol may be farther from the true signal than the centre is.
    """
    quiet = np.nansum(signal**2, axis=0) < (~np.isnan(signal)).sum(axis=0)
    return np.where(quiet & (np.abs(signal) < _ONE_STEP), 0.0, signal)


def _gain_now(method: Method, window: Floats, held_out: Ints, known: Ints, untried: float) -> float:
    """How far to trust `method` in this window, from leaving out each of `held_out` in turn."""
    guesses = {i: method(i, known[known != i]) for i in held_out.tolist()}
    trials = [
        (guess, window[:, i]) for i, guess in guesses.items() if guess is not None and guess.any()
    ]
    if not trials:
        return untried
    # The source to be estimated may be like the worse of those held out.
    slopes = [guess @ truth / (guess @ guess) for guess, truth in trials]
    return min(
        _gain(*np.array(trials).transpose(1, 0, 2)), max(float(np.quantile(slopes, 0.25)), 0)
    )


def _regressed(inputs: Floats, target: Floats, rows: Ints, present: Floats) -> Floats:
    """Learn `target` from shifted `inputs` at `rows`, and apply that to the `present` inputs."""
    wanted = target[rows]
    step = int(np.clip(0.5 / _bandwidth(wanted), 1, _WIDEST_STEP))
    features = _shifted(inputs, rows, step)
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
    now = _shifted(present, np.arange(len(present)), step)
    # Neighbours far louder than in training belong to a wavefield not yet learned.
    novelty = ((now**2).mean(axis=0) / ((features**2).mean(axis=0) + 1)).max()
    gain /= max(1.0, float(novelty) / 8) ** 0.25
    return np.asarray(gain * now @ sum(fits) / 2)


def _shifted(signal: Floats, rows: Ints, step: int) -> Floats:
    """Each column of a (T, m) signal at every shift, at the times `rows`."""
    times = np.clip(rows[:, None] + step * np.arange(-_SHIFTS, _SHIFTS + 1), 0, len(signal) - 1)
    return np.asarray(np.nan_to_num(signal)[times].reshape(len(rows), -1))


def _bandwidth(signal: Floats) -> float:
    """The root mean square frequency along the last axis, in radians a sample."""
    return float(np.sqrt(((np.diff(signal) ** 2).sum() + 1e-9) / ((signal**2).sum() + 1e-3)))


def _gain(guess: Floats, truth: Floats) -> float:
    """The factor from 0 to 1 that brings `guess` nearest `truth`, or 0 if that may be luck."""
    overlap, energy = float((guess * truth).sum()), float((guess**2).sum())
    # Slow signals hold few independent samples, and so agree by chance more easily.
    needed = _WORTHWHILE + _LUCK / (truth.size * _bandwidth(truth) / np.pi)
    if overlap <= 0 or overlap**2 <= min(needed, 0.95) * energy * float((truth**2).sum()):
        return 0.0
    return min(1.0, overlap / energy)
