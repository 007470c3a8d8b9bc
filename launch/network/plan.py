"""The plan of a run: a spec for every node, from the scenario and the manifest alone.

`make_plan` chooses what the scenario leaves open (`auto`), lays out the nodes and settles each link
through the run (`site`), and gives each node its transmission slots (`schedule`). It then collects
what the user should be told (`notes` and `unused`). It never reads a sample, so every host of a run
makes the same plan.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from broker.links.spec import KEYS
from gfcore.decoders import decoder_kind
from launch.errors import ScenarioError, suggestion
from launch.network.auto import choice_notes, resolve
from launch.network.channels import Airspace
from launch.network.layout import Edge, Layout
from launch.network.links import Fabric
from launch.network.notes import path_notes, radio_notes, range_warnings, rate_notes, trace_notes
from launch.network.schedule import (
    LEAST_SHARE,
    Limits,
    Schedule,
    SourceSets,
    make_schedule,
    send_specs,
)
from launch.network.site import Site
from launch.network.unused import unused_link_keys, unused_node_keys
from launch.scenario.schema import Scenario
from launch.scenario.tables import changed, no_effect, unread_notes, watching
from nodes.air import AIR, AirSpec
from nodes.media import Medium, medium_of
from nodes.schemes import SCHEMES, make_scheme, scheme_of
from nodes.specs import DecodeSpec, FeedbackSpec, Incarnation, Neighbour, NodeSpec, Role
from nodes.wire.manifest import Manifest

#: Packets a second, sent or received, that two cores carry with room to spare: in a burst, and
#: throughout. They set the default speed; more would end runs sooner and risk late packets.
BURST_RATE, STEADY_RATE = 4000, 2000
FASTEST_DEFAULT = 10.0
#: Wall-clock seconds that the air gives the packets of one instant to reach it. More would suit a
#: slower machine, and each hop's delay grows by as much.
AIR_LAG = 0.03
#: As long as a run's random name.
_ANY_RUN = "0" * 8
_NO_DECODING = DecodeSpec()


@dataclass(frozen=True)
class Plan:
    scenario: Scenario
    manifest: Manifest
    layout: Layout
    specs: Mapping[str, NodeSpec]
    #: Of each node, and of the air if there is one.
    incarnations: Mapping[str, list[Incarnation]]
    broker_outages: list[tuple[float, float]]
    #: The signal time of the last receiver's last deadline; infinite if the source has no end.
    horizon: float
    speed: float
    #: The speed that two cores carry with room to spare, at which a live run catches up.
    easy_speed: float
    notes: tuple[str, ...]
    #: Why the run may not be worth starting. They are told before it, and again in its summary.
    warnings: tuple[str, ...]
    #: By dotted key, what was chosen for the network. `scenario` has these keys written out.
    chosen: Mapping[str, Any]
    #: Whether the scenario had `auto` set.
    auto: bool
    #: The shared channels, if any link has a MAC.
    air: AirSpec | None
    #: For each node and each of its radios, the share of the time for which that listens.
    listening: Mapping[str, Mapping[int | None, float]]


@watching()
def make_plan(scenario: Scenario, manifest: Manifest) -> Plan:
    auto, written = scenario.auto, scenario
    scenario, chosen = resolve(scenario, manifest)
    network, medium = scenario.network, medium_of(manifest)
    _check_schemes(scenario, manifest)
    site = Site.of(scenario, manifest)
    fabric, links, timeline, deadlines = site.fabric, site.links, site.timeline, site.deadlines
    layout, wiring, entries, decodes = fabric.layout, fabric.wiring, site.entries, site.decodes
    for name, decode in decodes.items():
        check_decoder(name, decode, manifest)
    timeout, horizon = deadlines.timeout, deadlines.end
    if manifest.interleaving and manifest.interleaving >= timeout:
        raise ScenarioError(
            f"sensor.spread = {scenario.sensor.spread} sends the last of a window "
            f"{manifest.interleaving:g} s after its end, and receiver.timeout is {timeout:g} s; "
            "lower the spread, or lengthen the timeout"
        )

    longest = max((sender for sender, _ in layout.edges), key=lambda name: len(name.encode()))

    def size(manifest: Manifest) -> int:
        return scheme_of(manifest, scenario.run_id or _ANY_RUN).packet_size(longest)

    holds = {name: scenario.relay.under(entries.get(name)).hold for name in layout.roles}
    limits = Limits(timeout, {name: hold for name, hold in holds.items() if hold}, size(manifest))
    repeats, offsets = site.repeats, _offsets(scenario, site, timeout - manifest.interleaving)

    def airspace_for(loads: Mapping[str, float]) -> Airspace:
        return Airspace.of(fabric, loads, timeline.incarnations, scenario.seed, network.distance)

    limits = replace(limits, offsets=offsets, airspace=airspace_for)
    if manifest.protection:
        repeats = dict.fromkeys(repeats, manifest.protection.packets)
        limits = replace(
            limits, own_bytes=scenario.sensor.budget_bytes, own_wait=manifest.interleaving
        )
    sources = _sources(manifest, medium)
    sends = send_specs(scenario, entries, fabric, sources)
    schedule = make_schedule(fabric, sources, sends, repeats, limits)

    waits = {name: schedule.wait(name) for name in layout.roles}
    waits |= {name: decode.timeout for name, decode in decodes.items()}
    staggered = any(offsets.values())
    feedback = (
        FeedbackSpec(deadlines.timeout, deadlines.keep, staggered) if network.feedback else None
    )
    nearer = _nearer(fabric) if feedback else {}
    airspace = airspace_for(schedule.timing.packets)
    air = airspace.air
    relays = [SCHEMES[sends[name].scheme] for name in layout.having(Role.RELAY)]
    at_once = network.feedback or (bool(relays) and all(relay.forwards for relay in relays))
    lag = (
        _last_lag(manifest, schedule, timeout, at_once)
        if air and (staggered or airspace.cycles)
        else 0.0
    )
    contenders = Counter(edge[1] for edge in layout.edges if fabric.specs[edge].contends)

    def neighbour(name: str, sender: str, next_hop: str) -> Neighbour:
        forward = fabric.link_plan((sender, next_hop))
        shared = name in fabric.radios and fabric.radios[name].shared
        if not feedback:
            return Neighbour(forward, wait=waits[name], shared_radio=shared, offset=offsets[name])
        reverse = fabric.link_plan((next_hop, sender))
        rivals = contenders[next_hop] - 1 if forward.link.contends else 0
        towards = nearer[sender, next_hop]
        return Neighbour(forward, reverse, waits[name], towards, shared, rivals=rivals)

    specs = {
        name: NodeSpec(
            name,
            role,
            scenario.seed,
            senders={u: neighbour(u, u, name) for u in wiring.senders[name]},
            wait=waits[name],
            reach=schedule.last[name].reach,
            send=schedule.sends[name],
            decode=decodes.get(name, _NO_DECODING),
            repeats=repeats[name],
            slots=schedule.slots(name),
            feedback=feedback,
            next_hops={v: neighbour(v, name, v) for v in wiring.next_hops[name] if feedback},
            radio=fabric.radios.get(name),
            offset=offsets[name],
            last_lag=0.0 if role is Role.RECEIVER else lag,
            air=air.attachments.get(name) if air else None,
        )
        for name, role in layout.roles.items()
    }
    notes = [*unread_notes("network", network, but=KEYS), *unused_link_keys(links, fabric)]
    notes += choice_notes(written, chosen)
    notes += unused_node_keys(scenario, manifest, fabric, entries, specs, sends)
    notes += [*dict.fromkeys(links.notes), *timeline.notes, *trace_notes(fabric)]
    notes += [*path_notes(fabric, specs), *radio_notes(fabric, manifest, size, written.auto)]
    notes += airspace.notes()
    if not airspace.listening:
        notes += [no_effect("energy", scenario.energy, key) for key in changed(scenario.energy)]
    # Under feedback, senders pace themselves and send what is requested, not their budgets.
    if not network.feedback:
        notes += rate_notes(schedule, timeout, manifest.window / manifest.rate)
    easy = _easy_speed(manifest, specs, schedule)
    speed = scenario.speed or (1.0 if manifest.live else easy)
    incarnations, outages = timeline.incarnations, timeline.broker_outages
    if air:
        incarnations = incarnations | {AIR: [Incarnation()]}
    remarks = tuple(notes), tuple(range_warnings(fabric, scenario.seed, limits.packet_size))
    return Plan(
        scenario,
        manifest,
        layout,
        specs,
        incarnations,
        outages,
        horizon,
        speed,
        easy,
        *remarks,
        chosen,
        auto,
        air,
        airspace.listening,
    )


def on_wall_clock(plan: Plan) -> Plan:
    """A plan for nodes that wait for nothing. The air must then allow for the broker's delay."""
    if plan.air is None:
        return plan
    speed = plan.scenario.speed or min(plan.speed, 1.0)
    air, easy = replace(plan.air, lag=AIR_LAG * speed), min(plan.easy_speed, 2 * speed)
    return replace(plan, speed=speed, easy_speed=easy, air=air)


def _last_lag(manifest: Manifest, schedule: Schedule, timeout: float, at_once: bool) -> float:
    """A short last window ends early, in others' turns. It waits, as far as the timeout allows.

    With `at_once`, relays pass on what comes, and do not wait for their slots.
    """
    timing = schedule.timing
    # When a generation is through.
    through = timing.soonest
    hops = {next_hop: air for (_, next_hop), air in timing.air_times.items()}.values()
    if not at_once:
        for (sender, _), air in timing.air_times.items():
            through = max(through, schedule.wait(sender) + air.time(timing.packets[sender]))
    elif all(air.shared for air in hops):
        # Unless the channel is full, only the last sensor's window is left after the stagger.
        last = timing.delays + sum(air.first for air in hops)
        through = min(through, max(last, sum(air.shared for air in hops)))
    least = through - manifest.interleaving - manifest.window / manifest.rate + manifest.shortfall
    most = (1 - LEAST_SHARE) * timeout - through
    # Air times are estimates, so it keeps away from both bounds.
    return max(min(manifest.shortfall, most, (least + most) / 2), 0.0)


def _offsets(scenario: Scenario, site: Site, spare: float) -> dict[str, float]:
    """By node, how long after it is due a window is taken. `spare` is the time that there is."""
    layout = site.fabric.layout
    offsets, sensors = dict.fromkeys(layout.roles, 0.0), layout.having(Role.SENSOR)
    for index, name in enumerate(sensors):
        stagger = scenario.sensor.under(site.entries.get(name)).stagger
        if stagger and stagger >= spare:
            raise ScenarioError(
                f"sensor.stagger = {stagger:g} leaves a window no time to arrive, as it has "
                f"{spare:g} s; lower the stagger, or lengthen receiver.timeout"
            )
        offsets[name] = stagger * index / len(sensors)
    return offsets


def check_decoder(receiver: str, decode: DecodeSpec, manifest: Manifest) -> None:
    """Refuse a decoder that is not for this medium, or that `max_rank` leaves too much to do."""
    try:
        kind = decoder_kind(decode.decoder, manifest.kind)
    except ValueError as error:
        raise ScenarioError(f'"{receiver}": {error}') from None
    if decode.max_rank is None:
        return
    sources, options = manifest.sources(0, 0), decode.decoder_options
    if reason := kind.refusal(manifest.field, sources, decode.max_rank, **options):
        raise ScenarioError(
            f'"{receiver}": decoder = "{decode.decoder}" at max_rank = {decode.max_rank}: {reason}'
        )


def _check_schemes(scenario: Scenario, manifest: Manifest) -> None:
    """Build each scheme once, so that it refuses its options before the run.

    An option of a scheme that is loaded but not chosen is allowed, as a sweep may vary the scheme.
    """
    options = scenario.coding.scheme_options
    for option, value in options.items():
        if not any(scheme.own_options({option: value}) for scheme in SCHEMES.values()):
            known = [one.name for scheme in SCHEMES.values() for one in scheme.parameters()]
            cure = f"; choose from {', '.join(known)}" if known else "; only plug-ins take options"
            raise ScenarioError(
                f'coding.scheme_options: no scheme has an option "{option}"'
                + (suggestion(option, known) or cure)
            )
    of_nodes = (table.scheme for table in (scenario.relay, *scenario.network.nodes))
    for name in dict.fromkeys([scenario.coding.scheme, *filter(None, of_nodes)]):
        make_scheme(name, manifest, _ANY_RUN, SCHEMES[name].own_options(options))


def _sources(manifest: Manifest, medium: Medium) -> SourceSets:
    origins = {
        sensor: {cluster: len(its) for cluster, its in medium.sources_of(sensor).items()}
        for sensor in medium.positions
    }
    return SourceSets(origins, plain=not medium.mixed_at_source, layered=bool(manifest.layers))


def _nearer(fabric: Fabric) -> dict[Edge, bool]:
    """Whether each link is a step towards a receiver. Outside a cycle, any link on a path is."""
    cyclic, stranded = list(fabric.wiring.cyclic), set(fabric.wiring.stranded)
    nearer = {edge: edge[1] not in stranded for edge in fabric.layout.edges}
    return nearer | dict(zip(cyclic, fabric.routes.nearer(cyclic) if cyclic else (), strict=True))


def _easy_speed(manifest: Manifest, specs: Mapping[str, NodeSpec], schedule: Schedule) -> float:
    def sent(spec: NodeSpec) -> int:
        reports = 1 if spec.feedback and spec.senders else 0
        if spec.role is Role.RECEIVER:
            return reports
        if spec.slots:
            return reports + round(schedule.timing.packets[spec.name])
        return reports + spec.repeats + sum(map(spec.send.packets, spec.reach.values()))

    sends = {name: sent(spec) for name, spec in specs.items()}
    load = sum(sends.values()) + sum(sends[s] for spec in specs.values() for s in spec.senders)
    load += sum(len(spec.next_hops) for spec in specs.values())
    window, hold = manifest.window / manifest.rate, max(schedule.timing.hold, 0.1)
    speed = min(FASTEST_DEFAULT, hold * BURST_RATE / load, window * STEADY_RATE / load)
    return float(f"{speed:.2g}")
