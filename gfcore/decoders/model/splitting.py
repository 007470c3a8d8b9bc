"""Splits a generation into blocks: sources that share equations with each other and no others."""

from dataclasses import dataclass, replace

import numpy as np

from gfcore.arrays import Floats, Ints
from gfcore.decoders.base import Equations
from gfcore.decoders.model.search import Search


@dataclass(frozen=True)
class Block:
    """u unsolved sources, and the rows of a generation that mix them."""

    #: (u,)
    sources: Ints
    equations: Equations

    def __len__(self) -> int:
        return len(self.sources)

    def solutions(self) -> Floats:
        """Any one solution of each sample's equations: (T, u)."""
        return np.ascontiguousarray(self.equations.particular()[self.sources].T, float)

    def search(self, limit: int) -> Search:
        """A search among those solutions, with a `limit` on its work."""
        return Search(self.equations.field, self.equations.coefficients[:, self.sources], limit)

    def check(self, samples: Floats) -> bool:
        """Whether the digest vouches for these (T, u) samples."""
        equations = self.equations
        trial = np.zeros((equations.sources, equations.length), equations.field.dtype)
        trial[self.sources] = samples.T % equations.field.order
        return bool(equations.vouched(trial)[self.sources].all())


def split(equations: Equations) -> list[Block]:
    """Group the unsolved sources that are linked by sharing rows, the smallest group first."""
    labels = np.arange(equations.sources)
    for row in equations.coefficients != 0:
        linked = np.zeros(equations.sources, bool)
        linked[labels[row]] = True
        labels[linked[labels]] = linked.argmax()
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    return [_block(equations, group) for group in sorted(groups, key=len) if len(group) > 1]


def _block(equations: Equations, sources: Ints) -> Block:
    rows = np.isin(equations.pivots, sources)
    own = replace(
        equations,
        coefficients=equations.coefficients[rows],
        payload=equations.payload[rows],
        coded_digests=equations.coded_digests[rows],
    )
    return Block(sources, own)
