"""The tables and the picture of docs/baselines.md: `gfmesh compare` on a star.

Usage: python -m benchmarks.baselines DATA_DIR [OUT_DIR]
DATA_DIR holds NAME/NAME.mseed and NAME/stations.csv for brady and forge.

Last figures follow.

A cell gives the SNR in dB, pooled over three seeds, and the percentage of bit-exact windows. †
marks a gain fitted to the peak of the whole recording, which no real sensor could know.

Each scheme is tuned to each loss, on the same seeds that score it. The table for brady is in
docs/baselines.md.

    forge, 14,000 B    10%        30%        50%        70%
    layered            55 / 100   46 / 100   34 / 100   19 / 100
    dense, adaptive    54 / 100   41 / 100   22 / 100   10 / 86
    dense, fixed gain  60† / 100  42† / 100  30† / 100  11† / 100
    compressed         42† / 100  30† / 100  13† / 94   4† / 84
    systematic         60 / 100   41 / 100   18 / 98    6† / 88
    uncoded            20 / 100   13 / 94    7 / 89     4 / 68

Each scheme keeps one setting at every loss:

    brady, 14,000 B    10%        30%        50%      70%
    layered            36 / 100   36 / 100   30 / 87  10 / 26
    dense, adaptive    56 / 100   3 / 75     0 / 6    0 / 0
    dense, fixed gain  42† / 100  42† / 100  3† / 88  0† / 18
    compressed         42† / 100  6† / 94    0† / 16  0† / 0
    systematic         21† / 96   8† / 72    4† / 51  2† / 30
    uncoded            21† / 90   11† / 73   6† / 52  2† / 32

    forge, 14,000 B    10%        30%        50%      70%
    layered            31 / 100   31 / 100   25 / 87  9 / 24
    dense, adaptive    49 / 100   5 / 69     0 / 0    0 / 0
    dense, fixed gain  42† / 100  42† / 100  3† / 56  0† / 0
    compressed         42† / 100  2† / 33    0† / 0   0† / 0
    systematic         12† / 92   6† / 71    3† / 48  2† / 28
    uncoded            11† / 90   6† / 72    3† / 51  2† / 32

    brady, 21,000 B    10%        30%        50%        70%
    layered            51 / 100   51 / 100   33 / 93    9 / 28
    dense, adaptive    56 / 100   56 / 100   8 / 82     0 / 2
    dense, fixed gain  42† / 100  42† / 100  42† / 100  10† / 90
    compressed         42† / 100  42† / 100  5† / 92    0† / 12
    systematic         42† / 100  42† / 100  15† / 94   3† / 36
    uncoded            25† / 95   18† / 85   11† / 66   4† / 43
"""

import os
import sys
from pathlib import Path

# As the command line does, and before NumPy loads.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

from matplotlib.figure import Figure

from launch.scenario.loading import load_scenario
from launch.studies.compare import LOSSES, Comparison, run_comparison
from launch.studies.compare.page import draw, markdown, views, write_page

#: The relay's bytes a generation: 30 dense packets of 10 bits, and 45.
TIGHT, AMPLE = 14_000, 21_000
#: The part of each recording that is played, with its event.
PARTS = {"brady": {}, "forge": {"source.start": 3.0, "source.end": 6.6}}


def compare(data: Path, name: str, budget: int, out: Path) -> Comparison:
    """Print its tables, and write its page. Only the tight budget has each scheme tuned."""
    settings = {
        "source.waveforms": str(data / name / f"{name}.mseed"),
        "source.stations": str(data / name / "stations.csv"),
        **PARTS[name],
        "network.topology": "star",
        "relay.budget_bytes": budget,
    }
    comparison = run_comparison(load_scenario(settings), losses=LOSSES, tune=budget == TIGHT)
    (folder := out / f"{name}-{budget}").mkdir(parents=True, exist_ok=True)
    write_page(folder, comparison, name)
    for title, table in views(comparison).items():
        print(f"\n{title}", *markdown(f"{name}, {budget:,} B", table), sep="\n", flush=True)
    return comparison


def main(data: Path, out: Path) -> None:
    compare(data, "brady", AMPLE, out)
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True, sharey=True)
    for column, name in zip(panels.T, ("brady", "forge"), strict=True):
        tables = views(compare(data, name, TIGHT, out))
        for panel, (title, table) in zip(column, tables.items(), strict=True):
            draw(panel, f"{name}: {title.lower()}", table)
            panel.label_outer()
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(out / "baselines.png", dpi=100)
    print(f"\n{out / 'baselines.png'}")


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__.partition("\n\nLast figures")[0])
    main(Path(sys.argv[1]).absolute(), Path(sys.argv[2] if sys.argv[2:] else "runs/baselines"))
