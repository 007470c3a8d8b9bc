"""What all four video decoders promise, and the paper's two in particular."""

from dataclasses import replace

import numpy as np
import pytest

from gfcore import make_field
from gfcore.decoders.base import SearchTooLargeError, Status
from gfcore.video import PatchGrid, make_video_decoder, warm_up

both_kinds = pytest.mark.parametrize("kind", ["binary", "prime"])
all_names = pytest.mark.parametrize("name", ["exact", "similarity", "mle", "model"])
GRID = PatchGrid(32, 32)


@both_kinds
@all_names
def test_each_patch_has_its_own_rank(pan, send, receive, kind, name):
    grid, frames = PatchGrid(19, 21), pan(3, 19, 21, (1, 0), bits=5, noise=9)
    one_solved = np.array([[0, 1, 0], [1, 0, 5]])
    patches = send(make_field(kind, 5), frames, grid, [one_solved, 0, 3, 1])

    output, decoded = receive(name, grid, patches)

    assert decoded[0].status[1] is Status.EXACT
    assert (decoded[1].status, decoded[1].remark) == ((Status.LOST,) * 3, "")
    assert decoded[2].status == (Status.EXACT,) * 3
    assert (Status.LOST in decoded[3].status) == (name == "exact")
    assert 0 <= np.nanmin(output) <= np.nanmax(output) <= 31
    for patch, result in enumerate(decoded):
        promised = [status.bit_exact for status in result.status]
        assert (result.samples[promised] == grid.cut(frames, patch)[promised]).all()
    assert np.array_equal(output, receive(name, grid, patches)[0], equal_nan=True)


@both_kinds
@all_names
@pytest.mark.parametrize(("count", "side", "bits"), [(1, 8, 8), (2, 1, 8), (3, 8, 1)])
def test_the_smallest_cases(pan, send, receive, kind, name, count, side, bits):
    grid, frames = PatchGrid(side, side), pan(count, side, side, (3, 3), bits)
    first_frame = np.eye(count, dtype=int)[:1]
    rows = first_frame if count == 1 else np.ones_like(first_frame)
    output, [decoded] = receive(name, grid, send(make_field(kind, bits), frames, grid, rows))
    assert np.isfinite(output).all() == (count == 1 or name != "exact")
    assert (decoded.status[0] is Status.EXACT) == (count == 1)


@both_kinds
@all_names
@pytest.mark.parametrize("rank", [2, 3])
def test_an_altered_payload_is_never_promised(pan, send, receive, kind, name, rank):
    field, grid = make_field(kind, 5), PatchGrid(16, 16)
    [equations] = send(field, pan(3, 16, 16, bits=5), grid, rank)
    payload = equations.payload.copy()
    payload[:, 7] = field.add(payload[:, 7], 1)
    _, [decoded] = receive(name, grid, [replace(equations, payload=payload)])
    assert not any(status.bit_exact for status in decoded.status)


@pytest.mark.parametrize("name", ["similarity", "model"])
@pytest.mark.parametrize("note", [b"", b"\xff" * 8, bytes(8), b"\xff" * 999])
def test_any_note_is_safe(pan, send, receive, name, note):
    rows = [2, 2, np.array([[0, 0, 1]]), 1]
    frames, notes = pan(3, bits=4, noise=9), dict.fromkeys((0, 1, 2, 64), note)
    output, _ = receive(name, GRID, send(make_field("prime", 4), frames, GRID, rows, notes))
    assert np.isfinite(output).all()


@both_kinds
@pytest.mark.parametrize("name", ["similarity", "model"])
@pytest.mark.parametrize(("count", "rank"), [(3, 1), (3, 2), (64, 20)])
def test_a_still_scene_comes_back_whole(pan, send, receive, kind, name, count, rank):
    grid, frames = PatchGrid(16, 16), pan(count, 16, 16)
    output, [decoded] = receive(name, grid, send(make_field(kind, 8), frames, grid, rank))
    assert Status.VERIFIED in decoded.status
    assert (output == frames).all()


@both_kinds
@pytest.mark.parametrize(("count", "rank"), [(3, 2), (6, 4)])
def test_similarity_follows_a_pan_only_with_motion(pan, send, receive, kind, count, rank):
    field, grid, frames = make_field(kind, 8), PatchGrid(48, 48), pan(count, 48, 48, (0, 2))
    moved, _ = receive("similarity", grid, send(field, frames, grid, rank))
    still, _ = receive("similarity", grid, send(field, frames, grid, rank, notes={}))
    assert (grid.cut(moved, 4) == grid.cut(frames, 4)).all()
    assert (still == frames).mean() < 0.2


@both_kinds
def test_a_singular_patch_takes_the_mean_of_the_others(pan, send, receive, kind):
    field, frames = make_field(kind, 8), pan(3)
    differences = field.subtract(np.eye(3, dtype=int)[:2], np.eye(3, dtype=int)[1:])
    _, decoded = receive("similarity", GRID, send(field, frames, GRID, [differences, 3, 3, 3]))
    assert [result.remark for result in decoded] == ["singular", "", "", ""]
    assert decoded[0].status == (Status.ESTIMATED,) * 3
    others = np.mean([GRID.cut(frames, patch) for patch in (1, 2, 3)])
    assert decoded[0].samples == pytest.approx(others)


def test_mle_refuses_a_set_past_its_limit(pan, send):
    patches = send(make_field("binary", 8), pan(3), GRID, 2)
    with pytest.raises(SearchTooLargeError, match=r"2\^8 candidates"):
        make_video_decoder("mle", GRID, max_candidates=255).decode(patches, 0)


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(ValueError, match="exact, similarity, mle, model"):
        make_video_decoder("best", GRID)


@both_kinds
def test_nothing_is_compiled_after_the_warm_up(pan, send, receive, kind):
    from numba.core.event import install_recorder

    field, frames = make_field(kind, 8), pan(5, 16, 16, (1, 1), noise=2)
    warm_up(field)
    with install_recorder("numba:compile") as compiled:
        grid = PatchGrid(16, 16)
        for rows in (4, 3, np.eye(5, dtype=int)[:2]):
            patches = send(field, frames, grid, rows)
            receive("similarity", grid, patches)
            receive("model", grid, patches)
    assert not compiled.buffer
