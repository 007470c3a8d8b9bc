"""report.html: one page with no scripts and no outside files. Jinja escapes every name.

Charts stretch to the page's width while their text keeps its size, so they read on a phone.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from launch.results import wording
from launch.results.account import Account
from launch.results.description import Description, write_whole
from launch.results.media import output_of
from launch.results.pages import Filters, render_page
from launch.results.report import charts, heading, network, signals, tables

#: More receivers than this get their totals, and no charts.
MAX_CHARTED = 8
#: From the Okabe-Ito palette, which colour-blind readers can tell apart.
COLOURS = {"exact": "#0072b2", "verified": "#009e73", "estimated": "#e69f00", "lost": "#000000"}

_FILTERS: Filters = {
    "n": "{:,}".format,
    "share": wording.share,
    "quality": wording.quality,
    "extremes": wording.extremes,
    "triggers": wording.triggers,
    "traffic": wording.traffic,
    "deliveries": wording.deliveries,
    "empty_windows": wording.empty_windows,
}


def write_report(
    path: Path, description: Description, summary: dict[str, Any], accounts: Mapping[str, Account]
) -> None:
    views = {
        name: _view(summary["receivers"][name], account)
        for name, account in accounts.items()
        if account.score.windows
    }
    page = render_page(
        "launch.results.report",
        "report.html",
        _FILTERS,
        summary=summary,
        heading=heading.of(description, summary),
        words=output_of(description.manifest).words,
        views=views,
        colours=COLOURS,
        map=network.draw(description, summary["links"]),
        links=tables.links(description, summary["links"]),
        nodes=tables.nodes(description, summary["nodes"]),
        intake=tables.intake(summary["stations"]),
        scenario=json.dumps(summary["scenario"], indent=2, ensure_ascii=False),
    )
    write_whole(path, page)


def _view(receiver: dict[str, Any], account: Account) -> dict[str, Any]:
    backfill = "at_timeout" in receiver
    view = {
        "decoders": tables.decoders(receiver),
        "versions": tables.versions(receiver) if backfill else None,
        "stations": tables.stations(receiver["stations"]) if "stations" in receiver else None,
        "signal": None,
    }
    if account.history is None or account.sketch is None:
        return view
    history = account.history
    return view | {
        "signal": signals.draw(account.sketch.close()),
        "status": charts.status(history),
        "ranks": charts.ranks(history),
        "quality": charts.quality(history, backfill),
        "delays": charts.delays(history) if backfill else None,
    }
