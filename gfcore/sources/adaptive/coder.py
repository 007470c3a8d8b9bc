"""One window to symbols and back. No window depends on another, or on anything in the manifest."""

import hashlib
import math
from bisect import bisect_left
from functools import lru_cache

import numpy as np

from gfcore.arrays import Floats, Ints, Symbols
from gfcore.decoders.base import Sources
from gfcore.fields import Field
from gfcore.sources.adaptive.allowance import Allowance
from gfcore.sources.adaptive.fitting import codings
from gfcore.sources.adaptive.header import Header
from gfcore.sources.adaptive.prediction import filters_for, synthesise
from gfcore.sources.adaptive.steps import step_of

#: A header has this many bits, and one more for so many samples. More leave the predictor
#: its length beside a large offset, and make packets longer.
_HEADER_BITS, _SAMPLES_PER_BIT = 72, 7
_LARGEST = float(np.finfo(float).max)


class AdaptiveRange:
    """Quantises the windows of N sensors so that they return from `rank_share` of full rank.

    >>> from gfcore import make_field
    >>> scale = AdaptiveRange(make_field("prime", 10), rank_share=0.5, sources=30)
    >>> window = 1e9 + np.sin(np.arange(300) / 5)
    >>> restored, bound = scale.restore(7, scale.encode(7, window))
    >>> scale.rank, bool(abs(restored - window).max() <= bound < 0.01)
    (15, True)
    """

    def __init__(self, field: Field, rank_share: float, sources: int) -> None:
        self.field, self.sources = field, sources
        self._allowance = Allowance.of(field, rank_share, sources)
        #: Windows return from this rank: `rank_share` of N rounded down, or more if the field or
        #: the cluster is too small for that.
        self.rank = self._allowance.rank

    def payload_length(self, samples: int) -> int:
        """The symbols for a window of so many `samples`: one each, and the side information."""
        return samples + math.ceil(_room(samples) / math.log2(self._allowance.base))

    def samples_in(self, symbols: int) -> int:
        """The inverse of `payload_length`."""
        samples = bisect_left(range(symbols), symbols, key=self.payload_length)
        if samples < 1 or self.payload_length(samples) != symbols:
            raise ValueError(f"no window has {symbols} symbols under this adaptive range")
        return samples

    def prior(self, positions: Floats) -> Sources:
        """What a decoder may know of the symbols, given the sensors' (N, 2) `positions`."""
        centres = np.full(self.sources, float(self._allowance.centre))
        return Sources(positions, centres, self._allowance.spread)

    def encode(self, source: int, window: Floats) -> Ints:
        """Return the symbols of a (T,) window of the sensor that is number `source` of N."""
        window = np.ascontiguousarray(window, float)
        if window.ndim != 1 or not len(window) or not np.isfinite(window).all():
            raise ValueError("a window must be a row of finite samples: bridge its gaps first")
        length, base = self.payload_length(len(window)), self._allowance.base
        # The fit assumes a steady signal. Only restoring shows whether its predictor really helps.
        header, errors = min(
            codings(window, self._allowance, _room(len(window))),
            key=lambda coding: self._squared_error(window, *coding),
        )
        number, digits = header.write()[0], []
        for _ in range(length - len(window)):
            # Digits lie about zero, and so does an empty end of the header.
            number, digit = divmod(number, base)
            digits.append((digit + base // 2) % base - base // 2)
        symbols = np.concatenate([errors, digits]) + self._allowance.centre
        return np.asarray(symbols[_interleaver(source, length)])

    def restore(self, source: int, symbols: Symbols | Floats) -> tuple[Floats, float]:
        """Return the (T,) samples of one sensor's `symbols`, and a bound on every one's error.

        Raises ValueError for symbols that `encode` cannot have made.
        """
        samples, base = self.samples_in(len(symbols)), self._allowance.base
        errors = np.empty(len(symbols))
        errors[_interleaver(source, len(symbols))] = symbols
        errors -= self._allowance.centre
        number = 0
        for digit in errors[samples:][::-1].tolist():
            number = number * base + int(digit) % base
        restored, bound = _restored(Header.read(number, samples), errors[:samples], base)
        if np.isnan(restored).any() or math.isnan(bound):
            raise ValueError("the side information gives samples that are not numbers")
        return restored, bound

    def _squared_error(self, window: Floats, header: Header, errors: Ints) -> float:
        """What a receiver's samples will be off by, in the header's unit so that none overflows."""
        restored, _ = _restored(header, errors, self._allowance.base)
        difference = np.ldexp(restored, -header.exponent) - np.ldexp(window, -header.exponent)
        return float(difference @ difference)


def warm_up(field: Field) -> None:
    """Compile, or load from the cache, the kernels that encode and restore."""
    scale = AdaptiveRange(field, 1.0, 1)
    scale.restore(0, scale.encode(0, np.arange(8.0)))


def _room(samples: int) -> int:
    return _HEADER_BITS + samples // _SAMPLES_PER_BIT


@np.errstate(all="ignore")
def _restored(header: Header, low_digits: Floats | Ints, base: int) -> tuple[Floats, float]:
    errors = low_digits.astype(float)
    errors[: len(header.head)] += np.array(header.head, float) * base
    steps = np.array([step_of(level) for level in header.levels])
    steps = steps[np.arange(len(errors)) // header.block]
    signal = synthesise(filters_for(header.reflections), errors * steps)
    restored = np.ldexp(signal + header.offset, header.exponent).clip(-_LARGEST, _LARGEST)
    # The sums round too, by a few units in the last place.
    rounding = 2.0**-50 * (np.abs(signal).max() + abs(header.offset) + steps.max())
    bounds = np.ldexp(steps / 2 + rounding, header.exponent) + math.ulp(0.0)
    if header.whole:
        sure = bounds < 0.5
        restored[sure], bounds[sure] = np.rint(restored[sure]), 0.0
    return restored, float(bounds.max())


@lru_cache(maxsize=256)
def _interleaver(source: int, length: int) -> Ints:
    """The order in which a sensor sends its symbols, so that no burst loads all sensors at once."""
    keys = hashlib.shake_128(source.to_bytes(4, "little")).digest(4 * length)
    return np.argsort(np.frombuffer(keys, "<u4"), kind="stable")
