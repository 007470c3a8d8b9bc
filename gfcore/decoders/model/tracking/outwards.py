"""Grows a stretch of samples in both directions."""

import numpy as np

from gfcore.arrays import Floats
from gfcore.decoders.model.memory import HISTORY
from gfcore.decoders.model.prediction.predictor import Predictor
from gfcore.decoders.model.search import Search
from gfcore.decoders.model.stream import Stream, Stretch
from gfcore.decoders.model.tracking.beam import track

#: The most times that a stretch is tracked again.
_ROUNDS = 3
#: A run of this many trusted samples is worth tracking again from.
_CORE = 5


def train(stream: Stream, lead: Floats, covariance: Floats, search: Search) -> Predictor:
    """Return a predictor that stands at the end of the (T, n) `lead`, NaN where unknown."""
    predictor = Predictor(stream.positions, covariance)
    present = ~np.asarray(np.isnan(lead).all(axis=1))
    # One empty row marks a gap as well as many do.
    lead = lead[present | np.append(False, present[:-1])][-HISTORY:]
    predictor.learn_long(lead - stream.centres)
    search.work += predictor.work(len(lead))
    return predictor


def track_outwards(
    stream: Stream, past: Floats, seed: Stretch, covariance: Floats, search: Search
) -> Stretch:
    """Track both ways from `seed`, learning also from the (T, n) `past`.

    A track's first steps are taken with a predictor that knows little, and may slip unnoticed.
    So while any are in doubt, all is tracked again from the best part, with what was learned.
    """
    stretch = _one_pass(stream, past, seed, covariance, search)
    return retrack(stream, past, stretch, covariance, search)


def retrack(
    stream: Stream, past: Floats, stretch: Stretch, covariance: Floats, search: Search
) -> Stretch:
    """Track `stretch` again from its longest trusted run, for as long as that helps."""
    for _ in range(_ROUNDS):
        core = stretch.core()
        if not _CORE <= len(core) < len(stream) or search.exhausted:
            break
        training = _join(past, stream.beside(stretch))
        before, stretch = stretch, _one_pass(stream, training, core, covariance, search)
        if stretch.trusted.sum() <= before.trusted.sum():
            return max(stretch, before, key=len)
    return stretch


def _one_pass(
    stream: Stream, past: Floats, seed: Stretch, covariance: Floats, search: Search
) -> Stretch:
    if seed.end < len(stream):
        predictor = train(stream, _join(past, stream.beside(seed)), covariance, search)
        seed = seed.followed_by(track(stream[seed.end :], predictor, search))
    if seed.start > 0:
        predictor = train(stream, _join(past[::-1], stream.beside(seed)[::-1]), covariance, search)
        behind = track(stream[: seed.start][::-1], predictor, search)
        seed = behind.reversed_to(seed.start).followed_by(seed)
    return seed


def _join(earlier: Floats, later: Floats) -> Floats:
    """Two signals with a gap between them."""
    return np.vstack([earlier, np.full(later.shape[1], np.nan), later])
