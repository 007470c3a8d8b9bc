"""Why a receiver's windows were lost or estimated, by cause and place.

The receiver knows why each window fell short, and each link and node knows which packets it lost.
Under network coding no single packet is to blame for a window, so the two are counted side by side:
first the windows, and then the packets on every path to this receiver.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from launch.results.account import Account
from launch.results.description import Description
from launch.results.scoring.score import Shortfall
from launch.results.scoring.scored import Cause
from launch.results.traffic import LinkTraffic, NodeTraffic, Traffic
from launch.results.wording import counted, listed, stretch
from nodes.specs import Role
from nodes.wire.messages import ReceiveStatus

#: The places that are named for one cause, and the links of one hop that are named singly.
MAX_PLACES, MAX_SINGLE = 4, 3

_OF_WINDOWS = {
    Cause.RECEIVER_DOWN: "receiver down",
    Cause.NO_PACKETS: "no packet of their generation arrived in time",
    Cause.UNHEARD: "not coded in any packet that arrived",
    Cause.LAYERS: "too few packets to decode all layers",
    Cause.ENTROPY: 'entropy above what the rank carries, as the decoder "{}" sees the signal',
    Cause.RANK: 'below full rank, where the decoder "{}" gave nothing',
    Cause.DIGEST: "the digest did not match, or the sensor sent no samples",
}
#: Where sensors send pieces, packets can arrive and still be too few to give any layer.
_OF_PIECES = {
    Cause.NO_PACKETS: "no layer of their generation arrived in time",
    Cause.UNHEARD: "too few packets arrived for even their first layer",
}
_OF_LINKS = {
    "link loss": "lost",
    "collision": "collided",
    "channel access failure": "access_failed",
    "half duplex": "half_duplex",
    "queue overflow": "overflowed",
    "link cut": "cut",
    "corruption": "corrupted",
    "broker loss": "broker_lost",
}
#: Causes that leave a sender with nothing to send, whatever its budget.
_SILENCING = {"no packets", "no path", "node down", "broker down", "broker loss"}


def causes(
    description: Description, traffic: Traffic, receiver: str, account: Account
) -> list[dict[str, Any]]:
    """Each has its `cause`, its `places`, a count of `windows` or `packets` if any, and `text`."""
    shortfalls = account.score.shortfalls
    if not shortfalls:
        return []
    decoder, names = description.receivers[receiver].decoder, account.output.row_names()
    unheard = [names[row] for row, _ in account.score.unheard.most_common()]
    upstream = _upstream(description, receiver)
    links = [link for link in traffic.links if link.receiver in upstream and not link.feedback]
    texts = {cause: text.format(decoder) for cause, text in _OF_WINDOWS.items()}
    if description.manifest.protection:
        texts |= _OF_PIECES | _of_own_links(description, links, shortfalls)
    found = [
        _of_windows(cause, short, texts[cause], unheard if cause is Cause.UNHEARD else [receiver])
        for cause, short in sorted(shortfalls.items(), key=lambda item: -item[1].windows)
    ]
    nodes = {name: node for name, node in traffic.nodes.items() if name in upstream}
    edges = set(description.links)
    mutual = {next_hop for sender, next_hop in edges if (next_hop, sender) in edges}
    missing = [*_on_links(description, links), *_at_nodes(nodes, mutual)]
    found += sorted(missing, key=lambda cause: -cause["packets"])
    found += [*_given_up(nodes), *_absent(description, traffic, upstream)]
    if (most := description.receivers[receiver].max_rank) is not None:
        text = f"receiver.max_rank keeps only {counted(most, 'packet')} of a generation"
        found.append(_cause("max_rank", [receiver], text))
    elif traffic.complete and not any(cause["cause"] in _SILENCING for cause in found):
        found += _too_few(description, links, receiver, account, explained=bool(missing))
    return [*found, *_overheard_late(nodes, mutual)]


def _cause(name: str, places: list[str], text: str, **counts: int) -> dict[str, Any]:
    return {"cause": name, "places": places, **counts, "text": text}


def _of_windows(cause: Cause, short: Shortfall, why: str, places: list[str]) -> dict[str, Any]:
    text = f"{counted(short.windows, 'window')}: {why}"
    if cause is Cause.UNHEARD:
        text += f" ({listed(places, quoted=False)})"
    elif short.most_rank:
        ranks = dict.fromkeys((f"{short.least_rank:g}", f"{short.most_rank}"))
        text += f" (rank {' to '.join(ranks)} of {short.sources})"
    return _cause(cause.value, places, text, windows=short.windows)


def _of_own_links(
    description: Description, links: list[LinkTraffic], shortfalls: dict[Cause, Shortfall]
) -> dict[Cause, str]:
    """The windows that lack a layer which no relay could recode, as it had too few pieces."""
    sensors = {name for name, place in description.nodes.items() if place.role is Role.SENSOR}
    lossy = any(link.sender in sensors and link.delivered != link.sent for link in links)
    short = shortfalls.get(Cause.LAYERS)
    if not (lossy and short and short.unmixed):
        return {}
    which = "each" if short.unmixed == short.windows else f"{short.unmixed:,} of them"
    return {
        Cause.LAYERS: f"{_OF_WINDOWS[Cause.LAYERS]}; for {which} a layer was in no coded packet "
        "that arrived, as when the sensor's own link loses too many of its pieces"
    }


def _upstream(description: Description, receiver: str) -> set[str]:
    """The receiver, and every node with a path to it."""
    senders = defaultdict(list)
    for sender, next_hop in description.links:
        senders[next_hop].append(sender)
    reached, newest = {receiver}, [receiver]
    while newest:
        newest = list({s for node in newest for s in senders[node]} - reached)
        reached.update(newest)
    return reached


def _on_links(description: Description, links: list[LinkTraffic]) -> Iterator[dict[str, Any]]:
    """Losses by hop, from the receiver outwards. Links are named singly where few lost any."""
    roles, order = {name: place.role for name, place in description.nodes.items()}, list(Role)
    hops = defaultdict(list)
    for link in links:
        if link.sender in roles:
            hops[roles[link.sender], roles[link.receiver]].append(link)
    for name, key in _OF_LINKS.items():
        places = {}
        for hop in sorted(hops, key=lambda hop: (-order.index(hop[1]), -order.index(hop[0]))):
            group = sorted(hops[hop], key=lambda link: -(getattr(link, key) or 0))
            group = [link for link in group if getattr(link, key)]
            groups = {f"{link.sender} → {link.receiver}": [link] for link in group}
            if len(group) > MAX_SINGLE:
                next_hops = {link.receiver for link in group}
                to = f"{hop[1]}s" if len(next_hops) > 1 else next_hops.pop()
                groups = {f"{len(group):,} links from {hop[0]}s to {to}": group}
            for place, members in groups.items():
                sent = sum(link.sent or 0 for link in members)
                places[place] = sum(getattr(link, key) for link in members), sent
        if places:
            yield _of_packets(name, places, "on")


def _at_nodes(nodes: dict[str, NodeTraffic], mutual: set[str]) -> Iterator[dict[str, Any]]:
    unsent = {
        name: (node.radio_overflowed, node.radio_overflowed + (node.sent or 0))
        for name, node in nodes.items()
        if node.radio_overflowed
    }
    late = _late({name: node for name, node in nodes.items() if name not in mutual})
    for cause, places in {"late": late, "radio queue overflow": unsent}.items():
        if places:
            yield _of_packets(cause, dict(sorted(places.items(), key=lambda p: -p[1][0])), "at")


def _late(nodes: dict[str, NodeTraffic]) -> dict[str, tuple[int, int]]:
    return {
        name: (node.packets[ReceiveStatus.LATE], sum(node.packets.values()))
        for name, node in nodes.items()
        if node.packets and node.packets.get(ReceiveStatus.LATE)
    }


def _overheard_late(nodes: dict[str, NodeTraffic], mutual: set[str]) -> Iterator[dict[str, Any]]:
    """Late packets between nodes that overhear each other. A sound mesh has these too."""
    if late := _late({name: node for name, node in nodes.items() if name in mutual}):
        packets = sum(count for count, _ in late.values())
        text = (
            f"late: {counted(packets, 'packet')} at {counted(len(late), 'node')} that overhear "
            "each other; a neighbour's coded packet often arrives after a node has sent its own, "
            "which does no harm"
        )
        yield _cause("late", list(late), text, packets=packets)


def _given_up(nodes: dict[str, NodeTraffic]) -> Iterator[dict[str, Any]]:
    """The rows that senders kept for repair and never delivered."""
    for key, why in {"dropped": "past relay.keep_bytes", "expired": "as time ran out"}.items():
        counts = {name: getattr(node, key) for name, node in nodes.items()}
        if places := [name for name, count in counts.items() if count]:
            rows = sum(counts[name] for name in places)
            text = f"{counted(rows, 'row')} kept for repair at {listed(places, quoted=False)}"
            yield _cause(key, places, f"{key}: {text}, {why}", rows=rows)


def _of_packets(name: str, places: dict[str, tuple[int, int]], word: str) -> dict[str, Any]:
    """`places` has the packets that went missing at each, and how many there were in all."""
    order = list(places)
    parts = [f"{places[p][0]:,} of {places[p][1]:,} packets {word} {p}" for p in order[:MAX_PLACES]]
    if rest := order[MAX_PLACES:]:
        parts.append(f"{sum(places[p][0] for p in rest):,} in {counted(len(rest), 'other place')}")
    packets = sum(count for count, _ in places.values())
    return _cause(name, order, f"{name}: {'; '.join(parts)}", packets=packets)


def _absent(
    description: Description, traffic: Traffic, upstream: set[str]
) -> Iterator[dict[str, Any]]:
    sensors = (name for name, place in description.nodes.items() if place.role is Role.SENSOR)
    if stranded := [name for name in sensors if name not in upstream]:
        yield _cause("no path", stranded, f"no path: from {listed(stranded, quoted=False)}")
    down = {
        name: listed([stretch(*gap) for gap in node.down], quoted=False) or "(killed)"
        for name, node in traffic.nodes.items()
        if name in upstream and (node.down or node.sent is None)
    }
    if down:
        periods = [f"{name} {when}" for name, when in down.items()]
        yield _cause("node down", list(down), f"node down: {listed(periods, quoted=False)}")
    outages = [outage for outage in traffic.outages if outage.node in (None, *upstream)]
    if outages:
        periods = list(dict.fromkeys(stretch(outage.since, outage.until, 0) for outage in outages))
        places = list(dict.fromkeys(outage.node or "broker" for outage in outages))
        yield _cause("broker down", places, f"broker down: {listed(periods, quoted=False)}")


def _too_few(
    description: Description,
    links: list[LinkTraffic],
    receiver: str,
    account: Account,
    explained: bool,
) -> Iterator[dict[str, Any]]:
    """The causes that apply even if no packet went missing."""
    last = [link for link in links if link.receiver == receiver]
    sent = sum(link.sent or 0 for link in last)
    senders, windows = [link.sender for link in last], account.score.windows
    manifest, needed = description.manifest, windows
    if manifest.layers:
        # One packet has a row for each lane, and so serves several windows.
        needed = min(windows, manifest.layers[-1].packets * account.score.generations)
    if last and all(link.sent_bytes is not None for link in last) and sent < needed:
        text = f"{counted(sent, 'packet')} for {counted(windows, 'window')}"
        yield _cause("budget", senders, f"budget: {listed(senders, quoted=False)} sent {text}")
    elif manifest.protection and manifest.protection.rest and not explained:
        text = "the lossless layer did not fit sensor.budget_bytes, or a relay's budget_bytes"
        yield _cause("budget", senders, f"budget: {text}")
    elif last and not explained and Cause.UNHEARD not in account.score.shortfalls:
        text = (
            "no packet that was counted here went missing: coded packets were linearly dependent, "
            f"or the rank was short at {listed(senders, quoted=False)}"
        )
        yield _cause("upstream", senders, text)
