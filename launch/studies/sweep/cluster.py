"""A Dask cluster as a sweep's executor.

Functions that are pickled by value, such as plug-ins, travel as bytecode, which can crash another
version of Python outright. So no function is sent to a process before its version is known.
"""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

from launch import version
from launch.errors import RunError, ScenarioError

WORKER_LOST = "a worker or its scheduler was lost; give the same command again to resume"
#: Bytecode stays the same within a minor version.
PYTHON = "{}.{}".format(*sys.version_info)


@contextmanager
def cluster(address: str) -> Iterator[tuple[Executor, Callable[[], int]]]:
    """Yield the cluster's executor, and a function that counts its threads."""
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
        # Dask answers get_versions with handlers of its own, in plain data.
        check_python(f"scheduler at {address}", _python_of(client.get_versions()["scheduler"]))
        # The scheduler needs gfmesh too, as it unpickles the tasks that it deals out.
        _check(f"scheduler at {address}", client.run_on_scheduler(_probe(), version.__name__))
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise RunError(f"the Dask scheduler at {address} has no workers") from None
        workers = client.get_versions()["workers"]
        for worker, versions in workers.items():
            check_python(f"worker at {worker}", _python_of(versions))
        for worker, state in client.run(_probe(), version.__name__, workers=list(workers)).items():
            _check(f"worker at {worker}", state)
        try:
            yield client.get_executor(pure=False), lambda: max(1, sum(client.nthreads().values()))
        except KilledWorker:
            raise RunError(WORKER_LOST) from None


def check_python(part: str, theirs: str, ours: str = PYTHON) -> None:
    if theirs != ours:
        raise RunError(
            f"the Dask {part} runs Python {theirs}, and this sweep runs Python {ours}; start the "
            f"scheduler and every worker with Python {ours}"
        )


def _python_of(versions: dict[str, Any]) -> str:
    """Dask gives it as "3.11.7.final.0"."""
    return ".".join(versions["host"]["python"].split(".")[:2])


def _probe() -> Callable[[str], str]:
    # Nested, so that it is sent by value to a process that cannot import this module.
    def installed(module: str) -> str:
        import importlib

        try:
            return f"has gfmesh {importlib.import_module(module).__version__}"
        except Exception as error:
            return f"has no gfmesh, or an older one ({error})"

    return installed


def _check(part: str, state: str) -> None:
    if state != f"has gfmesh {version.__version__}":
        raise RunError(
            f"the Dask {part} {state}; install gfmesh {version.__version__} for the scheduler "
            "and for every worker"
        )
