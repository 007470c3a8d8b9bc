import numpy as np
import pytest

from gfcore.alignment import calibrate, plane_wave_shifts
from gfcore.clustering import split_by_position


def test_calibration_finds_shifts_and_gains_despite_a_gap_and_a_dead_row():
    wave = np.random.default_rng(0).normal(size=1100)
    signals = np.array([wave[50:1050], 0.25 * wave[43:1043] + 9, 2 * wave[53:1053], [5.0] * 1000])
    signals[1, 100:120] = np.nan
    shifts, gains = calibrate(signals, max_shift=20)
    assert shifts.tolist() == [3, 10, 0, 3]
    assert gains == pytest.approx([1, 4, 0.5, 1], rel=0.02)


def test_a_wave_from_the_north_reaches_the_south_last():
    positions = np.array([[0.0, 0], [500, 0], [0, 300]])
    assert plane_wave_shifts(positions, 0, 1000, 100).tolist() == [30, 30, 0]


@pytest.mark.parametrize("count, groups", [(65, 2), (300, 5), (320, 5), (448, 7), (3, 3)])
def test_groups_partition_the_array_evenly(count, groups):
    split = split_by_position(np.random.default_rng(1).random((count, 2)), groups)
    assert sorted(np.concatenate(split)) == list(range(count))
    assert {len(group) for group in split} <= {count // groups, -(-count // groups)}


def test_two_villages_become_two_groups():
    positions = np.random.default_rng(2).random((20, 2))
    positions[::2] += [40, -70]
    assert {tuple(group % 2) for group in split_by_position(positions, 2)} == {(0,) * 10, (1,) * 10}
