"""The paper's yardstick: try every member of the solution set, and keep the likeliest."""

import numpy as np

from gfcore.arrays import Floats, Ints
from gfcore.decoders.base import Decoded, Equations, SearchTooLargeError, Sources
from gfcore.decoders.coset import Coset, without_spoilt_rows
from gfcore.decoders.similarity import closest_pairs, judge_solution
from gfcore.fields import Field
from gfcore.jit import kernel

#: Candidates for each sample: one equation short at up to 16 bits, or two short at up to 8.
MAX_CANDIDATES = 1 << 16
#: Candidates listed at a time. More would leave the cache; fewer would cost calls.
_BATCH = 1 << 10
#: Sensors at one spot count as this share of the widest pair apart, which keeps weights finite.
_CLOSEST = 1e-3
#: The weight of a sample's distance from its centre: only enough to settle ties.
_TIE_BREAK = 1e-9


def refuses(
    field: Field, sources: int, rank: int, max_candidates: int = MAX_CANDIDATES
) -> str | None:
    """Why `rank` equations on so many sources leave too much to list, or None if they do not."""
    bits = field.bits * (sources - rank)
    if rank == 0 or bits <= 0 or 1 << bits <= max_candidates:
        return None
    return (
        f"{rank} equations on {sources} sources in {field} leave 2^{bits} candidates for each "
        f"sample, past the limit of {max_candidates:,}; raise receiver.max_candidates or "
        'coding.discard_bits, or use the "model" decoder'
    )


def warm_up(field: Field) -> None:
    """Compile or load the search's kernel, which is the same in every field."""
    one, pairs = np.zeros((1, 1), np.int64), np.zeros((0, 2), np.int64)
    _keep_best(one, one, field.order, 2, np.zeros(1), pairs, np.zeros(0), one, np.zeros(1))


class MleDecoder:
    """Exhaustive maximum likelihood, from the same knowledge as `SimilarityDecoder`.

    Along the tree of closest pairs, x_i − x_j is Gaussian about the difference of their centres,
    with a variance in proportion to their distance. Samples are taken one by one.
    """

    def __init__(self, sources: Sources, max_candidates: int = MAX_CANDIDATES) -> None:
        self._sources = sources
        self._max_candidates = max_candidates

    def decode(self, equations: Equations, generation: int) -> Decoded:
        """Raises SearchTooLargeError if a sample has more than `max_candidates` candidates."""
        equations = without_spoilt_rows(equations)
        if equations.rank == 0:
            return Decoded.judged(equations, equations.particular())
        heard = int(equations.heard.sum())
        if reason := refuses(equations.field, heard, equations.rank, self._max_candidates):
            raise SearchTooLargeError(f"mle: {reason}")
        best = self._best(equations, Coset(equations))
        return judge_solution(equations, self._fill_unheard(equations, best))

    def _best(self, equations: Equations, coset: Coset) -> Ints:
        heard = np.flatnonzero(equations.heard)
        tree = closest_pairs(self._sources.positions[heard])
        pairs = heard[np.array([pair[:2] for pair in tree], np.int64).reshape(-1, 2)]
        distances = np.array([pair[2] for pair in tree])
        weights = 1 / np.maximum(distances / (distances.max(initial=0) or 1), _CLOSEST)
        field = equations.field
        particular = equations.particular().astype(np.int64)
        best, costs = particular.copy(), np.full(equations.length, np.inf)
        centres = np.array(self._sources.centres, float)
        for start in range(0, coset.size, _BATCH):
            offsets = coset.offsets(start, start + _BATCH)
            _keep_best(
                particular, offsets, field.order, 1 << field.bits, centres, pairs, weights,
                best, costs,
            )  # fmt: skip
        return best

    def _fill_unheard(self, equations: Equations, windows: Ints) -> Ints:
        """A source in no equation follows the closest one that is in some."""
        positions, centres = self._sources.positions, self._sources.centres
        heard = np.flatnonzero(equations.heard)
        for source in np.flatnonzero(~equations.heard):
            closest = heard[np.linalg.norm(positions[heard] - positions[source], axis=1).argmin()]
            moved = np.rint(windows[closest] + (centres[source] - centres[closest]))
            windows[source] = np.clip(moved, 0, (1 << equations.field.bits) - 1)
        return windows


@kernel
def _keep_best(
    particular: Ints,
    offsets: Ints,
    order: int,
    levels: int,
    centres: Floats,
    pairs: Ints,
    weights: Floats,
    best: Ints,
    costs: Floats,
) -> None:
    """Update each sample's `best` candidate and its cost from one batch of offsets."""
    sources, count = offsets.shape
    members = np.empty((sources, count), np.int64)
    cost = np.empty(count)
    for sample in range(particular.shape[1]):
        for c in range(count):
            cost[c] = 0.0
        for n in range(sources):
            base, centre = particular[n, sample], centres[n]
            for c in range(count):
                total = base ^ offsets[n, c] if order == levels else base + offsets[n, c]
                value = total - order if total >= order else total
                members[n, c] = value
                cost[c] += _TIE_BREAK * (value - centre) ** 2 if value < levels else np.inf
        for k in range(len(pairs)):
            i, j = pairs[k, 0], pairs[k, 1]
            weight, expected = weights[k], centres[i] - centres[j]
            for c in range(count):
                cost[c] += weight * (members[i, c] - members[j, c] - expected) ** 2
        for c in range(count):
            if cost[c] < costs[sample]:
                costs[sample] = cost[c]
                for n in range(sources):
                    best[n, sample] = members[n, c]
