"""From a starting point to a stretch of samples: track it outwards, then undo its differences."""

import numpy as np

from gfcore.arrays import Floats
from gfcore.decoders.model.cold_start.integration import Constants, from_mean, from_tail
from gfcore.decoders.model.cold_start.probing import StartingPoint
from gfcore.decoders.model.progress import Problem, Progress
from gfcore.decoders.model.search.metrics import recent_covariance
from gfcore.decoders.model.stream import OpenTail, Stretch
from gfcore.decoders.model.tracking.evidence import SURE
from gfcore.decoders.model.tracking.outwards import track_outwards

#: A cold start gives way to ordinary tracking this many samples to either side.
_REACH = 1000
#: A cold start that gets fewer samples than this has found nothing.
_LEAST_STRETCH = 12
#: The surprise that the best of several searches for the constants may have by chance.
_CHANCE_SURPRISE = 3.0
#: Samples that give a drifting signal's latest mean, and that an open tail keeps.
_RECENT, _TAIL = 100, 200


def acquire(
    problem: Problem, progress: Progress, start: int, end: int, order: int, point: StartingPoint
) -> tuple[Stretch, bool] | OpenTail | None:
    """Follow a `point` in the differences of that `order` of the gap from `start` to `end`.

    Returns the samples, and whether they may be output unverified. If the window's last
    differences were found but not their constants, returns those for the next window to use.
    """
    time = start + point.stretch.start
    # Reaching past the gap ties the differences to samples that are known.
    low = max(start - order, time - _REACH, 0)
    stream = problem.stream[low : min(end + order, time + _REACH)].differenced(order)
    past = np.diff(problem.before(progress, start), order, axis=0)
    given = stream.given
    covariance = np.zeros((len(stream.centres),) * 2)
    covariance[given:, given:] = point.covariance
    if given:
        covariance[:given, :given] = recent_covariance(stream.known - stream.centres[:given])
    found = track_outwards(
        stream, past, point.stretch.moved(time - low), covariance, problem.search
    )
    if len(found) < min(len(stream), _LEAST_STRETCH):
        return None
    found = found.moved(low + found.start)
    # A slip in the differences moves every sample after it, and so may one in a smooth signal.
    if order == 0:
        return found, bool(found.trusted.all()) and point.surprise > SURE
    stretch = _integrate(problem, progress, found, order)
    return (stretch, bool(stretch.trusted.all())) if isinstance(stretch, Stretch) else stretch


def _integrate(
    problem: Problem, progress: Progress, differences: Stretch, order: int
) -> Stretch | OpenTail | None:
    """Undo `order` differencings, unless the constants stay in doubt."""
    times = slice(differences.start, differences.end + order)
    samples, surprise = differences.samples, np.inf
    for level in reversed(range(order)):
        sums = np.insert(samples.cumsum(axis=0), 0, 0, axis=0)
        constants = _constants(problem, progress, sums, times, level)
        samples, surprise = sums + constants.values[0], min(surprise, constants.surprise)
    if surprise < _CHANCE_SURPRISE:
        at_end = times.stop == len(problem.stream)
        return OpenTail(problem.search.coefficients, samples[-_TAIL:]) if at_end else None
    confidence = np.pad(differences.confidence, (order, 0), "edge")
    return Stretch(times.start, samples, np.minimum(confidence, surprise - _CHANCE_SURPRISE))


def _constants(
    problem: Problem, progress: Progress, sums: Floats, times: slice, level: int
) -> Constants:
    """Anchor the running `sums` of the differences of order `level` + 1 during `times`."""
    solution = problem.stream[times].differenced(level).solutions[0]
    centres = _likely_means(problem, progress) if level == 0 else [np.zeros(sums.shape[1])]
    found = from_mean(sums, solution, centres, problem.search)
    overlap = np.diff(progress.samples[times], level, axis=0) - sums
    overlap = overlap[~np.isnan(overlap[:, 0])]
    if found.surprise < SURE and len(overlap):
        return Constants(overlap[:1], SURE)
    if level:
        return found
    found = _confirmed(problem, sums, found)
    if found.surprise < SURE and problem.tail and times.start == 0:
        joint = from_tail(sums, solution, centres[0], problem.tail, problem.search)
        if joint:
            found = max(found, _confirmed(problem, sums, joint), key=lambda c: c.surprise)
    return found


def _confirmed(problem: Problem, sums: Floats, constants: Constants) -> Constants:
    """If `sums` span the window, let the digest choose among the constants."""
    if len(sums) < len(problem.stream):
        return constants
    for constant in constants.values:
        if problem.check(sums + constant):
            return Constants(constant[None], np.inf)
    return Constants(constants.values, -np.inf)


def _likely_means(problem: Problem, progress: Progress) -> list[Floats]:
    """The long-run means and, for signals that drift, the latest ones."""
    given = problem.stream.given
    recent = problem.before(progress, len(problem.stream))[:, given:]
    recent = recent[~np.isnan(recent).any(axis=1)][-_RECENT:]
    return [problem.stream.centres[given:], *([recent.mean(axis=0)] if len(recent) else [])]
