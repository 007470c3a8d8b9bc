"""The shared channels of a network, from its links that have a MAC.

A node has one radio on each channel on which it has a link. That radio takes its `mac_options` from
the node's own links to its next hops, or else from its other links there. One broadcast must suit
every listener, so it takes the strictest frames, queue and duty cycle of those on which it sends.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from broker.errors import SettingsError
from broker.links import LinkSpec, RadioSpec
from broker.links.channel import OF_RADIOS, Channel, ChannelSpec, Member
from broker.links.macs import Tdma
from broker.links.radio import strictest
from launch.errors import ScenarioError, listing
from launch.network.layout import Edge
from launch.network.links import Fabric
from nodes.air import AIR, Air, AirSpec
from nodes.specs import Attachment, Incarnation, Role


@dataclass(frozen=True)
class Airspace:
    #: None if no link has a MAC.
    air: AirSpec | None
    #: For each node and each of its radios, the share of the time for which that listens for
    #: others. A radio is known by its channel, and that of links with a rate and no MAC by None.
    listening: Mapping[str, Mapping[int | None, float]]
    #: By (node, channel) under TDMA: the seconds of a cycle, and the node's slots in it.
    cycles: Mapping[tuple[str, int], tuple[float, int]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        fabric: Fabric,
        loads: Mapping[str, float],
        incarnations: Mapping[str, list[Incarnation]],
        seed: int,
        distance: float | None,
    ) -> Self:
        """`loads` has each node's packets of a generation, and `distance` is `network.distance`."""
        edges: dict[int | None, list[Edge]] = defaultdict(list)
        for edge, link in fabric.specs.items():
            edges[_channel_of(link)].append(edge)
        for edge in fabric.changes:
            _check_changes(fabric, edge)
        listening: dict[str, dict[int | None, float]] = defaultdict(dict)
        for sender, listener in edges.pop(None, ()) if fabric.radios else ():
            if any(link.rate or link.radio_rate for link in fabric.settings((sender, listener))):
                listening[sender].setdefault(None, 0.0)
                listening[listener][None] = 1.0
        if not edges.keys() - {None}:
            return cls(None, dict(listening))
        if AIR in fabric.layout.roles:
            raise ScenarioError(f'under a MAC no node may be named "{AIR}"; rename it')
        if fabric.layout.losses and distance is None:
            raise ScenarioError(
                "network: a MAC needs the distances between nodes, and a .k7 file has none; set "
                "network.distance = 1, so that all motes contend and links lose what was measured"
            )
        channels = {
            number: _channel(fabric, number, its, loads, incarnations, distance)
            for number, its in edges.items()
            if number is not None
        }
        names = dict.fromkeys(name for channel in channels.values() for name in channel.members)
        attachments = {name: _attachment(fabric, name, channels) for name in names}
        air = AirSpec(seed, channels, attachments, host=fabric.layout.having(Role.RECEIVER)[0])
        try:
            built: Mapping[int, Channel] = Air(air).channels
        except SettingsError as error:
            raise ScenarioError(f"network: {error}") from error
        cycles = {}
        for number, channel in built.items():
            heard = {listener for _, listener in channel.spec.links}
            for name, mac in channel.macs.items():
                listening[name][number] = mac.listening * (name in heard)
                if isinstance(mac, Tdma):
                    cycles[name, number] = mac.cycle * mac.slot_time, len(mac.slots)
        return cls(air, dict(listening), cycles)

    def notes(self) -> Iterator[str]:
        attachments = self.air.attachments if self.air else {}
        broadcasting = [
            name
            for name, attachment in attachments.items()
            for number, next_hops in attachment.next_hops.items()
            if self.air and number is not None and len(next_hops) > 1
            if self.air.channels[number].members[name].settings.mac_options.get("retries")
        ]
        if broadcasting:
            yield (
                f"mac_options.retries does nothing for the packets of {listing(broadcasting)}: a "
                "frame for several next hops is a broadcast, and is not acknowledged"
            )


def _channel_of(link: LinkSpec) -> int | None:
    return link.channel if link.mac else None


def _named(edge: Edge) -> str:
    return f'the link from "{edge[0]}" to "{edge[1]}"'


def _check_changes(fabric: Fabric, edge: Edge) -> None:
    first = fabric.specs[edge]
    for time, later in fabric.changes[edge]:
        for key in (*OF_RADIOS, "frame_header", "rate") if first.mac or later.mac else ():
            if getattr(later, key) != getattr(first, key):
                raise ScenarioError(
                    f"timeline: at {time:g} s {key} changes on {_named(edge)}, but a radio with a "
                    "MAC stays as it starts; change loss, cut, distance or loss_options instead"
                )


def _channel(
    fabric: Fabric,
    number: int,
    edges: list[Edge],
    loads: Mapping[str, float],
    incarnations: Mapping[str, list[Incarnation]],
    distance: float | None,
) -> ChannelSpec:
    specs, layout, first = fabric.specs, fabric.layout, fabric.specs[edges[0]]
    sent: dict[str, list[Edge]] = defaultdict(list)
    heard: dict[str, list[Edge]] = defaultdict(list)
    for edge in edges:
        sent[edge[0]].append(edge)
        heard[edge[1]].append(edge)
        if specs[edge].rate is not None or not specs[edge].radio_rate:
            raise ScenarioError(
                f"network: {_named(edge)} has a MAC, so its rate is its radio's; set radio_rate, "
                "and leave rate out"
            )
        if specs[edge].mtu is None:
            raise ScenarioError(
                f"network: {_named(edge)} has a MAC, which sends frames; set mtu, or leave it out"
            )
        for key in ("mac", "radio_rate"):
            if getattr(specs[edge], key) != getattr(first, key):
                raise ScenarioError(
                    f"network: {_named(edges[0])} and {_named(edge)} share channel {number}, but "
                    f"differ in {key}; make them agree, or give one of them another channel"
                )
    members = {}
    for name in (name for name in layout.roles if name in sent or name in heard):
        forward = [edge for edge in sent[name] if edge in layout.edges]
        own = forward or sent[name] or heard[name]
        for edge in forward:
            if specs[edge].mac_options != specs[own[0]].mac_options:
                raise ScenarioError(
                    f"network: {_named(own[0])} and {_named(edge)} share one radio, but differ in "
                    "mac_options; set those for all links from that node"
                )
        frames = strictest([specs[edge] for edge in sent[name] or own], shared=True)
        keys = "queue", "duty_cycle", "mtu", "frame_header", "preamble"
        members[name] = Member(
            layout.positions[name],
            replace(specs[own[0]], **{key: getattr(frames, key) for key in keys}),
            load=loads[name] if forward else 0.0,
            up=tuple((each.since, each.until) for each in incarnations[name]),
            unicasts=1 in (len(forward), sum(edge[::-1] in layout.edges for edge in sent[name])),
        )
    assert first.mac and first.radio_rate
    links = {edge: fabric.link_schedule(edge) for edge in edges}
    return ChannelSpec(number, first.mac, first.radio_rate, members, links, distance)


def _attachment(fabric: Fabric, name: str, channels: Mapping[int, ChannelSpec]) -> Attachment:
    def by_channel(others: list[str]) -> dict[int | None, tuple[str, ...]]:
        found: dict[int | None, list[str]] = defaultdict(list)
        for other in others:
            found[_channel_of(fabric.specs[name, other])].append(other)
        return {number: tuple(its) for number, its in found.items()}

    wiring = fabric.wiring
    next_hops = by_channel(wiring.next_hops[name])
    senders = by_channel(wiring.senders[name] if fabric.feedback else [])
    radios = {n: its.members[name].settings for n, its in channels.items() if name in its.members}
    sizes = (
        link.mtu - link.frame_header for n, link in radios.items() if n in next_hops if link.mtu
    )
    direct = next_hops.get(None) or senders.get(None, ())
    return Attachment(
        next_hops,
        senders,
        queues={number: link.queue for number, link in radios.items()},
        frame_size=min(sizes, default=None),
        other_radio=RadioSpec.of(fabric.link_schedule((name, other)) for other in direct),
    )
