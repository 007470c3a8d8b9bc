"""report.html: one page with no scripts and no outside files. Jinja escapes every name.

`charts`, `network` and `tables` turn the summary and each receiver's history into plain data, and
the templates beside them lay that data out. Charts stretch to the page's width while their text
keeps its size, so that they can be read on a phone.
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
from launch.results.report import charts, network, tables
from launch.scenario.template import as_tables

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
        heading=_heading(description, summary),
        words=output_of(description.manifest).words,
        views=views,
        colours=COLOURS,
        map=network.draw(description, summary["links"]),
        links=tables.links(description, summary["links"]),
        nodes=tables.nodes(description, summary["nodes"]),
        channels=[(one, charts.busy(one)) for one in summary["channels"] if one["busy"]],
        intake=tables.intake(summary["stations"]),
        chosen=as_tables(description.chosen),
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
        "signal": charts.signal(account.sketch.close()),
        "status": charts.status(history),
        "ranks": charts.ranks(history),
        "quality": charts.quality(history, backfill),
        "delays": charts.delays(history) if backfill else None,
    }


def _heading(description: Description, summary: dict[str, Any]) -> str:
    """What tells one run from another: its scheme, its loss and whether it has feedback."""
    feedback = "with feedback" if description.manifest.feedback else "no feedback"
    return f"{_scheme(description)}, {_loss(summary['links'])}, {feedback}"


def _scheme(description: Description) -> str:
    scenario = description.scenario
    # A stored scenario is shown as it is, so any table of it may be missing.
    coding, relay, network = (
        table if isinstance(table := scenario.get(name), dict) else {}
        for name in ("coding", "relay", "network")
    )
    nodes = network["nodes"] if isinstance(network.get("nodes"), list) else []
    own = str(coding.get("scheme", description.mixing))
    chosen = (table.get("scheme") for table in (relay, *nodes) if isinstance(table, dict))
    others = sorted({str(name) for name in chosen if name} - {own})
    return f"{own} scheme" + f" with {' and '.join(others)} relays" * bool(others)


def _loss(links: list[dict[str, Any]]) -> str:
    """The loss as measured, since a trace, a radio model or a timeline has no one figure.

    Links that lost nothing are left out: many sound ones would hide a bottleneck.
    """
    counted = [link for link in links if not link["feedback"] and tables.loss_of(link) is not None]
    lossy = [link for link in counted if tables.loss_of(link)]
    if not lossy:
        return "no packet loss" if counted else "packet loss unknown"
    lost = sum(link["sent"] * tables.loss_of(link) for link in lossy)
    where = f" on {len(lossy):,} of {len(counted):,} links" * (len(lossy) < len(counted))
    sent = sum(link["sent"] for link in lossy)
    return f"{wording.share(lost / sent, 0)} packet loss{where}"
