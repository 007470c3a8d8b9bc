"""The transmission schedule: when each node sends a generation, and how many packets it sends.

Theory of operation. A relay that codes too early has too little to code, and one that waits too
long misses the receiver's timeout. So each node gets transmission slots, which count from the time
at which a generation is due. A slot also records its *reach*: the highest rank that the node can
hold by then. The default budget follows from the reach, and a relay that has reached it may send
early. `make_schedule` works in four stages.

1. One slot for each node. Nodes send in topological order, each after the nodes upstream of it.
This is enough for stars, lines and most meshes.

2. A max-flow test, where cycles or sensors that relay could starve a receiver. In a large field,
the rank that random linear network coding delivers equals the maximum flow from the sources (Ho and
others, 2006). Here a slot is a broadcast whose capacity is its packets. The bound holds only for
uniformly random coefficients. A sparse, systematic or uncoded slot with fewer packets than its
sender's rank may leave out the very row that is needed, so it counts as no capacity.

3. Several slots for each node, if that test fails. Sources spread hop by hop. A node gets a slot at
each hop at which sources first reach it, and sends one coded packet for each of them. Every source
then has a unit of capacity of its own on a path to every receiver, and no node pays for a source
twice. Relays pass on every source. A sensor passes on the sources whose best path to a receiver
runs through it, whatever their cluster.

4. Times. Stages 1 and 3 give `Step`s, which say only who waits for whom. A step is due after the
steps that it waits for, plus the time that their packets spend on the links, plus one `hold`. The
default hold shares evenly among the hops what the links leave of the timeout.

On a shared channel, a hop's time is that of all senders to its next hop together. Under TDMA it
is that of the cycles which the sender needs.

The hops always keep 5% of the timeout. If slow links need more than the rest, each gets the same
fraction of its need, and a note says so. A rate set by the timeline counts in the links' time too,
unless a generation could not cross it within the timeout.

With several slots a node always waits for its deadlines. The max-flow test assumes that a plug-in's
`weights` are uniformly random; if they are not, `sensor.budget` may need to be larger.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from broker.links import LinkSpec, busy_time
from broker.links.ieee802154 import BITS_PER_SYMBOL, mean_access
from broker.links.spec import Changes
from gfcore.rlnc import Mixing
from launch.network.channels import Airspace
from launch.network.graph import Routes, Wiring
from launch.network.layout import Edge
from launch.network.links import Fabric
from launch.scenario.schema import NodeEntry, RelayKeys, Scenario
from nodes.schemes import SCHEMES
from nodes.specs import MAX_BUDGET, Role, SendSpec, Slot
from nodes.wire.messages import ReceiveStatus

#: The vertex from which the flow starts.
_SUPPLY = 0

#: If the links use up the timeout, the hops still share this much of it.
LEAST_SHARE = 0.05


@dataclass(eq=False)
class Step:
    """A node's transmission slot, or a receiver's wait, before it has a time."""

    node: str
    #: The steps of other nodes whose packets it waits for.
    after: list["Step"] = field(default_factory=list)
    #: The node's step before this one. Its first step, when the generation is due, has none.
    previous: "Step | None" = None
    #: For each cluster: the highest rank that the node can hold by then, and the packets it sends.
    reach: dict[int, int] = field(default_factory=dict)
    packets: dict[int, int] = field(default_factory=dict)
    #: Consecutive steps with the same number here are all due when the latest of them is.
    lockstep: int | None = None

    def so_far(self) -> list["Step"]:
        """The node's steps up to this one, in order."""
        steps = [self]
        while (previous := steps[-1].previous) is not None:
            steps.append(previous)
        return steps[::-1]


def _last_steps(steps: list[Step]) -> dict[str, Step]:
    return {step.node: step for step in steps}


class Group(NamedTuple):
    """Sensors whose sources are coded together, and the clusters for which that holds."""

    sensors: list[str]
    clusters: list[int]
    mask: int


class SourceSets:
    """Sets of sources as bit masks, so that planning stays fast for thousands of sensors.

    Each source of a cluster has a bit. Clusters with the same sensors share their bits.

    >>> sources = SourceSets({"a": {0: 1}, "b": {1: 1}, "c": {0: 1}}, plain=True)
    >>> sources.count(sources.own["a"] | sources.own["b"] | sources.own["c"])
    {0: 2, 1: 1}
    """

    def __init__(
        self, origins: Mapping[str, Mapping[int, int]], plain: bool, layered: bool = False
    ) -> None:
        """`origins` says how many sources each sensor has of each of its clusters."""
        #: Whether a sensor sends its sources uncoded, and then relays. Otherwise it is a
        #: camera, which sends coded packets of its own sources and nothing else.
        self.plain = plain
        self.layered = layered
        self.own: dict[str, int] = {}
        self.groups: list[Group] = []
        self.group_of: dict[str, Group] = {}
        self._group_at: list[Group] = []
        members = defaultdict(list)
        for sensor, counts in origins.items():
            members[tuple(counts)].append(sensor)
        for clusters, sensors in sorted(members.items()):
            first = bit = len(self._group_at)
            for sensor in sensors:
                count = origins[sensor][clusters[0]]
                self.own[sensor] = (1 << count) - 1 << bit
                bit += count
            group = Group(sensors, list(clusters), (1 << bit) - (1 << first))
            self.groups.append(group)
            self.group_of |= dict.fromkeys(sensors, group)
            self._group_at += [group] * (bit - first)
        self.all = (1 << len(self._group_at)) - 1

    def count(self, mask: int) -> dict[int, int]:
        """How many sources of each cluster are in `mask`."""
        return {
            cluster: count
            for group in self._touched(mask)
            for count in [(mask & group.mask).bit_count()]
            for cluster in group.clusters
        }

    def full_clusters(self, mask: int) -> int:
        """All sources of each cluster that has a source in `mask`."""
        return sum(group.mask for group in self._touched(mask))

    def _touched(self, mask: int) -> Iterator[Group]:
        while mask:
            group = self._group_at[(mask & -mask).bit_length() - 1]
            mask &= ~group.mask
            yield group


# Budgets.


def send_specs(
    scenario: Scenario, entries: Mapping[str, NodeEntry], fabric: Fabric, sources: SourceSets
) -> dict[str, SendSpec]:
    """How each node sends, as the scenario says, before the schedule fills in any budget."""
    relay, wiring = scenario.relay, fabric.wiring
    of_sensors = RelayKeys(
        budget=scenario.sensor.budget, redraw=relay.redraw, keep_bytes=relay.keep_bytes
    )
    sends = {}
    for name in wiring.order:
        sensor = name in sources.own
        keys = (of_sensors if sensor else relay).under(entries.get(name))
        scheme = keys.scheme or scenario.coding.scheme
        # Where nodes contend, a hold that is written gives a node its turn.
        in_turn = keys.hold and any(
            fabric.specs[name, hop].contends for hop in wiring.next_hops[name]
        )
        sends[name] = SendSpec(
            scheme,
            scenario.coding.density,
            keys.budget,
            keys.redundancy,
            keys.budget_bytes,
            # With a sender that is not upstream, what a node sent early would depend on a race.
            eager=not (sensor or in_turn)
            and len(wiring.senders[name]) == len(wiring.upstream[name]),
            redraw=keys.redraw,
            keep_bytes=keys.keep_bytes,
            # A sensor that relays has already sent its own window uncoded.
            alone=not (sensor and wiring.senders[name])
            and all(len(wiring.senders[next_hop]) == 1 for next_hop in wiring.next_hops[name]),
            scheme_options=SCHEMES[scheme].own_options(scenario.coding.scheme_options),
        )
    return sends


def _with_sensor_budgets(
    sends: Mapping[str, SendSpec], wiring: Wiring, sources: SourceSets
) -> dict[str, SendSpec]:
    """With one slot, a sensor's default budget covers itself and each sensor that it relays."""
    sends = dict(sends)
    behind: dict[str, int] = {}
    for name in wiring.order:
        behind[name] = sources.own.get(name, 0)
        for sender in wiring.upstream[name]:
            behind[name] |= behind[sender]
        send = sends[name]
        relays = sources.plain and name in sources.own and not _forwards_all(send)
        if relays and send.budget is None and send.budget_bytes is None:
            relayed = (behind[name] & sources.group_of[name].mask).bit_count()
            sends[name] = replace(send, budget=send.packets(relayed))
    return sends


def _forwards_all(send: SendSpec) -> bool:
    """Whether a node sends as many packets as it receives, whatever its rank."""
    return ReceiveStatus.REDUNDANT in SCHEMES[send.scheme].forwards


def _codes_uniformly(send: SendSpec) -> bool:
    """Whether a node draws uniformly random coefficients, so that all its packets are alike."""
    scheme = SCHEMES[send.scheme]
    return scheme.mixing is Mixing.DENSE and not scheme.forwards


def _picks_rows(send: SendSpec) -> bool:
    """Whether a budget below the node's rank may leave some of its rows out altogether."""
    return not _codes_uniformly(send) and not _forwards_all(send)


def _apportion(budget: int, needs: list[int]) -> list[int]:
    """Divide a budget in proportion to the needs. If it covers them all, no share falls short.

    >>> _apportion(6, [2, 1, 1]), _apportion(1, [2, 2])
    ([3, 2, 1], [1, 0])
    """
    total, shares, given, needed = sum(needs), [], 0, 0
    for need in needs:
        needed += need
        shares.append(-(-budget * needed // total) - given)
        given += shares[-1]
    return shares


# Stage 1: one slot for each node.


def _single_slot_steps(
    starts: Mapping[str, Step], wiring: Wiring, sources: SourceSets, sends: Mapping[str, SendSpec]
) -> list[Step]:
    """Give each node one slot, after the nodes upstream of it.

    A node's rank cannot exceed the number of sources upstream, nor the packets that its senders
    send. A sensor codes only its own cluster. From a sender that is not upstream, only that
    sender's own window arrives in time.
    """
    steps, last = list(starts.values()), dict(starts)
    held: dict[str, int] = {}
    passed: dict[str, dict[int, int]] = {}
    for name in wiring.order:
        mask, arriving = sources.own.get(name, 0), Counter(starts[name].reach)
        after = []
        for sender in wiring.senders[name]:
            upstream = sender in wiring.upstream[name]
            after.append(last[sender] if upstream else starts[sender])
            mask |= held[sender] if upstream else sources.own.get(sender, 0)
            for cluster, rank in (passed[sender] if upstream else starts[sender].reach).items():
                arriving[cluster] += rank
        held[name] = mask & sources.group_of[name].mask if name in sources.own else mask
        send, own_window = sends[name], name in sources.own and sources.plain
        reach = sources.count(held[name])
        # A packet with layers holds several equations.
        if not sources.layered:
            reach = {cluster: min(count, arriving[cluster]) for cluster, count in reach.items()}
        packets = {cluster: send.packets(rank) for cluster, rank in reach.items()}
        if _forwards_all(send):
            received = [slot.packets for step in after for slot in step.so_far()]
            most = MAX_BUDGET if send.budget is None else send.budget
            packets = {c: min(most, sum(theirs.get(c, 0) for theirs in received)) for c in reach}
        passed[name] = {c: min(rank, packets[c] + own_window) for c, rank in reach.items()}
        if after:
            last[name] = Step(name, after, starts[name], reach, packets)
            steps.append(last[name])
    return steps


# Stage 2: the max-flow test.


def _delivers_all(
    last: Mapping[str, Step],
    least: Mapping[str, Step],
    sources: SourceSets,
    routes: Routes,
    in_time: Callable[[str, str], bool],
    sends: Mapping[str, SendSpec],
    unplanned: bool,
) -> bool:
    """Whether single slots bring each receiver every source that has a path to it.

    `in_time` says whether a sender's coded packets arrive before its next hop's slot. `least` is
    the same schedule under the default budgets. A smaller budget is the scenario's choice and no
    fault of the schedule, so the test raises it to the default. If `unplanned` rows can arrive, a
    node may hold any source of a cluster, whatever its planned reach.
    """
    # SciPy is slow to import, and most networks never need this test.
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_flow

    def capacity(name: str, group: Group) -> int:
        steps, cluster = (last[name], least[name]), group.clusters[0]
        packets = max(step.packets[cluster] for step in steps)
        held = group.mask.bit_count() if unplanned else max(step.reach[cluster] for step in steps)
        return 0 if packets < held and _picks_rows(sends[name]) else packets

    carriers: dict[int, list[str]] = defaultdict(list)
    for name, step in last.items():
        for cluster in step.reach:
            carriers[cluster].append(name)
    for group in sources.groups:
        cluster = group.clusters[0]
        coded = {name: capacity(name, group) for name in carriers[cluster] if last[name].previous}
        edges, holding = _flow_graph(group, sources, routes, coded, in_time)
        tails, heads, capacities = np.array(edges, np.int32).T
        vertices = 1 + 2 * len(holding) + len(group.sensors)
        graph = csr_array((capacities, (tails, heads)), (vertices, vertices))
        for receiver in routes.receivers:
            due = sum(
                sources.own[s].bit_count() for s in group.sensors if routes.leads(s, receiver)
            )
            flow = (
                receiver in holding and maximum_flow(graph, _SUPPLY, holding[receiver]).flow_value
            )
            if flow < due:
                return False
    return True


def _flow_graph(
    group: Group,
    sources: SourceSets,
    routes: Routes,
    coded: Mapping[str, int],
    in_time: Callable[[str, str], bool],
) -> tuple[list[tuple[int, int, int]], dict[str, int]]:
    """Return the edges as (tail, head, capacity), and the vertex of each node's buffer.

    The vertex after a node's buffer is its slot. The last vertices are the sensors' windows.
    """
    holding = {name: 1 + 2 * number for number, name in enumerate(coded)}
    vertices, edges = 1 + 2 * len(holding), []
    for name, packets in coded.items():
        slot = holding[name] + 1
        edges.append((holding[name], slot, packets))
        for next_hop in routes.next_hops[name]:
            if next_hop in holding and in_time(name, next_hop):
                edges.append((slot, holding[next_hop], packets))
    for window, name in enumerate(group.sensors, vertices):
        count = sources.own[name].bit_count()
        edges.append((_SUPPLY, window, count))
        edges += [
            (window, holding[n], count) for n in (name, *routes.next_hops[name]) if n in holding
        ]
    return edges, holding


# Stage 3: several slots for each node.


def _multi_slot_steps(
    starts: Mapping[str, Step],
    wiring: Wiring,
    sources: SourceSets,
    routes: Routes,
    sends: Mapping[str, SendSpec],
) -> list[Step]:
    """Give each node a slot at every hop at which sources that it must pass on first reach it."""
    uniform = all(map(_codes_uniformly, sends.values()))
    unsent = _duties(wiring, sources, routes, uniform)
    carried = {name: sources.full_clusters(duty) for name, duty in unsent.items()}
    arrived = defaultdict(int, sources.own)
    steps, last = list(starts.values()), dict(starts)
    sending = [(starts[name], own) for name, own in sources.own.items()]
    # The steps up to the last hop that brought a receiver anything new.
    useful = len(steps)
    while sending:
        offers: dict[str, list[tuple[Step, int]]] = defaultdict(list)
        for offer in sending:
            for next_hop in routes.next_hops[offer[0].node]:
                offers[next_hop].append(offer)
        sending, so_far = [], len(steps)
        for name, offered in offers.items():
            before = arrived[name]
            for _, mask in offered:
                arrived[name] |= mask
            if name in routes.receivers and arrived[name] != before:
                useful = so_far
            if new := arrived[name] & unsent.get(name, 0):
                unsent[name] &= ~new
                after = [step for step, mask in offered if mask & new or not step.previous]
                reach = sources.count(arrived[name] & carried[name])
                # Rows that arrived a hop early would displace the planned ones.
                lockstep = None if uniform else so_far
                last[name] = Step(name, after, last[name], reach, sources.count(new), lockstep)
                steps.append(last[name])
                sending.append((last[name], new))
    steps = _cut_short(steps, useful)
    last = _last_steps(steps)
    for name, step in last.items():
        _spend(sends[name], step.so_far()[1:])
    for name in routes.receivers:
        after = [last[sender] for sender in wiring.senders[name]]
        steps.append(Step(name, after, starts[name], sources.count(arrived[name])))
    return steps


def _duties(wiring: Wiring, sources: SourceSets, routes: Routes, uniform: bool) -> dict[str, int]:
    """For each node with a path to a receiver, the sources that it must pass on.

    Unless all coefficients are `uniform`, it matters which rows a sensor sends. A sensor then
    passes on all of each cluster that it carries.
    """
    duties: dict[str, int] = defaultdict(int)
    for receiver in routes.receivers:
        behind = defaultdict(int, sources.own)
        for name, following in routes.tree(receiver):
            behind[following] |= behind[name]
            if name not in sources.own:
                duties[name] = sources.all
            elif sources.plain and wiring.senders[name]:
                duties[name] |= behind[name] if uniform else sources.full_clusters(behind[name])
    return duties


def _cut_short(steps: list[Step], useful: int) -> list[Step]:
    """Drop the steps that would only take time. Their packets join the last useful slots."""
    last = _last_steps(steps[:useful])
    for step in steps[useful:]:
        if (kept := last[step.node]).previous:
            kept.reach = step.reach
            kept.packets = dict(Counter(kept.packets) + Counter(step.packets))
    return steps[:useful]


def _spend(send: SendSpec, slots: list[Step]) -> None:
    """Replace what each of a node's slots needs by its share of the node's budget."""
    needing = defaultdict(list)
    for slot in slots:
        for cluster in slot.packets:
            needing[cluster].append(slot)
    for cluster, its in needing.items():
        needs = [slot.packets[cluster] for slot in its]
        for slot, share in zip(its, _apportion(send.packets(sum(needs)), needs), strict=True):
            slot.packets[cluster] = share


# Stage 4: times.


@dataclass(frozen=True)
class AirTime:
    """The seconds that a link takes for the first packet, and for each packet after it."""

    first: float = 0.0
    each: float = 0.0
    #: On a shared channel, the seconds that all senders of the link's next hop need together.
    shared: float = 0.0

    def time(self, packets: float) -> float:
        """The seconds until the last bit of the last packet has left."""
        return self.first + max(packets - 1, 0) * self.each if packets else 0.0


def _loads(last: Mapping[str, Step], sends: Mapping[str, SendSpec], size: int) -> dict[Step, float]:
    """How many packets of `size` bytes each step sends, within any budget of bytes."""
    loads: dict[Step, float] = {}
    for name, final in last.items():
        steps, send = final.so_far(), sends[name]
        loads |= {step: float(sum(step.packets.values())) for step in steps}
        if send.budget_bytes is not None:
            coding, fit = steps[1:] or steps, send.budget_bytes / size
            totals = sum((Counter(step.packets) for step in coding), Counter[int]())
            most = {c: fit if send.budget is None else min(fit, n) for c, n in totals.items()}
            for step in coding:
                loads[step] = sum(step.packets.get(c, 0) * most[c] / totals[c] for c in totals)
    return loads


def _air_times(
    fabric: Fabric, packets: Mapping[str, float], limits: "Limits"
) -> dict[Edge, AirTime]:
    """The air time to allow on each link that has a rate, or whose sender's radio has one.

    If the timeline changes the rate, the plan takes the slowest rate at which the sender's
    `packets` still fit the timeout. No deadline could outlast a deeper fade.
    """

    size, timeout = limits.packet_size, limits.timeout

    @cache
    def air_time_of(spec: LinkSpec) -> AirTime:
        if not spec.rate:
            return AirTime()
        return AirTime(spec.air_bits(size) / spec.rate, busy_time(spec, (), size, 0.0))

    def planned(sender: str, spec: LinkSpec, changes: Changes) -> AirTime:
        if spec.rate is None and not changes:
            return AirTime()
        settings = spec, *(later for _, later in changes)
        times = {
            air_time: air_time.time(packets[sender]) for air_time in map(air_time_of, settings)
        }
        fitting = [air_time for air_time, time in times.items() if time < timeout]
        return max(fitting, key=times.__getitem__, default=min(times, key=times.__getitem__))

    found = {}
    for sender, radio in fabric.radios.items():
        own_radio = planned(sender, radio.link, radio.changes) if radio.shared else AirTime()
        for next_hop in fabric.wiring.next_hops[sender]:
            link = planned(sender, *fabric.link_schedule((sender, next_hop)))
            if first := link.first + own_radio.first:
                found[sender, next_hop] = AirTime(first, max(link.each, own_radio.each))
    hops: dict[tuple[str, int], dict[Edge, AirTime]] = defaultdict(dict)
    for edge, air in found.items():
        if (spec := fabric.specs[edge]).mac and spec.radio_rate:
            access = spec.frames(size) * mean_access() * BITS_PER_SYMBOL / spec.radio_rate
            hops[edge[1], spec.channel][edge] = AirTime(air.first + access, air.each + access)
    for hop in hops.values():
        shared = sum(air.first * packets[sender] for (sender, _), air in hop.items())
        found |= {edge: replace(air, shared=shared) for edge, air in hop.items()}
    slotted = [edge for edge in found if fabric.specs[edge].mac == "tdma"]
    if slotted and limits.airspace:
        cycles = limits.airspace(packets).cycles
        for edge in slotted:
            cycle, slots = cycles[edge[0], fabric.specs[edge].channel]
            each = fabric.specs[edge].frames(size) * cycle / slots
            # The sender's last cycle may be only partly used, and takes as long.
            found[edge] = AirTime(each + cycle - cycle / slots, each)
    return found


@dataclass(frozen=True)
class Limits:
    #: The shortest timeout of any receiver.
    timeout: float
    #: The holds that the scenario sets, by node. Such a hold includes the air time of the links.
    holds: Mapping[str, float]
    #: The bytes of a coded packet.
    packet_size: int
    #: For sensors that send pieces: the bytes of a round, and how late a window's last round is.
    own_bytes: int | None = None
    own_wait: float = 0.0
    #: By sensor, how long after it is due it takes its window.
    offsets: Mapping[str, float] = field(default_factory=dict)
    #: Lays out the shared channels, given each node's packets of a generation.
    airspace: Callable[[Mapping[str, float]], Airspace] | None = None


@dataclass(frozen=True)
class Timing:
    #: When each step is due, after its generation is.
    times: dict[Step, float]
    hold: float
    #: When all packets could reach the receivers if no node waited for missing ones. `delays`
    #: counts only the links' delays, and `soonest` counts air time too.
    delays: float
    soonest: float
    #: The packets that each node sends of a generation, and the links' air times.
    packets: dict[str, float]
    air_times: dict[Edge, AirTime]


def _time_steps(
    steps: list[Step], fabric: Fabric, sends: Mapping[str, SendSpec], limits: Limits
) -> Timing:
    """Give each step its time. In `steps`, each comes after all those that it waits for."""
    last, timeout = _last_steps(steps), limits.timeout
    load = _loads(last, sends, limits.packet_size)
    # A round of pieces that is shorter than a coded packet takes only a part of its time.
    part: dict[Step, float] = {}
    if limits.own_bytes is not None:
        own = [step for step in steps if step.previous is None and step.packets]
        load |= dict.fromkeys(own, limits.own_bytes / limits.packet_size)
        part = {step: min(load[step], 1.0) for step in own}
    packets = {name: sum(load[step] for step in final.so_far()) for name, final in last.items()}
    slow = _air_times(fabric, packets, limits)

    def arrival(earlier: Step, next_hop: str, times: Mapping[Step, float], allowed: float) -> float:
        """When a step's last packet arrives, counting the `allowed` share of air time."""
        edge, sent, free = (earlier.node, next_hop), times[earlier], 0.0
        for slot in earlier.so_far() if allowed and edge in slow else ():
            start = max(free, times[slot])
            sent = start + allowed * slow[edge].time(load[slot]) * part.get(slot, 1.0)
            free = start + allowed * slow[edge].each * load[slot]
            # Staggered senders have used the channel since the first of them began.
            began = times[slot] if slot.previous else limits.own_wait
            sent = max(sent, began + allowed * slow[edge].shared)
        return sent + fabric.specs[edge].delay + fabric.specs[edge].jitter

    def due(hold: float, allowed: float, holds: Mapping[str, float]) -> dict[Step, float]:
        firsts = (step for step in steps if step.previous is None)
        times = {step: limits.own_wait + limits.offsets.get(step.node, 0.0) for step in firsts}
        for _, group in groupby(steps, lambda step: step.lockstep or step):
            together, latest = [step for step in group if step.previous], 0.0
            for step in together:
                share = 0.0 if step.node in holds else allowed
                arrivals = (arrival(earlier, step.node, times, share) for earlier in step.after)
                ready = max([times[step.previous or step], *arrivals])
                latest = max(latest, ready + holds.get(step.node, hold))
            times |= dict.fromkeys(together, latest)
        return times

    hops: dict[Step, int] = {}
    for step in steps:
        hops[step] = 1 + max(hops[s] for s in (step.previous, *step.after)) if step.previous else 0
    ends = [last[name] for name in fabric.layout.having(Role.RECEIVER)]
    delays = max(map(due(0.0, 0.0, {}).__getitem__, ends))
    soonest = max(map(due(0.0, 1.0, {}).__getitem__, ends)) if slow else delays
    # If air time does not fit, every link gets the same fraction of it, so that something arrives.
    room = max((1 - LEAST_SHARE) * timeout - delays, 0.0)
    allowed = 1.0 if soonest - delays <= room else room / (soonest - delays)
    hold = max(timeout - soonest, LEAST_SHARE * timeout, 1e-3) / max(hops[end] for end in ends)
    return Timing(due(hold, allowed, limits.holds), hold, delays, soonest, packets, slow)


# The stages together.


@dataclass(frozen=True)
class Schedule:
    sends: Mapping[str, SendSpec]
    #: Each node's last step.
    last: Mapping[str, Step]
    timing: Timing
    multi_slot: bool

    def wait(self, name: str) -> float:
        """The time of the node's last step, after a generation is due."""
        return self.timing.times[self.last[name]]

    def slots(self, name: str) -> tuple[Slot, ...]:
        """The node's transmission slots. There are none if every node sends once, at its `wait`."""
        steps = self.last[name].so_far()[1:] if self.multi_slot else []
        return tuple(Slot(self.timing.times[s], s.reach, s.packets) for s in steps if s.packets)


def make_schedule(
    fabric: Fabric,
    sources: SourceSets,
    written: Mapping[str, SendSpec],
    repeats: Mapping[str, int],
    limits: Limits,
) -> Schedule:
    """Schedule a network. `written` says how the scenario has each node send."""
    wiring = fabric.wiring

    def starts(sends: Mapping[str, SendSpec]) -> dict[str, Step]:
        return {name: _start(name, sources, sends[name], repeats[name]) for name in wiring.order}

    def timed(steps: list[Step], sends: Mapping[str, SendSpec], multi_slot: bool) -> Schedule:
        return Schedule(
            sends, _last_steps(steps), _time_steps(steps, fabric, sends, limits), multi_slot
        )

    sends = _with_sensor_budgets(written, wiring, sources)
    single = timed(
        _single_slot_steps(starts(sends), wiring, sources, sends), sends, multi_slot=False
    )

    def in_time(sender: str, next_hop: str) -> bool:
        link = fabric.specs[sender, next_hop]
        arrival = single.wait(sender) + link.delay + link.jitter
        return sender in wiring.upstream[next_hop] or arrival < single.wait(next_hop) - 1e-9

    # These nodes can get rows from downstream, which would displace the planned ones.
    crowded = {
        next_hop
        for sender, next_hop in wiring.cyclic
        if sender not in wiring.upstream[next_hop]
        and _picks_rows(sends[next_hop])
        and (SCHEMES[sends[sender].scheme].forwards or in_time(sender, next_hop))
    }
    if crowded <= sources.own.keys() and _relays_suffice(fabric, sources):
        return single
    least = single.last
    if any(send.budget is not None for send in written.values()):
        unwritten = {name: replace(send, budget=None) for name, send in written.items()}
        defaults = _with_sensor_budgets(unwritten, wiring, sources)
        least = _last_steps(_single_slot_steps(starts(defaults), wiring, sources, defaults))
    if _delivers_all(single.last, least, sources, fabric.routes, in_time, written, bool(crowded)):
        return single
    # What a node holds at one of several slots must not depend on a race.
    sends = {name: replace(send, eager=False) for name, send in written.items()}
    steps = _multi_slot_steps(starts(sends), wiring, sources, fabric.routes, sends)
    return timed(steps, sends, multi_slot=True)


def _relays_suffice(fabric: Fabric, sources: SourceSets) -> bool:
    """Whether relays alone, which pass on everything, bring every source to every receiver."""
    wiring = fabric.wiring
    if not wiring.cyclic and not any(wiring.senders[sensor] for sensor in sources.own):
        return True
    held = dict(sources.own)
    for name in wiring.order:
        if name not in sources.own:
            held[name] = 0
            for sender in wiring.upstream[name]:
                held[name] |= held[sender] if fabric.works((sender, name)) else 0
    return all(held[name] == sources.all for name in fabric.layout.having(Role.RECEIVER))


def _start(name: str, sources: SourceSets, send: SendSpec, repeats: int) -> Step:
    """A node's first step: what it holds and sends when a generation is due."""
    own = sources.count(sources.own.get(name, 0))
    packets = {c: repeats if sources.plain else send.packets(count) for c, count in own.items()}
    return Step(name, reach=own, packets=packets)
