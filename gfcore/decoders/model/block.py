"""Recovers one block of one window in steps: track, start cold, retry."""

from dataclasses import replace

import numpy as np

from gfcore.arrays import Floats
from gfcore.decoders.model.cold_start.acquisition import acquire
from gfcore.decoders.model.cold_start.proposals import propose_starts
from gfcore.decoders.model.prediction.predictor import Predictor
from gfcore.decoders.model.progress import Problem, Progress
from gfcore.decoders.model.search.metrics import recent_covariance
from gfcore.decoders.model.stream import OpenTail, Stretch
from gfcore.decoders.model.tracking.beam import track
from gfcore.decoders.model.tracking.outwards import retrack, train


def recover(problem: Problem) -> Progress:
    """Recover what the search's limit on work allows."""
    ends = {0, len(problem.stream)}
    progress = _track_from(problem, Progress.none(problem.stream), ends, problem.predictor)
    progress = _start_cold(problem, progress, until_verified=False)
    if progress.refused:
        progress = _retry(problem, replace(progress, predictor=None))
    return progress if progress.verified else replace(progress, predictor=None)


def _track_from(
    problem: Problem, progress: Progress, edges: set[int], predictor: Predictor | None = None
) -> Progress:
    """Track into the gaps that border on `edges`, and ask the digest if none remains.

    A `predictor` that stands at the start of the only gap saves training one.
    """
    for start, end in progress.gaps:
        if start in edges:
            progress = _track_forwards(problem, progress, start, end, predictor)
    for start, end in progress.gaps:
        if end in edges:
            progress = _track_backwards(problem, progress, start, end)
    return replace(progress, verified=not progress.gaps and problem.check(progress.samples))


def _track_forwards(
    problem: Problem, progress: Progress, start: int, end: int, predictor: Predictor | None
) -> Progress:
    predictor = predictor or _trained(problem, problem.before(progress, start))
    if predictor is None:
        return progress
    found = track(problem.stream[start:end], predictor, problem.search)
    anchored = progress.trusted[start - 1] if start else problem.around.sure[0]
    progress = progress.adding(found.moved(start), anchored & found.trusted_from_start)
    finished = start + len(found) == len(problem.stream)
    return replace(progress, predictor=predictor) if finished else progress


def _track_backwards(problem: Problem, progress: Progress, start: int, end: int) -> Progress:
    predictor = _trained(problem, problem.after(progress, end)[::-1])
    if predictor is None:
        return progress
    found = track(problem.stream[start:end][::-1], predictor, problem.search)
    anchored = progress.trusted[end] if end < len(problem.stream) else problem.around.sure[1]
    return progress.adding(found.reversed_to(end), anchored & found.trusted_from_start[::-1])


def _trained(problem: Problem, lead: Floats) -> Predictor | None:
    """A predictor that stands at the end of the (T, n) `lead`, if enough is known there."""
    # A few sources without a past are no obstacle: they are only less certain at first.
    if not len(lead) or np.isnan(lead[-1, problem.stream.given :]).mean() > 0.5:
        return None
    return train(problem.stream, lead, _variances(problem, lead), problem.search)


def _start_cold(problem: Problem, progress: Progress, until_verified: bool) -> Progress:
    """Start cold inside the widest gap, for as long as that gets anywhere."""
    while progress.gaps:
        start, end = max(progress.gaps, key=lambda gap: gap[1] - gap[0])
        progress, advanced = _start_in_gap(problem, progress, start, end, until_verified)
        if not advanced:
            break
    return progress


def _start_in_gap(
    problem: Problem, progress: Progress, start: int, end: int, until_verified: bool
) -> tuple[Progress, bool]:
    """Try starting points until one leads somewhere, and say whether one did.

    With `until_verified`, an attempt that the digest refuses is undone, and the next one is made.
    """
    gap = problem.stream[start:end]
    for order, point in propose_starts(gap, problem.timeline(progress), problem.search):
        attempt = start, end, order, point.stretch.start
        if attempt in progress.attempts:
            continue
        progress = replace(progress, attempts=progress.attempts | {attempt})
        match acquire(problem, progress, start, end, order, point):
            case OpenTail() as tail:
                progress = replace(progress, tail=tail)
            case (stretch, sound):
                progress = progress.adding(stretch, np.full(len(stretch), sound))
                progress = _track_from(problem, progress, {stretch.start, stretch.end})
                if not (until_verified and progress.refused):
                    return progress, True
                progress = progress.without(start, end)
    return progress, False


def _retry(problem: Problem, refused: Progress) -> Progress:
    """Some sample slipped, or a payload was altered. Only the first can be cured.

    Track again from the best part, with what the first pass learned; then start afresh.
    """
    whole = Stretch(0, refused.samples, refused.confidence)
    variances = _variances(problem, problem.timeline(refused))
    again = retrack(problem.stream, problem.around.before, whole, variances, problem.search)
    if len(again) == len(whole) and problem.check(again.samples):
        return replace(refused, samples=again.samples, verified=True)
    afresh = _start_cold(problem, refused.without(0, len(whole)), until_verified=True)
    return afresh if afresh.verified else replace(refused, tail=afresh.tail)


def _variances(problem: Problem, signal: Floats) -> Floats:
    """The latest variances of a (T, n) signal, as a diagonal matrix."""
    return np.diag(recent_covariance(signal - problem.stream.centres).diagonal())
