"""report.html: one page with no scripts and no outside files. Jinja escapes every name."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from launch.console import quality
from launch.results.description import Description
from launch.results.pages import Filters, render_page
from launch.results.report import charts, network, pictures
from launch.results.scoring import Score
from launch.results.signals import DecodedSignal
from launch.sources import Original
from nodes.wire.manifest import ArrayManifest

#: More receivers than this get their totals, and no charts.
MAX_CHARTED = 8


def write_report(
    path: Path,
    description: Description,
    summary: dict[str, Any],
    original: Original | None,
    scores: Mapping[str, Score],
    signals: Mapping[str, DecodedSignal],
) -> None:
    manifest, truth = description.manifest, original.samples if original else None
    views: dict[str, dict[str, Any]] = {}
    for name in [name for name, score in scores.items() if score.windows][:MAX_CHARTED]:
        score, decoded = scores[name], signals[name].samples
        views[name] = {"status": pictures.status_grid(score), "ranks": charts.ranks(score)}
        if isinstance(manifest, ArrayManifest):
            views[name]["traces"] = charts.traces(manifest, truth, decoded, score)
        else:
            views[name]["frames"] = pictures.frames(truth, decoded)
    filters: Filters = {"quality": quality, "n": "{:,}".format, "share": "{:.1%}".format}
    page = render_page(
        "launch.results.report",
        "report.html",
        filters,
        summary=summary,
        views=views,
        colours=pictures.COLOURS,
        map=network.draw(description, summary["links"]),
        hops=network.hops(description, summary["links"]),
        scenario=json.dumps(summary["scenario"], indent=2, ensure_ascii=False),
    )
    path.write_text(page, encoding="utf-8", errors="backslashreplace")
