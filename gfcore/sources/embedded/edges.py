"""The slopes at a window's two ends, taken out before the transform.

A cosine transform mirrors the window at its ends. A slope there becomes a corner, which leaks into
every frequency and, in a very smooth signal, buries what is there. An exponential with the same
corner takes the leak away.
"""

from typing import NamedTuple

import numpy as np

from gfcore.arrays import Floats
from gfcore.sources.embedded.coder import Coder, code_bit, code_choice, code_integer
from gfcore.sources.embedded.header import RARE
from gfcore.sources.embedded.transform import Transform

#: The exponentials fall by 1/e in about these many samples.
REACHES = (2, 4, 8, 16)
#: The neighbouring coefficients over which the spectrum is averaged to weigh each in the fit.
SMOOTHING = 7


class Edges(NamedTuple):
    """The slopes are `first` and `last` times 2^shift."""

    reach: int = REACHES[0]
    shift: int = 0
    first: int = 0
    last: int = 0

    def curve(self, samples: int) -> Floats:
        """(L,) whole numbers."""
        start, end = _shapes(self.reach, samples)
        return np.rint((float(self.first) * start + float(self.last) * end) * 2.0**self.shift)


NO_EDGES = Edges()


def fit_edges(varied: Floats, cosines: Transform, reach: int) -> Edges:
    """The slopes that leave the weakest coefficients least, by reweighted least squares."""
    start, end, wanted = (
        cosines.analyse(one, False).ravel() for one in (*_shapes(reach, len(varied)), varied)
    )
    shapes, left = np.array([start, end]), wanted
    for _ in range(4):
        power = np.convolve(np.pad(left**2, SMOOTHING // 2, "edge"), np.ones(SMOOTHING), "valid")
        weighted = shapes / (power / SMOOTHING + 1)
        covariance = np.linalg.pinv(weighted @ shapes.T)
        slopes = covariance @ weighted @ wanted
        left = wanted - slopes @ shapes
    shift = min(int(np.sqrt(covariance.diagonal().min())).bit_length(), 31)
    return Edges(reach, shift, *(round(slope / 2**shift) for slope in slopes.tolist()))


def code_edges(coder: Coder, edges: Edges) -> Edges:
    if not code_bit(coder, bool(edges.first or edges.last), RARE):
        return NO_EDGES
    reach = REACHES[code_choice(coder, REACHES.index(edges.reach), len(REACHES))]
    shift = code_choice(coder, edges.shift, 32)
    return Edges(reach, shift, code_integer(coder, edges.first), code_integer(coder, edges.last))


def _shapes(reach: int, samples: int) -> tuple[Floats, Floats]:
    start = np.zeros(samples)
    start[: 32 * reach] = reach * np.cumprod(np.full(min(samples, 32 * reach), 1 - 1 / reach))
    return start, start[::-1]
