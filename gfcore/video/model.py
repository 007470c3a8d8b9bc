"""The model decoder for video: the posterior mean under temporal, spatial and motion priors.

Each open pixel is revised from those around it, turn after turn, while the prior cools. A patch
whose digest matches is settled, and is firm ground for the next. The others may have frozen
around a mistake, so they start again from that ground, and their attempts are averaged.

A pixel's frames are expected to be near its eight neighbours, to change as those do, and to match
along the motion vectors (`prior`). A solution set of up to 1,024 members is weighed whole
(`listing`), and a larger one is searched (`searching`). Three attempts are averaged. A frame that
is in no equation is interpolated in time, along motion that nearby blocks share (`concealment`).
"""

from collections.abc import Sequence
from itertools import pairwise

from gfcore.arrays import Floats
from gfcore.decoders.base import Decoded, Equations
from gfcore.decoders.coset import Coset, without_spoilt_rows
from gfcore.decoders.similarity import solve_with_pairs
from gfcore.video.concealment import conceal
from gfcore.video.listing import Listing
from gfcore.video.patches import PatchGrid
from gfcore.video.scene import Patch, Scene
from gfcore.video.searching import Searching

#: The largest solution set that is listed. Listing is surer, and at this size as slow as searching.
_MAX_LISTED = 1 << 10
#: More attempts and more turns settle a few more patches, and cost time in proportion.
_ATTEMPTS, _TURNS = 3, 10
#: Heat falls by this factor each turn. Faster cooling freezes more mistakes.
_COOLING = 0.55
#: The turns of an attempt on which large sets are searched. A hot prior gives a search no aim.
_SEARCH_TURNS = (2, 6)


class ModelVideoDecoder:
    """Keeps nothing between generations, so they may come in any order."""

    def __init__(self, grid: PatchGrid) -> None:
        self._grid = grid

    def decode(self, patches: Sequence[Equations], generation: int) -> list[Decoded]:
        scene = Scene(self._grid, patches[0].sources, 1 << patches[0].field.bits)
        parts = [
            Patch(scene, number, without_spoilt_rows(equations))
            for number, equations in enumerate(patches)
        ]
        reached = [patch for patch in parts if patch.equations.rank]
        averages = _infer([patch for patch in reached if not _settle_if_still(patch)])
        conceal(scene, reached)
        estimates = {patch: patch.means() for patch in reached}
        for patch, average in averages.items():
            estimates[patch][patch.equations.heard] = average[patch.equations.heard]
        return [Decoded.judged(part.equations, part.best, estimates.get(part)) for part in parts]


def _settle_if_still(patch: Patch) -> bool:
    """Try equal frames first. One equation fixes a still patch, yet gives the prior no hold."""
    if patch.settle():
        return True
    still = solve_with_pairs(patch.equations, pairwise(range(patch.equations.sources)))
    if still is not None:
        patch.best[:] = still
    return patch.settle()


def _infer(patches: list[Patch]) -> dict[Patch, Floats]:
    """Settle what can be settled. Returns each other patch's (N, pixels) mean over attempts."""
    attempts: dict[Patch, list[Floats]] = {patch: [] for patch in patches}
    for attempt in range(_ATTEMPTS):
        revisers = {patch: _start(patch) for patch in attempts}
        for turn in range(_TURNS):
            for patch in list(attempts)[:: -1 if (attempt + turn) % 2 else 1]:
                if isinstance(revisers[patch], Listing) or turn in _SEARCH_TURNS:
                    revisers[patch].revise(attempt + turn, _COOLING**turn)
                    if patch.settle():
                        del attempts[patch]
        for patch, means in attempts.items():
            means.append(patch.means())
    return {patch: sum(means[1:], means[0]) / len(means) for patch, means in attempts.items()}


def _start(patch: Patch) -> Listing | Searching:
    patch.forget()
    coset = Coset(patch.equations)
    return Listing(patch, coset) if coset.size <= _MAX_LISTED else Searching(patch)
