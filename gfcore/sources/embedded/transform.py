"""A local cosine transform of any length, which can take counts to whole numbers and back.

A window is cut into an odd number of nearly equal blocks. Samples are folded across each cut by a
sine window. The blocks then take DCT-IVs, in pairs, but the last takes a DCT-II, so that the
window's end is even like its start. One block resolves a steady spectrum best, and many keep an
onset's bits where it is. Rounding adds noise of about half a count² to each coefficient.
"""

from functools import lru_cache

import numpy as np

from gfcore.arrays import Floats, Ints
from gfcore.sources.embedded.lifting import Lifting, cosine

#: A block's cost in time and memory is the square of its length.
LONGEST_BLOCK = 512
#: Shorter blocks resolve too little of the spectrum to be chosen.
SHORTEST_BLOCK = 11
#: The numbers of blocks to choose from, as multiples of the least.
MULTIPLES = (1, 3, 5, 9, 15)


class Transform:
    """Between (L,) samples and (blocks, bins) coefficients; a shorter block ends in a zero."""

    def __init__(self, samples: int, blocks: int) -> None:
        length, spare = divmod(samples, blocks)
        self.lengths = np.full(blocks, length)
        self.lengths[: spare - spare % 2] += 1
        self.lengths[-1] += spare % 2
        self._lifting = lifting = Lifting(samples)
        starts = np.cumsum(self.lengths) - self.lengths
        last = np.arange(starts[-1], samples)
        # The DCT-II wants an even length: an odd sample out is kept as its step from the last.
        even, odd = np.split(last, [len(last) - len(last) % 2])
        if len(even):
            lifting.add(odd, odd - 1, -np.ones(len(odd)))
        _fold(lifting, starts[1:], (length - 1) // 2)
        #: The cell that holds each coefficient, or one past the samples for none.
        self._cells = np.full((blocks, self.lengths.max()), samples)
        for size in (length, length + 1):
            firsts = 2 * np.flatnonzero(self.lengths[:-1:2] == size)
            if len(firsts):
                a, b = (starts[which, None] + np.arange(size) for which in (firsts, firsts + 1))
                lifting.exchange(a, b, _dct4(size))
                self._cells[firsts, :size], self._cells[firsts + 1, :size] = b, a
        self._cells[-1, : len(last)] = np.concatenate([_dct2(lifting, even), odd])
        self._samples = samples

    def analyse(self, window: Floats, rounded: bool) -> Floats:
        cells = np.append(window, 0.0)
        self._lifting.forward(cells, rounded)
        return cells[self._cells]

    def synthesise(self, coefficients: Floats, rounded: bool) -> Floats:
        cells = np.zeros(self._samples + 1)
        cells[self._cells] = coefficients
        self._lifting.backward(cells, rounded)
        return cells[:-1]


@lru_cache(32)
def transform(samples: int, blocks: int) -> Transform:
    return Transform(samples, blocks)


def block_counts(samples: int) -> list[int]:
    """The numbers of blocks that a window of this length may be cut into."""
    least = -(-samples // LONGEST_BLOCK) | 1
    return [least * m for m in MULTIPLES if m == 1 or least * m * SHORTEST_BLOCK <= samples]


def _fold(lifting: Lifting, cuts: Ints, reach: int) -> None:
    """Rotate each pair of samples that mirror one another in a cut."""
    offsets = np.arange(reach)
    turns = np.tile((reach - offsets - 0.5) / (8 * max(reach, 1)), len(cuts))
    lifting.rotate((cuts[:, None] + offsets).ravel(), (cuts[:, None] - 1 - offsets).ravel(), turns)


def _dct4(size: int) -> Floats:
    odd = 2 * np.arange(size) + 1
    wave = cosine(np.arange(8 * size) / (8 * size)) * np.sqrt(2 / size)
    return np.asarray(wave[np.outer(odd, odd) % (8 * size)])


def _dct2(lifting: Lifting, cells: Ints) -> Ints:
    """Add the steps of a DCT-II of even length n, and return its coefficients' cells.

    It is a Hartley transform of the reordered samples, and a rotation of each bin k with n − k.
    That Hartley transform is made from two of half its length, each its own inverse.
    """
    size, half = len(cells), len(cells) // 2
    if not size:
        return cells
    reordered = np.concatenate([cells[::2], cells[::-2]])
    bins = np.arange(half)
    wave = cosine(bins / half - 0.125) * np.sqrt(2 / half)
    odds, evens = reordered[::2], reordered[1::2]
    lifting.exchange(odds[None], evens[None], wave[np.outer(bins, bins) % half])
    k = np.arange(1, (half + 1) // 2)
    lifting.rotate(odds[k], odds[half - k], k / size)
    lifting.negate(odds[half - k])
    lifting.rotate(evens, odds, 0.125)
    lifting.negate(odds)
    hartley, k = np.concatenate([evens, odds]), bins[1:]
    lifting.rotate(hartley[k], hartley[size - k], 0.125 + k / (4 * size))
    return hartley
