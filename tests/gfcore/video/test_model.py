"""The model decoder's quality, on noisy moving textures that defeat the paper's decoder."""

import numpy as np
import pytest

from gfcore import make_field
from gfcore.decoders.base import Status
from gfcore.video import PatchGrid

both_kinds = pytest.mark.parametrize("kind", ["binary", "prime"])
GRID = PatchGrid(48, 48)


def psnr(output, frames, bits=8):
    return 10 * np.log10((2**bits - 1) ** 2 / max(np.mean((output - frames) ** 2), 1e-9))


@both_kinds
def test_two_of_three_equations_are_enough_with_motion(pan, send, receive, kind):
    field, frames = make_field(kind, 5), pan(3, 48, 48, (1, -2), bits=5, noise=1.5)
    patches = send(field, frames, GRID, 2)

    output, decoded = receive("model", GRID, patches)
    papers, _ = receive("similarity", GRID, patches)
    motionless, _ = receive("model", GRID, send(field, frames, GRID, 2, notes={}))

    assert psnr(output, frames, 5) > max(33, psnr(papers, frames, 5) + 15)
    assert psnr(output, frames, 5) > psnr(motionless, frames, 5) + 3
    assert any(Status.VERIFIED in result.status for result in decoded)


@both_kinds
def test_a_long_window_is_searched(pan, send, receive, kind):
    grid, frames = PatchGrid(16, 32), pan(12, 16, 32, noise=1.5)
    output, _ = receive("model", grid, send(make_field(kind, 8), frames, grid, 9))
    assert (output == frames).mean() > 0.98


@both_kinds
def test_a_search_keeps_to_solved_frames_and_leaves_out_unheard_ones(pan, send, receive, kind):
    field, grid, frames = make_field(kind, 8), PatchGrid(16, 16), pan(12, 16, 16, noise=1.5)
    rows = field.random(np.random.default_rng(0), (9, 12))
    rows[:, 11] = 0
    rows[:2] = np.eye(12, dtype=int)[[0, 6]]
    output, [decoded] = receive("model", grid, send(field, frames, grid, rows))
    assert (output[:11] == frames[:11]).all()
    assert decoded.status[5:7] == (Status.VERIFIED, Status.EXACT)
    assert decoded.status[11] is Status.ESTIMATED


@both_kinds
def test_a_hopeless_search_is_no_worse_than_grey(send, receive, kind):
    grid = PatchGrid(16, 16)
    frames = np.random.default_rng(0).integers(0, 256, (12, 16, 16))
    output, [decoded] = receive("model", grid, send(make_field(kind, 8), frames, grid, 6))
    assert decoded.status == (Status.ESTIMATED,) * 12
    assert psnr(output, frames) > psnr(127.5, frames) - 0.5


@pytest.mark.parametrize(("missing", "gain"), [(0, 8), (1, 8), (2, 3)])
def test_concealment_beats_repeating_a_frame(pan, send, receive, missing, gain):
    frames = pan(3, 48, 48, (0, 2))
    rows = np.delete(np.eye(3, dtype=int), missing, axis=0)
    output, decoded = receive("model", GRID, send(make_field("prime", 8), frames, GRID, rows))
    repeated = frames[abs(missing - 1)].astype(float)
    assert psnr(output[missing], frames[missing]) > psnr(repeated, frames[missing]) + gain
    assert decoded[0].status[missing] is Status.ESTIMATED
