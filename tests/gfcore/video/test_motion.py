import numpy as np
import pytest

from gfcore.video import PatchGrid, motion_notes, note_limit
from gfcore.video.motion import read_motion

MIDDLE = 4


@pytest.mark.parametrize("step", [(0, 0), (2, -3), (-10, 10)])
def test_a_pan_is_found(pan, step):
    notes = motion_notes(pan(3, 48, 48, step), PatchGrid(48, 48))[MIDDLE]
    motion = read_motion(notes, 3, 16, 16)
    assert motion.noted.tolist() == [False, True, True]
    assert (motion.vectors[1:] == np.reshape(step, (2, 1, 1))).all()
    assert motion.mismatch[1:].max() < 0.1


def test_a_third_of_a_pixel_is_found(pan):
    first = pan(1, 48, 49)[0].astype(float)
    frames = np.rint([first[:, :-1], (2 * first[:, :-1] + first[:, 1:]) / 3]).astype(np.uint8)
    motion = read_motion(motion_notes(frames, PatchGrid(48, 48))[MIDDLE], 2, 16, 16)
    assert (motion.vectors[1] == np.reshape([0, 1 / 3], (2, 1, 1))).all()


def test_the_mismatch_is_right_within_a_factor_of_two(pan):
    frames = pan(2, 48, 48)
    frames[1] += 2 * (np.indices((48, 48), np.uint8).sum(axis=0, dtype=np.uint8) % 2)
    motion = read_motion(motion_notes(frames, PatchGrid(48, 48))[MIDDLE], 2, 16, 16)
    assert 1 <= motion.mismatch[1].min() <= motion.mismatch[1].max() <= 4


@pytest.mark.parametrize(("size", "limit"), [(16, 8), (20, 18), (4, 2), (64, 30)])
def test_notes_stay_within_their_limit(pan, size, limit):
    grid = PatchGrid(21, 35, size)
    notes = motion_notes(pan(2, 21, 35), grid)
    assert len(notes) == grid.count
    assert max(len(note[1]) for note in notes) == note_limit(grid) == limit


def test_one_frame_has_no_notes(pan):
    assert motion_notes(pan(1), PatchGrid(32, 32)) == [{}] * 4


def test_malformed_notes_count_as_none():
    motion = read_motion({0: bytes(8), 1: b"short", 7: bytes(8), -1: bytes(8)}, 3, 16, 16)
    assert not motion.noted.any()
    assert not motion.vectors.any()
