"""Block motion, found at the sender and carried as a note on each frame of each patch.

A note holds 16 bits, big-endian, for each 8×8 block of the patch, row by row: where the block
was in the frame before, down and then right (6 bits each, in thirds of a pixel, plus 31), and
how well it matches there (4 bits: the bit length of the squared error of 64 pixels). The first
frame of a generation has no note.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gfcore.arrays import Floats, Ints, Mask, Symbols
from gfcore.jit import float_kernel
from gfcore.video.patches import PatchGrid

BLOCK = 8
#: Whole pixels searched each way: as many as 6 bits of thirds can say.
_REACH = 10
_THIRDS_BIAS = 3 * _REACH + 1
_WORST_MATCH = 15
#: A pixel of travel must lower the squared error by this share. It keeps noise from passing for
#: motion, and costs a little on true motion across flat ground.
_TRAVEL_COST = 0.02


@dataclass(frozen=True)
class PatchMotion:
    """What the notes say of each pixel of one patch, in each of N frames."""

    #: From a pixel to its match in the frame before, down and right: (N, 2, height, width).
    #: Rounding gives the best whole-pixel match. Zero without a note.
    vectors: Floats
    #: About the mean squared error of that match, in symbols: (N, height, width).
    mismatch: Floats
    #: Which frames have a well-formed note: (N,).
    noted: Mask


def note_limit(grid: PatchGrid) -> int:
    """The most bytes that one note can have."""
    _, _, height, width = grid.bounds(0)
    return 2 * _blocks_along(height) * _blocks_along(width)


def motion_notes(frames: Symbols, grid: PatchGrid) -> list[dict[int, bytes]]:
    """Match each block of (N, height, width) frames. Returns each patch's notes, by frame."""
    if frames.shape[1:] != (grid.height, grid.width):
        raise ValueError(f"frames of the shape {frames.shape} do not fit {grid}")
    by_patch = [_blocks(grid, patch) for patch in range(grid.count)]
    blocks = np.concatenate(by_patch)
    ends = np.cumsum([len(part) for part in by_patch])
    notes: list[dict[int, bytes]] = [{} for _ in by_patch]
    for frame in range(1, len(frames)):
        before = np.pad(frames[frame - 1].astype(float), _REACH + 1, mode="edge")
        thirds, errors = _match(before, np.ascontiguousarray(frames[frame], float), blocks)
        grades = np.minimum(np.frexp(np.rint(errors * BLOCK**2))[1], _WORST_MATCH)
        down, right = (thirds + _THIRDS_BIAS).T
        words = (down << 10 | right << 4 | grades).astype(">u2")
        for note, part in zip(notes, np.split(words, ends[:-1]), strict=True):
            note[frame] = part.tobytes()
    return notes


def read_motion(notes: Mapping[int, bytes], frames: int, height: int, width: int) -> PatchMotion:
    """Unpack one patch's notes. A note of the wrong length counts as none; any other is safe."""
    shape = _blocks_along(height), _blocks_along(width)
    words = np.full((frames, *shape), _THIRDS_BIAS << 10 | _THIRDS_BIAS << 4 | _WORST_MATCH)
    noted = np.zeros(frames, bool)
    for frame, note in notes.items():
        if 0 < frame < frames and len(note) == 2 * words[0].size:
            words[frame] = np.frombuffer(note, ">u2").reshape(shape)
            noted[frame] = True
    words = words[:, np.arange(height)[:, None] // BLOCK, np.arange(width) // BLOCK]
    thirds = np.stack([words >> 10, words >> 4 & 63], axis=1) - _THIRDS_BIAS
    return PatchMotion(thirds / 3, 0.7 * (1 << (words & 15)) / BLOCK**2, noted)


def _blocks_along(pixels: int) -> int:
    return -(-pixels // BLOCK)


def _blocks(grid: PatchGrid, patch: int) -> Ints:
    """The top, left, height and width of each block of a patch: (blocks, 4)."""
    top, left, height, width = grid.bounds(patch)
    inner = PatchGrid(height, width, BLOCK)
    bounds = np.array([inner.bounds(block) for block in range(inner.count)], np.int64)
    bounds[:, :2] += top, left
    return bounds


@float_kernel
def _match(before: Floats, frame: Floats, blocks: Ints) -> tuple[Ints, Floats]:
    """Each block's best vector in thirds, and its mean squared error. `before` is padded."""
    thirds = np.zeros((len(blocks), 2), np.int64)
    errors = np.zeros(len(blocks))
    for b in range(len(blocks)):
        top, left, height, width = blocks[b, 0], blocks[b, 1], blocks[b, 2], blocks[b, 3]
        best, down, right = np.inf, 0, 0
        side = 2 * _REACH + 1
        for k in range(side * side):
            # No motion comes first: it is usually close, and so cuts most other sums short.
            dy, dx = (k // side + _REACH) % side - _REACH, (k + _REACH) % side - _REACH
            toll = 1 + _TRAVEL_COST * (abs(dy) + abs(dx))
            error = 0.0
            for y in range(top, top + height):
                for x in range(left, left + width):
                    error += (frame[y, x] - before[y + dy + _REACH + 1, x + dx + _REACH + 1]) ** 2
                if error * toll >= best:
                    break
            if error * toll < best:
                best, down, right = error * toll, dy, dx
        best = np.inf
        for k in range(9):
            ty, tx = 3 * down + (k // 3 + 1) % 3 - 1, 3 * right + (k + 1) % 3 - 1
            fy, fx = ty % 3 / 3, tx % 3 / 3
            error = 0.0
            for y in range(top, top + height):
                for x in range(left, left + width):
                    v, u = y + ty // 3 + _REACH + 1, x + tx // 3 + _REACH + 1
                    upper = before[v, u] * (1 - fx) + before[v, u + 1] * fx
                    lower = before[v + 1, u] * (1 - fx) + before[v + 1, u + 1] * fx
                    error += (frame[y, x] - upper * (1 - fy) - lower * fy) ** 2
            if error < best:
                best, thirds[b, 0], thirds[b, 1] = error, ty, tx
        errors[b] = best / (height * width)
    return thirds, errors
