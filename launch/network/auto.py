"""Choosing the keys that a scenario leaves out, from its network alone.

Under `auto` this chooses the scheme, the layers or bits, what sensors send, and each relay's
budget. Without it, it only designs the pieces that `sensor.budget_bytes` asks for. A key that is
written is never changed. The result is a set of dotted keys, so a run with them written out is the
same run.

1. The **survey** builds the network as the plan will. It finds each sensor's best path to each
   receiver by expected transmissions (ETX), and describes each link on those paths at its best and
   its worst over the timeline. The choice holds for the whole run, so it reacts to no change.
2. Each sender gets an **allowance**: its written budget; or what its rate carries in its share of
   the timeout; or else the bytes that it would send under the default keys.
3. `launch.network.design` finds the best layers for those paths and allowances. Other schemes have
   few enough settings to try them all. With feedback and time for several round trips, repairs
   make each link lossless and slower, and the design is for such links.

It reads the number, places and rate of the sensors, and never a sample.
"""

import heapq
import math
import random
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
from pydantic import BaseModel

from broker.links import Link, LinkSpec
from broker.links.loss import Fading, GilbertElliott, Independent
from gfcore.arrays import Floats, Ints
from gfcore.sources.layers import generic_snr, lane_count
from launch.errors import ScenarioError
from launch.network import design
from launch.network.design import Design, Given, Hop, LossProfile, Model, Path
from launch.network.layout import Edge
from launch.network.schedule import Limits, SourceSets, make_schedule, send_specs
from launch.network.site import Site
from launch.scenario.loading import assign
from launch.scenario.schema import RelayKeys, Scenario
from launch.scenario.tables import changed, watching
from nodes.schemes import SCHEMES
from nodes.schemes.layered import DIGEST_BYTES, PACKET_OVERHEAD, ROW_OVERHEAD
from nodes.specs import Role
from nodes.wire.formats import piece_header_size
from nodes.wire.manifest import MAX_SPREAD, ArrayManifest, Manifest

#: What a dense packet has beside its symbols: its header and digest.
DENSE_OVERHEAD = 45
#: What a count is taken to need, and the room that a lossless layer wants for so many bytes.
USUAL_COUNT_BYTES, _LOSSLESS_MARGIN = 1.15, 1.2
#: The share of the timeout, and of each window's time, that packets may take on air.
_TIME_SHARE = 0.9
#: Given only a rate, a sender spends at most this many times its default bytes.
_MOST_OF_DEFAULT = 2
#: The paths that stand for all. More describe an uneven network better, and slow the search.
_PATHS = 6
#: A link that delivers less than this is an outage, which no design could ride out.
_LEAST_DELIVERY = 0.05
#: So is a rate that carries less than this share of its sender's default bytes in time.
_LEAST_CARRIED = 0.1
#: Feedback is relied on if each hop has time for so many round trips, of packets of this size.
ROUND_TRIPS, _REPAIR_BYTES = 3, 256
#: Interleaving delays every window, so a longer spread must gain this many decibels.
_WORTH_OF_DELAY = 0.5
#: A path's costs beside its ETX. Sensors have little to spend on relaying, and a node with one
#: transmission slot cannot pass on what comes from a node whose slot is not earlier.
_THROUGH_SENSOR, _AGAINST_SCHEDULE = 20, 1000
#: The keys of `[coding]` and `[receiver]` that only the paper's kind of scheme uses.
_OF_QUANTISERS = {"field", "discard_bits", "polynomial", "rank_share", "decoder", "max_rank"}


def resolve(scenario: Scenario, manifest: Manifest) -> tuple[Scenario, dict[str, Any]]:
    """The scenario with nothing left to choose, and the keys that were chosen.

    Of the manifest only the sensors, the clusters and the windows' times are read.
    """
    chosen: dict[str, Any] = {}
    # What is read here says nothing of which keys have an effect.
    with watching():
        if not scenario.auto and not _lacks_pieces(scenario):
            return scenario, chosen
        if isinstance(manifest, ArrayManifest):
            chosen = _choose(scenario, manifest)
        data = scenario.as_data() | {"auto": False}
        for dotted, value in chosen.items():
            assign(data, dotted, value)
        return Scenario.model_validate(data), chosen


def leaves_open(scenario: Scenario) -> bool:
    """Whether a scenario's keys would let `auto` design layers and pieces."""
    coding = scenario.coding
    open_scheme = coding.scheme == "layered" or (
        coding.scheme == "dense" and not _quantiser_keys(scenario)
    )
    return open_scheme and coding.layers is None and scenario.sensor.repeats == 1


def choice_notes(scenario: Scenario, chosen: Mapping[str, Any]) -> Iterator[str]:
    if chosen.get("coding.scheme") == "dense":
        with watching():
            keys = ", ".join(_quantiser_keys(scenario))
        yield (
            f'auto keeps the scheme "dense", as the scenario sets {keys}; with such keys left out '
            "it uses layers, which do far better where sensors' links lose packets"
        )


def _written(scenario: Scenario, table: BaseModel) -> set[str]:
    """A table's written keys. Only under `auto` does a scenario remember written defaults."""
    named = (
        key for key in table.model_fields_set if scenario.auto and vars(table)[key] is not None
    )
    return {*changed(table), *named}


def _quantiser_keys(scenario: Scenario) -> list[str]:
    """The written keys that layers do not use."""
    receivers = (scenario.receiver.under(entry) for entry in (None, *scenario.network.nodes))
    written = {key for table in (scenario.coding, *receivers) for key in _written(scenario, table)}
    fixed = scenario.coding.range not in (None, "adaptive", "counts")
    return ["range"] * fixed + sorted(written & _OF_QUANTISERS)


def _lacks_pieces(scenario: Scenario) -> bool:
    sensor = scenario.sensor
    protects = sensor.budget_bytes is not None and SCHEMES[scenario.coding.scheme].layered
    return protects and None in (
        scenario.coding.layers,
        sensor.packets,
        sensor.spread,
        sensor.pieces,
    )


def _choose(scenario: Scenario, manifest: ArrayManifest) -> dict[str, Any]:
    coding = scenario.coding
    scheme = coding.scheme
    if scenario.auto and "scheme" not in coding.model_fields_set:
        scheme = "dense" if _quantiser_keys(scenario) else "layered"
    survey = _Survey(scenario, manifest)
    keys = _layered_keys(survey) if SCHEMES[scheme].layered else _quantised_keys(survey, scheme)
    data = scenario.as_data()

    def is_open(dotted: str) -> bool:
        table, key = dotted.split(".")
        return data[table].get(key) is None

    keys = {"coding.scheme": scheme} | keys
    # The chosen keys hold all the effect of these, which would now be reported as unused.
    layered = SCHEMES[scheme].layered
    spent = ("coding.design_loss", "coding.bits" if layered else "sensor.budget_bytes")
    return {key: value for key, value in keys.items() if key == "network.nodes" or is_open(key)} | {
        key: "none" for key in spent if not is_open(key)
    }


# The survey.


class _Survey:
    """The network's paths, and what each node on them may spend."""

    def __init__(self, scenario: Scenario, manifest: ArrayManifest) -> None:
        self.scenario, self.manifest = scenario, manifest
        self.site = site = Site.of(scenario, manifest)
        # A change that the run does not last to see is no part of its network.
        changes = {
            edge: tuple(change for change in its if change[0] <= site.deadlines.end)
            for edge, its in site.fabric.changes.items()
        }
        self._fabric, self._wiring = replace(site.fabric, changes=changes), site.fabric.wiring
        self.sources = max(map(len, manifest.clusters))
        self._window = manifest.window / manifest.rate
        #: The time that a generation has to cross the network. With feedback, backfill adds to it.
        self._time = site.deadlines.keep if scenario.network.feedback else site.deadlines.timeout
        self._sensors = site.fabric.layout.having(Role.SENSOR)
        self._profiles: dict[object, LossProfile] = {}
        #: For each receiver, each node's next hop towards it.
        self._trees = [self._tree(name) for name in site.decodes]
        self._routes = [
            route for tree in self._trees for name in self._sensors if (route := _route(tree, name))
        ]
        #: For each node that recodes, the sensors whose windows depend on it.
        self._duties: dict[str, set[str]] = defaultdict(set)
        for route in self._routes:
            for name, _ in route[1:]:
                self._duties[name].add(route[0][0])
        self._own_size, self._coded_size = _default_sizes(scenario, manifest.window, self.sources)
        sets = SourceSets({name: {c: 1} for name, (c, _) in manifest.source_indices.items()}, True)
        self._sends = send_specs(scenario, site.entries, self._wiring, sets)
        sends = {name: replace(send, scheme="dense") for name, send in self._sends.items()}
        limits = Limits(site.deadlines.timeout, {}, self._coded_size)
        self._schedule = make_schedule(self._fabric, sets, sends, site.repeats, limits)

    @cached_property
    def repairs(self) -> bool:
        """Whether feedback has time to repair the losses of every hop."""
        timeout = self.site.deadlines.timeout

        def round_trip(edge: Edge) -> float:
            ways = (self._fabric.settings(way) for way in (edge, edge[::-1]))
            air = _REPAIR_BYTES / self._byte_rate(edge)
            time = timeout / 16 + air + sum(max(k.delay + k.jitter for k in way) for way in ways)
            time += self._fade_time(edge)
            # A round whose report is lost repairs nothing.
            return time / max(1 - _typical_loss(self._losses(edge)[-1]), _LEAST_DELIVERY)

        return self.scenario.network.feedback and all(
            ROUND_TRIPS * sum(map(round_trip, route)) <= self._time
            and all(self._fabric.works(edge[::-1]) for edge in route)
            for route in self._timely
        )

    @cached_property
    def recoders(self) -> list[str]:
        """The nodes that send coded packets.

        Where every sensor reaches a relay itself, sensors spend their bytes on their own windows.
        """
        roles, scenario = self._fabric.layout.roles, self.scenario
        needed = any(
            name in self._duties or self.counts_packets(name) or self.counts_bytes(name)
            for name in self._sensors
        )
        kinds = {Role.RELAY, Role.SENSOR} if needed or not scenario.auto else {Role.RELAY}
        return [n for n, role in roles.items() if role in kinds and self._default_packets(n)]

    @cached_property
    def silenced(self) -> list[str]:
        """The sensors that overhear others, and are to send no coded packets."""
        recoders = set(self.recoders)
        return [n for n in self._sensors if self._default_packets(n) and n not in recoders]

    def most_spread(self) -> int:
        """The most windows over which to interleave, after the delays and the written holds."""
        relay, entries = self.scenario.relay, self.site.entries
        holds = {name: relay.under(entries.get(name)).hold or 0.0 for name in self._duties}
        held = max((sum(holds[name] for name, _ in route[1:]) for route in self._routes), default=0)
        spare = 0.97 * self.site.deadlines.timeout - self._schedule.timing.delays - held
        return int(min(max(spare, 0) / self._window + 1, MAX_SPREAD))

    def model(self, spread: int, own_header: int) -> Model:
        """The typical paths, when sensors interleave over `spread` windows."""
        later = {edge for route in self._timely for edge in route[1:]}
        hops = {edge: self.hop(*edge, spread) for edge in later}
        paths = Counter(
            (self.first_hop(*route[0], spread, own_header), tuple(hops[edge] for edge in route[1:]))
            for route in self._timely
        )

        def risk(path: tuple[Hop, tuple[Hop, ...]]) -> tuple[float, int]:
            losses = (_typical_loss(hop.losses[-1]) for hop in (path[0], *path[1]))
            return sum(losses), sum(hop.need(1) * 1000 // max(hop.size, 1) for hop in path[1])

        ordered = sorted(paths, key=risk)
        # Each group of paths is represented by its riskiest.
        groups = np.array_split(np.arange(len(ordered)), min(_PATHS, len(ordered) or 1))
        typical = tuple(
            Path(sum(paths[ordered[i]] for i in group) / paths.total(), *ordered[group[-1]])
            for group in groups
            if len(group)
        )
        if not typical:
            raise ScenarioError("auto: no sensor has a usable path to a receiver; check the links")
        return Model(self.sources, self.manifest.window, typical)

    def first_hop(self, name: str, next_hop: str, spread: int, header: int) -> Hop:
        written = self.scenario.sensor.budget_bytes
        return self._limited(
            Hop((), self._own_bytes, header=header), (name, next_hop), spread, written
        )

    def hop(self, name: str, next_hop: str, spread: int) -> Hop:
        send, indices = self._sends[name], self.manifest.source_indices
        places = sorted(indices[sensor] for sensor in self._duties.get(name, ()))
        clusters = {tuple(s for _, s in its) for _, its in groupby(places, lambda place: place[0])}
        packets = self._default_packets(name)
        # Bytes alone bound a node whose packets are still to be chosen, or that has only bytes set.
        counted = self.counts_packets(name) or not self.scenario.auto
        by_bytes = not counted or (send.budget_bytes and not send.budget)
        hop = Hop(
            (),
            self._coded_bytes(name) // max(len(self._schedule.last[name].reach), 1),
            packets=design.MOST_PACKETS if by_bytes else packets,
            header=PACKET_OVERHEAD + len(name.encode()) - 5,
            sources=tuple(sorted(clusters)),
            reach=max(self._schedule.last[name].reach.values(), default=1),
            shared=not send.alone,
        )
        return self._limited(hop, (name, next_hop), spread, send.budget_bytes)

    def hop_of(self, name: str, spread: int) -> Hop:
        """A node's tightest hop. A node on no best path still has its allowance."""
        next_hops = {tree[name] for tree in self._trees if name in tree}
        hops = (
            self.hop(name, one, spread) for one in sorted(next_hops or self._wiring.next_hops[name])
        )
        return min(hops, key=lambda hop: min(hop.size, hop.air), default=Hop((LossProfile(),), 0))

    def counts_packets(self, name: str) -> bool:
        """Whether the scenario says how many coded packets a node sends."""
        relay = RelayKeys() if name in self.manifest.source_indices else self.scenario.relay
        keys = _written(self.scenario, relay.under(self.site.entries.get(name)))
        return self._sends[name].budget is not None or "redundancy" in keys

    def counts_bytes(self, name: str) -> bool:
        return self._sends[name].budget_bytes is not None

    def _default_packets(self, name: str) -> int:
        """The coded packets that a node would send for its busiest cluster."""
        steps = self._schedule.last[name].so_far()[1:]
        return max(sum((Counter(step.packets) for step in steps), Counter()).values(), default=0)

    @cached_property
    def _own_bytes(self) -> int:
        freed = min(map(self._default_packets, self._sensors)) if self.silenced else 0
        return self.scenario.sensor.repeats * self._own_size + freed * self._coded_size

    def _limited(self, hop: Hop, edge: Edge, spread: int, written: int | None) -> Hop:
        """A hop with its link's losses, and with the limits of a written budget and of its rate."""
        settings = self._fabric.settings(edge)
        losses, size = self._losses(edge), hop.size if written is None else written
        hop = replace(
            hop, losses=losses, frame_overhead=max(k.frame_header + k.preamble for k in settings)
        )
        if (rate := self._byte_rate(edge)) < math.inf:
            spare = _TIME_SHARE * (self._time - (spread - 1) * self._window)
            spare -= self._schedule.timing.delays
            # Each sender on a path gets a share of the time in proportion to its default need.
            seconds = min(_TIME_SHARE * self._window, spare * self._need(edge) / self._slowest_path)
            air = max(seconds, 0.0) * rate * hop.size / self._default_bytes(edge[0])
            if written is None and self.scenario.auto:
                size *= _MOST_OF_DEFAULT
            queue = min(link.queue for link in settings) + 1
            hop = replace(hop, air=int(air), packets=min(hop.packets, queue))
        if self.repairs:
            # A tenth is left for reports, and for rows that are repeated in vain.
            lost = float(losses[-1].packet_loss(np.array([_REPAIR_BYTES]))[0])
            arrives = 0.9 * (1 - lost) if losses[-1] != LossProfile() else 1.0
            framing = replace(losses[-1], loss=0.0, burst=0.0, bit_error_rate=0.0)
            hop = replace(hop, losses=(framing,), air=hop.air * arrives, shared=False)
            size = int(size * arrives) if written is not None else size
        elif fade := self._fade_time(edge):
            # Only a sensor's own pieces are spread over rounds, and only its hop has no sources.
            rounds, seconds = 1 if hop.sources else spread, min(size, hop.air) / rate
            faded = (_under_fades(one, fade, rounds, seconds, self._window) for one in losses)
            hop = replace(hop, losses=tuple(faded))
        return replace(hop, size=size)

    def _fade_time(self, edge: Edge) -> float:
        """The mean length of a link's fades at its worst, or 0 if it has none."""
        links = self._fabric.settings(edge)
        return max((k.burst_time or 0.0 for k in links if k.loss and not k.trace), default=0.0)

    def _byte_rate(self, edge: Edge) -> float:
        """A link's least bytes a second, outages apart; infinite if it has no rate."""
        rates = [
            min(filter(None, (link.rate, link.radio_rate)), default=math.inf) * link.duty_cycle / 8
            for link in self._fabric.settings(edge)
            if not link.cut and link.rate != 0
        ]
        usable = (rate for rate in rates if self._carries(edge[0], rate))
        return min(usable, default=max(rates, default=math.inf))

    def _carries(self, name: str, rate: float) -> bool:
        seconds = min(self._window, self._time)
        return rate >= _LEAST_CARRIED * self._default_bytes(name) / max(seconds, 1e-9)

    @cached_property
    def _timely(self) -> list[list[Edge]]:
        """The routes to design for. A few that are far too slow must not starve the others."""
        edges = {edge for route in self._routes for edge in route}
        slow = {edge for edge in edges if not self._carries(edge[0], self._byte_rate(edge))}
        return [route for route in self._routes if slow.isdisjoint(route)] or self._routes

    def _default_bytes(self, name: str) -> int:
        """All that a node would send of the generations of one time, over every cluster."""
        coded = self._coded_bytes(name)
        if name not in self.manifest.source_indices:
            return max(coded, 1)
        return self._own_bytes + coded * (name in self.recoders)

    def _coded_bytes(self, name: str) -> int:
        steps = self._schedule.last[name].so_far()[1:]
        return sum(sum(step.packets.values()) for step in steps) * self._coded_size

    def _need(self, edge: Edge) -> float:
        """The seconds that a link takes for its sender's default bytes."""
        return self._default_bytes(edge[0]) / self._byte_rate(edge)

    @cached_property
    def _slowest_path(self) -> float:
        needs = {edge: self._need(edge) for edge in {e for route in self._timely for e in route}}
        return max((sum(map(needs.__getitem__, route)) for route in self._timely), default=0) or 1.0

    def _losses(self, edge: Edge) -> tuple[LossProfile, ...]:
        """A link at its best and at its worst, outages apart."""
        profiles = [
            self._profile(link, edge) for link in self._fabric.settings(edge) if not link.cut
        ]
        usable = [p for p in profiles if _typical_loss(p) <= 1 - _LEAST_DELIVERY]
        ordered = sorted(usable or profiles or [LossProfile(1.0)], key=_typical_loss)
        if (design_loss := self.scenario.coding.design_loss) is None:
            return tuple(dict.fromkeys([ordered[0], ordered[-1]]))
        least, most = design_loss if isinstance(design_loss, list) else (design_loss, design_loss)
        return replace(ordered[0], loss=least), replace(ordered[-1], loss=most)

    def _profile(self, link: LinkSpec, edge: Edge) -> LossProfile:
        key = id(link), link.loss_model and edge
        if key not in self._profiles:
            self._profiles[key] = _profile(link, self.scenario.seed, edge)
        return self._profiles[key]

    def _tree(self, receiver: str) -> dict[str, str]:
        """Dijkstra's algorithm, backwards from a receiver."""
        roles, following = self._fabric.layout.roles, dict[str, str]()
        queue, reached = [(0.0, receiver, "")], set[str]()
        while queue:
            cost, name, next_hop = heapq.heappop(queue)
            if name in reached:
                continue
            reached.add(name)
            following |= {name: next_hop} if next_hop else {}
            toll = _THROUGH_SENSOR * (roles[name] is Role.SENSOR)
            for sender in set(self._wiring.senders[name]) - reached:
                delivery = 1 - _typical_loss(self._losses((sender, name))[-1])
                if delivery >= _LEAST_DELIVERY and self._fabric.works((sender, name)):
                    late = _AGAINST_SCHEDULE * (sender not in self._wiring.upstream[name])
                    heapq.heappush(
                        queue, (round(cost + toll + late + 1 / delivery, 6), sender, name)
                    )
        return following


def _default_sizes(scenario: Scenario, window: int, sources: int) -> tuple[int, int]:
    """The bytes of a sensor's own packet and of a coded one: dense, or of larger written layers."""
    coding, layers = scenario.coding, scenario.coding.layers or []
    bits = max((coding.bits or (16 if coding.range == "counts" else 10)) - coding.discard_bits, 1)
    dense = DENSE_OVERHEAD + window * bits // 8
    rows = [(lane_count(sources, need), size + ROW_OVERHEAD) for need, size in layers]
    own = DENSE_OVERHEAD + sum(size for _, size in rows)
    coded = DENSE_OVERHEAD + sum(lanes * size for lanes, size in rows)
    return max(dense, own), max(dense + sources * bits // 8, coded)


def _route(tree: Mapping[str, str], name: str) -> list[Edge]:
    route = []
    while name in tree:
        route.append((name, name := tree[name]))
    return route


def _typical_loss(profile: LossProfile) -> float:
    """The loss of a short packet."""
    if not profile.frame and not profile.bit_error_rate:
        return profile.loss
    return float(profile.packet_loss(np.array([min(profile.frame or 100, 100)]))[0])


def _under_fades(
    profile: LossProfile, fade: float, rounds: int, seconds: float, window: float
) -> LossProfile:
    """A link's losses for `rounds` of packets a `window` apart, each of which takes `seconds`.

    Two states t seconds apart have the correlation exp(−t/τ), where τ = fade·(1 − loss). Packets
    within τ of each other are taken to share their fate.
    """
    if not 0 < profile.loss < 1:
        return profile
    memory = fade * (1 - profile.loss)
    in_round = min(1 + int(seconds / memory), design.MOST_PACKETS)
    gap = window if in_round == 1 else seconds / (in_round - 1)
    burst = 1 / ((1 - profile.loss) * -math.expm1(-gap / memory))
    return replace(profile, burst=round(burst, 2), groups=rounds * in_round)


def _profile(link: LinkSpec, seed: int, edge: Edge) -> LossProfile:
    """A link's losses. Those of a trace or a plug-in's model are measured on a copy of it."""
    model = Link(link, seed, *edge).loss_model
    loss, burst = link.loss, link.burst or 0.0
    if link.trace or not (
        isinstance(model, Independent | GilbertElliott | Fading) or link.loss_model == "802.15.4"
    ):
        chances = random.Random(0)
        lost = np.array(link.trace or [model.loses(chances.random()) for _ in range(2000)])
        loss = round(float(lost.mean()), 3)
        burst = round(float(lost.sum() / max(np.count_nonzero(lost & ~np.roll(lost, 1)), 1)), 1)
    errors = 1 - (1 - link.bit_error_rate) * (1 - getattr(model, "bit_error_rate", 0.0))
    return LossProfile(
        loss + (1 - loss) * link.corrupt,
        burst if 0 < loss < 1 and burst > 1.1 / (1 - loss) else 0.0,
        float(f"{errors:.2g}") if errors > 1e-9 else 0.0,
        link.mtu and link.mtu - link.frame_header,
        link.frame_header if link.mtu or errors else 0,
    )


# Layers.


def _layered_keys(survey: _Survey) -> dict[str, Any]:
    coding, sensor = survey.scenario.coding, survey.scenario.sensor
    layers = tuple((min(need, survey.sources), size) for need, size in coding.layers or ())
    if layers and sensor.pieces and len(layers) != len(sensor.pieces):
        raise ScenarioError(
            f"sensor.pieces = {sensor.pieces} needs one entry for each of the {len(layers)} layers"
        )
    of_pieces = sensor.budget_bytes, sensor.packets, sensor.spread, sensor.pieces
    repeated = any(repeats > 1 for repeats in survey.site.repeats.values())
    repeated |= "repeats" in _written(survey.scenario, sensor)
    whole = of_pieces == (None,) * 4 and (survey.repairs or repeated)
    keys: dict[str, Any] = {}
    spread = sensor.spread or 1
    if not layers or not (whole or None not in of_pieces):
        best, budget = _best_design(survey, layers, whole)
        bounded = len(best.layers) if layers or sensor.pieces else _bounded(best, survey)
        layers, spread = best.layers, best.spread
        keys["coding.layers"] = [list(layer) for layer in layers[:bounded]]
        if not whole:
            keys |= {"sensor.budget_bytes": budget, "sensor.packets": best.packets}
            keys |= {"sensor.spread": spread, "sensor.pieces": list(best.pieces[:bounded])}
        elif survey.repairs:
            keys["coding.layers"] = _for_repairs(best, survey)
        else:
            keys["sensor.repeats"] = best.packets
    sizes = np.array([[size for _, size in layers]])
    lanes = np.array([[-(-survey.sources // need) for need, _ in layers]])

    def size_of(hop: Hop) -> int:
        return int(design.packet_size(hop, survey.sources, sizes, lanes)[0])

    hops = {name: survey.hop_of(name, spread) for name in survey.recoders}
    for name, hop in hops.items() if not coding.layers else ():
        if survey.counts_bytes(name) and hop.size < size_of(hop) * hop.need(int(lanes[0, 0])):
            raise ScenarioError(
                f'budget_bytes at "{name}" carries no layer of the sensors that '
                "depend on it; raise it, or lower coding.cluster_size"
            )
    return keys | _budget_keys(survey, {name: (hop, size_of(hop)) for name, hop in hops.items()})


def _best_design(
    survey: _Survey, layers: tuple[tuple[int, int], ...], whole: bool
) -> tuple[Design, int]:
    """The best design of any spread, and the bytes that it gives a sensor for each window."""
    scenario, manifest, sensor = survey.scenario, survey.manifest, survey.scenario.sensor
    # Where only some sensors have repeats of their own, those of the others are still to choose.
    repeats = sensor.repeats if "repeats" in sensor.model_fields_set or survey.repairs else None
    given = Given(
        packets=repeats if whole else sensor.packets,
        layers=layers or None,
        pieces=tuple(sensor.pieces or ()) or None,
        whole=whole,
        # The least that a piece of the lossless layer takes.
        reserved=2 * (scenario.coding.range == "counts" and not whole),
    )
    header = piece_header_size(len(manifest.traces), manifest.generations)
    if whole:
        header = PACKET_OVERHEAD + max(len(trace.node) for trace in manifest.traces)
    most = 1 if whole or survey.repairs else survey.most_spread()
    best: tuple[Design, int] | None = None
    for spread in [sensor.spread] if sensor.spread else sorted({1, max(most - 1, 1), most}):
        model = survey.model(spread, header)
        found = design.design_layers(model, replace(given, spread=spread))
        if found and (best is None or found.merit > best[0].merit + _WORTH_OF_DELAY):
            best = found, int(min(min(path.first.size, path.first.air) for path in model.paths))
        if not any(_typical_loss(path.first.losses[-1]) for path in model.paths):
            break
    if best is None:
        raise ScenarioError(
            "no layer fits the sensors' packets; raise sensor.budget_bytes or the links' rate, "
            "lengthen coding.window or receiver.timeout, or leave out coding.layers and "
            "sensor.pieces"
        )
    return best


def _bounded(found: Design, survey: _Survey) -> int:
    """How many layers keep their size. Where counts fit, the lossless rest takes the last one's."""
    total = sum(size for _, size in found.layers)
    lossless = total >= _LOSSLESS_MARGIN * USUAL_COUNT_BYTES * survey.manifest.window
    last_is_rest = survey.scenario.coding.range == "counts" and lossless and len(found.layers) > 1
    return len(found.layers) - last_is_rest


def _for_repairs(found: Design, survey: _Survey) -> list[list[int]]:
    """A small first layer, which is repaired first and so is on time whatever else is."""
    total, sources = sum(size for _, size in found.layers), survey.sources
    first = max(min(total // 3, survey.manifest.window * 2 // 5), 5)
    rest = total - first - DIGEST_BYTES
    if survey.scenario.coding.range == "counts":
        return [[sources, first]]
    return [[sources, first], [sources, rest]] if rest > first else [[sources, total]]


# Other schemes.


def _quantised_keys(survey: _Survey, scheme: str) -> dict[str, Any]:
    """Trade bits for packets. Only the model decoder on dense packets can do with a lower rank."""
    scenario, window = survey.scenario, survey.manifest.window
    coding, model = scenario.coding, survey.model(1, 0)
    adaptive = coding.range in (None, "adaptive") and scheme != "compressed"
    rateless = SCHEMES[scheme].rateless and all(
        decode.decoder == "model" for decode in survey.site.decodes.values()
    )
    caps = (d.max_rank for d in survey.site.decodes.values() if d.max_rank is not None)
    top = min(min(caps, default=survey.sources) / survey.sources, 1.0)
    shares = np.array([round(top * share, 2) or 0.01 for share in (1, 0.85, 0.7, 0.55, 0.4)])
    if coding.rank_share or not (adaptive and rateless):
        shares = np.array([coding.rank_share or 1.0])
    fixed = coding.bits or (16 if coding.range == "counts" else 0)
    sent_bits = [coding.polynomial.bit_length() - 1] if coding.polynomial else range(2, 17)
    widths = sorted({min(coding.discard_bits + sent, 32) for sent in sent_bits})

    def settings() -> Iterator[tuple[float, int, float, int, int]]:
        for bits in [fixed] if fixed else widths:
            sent = max(bits - coding.discard_bits, 1)
            own = np.array([DENSE_OVERHEAD + window * sent // 8])
            coded = own + survey.sources * sent // 8 + survey.sources * 3 * adaptive
            repeats = min(100, *(int(path.first.fitting(own)[0]) for path in model.paths))
            if "repeats" in scenario.sensor.model_fields_set or survey.repairs:
                repeats = scenario.sensor.repeats * (repeats > 0)
            snr = np.full(len(shares), 6.02 * sent - _PEAK_TO_RMS)
            if adaptive:
                snr = generic_snr(shares * sent * window / 8, window) - _ADAPTIVE_GAP
            arrives = _arrival(model, own, coded, repeats, shares, 1 << sent)
            errors = 1 - arrives + arrives * np.minimum(10 ** (-snr / 10), 0.9)
            for error, share in zip(errors.tolist(), shares.tolist(), strict=True):
                yield round(error, 12), bits, -share, max(repeats, 1), int(coded[0])

    _, bits, share, repeats, size = min(settings())
    keys: dict[str, Any] = {"sensor.repeats": repeats} | ({} if fixed else {"coding.bits": bits})
    if adaptive:
        keys |= {"coding.range": "adaptive", "coding.rank_share": -share}
    hops = {name: (survey.hop_of(name, 1), size) for name in survey.recoders}
    return keys | _budget_keys(survey, hops)


#: Decibels: how far a recording's peak is taken to lie above its mean power, and how far the
#: adaptive range stays under the embedded code at equal bytes.
_PEAK_TO_RMS, _ADAPTIVE_GAP = 18.0, 5.0


def _arrival(
    model: Model, own: Ints, coded: Ints, repeats: int, shares: Floats, order: int
) -> Floats:
    """For each share of full rank, the chance that a window's own packet and that rank arrive."""
    chance, once = np.zeros(len(shares)), np.ones((1, 1), np.int64)
    for path in model.paths:
        lost = [loss.failure(own, np.array([repeats]), once) for loss in path.first.losses]
        arrives = 1 - np.array(lost)
        for hop in path.later:
            need = np.ceil(shares * hop.need(1) - 1e-9).astype(np.int64)[None]
            arrives = arrives * (1 - design.cautious(design.failures_of(hop, coded, need, order)))
        chance += path.weight * arrives.mean(axis=(0, 1))
    return chance


# Budgets.


def _budget_keys(survey: _Survey, hops: Mapping[str, tuple[Hop, int]]) -> dict[str, Any]:
    """The keys that give each node as many packets of its size as its allowance has."""
    scenario = survey.scenario
    if not scenario.auto or survey.repairs:
        return {}
    budgets: dict[str, dict[str, int]] = {name: {"budget": 0} for name in survey.silenced}
    for name, (hop, size) in hops.items():
        packets = max(int(hop.fitting(np.array([size]))[0]), 1)
        if not survey.counts_packets(name):
            budgets[name] = {"budget": packets}
        # The lossless layer has no fixed size, so only a budget of bytes bounds it.
        if scenario.coding.range == "counts" and not survey.counts_bytes(name):
            budgets.setdefault(name, {})["budget_bytes"] = int(min(hop.size, hop.air))
    keys: dict[str, Any] = {}
    entries = []
    for role in (Role.SENSOR, Role.RELAY):
        names = survey.site.fabric.layout.having(role)
        its = [budgets.get(name) for name in names if name in hops or name in budgets]
        if (
            its
            and all(one == its[0] for one in its)
            and (role is Role.RELAY or set(its[0] or ()) <= {"budget"})
        ):
            keys |= {f"{role}.{key}": value for key, value in (its[0] or {}).items()}
        else:
            entries += [{"name": name, **budgets[name]} for name in names if name in budgets]
    if entries:
        keys["network.nodes"] = scenario.as_data()["network"]["nodes"] + entries
    return keys
