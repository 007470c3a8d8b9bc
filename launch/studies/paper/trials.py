"""One window of frames through coding and decoding, with no network between."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf, log, log10
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gfcore import make_field
from gfcore.arrays import Floats, Symbols
from gfcore.decoders.base import Decoded, Equations
from gfcore.decoders.similarity import SINGULAR
from gfcore.digest import Digest
from gfcore.elimination import Basis, eliminate
from gfcore.rlnc import draw_independent, encode
from gfcore.sources.quantiser import Quantiser
from gfcore.video import PatchGrid, make_video_decoder, motion_notes
from launch.results.media import GREY
from launch.studies.paper.findings import Check
from launch.studies.paper.noise import all_of, any_of, exceeds, standard_error

PIXEL_BITS = 8

Seeds: TypeAlias = Callable[..., np.random.Generator]


def seeds(seed: int) -> Seeds:
    """Generators by name, so that no trial's draws depend on which others ran."""
    return lambda *names: np.random.default_rng(list(ascii((seed, *names)).encode()))


def decibels(mean_square: float, peak: float = 255.0) -> float:
    return 10 * log10(peak**2 / mean_square) if mean_square else inf


def pooled_psnr(mean_squares: Sequence[float]) -> float:
    """The PSNR of the mean of several mean squared errors."""
    return decibels(float(np.mean(mean_squares)))


def quality(mean_squares: ArrayLike, peak: float = 255.0) -> str:
    """The pooled decibels of several draws, and their standard error.

    >>> quality([60, 70])
    '30.0 ± 0.3'
    """
    mean = float(np.mean(np.asarray(mean_squares)))
    error = 10 / log(10) * standard_error(mean_squares) / mean if mean else 0.0
    return f"{decibels(mean, peak):.1f} ± {error:.1f}"


def errs_less(
    case: str, first: ArrayLike, second: ArrayLike, *, paired: bool = False, by_db: float = 0.0
) -> Check:
    """Check that one set of mean squared errors is below another, by more than `by_db`."""
    passed = exceeds(second, np.asarray(first) * 10 ** (by_db / 10), paired=paired)
    return Check(f"{case}: {quality(first)} against {quality(second)} dB", passed)


def reaches(level_db: float, mean_squares: ArrayLike, peak: float = 255.0) -> bool | None:
    """Whether the pooled decibels of several draws are above a level."""
    return exceeds(peak**2 / 10 ** (level_db / 10), mean_squares, paired=True)


def least_at(case: str, errors: Floats, optimum: Sequence[int], peak: float = 255.0) -> Check:
    """Check that some z of `optimum` errs less than every other z. `errors` is (z, draws)."""
    means = errors.mean(axis=1)
    others = [z for z in range(len(errors)) if z not in optimum]
    ours, rival = (min(group, key=lambda z: means[z]) for group in (optimum, others))
    return Check(
        f"{case}: {quality(errors[ours], peak)} dB at z = {ours}, against "
        f"{quality(errors[rival], peak)} dB at z = {rival}, the best of the others",
        any_of(
            *(all_of(*(exceeds(errors[other], errors[z]) for other in others)) for z in optimum)
        ),
    )


@dataclass(frozen=True)
class Outcome:
    #: (N, height, width), in grey levels.
    frames: Floats
    #: Each frame's mean squared error: (N,).
    errors: Floats
    patches: Sequence[Decoded]

    @property
    def singular(self) -> int:
        return sum(patch.remark == SINGULAR for patch in self.patches)


class Window:
    """(N, height, width) 8-bit frames as a sender holds them, less `discard_bits`."""

    def __init__(
        self, frames: Symbols, discard_bits: int, kind: str = "binary", motion: bool = True
    ) -> None:
        self.frames = frames
        self.field = make_field(kind, PIXEL_BITS - discard_bits)
        self.grid = PatchGrid(frames.shape[1], frames.shape[2])
        self._quantiser = Quantiser(PIXEL_BITS, discard_bits, offset=128.0, step=1.0)
        self._symbols = self._quantiser.quantise(frames.astype(float))[0]
        self.notes = motion_notes(self._symbols, self.grid) if motion else [{}] * self.grid.count

    def mix(self, patch: int, coefficients: Symbols) -> Basis:
        """What a node holds of a patch after the packets with these (K, N) coefficients."""
        windows = self.grid.cut(self._symbols, patch)
        coded = encode(self.field, coefficients, windows, Digest(notes=self.notes[patch]))
        return eliminate(self.field, coefficients, coded)

    def innovative(self, rng: np.random.Generator, rank: int) -> list[Basis]:
        """The same number of dense, independent equations for each patch."""
        return [
            self.mix(patch, draw_independent(self.field, rng, rank, len(self.frames)))
            for patch in range(self.grid.count)
        ]

    def decode(self, decoder: str, bases: Sequence[Basis]) -> Outcome:
        """Decode from each patch's basis, and the notes that its packets would have carried."""
        patches = []
        for basis, notes in zip(bases, self.notes, strict=True):
            heard = np.count_nonzero(basis.reduced()[0], axis=0)
            carried = {frame: note for frame, note in notes.items() if heard[frame]}
            patches.append(Equations.from_basis(basis, Digest(notes=carried)))
        decoded = make_video_decoder(decoder, self.grid).decode(patches, 0)
        frames = np.empty(self.frames.shape)
        for patch, result in enumerate(decoded):
            self.grid.paste(frames, patch, self._quantiser.reconstruct(result.samples))
        frames = np.rint(np.nan_to_num(frames, nan=GREY))
        return Outcome(frames, ((frames - self.frames) ** 2).mean(axis=(1, 2)), decoded)
