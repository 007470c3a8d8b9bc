"""The model decoder beside its baselines, at equal bytes on a lossy bottleneck.

Usage: python -m benchmarks.baselines DATA_DIR [OUT_DIR]
DATA_DIR holds NAME/NAME.mseed and NAME/stations.csv for brady and forge.
"""

import csv
import sys
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import binom

from gfcore.sources.compression import compress
from launch.scenario.loading import load_scenario
from launch.sources import read_original
from launch.studies.sweep import open_folder, run_sweep
from launch.studies.sweep.grid import Grid
from launch.studies.sweep.plots import interval
from nodes.wire.manifest import ArrayManifest

LOSSES = [0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8]
SCHEMES = {
    "dense": "dense, model decoder",
    "compressed": "compress, then code",
    "systematic": "systematic RLNC",
    "uncoded": "uncoded",
}
UNPADDED = "compress, no padding (calculated)"
#: Bytes a generation, by the number of dense packets that they hold.
BUDGETS = {30: 14_000, 45: 21_000}
SEEDS = 5


def sweep(settings: dict[str, Any], scheme: str, out: Path) -> list[list[dict[str, str]]]:
    """The rows of one scheme, for each loss rate."""
    settings = settings | {
        "network": {"topology": "star", "links": [{"from": "relay"}]},
        "coding.scheme": scheme,
        "receiver.decoder": "exact" if scheme == "systematic" else "model",
    }
    axis, folder = "network.links.0.loss", open_folder(out, "", overwrite=True)
    grid = Grid(None, settings, {axis: LOSSES}, SEEDS)
    run_sweep(grid, folder, None, None, lambda done, total: None, lambda: False)
    with (folder / "sweep.csv").open() as file:
        rows = list(csv.DictReader(file))
    return [[row for row in rows if float(row[axis]) == loss] for loss in LOSSES]


def unpadded(settings: dict[str, Any], packets: int) -> list[float]:
    """The percentage recovered if a generation's compressed windows were joined and cut anew.

    The pieces are as long as a dense packet's payload, and any that many packets decode them.
    """
    original = read_original(load_scenario(None, settings))
    manifest = original.manifest
    assert isinstance(manifest, ArrayManifest)
    chances = []
    for generation in range(manifest.generations):
        windows = zip(manifest.traces, original.windows(0, generation), strict=True)
        symbols = [manifest.quantiser(trace).quantise(window)[0] for trace, window in windows]
        total = sum(len(np.trim_zeros(compress(s, manifest.bits), "b")) for s in symbols)
        pieces = -(-total // len(symbols[0]))
        chances.append(binom.sf(pieces - 1, packets, 1 - np.array(LOSSES)))
    return list(100 * np.mean(chances, axis=0))


def _print_row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def main(data: Path, out: Path) -> None:
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    plots = figure.subplots(2, 2, sharex=True, sharey=True).flat
    for plot, (packets, name) in zip(plots, product(BUDGETS, ("brady", "forge")), strict=True):
        settings = {
            "source.waveforms": str(data / name / f"{name}.mseed"),
            "source.stations": str(data / name / "stations.csv"),
            "relay.budget_bytes": BUDGETS[packets],
        }
        title = f"{name}, {BUDGETS[packets]:,} B"
        print()
        _print_row(title, *(f"{loss:.0%}" for loss in LOSSES[1:]))
        print("|---" * len(LOSSES) + "|")
        for (scheme, label), marker in zip(SCHEMES.items(), "osD^", strict=True):
            points = sweep(settings, scheme, out / f"{name}-{packets}-{scheme}")
            shares = [[100 * float(row["bit_exact_share"]) for row in rows] for rows in points]
            means, errors = zip(*map(interval, shares), strict=True)
            plot.errorbar(LOSSES, means, errors, marker=marker, capsize=3, label=label)
            # Errors are pooled over the seeds: a mean of decibels would hide the bad runs.
            noise = [np.mean([10 ** (-float(r["snr_db"]) / 10) for r in rows]) for rows in points]
            cells = [
                f"{m:.0f} / {round(-10 * np.log10(n))}" for m, n in zip(means, noise, strict=True)
            ]
            _print_row(label, *cells[1:])
        ideal = unpadded(settings, packets)
        plot.plot(LOSSES, ideal, "--", color="C1", label=UNPADDED)
        _print_row(UNPADDED, *(f"{share:.0f}" for share in ideal[1:]))
        plot.set(title=title, xlabel="packet loss", ylabel="windows bit-exact, %")
        plot.label_outer()
        plot.grid(alpha=0.3)
    figure.legend(*plot.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(out / "baselines.png", dpi=100)
    print(f"\n{out / 'baselines.png'}")


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(Path(sys.argv[1]).absolute(), Path(sys.argv[2] if sys.argv[2:] else "runs/baselines"))
