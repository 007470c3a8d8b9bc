"""What each command does once its options are parsed: the glue between terminal and work."""

import gc
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from launch.actions import Request
from launch.compiling import announce_compiling
from launch.console import Meter
from launch.interruption import deferred_interrupts
from launch.runtime.observer import Observer
from launch.scenario.loading import parse_settings
from launch.scenario.schema import Scenario


def request_of(
    name: str | None,
    options: list[str] | None,
    out: Path | None = None,
    overwrite: bool = False,
    resume: bool = False,
) -> Request:
    return Request(name, parse_settings(options or []), out, overwrite, resume)


def scenario_of(name: str | None, options: list[str]) -> Scenario:
    return request_of(name, options).load()


@contextmanager
def terminal(started: float | None = None) -> Iterator[Observer]:
    """Progress goes to the terminal, and a first Ctrl-C winds the work up."""
    # Most imports are done. Their objects last, so the collector need never look at them.
    gc.freeze()
    gc.set_threshold(50_000)
    with Meter() as meter, announce_compiling(meter.say), deferred_interrupts() as interrupted:
        yield Observer(meter, interrupted, started or time.monotonic())
