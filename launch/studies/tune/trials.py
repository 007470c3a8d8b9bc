"""Coding and decoding a recording with no network: K dense rows for every window."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gfcore import Digest, Equations, Field, Sources, encode, fit_quantisers
from gfcore.arrays import Floats, Ints, Mask, Symbols
from gfcore.decoders.model import ModelDecoder
from gfcore.elimination import eliminate
from gfcore.rlnc import draw_independent
from gfcore.sources.quantiser import Range
from launch.errors import ScenarioError
from launch.results.scoring import Distortion
from nodes.wire.gaps import fill

#: A longer recording is tried on its loudest stretch of this many windows, or samples.
_MOST_WINDOWS, MOST_SAMPLES = 30, 9000


@dataclass(frozen=True)
class Trial:
    """What the model decoder made of a recording."""

    #: (N, windows)
    bit_exact: Mask
    #: (N, T), in symbols.
    samples: Floats


def run_trial(
    field: Field, symbols: Ints, sources: Sources, window: int, draw: Callable[[], Symbols]
) -> Trial:
    """Code (N, T) symbols window by window, with (K, N) coefficients from `draw`, and decode."""
    decoder, results = ModelDecoder(sources), []
    for generation, equations in enumerate(coded_windows(field, symbols, window, draw)):
        results.append(decoder.decode(equations, generation))
    bit_exact = np.array([[status.bit_exact for status in result.status] for result in results])
    return Trial(bit_exact.T, np.hstack([result.samples for result in results]))


def coded_windows(
    field: Field, symbols: Ints, window: int, draw: Callable[[], Symbols]
) -> Iterator[Equations]:
    """What a receiver holds of each window of (N, T) symbols."""
    for start in range(0, symbols.shape[1], window):
        coefficients = draw()
        coded = encode(field, coefficients, symbols[:, start : start + window])
        yield Equations.from_basis(eliminate(field, coefficients, coded), Digest())


def dense_rows(field: Field, rank: int, sources: int, *seed: int) -> Callable[[], Symbols]:
    """A `draw` of independent dense rows, which is what a star's relay delivers."""
    rng = np.random.default_rng(seed)
    return lambda: draw_independent(field, rng, rank, sources)


class Quantised:
    """(N, T) signals, NaN in their gaps, as their sensors would send them during `times`."""

    def __init__(
        self,
        signals: Floats,
        positions: Floats,
        bits: int,
        discard_bits: int = 0,
        range: Range = "peak",
        times: slice = slice(None),
    ) -> None:
        self._quantisers = fit_quantisers(signals, bits, discard_bits, range)
        self._means = np.nanmean(signals, axis=1)
        self.signals = signals[:, times]
        sensors = list(zip(self._quantisers, self.signals, self._means, strict=True))
        self.symbols = np.array([q.quantise(fill(row, mean))[0] for q, row, mean in sensors])
        self.sources = Sources(positions, np.array([q.locate(mean) for q, _, mean in sensors]))

    def distortion(self, samples: Floats, where: Mask | bool = True) -> Distortion:
        """Compare decoded (N, T) `samples` with the signals, outside gaps and only `where`."""
        output = np.array(
            [q.reconstruct(s) for q, s in zip(self._quantisers, samples, strict=True)]
        )
        counted = ~np.isnan(self.signals) & where
        reference = ((self.signals - self._means[:, None])[counted] ** 2).sum()
        error = ((self.signals - output)[counted] ** 2).sum()
        return Distortion(float(reference), float(error), int(counted.sum()))


def loudest_stretch(signals: Floats, window: int) -> slice:
    """Whole windows around the one whose samples change most, where decoding is hardest."""
    starts = np.arange(0, signals.shape[1], window)
    changes = sum(np.nan_to_num(np.diff(row, prepend=row[0])) ** 2 for row in signals)
    loudest = int(np.add.reduceat(changes, starts).argmax())
    windows = min(_MOST_WINDOWS, MOST_SAMPLES // window)
    first = max(min(loudest - windows // 2, len(starts) - windows), 0)
    return slice(first * window, (first + windows) * window)


def loudest_window(signals: Floats, window: int) -> Mask:
    """Which samples lie in the window that has most energy about the sensors' means: (T,)."""
    known = ~np.isnan(signals)
    means = np.nansum(signals, axis=1) / np.maximum(known.sum(axis=1), 1)
    energy = np.nansum((signals - means[:, None]) ** 2, axis=0)
    windows = np.arange(len(energy)) // window
    return np.asarray(windows == np.bincount(windows, energy).argmax())


def filled_windows(signals: Floats, window: int) -> Mask:
    """Which windows of (N, T) signals hold any sample, and so count in a share: (N, windows)."""
    starts = np.arange(0, signals.shape[1], window)
    return np.asarray(np.logical_or.reduceat(~np.isnan(signals), starts, axis=1))


def check_cluster(signals: Floats, rank: int) -> None:
    """Refuse (N, T) signals that cannot be tuned at `rank`."""
    count = len(signals)
    if not 1 <= rank <= count:
        raise ScenarioError(
            f"a cluster of {count} sensors has a rank from 1 to {count}, not {rank}"
        )
    if np.isnan(signals).all(axis=1).any():
        raise ScenarioError("a sensor has no samples to tune on; leave it out with source.station")


def stretch_note(times: range, length: int) -> list[str]:
    """A line that says so, if only `times` of a recording of that `length` were tried."""
    tried = f"samples {times.start:,} to {times.stop:,} of {length:,}"
    return [f"Tried on the loudest stretch: {tried}."] if len(times) < length else []


def decibels(value: float | None) -> str:
    """A table's cell."""
    return "" if value is None else f"{value:.1f}"
