"""From a scenario to a layout: its nodes, their positions, and the links between them.

`lay_out` starts with the sensors, the listed nodes and the receivers. It then calls the topology
that the scenario names in `TOPOLOGIES`, which adds relays and links:

    topology(layout, network, **network.topology_options)

A plug-in topology is one more entry in that table. Nodes that are still without a position are
placed last, in a row for each hop.

A mesh splits the sensors into compact groups, and puts one first-hop relay beside each. Later hops
group the relays in the same way. If you list relays, give them and the receivers positions. Sensors
then reach every relay or receiver in range. A relay sends to nodes in range that are one hop nearer
a receiver: the nearest one, and any other that would otherwise miss a sensor. With `relays = []`,
sensors relay for each other. A node's own `radio_range` sets how far its packets reach.
"""

import inspect
from collections.abc import Callable, Iterator
from itertools import pairwise, product

import numpy as np

from gfcore.arrays import Floats
from gfcore.clustering import split_by_position
from launch.errors import ScenarioError, suggestion
from launch.network.graph import Wiring, hops_from
from launch.network.layout import Edge, Layout
from launch.network.measured import k7
from launch.scenario.schema import Network, NodeEntry, ReceiverKeys, RelayKeys, SensorKeys
from nodes.media import Medium
from nodes.specs import Role

#: Default ranges, as multiples of the least that connects everything. A larger margin codes more
#: sources together and gives more paths, at the cost of more packets.
SENSOR_MARGIN, RELAY_MARGIN = 1.25, 1.5
#: Senders whose distances are held at once, which bounds memory in a large array.
_BLOCK = 256

_ROLE_KEYS = {
    Role.SENSOR: {*SensorKeys.model_fields, *RelayKeys.model_fields, "radio_range"},
    Role.RELAY: {*RelayKeys.model_fields, "x", "y", "radio_range"},
    Role.RECEIVER: {*ReceiverKeys.model_fields, "x", "y"},
}
_COMMON_KEYS = {"name", "role", "radio_rate"}


def star(layout: Layout, network: Network) -> None:
    """Link all sensors to one relay, and that relay to every receiver.

    Listed relays stand side by side, in place of the one.
    """
    relays = layout.having(Role.RELAY) or layout.add_numbered("relay", Role.RELAY, 1)
    layout.connect(product(layout.having(Role.SENSOR), relays))
    layout.connect(product(relays, layout.having(Role.RECEIVER)))


def explicit(layout: Layout, network: Network) -> None:
    """Make the links that the scenario lists, and no others."""
    for index, entry in enumerate(network.links):
        pairs = layout.pairs(entry, f"network.links.{index}")
        # A pattern or `both_ways` may take in receivers, which send nothing but reports.
        sending = [pair for pair in pairs if layout.roles[pair[0]] is not Role.RECEIVER]
        layout.connect(sending if sending or network.feedback else pairs)


def mesh(layout: Layout, network: Network) -> None:
    """Link nodes by position and radio range: sensors overhear each other, and relays form hops."""
    sensors, receivers = layout.having(Role.SENSOR), layout.having(Role.RECEIVER)
    listed = layout.having(Role.RELAY)
    hops = [] if listed else _add_relays(layout, network)
    ranges = _Ranges(layout, network)
    if listed:
        for name in listed + receivers:
            if name not in layout.positions:
                raise ScenarioError(
                    f'network.nodes: in a mesh with listed relays, "{name}" needs x and y'
                )
        relay_range = ranges.relay_range(RELAY_MARGIN * _spanning_range(layout, listed, receivers))
        _link_towards(receivers, listed, ranges, relay_range)
        next_hops = listed + receivers
    else:
        _link_hops(hops, ranges)
        next_hops = hops[0]
    reach = network.radio_range
    if reach is None and next_hops == receivers:
        # With no relays, every sensor needs a path to every receiver through the others.
        least = max(_spanning_range(layout, sensors, [name]) for name in receivers)
        reach = SENSOR_MARGIN * least
    elif reach is None:
        reach = SENSOR_MARGIN * _distances(layout, sensors, next_hops).min(axis=1).max()
    layout.connect(ranges.within(sensors, sensors + next_hops, reach))
    if listed:
        for receiver in _cut_off(layout):
            _link_towards([receiver], listed, ranges, relay_range)


class _Ranges:
    """Which nodes are within radio range of which."""

    def __init__(self, layout: Layout, network: Network) -> None:
        self.layout = layout
        self._network = network
        self._own_ranges = {
            name: entry.radio_range
            for index, entry in enumerate(network.nodes)
            if entry.radio_range is not None
            for name in layout.select(entry.name, f"network.nodes.{index}.name")
        }

    def relay_range(self, default: float) -> float:
        return default if self._network.relay_range is None else self._network.relay_range

    def within(self, senders: list[str], next_hops: list[str], reach: float) -> Iterator[Edge]:
        """The pairs within the sender's own range, or within `reach` if it has none."""
        for first in range(0, len(senders), _BLOCK):
            block = senders[first : first + _BLOCK]
            limits = np.array([self._own_ranges.get(name, reach) for name in block])
            near = _distances(self.layout, block, next_hops) <= limits[:, None] + 1e-6
            for sender, next_hop in np.argwhere(near).tolist():
                if block[sender] != next_hops[next_hop]:
                    yield block[sender], next_hops[next_hop]


def _add_relays(layout: Layout, network: Network) -> list[list[str]]:
    """Split each hop into groups, and place a relay beside each. The receivers are the last hop."""
    _, across, step = layout.frame()
    hops = [layout.having(Role.SENSOR)]
    counts = [-(-len(hops[0]) // n) for n in (10, 30)] if network.relays is None else network.relays
    for number, count in enumerate(counts, 1):
        names = [f"relay{number}-{index + 1}" for index in range(count)]
        points = layout.points(hops[-1])
        groups = split_by_position(points, min(count, len(points)))
        for index, name in enumerate(names):
            layout.add(name, Role.RELAY)
            # With more relays than nodes before them, several share a group, a little apart.
            lap, group = divmod(index, len(groups))
            layout.place(name, points[groups[group]].mean(axis=0) + across * step * (1 + lap / 4))
        hops.append(names)
    hops.append(layout.having(Role.RECEIVER))
    if counts:
        layout.place_row(hops[-1], len(hops) - 1)
    else:
        # No further off than sensors are from each other, or all would be in range of all.
        spacing = _spanning_range(layout, hops[0], hops[0][:1])
        layout.place_row(hops[-1], spacing / step or 1)
    return hops[1:]


def _link_hops(hops: list[list[str]], ranges: _Ranges) -> None:
    for senders, next_hops in pairwise(hops):
        distances = _distances(ranges.layout, senders, next_hops)
        reach = RELAY_MARGIN * max(distances.min(axis=0).max(), distances.min(axis=1).max())
        # Each receiver needs every source, so it is linked to the whole last hop.
        reach = distances.max() if next_hops is hops[-1] else reach
        ranges.layout.connect(ranges.within(senders, next_hops, ranges.relay_range(reach)))


def _link_towards(receivers: list[str], relays: list[str], ranges: _Ranges, reach: float) -> None:
    """Link each relay to those in range that are one hop nearer any of `receivers`."""
    next_hops, unlinked = receivers, relays
    while edges := list(ranges.within(unlinked, next_hops, reach)):
        ranges.layout.connect(edges)
        next_hops = list(dict.fromkeys(sender for sender, _ in edges))
        unlinked = [relay for relay in unlinked if relay not in next_hops]


def _cut_off(layout: Layout) -> list[str]:
    """The receivers that some sensor does not reach through relays alone."""
    senders: dict[str, list[str]] = {name: [] for name in layout.roles}
    for sender, next_hop in layout.edges:
        if layout.roles[next_hop] is not Role.SENSOR:
            senders[next_hop].append(sender)
    served = {name: hops_from([name], senders).keys() for name in layout.having(Role.RECEIVER)}
    sensors = set(layout.having(Role.SENSOR)) & set().union(*served.values())
    return [name for name, nodes in served.items() if not sensors <= nodes]


def _spanning_range(layout: Layout, senders: list[str], receivers: list[str]) -> float:
    """The least range at which each sender has a path to a receiver, and each receiver a sender."""
    points = layout.points(senders)
    to_receivers = _distances(layout, senders, receivers)
    gaps, longest = to_receivers.min(axis=1), to_receivers.min(axis=0).max()
    unlinked = np.ones(len(senders), bool)
    for _ in senders:
        nearest = np.where(unlinked, gaps, np.inf).argmin()
        longest, unlinked[nearest] = max(longest, gaps[nearest]), False
        gaps = np.minimum(gaps, np.hypot(*(points - points[nearest]).T))
    return float(longest)


def _distances(layout: Layout, senders: list[str], next_hops: list[str]) -> Floats:
    (x, y), (their_x, their_y) = layout.points(senders).T, layout.points(next_hops).T
    return np.asarray(np.hypot(x[:, None] - their_x, y[:, None] - their_y))


TOPOLOGIES: dict[str, Callable[..., None]] = {
    "star": star,
    "mesh": mesh,
    "explicit": explicit,
    "k7": k7,
}


def lay_out(network: Network, medium: Medium) -> Layout:
    positions = dict(medium.positions)
    layout = Layout(dict.fromkeys(positions, Role.SENSOR), positions, aliases=medium.aliases)
    for index, entry in enumerate(network.nodes):
        if entry.role in (Role.RELAY, Role.RECEIVER):
            layout.add(entry.name, Role(entry.role))
        if (entry.x is None) != (entry.y is None):
            raise ScenarioError(f"network.nodes.{index}: a position needs both x and y")
        if entry.x is not None and entry.y is not None:
            layout.positions[entry.name] = entry.x, entry.y
    if not layout.having(Role.RECEIVER):
        layout.add_numbered("receiver", Role.RECEIVER, network.receivers)
    _apply_topology(layout, network)
    return layout


def _apply_topology(layout: Layout, network: Network) -> None:
    name, options = network.topology, network.topology_options
    if name not in TOPOLOGIES:
        raise ScenarioError(
            f'network.topology must be one of {", ".join(TOPOLOGIES)}, not "{name}"'
            + (suggestion(name, TOPOLOGIES) or "; load a plug-in with --plugin")
        )
    try:
        inspect.signature(TOPOLOGIES[name]).bind(layout, network, **options)
    except TypeError as error:
        raise ScenarioError(f'network.topology_options: for "{name}", {error}') from None
    TOPOLOGIES[name](layout, network, **options)


def node_entries(layout: Layout, network: Network) -> dict[str, NodeEntry]:
    """What `[[network.nodes]]` writes for each node. Later entries override earlier ones."""
    entries: dict[str, NodeEntry] = {}
    for index, entry in enumerate(network.nodes):
        key = f"network.nodes.{index}"
        for name in layout.select(entry.name, f"{key}.name"):
            role = layout.roles[name]
            if unfit := sorted(entry.model_fields_set - _COMMON_KEYS - _ROLE_KEYS[role]):
                raise ScenarioError(f'{key}: the {role} "{name}" takes no key "{unfit[0]}"')
            entries[name] = entries[name].under(entry) if name in entries else entry
        if entry.radio_range is not None and network.topology in ("star", "explicit", "k7"):
            raise ScenarioError(f'{key}: radio_range needs topology = "mesh"')
    return entries


def place_the_rest(layout: Layout, wiring: Wiring) -> None:
    """Line up, hop by hop, the nodes that have no position."""
    unplaced = [name for name in layout.roles if name not in layout.positions]
    for hop in {wiring.hops[name] for name in unplaced}:
        layout.place_row([name for name in unplaced if wiring.hops[name] == hop], max(hop, 1))
