"""Frames of a patch that are in no equation: interpolated in time, along the noted motion."""

from collections.abc import Sequence

import numpy as np

from gfcore.arrays import Floats, Ints
from gfcore.jit import float_kernel
from gfcore.video.motion import BLOCK
from gfcore.video.prior import DOWN, MEAN, RIGHT, Belief, Motion, from_match
from gfcore.video.scene import Patch, Scene

#: The share of a block's last motion that is taken to go on where no later frame confirms it.
_MOMENTUM = 0.5
#: A vector is followed if this many of nine blocks are within this share of its length of it.
#: A stricter test leaves more of the picture still.
_QUORUM, _ALIKE = 3, 0.6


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
        speed = travel if _shared(motion, y, x, anchors[-1]) else 0.0
        for k in range(len(anchors)):
            steps = speed * (frame - anchors[k])
            down, right = steps * note[DOWN], steps * note[RIGHT]
            share, rest, _ = from_match(belief, y, x, anchors[k], down, right)
            value += weights[k] * (share * belief[y, x, anchors[k], MEAN] + rest)
        belief[y, x, frame, MEAN] = value


@float_kernel
def _shared(motion: Motion, y: int, x: int, frame: int) -> bool:
    """Whether enough of the blocks around move alike. A lone vector is a chance match."""
    note, alike = motion[y, x, frame], 0
    allowed = _ALIKE * (abs(note[DOWN]) + abs(note[RIGHT]))
    for v in range(y - BLOCK, y + BLOCK + 1, BLOCK):
        for u in range(x - BLOCK, x + BLOCK + 1, BLOCK):
            if 0 <= v < motion.shape[0] and 0 <= u < motion.shape[1]:
                other = motion[v, u, frame]
                alike += abs(other[DOWN] - note[DOWN]) + abs(other[RIGHT] - note[RIGHT]) <= allowed
    return alike >= _QUORUM
