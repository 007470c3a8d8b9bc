"""Binary fields: a starting point in a signal that is loud but smooth.

The XOR of two coded samples is the coded XOR, and between near values it has few high Gray bits,
so it can be found however far both lie from the centre. A run of such XORs fixes the signal but
for one XOR constant per source. Only the right constant makes the carries add up to a smooth
curve, and that singles out one solution.
"""

import numpy as np

from gfcore.arrays import Floats, Ints
from gfcore.decoders.model.cold_start.probing import StartingPoint
from gfcore.decoders.model.search import Search
from gfcore.decoders.model.search.metrics import recent_covariance
from gfcore.decoders.model.search.ordered_statistics import Code, fix_reliable_bits
from gfcore.decoders.model.stream import Stream, Stretch

#: Every symbol of every source gets a score, which is too slow in larger fields.
_MAX_BITS = 12
#: XORs in a run. More pin the constant better, and are less often all right.
_RUN = 7
#: Any two of this many least reliable bits may be wrong.
_FLIPS = 48


def find_smooth_start(stream: Stream, search: Search, probes: int) -> StartingPoint | None:
    """Look for a smooth run among `probes` samples in the middle of the stream."""
    code, first = search.code, max(len(stream) - probes, 0) // 2
    if code is None or code.bits > _MAX_BITS or len(stream) <= _RUN:
        return None
    solutions = stream.solutions[first : first + probes].astype(np.int64)
    steps, costs = _likeliest(search, code, solutions[1:] ^ solutions[:-1], _step_costs(search))
    weakest = np.lib.stride_tricks.sliding_window_view(costs, _RUN).max(axis=1)
    start = int(weakest.argmin())
    if weakest[start] > search.information:
        return None
    run = np.bitwise_xor.accumulate(np.insert(steps[start : start + _RUN], 0, 0, axis=0))
    constant, cost = _likeliest(search, code, solutions[[start]], _roughness(run, code.bits))
    samples = (constant ^ run).astype(float)
    confidence = np.full(len(run), search.information - max(cost[0], weakest[start]))
    covariance = recent_covariance(samples - stream.centres[stream.given :])
    return StartingPoint(Stretch(first + start, samples, confidence), covariance)


def _gray_bits(bits: int) -> Ints:
    """The Gray code of every symbol: (2^bits, bits)."""
    symbols = np.arange(1 << bits)
    return np.asarray((symbols ^ symbols >> 1)[:, None] >> np.arange(bits) & 1)


def _step_costs(search: Search) -> Floats:
    """−log P of each XOR, for steps as large as the equations can comfortably resolve."""
    bits = search.field.bits
    step = np.exp(search.information / search.sources) / 32
    flips = np.minimum(step / (2 << np.arange(bits)), 0.5)
    costs = -np.log(np.where(_gray_bits(bits), flips, 1 - flips)).sum(axis=1)
    return np.tile(costs, (search.sources, 1))


def _roughness(run: Ints, bits: int) -> Floats:
    """−log P of each first symbol, from how smooth it makes the (T, u) `run`: (u, 2^bits)."""
    curves = (run[:, :, None] ^ np.arange(1 << bits)).astype(np.float32)
    energy = np.minimum(*((np.diff(curves, k, axis=0) ** 2).mean(axis=0) for k in (1, 2)))
    weights = (energy.astype(float) + 0.5) ** (-(len(run) - 2) / 2)
    return np.asarray(-np.log(weights / weights.sum(axis=1, keepdims=True)))


def _likeliest(search: Search, code: Code, solutions: Ints, table: Floats) -> tuple[Ints, Floats]:
    """For each of (T, u) `solutions`, find its coset's cheapest member under a (u, 2^r) table."""
    gray = _gray_bits(code.bits).T == 1
    margins = np.column_stack(
        [abs(table[:, ones].min(axis=1) - table[:, ~ones].min(axis=1)) for ones in gray]
    )
    ranking = np.argsort(-margins.ravel(), kind="stable")
    guess = table.argmin(axis=1).astype(np.uint16)
    starts = solutions.astype(np.uint16)
    for start in starts:
        order = fix_reliable_bits(code.rows, code.leads, ranking, code.bits, guess, start)
    rows = np.insert(code.rows[order[:_FLIPS]], 0, 0, axis=0)
    left, right = np.triu_indices(len(rows), 1)
    # With each source's place in the flat table in its high bits, one XOR makes the index.
    flips = np.vstack([rows[0], rows[left] ^ rows[right]]).astype(np.int64)
    places = flips | np.arange(len(table)) << code.bits
    costs = np.array([table.take(places ^ start).sum(axis=1) for start in starts])
    search.work += len(starts) * places.size // 5 + 20 * table.size
    return starts ^ flips[costs.argmin(axis=1)], costs.min(axis=1)
