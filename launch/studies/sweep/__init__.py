"""Sweeps: a grid of simulations that can be interrupted and resumed."""

import fcntl
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from launch.errors import ScenarioError
from launch.results.description import write_json
from launch.results.tables import write_csv
from launch.studies.sweep.grid import Grid
from launch.studies.sweep.plots import PLOTS, draw
from launch.studies.sweep.text import results_text
from launch.studies.sweep.workers import simulate_all
from launch.version import __version__
from nodes.storage.records import RecordReader, RecordWriter

PLOT_FILES = [f"{metric}.png" for metric in PLOTS]


@dataclass(frozen=True)
class Swept:
    folder: Path
    #: Simulations in all, those that the folder had already, and those that it has now.
    points: int
    found: int
    done: int
    #: The rows of sweep.csv, and the names of the plots beside it.
    rows: list[dict[str, Any]]
    plots: list[str]
    #: The keys that were varied.
    axes: list[str]
    #: What the points' plans warned of, and what they noted.
    plan_warnings: list[str]
    notes: list[str]

    @property
    def text(self) -> str:
        """Its results, notes and warnings, for the terminal."""
        lines = [*results_text(self.axes, self.rows), *(f"note: {note}" for note in self.notes)]
        return "\n".join([*lines, *(f"warning: {warning}" for warning in self.warnings)])

    @property
    def warnings(self) -> list[str]:
        """What the plots would not show."""
        failures = [row["decoder_failure"] for row in self.rows if row.get("decoder_failure")]
        refusals = sum(bool(row.get("refused")) for row in self.rows)
        warnings = [f"in {len(failures):,} rows of sweep.csv, {failures[0]}"] if failures else []
        if refusals:
            warnings.append(f"in {refusals:,} rows of sweep.csv, the decoder refused generations")
        if crowded := sum((row.get("air_load") or 0) > 1 for row in self.rows):
            warnings.append(
                f"in {crowded:,} rows of sweep.csv, the air time could not fit one channel; links "
                "share nothing unless network.mac is set"
            )
        return self.plan_warnings + warnings


def run_sweep(
    grid: Grid,
    folder: Path,
    jobs: int | None,
    scheduler: str | None,
    progress: Callable[[int, int], None],
    interrupted: Callable[[], bool],
) -> Swept:
    """Simulate the points that the folder lacks."""
    path = folder / "points" / "done.records"
    path.touch()
    with path.with_name("lock").open("ab") as lock:
        try:
            fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise ScenarioError(f"another sweep is writing to {folder}") from None
        done: dict[str, list[dict[str, Any]]] = {}
        for record in RecordReader.open(path):
            match record:
                case [str(key), list(rows)]:
                    done[key] = rows
        if not done.keys() <= {point.key for point in grid.points}:
            raise ScenarioError(f"{_mismatch(folder)}. Choose another --out, or add --overwrite")
        found, writer = len(done), RecordWriter(path)
        write_json(folder / "sweep.json", grid.as_data())
        missing = [point for point in grid.points if point.key not in done]
        try:
            for point, rows in simulate_all(grid, missing, folder, jobs, scheduler, interrupted):
                writer.write([point.key, rows])
                done[point.key] = rows
                progress(len(done), len(grid.points))
        finally:
            writer.close()
            table = _table(grid, done)
            if table:
                write_csv(folder / "sweep.csv", list(table[0]), (list(r.values()) for r in table))
            plots = draw(folder, list(grid.axes), table)
    counts = len(grid.points), found, len(done)
    return Swept(folder, *counts, table, plots, list(grid.axes), grid.warnings, grid.notes)


def _mismatch(folder: Path) -> str:
    """Why the sweep in a folder cannot be resumed."""
    if (version := json.loads((folder / "sweep.json").read_bytes())["version"]) != __version__:
        return (
            f"{folder} holds a sweep of gfmesh {version}, whose figures may differ from those of "
            f"{__version__}, so only {version} can resume it"
        )
    return f"{folder} holds a different sweep; a resumed one may only add values or seeds"


def _table(grid: Grid, done: dict[str, list[dict[str, Any]]]) -> list[dict[str, Any]]:
    rows = [point.labels | row for point in grid.points for row in done.get(point.key, ())]
    columns = dict.fromkeys(column for row in rows for column in row)
    return [columns | row for row in rows]
