"""Recovery and the quality of estimates at every rank, and the picture of the first.

The picture has one run at each rank. Its grey line is the share of generations whose entropy, under
the decoder's own prediction, fits that many equations; a better predictor could move the line left.
The SNR stays low until the last windows decode: rutford at rank 11 is 97% bit-exact, at 7 dB.

    Rank, of 30 (rutford: 16)             brady  forge  soda  rutford  opto
    Entropy bound, mean generation        8.1    11.9   5.7   8.3      17.8
    Entropy bound, hardest generation     11.0   12.8   6.2   8.6      18.8
    Every window recovered, prime field   13     15     10    12       21
    Every window recovered, binary field  14     20     12    12       21
    SNR from there on, dB                 42     41     49    34       40

A failed search leaves little to estimate from. At every rank in both fields, a run's `estimated`
windows together were no worse than each sensor's mean, and at most 0.6 dB better. When K sensors
arrived uncoded, the estimates of the others were from 0.02 dB worse than the mean to 12.5 dB better
on brady, 0.9 dB on forge and at most 0.2 dB on the rest. That is no guarantee: a few estimated
windows, or very short ones, can come out worse, and a sensor that never sent anything is given its
neighbours' signal.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.recovery_data import Array
from gfcore import Field, make_field
from gfcore.arrays import Floats, Symbols
from gfcore.entropy import entropy, least_ranks
from launch.results.scoring import Distortion
from launch.studies.tune.trials import Quantised, dense_rows, run_trial

BITS, WINDOW = 10, 300


@dataclass(frozen=True)
class Curve:
    """One array at the ranks 1 to N."""

    #: The share of source-windows that were bit-exact, over all seeds.
    recovery: Floats
    #: Over all windows and seeds.
    snr_db: Floats
    #: In the worst run, how much nearer than each sensor's mean the estimates were; NaN if none.
    gain_db: Floats


def _uncoded_rows(field: Field, rank: int, sources: int, seed: int) -> Callable[[], Symbols]:
    rng = np.random.default_rng(seed)
    return lambda: np.eye(sources, dtype=field.dtype)[rng.permutation(sources)[:rank]]


def sweep(array: Array, coding: str, seeds: int) -> Curve:
    """Decode at every rank. `coding` is a kind of field, or "uncoded": K sensors send plainly."""
    field = make_field("prime" if coding == "uncoded" else coding, BITS)
    rows = _uncoded_rows if coding == "uncoded" else dense_rows
    coded = Quantised(array.signals, array.positions, BITS)
    count, length = coded.symbols.shape
    recovery, snr, gains = np.zeros(count), np.zeros(count), np.full(count, math.nan)
    for rank in range(1, count + 1):
        distortion = Distortion()
        for seed in range(seeds):
            draw = rows(field, rank, count, seed)
            trial = run_trial(field, coded.symbols, coded.sources, WINDOW, draw)
            recovery[rank - 1] += trial.bit_exact.mean() / seeds
            distortion.add(coded.distortion(trial.samples))
            estimated = ~trial.bit_exact.repeat(WINDOW, axis=1)[:, :length]
            gain = coded.distortion(trial.samples, estimated).decibels
            gains[rank - 1] = np.fmin(gains[rank - 1], math.nan if gain is None else gain)
        snr[rank - 1] = distortion.decibels or 0.0
    return Curve(recovery, snr, gains)


def bounds(array: Array) -> Floats:
    """The entropy bound of each window, as a rank."""
    coded = Quantised(array.signals, array.positions, BITS)
    bits = entropy(coded.symbols, coded.sources)
    return least_ranks(bits, len(coded.symbols), 1 << BITS, WINDOW)


def draw(arrays: Sequence[Array], curves: dict[tuple[str, str], Curve], path: Path) -> None:
    """Plot each array's `curves`, keyed by its name and the coding, beside its entropy bound."""
    figure = Figure(figsize=(11, 4.8), layout="constrained")
    panels = figure.subplots(2, len(arrays), sharex="col", sharey="row", squeeze=False)
    for (above, below), array in zip(panels.T, arrays, strict=True):
        count, least = len(array.signals), np.sort(bounds(array))
        shares = np.linspace(0, 100, len(least) + 1)
        steps = [0, *least, count], [*shares, 100]
        above.fill_between(*steps, step="post", color="0.92")
        above.step(*steps, where="post", color="0.45", label="entropy bound")
        for coding, style in (("prime", "o-"), ("binary", "s--")):
            curve, ranks = curves[array.name, coding], range(1, count + 1)
            above.plot(ranks, 100 * curve.recovery, style, markersize=3, label=f"{coding} field")
            below.plot(ranks, curve.snr_db, style, markersize=3)
        above.set(title=array.name)
        below.set(xlabel=f"rank, of {count}", xlim=(0, count))
    panels[0, 0].set_ylabel("source-windows bit-exact, %")
    panels[1, 0].set_ylabel("SNR, dB")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=110, metadata={"Software": None})
