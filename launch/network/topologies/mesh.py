"""Links from positions and radio range: sensors overhear each other, and relays form hops."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from gfcore.arrays import Floats
from gfcore.clustering import split_by_position
from launch.errors import ScenarioError
from launch.network.layout import Edge, Layout
from launch.scenario.schema import Network
from nodes.specs import Role

#: Default ranges, as multiples of the least that connects everything. More gives wider mixing and
#: more paths, and more packets to carry.
SENSOR_MARGIN, RELAY_MARGIN = 1.25, 1.5


def mesh(layout: Layout, network: Network) -> None:
    sensors = layout.having(Role.SENSOR)
    if layout.having(Role.RELAY):
        hearers = _link_listed_relays(layout, network.relay_range)
    else:
        hearers = _add_relays(layout, network)
    reach = network.radio_range
    if reach is None:
        reach = SENSOR_MARGIN * _distances(layout, sensors, hearers).min(axis=1).max()
    layout.connect(_within(layout, sensors, sensors + hearers, reach))


def _add_relays(layout: Layout, network: Network) -> list[str]:
    """Give each group of one hop a relay of the next beside it. Returns the first hop."""
    _, across, step = layout.frame()
    hops = [layout.having(Role.SENSOR)]
    for number, count in enumerate(network.relays or [-(-len(hops[0]) // n) for n in (10, 30)], 1):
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
    layout.place_row(hops[-1], len(hops) - 1)
    for senders, hearers in pairwise(hops[1:]):
        reach = network.relay_range
        if reach is None:
            distances = _distances(layout, senders, hearers)
            reach = RELAY_MARGIN * max(distances.min(axis=0).max(), distances.min(axis=1).max())
            # Each receiver needs every source, so it hears the whole last hop.
            reach = distances.max() if hearers is hops[-1] else reach
        layout.connect(_within(layout, senders, hearers, reach))
    return hops[1]


def _link_listed_relays(layout: Layout, reach: float | None) -> list[str]:
    """Link each relay to those in range that are one hop nearer a receiver."""
    relays, receivers = layout.having(Role.RELAY), layout.having(Role.RECEIVER)
    for name in relays + receivers:
        if name not in layout.positions:
            raise ScenarioError(
                f'network.nodes: in a mesh with listed relays, "{name}" needs x and y'
            )
    if reach is None:
        nearest = _distances(layout, receivers, relays).min(axis=1).max()
        reach = RELAY_MARGIN * max(_bottleneck(layout, relays, receivers), nearest)
    hearers, unlinked = receivers, relays
    while edges := list(_within(layout, unlinked, hearers, reach)):
        layout.connect(edges)
        hearers = list(dict.fromkeys(sender for sender, _ in edges))
        unlinked = [relay for relay in unlinked if relay not in hearers]
    return relays + receivers


def _bottleneck(layout: Layout, relays: list[str], receivers: list[str]) -> float:
    """The least range at which every relay has a path to a receiver."""
    between = _distances(layout, relays, relays)
    gaps = _distances(layout, relays, receivers).min(axis=1)
    unlinked, longest = np.ones(len(relays), bool), 0.0
    while unlinked.any():
        nearest = np.where(unlinked, gaps, np.inf).argmin()
        longest, unlinked[nearest] = max(longest, gaps[nearest]), False
        gaps = np.minimum(gaps, between[nearest])
    return longest


def _distances(layout: Layout, senders: list[str], hearers: list[str]) -> Floats:
    offsets = layout.points(senders)[:, None] - layout.points(hearers)
    return np.asarray(np.hypot(offsets[..., 0], offsets[..., 1]))


def _within(layout: Layout, senders: list[str], hearers: list[str], reach: float) -> Iterator[Edge]:
    for sender, hearer in np.argwhere(_distances(layout, senders, hearers) <= reach + 1e-6):
        if senders[sender] != hearers[hearer]:
            yield senders[sender], hearers[hearer]
