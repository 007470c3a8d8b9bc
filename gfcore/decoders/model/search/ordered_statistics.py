"""Binary fields: ordered-statistics search among the solutions of C x = y over GF(2^r).

The solutions are an affine space over GF(2), and the Gray code x ^ (x >> 1) is linear there.
Neighbouring integers differ in one Gray bit, so a prediction makes each bit as reliable as the
nearest place where it flips is far. Fixing the most reliable independent bits picks one
solution; flipping the least reliable of those lists its rivals.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gfcore.arrays import Floats, Ints, Symbols
from gfcore.decoders.model.search.null_space import null_space
from gfcore.decoders.model.search.shortlist import Effort, keep_nearest
from gfcore.fields import Field
from gfcore.jit import float_kernel, kernel

Words = NDArray[np.uint16]

#: A solution set of up to 2^this members is enumerated whole.
_SMALL_SET_BITS = 8
#: The share of a solution's squared distance that its flipped bits may account for.
_FLIP_SHARE = 0.7
#: A candidate costs as much as this many nodes of a lattice search.
_NODE_WORK = 4
#: Bits are ranked by counting, on a logarithmic scale with this many grades to a factor of e.
_GRADES_PER_NAT = 16
_GRADES = 256


class Code(NamedTuple):
    """The differences between solutions: D = (n − K)·r vectors over GF(2), changed in place."""

    #: (D, n)
    rows: Words
    #: The Gray bit that each row alone has, numbered source · r + bit; −1 for none yet: (D,).
    leads: Ints
    #: 1 / deviation: (n,).
    weights: Floats
    bits: int

    @classmethod
    def of(cls, field: Field, coefficients: Symbols) -> Self:
        """Spell out the null space of (K, n) reduced rows, bit by bit."""
        count, powers = coefficients.shape[1], 1 << np.arange(field.bits)
        spelled = field.multiply(null_space(field, coefficients)[:, None], powers[:, None])
        rows = np.ascontiguousarray(spelled.reshape(-1, count), np.uint16)
        return cls(rows, np.full(len(rows), -1, np.int64), np.ones(count), field.bits)

    def measure_by(self, whitener: Floats) -> int:
        """Weigh sources by their deviations, ignoring correlation. Returns the work that took."""
        self.weights[:] = 1 / np.linalg.norm(np.linalg.inv(whitener), axis=1)
        return 2 * whitener.size


@kernel
def nearest_words(
    code: Code, solution: Floats, means: Floats, radius: float, effort: Effort
) -> tuple[Floats, int]:
    """Search within the squared `radius`. Returns the solutions and the work."""
    guess, costs = _reliabilities(means, code.weights, code.bits)
    start = np.zeros(len(means), np.uint16)
    for i in range(len(means)):
        start[i] = solution[i]
    order = fix_reliable_bits(code.rows, code.leads, _ranked(costs), code.bits, guess, start)
    flip_costs = np.zeros(len(order))
    if len(order) > _SMALL_SET_BITS:
        for k in range(len(order)):
            flip_costs[k] = costs[code.leads[order[k]]]
    points, nodes = _flip(code, order, flip_costs, start, means, radius, effort)
    return points, _NODE_WORK * nodes + 3 * len(costs)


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
def _ranked(costs: Floats) -> Ints:
    """The positions of `costs`, from the largest down, to within a grade."""
    grades, ranking = np.zeros(len(costs), np.int64), np.zeros(len(costs), np.int64)
    starts = np.zeros(_GRADES + 1, np.int64)
    for k in range(len(costs)):
        level = _GRADES_PER_NAT * np.log(1 + abs(costs[k]))
        grades[k] = _GRADES - 1 - int(level) if level < _GRADES else 0
        starts[grades[k] + 1] += 1
    for grade in range(_GRADES):
        starts[grade + 1] += starts[grade]
    for k in range(len(costs)):
        ranking[starts[grades[k]]] = k
        starts[grades[k]] += 1
    return ranking


@kernel
def fix_reliable_bits(
    rows: Words, leads: Ints, ranking: Ints, bits: int, guess: Words, solution: Words
) -> Ints:
    """Eliminate so that the first independent bits of `ranking` each lie in one row only.

    Moves `solution` to agree with `guess` in them, and returns the rows, least reliable first.
    Most leads carry over from the sample before, and cost nothing.
    """
    dimension, count = rows.shape
    owners = np.zeros(len(ranking), np.int64)
    for position in range(len(ranking)):
        owners[position] = -1
    for row in range(dimension):
        if leads[row] >= 0:
            owners[leads[row]] = row
    fixed, order = np.zeros(dimension, np.int64), np.zeros(dimension, np.int64)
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
        fixed[row], order[left] = 1, row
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
    code: Code,
    order: Ints,
    costs: Floats,
    start: Words,
    means: Floats,
    radius: float,
    effort: Effort,
) -> tuple[Floats, int]:
    """Add sets of rows to `start`, in bands of their summed `costs`, which ascend with `order`."""
    rows, weights = code.rows, code.weights
    most, gap, budget = (
        effort.most,
        effort.gap,
        max(effort.budget // _NODE_WORK, 1 << _SMALL_SET_BITS),
    )
    dimension, count = rows.shape
    stack = np.zeros((dimension + 1, count), np.uint16)
    following, spent = np.zeros(dimension + 1, np.int64), np.zeros(dimension + 1)
    point, kept, squares = np.zeros(count), np.zeros((most, count)), np.zeros(most)
    for k in range(count):
        stack[0, k] = start[k]
    found = nodes = most - most  # A literal 0 would compile `keep_nearest` twice.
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
                stack[depth + 1, k] = stack[depth, k] ^ rows[order[row], k]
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
