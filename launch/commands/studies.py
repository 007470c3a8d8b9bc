"""The commands that measure many cases at once: sweep, tune and paper."""

from pathlib import Path

import numpy as np
from rich.console import Console

from launch import actions
from launch.commands import scenario_of, terminal
from launch.console import Meter
from launch.errors import ScenarioError
from launch.network.plan import make_plan
from launch.results.folder import staged
from launch.scenario.schema import Scenario
from launch.sources import Original, coding_range, read_original
from launch.studies import tune as tuner
from launch.studies.sweep.grid import parse_axes
from launch.studies.sweep.workers import measure
from nodes.wire.manifest import ArrayManifest


def sweep(
    request: actions.Request, vary: list[str], seeds: int, jobs: int | None, scheduler: str | None
) -> None:
    with terminal() as watch:
        swept = actions.sweep(request, parse_axes(vary), seeds, jobs, scheduler, watch)
    earlier = f" ({swept.found:,} from before)" if swept.found else ""
    print(f"{swept.done:,} of {swept.points:,} simulations done{earlier}.")
    if swept.done < swept.points:
        print(f"To resume, give the same command with --out {swept.folder}")
        raise InterruptedError
    print(f"Results: {swept.folder / 'sweep.csv'}, with plots beside it")


def tune(name: str | None, options: list[str], rank: int | None, loss: float | None) -> None:
    scenario = scenario_of(name, options)
    if rank is not None and loss is not None:
        raise ScenarioError("give --rank or --loss, not both")
    original = read_original(scenario)
    manifest = original.manifest
    if not isinstance(manifest, ArrayManifest):
        raise ScenarioError("tune is for sensor arrays; for video, sweep coding.discard_bits")
    # In units of the first sensor's step, which carries the gains of [alignment].
    gains = np.array([[manifest.traces[0].step / trace.step] for trace in manifest.traces])
    members = list(
        max(manifest.clusters, key=lambda c: np.nanvar(original.samples[list(c)], 1).sum())
    )
    with Meter() as meter:
        if manifest.cluster_count > 1:
            meter.say(f"Tuning for the loudest of {manifest.cluster_count} clusters.")
        if loss is not None:
            rank = max(1, round((1 - loss) * len(members)))
        elif rank is None:
            rank = _expected_rank(scenario, original, len(members))
            meter.say(f"The scenario's network gives a mean rank of about {rank}.")
        tuning = tuner.tune(
            original.samples[members] * gains[members],
            np.array([(manifest.traces[m].x, manifest.traces[m].y) for m in members]),
            field=manifest.field_kind,
            window=manifest.window,
            rank=rank,
            bits=manifest.bits,
            range=coding_range(scenario.coding),
            seed=scenario.seed,
            progress=lambda bits, z: meter.say(f"Trying bits = {bits}, discard_bits = {z}"),
        )
    Console().print(tuner.render(tuning))


def _expected_rank(scenario: Scenario, original: Original, most: int) -> int:
    """The mean rank at the worst-served receiver. Ranks do not depend on the decoder."""
    quick = scenario.receiver.model_copy(update={"decoder": "exact"})
    plan = make_plan(scenario.model_copy(update={"receiver": quick}), original.manifest)
    return min(max(1, round(min(row["mean_rank"] for row in measure(plan, original)))), most)


def paper(
    clips: list[Path], out: Path | None, overwrite: bool, seed: int, size: str | None, quick: bool
) -> None:
    # Only this command needs it, and it is slow to import.
    from launch.studies.paper import run_paper

    with (
        Meter() as meter,
        staged(out, "paper", "paper.html", overwrite, inputs=clips) as (stage, folder),
    ):
        page = run_paper(stage, clips, seed=seed, size=size, quick=quick, progress=meter.say)
    print(f"Figures and verdicts: {folder / page.name}")
