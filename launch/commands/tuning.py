"""Tunes a scenario: finds its loudest cluster and the ranks to expect, and tries the choices."""

import csv
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from rich.console import Group
from scipy.stats import binom

from gfcore.arrays import Floats
from launch import actions
from launch.errors import ScenarioError
from launch.network.plan import Plan, make_plan
from launch.results.wording import choice, share
from launch.runtime.observer import NoDisplay, Observer
from launch.scenario.template import as_tables
from launch.sources import read_original
from launch.sources.manifests import coding_range
from launch.studies.tune.bits import render, tune
from launch.studies.tune.share import ShareChoice, render_shares, tune_share
from launch.studies.tune.trials import check_cluster, decibels
from nodes.wire.manifest import ArrayManifest

#: The network is played with this many seeds, as the lowest ranks are rare.
_RUNS = 3


def advise(
    request: actions.Request, rank: int | None, loss: float | None, observer: Observer
) -> Group | str:
    """Tune for one `rank`, for a `loss`, or else for the scenario's own network."""
    if rank is not None and loss is not None:
        raise ScenarioError("give --rank or --loss, not both")
    scenario, say = request.load(), observer.say
    original = read_original(scenario)
    manifest = original.manifest
    if not isinstance(manifest, ArrayManifest):
        raise ScenarioError("tune is for sensor arrays; for video, sweep coding.discard_bits")
    if rank is None and loss is None:
        if manifest.protection or (scenario.auto and (manifest.layers or manifest.rank_share)):
            return _planned(make_plan(scenario, manifest))
    elif scenario.auto:
        # These ask about the samples at a given rank, and not about the network.
        say("--rank and --loss tune without the planner, so what follows needs auto = false.")
        without = replace(request, settings={**request.settings, "auto": False})
        return advise(without, rank, loss, observer)
    if manifest.layers:
        raise ScenarioError(
            'the scheme "layered" has no bits or rank_share to tune: set coding.design_loss, and '
            "see what it gives with gfmesh compare"
        )
    members = list(
        max(manifest.clusters, key=lambda c: np.nanvar(original.samples[list(c)], 1).sum())
    )
    if manifest.cluster_count > 1:
        say(f"Tuning for the loudest of {manifest.cluster_count} clusters.")
    traces, count = [manifest.traces[member] for member in members], len(members)
    signals = np.asarray(original.samples[members], float)
    spanned, recorded = sum(t.length or 0 for t in traces), int((~np.isnan(signals)).sum())
    if recorded < spanned:
        say(
            f"The input has {recorded:,} of {spanned:,} samples ({share(recorded / spanned)}). "
            "Windows with none are in no share."
        )
    positions = np.array([(trace.x, trace.y) for trace in traces])

    if rank is not None:
        check_cluster(signals, rank)
        odds = np.eye(count + 1)[rank]
    elif loss is not None:
        odds = binom.pmf(np.arange(count + 1), count, 1 - loss)
    else:
        say(f"Playing the network with {_RUNS} seeds.")
        odds = _network_odds(request, scenario.seed, count, observer)
    mean_rank = max(1, round(float(odds @ np.arange(count + 1))))
    if rank is None:
        lowest = int((np.cumsum(odds) < 0.01).sum())
        say(f"Expect a mean rank of about {mean_rank}, and at least {lowest} in 99% of windows.")

    def announce(text: str) -> None:
        if observer.interrupted():
            raise InterruptedError
        say(f"Trying {text}")

    shares = partial(
        tune_share,
        signals,
        positions,
        field=manifest.field,
        window=manifest.window,
        odds=odds,
        seed=scenario.seed,
    )
    if scenario.coding.range == "adaptive":
        return render_shares(shares(progress=lambda tried: announce(f"rank_share = {tried}")))
    # In units of the first sensor's step, which carries the gains of [alignment].
    gains = np.array([[manifest.traces[0].step / trace.step] for trace in traces])
    tuning = tune(
        signals * gains,
        positions,
        field=manifest.field_kind,
        window=manifest.window,
        rank=mean_rank,
        bits=manifest.bits,
        range=coding_range(scenario.coding),
        seed=scenario.seed,
        progress=lambda bits, z: announce(f"bits = {bits}, discard_bits = {z}"),
    )
    if coding_range(scenario.coding) != "peak":
        return render(tuning)
    announce('range = "adaptive"')
    return render(tuning, [_alternative(shares().recommended, manifest.field.bits)])


def _planned(plan: Plan) -> str:
    """Layers, pieces and a rank_share follow from the network alone, so the planner has them."""
    said = choice(plan.auto, plan.chosen, plan.manifest) or "The scenario sets all its layers"
    lines = [f"{said}.", "These follow from the network, and need no tuning on the samples."]
    if not plan.manifest.layers:
        lines[1] = "These follow from the network. gfmesh compare tries other bits on the samples."
    if plan.chosen:
        lines.append("To keep them, put each key in its table, in place of any that is there.")
    return "\n".join([*lines, "", as_tables(plan.chosen)]).rstrip()


def _alternative(best: ShareChoice, bits: int) -> str:
    snr = "" if best.snr_db is None else f" at {decibels(best.snr_db)} dB"
    return (
        "These figures rest on a gain fitted to the coming peak. With nothing fitted, range = "
        f'"adaptive" and rank_share = {best.rank_share} give {share(best.recovery)} bit-exact'
        f"{snr} ({bits} bits)."
    )


def _network_odds(request: actions.Request, seed: int, count: int, observer: Observer) -> Floats:
    """The probability of each rank out of `count` at the worst-served receiver: (count + 1,)."""
    ranks: dict[str, list[int]] = {}
    for run in range(_RUNS):
        # Ranks do not depend on the decoder.
        quick = {"seed": seed + run, "receiver.decoder": "exact", "report.compare": False}
        with tempfile.TemporaryDirectory() as folder:
            played = replace(request, settings={**request.settings, **quick}, out=Path(folder))
            if stopped := actions.simulate(played, replace(observer, progress=NoDisplay())).failure:
                raise stopped
            with Path(folder, "windows.csv").open(newline="", encoding="utf-8") as table:
                for row in csv.DictReader(table):
                    scaled = int(row["rank"]) * count // int(row["sources"])
                    ranks.setdefault(row["receiver"], []).append(scaled)
    worst = min(ranks.values(), key=sum)
    return np.bincount(worst, minlength=count + 1) / len(worst)
