"""Image sequences (section VI): a generation is a window of frames, coded patch by patch.

The camera matches each 8×8 block with the previous frame, within 10 pixels, and sends the motion
vectors as side information. A patch of which nothing arrived is `lost` under every decoder. Below
full rank, each decoder does this:

- `exact`: Keeps the frames that elimination solves.
- `similarity`: Equates each pixel with its match in the previous frame, the best-matched block
  first, and fills the rest with zero motion. A patch that stays singular takes the mean of the
  others, and has the remark `singular`.
- `mle`: Tries up to `receiver.max_candidates` solutions of each pixel, and keeps the one whose
  frames differ least. It ignores motion, which would tie all of a patch's pixels into one search.
- `model`: Takes the posterior mean under temporal, spatial and motion priors. A patch whose digest
  matches is `verified`. A frame in no equation is interpolated along the motion.

From one equation in three at 8 bits, `model` recovers only patches that barely change, and blurs
the rest. It holds 56 bytes for each pixel of a generation, or 350 MB for three frames of 1920×1080.
`similarity` falls back to zero motion where a system is too wide to solve quickly: with patches of
16, from five missing equations on.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np

from gfcore.decoders.base import Decoded, Decoder, Equations, Sources
from gfcore.decoders.registry import decoder_kind, known_options, options_for
from gfcore.digest import Digest
from gfcore.elimination import eliminate
from gfcore.fields import Field, make_field
from gfcore.rlnc import draw_independent, encode
from gfcore.video.motion import motion_notes, note_limit
from gfcore.video.patches import PatchGrid

__all__ = [
    "PatchGrid",
    "VideoDecoder",
    "make_video_decoder",
    "motion_notes",
    "note_limit",
    "warm_up",
]


class VideoDecoder(Protocol):
    """Decodes all patches of a generation together, so that one can lean on the next."""

    def decode(self, patches: Sequence[Equations], generation: int) -> list[Decoded]:
        """Decode every patch of the grid, in its order. Each has its own rank, perhaps 0."""
        ...


class _EachPatch:
    """Gives each patch to a decoder of waveforms, whose sensors are frames evenly spaced."""

    def __init__(self, build: Callable[[Sources], Decoder]) -> None:
        self._build = build

    def decode(self, patches: Sequence[Equations], generation: int) -> list[Decoded]:
        frames, top = patches[0].sources, (1 << patches[0].field.bits) - 1
        positions = np.column_stack([np.arange(frames, dtype=float), np.zeros(frames)])
        decoder = self._build(Sources(positions, np.full(frames, top / 2)))
        return [decoder.decode(equations, generation) for equations in patches]


def make_video_decoder(name: str, grid: PatchGrid, **options: Any) -> VideoDecoder:
    """Build a decoder for a clip. It takes the options that it has, as `max_candidates`."""
    kind, options = decoder_kind(name, "video"), known_options(options)
    if kind.video is None:
        return _EachPatch(partial(kind, **options))
    decoder: VideoDecoder = kind.video(grid, **options_for(kind.video, 1, options))
    return decoder


def warm_up(field: Field) -> None:
    """Compile or load every kernel that video in this kind of field can need."""
    grid, rng = PatchGrid(2, 2), np.random.default_rng(0)
    # Kernels depend on the kind of field alone, and a small one has few enough solutions to list.
    small = make_field("binary" if field.characteristic == 2 else "prime", 4)
    for frames, rank, names in ((3, 2, ("similarity", "mle", "model")), (12, 6, ("model",))):
        pixels = rng.integers(0, 1 << small.bits, (frames, 2, 2))
        digest = Digest(notes=motion_notes(pixels, grid)[0])
        coefficients = draw_independent(small, rng, rank, frames)
        coefficients[:, 6:7] = 0  # The long window has a frame to conceal.
        coded = encode(small, coefficients, grid.cut(pixels, 0), digest)
        equations = Equations.from_basis(eliminate(small, coefficients, coded), digest)
        for name in names:
            make_video_decoder(name, grid).decode([equations], 0)
