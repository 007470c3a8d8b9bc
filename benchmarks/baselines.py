"""The model decoder beside three baselines, at equal bytes on a lossy bottleneck.

Usage: python -m benchmarks.baselines DATA_DIR [OUT_DIR]
DATA_DIR holds NAME/NAME.mseed and NAME/stations.csv for brady and forge.
"""

import csv
import sys
from pathlib import Path
from statistics import mean

from matplotlib.figure import Figure

from launch.sweep import open_folder, run_sweep
from launch.sweep.grid import Grid
from launch.sweep.plots import interval

LOSSES = [0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]
SCHEMES = {
    "dense": "dense RLNC, model decoder",
    "compressed": "compress, then code",
    "systematic": "systematic RLNC, exact decoder",
    "uncoded": "uncoded",
}
#: Room for thirty dense packets of a generation, and not for thirty-one.
BUDGET_BYTES = 14_000
SEEDS = 5


def sweep(data: Path, name: str, scheme: str, out: Path) -> dict[float, list[dict[str, str]]]:
    """The rows of one scheme on one recording, by loss rate."""
    settings = {
        "source.waveforms": str(data / name / f"{name}.mseed"),
        "source.stations": str(data / name / "stations.csv"),
        "network": {"topology": "star", "links": [{"from": "relay"}]},
        "relay.budget_bytes": BUDGET_BYTES,
        "coding.scheme": scheme,
        "receiver.decoder": "exact" if scheme == "systematic" else "model",
    }
    axis = "network.links.0.loss"
    folder = open_folder(out / f"{name}-{scheme}", "", overwrite=True)
    grid = Grid(None, settings, {axis: LOSSES}, SEEDS)
    run_sweep(grid, folder, None, None, lambda done, total: None, lambda: False)
    with (folder / "sweep.csv").open() as file:
        rows = list(csv.DictReader(file))
    return {loss: [row for row in rows if float(row[axis]) == loss] for loss in LOSSES}


def main(data: Path, out: Path) -> None:
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    plots = figure.subplots(2, 2, sharex=True)
    for column, name in enumerate(("brady", "forge")):
        print(f"\n| {name} | " + " | ".join(f"{loss:.0%}" for loss in LOSSES) + " |")
        print("|---" * (len(LOSSES) + 1) + "|")
        for (scheme, label), marker in zip(SCHEMES.items(), "osD^", strict=True):
            points = sweep(data, name, scheme, out).values()
            shares = [[100 * float(row["bit_exact_share"]) for row in rows] for rows in points]
            snrs = [[float(row["snr_db"]) for row in rows] for rows in points]
            cells = [f"{mean(a):.0f} / {mean(b):.0f}" for a, b in zip(shares, snrs, strict=True)]
            print(f"| {label} | " + " | ".join(cells) + " |", flush=True)
            for plot, values in zip(plots[:, column], (shares, snrs), strict=True):
                means, errors = zip(*map(interval, values), strict=True)
                plot.errorbar(LOSSES, means, errors, marker=marker, capsize=3, label=label)
                plot.grid(alpha=0.3)
        plots[0, column].set(title=name, ylabel="windows bit-exact, %")
        plots[1, column].set(xlabel="packet loss", ylabel="SNR, dB")
    figure.legend(*plots[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(out / "baselines.png", dpi=100)
    print(f"\n{out / 'baselines.png'}")


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(Path(sys.argv[1]).absolute(), Path(sys.argv[2] if sys.argv[2:] else "runs/baselines"))
