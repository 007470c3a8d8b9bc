"""Frames cut into patches. A patch is a cluster, and each frame of it is one source."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Pixel = TypeVar("Pixel", bound=np.generic)


@dataclass(frozen=True)
class PatchGrid:
    """Squares of `size` pixels, numbered row by row. Those at the far edges may be smaller.

    >>> grid = PatchGrid(height=20, width=32)
    >>> grid.count, grid.pixels(0), grid.pixels(3)
    (4, 256, 64)
    """

    height: int
    width: int
    size: int = 16

    def __post_init__(self) -> None:
        if min(self.height, self.width, self.size) < 1:
            raise ValueError(
                f"frames of {self.width}x{self.height} in patches of {self.size}: "
                "all three must be at least 1"
            )

    @property
    def count(self) -> int:
        return -(-self.height // self.size) * -(-self.width // self.size)

    def bounds(self, patch: int) -> tuple[int, int, int, int]:
        """The top, left, height and width of a patch."""
        if not 0 <= patch < self.count:
            raise IndexError(f"patches are numbered 0..{self.count - 1}, not {patch}")
        row, column = divmod(patch, -(-self.width // self.size))
        top, left = row * self.size, column * self.size
        return top, left, min(self.size, self.height - top), min(self.size, self.width - left)

    def pixels(self, patch: int) -> int:
        _, _, height, width = self.bounds(patch)
        return height * width

    def cut(self, frames: NDArray[Pixel], patch: int) -> NDArray[Pixel]:
        """Copy one patch out of (N, height, width) frames: (N, pixels)."""
        return self._view(frames, patch).copy().reshape(len(frames), self.pixels(patch))

    def paste(self, frames: NDArray[Any], patch: int, windows: NDArray[Any]) -> None:
        """Write (N, pixels) windows into their place in (N, height, width) frames."""
        view = self._view(frames, patch)
        view[:] = windows.reshape(view.shape)

    def _view(self, frames: NDArray[Pixel], patch: int) -> NDArray[Pixel]:
        if frames.shape[1:] != (self.height, self.width):
            raise ValueError(
                f"frames must have the shape (N, {self.height}, {self.width}), not {frames.shape}"
            )
        top, left, height, width = self.bounds(patch)
        return frames[:, top : top + height, left : left + width]
