"""Recovery and the quality of estimates at every rank, and the picture of the first."""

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
from launch.studies.tune import Quantised, dense_rows, run_trial

BITS, WINDOW = 10, 300


@dataclass(frozen=True)
class Curve:
    """One array at the ranks 1 to N − 1."""

    #: The share of source-windows that were bit-exact, over all seeds.
    recovery: Floats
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
    recovery, gains = np.zeros(count - 1), np.full(count - 1, math.nan)
    for rank in range(1, count):
        for seed in range(seeds):
            draw = rows(field, rank, count, seed)
            trial = run_trial(field, coded.symbols, coded.sources, WINDOW, draw)
            recovery[rank - 1] += trial.bit_exact.mean() / seeds
            estimated = ~trial.bit_exact.repeat(WINDOW, axis=1)[:, :length]
            gain = coded.distortion(trial.samples, estimated).decibels
            gains[rank - 1] = np.fmin(gains[rank - 1], math.nan if gain is None else gain)
    return Curve(recovery, gains)


def bounds(array: Array) -> Floats:
    """The entropy bound of each window, as a rank."""
    coded = Quantised(array.signals, array.positions, BITS)
    bits = entropy(coded.symbols, coded.sources)
    return least_ranks(bits, len(coded.symbols), 1 << BITS, WINDOW)


def draw(arrays: Sequence[Array], curves: dict[tuple[str, str], Curve], path: Path) -> None:
    """Plot each array's `curves`, keyed by its name and the coding, beside its entropy bound."""
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    panels = figure.subplots(1, len(arrays), sharey=True, squeeze=False)[0]
    for axes, array in zip(panels, arrays, strict=True):
        count, least = len(array.signals), np.sort(bounds(array))
        shares = np.linspace(0, 100, len(least) + 1)
        steps = [0, *least, count], [*shares, 100]
        axes.fill_between(*steps, step="post", color="0.92")
        axes.step(*steps, where="post", color="0.45", label="entropy bound")
        for coding, style in (("prime", "o-"), ("binary", "s--")):
            recovery = [*100 * curves[array.name, coding].recovery, 100]
            axes.plot(range(1, count + 1), recovery, style, markersize=3.5, label=f"{coding} field")
        axes.set(title=array.name, xlabel=f"rank, of {count}", xlim=(0, count))
    panels[0].set_ylabel("source-windows bit-exact, %")
    panels[-1].legend(loc="lower right")
    figure.savefig(path, dpi=110, metadata={"Software": None})
