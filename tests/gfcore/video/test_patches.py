import numpy as np
import pytest

from gfcore.video import PatchGrid


@pytest.mark.parametrize(
    ("height", "width", "size"), [(32, 48, 16), (17, 33, 16), (5, 3, 16), (4, 4, 1)]
)
def test_patches_cover_every_pixel_once(height, width, size):
    grid = PatchGrid(height, width, size)
    frames = np.arange(2 * height * width).reshape(2, height, width)
    rebuilt = np.full_like(frames, -1)
    for patch in range(grid.count):
        windows = grid.cut(frames, patch)
        assert windows.shape == (2, grid.pixels(patch))
        assert not np.shares_memory(windows, frames)
        grid.paste(rebuilt, patch, windows)
    assert (rebuilt == frames).all()
    assert sum(map(grid.pixels, range(grid.count))) == height * width


def test_what_does_not_fit_is_refused():
    with pytest.raises(ValueError, match="at least 1"):
        PatchGrid(8, 8, 0)
    with pytest.raises(IndexError, match=r"0\.\.3"):
        PatchGrid(32, 32).pixels(4)
    with pytest.raises(ValueError, match="shape"):
        PatchGrid(32, 32).cut(np.zeros((3, 32, 31)), 0)
