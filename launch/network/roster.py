"""The nodes of a scenario: the sensors, those that it lists, and those that its topology adds."""

import inspect

from launch.errors import ScenarioError, suggestion
from launch.network.layout import Layout
from launch.network.topologies import TOPOLOGIES
from launch.network.wiring import Wiring
from launch.scenario.schema import Network, NodeEntry, ReceiverKeys, RelayKeys, SensorKeys
from nodes.media import Medium
from nodes.specs import Role

_ROLE_KEYS = {
    Role.SENSOR: {*SensorKeys.model_fields, *RelayKeys.model_fields, "radio_range"},
    Role.RELAY: {*RelayKeys.model_fields, "x", "y", "radio_range"},
    Role.RECEIVER: {*ReceiverKeys.model_fields, "x", "y"},
}
_COMMON_KEYS = {"name", "role", "radio_rate"}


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
    """What `[[network.nodes]]` writes for each node, later entries over earlier ones."""
    entries: dict[str, NodeEntry] = {}
    for index, entry in enumerate(network.nodes):
        key = f"network.nodes.{index}"
        for name in layout.select(entry.name, f"{key}.name"):
            role = layout.roles[name]
            if unfit := sorted(entry.model_fields_set - _COMMON_KEYS - _ROLE_KEYS[role]):
                raise ScenarioError(f'{key}: the {role} "{name}" takes no key "{unfit[0]}"')
            entries[name] = entries[name].under(entry) if name in entries else entry
        if entry.radio_range is not None and network.topology in ("star", "explicit"):
            raise ScenarioError(f'{key}: radio_range needs topology = "mesh"')
    return entries


def place_the_rest(layout: Layout, wiring: Wiring) -> None:
    """Line up, hop by hop, the nodes that have no position."""
    unplaced = [name for name in layout.roles if name not in layout.positions]
    for hop in {wiring.hops[name] for name in unplaced}:
        layout.place_row([name for name in unplaced if wiring.hops[name] == hop], max(hop, 1))
