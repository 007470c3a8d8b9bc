"""The commands that measure many cases at once: sweep, tune and paper."""

from pathlib import Path

import numpy as np
from rich.console import Console

from launch.commands import scenario_of, stem_of
from launch.console import Meter
from launch.errors import ScenarioError
from launch.interruption import deferred_interrupts
from launch.network.plan import make_plan
from launch.results.folder import staged
from launch.scenario.loading import parse_settings
from launch.scenario.schema import Scenario
from launch.sources import Original, coding_range, read_original
from launch.studies import tune as tuner
from launch.studies.sweep import open_folder, run_sweep
from launch.studies.sweep.grid import Grid, parse_axes
from launch.studies.sweep.workers import measure
from nodes.wire.manifest import ArrayManifest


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

    with Meter() as meter, staged(out, "paper", "paper.html", overwrite) as (stage, folder):
        page = run_paper(stage, clips, seed=seed, size=size, quick=quick, progress=meter.say)
    print(f"Figures and verdicts: {folder / page.name}")
