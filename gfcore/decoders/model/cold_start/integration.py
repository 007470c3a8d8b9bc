"""Prime fields: from differences back to the signal, by finding one integration constant a source.

The constants solve the first sample's equations, so this is one more closest-point problem.
Its prediction is that the window's mean lies near the centres. A signal that drifts may defeat
that, but then the window before offers a second set of equations on nearly the same sample.
"""

from dataclasses import dataclass

import numpy as np

from gfcore.arrays import Floats
from gfcore.decoders.model.search import Effort, Search
from gfcore.decoders.model.search.metrics import ROUNDING, measure_by_shape, whitened_squares
from gfcore.decoders.model.stream import OpenTail

_EFFORT = Effort(most=24, gap=np.inf, rivals=20.0, budget=40_000)
_JOINT_EFFORT = Effort(most=24, gap=np.inf, rivals=20.0, budget=1_000_000)
#: Differences to either side from which the one between two windows is interpolated.
_SIDE = 3


@dataclass(frozen=True)
class Constants:
    """Candidates for a signal's first sample, the likeliest first."""

    #: (M, u)
    values: Floats
    #: Of the first, as in `Search.surprise`.
    surprise: float


def from_mean(sums: Floats, solution: Floats, centres: list[Floats], search: Search) -> Constants:
    """The constants that bring the mean of the (T, u) running `sums` near one of `centres`.

    `solution` (u,) solves the first sample's equations.
    """
    phase = (np.arange(len(sums)) + 0.5) * np.pi / len(sums)
    # A taper keeps strong oscillations from leaking into the mean.
    taper = np.sin(phase) ** 2 / (np.sin(phase) ** 2).sum()
    middle = taper @ sums
    # The mean is about as uncertain as the slowest oscillations are strong, and in their pattern.
    slow = (taper * np.cos(np.arange(1, 4)[:, None] * phase)) @ (sums - middle)
    spread = np.diag(2 * (slow**2).mean(axis=0) + 0.003 * sums.var(axis=0) + 1)
    identity = np.eye(len(middle))
    values, surprises = [], []
    for shape in (spread, identity, spread + 10 * slow.T @ slow, identity + 30):
        whitener = measure_by_shape(search, shape)
        for centre in centres:
            values.append(search.shortlist(solution, centre - middle, _EFFORT))
            squares = whitened_squares(values[-1] + middle - centre, whitener)
            surprises.append(search.surprise(squares.sum(axis=1)))
    return _ranked(np.vstack(values), np.concatenate(surprises))


def from_tail(
    sums: Floats, solution: Floats, centres: Floats, end: OpenTail, search: Search
) -> Constants | None:
    """The constants that let `sums` continue smoothly from the window before.

    The first sample here and the last one there are sought together, in twice the dimension.
    """
    if min(len(sums), len(end.samples)) <= 8 * _SIDE:
        return None
    step, variances = _missing_step(np.diff(end.samples, axis=0), np.diff(sums, axis=0))
    count, (rank, other_rank) = len(step), (len(search.coefficients), len(end.coefficients))
    rows = np.zeros((rank + other_rank, 2 * count), search.coefficients.dtype)
    rows[:rank, :count], rows[rank:, count:] = search.coefficients, end.coefficients
    joint = Search(search.field, rows)
    # The level may use up all that the equations have left once the step is paid for.
    room = np.exp(joint.information / count - np.log(variances).mean() / 2) / 25
    level = min(room, search.field.order / 4) ** 2 * np.eye(count)
    whitener = measure_by_shape(
        joint, np.block([[level, level], [level, level + np.diag(variances)]])
    )
    first = centres - sums.mean(axis=0)
    means = np.concatenate([first, first - step])
    points = joint.shortlist(np.concatenate([solution, end.samples[-1]]), means, _JOINT_EFFORT)
    search.work += joint.work
    surprises = joint.surprise(whitened_squares(points - means, whitener).sum(axis=1))
    return _ranked(points[:, :count], surprises)


def _missing_step(before: Floats, after: Floats) -> tuple[Floats, Floats]:
    """Interpolate the difference between two (T, u) runs of them, with its error variance."""
    spans = np.concatenate(
        [np.lib.stride_tricks.sliding_window_view(run, 2 * _SIDE + 1, 0) for run in (before, after)]
    ).transpose(1, 0, 2)
    wanted, around = spans[:, :, [_SIDE]], np.delete(spans, _SIDE, axis=2)
    gram = around.transpose(0, 2, 1) @ around
    gram += np.eye(2 * _SIDE) * (1 + 1e-9 * gram[:, :1, :1])
    weights = np.linalg.solve(gram, around.transpose(0, 2, 1) @ wanted)
    step = (np.vstack([before[-_SIDE:], after[:_SIDE]]).T * weights[:, :, 0]).sum(axis=1)
    return step, ((wanted - around @ weights) ** 2).mean(axis=(1, 2)) + ROUNDING


def _ranked(values: Floats, surprises: Floats) -> Constants:
    ranked = values[np.argsort(-surprises, kind="stable")]
    firsts = np.sort(np.unique(ranked, axis=0, return_index=True)[1])
    return Constants(ranked[firsts[: _EFFORT.most]], float(surprises.max()))
