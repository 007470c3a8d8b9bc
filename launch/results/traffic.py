"""capture/traffic.json: every packet of a run accounted for, by link and by node."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Literal, Self

from broker.links import LinkCounts
from launch.network.layout import Edge
from nodes.specs import Life, Role
from nodes.tally import Tally
from nodes.wire.manifest import Index, Record
from nodes.wire.packet import Fate


class LinkTraffic(Record):
    """sent = broker_lost + offline + cut + overflowed + lost + delivered − duplicated."""

    sender: str
    receiver: str
    #: If the sender ran on another host, its packets are counted from their sequence numbers,
    #: and its bytes are unknown.
    sent: int
    sent_bytes: int | None
    #: Never handed over by the broker, though the hearer was up. This is not emulated loss.
    broker_lost: int
    #: Sent while the hearer was down.
    offline: int
    arrived: int
    arrived_bytes: int
    cut: int
    overflowed: int
    lost: int
    duplicated: int
    reordered: int
    corrupted: int
    delivered: int
    delivered_bytes: int


class NodeTraffic(Record):
    sent: int
    sent_bytes: int
    #: What became of each packet that reached it.
    packets: dict[Fate, int]
    reordered: int
    overdue: int
    restarts: Index
    reconnects: int


class Timing(Record):
    """How a run on real clocks went."""

    speed: float
    #: Wall-clock seconds from the command's start until every node was subscribed, and until all
    #: had finished.
    startup: float
    elapsed: float
    #: The longest that any node's timer fired late, in signal seconds.
    lag: float


class Traffic(Record):
    format: Literal[1] = 1
    #: False if the run was interrupted or failed.
    complete: bool = True
    links: tuple[LinkTraffic, ...] = ()
    nodes: dict[str, NodeTraffic] = {}  # noqa: RUF012 (pydantic copies it)
    timing: Timing | None = None

    @classmethod
    def of(
        cls,
        tallies: Mapping[str, Sequence[Tally]],
        roles: Mapping[str, Role],
        edges: Sequence[Edge],
        complete: bool = True,
        timing: Timing | None = None,
    ) -> Self:
        """Add up the lives of the nodes that ran here."""
        nodes = {
            name: _node_traffic(tallies[name], role)
            for name, role in roles.items()
            if tallies.get(name)
        }
        links = tuple(
            _link_traffic(sender, hearer, nodes.get(sender), tallies[hearer])
            for sender, hearer in edges
            if hearer in nodes
        )
        return cls(complete=complete, links=links, nodes=nodes, timing=timing)


def _node_traffic(lives: Sequence[Tally], role: Role) -> NodeTraffic:
    # A receiver's new life hears the whole capture again.
    listening = lives[-1:] if role is Role.RECEIVER else lives
    fates = sum((life.fates for life in listening), Counter[Fate]())
    return NodeTraffic(
        sent=sum(life.sent for life in lives),
        sent_bytes=sum(life.sent_bytes for life in lives),
        packets={fate: fates[fate] for fate in Fate},
        reordered=sum(life.reordered for life in listening),
        overdue=sum(life.overdue for life in lives),
        restarts=len(lives) - 1,
        reconnects=sum(life.reconnects for life in lives),
    )


def _link_traffic(
    sender: str, hearer: str, source: NodeTraffic | None, lives: Sequence[Tally]
) -> LinkTraffic:
    counts = Counter(asdict(LinkCounts()))
    offline, expected, was_down = 0, 0, False
    for tally in lives:
        end = tally.links[sender]
        counts.update(asdict(end.counts))
        was_down |= tally.life.since > 0
        if end.first is not None:
            offline += max(0, end.first - expected) if was_down else 0
            expected, was_down = max(expected, end.last + 1), False
        was_down |= tally.life.until != Life().until
    sent = source.sent if source else max(expected, counts["arrived"])
    missed = max(0, sent - counts["arrived"])
    offline = min(missed, offline + (max(0, sent - expected) if was_down else 0))
    return LinkTraffic(
        sender=sender,
        receiver=hearer,
        sent=sent,
        sent_bytes=source.sent_bytes if source else None,
        broker_lost=missed - offline,
        offline=offline,
        **counts,
    )
