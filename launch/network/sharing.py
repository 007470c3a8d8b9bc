"""The planner's model of a shared channel: what a frame costs, and how often it is lost.

Theory of operation. Under CSMA/CA, senders that contend lose frames and time, and hidden ones lose
most. So the planner does not let them contend. It gives each a *turn*, and a frame then costs what
it does on an idle channel: its bytes, the mean backoff, the turnaround, the gap and any
acknowledgement. Turns use no spatial reuse. A plug-in MAC is planned in the same way.

Under TDMA a frame costs a whole slot, however short it is, and a node has its slots' share of the
cycle. The cycle is the one that the run will have, reuse included.

Retries turn loss into time. A frame is sent again if it or its acknowledgement is lost, and it is
lost for good only if every attempt is. Retries follow each other at once, so a burst defeats them.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from statistics import mode
from typing import Any, NamedTuple

import numpy as np

from broker.links import LinkSpec
from broker.links import ieee802154 as phy
from broker.links.macs import MACS, Csma, Tdma
from launch.network.channels import Airspace
from launch.network.layout import Edge
from launch.network.model import LossProfile
from launch.network.site import Site
from launch.scenario.schema import Scenario
from nodes.air import Air
from nodes.specs import Role

#: The most persistent settings that IEEE 802.15.4 allows. They cost nothing on an idle channel.
_RETRIES, _BACKOFF = 7, {"max_be": 8, "max_backoffs": 5}
#: Acknowledgements lengthen every TDMA slot, which pays from this loss of frames on.
_WORTH_RETRIES = 0.02
#: The frames that are taken to collide: where turns overrun, and where nodes have no turns.
_IN_TURN, _OUT_OF_TURN = 0.01, 0.2
#: Of the frames that need retries, at least this share is taken to miss their sender's time.
_OVERRUNS = 0.15
#: The share of its time that a channel carries data while nodes contend for it.
CONTENDED_USE = 0.75


class Framing(NamedTuple):
    """What a sender gets of its channel. Time is counted in the bytes that it would carry."""

    #: The bytes a second that are left after retries, and what each frame adds to its payload.
    rate: float
    overhead: int
    #: Under TDMA, the seconds of a cycle.
    cycle: float = 0.0


class Sharing:
    """A site's links that have a MAC. `in_turns` is False if their senders cannot take turns."""

    def __init__(
        self, scenario: Scenario, site: Site, loads: Mapping[str, float], in_turns: bool
    ) -> None:
        self._scenario, self._site, self._fabric = scenario, site, site.fabric
        self._loads, self._in_turns = loads, in_turns
        self._sensors = set(self._fabric.layout.having(Role.SENSOR))
        if any(link.mac for link in self._fabric.specs.values()):
            self._air = self._build_air()
        #: The links with a MAC that carry data, by sender and channel.
        self.radios: dict[tuple[str, int], list[Edge]] = {}
        for edge in self._fabric.layout.edges:
            if (link := self._fabric.specs[edge]).mac:
                self.radios.setdefault((edge[0], link.channel), []).append(edge)
        links = (self._fabric.specs[edges[0]] for edges in self.radios.values())
        #: The fewest bytes of a packet that a frame holds on any of them.
        self.frame = min((k.mtu - k.frame_header for k in links if k.mtu), default=0)
        self._unguarded = {
            c for (_, c), edges in self.radios.items() if not self._retries(edges[0])
        }
        sensors = {channel for name, channel in self.radios if name in self._sensors}
        self._pooled = dict.fromkeys(sensors, min(sensors, default=0))

    def medium(self, edge: Edge) -> int | Edge:
        """What a link's sender must have to itself: a channel, or else only the link.

        All sensors are staggered in one order, so their channels count as one.
        """
        link = self._fabric.specs[edge]
        return self._pooled.get(link.channel, link.channel) if link.contends else edge

    def unguarded(self, edge: Edge) -> bool:
        """Whether a link's channel has senders that contend, and that have no retries."""
        link = self._fabric.specs[edge]
        return link.contends and link.channel in self._unguarded

    def loss(self, edge: Edge, link: LinkSpec, alone: LossProfile, layered: bool) -> LossProfile:
        """A link's losses after collisions and retries, from those that it has `alone`.

        Only layers allow for overruns. Other schemes would give up most of their bits to do so.
        """
        if not (retries := self._retries(edge)):
            return replace(alone, loss=1 - (1 - alone.loss) * (1 - self._collisions(link)))
        first = self._frame_loss(link, alone)
        left = first * max(_again(link, alone, first) ** retries, _OVERRUNS * layered)
        burst = alone.burst if link.burst_time else 0.0
        return replace(alone, loss=min(float(f"{left:.2g}"), 1.0), burst=burst, bit_error_rate=0.0)

    def framing(self, edge: Edge, link: LinkSpec, alone: LossProfile) -> Framing:
        assert link.radio_rate
        rate, retries = link.radio_rate / 8, self._retries(edge)
        fails = 1 - (1 - self._frame_loss(link, alone)) * (1 - alone.loss)
        again = _again(link, alone, fails)
        useful = rate * link.duty_cycle / (1 + fails * sum(again**n for n in range(retries)))
        if link.contends:
            answer = phy.TURNAROUND + 8 * (phy.ACK_BYTES + link.preamble) / phy.BITS_PER_SYMBOL
            access = phy.mean_access(link.mac_options.get("min_be", phy.MIN_BE))
            waits = (access + answer * bool(retries)) * phy.BITS_PER_SYMBOL / 8
            use = 1.0 if self._in_turns else CONTENDED_USE
            return Framing(useful * use, link.frame_header + link.preamble + round(waits))
        mac = self._air.channels[link.channel].macs[edge[0]]
        assert isinstance(mac, Tdma)
        payload = (link.mtu or phy.LONGEST_FRAME) - link.frame_header
        overhead, cycle = round(mac.slot_time * rate) - payload, mac.cycle * mac.slot_time
        return Framing(useful * len(mac.slots) / mac.cycle, overhead, cycle)

    def mac_keys(
        self, needs: Mapping[str, float], alone: Callable[[LinkSpec, Edge], LossProfile]
    ) -> dict[str, Any]:
        """The `mac_options` that are left out. `needs` has the bytes that each node must send."""
        specs, network = self._fabric.specs, self._scenario.as_data().get("network", {})
        lossy = {
            channel
            for (_, channel), (edge, *others) in self.radios.items()
            if not others
            and self._frame_loss(specs[edge], alone(specs[edge], edge)) > _WORTH_RETRIES
        }
        # Where nothing but staggered windows is on air, a first backoff would only waste time.
        sensor = self._scenario.sensor
        together = "stagger" in sensor.model_fields_set and not sensor.stagger
        passing_on = {c for name, c in self.radios if together or self._fabric.wiring.senders[name]}
        least = min((needs[name] for name, _ in self.radios if needs.get(name)), default=1.0)
        chosen: dict[tuple[str, int], dict[str, int]] = {}
        for (name, channel), edges in self.radios.items():
            link = specs[edges[0]]
            options = dict(_BACKOFF) if MACS[link.mac or ""] is Csma else {}
            if options and channel not in passing_on:
                options["min_be"] = 0
            if len(edges) == 1 and (link.contends or channel in lossy):
                options["retries"] = _RETRIES
            if not link.contends:
                options["slots"] = min(max(round(needs.get(name, 0) / least), 1), 4096)
            chosen[name, channel] = {k: v for k, v in options.items() if k not in link.mac_options}
        common: dict[str, int] = {}
        if all(link.mac == self._scenario.network.mac for link in specs.values()):
            everywhere = set.intersection(*map(set, chosen.values()))
            common = {key: mode(its[key] for its in chosen.values()) for key in sorted(everywhere)}
        entries: dict[object, dict[str, Any]] = {}
        for radio, options in chosen.items():
            if own := {k: v for k, v in options.items() if common.get(k) != v}:
                ends = [next_hop for _, next_hop in self.radios[radio]]
                entry = {"from": [], "to": ends, "mac_options": own}
                entries.setdefault((*ends, *own.items()), entry)["from"].append(radio[0])
        keys: dict[str, Any] = {}
        if common:
            keys["network.mac_options"] = common | (network.get("mac_options") or {})
        if entries:
            keys["network.links"] = [*network.get("links", []), *entries.values()]
        return keys

    def _build_air(self) -> Air:
        """The channels as the run will have them. This also refuses what they cannot do."""
        scenario, lives = self._scenario, self._site.timeline.incarnations
        air = Airspace.of(
            self._fabric, self._loads, lives, scenario.seed, scenario.network.distance
        )
        assert air.air is not None
        return Air(air.air)

    def _retries(self, edge: Edge) -> int:
        link = self._fabric.specs[edge]
        unicast = len(self.radios.get((edge[0], link.channel), ())) == 1
        return int(link.mac_options.get("retries", 0)) if unicast else 0

    def _collisions(self, link: LinkSpec) -> float:
        return (_IN_TURN if self._in_turns else _OUT_OF_TURN) * link.contends

    def _frame_loss(self, link: LinkSpec, alone: LossProfile) -> float:
        """The chance that one attempt at a full frame fails."""
        lost = float(alone.packet_loss(np.array(alone.frame or phy.LONGEST_FRAME)))
        return 1 - (1 - lost) * (1 - self._collisions(link))


def _again(link: LinkSpec, alone: LossProfile, first: float) -> float:
    """The chance that a retry fails, after a `first` attempt that fails with this chance."""
    return 1.0 if link.burst_time else max(first, 1 - 1 / alone.burst if alone.burst else 0.0)
