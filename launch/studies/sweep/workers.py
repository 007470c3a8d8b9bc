"""Simulating a sweep's points on local processes or on a Dask cluster."""

import multiprocessing
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from launch.compiling import warm_up
from launch.errors import RunError, ScenarioError
from launch.network.plan import Plan
from launch.results.folder import RunFolder
from launch.results.outputs import gather
from launch.runtime.simulator import simulate
from launch.sources import Original
from launch.studies.sweep.grid import Grid, Point

Rows = list[dict[str, Any]]

_WORKER_LOST = "a worker or its scheduler was lost; give the same command again to resume"


def measure(plan: Plan, original: Original, scratch: Path | None = None) -> Rows:
    """Simulate one plan, keep no files, and return a flat row for each receiver."""
    with tempfile.TemporaryDirectory(dir=scratch) as temporary:
        folder = RunFolder.claim(Path(temporary), "")
        description, traffic = simulate(plan, original, folder)
        rows = []
        for name in description.receivers:
            totals = gather(folder, description, name, original, whole=True)[0].totals()
            delay, status = totals.pop("delay") or {}, totals.pop("status")
            del totals["remarks"], totals["output_delay"]
            rows.append(
                {"receiver": name, **status, **totals}
                | {"median_delay": delay.get("median"), "max_delay": delay.get("max")}
                | {"sent": sum(node.sent for node in traffic.nodes.values())}
                | {"sent_bytes": sum(node.sent_bytes for node in traffic.nodes.values())}
            )
    return rows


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
    scratch = None if scheduler else folder / "points" / "scratch"
    if scratch:
        plan, _ = grid.prepared(points[0].scenario)
        warm_up(plan.manifest, {plan.scenario.receiver.decoder})
    with _local(jobs, scratch) if scratch else _dask(str(scheduler)) as (executor, width):
        waiting = list(reversed(points))
        running: dict[Future[Rows], Point] = {}
        while (waiting or running) and not interrupted():
            try:
                while waiting and len(running) < 2 * width():
                    point = waiting.pop()
                    running[executor.submit(measure, *grid.prepared(point.scenario), scratch)] = (
                        point
                    )
                for future in wait(running, 0.2, FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
            except (BrokenExecutor, CancelledError):
                raise RunError(_WORKER_LOST) from None


@contextmanager
def _local(jobs: int | None, scratch: Path) -> Iterator[tuple[Executor, Callable[[], int]]]:
    count = jobs or os.cpu_count() or 1
    scratch.mkdir(exist_ok=True)
    lifeline, held = os.pipe()
    context = multiprocessing.get_context("fork")
    pool = ProcessPoolExecutor(count, context, _end_with_parent, (lifeline, held))
    try:
        yield pool, lambda: count
    finally:
        os.close(held)
        pool.shutdown(cancel_futures=True)
        os.close(lifeline)
        shutil.rmtree(scratch, ignore_errors=True)


def _end_with_parent(lifeline: int, held: int) -> None:
    """Exit as soon as the parent lets go of the pipe, which it does even if it is killed."""

    def watch() -> None:
        os.read(lifeline, 1)
        os._exit(0)

    os.close(held)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _dask(address: str) -> Iterator[tuple[Executor, Callable[[], int]]]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise ScenarioError(
            '--scheduler needs Dask: install gfmesh with its "dask" extra'
        ) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except ValueError as error:
        raise ScenarioError(f"--scheduler {address}: {error}") from None
    except OSError as error:
        raise RunError(f"cannot reach the Dask scheduler at {address}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise RunError(f"the Dask scheduler at {address} has no workers") from None
        try:
            yield client.get_executor(pure=False), lambda: max(1, sum(client.nthreads().values()))
        except KilledWorker:
            raise RunError(_WORKER_LOST) from None
