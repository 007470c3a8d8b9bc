"""The commands that measure many cases at once: sweep, tune and paper."""

from pathlib import Path

from rich.console import Console

from launch import actions
from launch.commands import request_of, terminal
from launch.compiling import announce_compiling, check_compiler
from launch.console import Meter
from launch.errors import printable
from launch.results.folder import staged
from launch.studies.sweep.grid import parse_axes


def sweep(
    request: actions.Request, vary: list[str], seeds: int, jobs: int | None, scheduler: str | None
) -> None:
    with terminal() as observer:
        swept = actions.sweep(request, parse_axes(vary), seeds, jobs, scheduler, observer)
    earlier = f" ({swept.found:,} from before)" if swept.found else ""
    if swept.rows:
        print(printable(swept.text))
    print(f"{swept.done:,} of {swept.points:,} simulations done{earlier}.")
    if swept.done < swept.points:
        print(f"To resume, give the same command with --out {swept.folder}")
        raise InterruptedError
    print(f"Results: {swept.folder / 'sweep.csv'}, with plots beside it")


def tune(name: str | None, options: list[str], rank: int | None, loss: float | None) -> None:
    from launch.commands.tuning import advise

    with terminal() as observer:
        advice = advise(request_of(name, options), rank, loss, observer)
    # Keys to paste must not be broken across lines.
    Console().print(advice, soft_wrap=isinstance(advice, str), markup=False, highlight=False)


def paper(
    clips: list[Path], out: Path | None, overwrite: bool, seed: int, size: str | None, quick: bool
) -> None:
    # Only this command needs it, and it is slow to import.
    from launch.studies.paper import run_paper

    check_compiler()
    with (
        Meter() as meter,
        announce_compiling(meter.say),
        staged(out, "paper", "paper.html", overwrite, inputs=clips) as (stage, folder),
    ):
        page = run_paper(stage, clips, seed=seed, size=size, quick=quick, progress=meter.say)
    print(f"Figures and verdicts: {folder / page.name}")
