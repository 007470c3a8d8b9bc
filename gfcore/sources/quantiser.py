"""Between samples in the recording's units and symbols of r = bits − discard_bits bits."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from gfcore.arrays import Floats, Ints
from gfcore.jit import common_kernel

Range: TypeAlias = Literal["peak", "counts"] | tuple[float, float]


@dataclass(frozen=True)
class Quantiser:
    """One sensor's uniform quantiser: level = round((sample − offset) / step) + 2^(bits−1).

    Levels are clipped to `bits` bits, and a symbol is a level less its `discard_bits` lowest.

    >>> quantiser = Quantiser(bits=10, discard_bits=2, offset=512.0, step=1.0)
    >>> symbols, clipped = quantiser.quantise(np.array([0.0, 6.0, 2000.0]))
    >>> symbols.tolist(), clipped, quantiser.reconstruct(symbols).tolist()
    ([0, 1, 255], 1, [1.5, 5.5, 1021.5])
    """

    bits: int
    discard_bits: int
    offset: float
    step: float

    def quantise(self, samples: Floats) -> tuple[Ints, int]:
        """Return the symbols of finite samples, and how many were clipped."""
        # A copy, since a read-only array would need a kernel of its own.
        samples = np.array(samples, float)
        symbols = np.empty(samples.shape, np.int64)
        flat, out = (samples, symbols) if samples.ndim == 1 else (samples.ravel(), symbols.ravel())
        offset, step = float(self.offset), float(self.step)
        return symbols, _quantise(flat, offset, step, self.bits, self.discard_bits, out)

    def reconstruct(self, symbols: Floats | Ints) -> Floats:
        """Return the middle of the step that each symbol stands for."""
        levels = np.asarray(symbols, float) * (1 << self.discard_bits) + self._half_step
        return np.asarray((levels - (1 << self.bits - 1)) * self.step + self.offset)

    def locate(self, sample: float) -> float:
        """Return the unrounded symbol that `reconstruct` would turn into `sample`."""
        level = (sample - self.offset) / self.step + (1 << self.bits - 1)
        return (level - self._half_step) / (1 << self.discard_bits)

    @property
    def _half_step(self) -> float:
        return ((1 << self.discard_bits) - 1) / 2


@common_kernel("float64[::1], float64, float64, int64, int64, int64[::1]")
def _quantise(
    samples: Floats, offset: float, step: float, bits: int, discard_bits: int, symbols: Ints
) -> int:
    middle, top, clipped = float(1 << bits - 1), float((1 << bits) - 1), 0
    for i in range(len(samples)):
        level = np.floor((samples[i] - offset) / step + 0.5) + middle
        inside = min(max(level, 0.0), top)
        clipped += inside != level
        symbols[i] = np.int64(inside) >> discard_bits
    return clipped


def lossless_bits(signals: Iterable[Floats]) -> int:
    """The fewest bits that hold every row of (N, T) whole-numbered signals; NaN is a gap."""
    span = np.nanmax([np.nanmax(row) - np.nanmin(row) for row in signals])
    return max(1, int(span).bit_length())


def fit_quantisers(
    signals: Iterable[Floats],
    bits: int,
    discard_bits: int = 0,
    range: Range = "peak",
    gains: Sequence[float] | None = None,
) -> list[Quantiser]:
    """Fit one quantiser to each row of (N, T) signals, in which NaN is a gap.

    "peak" removes each row's mean and scales all rows alike, so that the largest just fits.
    (lo, hi) maps lo to level 0 and hi to the top level, and clips. "counts" keeps whole numbers
    unscaled, around an offset for each row. `gains` multiply the rows before all that.
    """
    if not 0 <= discard_bits < bits:
        raise ValueError(f"discard_bits must lie in 0..{bits - 1}, not {discard_bits}")
    # Row by row, here and again below, so that a long recording need not be in memory whole.
    facts = [(np.nanmean(row), np.nanmin(row), np.nanmax(row)) for row in signals]
    means, lows, highs = map(np.array, zip(*facts, strict=True))
    scales = np.ones(len(means)) if gains is None else np.asarray(gains, float)
    half = 1 << bits - 1
    if range == "peak":
        peak = float((np.maximum(highs - means, means - lows) * np.abs(scales)).max())
        # With one bit the levels are −1 and 0, and a wider step keeps every sample inside.
        step = peak / max(half - 1, 0.49) if peak else 1.0
        offsets, steps = means, step / scales
    elif range == "counts":
        if (scales != 1).any():
            raise ValueError("counts are unscaled, so they take no gains")
        if any((row % 1 > 0).any() for row in signals):
            raise ValueError("the samples are not whole numbers")
        if lossless_bits(signals) > bits:
            raise ValueError(f"the samples need {lossless_bits(signals)} bits, not {bits}")
        offsets, steps = np.clip(np.rint(means), highs - half + 1, lows + half), scales
    else:
        low, high = range
        if not low < high:
            raise ValueError(f"a range needs lo < hi, not [{low}, {high}]")
        step = (high - low) / (2 * half - 1)
        offsets, steps = (low + half * step) / scales, step / scales
    return [
        Quantiser(bits, discard_bits, float(offset), float(step))
        for offset, step in zip(offsets, steps, strict=True)
    ]
