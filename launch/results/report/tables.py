"""The report's tables. Each is a list of rows, and a row maps headings to text."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

from launch.results import wording
from launch.results.description import Description
from launch.results.scoring.stations import STATES

Table = list[dict[str, str]]

#: The most rows in a table of single links, nodes or stations.
MAX_ROWS = 500

_LINK_COUNTS = {
    "sent": "Sent",
    "lost": "Lost",
    "collided": "Collided",
    "access_failed": "No channel access",
    "half_duplex": "Half duplex",
    "cut": "Cut",
    "overflowed": "Overflowed",
    "offline": "Next hop down",
    "broker_lost": "Lost by broker",
    "corrupted": "Corrupted",
    "delivered": "Delivered",
    "delivered_bytes": "Bytes",
}
_NODE_COUNTS = {
    "sent": "Sent",
    "sent_bytes": "Bytes",
    "air_time": "Air time, s",
    "energy": "Energy, J",
    "reports": "Reports",
    "radio_overflowed": "Radio queue overflow",
    "dropped": "Rows dropped for memory",
    "expired": "Rows expired",
    "innovative": "Innovative",
    "redundant": "Redundant",
    "late": "Late",
    "duplicate": "Duplicate",
    "unusable": "Unusable",
    "restarts": "Restarts",
}
_OF_RADIOS = ("air_time", "energy")
_INTAKE_COUNTS = {
    "records": "Records",
    "unusable": "Unusable records",
    "missing": "Samples missing",
    "late": "Too late",
    "repeated": "Repeated",
    "early": "Too early",
}
_ALWAYS = {
    "Sent",
    "Lost",
    "Delivered",
    "Bytes",
    "Late",
    "Loss in all",
    "Exact",
    "Verified",
    "Estimated",
}


def decoders(receiver: dict[str, Any]) -> list[dict[str, Any]]:
    """Each row has its counts by status too, for a bar."""
    table = _without_blanks(
        {"Decoder": wording.decoder(receiver, name) + " (this run)" * (name == receiver["decoder"])}
        | _fidelity(totals)
        | {"Triggers found / missed / false": _triggers(totals)}
        | {"Remarks": ", ".join(f"{n:,} {remark}" for remark, n in totals["remarks"].items())}
        for name, totals in receiver["decoders"].items()
    )
    bars = map(_bar, receiver["decoders"].values())
    return [row | {"bar": bar} for row, bar in zip(table, bars, strict=True)]


def versions(receiver: dict[str, Any]) -> list[dict[str, Any]]:
    """The quality when first out, and in the end."""
    stages = {
        "When first out": (receiver["at_timeout"], receiver["delay"] or {}),
        "In the end": (receiver, receiver["final_delay"] or {}),
    }
    return [
        {"Version": name, **_fidelity(totals), "bar": _bar(totals)}
        | {f"Delay, {key}": f"{seconds:.3g} s" for key, seconds in delay.items()}
        for name, (totals, delay) in stages.items()
    ]


def _bar(totals: dict[str, Any]) -> dict[str, int]:
    return {status: count - totals["empty"][status] for status, count in totals["status"].items()}


def _fidelity(totals: dict[str, Any]) -> dict[str, str]:
    row = {status.capitalize(): f"{count:,}" for status, count in totals["status"].items()}
    if empty := wording.empty_windows(totals):
        row |= {"Empty, of any status": f"{empty:,}"}
    row |= {"Bit-exact": wording.share(totals["bit_exact_share"])}
    row |= {"All samples": wording.quality(totals)}
    known = (of for of in ("loudest", "worst") if totals.get(f"{of}_window"))
    return row | {of.capitalize(): wording.score(totals, of) for of in known}


def _triggers(totals: dict[str, Any]) -> str:
    counts = [totals.get(f"triggers_{kind}", 0) for kind in ("found", "missed", "false")]
    return " / ".join(f"{count:,}" for count in counts) if any(counts) else ""


def stations(states: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """How many are in each state, and a row for each, with those in trouble first."""
    order = sorted(states, key=lambda name: -STATES.index(states[name]["state"]))
    counts = Counter(station["state"] for station in states.values())
    rows = _without_blanks(
        {
            "Station": name,
            "State": station["state"],
            "Latency": "" if station["latency"] is None else f"{station['latency']:.2f} s",
            "Silent for": f"{station['silent_for']:.0f} s" if station["silent_for"] else "",
            "Complete": wording.share(station["completeness"] or 0),
        }
        for name in order[:MAX_ROWS]
        for station in [states[name]]
    )
    return {"counts": {state: counts[state] for state in STATES if counts[state]}, "rows": rows}


def intake(states: dict[str, dict[str, Any]]) -> Table:
    """Each live station as its sensor sees it, with those in trouble first."""
    order = sorted(states, key=lambda name: states[name]["condition"] == "flowing")
    return _without_blanks(
        {
            "Station": name,
            "State": station["condition"],
            "Latency": "" if station["latency"] is None else f"{station['latency']:,.2f} s",
            "Complete": wording.share(station["taken"] / due) if due else "",
        }
        | _counts(station, _INTAKE_COUNTS)
        | {"Faults": ", ".join(f"{n:,} {fault}" for fault, n in station["faults"].items())}
        for name in order[:MAX_ROWS]
        for station in [states[name]]
        for due in [station["taken"] + station["missing"]]
    )


def loss_of(link: dict[str, Any]) -> float | None:
    """The share of sent packets that did not get across, for any reason."""
    if link["delivered"] is None or link["sent"] is None:
        return None
    across = link["delivered"] - link["duplicated"]
    return max(0.0, 1 - across / link["sent"]) if link["sent"] else 0.0


def links(description: Description, links: list[dict[str, Any]]) -> dict[str, Table]:
    """Links added up by the roles at their ends, and then each on its own."""
    places, groups, each = description.nodes, defaultdict(list), {}
    for link in links:
        if link["sender"] in places and link["receiver"] in places:
            way = ", reports" * bool(link.get("feedback"))
            roles = (places[link[end]].role for end in ("sender", "receiver"))
            groups["{}s → {}s".format(*roles) + way].append(link)
            each[f"{link['sender']} → {link['receiver']}{way}"] = link

    def table(named: dict[str, dict[str, Any]]) -> Table:
        return _without_blanks(
            {"Links": name}
            | _counts(link, _LINK_COUNTS)
            | {"Loss in all": "unknown" if (loss := loss_of(link)) is None else wording.share(loss)}
            for name, link in list(named.items())[:MAX_ROWS]
        )

    keys = (*_LINK_COUNTS, "duplicated")
    totals = {f"{name} ({len(group):,})": _total(group, keys) for name, group in groups.items()}
    return {"totals": table(totals), "each": table(each)}


def nodes(description: Description, nodes: dict[str, dict[str, Any]]) -> dict[str, Table]:
    """What nodes sent, and the receive status of what reached them: by role, and singly."""
    each, groups = {}, defaultdict(list)
    for name in filter(description.nodes.__contains__, nodes):
        statuses = nodes[name]["packets"]
        usable = {
            key: statuses and statuses.get(key, 0)
            for key in ("innovative", "redundant", "late", "duplicate")
        }
        unusable = statuses and sum(statuses.values()) - sum(usable.values())
        derived = {"unusable": unusable} | {key: nodes[name][key] or 0 for key in _OF_RADIOS}
        each[name] = nodes[name] | usable | derived
        groups[description.nodes[name].role].append(each[name])

    def table(named: dict[str, dict[str, Any]]) -> Table:
        rows = list(named.items())[:MAX_ROWS]
        return _without_blanks({"Nodes": name} | _counts(node, _NODE_COUNTS) for name, node in rows)

    totals = {f"{role}s ({len(g):,})": _total(g, _NODE_COUNTS) for role, g in groups.items()}
    return {"totals": table(totals), "each": table(each)}


def _total(members: list[dict[str, Any]], keys: Iterable[str]) -> dict[str, Any]:
    columns = {key: [member.get(key, 0) for member in members] for key in keys}
    return {key: None if None in values else sum(values) for key, values in columns.items()}


def _counts(counts: dict[str, Any], headings: dict[str, str]) -> dict[str, str]:
    def text(count: float | None) -> str:
        return "unknown" if count is None else f"{round(count, 3):,}" if count else "0"

    cells = {heading: text(counts.get(key, 0)) for key, heading in headings.items()}
    # A node without a radio has no air time, which is not to say that it takes none.
    return cells | {headings[key]: "" for key in _OF_RADIOS if counts.get(key) == 0}


def _without_blanks(rows: Iterable[dict[str, str]]) -> Table:
    """Leave out the columns that say nothing."""
    table = list(rows)
    headings = dict.fromkeys(heading for row in table for heading in row)
    wanted = [
        heading
        for heading in headings
        if heading in _ALWAYS
        or any(row.get(heading, "") not in ("", "0", "unknown") for row in table)
        or heading == next(iter(headings))
    ]
    return [{heading: row.get(heading, "") for heading in wanted} for row in table]
