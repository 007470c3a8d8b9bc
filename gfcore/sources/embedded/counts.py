"""The lossless string of counts: bit planes to the last, or some planes and then each count."""

import math
from dataclasses import dataclass

import numpy as np

from gfcore.arrays import Floats, Ints
from gfcore.sources.embedded.coder import (
    Coder,
    code_bit,
    code_choice,
    code_integer,
    stopped,
    written,
)
from gfcore.sources.embedded.coefficients import NEVER, best_transform, code_coefficients
from gfcore.sources.embedded.edges import NO_EDGES, Edges, code_edges, fit_edges
from gfcore.sources.embedded.forecast import PRIORS, code_counts
from gfcore.sources.embedded.header import RARE, Header
from gfcore.sources.embedded.rice import code_differences, flac_bytes
from gfcore.sources.embedded.transform import block_counts, transform

#: The way of coding counts in turn that follows the forecasts, which are numbered as `PRIORS`.
RICE = len(PRIORS)
#: Bit planes are not given up to save only this many bytes, as FLAC's size is a low estimate.
WORTH_OF_PLANES = 2
#: The share of the bytes that counts in turn leave under that estimate which planes may take.
SPARE_SHARE = 0.75


@dataclass(frozen=True)
class _Plan:
    """The encoder's choices. A reader starts from a blank one."""

    coefficients: Floats | None = None
    edges: Edges = NO_EDGES
    #: The length of the string at which the planes end, and how the counts follow then.
    end: int = NEVER
    way: int = 0


def write_counts(started: Coder, header: Header, reduced: Floats, ends: list[int]) -> bytes:
    """The string with the most bytes of planes that is no longer than a FLAC frame.

    `started` has written the header. Each of `ends` that the string passes will add a byte.
    """
    allowance, counts = flac_bytes(reduced), reduced.astype(np.int64)
    useful = [end for end in ends if end < allowance]
    coefficients = best_transform(header, reduced, [*useful, allowance], True)

    def write(plan: _Plan) -> tuple[float, bytes]:
        coder = started.copy()
        _code(coder, header, plan, max(ends, default=0), counts.copy())
        body = written(coder)
        size = len(body) + sum(end < len(body) for end in ends)
        return math.inf if stopped(coder) else size, body

    size, planes = write(_Plan(coefficients))
    if size > allowance:
        size, planes = min((size, planes), write(_without_edges(header, reduced)))
    if size <= allowance:
        return planes
    (least, shortest), way = min((write(_Plan(end=0, way=way)), way) for way in range(RICE + 1))
    if size <= least + WORTH_OF_PLANES:
        return planes
    spare = min(int(SPARE_SHARE * (allowance - least)), max(useful, default=0))
    plans = (_Plan(coefficients, end=end, way=way) for end in (spare, spare // 2) if end > 0)
    return next((body for size, body in map(write, plans) if size <= allowance), shortest)


def read_counts(coder: Coder, header: Header, ends: list[int]) -> tuple[Floats, bool]:
    """What a reader has of y, and whether that is exact."""
    blank = np.zeros(int(header.present.sum()), np.int64)
    values = _code(coder, header, _Plan(), max(ends, default=0), blank)
    return np.rint(values), not stopped(coder)


def _without_edges(header: Header, reduced: Floats) -> _Plan:
    """The planes that should be shortest in all, with the slopes at the ends taken out."""
    plans, varied = [], reduced - round(header.mean)
    for blocks in block_counts(len(varied))[:2]:
        cosines = transform(len(varied), blocks)
        for edges in fit_edges(varied, cosines):
            coefficients = cosines.analyse(varied - edges.curve(len(varied)), True)
            plans.append((np.log2(1 + np.abs(coefficients)).sum(), _Plan(coefficients, edges)))
    return min(plans, key=lambda plan: plan[0])[1]


def _code(coder: Coder, header: Header, plan: _Plan, last: int, counts: Ints) -> Floats:
    if not code_bit(coder, plan.end != NEVER, RARE):
        curve = code_edges(coder, plan.edges).curve(len(counts))
        return curve + code_coefficients(coder, header, plan.coefficients, NEVER, True)
    end = code_choice(coder, plan.end, last + 1)
    values = code_coefficients(coder, header, plan.coefficients, end, True)
    way = code_choice(coder, plan.way, RICE + 1)
    if way == RICE:
        known = code_differences(coder, counts)
    else:
        offset, deviation = _code_spread(coder, counts.astype(float) - header.mean)
        known = code_counts(coder, counts, header.mean + offset, deviation, PRIORS[way].spreads)
    values[:known] = counts[:known]
    return values


def _code_spread(coder: Coder, errors: Floats) -> tuple[float, float]:
    """Their median and their spread about it, which unlike the header's no spike moves."""
    median = float(np.median(errors))
    spread = 1.5 * float(np.median(np.abs(errors - median)))
    deviation = 2.0 ** code_choice(coder, min(int(spread / math.sqrt(2)).bit_length(), 31), 32)
    return deviation * code_integer(coder, round(median / deviation)), deviation
