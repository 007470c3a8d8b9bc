"""When the rows of a matrix were sampled: from `source.rate`, or from a column of times."""

import re
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfcore.arrays import Floats, Ints
from nodes.signals.errors import SignalError, one_line
from nodes.signals.limits import MAX_RATE, MAX_SAMPLES, MIN_RATE
from nodes.signals.settings import SourceSettings, parse_time, to_ns
from nodes.signals.tables.table import Row, Table, heading, is_number

#: Headings of a column that counts rows.
COUNTERS = ("index", "idx", "sample", "samples", "row", "unnamed 0")
_CLOCKS = ("t", "time", "times", "timestamp", "datetime", "date", "utc", "epoch", "elapsed")
_SECONDS = {
    **dict.fromkeys(("", "s", "sec", "secs", "second", "seconds", "utc"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "μs", "microseconds"), 1e-6),
    **{"ns": 1e-9, "min": 60.0, "minutes": 60.0, "h": 3600.0, "hours": 3600.0},
}
_TIME_LIKE = re.compile(r"[0-9]+([-/])[0-9]+\1[0-9]+|[0-9]+\.[0-9]+\.[0-9]{4}|[0-9]+:[0-9]{2}")
# How far a printed time may lie from its sample, in samples. Rounding to a few digits needs slack.
_TOLERANCE = 0.35
#: Seconds from 1970 to 2200.
_LATEST = 7.2e9


@dataclass(frozen=True, eq=False)
class Timing:
    """The first row's time, the rate and, if rows may be missing, each row's sample number."""

    start_ns: int
    rate: float
    indices: Ints | None = None

    def spread(self, path: Path, values: NDArray[Any]) -> NDArray[Any]:
        """(rows, sensors) `values`, with a row of NaN wherever the times skip a sample."""
        if self.indices is None or self.indices[-1] == len(values) - 1:
            return values
        length = int(self.indices[-1]) + 1
        if length * values.shape[1] > MAX_SAMPLES:
            raise SignalError(
                f"{path}: its times span {length:,} samples a sensor, gaps included, past the "
                f"limit of {MAX_SAMPLES:,} in all; cut the file at its longest gap"
            )
        spread = np.full((length, values.shape[1]), np.nan)
        spread[self.indices] = values
        return spread


def is_time_heading(text: str) -> bool:
    """Whether a column of this name holds times or row numbers."""
    name = heading(text)[0]
    first, _, rest = name.partition(" ")
    clock = first in _CLOCKS and (rest in _SECONDS or rest in ("time", "stamp"))
    return clock or name in (*COUNTERS, "seconds", "secs")


def is_time(text: str) -> bool:
    """Whether a cell looks like a date or a time of day, in any order of its fields."""
    return bool(_TIME_LIKE.match(text))


def _parse(text: str) -> datetime | None:
    return parse_time(f"1970-01-01T{text}" if re.match("[0-9]{2}:", text) else text)


def stated_timing(path: Path, settings: SourceSettings) -> Timing:
    """Rows at `source.rate`, from the start of 1970."""
    if settings.rate is None:
        raise SignalError(f"{path}: does not state its sample rate; set source.rate, in Hz")
    return Timing(0, settings.rate)


def read_timing(
    table: Table, rows: list[Row], title: str, mark: str, settings: SourceSettings
) -> Timing:
    """The even sampling that one-cell rows of dates, seconds or row numbers describe."""
    start_ns, seconds = _read_times(table, rows, title, mark, settings)
    steps = np.diff(seconds)
    if not len(steps):
        return Timing(start_ns, stated_timing(table.path, settings).rate)
    way_out = "correct it, or if this column is a sensor, set source.time_column = false"
    if steps.min() <= 0:
        row = rows[int(np.argmax(steps <= 0)) + 1]
        raise table.error(row.line, f'time "{row.cell(0)}" is not after the last; {way_out}')

    # The mean of the single steps is finer than any one of them, which may be rounded.
    step = steps[steps < 1.6 * np.quantile(steps, 0.25, method="lower")].mean()
    counts = np.maximum(np.rint(steps / step), 1)
    indices = np.concatenate(([0], np.cumsum(counts)))
    measured = indices[-1] / seconds[-1]
    if not MIN_RATE <= measured <= MAX_RATE or indices[-1] > 2**53:
        raise SignalError(f"{table.path}: the times imply {measured:g} Hz; {way_out}")
    rate = settings.rate or _roundest_rate(measured, seconds, indices)
    if abs(rate / measured - 1) * indices[-1] > 2 * _TOLERANCE:
        raise SignalError(
            f"{table.path}: the times imply {measured:.7g} Hz, but source.rate is {rate:g}; remove "
            'source.rate, or give the column its unit, as "time (ms)"'
        )
    errors = np.abs(seconds * rate - indices)
    if errors.max() > _TOLERANCE:
        row = rows[int(np.argmax(errors > _TOLERANCE))]
        raise table.error(
            row.line, f'time "{row.cell(0)}" is off the even steps of {rate:g} Hz; {way_out}'
        )
    return Timing(start_ns, rate, indices.astype(np.int64))


def _read_times(
    table: Table, rows: list[Row], title: str, mark: str, settings: SourceSettings
) -> tuple[int, Floats]:
    """The first row's time, and each row's seconds after it."""
    if not is_number(rows[0].cell(0)):
        times = []
        for row in rows:
            if (moment := _parse(row.cell(0))) is None or not 1800 < moment.year < 2200:
                raise table.error(
                    row.line,
                    f'"{one_line(row.cell(0), 40)}" is not a time; write times as seconds or '
                    "as 2016-03-21T07:37:30.5, or remove the column and set source.rate",
                )
            times.append(to_ns(moment))
        return times[0], np.array([time - times[0] for time in times]) / 1e9

    name, unit = heading(title)
    if name in COUNTERS:
        scale = 1 / stated_timing(table.path, settings).rate
    elif (unit := unit or name.partition(" ")[2].removesuffix("stamp")) in _SECONDS:
        scale = _SECONDS[unit]
    else:
        raise SignalError(f'{table.path}: unknown unit in "{title}"; use s, ms, us, ns, min or h')
    values = table.numbers(rows, 0, mark)
    if not (usable := np.abs(values * scale) < _LATEST).all():
        row = rows[int(np.argmin(usable))]
        raise table.error(
            row.line,
            f'"{row.cell(0)}" is not a time in seconds; correct it, or give the column its '
            'unit, as "time (ms)"',
        )
    return round(values[0] * scale * 1e6) * 1000, (values - values[0]) * scale


def _roundest_rate(measured: float, seconds: Floats, indices: Floats) -> float:
    """The rate or interval of fewest digits that fits the times about as well as any does."""
    scatter = np.abs(seconds * measured - indices).max()
    allowed = max(min(2 * scatter, _TOLERANCE), 1e-6)
    for digits in range(1, 13):
        for rate in (float(f"{measured:.{digits}g}"), 1 / float(f"{1 / measured:.{digits}g}")):
            if np.abs(seconds * rate - indices).max() <= allowed:
                return rate
    return float(measured)
