"""summary.json: the totals, why they fall short, and what could make them mislead."""

import platform
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

from gfcore.decoders.base import Status
from launch.results.account import Account
from launch.results.description import Description
from launch.results.media import output_of
from launch.results.scoring.scored import Original
from launch.results.summary import caveats
from launch.results.summary.causes import causes
from launch.results.summary.comparison import Comparison
from launch.results.traffic import Traffic

FORMAT = 1
_PACKAGES = ("gfmesh", "numpy", "numba", "obspy", "msgpack", "aiomqtt")


def summarise(
    description: Description,
    traffic: Traffic,
    original: Original | None,
    accounts: Mapping[str, Account],
    comparisons: Mapping[str, Comparison],
    running: bool,
) -> dict[str, Any]:
    manifest, output = description.manifest, output_of(description.manifest)
    receivers = {
        name: _receiver(
            description, traffic, name, account, comparisons.get(name, Comparison()), running
        )
        for name, account in accounts.items()
    }
    slow = list(caveats.slowness(description, traffic, accounts))
    warnings = [*description.warnings, *slow, *caveats.of_run(description, traffic, running)]
    for name, receiver in receivers.items():
        warnings += caveats.of_receiver(name, receiver, running)
        if original:
            warnings += caveats.of_scoring(name, accounts[name].delivery)
    generations = manifest.generations
    if manifest.live:
        generations = max((account.delivery.reached for account in accounts.values()), default=0)
    scenario = description.resolved_scenario()
    fitted = caveats.gain_is_fitted(scenario) and not manifest.layers
    samples, delivered = (
        sum(receiver["delivery"][key] for receiver in receivers.values())
        for key in ("samples", "delivered_samples")
    )
    return {
        "format": FORMAT,
        "mode": description.mode,
        "run": description.run,
        "delivered_share": delivered / samples if samples else None,
        "running": running,
        "complete": traffic.complete and not running,
        "kept_up": not slow,
        "warnings": warnings,
        "notes": [*[caveats.FITTED_GAIN] * fitted, *description.notes],
        "status": {
            status.value: sum(receiver["status"][status] for receiver in receivers.values())
            for status in Status
        },
        "source": {
            "kind": manifest.kind,
            "live": manifest.live,
            "clusters": manifest.cluster_count,
            "generations": generations,
            "rate": manifest.rate,
            "duration": manifest.window_end(generations - 1),
            "clipped": original.clipped if original else None,
            "gain_fitted": fitted,
            **output.facts(),
            "unit": output.words.sources,
        },
        "field": {
            "name": str(manifest.field),
            "order": manifest.field.order,
            "polynomial": manifest.polynomial,
        },
        "trigger": description.trigger.as_data(manifest.rate),
        "receivers": receivers,
        "sent": traffic.total("sent", description.senders),
        "sent_bytes": traffic.total("sent_bytes", description.senders),
        "air_time": traffic.air_time,
        **traffic.model_dump(
            mode="json", include={"links", "nodes", "outages", "stations", "timing"}
        ),
        "scenario": scenario,
        "versions": _versions(),
    }


def _receiver(
    description: Description,
    traffic: Traffic,
    name: str,
    account: Account,
    others: Comparison,
    running: bool,
) -> dict[str, Any]:
    # While it runs, what sensors have taken in may still be on its way.
    totals = account.totals(() if running else traffic.stations.values())
    settings = description.receivers[name]
    data = settings.model_dump() | {"layers": len(description.manifest.layers)} | totals
    data["causes"] = causes(description, traffic, name, account)
    data["decoders"] = {settings.decoder: totals} | others.totals
    data["failed_decoders"] = others.failures
    return data | ({"stations": account.stations.close()} if account.stations else {})


@cache
def _versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}
