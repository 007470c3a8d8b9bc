"""The user's scenario, rewritten so that every scheme may send the same and meets the same loss.

Each node's allowance is what the scenario lets it send. A comparison is *planned* if the scenario
leaves choices to the planner, or if the loss is on every link. The sensors' own bytes are then
limited too, and the planner fits each scheme to the network: layers and pieces, or bits and
`rank_share`. A scheme that sends windows whole repeats them as often as its sensors' bytes allow.

Feedback is played apart, on the scenario as it is, because its senders keep to no budget.
"""

import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple, Self

from pydantic import BaseModel

from broker.links import LinkSpec
from launch.errors import ScenarioError
from launch.failures import explain
from launch.network.plan import Plan, make_plan
from launch.results.folder import RunFolder
from launch.results.outputs import flat_totals
from launch.runtime.simulator import simulate
from launch.scenario.loading import load_scenario
from launch.scenario.schema import Scenario
from launch.scenario.tables import changed
from launch.sources import Original, read_original
from launch.studies.compare.contenders import BLANK, FEEDBACK, Setting, plugin_schemes
from nodes.codec import PacketCodec
from nodes.roles import own_packet
from nodes.schemes import SCHEMES, scheme_of
from nodes.specs import NodeSpec, Role

#: It solves what elimination can, recovers more where it can, and estimates the rest.
DECODER = "model"
#: As long as a run's random name.
_ANY_RUN = "0" * 8
#: The keys by which a node spends its bytes. In a planned comparison each scheme has its own.
_SPENDING = ("repeats", "budget", "redundancy", "packets", "spread", "pieces")
#: The size of a sensor's own packets is measured on about this many windows of this many sensors.
_MEASURED = 8


class Equal(StrEnum):
    BYTES = "bytes"
    AIR_TIME = "air-time"


class Lossy(StrEnum):
    """The links whose loss is varied."""

    ALL = "all"
    RELAYS = "relays"


class Allowance(NamedTuple):
    #: What a node may put on air, in bytes, and how its packets are framed there. At equal bytes
    #: there is no framing.
    size: int
    framing: LinkSpec

    @classmethod
    def of(cls, total: float, packet: int, framing: LinkSpec) -> Self:
        return cls(int(total * framing.air_bits(packet) // (8 * packet)), framing)

    def budget(self, packet: int) -> int:
        """The bytes that it leaves for packets of this size."""
        return self.size * packet * 8 // self.framing.air_bits(packet)


@dataclass(frozen=True)
class Arena:
    #: The scenario as data: as it was given, and without what would favour one scheme.
    given: Mapping[str, Any]
    data: Mapping[str, Any]
    #: For each node that mixes, what it may spend on a cluster's generation.
    allowances: Mapping[str, Allowance]
    #: In a planned comparison, what a sensor may spend on its own window.
    own: Allowance | None
    #: The links whose loss is varied, with their settings in the scenario.
    links: Mapping[tuple[str, str], LinkSpec]
    #: The mean loss of the sensors' links, if those are not varied.
    first_loss: float | None
    receivers: tuple[str, ...]
    notes: tuple[str, ...]
    #: In a planned comparison, the dotted keys that the scenario writes and no scheme was held to.
    set_aside: tuple[str, ...]

    @classmethod
    def of(cls, scenario: Scenario, equal: Equal, lossy: Lossy | None = None) -> Self:
        if scenario.source.video is not None:
            raise ScenarioError("compare is for sensor arrays; for video, sweep coding.scheme")
        notes: tuple[str, ...] = ()
        if scenario.network.feedback:
            notes = ("Feedback is switched off: with it, senders do not keep to a budget.",)
        changes = {"network.feedback": False, "receiver.backfill": 0.0, "relay.scheme": None}
        data = load_scenario(scenario.as_data(), changes).as_data()
        plan, original = _planned(load_scenario(data))
        mixers = [s for s in plan.specs.values() if s.senders and s.role is not Role.RECEIVER]
        lossy = lossy or (Lossy.ALL if scenario.auto else Lossy.RELAYS)
        own, set_aside = None, list[str]()
        if scenario.auto or lossy is Lossy.ALL or plan.manifest.protection:
            own, set_aside = _own_allowance(plan, original, equal), _set_aside(scenario)
            for table in (data["sensor"], data["relay"], *data["network"]["nodes"]):
                for key in _SPENDING:
                    table.pop(key, None)
        elif not mixers:
            raise ScenarioError("no node of this network mixes or forwards, so no scheme differs")
        allowances = {spec.name: _allowance(spec, plan, equal) for spec in mixers}
        relays = set(plan.layout.having(Role.RELAY)) if lossy is Lossy.RELAYS else set()
        links = {
            (sender, name): neighbour.forward.link
            for name, spec in plan.specs.items()
            for sender, neighbour in spec.senders.items()
        }
        varied = {edge: link for edge, link in links.items() if edge[0] in relays or not relays}
        others = [_loss(link) for edge, link in links.items() if edge not in varied]
        return cls(
            *(scenario.as_data(), data, allowances, own, varied, fmean(others) if others else None),
            *(tuple(plan.layout.having(Role.RECEIVER)), notes + plan.warnings, tuple(set_aside)),
        )

    @property
    def own_loss(self) -> float:
        """The mean loss that the scenario gives the varied links."""
        return round(fmean(map(_loss, self.links.values())), 2)

    def prepare(self, setting: Setting, loss: float, seed: int) -> tuple[Plan, Original]:
        """Raises ScenarioError if the setting cannot be played."""
        if setting == FEEDBACK:
            changes = self._at(self.given, loss, seed) | {"network.feedback": True}
            return _planned(load_scenario(self.given, changes))
        # The budgets depend on a packet's size, and layers are designed for the budget.
        budgets = {name: allowance.size for name, allowance in self.allowances.items()}
        sensor = {"budget_bytes": self.own.size} if self.own else {}
        for _ in range(3):
            plan, original = _planned(self._scenario(setting, loss, seed, budgets, sensor))
            if self.own and not plan.manifest.layers:
                plan, original = self._repeating(plan, original, self.own)
            scheme, before, budgets = scheme_of(plan.manifest, _ANY_RUN), (budgets, sensor), {}
            for name, allowance in self.allowances.items():
                size = scheme.packet_size(name)
                # A node that may send anything may send one packet.
                budgets[name] = max(allowance.budget(size), size * (allowance.size > 0))
            if self.own:
                sensor = {"budget_bytes": self.own.budget(_own_size(plan, original))}
            if (budgets, sensor) == before:
                break
        return plan, original

    def play(self, setting: Setting, loss: float, seed: int) -> list[dict[str, Any]] | str:
        """A row for each receiver, or why the setting cannot be played."""
        try:
            return self._play(setting, loss, seed)
        except ScenarioError as error:
            return str(error)
        except Exception as error:
            # Anyone's code may be a scheme, and its failure should cost the others nothing.
            if setting.get("scheme", self.given["coding"].get("scheme")) not in plugin_schemes():
                raise
            return str(explain(error) or f"{type(error).__name__}: {error}")

    def _play(self, setting: Setting, loss: float, seed: int) -> list[dict[str, Any]]:
        plan, original = self.prepare(setting, loss, seed)
        with tempfile.TemporaryDirectory() as temporary:
            folder = RunFolder.claim(Path(temporary), "")
            description, traffic = simulate(plan, original, folder)
            rows = flat_totals(folder, description, traffic, original)
        # A sensor that only overhears spends its bytes on its own windows.
        mixers = [
            traffic.nodes[n] for n, one in self.allowances.items() if one.size or not self.own
        ]
        generations, coding = plan.manifest.generations, plan.scenario.coding
        spent: dict[str, Any] = {
            "mixer_bytes": sum(node.sent_bytes or 0 for node in mixers) / generations,
            "mixer_air_time": sum(node.air_time or 0 for node in mixers) / generations,
            "all_bytes": sum(node.sent_bytes or 0 for node in traffic.nodes.values()) / generations,
        }
        if setting == FEEDBACK:
            scale = description.resolved["coding.range"]
            spent["played"] = {"scheme": coding.scheme} | (
                {} if plan.manifest.layers else {"range": scale}
            )
        elif self.own and not plan.manifest.layers:
            chosen = coding.model_dump(include={"range", "bits", "rank_share"}, exclude_none=True)
            spent["played"] = {**setting, **chosen, "design_loss": None}
            spent["repeats"] = plan.scenario.sensor.repeats
        return [row | spent for row in rows]

    def _repeating(self, plan: Plan, original: Original, own: Allowance) -> tuple[Plan, Original]:
        """The plan with as many repeats as fit a sensor's bytes, and fewer bits if none does.

        The planner reads no sample, and so cannot know the size of a compressed window.
        """
        while True:
            size, coding = _own_size(plan, original), plan.scenario.coding
            repeats, bits = min(own.budget(size) // size, 100), plan.manifest.bits
            if repeats or coding.range == "counts" or bits - coding.discard_bits <= 2:
                break
            plan, original = _planned(
                load_scenario(plan.scenario.as_data(), {"coding.bits": bits - 1})
            )
        keys = {"sensor.repeats": max(repeats, 1), "sensor.budget_bytes": None}
        return make_plan(load_scenario(plan.scenario.as_data(), keys), original.manifest), original

    def _scenario(
        self,
        setting: Setting,
        loss: float,
        seed: int,
        budgets: Mapping[str, int],
        sensor: Mapping[str, int],
    ) -> Scenario:
        nodes: list[dict[str, Any]] = []
        for name, size in budgets.items():
            keys: dict[str, Any] = {"budget": None, "budget_bytes": size}
            if self.own and not size:
                keys = {"budget": 0}
            elif self.own and SCHEMES[setting["scheme"]].layered:
                # Layers are designed for a number of packets, which the planner then writes.
                del keys["budget"]
            nodes.append({"name": name, "scheme": None, **keys})
        nodes += [{"name": name, "decoder": DECODER, "options": {}} for name in self.receivers]
        coding = {"discard_bits": 0, "polynomial": None, **BLANK, **setting}
        changes = {f"coding.{key}": value for key, value in coding.items()} | {
            **{f"sensor.{key}": value for key, value in sensor.items()},
            **self._at(self.data, loss, seed),
            "auto": bool(self.own),
            "relay.budget": None,
            "relay.budget_bytes": max(budgets.values(), default=None),
            "network.nodes": self.data["network"]["nodes"] + nodes,
        }
        return load_scenario(self.data, changes)

    def _at(self, data: Mapping[str, Any], loss: float, seed: int) -> dict[str, Any]:
        """The keys that give a scenario this loss, and its seed of this number."""
        links = [
            # Bursts must be long enough to hold the loss.
            {"from": sender, "to": next_hop, "loss": loss} | {"burst": link.with_loss(loss).burst}
            for (sender, next_hop), link in self.links.items()
        ]
        return {"seed": data["seed"] + seed, "network.links": data["network"]["links"] + links}


def _planned(scenario: Scenario) -> tuple[Plan, Original]:
    original = read_original(scenario)
    return make_plan(scenario, original.manifest), original


def _set_aside(scenario: Scenario) -> list[str]:
    tables: list[tuple[str, BaseModel, tuple[str, ...]]] = [
        ("coding", scenario.coding, (*BLANK, "discard_bits", "polynomial")),
        ("sensor", scenario.sensor, (*_SPENDING, "budget_bytes")),
        ("relay", scenario.relay, _SPENDING),
        *((f"network.nodes.{i}", node, _SPENDING) for i, node in enumerate(scenario.network.nodes)),
    ]
    # A written default binds the planner only in how bytes are spent.
    return [
        f"{place}.{key}"
        for place, table, keys in tables
        for key in keys
        if key in changed(table) or (key in _SPENDING and key in table.model_fields_set)
        if getattr(table, key) not in (None, "adaptive")
    ]


def _loss(link: LinkSpec) -> float:
    return sum(link.trace) / len(link.trace) if link.trace else link.loss


def _framing(spec: NodeSpec, equal: Equal) -> LinkSpec:
    if equal is Equal.BYTES:
        return LinkSpec()
    if spec.radio is None:
        raise ScenarioError(
            f'--equal air-time: "{spec.name}" has no rate, so it takes no air time; set '
            'network.radio_rate or network.rate, or network.loss_model = "802.15.4"'
        )
    return spec.radio.link


def _allowance(spec: NodeSpec, plan: Plan, equal: Equal) -> Allowance:
    """What the scenario lets a node send: its bytes, or its packets at their full size."""
    size = scheme_of(plan.manifest, _ANY_RUN).packet_size(spec.name)
    planned = max(
        (sum((t.packets or {}).get(c, 0) for t in spec.slots) for c in spec.reach), default=0
    )
    packets = planned or spec.send.packets(max(spec.reach.values(), default=0))
    # A sequence number grows by two bytes in a long run.
    total = packets * (size + 2) if spec.send.budget_bytes is None else spec.send.budget_bytes
    return Allowance.of(total, size, _framing(spec, equal))


def _own_allowance(plan: Plan, original: Original, equal: Equal) -> Allowance:
    """What the scenario lets a sensor send of its own window."""
    spec = plan.specs[plan.layout.having(Role.SENSOR)[0]]
    size = _own_size(plan, original)
    total = plan.scenario.sensor.budget_bytes if plan.manifest.protection else None
    return Allowance.of(total or spec.repeats * size, size, _framing(spec, equal))


def _own_size(plan: Plan, original: Original) -> int:
    """The mean bytes of a packet in which a sensor sends its own window, or pieces of it."""
    manifest, sensors = plan.manifest, plan.layout.having(Role.SENSOR)
    if manifest.protection:
        return (plan.scenario.sensor.budget_bytes or 0) // manifest.protection.packets
    codec, sizes = PacketCodec(_ANY_RUN, manifest), list[int]()
    # The last window may be short.
    full = max(manifest.generations - 1, 1)
    for name in sensors[:: -(-len(sensors) // _MEASURED)]:
        encode, signal = codec.scheme.encoder(name), original.signal(name)
        for number in range(0, full, -(-full // _MEASURED)):
            for payload in encode(signal(manifest.span(number)), number):
                sizes.append(len(codec.encode(own_packet(codec.scheme, name, payload, number))))
    return round(fmean(sizes))
