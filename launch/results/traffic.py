"""capture/traffic.json: every packet of a run accounted for, by link and by node.

A count is true or it is None. A node that was killed by hand takes its counts with it.
"""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, Literal, Self

from broker.links import LinkCounts
from broker.links.channel import ChannelCounts
from launch.live.faults import StationState
from launch.network.layout import Edge
from launch.network.plan import Plan
from launch.results.energy import Meter, radios_of
from nodes.counters import Counters
from nodes.specs import Incarnation, Role
from nodes.wire.manifest import Record
from nodes.wire.messages import ReceiveStatus


class LinkTraffic(Record):
    """sent = delivered − duplicated + the eight counts of missing packets."""

    sender: str
    receiver: str
    #: Whether it is a reverse link, which carries the sender's reports.
    feedback: bool = False
    #: Without the sender's own count, its packets are counted from their sequence numbers, and
    #: its bytes are unknown.
    sent: int | None = None
    sent_bytes: int | None = None
    #: Never handed over by the broker, though the next hop was up. This is not emulated loss.
    broker_lost: int | None = None
    #: Sent while the next hop was down.
    offline: int | None = None
    arrived: int | None = None
    arrived_bytes: int | None = None
    cut: int | None = None
    overflowed: int | None = None
    lost: int | None = None
    collided: int | None = None
    access_failed: int | None = None
    half_duplex: int | None = None
    duplicated: int | None = None
    reordered: int | None = None
    corrupted: int | None = None
    delivered: int | None = None
    delivered_bytes: int | None = None


class NodeTraffic(Record):
    #: Packets of data; and bytes, those of its reports included.
    sent: int | None = None
    sent_bytes: int | None = None
    reports: int | None = 0
    report_bytes: int | None = 0
    refused_reports: int | None = 0
    #: Rows kept for repair that it gave up: for want of memory, and when their time ran out.
    dropped: int | None = 0
    expired: int | None = 0
    #: For a node with a radio: seconds on air, and packets for which its queue had no room.
    air_time: float | None = None
    radio_overflowed: int | None = 0
    #: The joules that its radios drew.
    energy: float | None = None
    #: What became of each packet that reached it.
    packets: dict[ReceiveStatus, int] | None = None
    reordered: int | None = None
    overdue: int | None = None
    restarts: int = 0
    reconnects: int | None = None
    #: When the timeline had it down: from, and until (None if for good).
    down: tuple[tuple[float, float | None], ...] = ()


#: A node that left no counts.
_UNKNOWN = NodeTraffic.model_validate(
    {name: None for name, field in NodeTraffic.model_fields.items() if field.default == 0}
    | {"restarts": 0}
)


class ChannelTraffic(Record):
    channel: int
    mac: str
    #: The packets that nodes handed over, and those that a real clock brought to the air too late.
    packets: int
    late: int
    #: Frames of packets, those of them that were retries, and acknowledgements.
    frames: int
    retried: int
    acknowledgements: int
    #: The share of the time for which any frame was on air: in all, and in each `step` seconds.
    busy_share: float
    step: float
    busy: tuple[float, ...]

    @classmethod
    def of(cls, number: int, mac: str, counts: ChannelCounts, span: float) -> Self:
        counts = replace(counts)
        counts.reach(max(round(span * 1e9), 1))
        shares = [time / counts.width for time in counts.busy]
        return cls(
            channel=number,
            mac=mac,
            packets=counts.packets,
            late=counts.late,
            frames=counts.frames,
            retried=counts.retried,
            acknowledgements=counts.acknowledgements,
            busy_share=round(min(sum(counts.busy) / 1e9 / span, 1.0), 6) if span else 0.0,
            step=counts.width / 1e9,
            busy=tuple(round(share, 4) for share in shares),
        )


class Outage(Record):
    """A stretch of signal time without the broker."""

    since: float
    #: None if it never came back.
    until: float | None = None
    #: The node that lost its connection, or None if the broker itself is known to have gone.
    node: str | None = None


class Timing(Record):
    """How a run on real clocks went."""

    speed: float
    #: Wall-clock seconds from the command's start until every node was subscribed, and until all
    #: had finished.
    startup: float
    elapsed: float
    #: The longest that any node's timer fired late, in signal seconds.
    lag: float
    clock: Literal["elastic", "wall"] = "wall"
    #: On the elastic clock: how many times as long the signal took to play as `speed` would have
    #: it, and for how many deliveries of the broker the clock waited in vain.
    slowdown: float | None = None
    abandoned: int = 0


class Traffic(Record):
    format: Literal[1] = 1
    #: False if the run was interrupted or failed, and what failed.
    complete: bool = True
    failure: str | None = None
    links: tuple[LinkTraffic, ...] = ()
    nodes: dict[str, NodeTraffic] = {}  # noqa: RUF012 (pydantic copies it)
    outages: tuple[Outage, ...] = ()
    #: By sensor, in a live run: what its station has sent.
    stations: dict[str, StationState] = {}  # noqa: RUF012
    timing: Timing | None = None
    #: The shared channels, if the air ran on this host.
    channels: tuple[ChannelTraffic, ...] = ()
    #: The seconds over which radios were metered. In a run without a MAC, `air_load` is the air
    #: time of all nodes for each second of signal, which a backlog does not dilute.
    metered: float | None = None
    air_load: float | None = None
    #: The joules of all radios, if every one was metered.
    energy: float | None = None

    @classmethod
    def of(
        cls,
        all_counters: Mapping[str, Sequence[Counters]],
        roles: Mapping[str, Role],
        edges: Sequence[Edge],
        complete: bool = True,
        timing: Timing | None = None,
        *,
        uncounted: Collection[str] = (),
        outages: Sequence[Outage] = (),
        failure: str | None = None,
        stations: Mapping[str, StationState] | None = None,
        plan: Plan | None = None,
    ) -> Self:
        """Add up the counters of the nodes that ran here. `uncounted` ones left no last ones.

        Energy and channels need the `plan`.
        """
        everyone = [counters for its in all_counters.values() for counters in its]
        meter = Meter.of(plan, everyone, complete) if plan and plan.listening else None
        channels = [
            ChannelTraffic.of(number, plan.air.channels[number].mac, counts, meter.span)
            for counters in everyone
            for number, counts in counters.channels.items()
            if plan and plan.air and meter and not counters.incarnation.since
        ]
        nodes = {
            name: _UNKNOWN if name in uncounted else _node_traffic(name, all_counters, role, meter)
            for name, role in roles.items()
            if all_counters.get(name) or name in uncounted
        }
        # When a run is cut short its nodes stop one by one, and the last packets find nobody.
        stopped = not complete and all(outage.until is not None for outage in outages)
        ways = [(sender, next_hop, False) for sender, next_hop in edges if next_hop in nodes]
        ways += [
            (next_hop, sender, True)
            for sender, next_hop in edges
            if any(next_hop in counters.reverse_links for counters in all_counters.get(sender, ()))
        ]
        links = []
        for sender, next_hop, back in ways:
            link = _sent(sender, next_hop, back, nodes.get(sender, _UNKNOWN))
            # Nobody waits for the last reports.
            known = next_hop not in uncounted
            links.append(_heard(link, all_counters[next_hop], stopped or back) if known else link)
        air_time = sum(node.air_time or 0.0 for node in nodes.values())
        joules = [nodes.get(name, _UNKNOWN).energy for name in (meter.listening if meter else ())]
        signal = meter.signal if meter and plan and plan.air is None else 0.0
        return cls(
            complete=complete,
            failure=failure,
            links=tuple(links),
            nodes=nodes,
            outages=tuple(outages),
            stations=dict(stations or {}),
            timing=timing,
            channels=tuple(channels),
            energy=round(sum(filter(None, joules)), 9) if joules and None not in joules else None,
            metered=round(meter.span, 9) if meter else None,
            air_load=round(air_time / signal, 6) if signal else None,
        )

    @property
    def air_time(self) -> float | None:
        """Seconds on air, over the nodes that have a radio."""
        times = [node.air_time for node in self.nodes.values() if node.air_time is not None]
        return round(sum(times), 9) if times else None

    def total(self, count: str, senders: Collection[str]) -> Any:
        """What these nodes sent in all, or None unless every one of them was counted."""
        counts = [getattr(self.nodes.get(name), count, None) for name in senders]
        return None if None in counts else sum(counts)


def _node_traffic(
    name: str, all_counters: Mapping[str, Sequence[Counters]], role: Role, meter: Meter | None
) -> NodeTraffic:
    incarnations = all_counters[name]
    # A receiver's new incarnation hears the whole capture again.
    listening = incarnations[-1:] if role is Role.RECEIVER else incarnations
    statuses = sum((each.statuses for each in listening), Counter[ReceiveStatus]())
    radios = [radio for each in incarnations for radio in radios_of(each).values()]
    ends = [0.0, *(counters.incarnation.until for counters in incarnations)]
    starts = [*(counters.incarnation.since for counters in incarnations), None]
    return NodeTraffic(
        sent=sum(each.sent for each in incarnations),
        sent_bytes=sum(each.sent_bytes + each.report_bytes for each in incarnations),
        reports=sum(each.reports for each in incarnations),
        report_bytes=sum(each.report_bytes for each in incarnations),
        refused_reports=sum(each.refused_reports for each in incarnations),
        dropped=sum(each.dropped for each in incarnations),
        expired=sum(each.expired for each in incarnations),
        air_time=round(sum(radio.air_time for radio in radios), 9) if radios else None,
        radio_overflowed=sum(radio.overflowed for radio in radios),
        energy=meter.joules(name, incarnations) if meter else None,
        packets={status: statuses[status] for status in ReceiveStatus},
        reordered=sum(each.reordered for each in listening),
        overdue=sum(each.overdue for each in incarnations),
        restarts=len(incarnations) - 1,
        reconnects=sum(each.reconnects for each in incarnations),
        down=tuple(gap for gap in zip(ends, starts, strict=True) if gap[0] < _or_never(gap[1])),
    )


def _or_never(time: float | None) -> float:
    return math.inf if time is None else time


def _sent(sender: str, next_hop: str, back: bool, source: NodeTraffic) -> LinkTraffic:
    """A link with the counts of its sender's end."""
    packets, size = (
        (source.reports, source.report_bytes) if back else (source.sent, source.sent_bytes)
    )
    if size is not None and not back:
        size -= source.report_bytes or 0
    return LinkTraffic(
        sender=sender, receiver=next_hop, feedback=back, sent=packets, sent_bytes=size
    )


def _heard(link: LinkTraffic, incarnations: Sequence[Counters], stopped: bool) -> LinkTraffic:
    """A link with the counts of its next hop's end."""
    counts = asdict(LinkCounts())
    offline, expected, was_down = 0, 0, False
    for counters in incarnations:
        end = (counters.reverse_links if link.feedback else counters.links)[link.sender]
        counts = {key: count + getattr(end.counts, key) for key, count in counts.items()}
        was_down |= counters.incarnation.since > 0
        if end.first is not None:
            offline += max(0, end.first - expected) if was_down else 0
            expected, was_down = max(expected, end.last + 1), False
        was_down |= counters.incarnation.until < math.inf
    sent = max(expected, counts["arrived"]) if link.sent is None else link.sent
    missed = max(0, sent - counts["arrived"])
    offline = min(missed, offline + (max(0, sent - expected) if was_down or stopped else 0))
    # Reports are numbered anew after a restart, so their numbers cannot tell when one was missed.
    if link.feedback and any(one.incarnation != Incarnation() for one in incarnations):
        offline = missed
    unheard = {"sent": sent, "broker_lost": missed - offline, "offline": offline}
    return link.model_copy(update=counts | unheard)
