"""Binary fields: ordered-statistics search among the solutions of C x = y over GF(2^r).

The solutions are an affine space over GF(2), and the Gray code x ^ (x >> 1) is linear there.
Neighbouring integers differ in one Gray bit, so a prediction makes each bit as reliable as the
nearest place where it flips is far. Fixing the most reliable independent bits picks one
solution; flipping the least reliable of those lists its rivals.
"""

import numpy as np
from numpy.typing import NDArray

from gfcore.arrays import Floats, Ints, Symbols
from gfcore.decoders.model.shortlist import keep_nearest
from gfcore.fields import Field
from gfcore.jit import float_kernel, kernel

Words = NDArray[np.uint16]

#: A solution set of up to 2^this members is enumerated whole.
_SMALL_SET_BITS = 8
#: The share of a solution's squared distance that its flipped bits may account for.
_FLIP_SHARE = 0.7


class OrderedSearch:
    """Ordered-statistics search among the solutions of (K, n) rows in reduced echelon form."""

    def __init__(self, field: Field, coefficients: Symbols) -> None:
        count = coefficients.shape[1]
        pivots = (coefficients != 0).argmax(axis=1)
        free = np.setdiff1d(np.arange(count), pivots)
        null_space = np.zeros((len(free), count), field.dtype)
        null_space[np.arange(len(free)), free] = 1
        null_space[:, pivots] = coefficients[:, free].T
        powers = 1 << np.arange(field.bits)
        rows = field.multiply(null_space[:, None], powers[:, None]).reshape(-1, count)
        self._rows = np.ascontiguousarray(rows, np.uint16)
        self._bits = field.bits
        # The Gray bit that each row alone has, numbered source · bits + bit; −1 for none yet.
        self._leads = np.full(len(rows), -1, np.int64)
        self._weights = np.ones(count)
        #: Work done so far, in units of about one candidate.
        self.work = 0

    def measure_by(self, whitener: Floats) -> None:
        """Weigh each source by its deviation under the (n, n) `whitener`, ignoring correlation."""
        self._weights = 1 / np.linalg.norm(np.linalg.inv(whitener), axis=1)
        self.work += 2 * whitener.size

    def nearest(
        self, solution: Floats, means: Floats, radius: float, gap: float, most: int, budget: int
    ) -> Floats:
        """List up to `most` solutions near `means`, as `LatticeSearch.nearest` does."""
        guess, costs = _reliabilities(means, self._weights, self._bits)
        start = solution.astype(np.uint16)
        ranking = np.argsort(-costs, kind="stable")
        rows = _fix_reliable_bits(self._rows, self._leads, ranking, self._bits, guess, start)
        flip_costs = costs[self._leads[rows]]
        if len(rows) <= _SMALL_SET_BITS:
            flip_costs[:], budget = 0, max(budget, 1 << len(rows))
        points, nodes = _flip(
            self._rows[rows], flip_costs, start, means, self._weights, radius, gap, most, budget
        )
        self.work += nodes + 4 * len(costs)
        return points


@kernel
def _reliabilities(means: Floats, weights: Floats, bits: int) -> tuple[Words, Floats]:
    """Return the nearest symbols, and the squared distance that flipping each Gray bit adds."""
    guess, costs = np.zeros(len(means), np.uint16), np.zeros(len(means) * bits)
    for i in range(len(means)):
        nearest = int(min(max(np.rint(means[i]), 0), (1 << bits) - 1))
        guess[i] = nearest
        for bit in range(bits):
            # Gray bit b flips at the odd multiples of 2^b: the middle of each block of 2^(b+1).
            edge = (nearest >> bit | 1) << bit
            across = edge if nearest < edge else edge - 1
            added = (across - means[i]) ** 2 - (nearest - means[i]) ** 2
            costs[i * bits + bit] = added * weights[i] ** 2
    return guess, costs


@kernel
def _fix_reliable_bits(
    rows: Words, leads: Ints, ranking: Ints, bits: int, guess: Words, solution: Words
) -> Ints:
    """Eliminate so that the first independent bits of `ranking` each lie in one row only.

    Moves `solution` to agree with `guess` in them, and returns the rows, least reliable first.
    Most leads carry over from the sample before, and cost nothing.
    """
    dimension, count = rows.shape
    owners = np.full(len(ranking), -1)
    for row in range(dimension):
        if leads[row] >= 0:
            owners[leads[row]] = row
    fixed, order = np.zeros(dimension, np.bool_), np.zeros(dimension, np.int64)
    left = dimension
    for position in ranking:
        if left == 0:
            break
        source, bit = position // bits, position % bits
        row = owners[position]
        if row < 0:
            for other in range(dimension):
                if not fixed[other] and _gray_bit(rows[other, source], bit):
                    row = other
                    break
            if row < 0:
                continue
            if leads[row] >= 0:
                owners[leads[row]] = -1
            leads[row] = position
            for other in range(dimension):
                if other != row and _gray_bit(rows[other, source], bit):
                    for k in range(count):
                        rows[other, k] ^= rows[row, k]
        left -= 1
        fixed[row], order[left] = True, row
    for row in range(dimension):
        source, bit = leads[row] // bits, leads[row] % bits
        if _gray_bit(solution[source] ^ guess[source], bit):
            for k in range(count):
                solution[k] ^= rows[row, k]
    return order


@kernel
def _gray_bit(value: int, bit: int) -> int:
    return (value >> bit ^ value >> (bit + 1)) & 1


@float_kernel
def _flip(
    rows: Words,
    costs: Floats,
    start: Words,
    means: Floats,
    weights: Floats,
    radius: float,
    gap: float,
    most: int,
    budget: int,
) -> tuple[Floats, int]:
    """Add sets of rows to `start`, in bands of their summed `costs`, which ascend."""
    dimension, count = rows.shape
    stack = np.zeros((dimension + 1, count), np.uint16)
    following, spent = np.zeros(dimension + 1, np.int64), np.zeros(dimension + 1)
    point, kept, squares = np.zeros(count), np.zeros((most, count)), np.zeros(most)
    for k in range(count):
        stack[0, k] = start[k]
    found, nodes = np.int64(0), 0
    covered, reach = -1.0, 2.0
    while True:
        depth, following[0], fresh = 0, 0, True
        while depth >= 0 and (nodes < budget or found == 0):
            if fresh and spent[depth] > covered:
                nodes += 1
                square = 0.0
                for k in range(count):
                    square += ((stack[depth, k] - means[k]) * weights[k]) ** 2
                if found == 0 or square < min(radius, squares[0] + gap):
                    for k in range(count):
                        point[k] = stack[depth, k]
                    found = keep_nearest(kept, squares, found, point, square)
            row = following[depth]
            fresh = row < dimension and spent[depth] + costs[row] <= reach
            if not fresh:
                depth -= 1
                continue
            for k in range(count):
                stack[depth + 1, k] = stack[depth, k] ^ rows[row, k]
            following[depth] = following[depth + 1] = row + 1
            spent[depth + 1] = spent[depth] + costs[row]
            depth += 1
        wanted = _FLIP_SHARE * min(radius, squares[0] + gap)
        if nodes >= budget or not reach < wanted or nodes >> min(dimension, 62):
            break
        covered, reach = reach, min(wanted, 1.3 * reach + 1)
    while found > 1 and squares[found - 1] > squares[0] + gap:
        found -= 1
    return kept[:found], nodes
