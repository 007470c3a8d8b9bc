"""The commands that make a run folder: run, simulate, replay and node."""

from pathlib import Path
from typing import TYPE_CHECKING

from launch import actions
from launch.actions import Access, Request
from launch.commands import terminal
from launch.console import print_sent, print_summary
from launch.scenario.loading import parse_settings

if TYPE_CHECKING:
    from launch.runtime.outcome import Outcome


def run(request: Request, access: Access, started: float) -> None:
    with terminal(started) as watch:
        outcome = actions.run(request, access, watch)
    _conclude(outcome)


def node(
    request: Request, names: list[str], access: Access, wait: float, resume: bool, started: float
) -> None:
    with terminal(started) as watch:
        outcome = actions.node(request, names, access, wait, resume, watch)
    _conclude(outcome)


def simulate(request: Request) -> None:
    with terminal() as watch:
        outcome = actions.simulate(request, watch, may_fork=True)
    _conclude(outcome)


def replay(run_dir: Path, options: list[str], out: Path | None, overwrite: bool) -> None:
    with terminal() as watch:
        outcome = actions.replay(run_dir, parse_settings(options), out, overwrite, watch)
    _conclude(outcome)


def _conclude(outcome: "Outcome") -> None:
    if outcome.folder and outcome.summary:
        print_summary(outcome.summary, outcome.folder.path)
    elif outcome.traffic:
        print_sent(outcome.traffic)
    if outcome.failure:
        raise outcome.failure
