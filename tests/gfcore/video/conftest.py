import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from gfcore.decoders.base import Equations
from gfcore.digest import Digest
from gfcore.elimination import eliminate
from gfcore.rlnc import draw_independent, encode
from gfcore.video import make_video_decoder, motion_notes


@pytest.fixture
def pan():
    """Frames of a smooth texture, each `step` (down, right) further along than the one before."""

    def make(count, height=32, width=32, step=(0, 0), bits=8, noise=0.0):
        rng = np.random.default_rng(5)
        texture = gaussian_filter(rng.normal(size=(200, 200)), 2)
        texture = 128 + 35 * texture / texture.std()
        corners = [(80 + n * step[0], 80 + n * step[1]) for n in range(count)]
        frames = np.array([texture[y : y + height, x : x + width] for y, x in corners])
        frames += rng.normal(0, noise, frames.shape)
        return np.clip(frames, 0, 255).astype(np.uint8) >> 8 - bits

    return make


@pytest.fixture
def send():
    """Each patch's equations. `rows` is a rank or a matrix, or a list of them by patch."""

    def code(field, frames, grid, rows, notes=None):
        rng = np.random.default_rng(2)
        notes = motion_notes(frames, grid) if notes is None else [notes] * grid.count
        patches = []
        for patch, given in enumerate(rows if isinstance(rows, list) else [rows] * grid.count):
            dense = isinstance(given, int)
            matrix = draw_independent(field, rng, given, len(frames)) if dense else given
            digest = Digest(bytes([patch]), notes[patch])
            coded = encode(field, matrix, grid.cut(frames, patch), digest)
            patches.append(Equations.from_basis(eliminate(field, matrix, coded), digest))
        return patches

    return code


@pytest.fixture
def receive():
    """The decoded frames, and each patch's `Decoded`."""

    def decode(name, grid, patches):
        decoded = make_video_decoder(name, grid).decode(patches, 0)
        frames = np.empty((patches[0].sources, grid.height, grid.width))
        for patch, result in enumerate(decoded):
            grid.paste(frames, patch, result.samples)
        return frames, decoded

    return decode
