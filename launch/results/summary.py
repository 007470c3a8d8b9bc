"""summary.json, and the warnings without which its numbers could mislead."""

import platform
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

from gfcore.decoders.base import Status
from launch.results.description import FORMAT, Description
from launch.results.scoring import Score
from launch.results.traffic import Traffic
from launch.sources import Original
from nodes.decoding import REFUSED
from nodes.wire.manifest import ArrayManifest

_PACKAGES = ("gfmesh", "numpy", "numba", "obspy", "msgpack", "aiomqtt")


def summarise(
    description: Description,
    traffic: Traffic,
    original: Original | None,
    scores: Mapping[str, Score],
    comparisons: Mapping[str, Mapping[str, Score]],
) -> dict[str, Any]:
    manifest = description.manifest
    counts = Counter(window.status for score in scores.values() for window in score.windows)
    slow = list(_slowness(description, traffic, scores))
    traces = manifest.traces if isinstance(manifest, ArrayManifest) else ()
    return {
        "format": FORMAT,
        "mode": description.mode,
        "run": description.run,
        "complete": traffic.complete,
        "kept_up": not slow,
        "warnings": [*slow, *_warnings(description, traffic, scores)],
        "notes": list(description.notes),
        "status": {status.value: counts[status] for status in Status},
        "source": {
            "kind": manifest.kind,
            "sources": len(traces) or manifest.window,
            "clusters": manifest.cluster_count,
            "generations": manifest.generations,
            "rate": manifest.rate,
            "duration": manifest.duration,
            "clipped": original.clipped if original else None,
            "output_ids": {t.id: t.output_id for t in traces if t.id != t.output_id},
        },
        "field": {
            "name": str(manifest.field),
            "order": manifest.field.order,
            "polynomial": manifest.polynomial,
        },
        "receivers": {
            name: description.receivers[name].model_dump()
            | score.totals()
            | {"decoders": {d: other.totals() for d, other in comparisons.get(name, {}).items()}}
            for name, score in scores.items()
        },
        "sent": sum(node.sent or 0 for node in traffic.nodes.values()),
        "sent_bytes": sum(node.sent_bytes or 0 for node in traffic.nodes.values()),
        **traffic.model_dump(mode="json", include={"links", "nodes", "timing"}),
        "scenario": description.scenario,
        "versions": _versions(),
    }


@cache
def _versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}


def _slowness(
    description: Description, traffic: Traffic, scores: Mapping[str, Score]
) -> Iterator[str]:
    if traffic.timing is None:
        return
    opening = f"the run could not keep up with speed = {traffic.timing.speed:g}"
    manifest = description.manifest
    # Less than this is a hiccup that the next window makes up for.
    tolerance = max(
        2 * manifest.window / manifest.rate,
        *(receiver.timeout for receiver in description.receivers.values()),
        0.0,
    )
    if overdue := sum(node.overdue or 0 for node in traffic.nodes.values()):
        yield (
            f"{opening}: {overdue:,} packets missed deadlines that the emulated network would "
            "have met; lower speed, or use simulate"
        )
    elif traffic.timing.lag > tolerance:
        yield f"{opening}: timers fired up to {traffic.timing.lag:.3g} signal seconds late"
    for name, score in scores.items():
        if score.backlog > tolerance and not (
            name in traffic.nodes and traffic.nodes[name].restarts
        ):
            yield (
                f'{opening}: "{name}" decoded up to {score.backlog:.3g} signal seconds behind, '
                "which changes only its output delay"
            )


def _warnings(
    description: Description, traffic: Traffic, scores: Mapping[str, Score]
) -> Iterator[str]:
    if not traffic.complete:
        yield "the run ended early; these results cover only what was decoded by then"
    elif lost := sum(link.broker_lost or 0 for link in traffic.links):
        yield f"the broker itself lost {lost:,} deliveries, apart from emulated loss"
    for link in traffic.links if description.mode == "node" else ():
        if link.arrived == 0:
            yield (
                f'"{link.receiver}" got nothing from "{link.sender}"; '
                "check that it runs, and that the broker's ACL allows its topic"
            )
    for name, score in scores.items():
        if refused := score.remarks[REFUSED]:
            yield (
                f'"{name}": mle refused {refused:,} generations, whose solution sets are past '
                f"receiver.max_candidates = {description.receivers[name].max_candidates:,}"
            )
        if not any(window.delivered for window in score.windows):
            yield f'"{name}" decoded nothing, so its file in decoded/ holds no signal'
