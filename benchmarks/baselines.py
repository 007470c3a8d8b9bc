"""The tables and the picture of docs/baselines.md: `gfmesh compare` on a star.

Usage: python -m benchmarks.baselines DATA_DIR [OUT_DIR]
DATA_DIR holds NAME/NAME.mseed and NAME/stations.csv for brady and forge.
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
        sys.exit(__doc__)
    main(Path(sys.argv[1]).absolute(), Path(sys.argv[2] if sys.argv[2:] else "runs/baselines"))
