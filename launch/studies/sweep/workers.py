"""Simulating a sweep's points on local processes or on a Dask cluster."""

import os
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from broker.processes import Pool
from launch.compiling import check_compiler, warm_up
from launch.errors import RunError
from launch.failures import explain
from launch.network.plan import Plan
from launch.plugins import named_in
from launch.results.folder import RunFolder
from launch.results.outputs import flat_totals
from launch.runtime.simulator import simulate
from launch.shipping import Shipment, pack, unpack
from launch.sources import Original
from launch.studies.sweep.cluster import PYTHON, WORKER_LOST, check_python, cluster
from launch.studies.sweep.grid import Grid, Point

Rows = list[dict[str, Any]]


def measure(plan: Plan, original: Original, scratch: Path | None = None) -> Rows:
    """Simulate one plan, keep no files, and return a flat row for each receiver."""
    with tempfile.TemporaryDirectory(dir=scratch) as temporary:
        folder = RunFolder.claim(Path(temporary), "")
        description, traffic = simulate(plan, original, folder)
        return flat_totals(folder, description, traffic, original)


def _measure_with(
    python: str, plugins: Shipment, plan: Plan, original: Original, scratch: Path | None = None
) -> Rows:
    """A worker's task. It explains its own errors, as their tracebacks stay in its process."""
    try:
        # Before any plug-in's bytecode is loaded: a worker may join after the cluster's check.
        check_python("worker that joined last", PYTHON, python)
        check_compiler()
        unpack(plugins)
        return measure(plan, original, scratch)
    except Exception as error:
        if (ours := explain(error)) is None:
            raise
        raise ours from None


def cores() -> int:
    usable = os.sched_getaffinity(0) if sys.platform == "linux" else ()
    return len(usable) or os.cpu_count() or 1


def simulate_all(
    grid: Grid,
    points: Sequence[Point],
    folder: Path,
    jobs: int | None,
    scheduler: str | None,
    interrupted: Callable[[], bool],
) -> Iterator[tuple[Point, Rows]]:
    """Yield each point's rows as they come. Workers are sent the signal, so need no files."""
    if not points:
        return
    with ExitStack() as stack:
        task: Callable[[Plan, Original], Rows]
        if scheduler:
            executor, width = stack.enter_context(cluster(scheduler))
            task = partial(_measure_with, PYTHON, pack(named_in(grid.scenarios)))
        else:
            plan, _ = grid.prepared(points[0].scenario)
            warm_up(plan.manifest, {data["receiver"]["decoder"] for data in grid.scenarios})
            scratch = tempfile.TemporaryDirectory(prefix=".scratch-", dir=folder / "points")
            task = partial(_measure_with, PYTHON, [], scratch=Path(stack.enter_context(scratch)))
            size = min(jobs or cores(), len(points))
            executor, width = stack.enter_context(Pool(size)), lambda: size
        waiting = list(reversed(points))
        running: dict[Future[Rows], Point] = {}
        while (waiting or running) and not interrupted():
            try:
                while waiting and len(running) < 2 * width():
                    point = waiting.pop()
                    running[executor.submit(task, *grid.prepared(point.scenario))] = point
                for future in wait(running, 0.2, FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
            except (BrokenExecutor, CancelledError):
                raise RunError(WORKER_LOST) from None
