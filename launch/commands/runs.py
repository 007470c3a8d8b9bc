"""The commands that make a run folder: run, simulate, replay and node."""

from pathlib import Path

from launch import actions
from launch.actions import Access, Request
from launch.commands import terminal
from launch.console import print_sent, print_summary
from launch.runtime.observer import Outcome
from launch.scenario.loading import parse_settings


def run(request: Request, access: Access, started: float) -> None:
    with terminal(started) as observer:
        outcome = actions.run(request, access, observer)
    _conclude(outcome)


def node(
    request: Request, names: list[str], access: Access, wait: float, resume: bool, started: float
) -> None:
    with terminal(started) as observer:
        outcome = actions.node(request, names, access, wait, resume, observer)
    _conclude(outcome)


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
