"""A scenario's network, laid out: the part of a plan that does not depend on the coding."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from launch.errors import ScenarioError
from launch.network.graph import wire
from launch.network.links import Fabric, Links, Timeline, resolve_timeline
from launch.network.topologies import lay_out, node_entries, place_the_rest
from launch.scenario.schema import NodeEntry, Scenario
from nodes.deadlines import Deadlines
from nodes.media import medium_of
from nodes.specs import DecodeSpec, Role
from nodes.wire.manifest import Manifest


@dataclass(frozen=True)
class Site:
    fabric: Fabric
    links: Links
    timeline: Timeline
    deadlines: Deadlines
    #: By node: what `[[network.nodes]]` writes for it, and how often it sends its own window.
    entries: Mapping[str, NodeEntry]
    repeats: Mapping[str, int]
    #: By receiver.
    decodes: Mapping[str, DecodeSpec]

    @classmethod
    def of(cls, scenario: Scenario, manifest: Manifest) -> Self:
        network = scenario.network
        layout = lay_out(network, medium_of(manifest))
        entries = node_entries(layout, network)
        wiring = wire(layout)
        place_the_rest(layout, wiring)
        links = Links.of(layout, network, entries)
        for name in wiring.unreached:
            cure = "network.radio_range and relay_range" if network.topology == "mesh" else ""
            raise ScenarioError(
                f'nothing reaches the receiver "{name}"; check {cure or "[[network.links]]"}'
            )
        decodes = {
            name: DecodeSpec(**scenario.receiver.under(entries.get(name)).model_dump())
            for name in layout.having(Role.RECEIVER)
        }
        deadlines = Deadlines.of(manifest, *decodes.values())
        timeline = resolve_timeline(scenario.timeline, links, deadlines.end)
        fabric = Fabric(layout, wiring, timeline.first, timeline.changes, network.feedback)
        repeats = {name: scenario.sensor.under(entries.get(name)).repeats for name in layout.roles}
        return cls(fabric, links, timeline, deadlines, entries, repeats, decodes)
