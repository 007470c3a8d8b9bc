"""The commands that make a run folder: run, simulate, replay and node."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from launch import actions
from launch.actions import Access, Request
from launch.commands import terminal
from launch.console import print_sent, print_summary
from launch.runtime.observer import Observer, Outcome
from launch.scenario.loading import parse_settings


def run(request: Request, access: Access, started: float) -> None:
    _as_service(request, started, partial(actions.run, request, access))


def node(request: Request, names: list[str], access: Access, wait: float, started: float) -> None:
    _as_service(request, started, partial(actions.node, request, names, access, wait))


def _as_service(request: Request, started: float, action: Callable[[Observer], Outcome]) -> None:
    """Under --resume a live run may be stopped at any moment, even before it has begun."""
    try:
        with terminal(started) as observer:
            outcome = action(observer)
        _conclude(outcome)
    except InterruptedError:
        if not (request.resume and request.load().source.seedlink):
            raise


def simulate(request: Request) -> None:
    with terminal() as observer:
        outcome = actions.simulate(request, observer, may_fork=True)
    _conclude(outcome)


def replay(run_dir: Path, options: list[str], out: Path | None, overwrite: bool) -> None:
    with terminal() as observer:
        outcome = actions.replay(run_dir, parse_settings(options), out, overwrite, observer)
    _conclude(outcome)


def _conclude(outcome: Outcome) -> None:
    if outcome.folder and outcome.summary:
        print_summary(outcome.summary, outcome.folder.path)
    elif outcome.traffic:
        print_sent(outcome.traffic)
    if outcome.failure:
        raise outcome.failure
