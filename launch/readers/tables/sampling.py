"""The even sampling behind a column of times, which may be rounded, jitter or skip rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfcore.arrays import Floats, Ints
from launch.readers.access import MAX_RATE, MAX_SAMPLES, MIN_RATE
from launch.readers.settings import SourceSettings
from launch.readers.tables.table import Column
from launch.readers.times import SECOND
from nodes.errors import SignalError

#: How far, in samples, a time may lie from its sample. One missing row puts some time 0.5 away.
_TOLERANCE, _TOLERANCE_WITHOUT_GAPS = 0.35, 0.45
#: Times that stray less than this many samples are not worth a note.
_JITTER = 0.1
#: More stretches than this, of fewer rows than that, are not true bursts of samples.
_MAX_BUNCHES, _MIN_BURST = 4, 20
_WAYS_OUT = (
    'if no row is missing, set source.clock = "steady"; to put each row at its nearest sample, '
    '"stamps"; to use another column or none, source.time_column; if rows are of several '
    "sensors, source.sensor_column"
)


@dataclass(frozen=True, eq=False)
class Timing:
    """The first sample's time, the rate and, if rows may be missing, each row's sample number."""

    start_ns: int
    rate: float
    indices: Ints | None = None

    def spread(self, path: Path, values: NDArray[Any]) -> NDArray[Any]:
        """(rows, sensors) `values` in order, with NaN wherever the times skip a sample."""
        if self.indices is None or np.array_equal(self.indices, np.arange(len(values))):
            return values
        length = int(self.indices.max()) + 1
        if length * values.shape[1] > MAX_SAMPLES:
            raise SignalError(
                f"{path}: its times span {length:,} samples a sensor, gaps included, past the "
                f"limit of {MAX_SAMPLES:,} in all; cut the file at its longest gap"
            )
        places, rows = np.unique(self.indices, return_index=True)
        spread = np.full((length, values.shape[1]), np.nan)
        spread[places] = values[rows]
        return spread


def stated_rate(path: Path, settings: SourceSettings) -> float:
    if settings.rate is None:
        raise SignalError(f"{path}: does not state its sample rate; set source.rate, in Hz")
    return settings.rate


def fit_timing(times: Ints, column: Column, settings: SourceSettings, notes: list[str]) -> Timing:
    """The sampling of rows at these nanoseconds, which `column` holds."""
    path, start = column.table.path, int(times.min()) // 1000 * 1000
    if len(times) == 1 or (settings.clock and not np.ptp(times)):
        return Timing(start, stated_rate(path, settings))
    order = slice(None, None, -1 if (np.diff(times) < 0).all() else 1)
    seconds = (times[order] - times.min()) / SECOND
    if settings.clock == "stamps":
        rate, indices = _by_stamps(seconds, settings, path, notes)
    elif settings.clock == "steady" or _is_coarse(times):
        rate, indices = _steady(seconds, settings, path, notes), np.arange(len(times), dtype=float)
    elif (steps := np.diff(seconds)).min() <= 0:
        raise column.error(int(np.argmax(steps <= 0)) + 1, f"is not after the last; {_WAYS_OUT}")
    else:
        rate, indices = _even(seconds, column, settings)
    if not MIN_RATE <= rate <= MAX_RATE or indices.max() > 2**53:
        raise SignalError(f"{path}: the times imply {rate:g} Hz; check source.time_format")

    errors = seconds * rate - indices
    if (np.diff(seconds) == 0).any() and settings.clock != "stamps":
        # A repeated stamp is true of the first row that has it.
        errors = errors[_changes(seconds)]
    if np.abs(errors).max() > _TOLERANCE:
        start += round(float(np.median(errors)) / rate * 1e6) * 1000
    if np.ptp(errors) > 2 * _JITTER:
        notes.append(
            f"{path.name}: times stray up to {np.ptp(errors) / 2 / rate * 1e3:.3g} ms from the "
            f"even {rate:.7g} Hz that is used"
        )
    return Timing(start, rate, indices.astype(np.int64)[order])


def _even(seconds: Floats, column: Column, settings: SourceSettings) -> tuple[float, Floats]:
    """The rate and sample numbers that the times fit, with no gaps unless they fit far better."""

    def fit(rate: float | None) -> Floats | None:
        whole, *gappy = _numberings(seconds, rate)
        best = min(gappy, key=lambda indices: _scatter(seconds, indices, rate))
        plain, least = (_scatter(seconds, indices, rate) for indices in (whole, best))
        if plain <= _TOLERANCE_WITHOUT_GAPS and plain <= 2 * least + 1e-6:
            return whole
        return best if least <= _TOLERANCE and not _is_bunched(best) else None

    if (indices := fit(settings.rate)) is not None:
        return settings.rate or _roundest(seconds, indices), indices
    if settings.rate and (indices := fit(None)) is not None:
        raise SignalError(
            f"{column.table.path}: the times imply {_roundest(seconds, indices):.7g} Hz, but "
            f"source.rate is {settings.rate:g}; remove source.rate, give the times their unit "
            'with source.time_format, or overrule them with source.clock = "steady"'
        )
    steps = np.diff(seconds)
    rate = settings.rate or 1 / float(np.median(steps))
    worst = int(np.argmax(np.abs(steps * rate - np.maximum(np.rint(steps * rate), 1)))) + 1
    raise column.error(worst, f"is off the even steps of {rate:.4g} Hz; {_WAYS_OUT}")


def _is_bunched(indices: Floats) -> bool:
    """Whether rows come a few at a time, as when a host stamps them on arrival, not sampling."""
    gaps = int((np.diff(indices) > 1).sum())
    return gaps > max(_MAX_BUNCHES, len(indices) / _MIN_BURST) and indices[-1] > 2 * len(indices)


def _numberings(seconds: Floats, rate: float | None) -> Iterator[Floats]:
    """Sample numbers that the rows might have: first without gaps, then with."""
    yield np.arange(len(seconds), dtype=float)
    steps = np.diff(seconds)
    # The mean of the single steps is finer than any one of them, which may be rounded.
    single = steps[steps < 1.6 * np.quantile(steps, 0.25, method="lower")].mean()
    yield np.concatenate(([0], np.cumsum(np.maximum(np.rint(steps / single), 1))))
    # Under jitter a step may look like two, so each time is set against a whole grid.
    usual = float(np.median(steps))
    guesses = float(f"{1 / usual:.1g}"), float(f"{1 / usual:.2g}"), 1 / float(f"{usual:.1g}")
    for guess in (rate,) if rate else guesses:
        indices = _nearest(seconds, guess)
        if (np.diff(indices) > 0).all() and np.median(np.diff(indices)) < 2:
            yield indices


def _nearest(seconds: Floats, rate: float) -> Floats:
    """Each time's sample on the grid of this rate that lies nearest to them all."""
    phase = np.angle(np.exp(2j * np.pi * seconds * rate).mean()) / (2 * np.pi)
    indices = np.rint(seconds * rate - phase)
    return np.asarray(indices - indices.min())


def _measured(seconds: Floats, indices: Floats) -> float:
    """The rate of the least-squares line."""
    centred = indices - indices.mean()
    return float(centred @ centred / (centred @ (seconds - seconds.mean())))


def _scatter(seconds: Floats, indices: Floats, rate: float | None) -> float:
    """The most samples that a time strays, from the best grid at `rate` or at any rate."""
    return float(np.ptp(seconds * (rate or _measured(seconds, indices)) - indices)) / 2


def _roundest(seconds: Floats, indices: Floats, most: float = _TOLERANCE_WITHOUT_GAPS) -> float:
    """The rate or interval of fewest digits that fits the times about as well as any does."""
    measured = _measured(seconds, indices)
    allowed = max(min(2 * _scatter(seconds, indices, measured), most), 1e-6)
    for digits in range(1, 13):
        for rate in (float(f"{measured:.{digits}g}"), 1 / float(f"{1 / measured:.{digits}g}")):
            if _scatter(seconds, indices, rate) <= allowed:
                return rate
    return measured


def _changes(seconds: Floats) -> Ints:
    return np.flatnonzero(np.diff(seconds)) + 1


def _is_coarse(times: Ints) -> bool:
    """Whether the stamps are whole seconds in turn, each on the same number of rows."""
    stamps, counts = np.unique(times, return_counts=True)
    if len(stamps) < 3 or (np.diff(times) < 0).any() or (np.diff(stamps) != SECOND).any():
        return False
    return bool(counts[1] > 1 and (counts[1:-1] == counts.max()).all())


def _steady(seconds: Floats, settings: SourceSettings, path: Path, notes: list[str]) -> float:
    """The rate of rows that follow one another, whatever their stamps."""
    rows = np.arange(len(seconds))
    if len(changes := _changes(seconds)) < len(seconds) - 1:
        notes.append(f"{path.name}: rows that share a time are taken for successive samples")
        rows = changes if len(changes) > 1 else np.append(0, changes)
    return settings.rate or _roundest(seconds[rows], rows.astype(float), np.inf)


def _by_stamps(
    seconds: Floats, settings: SourceSettings, path: Path, notes: list[str]
) -> tuple[float, Floats]:
    """The rate, and the sample nearest to each row's stamp."""
    rate = settings.rate or float(f"{1 / np.median(np.diff(np.unique(seconds))):.3g}")
    indices = _nearest(seconds, rate)
    if shared := len(indices) - len(np.unique(indices)):
        notes.append(
            f"{path.name}: {shared:,} rows fall on an earlier row's sample and are dropped"
        )
    return rate, indices
