"""Links from positions and radio range: sensors overhear each other, and relays form hops."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from gfcore.arrays import Floats
from gfcore.clustering import split_by_position
from launch.errors import ScenarioError
from launch.network.layout import Edge, Layout
from launch.network.wiring import hops_from
from launch.scenario.schema import Network
from nodes.specs import Role

#: Default ranges, as multiples of the least that connects everything. More gives wider mixing and
#: more paths, and more packets to carry.
SENSOR_MARGIN, RELAY_MARGIN = 1.25, 1.5
#: Senders whose distances are held at once, which bounds memory in a large array.
_BLOCK = 256


def mesh(layout: Layout, network: Network) -> None:
    sensors, receivers = layout.having(Role.SENSOR), layout.having(Role.RECEIVER)
    listed = layout.having(Role.RELAY)
    hops = [] if listed else _add_relays(layout, network)
    air = _Air(layout, network)
    if listed:
        for name in listed + receivers:
            if name not in layout.positions:
                raise ScenarioError(
                    f'network.nodes: in a mesh with listed relays, "{name}" needs x and y'
                )
        relay_range = air.relay_range(RELAY_MARGIN * _spanning_range(layout, listed, receivers))
        _link_towards(receivers, listed, air, relay_range)
        hearers = listed + receivers
    else:
        _link_hops(hops, air)
        hearers = hops[0]
    reach = network.radio_range
    if reach is None and hearers == receivers:
        # With no relays, every sensor needs a path to every receiver through the others.
        least = max(_spanning_range(layout, sensors, [name]) for name in receivers)
        reach = SENSOR_MARGIN * least
    elif reach is None:
        reach = SENSOR_MARGIN * _distances(layout, sensors, hearers).min(axis=1).max()
    layout.connect(air.within(sensors, sensors + hearers, reach))
    if listed:
        for receiver in _cut_off(layout):
            _link_towards([receiver], listed, air, relay_range)


class _Air:
    """Who is in whose range."""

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

    def within(self, senders: list[str], hearers: list[str], reach: float) -> Iterator[Edge]:
        """The pairs within the sender's own range, or within `reach` if it has none."""
        for first in range(0, len(senders), _BLOCK):
            block = senders[first : first + _BLOCK]
            ranges = np.array([self._own_ranges.get(name, reach) for name in block])
            near = _distances(self.layout, block, hearers) <= ranges[:, None] + 1e-6
            for sender, hearer in np.argwhere(near).tolist():
                if block[sender] != hearers[hearer]:
                    yield block[sender], hearers[hearer]


def _add_relays(layout: Layout, network: Network) -> list[list[str]]:
    """Give each group of one hop a relay of the next beside it. Receivers are the last hop."""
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


def _link_hops(hops: list[list[str]], air: _Air) -> None:
    for senders, hearers in pairwise(hops):
        distances = _distances(air.layout, senders, hearers)
        reach = RELAY_MARGIN * max(distances.min(axis=0).max(), distances.min(axis=1).max())
        # Each receiver needs every source, so it hears the whole last hop.
        reach = distances.max() if hearers is hops[-1] else reach
        air.layout.connect(air.within(senders, hearers, air.relay_range(reach)))


def _link_towards(receivers: list[str], relays: list[str], air: _Air, reach: float) -> None:
    """Link each relay to those in range that are one hop nearer any of `receivers`."""
    hearers, unlinked = receivers, relays
    while edges := list(air.within(unlinked, hearers, reach)):
        air.layout.connect(edges)
        hearers = list(dict.fromkeys(sender for sender, _ in edges))
        unlinked = [relay for relay in unlinked if relay not in hearers]


def _cut_off(layout: Layout) -> list[str]:
    """The receivers that some sensor does not reach through relays alone."""
    heard: dict[str, list[str]] = {name: [] for name in layout.roles}
    for sender, hearer in layout.edges:
        if layout.roles[hearer] is not Role.SENSOR:
            heard[hearer].append(sender)
    served = {name: hops_from([name], heard).keys() for name in layout.having(Role.RECEIVER)}
    sensors = set(layout.having(Role.SENSOR)) & set().union(*served.values())
    return [name for name, nodes in served.items() if not sensors <= nodes]


def _spanning_range(layout: Layout, senders: list[str], receivers: list[str]) -> float:
    """The least range at which every sender has a path to a receiver, and each hears one."""
    points = layout.points(senders)
    to_receivers = _distances(layout, senders, receivers)
    gaps, longest = to_receivers.min(axis=1), to_receivers.min(axis=0).max()
    unlinked = np.ones(len(senders), bool)
    for _ in senders:
        nearest = np.where(unlinked, gaps, np.inf).argmin()
        longest, unlinked[nearest] = max(longest, gaps[nearest]), False
        gaps = np.minimum(gaps, np.hypot(*(points - points[nearest]).T))
    return float(longest)


def _distances(layout: Layout, senders: list[str], hearers: list[str]) -> Floats:
    (x, y), (their_x, their_y) = layout.points(senders).T, layout.points(hearers).T
    return np.asarray(np.hypot(x[:, None] - their_x, y[:, None] - their_y))
