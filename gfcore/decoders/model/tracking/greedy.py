"""The easy stretches of a track, in one kernel: each sample has one convincing candidate."""

import numpy as np

from gfcore.arrays import Floats
from gfcore.decoders.model.prediction.forecast import (
    Context,
    Model,
    advance,
    condition,
    forecast_terms,
)
from gfcore.decoders.model.search import Effort
from gfcore.decoders.model.search.lattice import Lattice
from gfcore.decoders.model.search.ordered_statistics import Code
from gfcore.decoders.model.search.solutions import nearest_solutions
from gfcore.decoders.model.tracking.evidence import SURE, log_likelihoods
from gfcore.jit import kernel

#: The first search of every sample.
NARROW = Effort(most=4, gap=20.0, rivals=1.0, budget=800)
#: A candidate this many nats behind a convincing one is no rival.
CLEAR_LEAD = 9.0


@kernel
def track_greedily(
    lattice: Lattice | None,
    code: Code | None,
    chance_radius: float,
    effort: Effort,
    model: Model,
    context: Context,
    solutions: Floats,
    centres: Floats,
    alphabet: tuple[float, float, float],
    samples: Floats,
    evidence: Floats,
) -> tuple[int, int]:
    """Decode (T, u) `solutions` until a sample is in doubt; return how many, and the work.

    Fills the last u columns of the centred (T, n) `samples` and the (T,) `evidence`, and moves
    `context` along. `alphabet` is the field's order, the top symbol and the rows' information.
    """
    order, top, information = alphabet
    given, work = samples.shape[1] - len(centres), 0
    for t in range(len(solutions)):
        terms = forecast_terms(model, context)
        means, whitener = condition(model, terms, samples[t, :given])
        for i in range(len(means)):
            means[i] += centres[i]
        points, nodes = nearest_solutions(lattice, code, solutions[t], means, chance_radius, effort)
        work += nodes + 10 * samples.shape[1]
        likelihoods = log_likelihoods(points, means, whitener, order, top)
        rival = -np.inf
        for m in range(1, len(points)):
            rival = max(rival, likelihoods[m])
        if not likelihoods[0] > max(SURE - information, rival + CLEAR_LEAD):
            return t, work
        evidence[t] = likelihoods[0] + information
        for i in range(len(means)):
            samples[t, given + i] = points[0, i] - centres[i]
        advance(model, context, terms, samples[t])
    return len(solutions), work
