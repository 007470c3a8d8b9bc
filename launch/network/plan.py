"""The plan of a run: a spec for every node, from the scenario and the manifest alone."""

from collections.abc import Mapping
from dataclasses import dataclass

from launch.errors import ScenarioError, suggestion
from launch.network.budgets import reachable_ranks, send_specs
from launch.network.layout import Layout
from launch.network.links import link_specs
from launch.network.schedule import make_schedule
from launch.network.timeline import sort_out
from launch.network.topologies import TOPOLOGIES
from launch.scenario.schema import NodeEntry, ReceiverKeys, RelayKeys, Scenario, SensorKeys
from nodes.specs import DecodeSpec, Life, Neighbour, NodeSpec, Role
from nodes.wire.manifest import CAMERA, ArrayManifest, Manifest

#: Packets a second, sent or heard, that two cores carry with room to spare: in a burst, and
#: throughout. They set the default speed; more would end runs sooner and risk late packets.
BURST_RATE, STEADY_RATE = 4000, 2000
FASTEST_DEFAULT = 10.0

_ROLE_KEYS = {
    Role.SENSOR: {*SensorKeys.model_fields, "redundancy", "budget_bytes", "hold"},
    Role.RELAY: {*RelayKeys.model_fields, "x", "y"},
    Role.RECEIVER: {*ReceiverKeys.model_fields, "x", "y"},
}


@dataclass(frozen=True)
class Plan:
    scenario: Scenario
    manifest: Manifest
    layout: Layout
    specs: Mapping[str, NodeSpec]
    lives: Mapping[str, list[Life]]
    broker_outages: list[tuple[float, float]]
    #: The signal time of the last receiver's last deadline.
    horizon: float
    speed: float
    notes: tuple[str, ...]


def make_plan(scenario: Scenario, manifest: Manifest) -> Plan:
    layout, entries = _lay_out(scenario, manifest)
    links = link_specs(layout, scenario.network)
    decodes = {
        name: DecodeSpec(**scenario.receiver.under(entries.get(name)).model_dump())
        for name in layout.having(Role.RECEIVER)
    }
    timeouts = [decode.timeout for decode in decodes.values()]
    holds = {name: scenario.relay.under(entries.get(name)).hold for name in layout.roles}
    schedule = make_schedule(layout, links, min(timeouts), holds)
    for name in schedule.unreached:
        cure = "network.radio_range and relay_range" if scenario.network.topology == "mesh" else ""
        raise ScenarioError(
            f'nothing reaches the receiver "{name}"; check {cure or "[[network.links]]"}'
        )
    for name, decode in decodes.items():
        check_decoder(name, decode, manifest)
    for hop in set(schedule.hops.values()):
        row = [n for n in layout.roles if schedule.hops[n] == hop and n not in layout.positions]
        if row:
            layout.place_row(row, max(hop, 1))
    horizon = manifest.duration + max(timeouts)
    timeline = sort_out(scenario.timeline, layout, links, horizon)
    waits = schedule.waits | {name: decode.timeout for name, decode in decodes.items()}
    sends = send_specs(scenario, manifest, layout, schedule, entries)
    reaches = reachable_ranks(manifest, layout, schedule, sends)
    specs = {
        name: NodeSpec(
            name,
            role,
            scenario.seed,
            hears={
                sender: Neighbour(
                    links[sender, name], waits[sender], tuple(timeline.changes[sender, name])
                )
                for sender in schedule.heard[name]
            },
            wait=waits[name],
            reach=reaches[name],
            send=sends[name],
            decode=decodes.get(name, DecodeSpec()),
            repeats=scenario.sensor.under(entries.get(name)).repeats,
        )
        for name, role in layout.roles.items()
    }
    notes = timeline.notes
    if schedule.stranded:
        notes.append(f"no path leads to a receiver from {', '.join(schedule.stranded)}")
    notes += [
        f'"{sender}" may send {heard.wait:g} s after a window\'s end and its link takes '
        f'{heard.link.delay:g} s, which is past the timeout of "{name}"'
        for name in decodes
        for sender, heard in specs[name].hears.items()
        if heard.wait + heard.link.delay >= specs[name].wait
    ][:1]
    speed = scenario.speed or _default_speed(manifest, specs, schedule.hold)
    return Plan(
        scenario,
        manifest,
        layout,
        specs,
        timeline.lives,
        timeline.broker_outages,
        horizon,
        speed,
        tuple(notes),
    )


def check_decoder(receiver: str, decode: DecodeSpec, manifest: Manifest) -> None:
    """Refuse an exhaustive search that `max_rank` makes too large in every generation."""
    if decode.decoder != "mle" or decode.max_rank is None or decode.max_candidates is None:
        return
    free = manifest.sources(0, 0) - decode.max_rank
    if free > 0 and manifest.field.order**free > decode.max_candidates:
        raise ScenarioError(
            f'"{receiver}": at max_rank = {decode.max_rank}, decoder = "mle" would list '
            f"{manifest.field.order}^{free} solutions a sample, and receiver.max_candidates is "
            f'{decode.max_candidates:,}; use fewer sources, more discard_bits, or "model"'
        )


def _lay_out(scenario: Scenario, manifest: Manifest) -> tuple[Layout, dict[str, NodeEntry]]:
    network, layout = scenario.network, Layout()
    if network.topology not in TOPOLOGIES:
        raise ScenarioError(
            f'network.topology must be one of {", ".join(TOPOLOGIES)}, not "{network.topology}"'
            + suggestion(network.topology, TOPOLOGIES)
        )
    if isinstance(manifest, ArrayManifest):
        layout.positions = {trace.node: (trace.x, trace.y) for trace in manifest.traces}
        layout.aliases = {trace.id: trace.node for trace in manifest.traces}
    else:
        layout.positions = {CAMERA: (0.0, 0.0)}
    layout.roles = dict.fromkeys(layout.positions, Role.SENSOR)
    for index, entry in enumerate(network.nodes):
        if entry.role in (Role.RELAY, Role.RECEIVER):
            layout.add(entry.name, Role(entry.role))
        if (entry.x is None) != (entry.y is None):
            raise ScenarioError(f"network.nodes.{index}: a position needs both x and y")
        if entry.x is not None and entry.y is not None:
            layout.positions[entry.name] = entry.x, entry.y
    if not layout.having(Role.RECEIVER):
        layout.add_numbered("receiver", Role.RECEIVER, network.receivers)
    TOPOLOGIES[network.topology](layout, network)
    entries: dict[str, NodeEntry] = {}
    for index, entry in enumerate(network.nodes):
        key = f"network.nodes.{index}"
        for name in layout.select(entry.name, f"{key}.name"):
            role = layout.roles[name]
            if unfit := sorted(entry.model_fields_set - {"name", "role"} - _ROLE_KEYS[role]):
                raise ScenarioError(f'{key}: the {role} "{name}" takes no key "{unfit[0]}"')
            earlier = entries[name].model_dump() if name in entries else {}
            entries[name] = NodeEntry.model_validate(earlier | entry.model_dump())
    return layout, entries


def _default_speed(manifest: Manifest, specs: Mapping[str, NodeSpec], hold: float) -> float:
    def sent(spec: NodeSpec) -> int:
        if spec.role is Role.RECEIVER:
            return 0
        return spec.repeats + sum(spec.send.packets(rank) for rank in spec.reach.values())

    sends = {name: sent(spec) for name, spec in specs.items()}
    load = sum(sends.values()) + sum(sends[s] for spec in specs.values() for s in spec.hears)
    window = manifest.window / manifest.rate
    speed = min(FASTEST_DEFAULT, max(hold, 0.1) * BURST_RATE / load, window * STEADY_RATE / load)
    return float(f"{speed:.2g}")
