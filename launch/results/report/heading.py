"""The report's heading, which tells one run from another: its scheme, loss and feedback."""

from typing import Any

from launch.results.description import Description
from launch.results.report.tables import loss_of
from launch.results.wording import share


def of(description: Description, summary: dict[str, Any]) -> str:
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
    """As measured, since a trace, a radio model or a timeline has no one figure.

    Links that lost nothing are left out: many sound ones would hide a bottleneck.
    """
    counted = [link for link in links if not link["feedback"] and loss_of(link) is not None]
    lossy = [link for link in counted if loss_of(link)]
    if not lossy:
        return "no packet loss" if counted else "packet loss unknown"
    lost = sum(link["sent"] * loss_of(link) for link in lossy)
    where = f" on {len(lossy):,} of {len(counted):,} links" * (len(lossy) < len(counted))
    return f"{share(lost / sum(link['sent'] for link in lossy), 0)} packet loss{where}"
