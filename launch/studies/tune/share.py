"""Recommends `rank_share` for the adaptive range, given how often each rank arrives.

A larger share gives finer windows, and loses every window whose rank falls short of it.

In the table, `reached` is the share of generations that reach a row's rank, and `tune` recommends
the largest `rank_share` that 99% reach. The last SNR counts a failed window as its mean, so rare
failures weigh heavily.

`--loss` loses each of N packets independently, and `--rank` gives every generation one rank. With
neither, `tune` simulates the scenario's network with three seeds.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from rich.console import Group
from rich.table import Table
from rich.text import Text

from gfcore import Digest, Equations, Field, encode
from gfcore.arrays import Floats, Ints
from gfcore.decoders.model import ModelDecoder
from gfcore.elimination import eliminate
from gfcore.sources.adaptive import AdaptiveDecoder, AdaptiveRange
from launch.results import wording
from launch.results.scoring import Distortion
from launch.studies.tune.trials import (
    MOST_SAMPLES,
    check_cluster,
    decibels,
    dense_rows,
    filled_windows,
    loudest_stretch,
    stretch_note,
)
from nodes.wire.gaps import fill

#: A share is safe if this many of the windows arrive with the rank that it needs.
SAFE = 0.99
#: Shares are tried from this many ranks below the highest safe one, to this many above.
_BELOW, _ABOVE = 1, 2
#: Windows are decoded down to this many ranks short of a share. Shorter ones count as lost.
_SHORT = 2
_HEADINGS = "rank_share", "from rank", "reached", "bit-exact", "their SNR dB", "SNR dB"


@dataclass(frozen=True)
class ShareChoice:
    """One `rank_share`, and how it fared."""

    rank_share: float
    #: The rank that it needs, and the share of windows that arrive with at least that.
    rank: int
    reached: float
    #: Of the source-windows that hold samples, the share that were exact or verified.
    recovery: float
    #: Over those, and over all windows. None for a constant signal.
    recovered_db: float | None
    snr_db: float | None


@dataclass(frozen=True)
class ShareTuning:
    """The choices for one cluster, from the finest to the coarsest."""

    choices: tuple[ShareChoice, ...]
    sources: int
    #: The samples that were tried, and how many the recording has.
    times: range
    length: int

    @property
    def recommended(self) -> ShareChoice:
        """The largest safe share, or if none is safe the one with the best SNR."""
        safe = (choice for choice in self.choices if choice.reached >= SAFE)
        return next(safe, None) or max(self.choices, key=lambda choice: choice.snr_db or 0.0)


def tune_share(
    signals: Floats,
    positions: Floats,
    *,
    field: Field,
    window: int,
    odds: Floats,
    seed: int = 0,
    progress: Callable[[float], None] = lambda rank_share: None,
) -> ShareTuning:
    """Measure the shares for one cluster's (N, T) signals, in which NaN is a gap.

    `odds` (N + 1,) is the probability of each rank from 0. `progress` is told of each share.
    """
    count, length = signals.shape
    check_cluster(signals, count)
    window = min(window, MOST_SAMPLES)
    times = loudest_stretch(signals, window)
    stretch = signals[:, times]
    choices = {}
    for rank in _ranks_to_try(odds):
        scale = AdaptiveRange(field, rank / count, count)
        if scale.rank not in choices:
            share = round(scale.rank / count, 3)
            progress(share)
            measured = _measure(scale, stretch, positions, window, odds, seed)
            choices[scale.rank] = ShareChoice(share, scale.rank, *measured)
    return ShareTuning(tuple(choices.values()), count, range(length)[times], length)


def _ranks_to_try(odds: Floats) -> list[int]:
    """Those about the highest safe rank, and the median, from the highest down."""
    # Windows of which nothing arrives are lost at any share.
    at_least = np.cumsum(odds[::-1])[::-1][1:]
    safe, median = (int((at_least >= level * at_least[0]).sum()) for level in (SAFE, 0.5))
    ranks = {*range(safe - _BELOW, safe + _ABOVE + 1), median}
    return sorted((rank for rank in ranks if 1 <= rank < len(odds)), reverse=True)


def _measure(
    scale: AdaptiveRange, signals: Floats, positions: Floats, window: int, odds: Floats, seed: int
) -> tuple[float, float, float | None, float | None]:
    """The measured fields of a `ShareChoice`, in their order."""
    windows = np.split(signals, range(window, signals.shape[1], window), axis=1)
    symbols = [
        np.array([scale.encode(source, fill(row, 0.0)) for source, row in enumerate(rows)])
        for rows in windows
    ]
    known, filled = ~np.isnan(signals), filled_windows(signals, window)
    means = np.nansum(signals, axis=1) / np.maximum(known.sum(axis=1), 1)
    energy = np.nan_to_num(signals - means[:, None]) ** 2
    # Higher ranks restore the same samples, and much lower ones nothing.
    lowest = max(scale.rank - _SHORT, 1)
    weights = {rank: float(odds[rank]) for rank in range(lowest, scale.rank)}
    weights[scale.rank] = reached = float(odds[scale.rank :].sum())
    recovery, recovered, lost = 0.0, Distortion(), float(odds[:lowest].sum() * energy.sum())
    for rank, weight in weights.items():
        if weight:
            restored = _bit_exact_samples(scale, symbols, positions, rank, seed)
            exact = ~np.isnan(restored)
            recovery += weight * float(exact[:, ::window][filled].mean())
            error = float(np.nansum((restored - signals) ** 2))
            recovered.add(
                Distortion(weight * energy[exact].sum(), weight * error, int(exact.sum()))
            )
            lost += weight * energy[~exact].sum()
    overall = Distortion(float(energy.sum()), recovered.error + lost, energy.size)
    return reached, recovery, recovered.decibels, overall.decibels


def _bit_exact_samples(
    scale: AdaptiveRange, symbols: Sequence[Ints], positions: Floats, rank: int, seed: int
) -> Floats:
    """Code and decode each window's (N, L) `symbols`: (N, T) samples, NaN unless bit-exact."""
    field, decoder = scale.field, AdaptiveDecoder(scale, positions, ModelDecoder)
    draw, parts = dense_rows(field, rank, scale.sources, seed), []
    for generation, window in enumerate(symbols):
        coefficients = draw()
        basis = eliminate(field, coefficients, encode(field, coefficients, window))
        restored = decoder.decode(Equations.from_basis(basis, Digest()), generation)
        parts.append(np.where(np.isnan(restored.bounds)[:, None], math.nan, restored.samples))
    return np.hstack(parts)


def render_shares(tuning: ShareTuning) -> Group:
    """The table of shares, and the lines to paste into the scenario."""
    best = tuning.recommended
    table = Table(title=f"The adaptive range on {tuning.sources} sensors")
    for heading in _HEADINGS:
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column()
    for choice in tuning.choices:
        table.add_row(
            f"{choice.rank_share:g}",
            str(choice.rank),
            wording.share(choice.reached),
            wording.share(choice.recovery),
            decibels(choice.recovered_db),
            decibels(choice.snr_db),
            "best" if choice is best else "",
            style="bold" if choice is best else None,
        )
    lines = [
        "reached: the windows that arrive with that rank. A rank less often works too, by luck.",
        "SNR: of the bit-exact windows, and of all, with each of the others taken as its mean.",
        *stretch_note(tuning.times, tuning.length),
    ]
    if best.reached < SAFE:
        lines.append(
            f"No share serves {SAFE:.0%} of the windows, and this one loses least. Send more "
            'packets a window, or use scheme = "layered".'
        )
    lines += ["", "[coding]", 'range = "adaptive"', f"rank_share = {best.rank_share}"]
    return Group(table, Text("\n".join(lines)))
