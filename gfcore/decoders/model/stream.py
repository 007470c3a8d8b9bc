"""One block's samples as the search sees them: forwards or backwards, plain or differenced."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gfcore.arrays import Floats


@dataclass(frozen=True)
class Stream:
    """T samples of k sources that are known and u that are sought; n = k + u, the known first."""

    #: (T, k)
    known: Floats
    #: Any one solution of each sample's equations: (T, u).
    solutions: Floats
    #: (n,)
    centres: Floats
    #: (n, 2)
    positions: Floats
    #: The largest symbol, or infinity for differences, which have no range to keep to.
    top: float

    def __len__(self) -> int:
        return len(self.solutions)

    def __getitem__(self, times: slice) -> Self:
        return replace(self, known=self.known[times], solutions=self.solutions[times])

    @property
    def given(self) -> int:
        """The number of known sources."""
        return int(self.known.shape[1])

    def differenced(self, order: int) -> Self:
        """Differences of solutions solve the differences' equations, in a prime field."""
        if order == 0:
            return self
        return replace(
            self,
            known=np.diff(self.known, order, axis=0),
            solutions=np.diff(self.solutions, order, axis=0),
            centres=np.zeros_like(self.centres),
            top=np.inf,
        )
