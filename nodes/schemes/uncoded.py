"""No mixing. Under feedback this is selective repeat."""

import numpy as np

from gfcore.arrays import Symbols
from nodes.schemes.base import Draw, Scheme
from nodes.wire.messages import Fate


class Uncoded(Scheme):
    """Each window is forwarded as it comes, and spare budget repeats them in turn."""

    forwards = frozenset({Fate.INNOVATIVE})
    repairs_plainly = True
    repairs_by_mixing = False

    def weights(self, rank: int, draw: Draw) -> Symbols:
        turns = (draw.rng.integers(rank) + np.arange(draw.packets)) % rank
        return np.eye(rank, dtype=self.field.dtype)[turns]
