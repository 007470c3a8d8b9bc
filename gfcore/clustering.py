"""Splitting an array by position into groups that are mixed apart."""

import numpy as np

from gfcore.arrays import Floats, Ints

#: The lattice search holds up to about this many sources, and fails well before 100.
MAX_CLUSTER = 64


def principal_axes(positions: Floats) -> Floats:
    """Unit vectors along and across (N, 2) positions, as rows; the same on every machine."""
    centred = positions - positions.mean(axis=0)
    (xx, xy), (_, yy) = centred.T @ centred
    # Rounded, so that the last bit of a sum cannot turn the axes of a square array.
    xy, difference = np.round(np.array([xy, xx - yy]) / (xx + yy or 1.0), 9) + 0.0
    angle = np.arctan2(2 * xy, difference) / 2
    return np.round([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]], 9)


def split_by_position(positions: Floats, groups: int) -> list[Ints]:
    """Split (N, 2) positions into compact groups of near-equal size, by repeated bisection.

    >>> [group.tolist() for group in split_by_position(np.array([[0, 0], [9, 0], [1, 0]]), 2)]
    [[0, 2], [1]]
    """
    if groups <= 1:
        return [np.arange(len(positions))]
    order = np.argsort(np.round(positions @ principal_axes(positions)[0], 6), kind="stable")
    first = groups // 2
    cut = -(-len(positions) * first // groups)
    halves = ((np.sort(order[:cut]), first), (np.sort(order[cut:]), groups - first))
    return [
        members[group]
        for members, count in halves
        for group in split_by_position(positions[members], count)
    ]
