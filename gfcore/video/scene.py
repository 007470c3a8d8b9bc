"""The state that the model decoder's patches share while one generation is decoded."""

import numpy as np

from gfcore.arrays import Floats, Ints, Mask
from gfcore.decoders.base import Equations
from gfcore.video.motion import read_motion
from gfcore.video.patches import PatchGrid
from gfcore.video.prior import CHANGE, CHANGE_VARIANCE, MEAN, MISMATCH, VARIANCE, blank_belief


class Scene:
    """The belief in every pixel of N frames, and their motion."""

    def __init__(self, grid: PatchGrid, frames: int, levels: int) -> None:
        self.grid = grid
        self.levels = levels
        self.belief = blank_belief(grid.height, grid.width, frames, levels)
        self.motion = np.empty((grid.height, grid.width, frames, 3))


class Patch:
    """One patch's equations, its likeliest solution so far, and its part of the scene."""

    def __init__(self, scene: Scene, number: int, equations: Equations) -> None:
        self.scene = scene
        self.equations = equations
        #: (N, pixels)
        self.best: Ints = equations.particular().astype(np.int64)
        top, left, height, width = scene.grid.bounds(number)
        area = np.s_[top : top + height, left : left + width]
        self._belief = scene.belief[area]
        y, x = np.mgrid[:height, :width]
        self._pixels = np.stack([y + top, x + left, y * width + x], axis=-1)
        noted = read_motion(equations.digest.notes, equations.sources, height, width)
        motion = scene.motion[area]
        motion[..., :MISMATCH] = noted.vectors.transpose(2, 3, 0, 1)
        motion[..., MISMATCH] = np.where(noted.noted, noted.mismatch.transpose(1, 2, 0), -1)
        self._trust(equations.solved)

    def pixels(self, turn: int) -> Ints:
        """Rows (y, x, column in the patch), from each of the four corners in turn."""
        down, right = ((1, 1), (-1, -1), (1, -1), (-1, 1))[turn % 4]
        return self._pixels[::down, ::right].copy().reshape(-1, 3)

    def means(self) -> Floats:
        """The current estimate: (N, pixels)."""
        means = self._belief[..., MEAN].reshape(-1, self.equations.sources).T
        return np.asarray(np.clip(means, 0, self.scene.levels - 1))

    def forget(self) -> None:
        """Go back to knowing only what elimination solved."""
        self._belief[:] = blank_belief(1, 1, self.equations.sources, self.scene.levels)
        self._trust(self.equations.solved)

    def settle(self) -> bool:
        """If the digest vouches for all heard frames of `best`, become sure of them."""
        heard = self.equations.heard
        settled = bool((self.equations.vouched(self.best) == heard).all())
        if settled:
            self._trust(heard)
        return settled

    def _trust(self, frames: Mask) -> None:
        belief = self._belief
        known = self.best.T.reshape(belief.shape[:3])
        belief[:, :, frames, MEAN], belief[:, :, frames, VARIANCE] = known[..., frames], 0
        later = np.flatnonzero(frames[1:] & frames[:-1]) + 1
        belief[:, :, later, CHANGE] = known[..., later] - known[..., later - 1]
        belief[:, :, later, CHANGE_VARIANCE] = 0
