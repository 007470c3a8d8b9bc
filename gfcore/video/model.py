"""The model decoder for video: the posterior mean under temporal, spatial and motion priors."""

from collections.abc import Sequence

import numpy as np

from gfcore.arrays import Floats
from gfcore.decoders.base import Decoded, Equations
from gfcore.decoders.coset import Coset, without_spoilt_rows
from gfcore.video import belief as beliefs
from gfcore.video.motion import read_motion
from gfcore.video.patches import PatchGrid

_MAX_LISTED = 1 << 10
_ROUNDS = 16
PARAMETERS = np.array([30.0, 30.0, 0.5, 0.5, 0.2, 4.0, 4.0, 4.0, 1.0, 0.1, 8.0])


class ModelVideoDecoder:
    """Revises its belief in every open pixel from the pixels around it, round after round."""

    def __init__(self, grid: PatchGrid) -> None:
        self._grid = grid

    def decode(self, patches: Sequence[Equations], generation: int) -> list[Decoded]:
        grid, field, frames = self._grid, patches[0].field, patches[0].sources
        patches = [without_spoilt_rows(equations) for equations in patches]
        levels = 1 << field.bits
        P = PARAMETERS.copy()
        P[:2] = P[:2] * (levels / 256) ** 2 + 0.1
        belief = np.empty((grid.height, grid.width, frames, 4))
        belief[:] = (levels - 1) / 2, levels**2 / 12, 0, (P[10] * levels / 256) ** 2
        motion = np.empty((grid.height, grid.width, frames, 3))
        state, best = {}, []
        for patch, equations in enumerate(patches):
            top, left, height, width = grid.bounds(patch)
            area = np.s_[top : top + height, left : left + width]
            noted = read_motion(equations.digest.notes, frames, height, width)
            motion[area][..., :2] = noted.vectors.transpose(2, 3, 0, 1)
            motion[area][..., 2] = np.where(noted.noted, noted.mismatch.transpose(1, 2, 0), -1)
            particular = equations.particular().astype(np.int64)
            best.append(particular.copy())
            coset = Coset(equations)
            if equations.rank and coset.size <= _MAX_LISTED:
                y, x = np.divmod(np.arange(height * width), width)
                pixels = np.stack([y + top, x + left, y * width + x], axis=1)
                state[patch] = pixels, particular, coset.offsets(0, coset.size), area
        for turn in range(_ROUNDS):
            step = -1 if turn % 2 else 1
            for patch in list(state)[::step]:
                equations = patches[patch]
                pixels, particular, offsets, area = state[patch]
                beliefs.weigh_candidates(
                    belief, motion, equations.heard, pixels[::step].copy(), particular, offsets,
                    field.order, levels, best[patch], P
                )  # fmt: skip
                if (equations.vouched(best[patch]) == equations.heard).all():
                    view = belief[area]
                    known = best[patch].T.reshape(view.shape[:3])
                    heard = equations.heard
                    view[:, :, heard, 0], view[:, :, heard, 1] = known[..., heard], 0
                    both = np.flatnonzero(heard[1:] & heard[:-1]) + 1
                    view[:, :, both, 2] = known[..., both] - known[..., both - 1]
                    view[:, :, both, 3] = 0
                    del state[patch]
        means: Floats = np.clip(belief[..., 0].transpose(2, 0, 1), 0, levels - 1)
        return [
            Decoded.judged(
                equations, best[patch], grid.cut(means, patch) if equations.rank else None
            )
            for patch, equations in enumerate(patches)
        ]
