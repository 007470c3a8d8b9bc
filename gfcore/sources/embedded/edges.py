"""The slopes at a window's two ends, taken out before the transform.

A cosine transform mirrors the window at its ends. A slope there becomes a corner, which leaks into
every frequency and, in a very smooth signal, buries what is there. An exponential with the same
corner takes the leak away.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gfcore.arrays import Floats
from gfcore.jit import kernel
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
        if not (self.first or self.last):
            return np.zeros(samples)
        start, end = _shapes(self.reach, samples)
        return np.rint((float(self.first) * start + float(self.last) * end) * 2.0**self.shift)


NO_EDGES = Edges()


def fit_edges(varied: Floats, cosines: Transform) -> list[Edges]:
    """For each reach, the slopes that leave the weakest coefficients least."""
    wanted, fits = cosines.analyse(varied, False).ravel(), []
    for reach in REACHES:
        *slopes, variance = _fit(_analysed_shapes(reach, len(varied), cosines), wanted)
        shift = min(int(np.sqrt(variance)).bit_length(), 31)
        fits.append(Edges(reach, shift, *(round(slope / 2**shift) for slope in slopes)))
    return fits


@lru_cache(64)
def _analysed_shapes(reach: int, samples: int, cosines: Transform) -> Floats:
    return np.array([cosines.analyse(one, False).ravel() for one in _shapes(reach, samples)])


@kernel
def _fit(shapes: Floats, wanted: Floats) -> tuple[float, float, float]:
    """Reweighted least squares on two (2, n) shapes: their slopes, and the lesser variance."""
    count, first, last, variance = len(wanted), 0.0, 0.0, 0.0
    squares = np.zeros(count)
    for _ in range(4):
        for k in range(count):
            squares[k] = (wanted[k] - first * shapes[0, k] - last * shapes[1, k]) ** 2
        aa = ab = bb = ay = by = 0.0
        for k in range(count):
            power = 0.0
            for other in range(k - SMOOTHING // 2, k + SMOOTHING // 2 + 1):
                power += squares[min(max(other, 0), count - 1)]
            a, b = shapes[0, k], shapes[1, k]
            weight = 1 / (power / SMOOTHING + 1)
            aa, ab, bb = aa + weight * a * a, ab + weight * a * b, bb + weight * b * b
            ay, by = ay + weight * a * wanted[k], by + weight * b * wanted[k]
        determinant = aa * bb - ab * ab
        if not determinant > 1e-15 * aa * bb:
            # The window is too short to tell its two ends apart.
            return 0.0, 0.0, 0.0
        first, last = (bb * ay - ab * by) / determinant, (aa * by - ab * ay) / determinant
        variance = min(aa, bb) / determinant
    return first, last, variance


def code_edges(coder: Coder, edges: Edges) -> Edges:
    if not code_bit(coder, bool(edges.first or edges.last), RARE):
        return NO_EDGES
    reach = REACHES[code_choice(coder, REACHES.index(edges.reach), len(REACHES))]
    shift = code_choice(coder, edges.shift, 32)
    return Edges(reach, shift, code_integer(coder, edges.first), code_integer(coder, edges.last))


@lru_cache(64)
def _shapes(reach: int, samples: int) -> tuple[Floats, Floats]:
    start = np.zeros(samples)
    start[: 32 * reach] = reach * np.cumprod(np.full(min(samples, 32 * reach), 1 - 1 / reach))
    return start, start[::-1]
