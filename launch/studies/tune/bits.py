"""Recommends `bits` and `discard_bits` for a recording, by coding and decoding it at each choice.

Dropping a bit takes one bit a sample off the signal's entropy, but only K/N of a bit off what K
equations carry. So coarser symbols are recovered from fewer equations, at a lower SNR.

In the table, `entropy` and `carried` are bits a sample for each sensor, and `bound` is the lowest
rank that carries the hardest generation. `loudest` is the SNR of the loudest one. z* marks the
paper's choice, which assumes uniform errors.

`tune` recommends the best SNR among the choices that recover at least 90% of windows, and prints
the lines to paste into the scenario. Where there is room it tries 2, 4 and 6 more bits, which make
larger packets. For `"counts"` it tries wider fields, and for `"peak"` it also shows what the
adaptive range would give. Of a long recording it uses the loudest 30 generations or 9,000 samples,
whichever is less.
"""

import builtins
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from rich.console import Group
from rich.table import Table
from rich.text import Text

from gfcore import Field, make_field
from gfcore.arrays import Floats
from gfcore.entropy import entropy, least_ranks
from gfcore.fields.binary import DEFAULT_POLYNOMIALS
from gfcore.fields.prime import MAX_BITS
from gfcore.sources.quantiser import Range, lossless_bits
from gfcore.theory import optimal_discard_bits
from launch.errors import ScenarioError
from launch.results.scoring import Distortion
from launch.results.wording import share
from launch.studies.tune.trials import (
    MOST_SAMPLES,
    Quantised,
    check_cluster,
    decibels,
    dense_rows,
    filled_windows,
    loudest_stretch,
    loudest_window,
    run_trial,
    stretch_note,
)

#: A choice is reliable if this share of its source-windows is bit-exact.
RELIABLE = 0.9
#: Trials of each choice that looks reliable, each with other coefficients.
_TRIALS = 3
#: Finer quantisers are tried in these steps, for as long as they are reliable.
_FINER = (2, 4, 6)
#: The most values of `discard_bits` tried beside 0 and the paper's.
_MOST_DISCARDS = 9
_HEADINGS = "bits", "discard", "entropy", "carried", "bound", "bit-exact", "SNR dB", "loudest"


@dataclass(frozen=True)
class Choice:
    """One setting, and how it fared."""

    bits: int
    discard_bits: int
    #: Bits a sample and source: what the signal holds, and what the equations carry.
    entropy: float
    carried: float
    #: The entropy bound: the least rank that carries the hardest window.
    least_rank: float
    #: Of the source-windows that hold samples, the share that were exact or verified.
    recovery: float
    #: Over all windows, estimated ones included. None for a constant signal.
    snr_db: float | None
    #: The same over the loudest window, which is the first to fail.
    loudest_db: float | None

    @property
    def reliable(self) -> bool:
        """Whether it is recovered, and so fine that this says more than each sensor's mean."""
        return self.recovery >= RELIABLE and (self.snr_db is None or self.snr_db > 0)


@dataclass(frozen=True)
class Tuning:
    """The choices for one cluster, from the finest to the coarsest."""

    choices: tuple[Choice, ...]
    rank: int
    sources: int
    #: The scenario's own `bits`, to which the paper's z* refers.
    bits: int
    #: The samples that were tried, and how many the recording has.
    times: range
    length: int

    @property
    def recommended(self) -> Choice:
        """The best SNR among the reliable choices, or among all if none is; then the nearest."""
        return max(
            self.choices,
            key=lambda c: (
                c.reliable,
                -math.inf if c.snr_db is None else round(c.snr_db, 1),
                -abs(c.bits - c.discard_bits - self.bits),
            ),
        )


def tune(
    signals: Floats,
    positions: Floats,
    *,
    field: str,
    window: int,
    rank: int,
    bits: int,
    range: Range = "peak",
    seed: int = 0,
    progress: Callable[[int, int], None] = lambda bits, discard_bits: None,
) -> Tuning:
    """Measure the choices for one cluster's (N, T) signals at `rank` equations a window.

    NaN is a gap. `bits` is the scenario's; `progress` is told of each choice before it is tried.
    """
    count, length = signals.shape
    check_cluster(signals, rank)
    window = min(window, MOST_SAMPLES)
    times = loudest_stretch(signals, window)

    def measure(bits: int, discard_bits: int) -> Choice:
        progress(bits, discard_bits)
        try:
            coded = Quantised(signals, positions, bits, discard_bits, range, times)
            gf = make_field(field, bits - discard_bits)
        except ValueError as error:
            raise ScenarioError(f"coding.bits = {bits} cannot be tuned: {error}") from error
        return Choice(bits, discard_bits, *_measure(coded, gf, window, rank, seed))

    widest = len(DEFAULT_POLYNOMIALS) if field == "binary" else MAX_BITS
    choices = [measure(bits, discard_bits) for discard_bits in _discards(bits, widest)]
    if range == "counts":
        # More bits leave counts as they are and make the field larger, which carries more.
        least = lossless_bits(signals)
        others = {min(least + extra, widest) for extra in (0, 4, 8, 12, 16)} - {bits}
        choices += [measure(other, 0) for other in sorted(others) if other >= least]
    else:
        for finer in (bits + step for step in _FINER):
            if finer <= widest and max(choices, key=_fineness).recovery >= RELIABLE:
                choices.append(measure(finer, 0))
    choices.sort(key=_fineness, reverse=True)
    return Tuning(tuple(choices), rank, count, bits, builtins.range(length)[times], length)


def _fineness(choice: Choice) -> tuple[int, int]:
    return choice.bits, -choice.discard_bits


def _discards(bits: int, widest: int) -> Sequence[int]:
    """Values of z from the least that the field allows, evenly spread, and the paper's."""
    least = max(bits - widest, 0)
    step = -(-(bits - least) // (_MOST_DISCARDS + 1))
    spread = {least, *range(least, bits - 1, step), *optimal_discard_bits(bits)}
    return sorted(z for z in spread if z >= least)


def _measure(
    coded: Quantised, field: Field, window: int, rank: int, seed: int
) -> tuple[float, float, float, float, float | None, float | None]:
    """The measured fields of a `Choice`, in their order."""
    count = len(coded.symbols)
    recoveries, distortion, event = [], Distortion(), Distortion()
    loudest, filled = loudest_window(coded.signals, window), filled_windows(coded.signals, window)
    for number in range(_TRIALS):
        draw = dense_rows(field, rank, count, seed, number)
        trial = run_trial(field, coded.symbols, coded.sources, window, draw)
        recoveries.append(trial.bit_exact[filled].mean())
        distortion.add(coded.distortion(trial.samples))
        event.add(coded.distortion(trial.samples, loudest))
        if recoveries[-1] < RELIABLE:
            break
    bits = entropy(coded.symbols, coded.sources)
    return (
        float(bits.mean()),
        rank * math.log2(field.order) / count,
        float(least_ranks(bits, count, field.order, window).max()),
        float(np.mean(recoveries)),
        distortion.decibels,
        event.decibels,
    )


def render(tuning: Tuning, notes: Sequence[str] = ()) -> Group:
    """The table of choices, any `notes`, and the lines to paste into the scenario."""
    best = tuning.recommended
    table = Table(
        title=f"The model decoder at rank {tuning.rank} of {tuning.sources}", padding=(0, 0, 0, 1)
    )
    for heading in _HEADINGS:
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column()
    for choice in tuning.choices:
        papers = choice.bits == tuning.bits and choice.discard_bits in optimal_discard_bits(
            choice.bits
        )
        table.add_row(
            str(choice.bits),
            str(choice.discard_bits),
            f"{choice.entropy:.1f}",
            f"{choice.carried:.1f}",
            f"{choice.least_rank:.1f}",
            share(choice.recovery),
            decibels(choice.snr_db),
            decibels(choice.loudest_db),
            ", ".join(["best"] * (choice is best) + ["z*"] * papers),
            style="bold" if choice is best else None,
        )
    lines = [
        "entropy, carried: bits a sample that the signal holds and that the equations carry.",
        "bound: the least rank that carries the hardest window. z*: the paper's discard_bits.",
        "loudest: the SNR of the loudest window, which is the first to fail.",
    ]
    lines += stretch_note(tuning.times, tuning.length)
    if not best.reliable:
        lines.append(
            "No choice recovers the signal reliably at this rank, and this one loses least. "
            "Send more packets a window."
        )
    lines += [*notes, "", "[coding]", f"bits = {best.bits}", f"discard_bits = {best.discard_bits}"]
    return Group(table, Text("\n".join(lines)))
