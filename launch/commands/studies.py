"""The commands that measure many cases at once: sweep, tune and paper."""

from pathlib import Path

from launch.commands import stem_of
from launch.console import Meter
from launch.interruption import deferred_interrupts
from launch.scenario.loading import parse_settings
from launch.sweep import open_folder, run_sweep
from launch.sweep.grid import Grid, parse_axes


def sweep(
    name: str | None,
    options: list[str],
    vary: list[str],
    seeds: int,
    out: Path | None,
    overwrite: bool,
    jobs: int | None,
    scheduler: str | None,
) -> None:
    grid = Grid(name, parse_settings(options), parse_axes(vary), seeds)
    folder = open_folder(out, stem_of(name), overwrite)
    with Meter() as meter, deferred_interrupts() as interrupted:

        def progress(done: int, total: int) -> None:
            meter.show(done / total, f"{done:,} of {total:,} simulations")

        found, done = run_sweep(grid, folder, jobs, scheduler, progress, interrupted)
    earlier = f" ({found:,} from before)" if found else ""
    print(f"{done:,} of {len(grid.points):,} simulations done{earlier}.")
    if done < len(grid.points):
        print(f"To resume, give the same command with --out {folder}")
        raise InterruptedError
    print(f"Results: {folder / 'sweep.csv'}, with plots beside it")
