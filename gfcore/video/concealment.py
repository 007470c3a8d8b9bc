"""Frames of a patch that are in no equation: interpolated in time, along the noted motion."""

from collections.abc import Sequence

import numpy as np

from gfcore.arrays import Floats, Ints
from gfcore.jit import float_kernel
from gfcore.video.prior import DOWN, MEAN, RIGHT, Belief, Motion, from_match
from gfcore.video.scene import Patch, Scene

#: The share of a block's last motion that is taken to go on where no later frame confirms it.
_MOMENTUM = 0.5


def conceal(scene: Scene, patches: Sequence[Patch]) -> None:
    """Estimate the unheard frames of patches that have at least one heard frame."""
    # A match may lie in a frame that the next patch lacks, so all are first filled motionless.
    for travel in (0.0, 1.0):
        for patch in patches:
            heard = patch.equations.heard
            for frame in np.flatnonzero(~heard):
                before, after = np.flatnonzero(heard[:frame]), frame + np.flatnonzero(heard[frame:])
                anchors = np.concatenate([before[-1:], after[:1]])
                weights = 1 / np.abs(anchors - frame)
                _interpolate(
                    scene.belief, scene.motion, patch.pixels(0), int(frame), anchors,
                    weights / weights.sum(), travel if len(after) else travel * _MOMENTUM,
                )  # fmt: skip


@float_kernel
def _interpolate(
    belief: Belief,
    motion: Motion,
    pixels: Ints,
    frame: int,
    anchors: Ints,
    weights: Floats,
    travel: float,
) -> None:
    """Blend the `anchors`, each moved to `frame` at `travel` times the last one's velocity."""
    for p in range(len(pixels)):
        y, x = pixels[p, 0], pixels[p, 1]
        note, value = motion[y, x, anchors[-1]], 0.0
        for k in range(len(anchors)):
            steps = travel * (frame - anchors[k])
            down, right = steps * note[DOWN], steps * note[RIGHT]
            share, rest, _ = from_match(belief, y, x, anchors[k], down, right)
            value += weights[k] * (share * belief[y, x, anchors[k], MEAN] + rest)
        belief[y, x, frame, MEAN] = value
