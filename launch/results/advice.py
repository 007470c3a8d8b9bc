"""The one change to a scenario that most likely cures a receiver's main cause of loss.

Theory of operation. Each kind of trouble is weighed by the share of packets that it took, added up
over the hops. Outages, overflowing queues and late packets take whole stretches, so they count in
full. Coding absorbs some random loss, so that counts only for the windows that the others leave
unexplained. If no packet went missing, a budget was too small.

The heaviest trouble has a list of cures, best first. A cure is offered only if the scenario does
not have it yet, and if the network can bear it: feedback needs time for round trips, and further
packets need room on air. An IEEE 802.15.4 radio has no higher rate, slots do not help a channel
that is too full for them, and no key helps a link that is out of range. Nothing is simulated, so
the advice is likely and not certain.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from broker.links import Link
from launch.errors import ScenarioError
from launch.network.auto import leaves_open
from launch.network.graph import hops_from
from launch.network.site import Site
from launch.network.survey import ROUND_TRIPS
from launch.results.description import Description
from launch.results.scoring.score import Shortfall
from launch.results.scoring.scored import Cause
from launch.results.traffic import LinkTraffic, Traffic
from launch.scenario.loading import validated
from launch.scenario.schema import Event, Scenario
from launch.scenario.template import as_toml
from nodes.specs import MAX_BUDGET, Role
from nodes.wire.messages import ReceiveStatus

#: A link that loses this share of its packets is as good as cut.
_FADE = 0.95
#: A link that is on air for this share of the time has little room for more packets.
_BUSY = 0.4
#: A rate or a time should be this many times what the traffic needs, which leaves room for bursts.
_HEADROOM = 1.5
#: The bits in a second of IEEE 802.15.4.
_STANDARD_RATE = 250_000


class Cure(NamedTuple):
    #: By dotted key. There are two only where neither helps without the other.
    keys: dict[str, Any]
    reason: str


def advice(
    description: Description,
    traffic: Traffic,
    receiver: str,
    totals: dict[str, Any],
    shortfalls: dict[Cause, Shortfall],
) -> dict[str, Any] | None:
    """The keys to `set`, and `text` that says so. None if all came whole, or if no key can help."""
    if not shortfalls or not totals["windows"]:
        return None
    try:
        scenario = validated(Scenario, description.scenario, "the run's scenario")
        site = Site.of(scenario, description.manifest)
    except ScenarioError:
        # A replay may lack the plug-ins or the loss traces of its run.
        return None
    if set(site.fabric.layout.edges) != set(description.links) or receiver not in site.decodes:
        return None
    run = _Run(description, scenario, site, traffic, receiver, totals, shortfalls)
    if (cure := next(run.cures(), None)) is None:
        return None
    keys = " and ".join(f"{key} = {as_toml(value)}" for key, value in cure.keys.items())
    return {"set": cure.keys, "text": f"set {keys}, {cure.reason}"}


class _Run:
    """One receiver's results, beside the network that gave them."""

    def __init__(
        self,
        description: Description,
        scenario: Scenario,
        site: Site,
        traffic: Traffic,
        receiver: str,
        totals: dict[str, Any],
        shortfalls: dict[Cause, Shortfall],
    ) -> None:
        self._description, self._scenario, self._site = description, scenario, site
        self._traffic, self._receiver = traffic, receiver
        self._totals, self._shortfalls = totals, shortfalls
        self._manifest = manifest = description.manifest
        self._fabric, self._roles = site.fabric, site.fabric.layout.roles
        self._decode = description.receivers[receiver]
        #: The nodes with a path to the receiver, and how many hops it has.
        self._hops = hops_from([receiver], site.fabric.wiring.senders)
        self._edges = [edge for edge in description.links if edge[1] in self._hops]
        edges = set(self._edges)
        self._links = [
            link
            for link in traffic.links
            if not link.feedback and (link.sender, link.receiver) in edges
        ]
        self._generations = max(totals["generations"] / manifest.cluster_count, 1)
        self._window = manifest.window / manifest.rate

    def cures(self) -> Iterator[Cure]:
        most = self._decode.max_rank
        if most is not None and any(s.most_rank >= most for s in self._shortfalls.values()):
            key = self._key_at(self._receiver, "receiver", "max_rank")
            yield Cure({key: "none"}, "so that the receiver keeps every packet")
        sensors = self._fabric.layout.having(Role.SENSOR)
        weights: dict[Callable[[], Iterator[Cure]], float] = {
            self._for_range: sum(name not in self._hops for name in sensors) / len(sensors),
            self._for_weak_links: self._beyond_reach(sensors) / len(sensors),
            self._for_outage: self._outage_share(),
            self._for_overflow: self._share("overflowed") + self._unsent_share(),
            self._for_contention: self._share("collided", "access_failed", "half_duplex"),
            self._for_lateness: max(self._late.values(), default=0.0),
        }
        status = self._totals["status"]
        # Beside a lost window, one that lacks only its last layers has little error.
        short = status["lost"] + status["estimated"] * (
            not (self._manifest.layers and status["lost"])
        )
        unexplained = short / self._totals["windows"] - sum(weights.values())
        weights[self._for_loss] = min(self._share("lost", "corrupted"), unexplained)
        main = max(weights, key=weights.__getitem__)
        if weights[main] > 0:
            yield from main()
        elif self._traffic.complete and self._links:
            yield from self._for_budget()

    # The weights.

    def _share(self, *counts: str) -> float:
        """The share of a hop's packets that these counters took, added up over the hops."""
        hops: dict[tuple[Role, Role], list[LinkTraffic]] = defaultdict(list)
        for link in self._links:
            hops[self._roles[link.sender], self._roles[link.receiver]].append(link)
        return sum(
            sum(getattr(link, count) or 0 for link in links for count in counts)
            / max(sum(link.sent or 0 for link in links), 1)
            for links in hops.values()
        )

    def _beyond_reach(self, sensors: Sequence[str]) -> int:
        """How many sensors have paths, but only over links that bit errors as good as cut."""
        fabric, seed = self._fabric, self._scenario.seed
        sizes = {k.sender: k.sent_bytes // k.sent for k in self._links if k.sent and k.sent_bytes}
        usable: dict[str, list[str]] = {name: [] for name in self._hops}
        for edge in self._edges:
            if any(link.loss_model or link.bit_error_rate for link in fabric.settings(edge)):
                link = Link(fabric.specs[edge], seed, *edge, fabric.changes.get(edge, ()))
                if link.chance_intact(sizes.get(edge[0], 1)) < 1 - _FADE:
                    continue
            usable[edge[1]].append(edge[0])
        served = hops_from([self._receiver], usable)
        return sum(name in self._hops and name not in served for name in sensors)

    def _unsent_share(self) -> float:
        return max(
            (
                node.radio_overflowed / (node.radio_overflowed + (node.sent or 0))
                for name, node in self._traffic.nodes.items()
                if name in self._hops and node.radio_overflowed
            ),
            default=0.0,
        )

    def _outage_share(self) -> float:
        share = self._share("cut", "offline", "broker_lost")
        if not self._outages:
            return share
        # A fade counts as loss on the link, and a sensor that is down sends nothing to count.
        silent = [Cause.NO_PACKETS, Cause.RECEIVER_DOWN, Cause.UNHEARD]
        windows = sum(self._shortfalls.get(cause, Shortfall()).windows for cause in silent)
        duration = self._generations * self._window
        seconds = sum(min(until, duration) - min(at, duration) for at, until in self._outages)
        return float(max(share, min(windows / self._totals["windows"], 2 * seconds / duration)))

    @cached_property
    def _outages(self) -> list[tuple[float, float]]:
        """When each outage of the timeline begins, and when the next event that could end it is."""

        def ends(event: Event) -> bool:
            mends = event.model_fields_set & {"cut", "loss"} and not begins(event)
            return bool(mends) or event.action in ("heal", "restart")

        def begins(event: Event) -> bool:
            return event.action in ("kill", "partition") or event.cut or event.loss >= _FADE

        events = self._scenario.timeline
        mended = sorted(event.at for event in events if ends(event))
        return self._site.timeline.broker_outages + [
            (event.at, next((at for at in mended if at >= event.at), math.inf))
            for event in events
            if begins(event)
        ]

    @cached_property
    def _late(self) -> dict[int, float]:
        """By hops from the receiver, the share of packets that came late.

        Nodes that overhear each other are left out, as a sound mesh has late packets there too.
        """
        edges = set(self._edges)
        mutual = {next_hop for sender, next_hop in edges if (next_hop, sender) in edges}
        late, total = Counter[int](), Counter[int]()
        for name, node in self._traffic.nodes.items():
            if name in self._hops and name not in mutual and node.packets:
                late[self._hops[name]] += node.packets.get(ReceiveStatus.LATE, 0)
                total[self._hops[name]] += sum(node.packets.values())
        return {hops: count / total[hops] for hops, count in late.items() if count}

    # The cures.

    def _for_range(self) -> Iterator[Cure]:
        """In a mesh, the default ranges reach the next hop from every node."""
        network, stranded = self._scenario.network, [n for n in self._roles if n not in self._hops]
        senders = [name for name in stranded if self._roles[name] is not Role.RECEIVER]
        # A relay that is out of range strands its sensors too.
        name = max(senders, key=lambda name: self._roles[name] is Role.RELAY)
        key, reason = self._key_at(name, "network", "radio_range"), f"so that {name} has a path"
        if key != "network.radio_range":
            yield Cure({key: "none"}, reason)
        key = "relay_range" if self._roles[name] is Role.RELAY else "radio_range"
        if network.topology == "mesh" and getattr(network, key) is not None:
            yield Cure({f"network.{key}": "none"}, reason)

    def _for_weak_links(self) -> Iterator[Cure]:
        """Repairs would be lost too. The plan's warning says which nodes to move."""
        yield from ()

    def _for_outage(self) -> Iterator[Cure]:
        gaps = self._outages + [(o.since, o.until or math.inf) for o in self._traffic.outages]
        longest = max((until - at for at, until in gaps if until < math.inf), default=0.0)
        if not longest:
            return
        keys: dict[str, Any] = {} if self._manifest.feedback else {"network.feedback": True}
        # Catching up takes about as long as the outage did.
        if self._decode.backfill < 2 * longest:
            key = self._key_at(self._receiver, "receiver", "backfill")
            keys[key] = _rounded_up(2 * longest + self._decode.timeout)
        if keys:
            yield Cure(keys, "so that what an outage held back is sent after it")

    def _for_overflow(self) -> Iterator[Cure]:
        worst = max(self._links, key=self._refused, default=None)
        if worst is None:
            return
        edge, burst = (worst.sender, worst.receiver), self._offered(worst) / self._generations
        key, queue = self._key_on(edge, "queue") or "network.queue", self._fabric.specs[edge].queue
        longer = {key: 2 * max(math.ceil(burst), queue)}
        # A generation's packets are queued at once, so no rate makes up for too short a queue.
        for keys, reason in self._for_rate():
            yield Cure(keys | (longer if queue + 1 < burst else {}), reason)
        if self._keeps_up:
            yield Cure(longer, "so that the queue holds all of a generation's packets")

    def _for_contention(self) -> Iterator[Cure]:
        if not self._keeps_up:
            yield from self._for_rate()
            return
        spare = self._decode.timeout - self._manifest.interleaving
        worst = max(self._links, key=lambda link: (link.collided or 0) + (link.access_failed or 0))
        if self._is_own(worst) and not self._scenario.sensor.stagger and spare > 0:
            seconds = _rounded_up(min(self._window, spare) / 2)
            yield Cure({"sensor.stagger": seconds}, "so that sensors take turns on the channel")
        # The links of a channel change together, and another MAC would refuse this one's options.
        links = [link for link in self._fabric.specs.values() if link.mac not in (None, "tdma")]
        plain = all(link.mac_options.keys() <= {"retries"} for link in links)
        if links and plain and self._fits_slots():
            writes = self._site.links.writes
            keys = [f"{place}.mac" for place, table, _ in writes if table.mac not in (None, "tdma")]
            yield Cure(dict.fromkeys(keys, "tdma"), "so that nodes do not contend for the channel")

    def _for_lateness(self) -> Iterator[Cure]:
        if not self._keeps_up:
            yield from self._for_rate()
            return
        crossing = 2 * (self._delay + self._window * max(self._loads.values(), default=0.0))
        waits = self._manifest.interleaving + (self._scenario.relay.hold or 0)
        yield self._longer(waits + crossing, "so that late packets still count")

    def _for_rate(self) -> Iterator[Cure]:
        """No queue and no timeout helps a link that cannot keep up."""
        if self._keeps_up:
            return
        edge = max(self._loads, key=self._loads.__getitem__)
        reason = f"as {edge[0]} → {edge[1]} cannot carry its packets as fast as they come"
        # A generation must also cross within this hop's share of the timeout.
        share = (self._decode.timeout - self._delay) / max(self._hops.values())
        haste = max(self._window / share, 1) if share > 0 else 1
        yield from self._faster(_HEADROOM * haste * self._loads[edge], reason)

    def _for_loss(self) -> Iterator[Cure]:
        timeout, chosen = self._decode.timeout, self._description.chosen
        repairs = 2 * ROUND_TRIPS * self._delay
        loss = min(self._share("lost", "corrupted"), 0.9)
        load = max(self._loads.values(), default=0)
        has_room = self._description.auto or load < 1 - loss
        # The planner and feedback both send what the rate allows, so a busy link is their limit.
        if load > _BUSY and (self._description.auto or self._manifest.feedback):
            yield from self._for_rate()
            yield from self._faster()
        if self._manifest.feedback:
            yield self._longer(2 * repairs, "so that feedback has time for more repairs")
        if has_room and 0 < timeout >= _HEADROOM * repairs:
            reason = "so that lost packets are sent again; the links must work both ways"
            yield Cure({"network.feedback": True}, reason)
        if self._manifest.kind == "waveforms" and not chosen and leaves_open(self._scenario):
            reason = (
                "with scheme, field, discard_bits, decoder, repeats and redundancy left out, so "
                "that the coding is designed for this loss"
            )
            yield Cure({"auto": True}, reason)
        if "sensor.spread" in chosen and self._manifest.interleaving < 3 * self._window:
            seconds = 4 * self._window + 2 * self._delay
            yield self._longer(seconds, "so that each window is spread over more packets")
        if has_room:
            yield from self._more_packets()
        yield from self._faster()

    def _for_budget(self) -> Iterator[Cure]:
        if self._manifest.feedback:
            yield self._longer(0, "so that feedback has time for more repairs")
        last = [link for link in self._links if link.receiver == self._receiver]
        if self._manifest.protection and self._manifest.protection.rest:
            sent = sum(link.sent_bytes or 0 for link in self._links if self._is_own(link))
            if sent <= 2 * sum(link.sent_bytes or 0 for link in last):
                yield from self._more_from_sensors("so that the lossless layer fits")
        if Cause.DIGEST not in self._shortfalls:
            yield from self._more_from_relays("so that enough packets are sent")

    def _more_packets(self) -> Iterator[Cure]:
        own, later = (
            sum((k.lost or 0) + (k.corrupted or 0) for k in links)
            / max(sum(k.sent or 0 for k in links), 1)
            for is_own in (True, False)
            for links in [[link for link in self._links if self._is_own(link) == is_own]]
        )
        reason = "so that more packets make up for those that are lost"
        unheard = Cause.UNHEARD in self._shortfalls or Cause.LAYERS in self._shortfalls
        if own and self._manifest.kind == "waveforms" and (own > later or unheard):
            yield from self._more_from_sensors(reason)
        yield from self._more_from_relays(reason)

    def _more_from_sensors(self, reason: str) -> Iterator[Cure]:
        sensor = self._scenario.sensor
        if not self._manifest.protection:
            if sensor.repeats <= 50:
                yield Cure({"sensor.repeats": 2 * sensor.repeats}, reason)
        elif "sensor.packets" in self._description.chosen or self._manifest.layers[-1].size is None:
            yield Cure({"sensor.budget_bytes": 2 * (sensor.budget_bytes or 0)}, reason)

    def _more_from_relays(self, reason: str) -> Iterator[Cure]:
        """Raise the budget that binds the relay nearest to the receiver."""
        relays = [name for name in self._hops if self._roles[name] is Role.RELAY]
        if not relays:
            return
        name, sources = min(relays, key=self._hops.__getitem__), self._manifest.sources(0, 0)
        keys, chosen = self._scenario.relay.under(self._site.entries.get(name)), self._chosen
        if keys.budget_bytes is not None and (keys.budget is None or chosen):
            key = self._key_at(name, "relay", "budget_bytes")
            yield Cure({key: 2 * keys.budget_bytes}, reason)
        elif keys.budget is not None and keys.budget < MAX_BUDGET:
            budget = min(max(2 * keys.budget, sources), MAX_BUDGET)
            yield Cure({self._key_at(name, "relay", "budget"): budget}, reason)
        elif keys.budget is None and keys.redundancy < 20:
            yield Cure({self._key_at(name, "relay", "redundancy"): 2 * keys.redundancy + 1}, reason)

    def _faster(
        self, times: float = 2, reason: str = "so that there is room for more packets"
    ) -> Iterator[Cure]:
        """Let the busiest link carry so many times as much, or as much as its radio can."""
        if not self._loads:
            return
        edge = max(self._loads, key=self._loads.__getitem__)
        spec, (value, name), most = self._fabric.specs[edge], self._rate(edge), math.inf
        if name == "radio_rate" and (spec.mac or spec.loss_model == "802.15.4"):
            most = _STANDARD_RATE
            if value >= most:
                value, name, most = spec.duty_cycle, "duty_cycle", 1
        key = self._key_on(edge, name) or f"network.{name}"
        if name != "rate" and getattr(self._site.entries.get(edge[0]), name, None):
            key = self._key_at(edge[0], "network", name)
        if value < most:
            yield Cure({key: min(_rounded_up(times * value), most)}, reason)

    def _longer(self, least: float, reason: str) -> Cure:
        seconds = _rounded_up(max(2 * self._decode.timeout, least) or self._window)
        return Cure({self._key_at(self._receiver, "receiver", "timeout"): seconds}, reason)

    # The network.

    @property
    def _chosen(self) -> bool:
        """Whether the planner set the relays' packets, which then follow their bytes."""
        return not self._description.chosen.keys().isdisjoint({"relay.budget", "network.nodes"})

    @cached_property
    def _delay(self) -> float:
        """The delay of the longest path, if each of its hops is the slowest at its distance."""
        slowest: dict[int, float] = defaultdict(float)
        for edge in self._edges:
            hops = self._hops[edge[1]]
            if self._hops[edge[0]] > hops:
                delays = (link.delay + link.jitter for link in self._fabric.settings(edge))
                slowest[hops] = max(slowest[hops], *delays)
        return sum(slowest.values())

    @cached_property
    def _loads(self) -> dict[tuple[str, str], float]:
        """For each link with a rate, the share of the time that its sender's packets would take."""
        loads = {}
        for link in self._links:
            edge = link.sender, link.receiver
            if link.sent and link.sent_bytes and (rate := self._rate(edge)[0]) < math.inf:
                spec = self._fabric.specs[edge]
                bits = self._offered(link) * spec.air_bits(link.sent_bytes // link.sent)
                loads[edge] = bits / (rate * spec.duty_cycle * self._generations * self._window)
        return loads

    @property
    def _keeps_up(self) -> bool:
        """Whether every link carries its packets as fast as they come."""
        return max(self._loads.values(), default=0.0) <= 1

    def _fits_slots(self) -> bool:
        """Whether TDMA, in which every frame takes a full frame's time, keeps up without reuse."""
        seconds: dict[int, dict[str, float]] = defaultdict(dict)
        for link in self._links:
            spec = self._fabric.specs[link.sender, link.receiver]
            if spec.mac and link.sent and link.sent_bytes:
                frames = self._offered(link) * spec.frames(link.sent_bytes // link.sent)
                slot = 8 * ((spec.mtu or 0) + spec.preamble) / (spec.radio_rate or math.inf)
                seconds[spec.channel][link.sender] = frames * slot / self._generations
        busiest = max((sum(senders.values()) for senders in seconds.values()), default=0.0)
        spare = self._decode.timeout - (self._scenario.sensor.stagger or 0)
        return _HEADROOM * busiest <= min(self._window, spare)

    def _rate(self, edge: tuple[str, str]) -> tuple[float, str]:
        """A link's lowest rate, and the key that has it."""
        rates = (
            (getattr(link, key) or math.inf, key)
            for link in self._fabric.settings(edge)
            for key in ("rate", "radio_rate")
        )
        return min(rates)

    def _refused(self, link: LinkTraffic) -> int:
        return (link.overflowed or 0) + self._offered(link) - (link.sent or 0)

    def _offered(self, link: LinkTraffic) -> int:
        """Its sender's packets, with those for which the radio's queue had no room."""
        node = self._traffic.nodes.get(link.sender)
        return (link.sent or 0) + ((node and node.radio_overflowed) or 0)

    def _is_own(self, link: LinkTraffic) -> bool:
        return self._roles[link.sender] is Role.SENSOR

    def _key_on(self, edge: tuple[str, str], name: str) -> str | None:
        """The dotted key, of all that write this setting of a link, with the lowest value."""
        values = {
            f"{place}.{name}": value
            for place, table, edges in self._site.links.writes
            if name in table.model_fields_set and edge in edges
            for value in [getattr(table, name)]
            if any(getattr(link, name) == value for link in self._fabric.settings(edge)) and value
        }
        return min(reversed(values), key=values.__getitem__, default=None)

    def _key_at(self, node: str, table: str, name: str) -> str:
        """The dotted key that sets this for a node: in its own entry, or else in its table."""
        entries = self._scenario.network.nodes
        for index, entry in reversed(list(enumerate(entries))):
            place = f"network.nodes.{index}"
            writes = name in entry.model_fields_set and getattr(entry, name) is not None
            if writes and node in self._fabric.layout.select(entry.name, place):
                # An entry that the planner added is not in the user's file.
                added = "network.nodes" in self._description.chosen and name.startswith("budget")
                return f"{table}.{name}" if added else f"{place}.{name}"
        return f"{table}.{name}"


def _rounded_up(value: float) -> float:
    """To two digits, and to an integer where it is one."""
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    rounded = float(f"{math.ceil(value / step - 1e-9) * step:.2g}")
    return int(rounded) if rounded.is_integer() else rounded
