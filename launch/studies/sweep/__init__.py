"""Sweeps: a grid of simulations that can be interrupted and resumed."""

import fcntl
from collections.abc import Callable
from pathlib import Path
from typing import Any

from launch.errors import ScenarioError
from launch.results.description import write_json
from launch.results.folder import claim_folder
from launch.results.tables import write_csv
from launch.studies.sweep.grid import Grid
from launch.studies.sweep.plots import PLOTS, draw
from launch.studies.sweep.workers import simulate_all
from nodes.storage.records import RecordReader, RecordWriter

_OUTPUTS = ("points", "sweep.csv", "sweep.json", *(f"{metric}.png" for metric in PLOTS))


def open_folder(out: Path | None, stem: str, overwrite: bool) -> Path:
    """A new folder, or that of an earlier sweep to go on with."""
    if out is not None and (out / "points").is_dir() and not overwrite:
        return out
    return claim_folder(out, f"{stem}-sweep", _OUTPUTS, overwrite)


def run_sweep(
    grid: Grid,
    folder: Path,
    jobs: int | None,
    scheduler: str | None,
    progress: Callable[[int, int], None],
    interrupted: Callable[[], bool],
) -> tuple[int, int]:
    """Simulate the points that the folder lacks. Returns how many it had, and how many it has."""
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
            raise ScenarioError(
                f"{folder} holds a different sweep; a resumed one may only add values or seeds. "
                "Choose another --out, or add --overwrite"
            )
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
            _write_results(grid, folder, done)
    return found, len(done)


def _write_results(grid: Grid, folder: Path, done: dict[str, list[dict[str, Any]]]) -> None:
    rows = [point.labels | row for point in grid.points for row in done.get(point.key, ())]
    if rows:
        columns = list(dict.fromkeys(column for row in rows for column in row))
        write_csv(folder / "sweep.csv", columns, ([row.get(c) for c in columns] for row in rows))
        draw(folder, list(grid.axes), rows)
