"""Surveying a scenario's network for the planner: its paths, and the capacity of each hop.

The survey builds the network as the plan will.

1. **Paths.** It finds each node's best path to each receiver by expected transmissions (ETX). Each
   link is described at its best and its worst over the timeline. With feedback and time for several
   round trips, repairs make each link lossless and slower.
2. **Capacity.** `Survey.allowance` alone decides what a sender may spend: its written budget, or
   else the bytes that it would send under the default keys, within what its rate carries in its
   share of the timeout and what its queue holds. On a channel for which senders contend, that
   share is a turn, and all turns together must fit both the timeout and one window's time.

It reads the number, places and rate of the sensors, and never a sample.
"""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
from pydantic import BaseModel

from broker.links import LinkSpec
from gfcore.sources.layers import lane_count
from launch.network.layout import Edge
from launch.network.model import (
    BEST,
    MOST_PACKETS,
    WORST,
    Allowance,
    Losses,
    LossProfile,
)
from launch.network.schedule import Limits, SourceSets, make_schedule, send_specs
from launch.network.sharing import CONTENDED_USE, Framing, Sharing
from launch.network.site import Site
from launch.scenario.schema import RelayKeys, Scenario
from launch.scenario.tables import changed
from nodes.schemes import SCHEMES
from nodes.schemes.layered import PACKET_OVERHEAD, ROW_OVERHEAD
from nodes.specs import Role
from nodes.wire.manifest import MAX_SPREAD, ArrayManifest
from nodes.wire.messages import ReceiveStatus

#: What a dense packet has beside its symbols: its header and digest.
DENSE_OVERHEAD = 45
#: Feedback is relied on if each hop has time for so many round trips, of packets of this size.
ROUND_TRIPS, _REPAIR_BYTES = 3, 256
#: The share of the timeout, and of each window's time, that packets may take on air.
_TIME_SHARE = 0.9
#: The share of its turn that a sender fills on average. The rest is for long backoffs and retries.
_TURN_USE = 0.92
#: A sender gets more of a channel for a lossy link, but no more than if it delivered this share.
_LEAST_PAID_FOR = 0.4
#: Under repairs a tenth is left for reports, and for rows that are repeated in vain.
_REPAIR_USE = 0.9
#: The share of its queue that a sensor which relays keeps for its own window.
_OWN_QUEUE_SHARE = 1 / 3
#: Given only a rate, a sender spends at most this many times its default bytes.
_MOST_OF_DEFAULT = 2
#: A link that delivers less than this is an outage, which no design could ride out.
_LEAST_DELIVERY = 0.05
#: So is a rate that carries less than this share of its sender's default bytes in time.
_LEAST_CARRIED = 0.1
#: A path's costs beside its ETX. Sensors have little to spend on relaying, and a node with one
#: transmission slot cannot pass on what comes from a node whose slot is not earlier.
_THROUGH_SENSOR, _AGAINST_SCHEDULE = 20, 1000

#: Each node's next hop towards one receiver, the nearest nodes first.
Tree = dict[str, str]


def written_keys(scenario: Scenario, table: BaseModel) -> set[str]:
    """A table's written keys. Only under `auto` does a scenario remember written defaults."""
    named = (
        key for key in table.model_fields_set if scenario.auto and vars(table)[key] is not None
    )
    return {*changed(table), *named}


class Survey:
    """The network's paths, and what each node on them may spend."""

    def __init__(self, scenario: Scenario, manifest: ArrayManifest, layered: bool = True) -> None:
        self.scenario, self.manifest, self._layered = scenario, manifest, layered
        self.site = site = Site.of(scenario, manifest)
        # A change that the run does not last to see is no part of its network.
        changes = {
            edge: tuple(change for change in its if change[0] <= site.deadlines.end)
            for edge, its in site.fabric.changes.items()
        }
        self._fabric, self.wiring = replace(site.fabric, changes=changes), site.fabric.wiring
        self.sources = max(map(len, manifest.clusters))
        self.window = manifest.window / manifest.rate
        #: The time that a generation has to cross the network. With feedback, backfill adds to it.
        self._time = site.deadlines.keep if scenario.network.feedback else site.deadlines.timeout
        self._sensors = site.fabric.layout.having(Role.SENSOR)
        self._own_size, self._coded_size = _default_sizes(scenario, manifest.window, self.sources)
        sets = SourceSets({name: {c: 1} for name, (c, _) in manifest.source_indices.items()}, True)
        self.sends = send_specs(scenario, site.entries, self._fabric, sets)
        sends = {name: replace(send, scheme="dense") for name, send in self.sends.items()}
        limits = Limits(site.deadlines.timeout, {}, self._coded_size)
        self.schedule = make_schedule(self._fabric, sets, sends, site.repeats, limits)
        # Several slots of one node cannot each have a turn.
        in_turns = not self.schedule.multi_slot
        self.sharing = Sharing(scenario, site, self.schedule.timing.packets, in_turns)
        self._profiles: dict[object, LossProfile] = {}
        self.losses, self.byte_rate = cache(self._find_losses), cache(self._find_byte_rate)
        self._framing = cache(self._find_framing)
        self.trees = {name: self._tree(name) for name in site.decodes}
        self._routes = [
            route
            for tree in self.trees.values()
            for name in self._sensors
            if (route := _route(tree, name))
        ]
        #: For each node that recodes, the sensors whose windows depend on it.
        self.duties: dict[str, set[str]] = defaultdict(set)
        for route in self._routes:
            for name, _ in route[1:]:
                self.duties[name].add(route[0][0])

    # Who sends what.

    @cached_property
    def recoders(self) -> dict[str, None]:
        """The nodes that send coded packets, as an ordered set.

        Where every sensor reaches a relay itself, sensors spend their bytes on their own windows.
        """
        roles, scenario = self._fabric.layout.roles, self.scenario
        needed = any(
            name in self.duties or self.counts_packets(name) or self.counts_bytes(name)
            for name in self._sensors
        )
        kinds = {Role.RELAY, Role.SENSOR} if needed or not scenario.auto else {Role.RELAY}
        return {n: None for n, role in roles.items() if role in kinds and self._default_packets(n)}

    @cached_property
    def silenced(self) -> list[str]:
        """The sensors that overhear others, and are to send no coded packets."""
        return [n for n in self._sensors if self._default_packets(n) and n not in self.recoders]

    def counts_packets(self, name: str) -> bool:
        """Whether the scenario says how many coded packets a node sends."""
        relay = RelayKeys() if name in self.manifest.source_indices else self.scenario.relay
        keys = written_keys(self.scenario, relay.under(self.site.entries.get(name)))
        return self.sends[name].budget is not None or "redundancy" in keys

    def counts_bytes(self, name: str) -> bool:
        return self.sends[name].budget_bytes is not None

    def copies(self, name: str) -> float:
        """The most times that a node which forwards sends a window; 0 for a node that codes."""
        forwards = SCHEMES[self.sends[name].scheme].forwards
        return 1 if ReceiveStatus.REDUNDANT in forwards else math.inf if forwards else 0

    def fewest_packets(self, name: str, lanes: int) -> int:
        """The packets that a node needs to pass on a layer, if none is lost."""
        places = (self.manifest.source_indices[sensor] for sensor in self.duties.get(name, ()))
        return max(Counter((c, source % lanes) for c, source in places).values(), default=0)

    # Paths.

    def _tree(self, receiver: str) -> Tree:
        """Dijkstra's algorithm, backwards from a receiver."""
        roles, following = self._fabric.layout.roles, Tree()
        queue, reached = [(0.0, receiver, "")], set[str]()
        while queue:
            cost, name, next_hop = heapq.heappop(queue)
            if name in reached:
                continue
            reached.add(name)
            following |= {name: next_hop} if next_hop else {}
            toll = _THROUGH_SENSOR * (roles[name] is Role.SENSOR)
            for sender in set(self.wiring.senders[name]) - reached:
                if delivery := self.delivery((sender, name)):
                    late = _AGAINST_SCHEDULE * (sender not in self.wiring.upstream[name])
                    heapq.heappush(
                        queue, (round(cost + toll + late + 1 / delivery, 6), sender, name)
                    )
        return following

    @cached_property
    def timely(self) -> list[list[Edge]]:
        """The routes to design for. A few that are far too slow must not starve the others."""
        edges = {edge for route in self._routes for edge in route}
        slow = {edge for edge in edges if not self._carries(edge[0], self.byte_rate(edge))}
        return [route for route in self._routes if slow.isdisjoint(route)] or self._routes

    @cached_property
    def repairs(self) -> bool:
        """Whether feedback has time to repair the losses of every hop."""
        timeout = self.site.deadlines.timeout

        def round_trip(edge: Edge) -> float:
            ways = (self._fabric.settings(way) for way in (edge, edge[::-1]))
            air = _REPAIR_BYTES / self.byte_rate(edge)
            time = timeout / 16 + air + sum(max(k.delay + k.jitter for k in way) for way in ways)
            time += self._fade_time(edge)
            # A round whose report is lost repairs nothing.
            return time / max(self.delivery(edge), _LEAST_DELIVERY)

        return self.scenario.network.feedback and all(
            ROUND_TRIPS * sum(map(round_trip, route)) <= self._time
            and all(self._fabric.works(edge[::-1]) for edge in route)
            for route in self.timely
        )

    def most_spread(self) -> int:
        """The most windows over which to interleave, after the delays and the written holds."""
        relay, entries = self.scenario.relay, self.site.entries
        holds = {name: relay.under(entries.get(name)).hold or 0.0 for name in self.duties}
        held = max((sum(holds[name] for name, _ in route[1:]) for route in self._routes), default=0)
        spare = 0.97 * self.site.deadlines.timeout - self.schedule.timing.delays - held
        return int(min(max(spare, 0) / self.window + 1, MAX_SPREAD))

    def delivery(self, edge: Edge) -> float:
        """The share of short packets that a link delivers at its worst; 0 if it is of no use."""
        delivery = 1 - self.losses(edge)[WORST].typical
        return delivery if delivery >= _LEAST_DELIVERY and self._fabric.works(edge) else 0.0

    def losses_of(self, edge: Edge, spread: int, own: bool) -> Losses:
        """A link's losses for a generation's coded packets, or for its sender's `own` window."""
        if not (fade := self._fade_time(edge)):
            return self.losses(edge)
        allowance = self.allowance(edge[0], spread, own)
        seconds = min(allowance.size, allowance.air) / self.byte_rate(edge)
        rounds = spread if own else 1
        return tuple(
            one.under_fades(fade, rounds, seconds, self.window) for one in self.losses(edge)
        )

    def _fade_time(self, edge: Edge) -> float:
        """The mean length of a link's fades at its worst, or 0 if it has none."""
        links = self._fabric.settings(edge)
        return max((k.burst_time or 0.0 for k in links if k.loss and not k.trace), default=0.0)

    def _find_losses(self, edge: Edge) -> Losses:
        """A link at its best and at its worst, outages apart."""
        profiles = [
            self._profile(link, edge) for link in self._fabric.settings(edge) if not link.cut
        ]
        usable = [profile for profile in profiles if profile.typical <= 1 - _LEAST_DELIVERY]
        ordered = sorted(usable or profiles or [LossProfile(1.0)], key=lambda one: one.typical)
        best, worst = ordered[BEST], ordered[WORST]
        if (loss := self.scenario.coding.design_loss) is not None:
            least, most = loss if isinstance(loss, list) else (loss, loss)
            best, worst = replace(best, loss=least), replace(worst, loss=most)
        return tuple(dict.fromkeys([best, worst]))

    def _profile(self, link: LinkSpec, edge: Edge) -> LossProfile:
        alone = self.alone(link, edge)
        return self.sharing.loss(edge, link, alone, self._layered) if link.mac else alone

    def alone(self, link: LinkSpec, edge: Edge) -> LossProfile:
        """A link's losses if nothing else is on air, and nothing is tried again."""
        key = id(link), link.loss_model and edge
        if key not in self._profiles:
            self._profiles[key] = LossProfile.of(link, self.scenario.seed, edge)
        return self._profiles[key]

    # Capacity.

    def allowance(self, name: str, spread: int, own: bool = False) -> Allowance:
        """What a node may spend on the coded packets of one generation, or on its `own` window.

        Of the hops on its best paths the tightest counts. `spread` shortens the time for them all.
        """
        wanted, written = self._wanted(name, own)
        edges, found = self.best_edges(name), []
        # A receiver behind a link that is far too slow must not starve the others.
        for edge in [one for one in edges if self._carries(name, self.byte_rate(one))] or edges:
            size = wanted.size if written is None else written
            links, air, packets = self._transmitters(edge), math.inf, wanted.packets
            if (rate := self.byte_rate(edge)) < math.inf:
                air = int(self._seconds(edge, spread, own) * rate + 1e-6)
                if self._fabric.specs[edge].mac and not own:
                    air //= len(self.schedule.last[name].reach) or 1
                size *= _MOST_OF_DEFAULT if written is None and self.scenario.auto else 1
                packets = min(packets, self._queue_room(name, links, own))
            frame = min((k.mtu - k.frame_header for k in links if k.mtu), default=None)
            overhead = max(k.frame_header + k.preamble for k in links)
            one = Allowance(size, air, packets, frame, overhead, wanted.header, wanted.reach)
            if framing := self._framing(edge):
                one = self._on_channel(one, edge, framing)
            if self.repairs and (worst := self.losses(edge)[WORST]) != LossProfile():
                arrives = _REPAIR_USE * (1 - float(worst.packet_loss(np.array(_REPAIR_BYTES))))
                size = size if written is None else int(size * arrives)
                one = replace(one, size=size, air=one.air if framing else air * arrives)
            found.append(one)
        return min(found, key=lambda one: one.bytes, default=Allowance(0))

    def _on_channel(self, one: Allowance, edge: Edge, framing: Framing) -> Allowance:
        """An allowance at what frames cost under a MAC. It holds at least one of them."""
        air, delivery = one.air, self.delivery(edge) or 1.0 if self.repairs else 1.0
        if self.repairs:
            air *= _REPAIR_USE * (CONTENDED_USE if self.sharing.unguarded(edge) else 1)
        if self.repairs or framing.cycle:
            air = max(air, math.ceil(((one.frame or 0) + framing.overhead) / delivery))
        slotted = bool(framing.cycle)
        return replace(
            one, air=air, frame_overhead=framing.overhead, slotted=slotted, delivery=delivery
        )

    def _wanted(self, name: str, own: bool) -> tuple[Allowance, int | None]:
        """A node's allowance under the default keys on a link without limits; its written bytes."""
        if own:
            return Allowance(self._own_bytes), self.scenario.sensor.budget_bytes
        send, reach = self.sends[name], self.schedule.last[name].reach
        # Bytes alone bound a node whose packets are still to be chosen, or that has only bytes set.
        counted = self.counts_packets(name) or not self.scenario.auto
        by_bytes = not counted or (send.budget_bytes and not send.budget)
        return Allowance(
            self._coded_bytes(name) // max(len(reach), 1),
            packets=MOST_PACKETS if by_bytes else self._default_packets(name),
            header=PACKET_OVERHEAD + len(name.encode()) - 5,
            reach=max(reach.values(), default=1),
        ), send.budget_bytes

    def _queue_room(self, name: str, links: list[LinkSpec], own: bool) -> int:
        """The packets of one generation that a sender's queue is sure to take."""
        if self.repairs and not own:
            # Repairs go one at a time.
            return MOST_PACKETS
        # One more packet is on air.
        room = min(link.queue for link in links) + 1
        if name in self.recoders and name in self.manifest.source_indices:
            # A sensor's next window may come while its coded packets still wait.
            kept = round(_OWN_QUEUE_SHARE * room)
            room = kept if own else room - kept
        # The packets of all its clusters join the queue at once.
        return max(room // (1 if own else len(self.schedule.last[name].reach) or 1), 1)

    def _air_time(self, edge: Edge, spread: int) -> float:
        """A hop's seconds for each window. A path's hops share the timeout by their needs."""
        spare = _TIME_SHARE * (self._time - (spread - 1) * self.window)
        spare = max(spare - self.schedule.timing.delays, 0.0)
        need, period = self._need(edge), _TIME_SHARE * self.window
        seconds = min(period, spare * need / self._slowest_path)
        total = self._channel_needs.get(self.sharing.medium(edge))
        if self._fabric.specs[edge].mac:
            # A short last window must wait for the channel, and then still cross the network.
            left = spare + period - _TIME_SHARE * self.manifest.shortfall
            seconds = min(
                seconds, left * need / ((total or self._longest_need) + self._slowest_path)
            )
        if total:
            # A longer turn than its sender can fill would only delay the others.
            return min(seconds, need * min(period / total, _MOST_OF_DEFAULT))
        return seconds

    def _seconds(self, edge: Edge, spread: int, own: bool) -> float:
        """The part of a hop's time that is for coded packets, or for its sender's `own` window."""
        seconds = self._air_time(edge, spread) * self._share(edge, own)
        if (framing := self._framing(edge)) and framing.cycle:
            return max(seconds // framing.cycle, 1) * framing.cycle
        return seconds

    def turn(self, name: str, spread: int, own: bool = False) -> float:
        """The seconds to allow for a node's coded packets, or for its `own` window."""
        edges = [edge for edge in self.best_edges(name) if self.byte_rate(edge) < math.inf]
        return max((self._seconds(edge, spread, own) for edge in edges), default=0.0) / _TURN_USE

    def demand(self, name: str, own: bool) -> float:
        """The bytes by which a shared channel is divided: a written budget, or the default."""
        if not (name in self.manifest.source_indices if own else name in self.recoders):
            return 0.0
        wanted, written = self._wanted(name, own)
        if self.repairs and written is None:
            # Under repairs a relay passes on all that it hears, and a sensor what depends on it.
            held = sum(self.schedule.last[name].reach.values())
            passed = len(self.duties.get(name, ())) if name in self._sensors else held
            return self._own_size * (1 if own else passed)
        return (written or wanted.size) * (1 if own else len(self.schedule.last[name].reach))

    def needs(self) -> dict[str, float]:
        """For each sender, the bytes that it must send for its demand to arrive."""
        return {
            name: (self.demand(name, True) + self.demand(name, False))
            / max(delivery, _LEAST_PAID_FOR)
            for name, _ in self.sharing.radios
            for delivery in [min(self._single_try(edge) for edge in self.best_edges(name))]
        }

    def _single_try(self, edge: Edge) -> float:
        return 1 - self.alone(self._fabric.specs[edge], edge).typical

    def best_edges(self, name: str) -> list[Edge]:
        """The links of a node that lie on its best paths."""
        following = {tree[name] for tree in self.trees.values() if name in tree}
        return [(name, hop) for hop in sorted(following or self.wiring.next_hops[name])]

    def _share(self, edge: Edge, own: bool) -> float:
        """The share of a sender's time on a link that one generation, or its `own` window, has."""
        name = edge[0]
        if not self._fabric.specs[edge].mac:
            return self._wanted(name, own)[0].size / self._default_bytes(name)
        return self.demand(name, own) / max(self.demand(name, True) + self.demand(name, False), 1)

    def _find_framing(self, edge: Edge) -> Framing | None:
        """What a link with a MAC gets of its channel at its worst, outages apart."""
        if not self._fabric.specs[edge].mac:
            return None
        links = [(link, self.alone(link, edge)) for link in self._fabric.settings(edge)]
        usable = [one for one in links if one[1].typical <= 1 - _LEAST_DELIVERY]
        return min(self.sharing.framing(edge, *one) for one in usable or links)

    def _need(self, edge: Edge) -> float:
        """The seconds that a link takes for its sender's default bytes."""
        name, link = edge[0], self._fabric.specs[edge]
        if not (framing := self._framing(edge)) or not link.mtu:
            return self._default_bytes(name) / self.byte_rate(edge)
        size = max(self.demand(name, True) + self.demand(name, False), 1)
        if link.contends:
            # A repair has about two frames, and needs both. TDMA's slots allow for loss already.
            size /= max(self.delivery(edge), _LEAST_PAID_FOR) ** (2 if self.repairs else 1)
        return size * (1 + framing.overhead / (link.mtu - link.frame_header)) / framing.rate

    @cached_property
    def _channel_needs(self) -> dict[int | Edge, float]:
        """For each channel on which nodes contend, the seconds that all its senders need."""
        needs: dict[int | Edge, float] = defaultdict(float)
        for name in dict.fromkeys(name for name, _ in self.sharing.radios):
            edges = [edge for edge in self.best_edges(name) if self._fabric.specs[edge].contends]
            for medium in {self.sharing.medium(edge) for edge in edges}:
                needs[medium] += max(
                    self._need(e) for e in edges if self.sharing.medium(e) == medium
                )
        return dict(needs)

    @cached_property
    def _longest_need(self) -> float:
        return max(self._need(edge) for edge in {e for route in self.timely for e in route})

    @cached_property
    def _slowest_path(self) -> float:
        needs = {edge: self._need(edge) for edge in {e for route in self.timely for e in route}}
        media: dict[int | Edge, float] = dict(self._channel_needs)
        media.update(needs.items())
        paths = (dict.fromkeys(map(self.sharing.medium, route)) for route in self.timely)
        slowest = max((sum(map(media.__getitem__, path)) for path in paths), default=0)
        # Under TDMA a node waits for all senders upstream of it, on a best path or not.
        chains: dict[str, float] = defaultdict(float)
        for name in () if self.repairs else self.wiring.order:
            slotted = [e for e in self.best_edges(name) if (f := self._framing(e)) and f.cycle]
            if slotted and (name in self.recoders or name in self._sensors):
                upstream = self.wiring.upstream[name] if name in self.recoders else ()
                before = max((chains[sender] for sender in upstream), default=0.0)
                chains[name] = before + max(map(self._need, slotted))
        return max([slowest, *chains.values()]) or 1.0

    def _transmitters(self, edge: Edge) -> list[LinkSpec]:
        """The settings of a link and of its sender's radio, which suits all the sender's links."""
        links, radio = self._fabric.settings(edge), self._fabric.radios.get(edge[0])
        if radio and radio.shared:
            links += [radio.link, *(link for _, link in radio.changes)]
        return links

    def _find_byte_rate(self, edge: Edge) -> float:
        """A link's least bytes a second, outages apart; infinite if it has no rate."""
        if framing := self._framing(edge):
            return framing.rate
        rates = [
            min(filter(None, (link.rate, link.radio_rate)), default=math.inf) * link.duty_cycle / 8
            for link in self._transmitters(edge)
            if not link.cut and link.rate != 0
        ]
        usable = (rate for rate in rates if self._carries(edge[0], rate))
        return min(usable, default=max(rates, default=math.inf))

    def _carries(self, name: str, rate: float) -> bool:
        if rate == math.inf:
            return True
        seconds = min(self.window, self._time)
        return rate >= _LEAST_CARRIED * self._default_bytes(name) / max(seconds, 1e-9)

    # What the default keys would send.

    def _default_packets(self, name: str) -> int:
        """The coded packets that a node would send for its busiest cluster."""
        steps = self.schedule.last[name].so_far()[1:]
        return max(sum((Counter(step.packets) for step in steps), Counter()).values(), default=0)

    def _default_bytes(self, name: str) -> int:
        """All that a node would send of the generations of one time, over every cluster."""
        coded = self._coded_bytes(name)
        if name not in self.manifest.source_indices:
            return max(coded, 1)
        return self._own_bytes + coded * (name in self.recoders)

    def _coded_bytes(self, name: str) -> int:
        steps = self.schedule.last[name].so_far()[1:]
        return sum(sum(step.packets.values()) for step in steps) * self._coded_size

    @cached_property
    def _own_bytes(self) -> int:
        freed = min(map(self._default_packets, self._sensors)) if self.silenced else 0
        return self.scenario.sensor.repeats * self._own_size + freed * self._coded_size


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
