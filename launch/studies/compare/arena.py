"""The user's scenario, rewritten so that every scheme may send the same and meets the same loss."""

import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Any, Self

from broker.links import LinkSpec
from launch.errors import ScenarioError
from launch.failures import explain
from launch.network.plan import Plan, make_plan
from launch.results.folder import RunFolder
from launch.results.outputs import flat_totals
from launch.runtime.simulator import simulate
from launch.scenario.loading import load_scenario
from launch.scenario.schema import Scenario
from launch.sources import Original, read_original
from launch.studies.compare.contenders import BLANK, Setting, plugin_schemes
from nodes.schemes import scheme_of
from nodes.specs import NodeSpec, Role

#: It solves what elimination can, recovers more where it can, and estimates the rest.
DECODER = "model"
#: As long as a run's random name.
_ANY_RUN = "0" * 8


class Equal(StrEnum):
    BYTES = "bytes"
    AIR_TIME = "air-time"


@dataclass(frozen=True)
class Arena:
    #: The scenario as data, without what would favour one scheme.
    data: Mapping[str, Any]
    #: For each node that mixes: what it may put on air of a cluster's generation, in bytes, and
    #: how its packets are framed there. At equal bytes there is no framing.
    allowances: Mapping[str, tuple[int, LinkSpec]]
    #: The links whose loss is varied, with their settings in the scenario.
    links: Mapping[tuple[str, str], LinkSpec]
    receivers: tuple[str, ...]
    notes: tuple[str, ...]

    @classmethod
    def of(cls, scenario: Scenario, equal: Equal) -> Self:
        if scenario.source.video is not None:
            raise ScenarioError("compare is for sensor arrays; for video, sweep coding.scheme")
        notes: tuple[str, ...] = ()
        if scenario.network.feedback:
            notes = ("Feedback is switched off: with it, senders do not keep to a budget.",)
        changes = {"network.feedback": False, "receiver.backfill": 0.0, "relay.scheme": None}
        data = load_scenario(scenario.as_data(), changes).as_data()
        plan, _ = _planned(load_scenario(data))
        mixers = [s for s in plan.specs.values() if s.senders and s.role is not Role.RECEIVER]
        if not mixers:
            raise ScenarioError("no node of this network mixes or forwards, so no scheme differs")
        allowances = {spec.name: _allowance(spec, plan, equal) for spec in mixers}
        varied = set(plan.layout.having(Role.RELAY)) or set(plan.specs)
        links = {
            (sender, name): neighbour.forward.link
            for name, spec in plan.specs.items()
            for sender, neighbour in spec.senders.items()
            if sender in varied
        }
        receivers = tuple(plan.layout.having(Role.RECEIVER))
        return cls(data, allowances, links, receivers, notes + plan.warnings)

    @property
    def own_loss(self) -> float:
        """The mean loss that the scenario gives the varied links."""
        losses = [sum(k.trace) / len(k.trace) if k.trace else k.loss for k in self.links.values()]
        return round(sum(losses) / len(losses), 2)

    def prepare(self, setting: Setting, loss: float, seed: int) -> tuple[Plan, Original]:
        """Raises ScenarioError if the setting cannot be played."""
        # The budgets depend on a packet's size, and layers are designed for the budget.
        budgets = {name: allowed for name, (allowed, _) in self.allowances.items()}
        for _ in range(3):
            plan, original = _planned(self._scenario(setting, loss, seed, budgets))
            scheme, before, budgets = scheme_of(plan.manifest, _ANY_RUN), budgets, {}
            for name, (allowed, framing) in self.allowances.items():
                size = scheme.packet_size(name)
                # A node that may send anything may send one packet.
                budgets[name] = max(
                    allowed * size * 8 // framing.air_bits(size), size * (allowed > 0)
                )
            if budgets == before:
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
            if setting["scheme"] not in plugin_schemes():
                raise
            return str(explain(error) or f"{type(error).__name__}: {error}")

    def _play(self, setting: Setting, loss: float, seed: int) -> list[dict[str, Any]]:
        plan, original = self.prepare(setting, loss, seed)
        with tempfile.TemporaryDirectory() as temporary:
            folder = RunFolder.claim(Path(temporary), "")
            description, traffic = simulate(plan, original, folder)
            rows = flat_totals(folder, description, traffic, original)
        mixers, generations = [traffic.nodes[n] for n in self.allowances], plan.manifest.generations
        spent = {
            "mixer_bytes": sum(node.sent_bytes or 0 for node in mixers) / generations,
            "mixer_air_time": sum(node.air_time or 0 for node in mixers) / generations,
        }
        return [row | spent for row in rows]

    def _scenario(
        self, setting: Setting, loss: float, seed: int, budgets: Mapping[str, int]
    ) -> Scenario:
        network = self.data["network"]
        nodes = [
            {"name": name, "budget": None, "scheme": None, "budget_bytes": size}
            for name, size in budgets.items()
        ] + [{"name": name, "decoder": DECODER, "options": {}} for name in self.receivers]
        links = [
            # Bursts must be long enough to hold the loss.
            {"from": sender, "to": next_hop, "loss": loss}
            | {"burst": link.burst and max(link.burst, loss / (1 - loss))}
            for (sender, next_hop), link in self.links.items()
        ]
        coding = {"discard_bits": 0, "polynomial": None, **BLANK, **setting}
        changes = {f"coding.{key}": value for key, value in coding.items()} | {
            "seed": self.data["seed"] + seed,
            "relay.budget": None,
            "relay.budget_bytes": max(budgets.values()),
            "network.nodes": network["nodes"] + nodes,
            "network.links": network["links"] + links,
        }
        return load_scenario(self.data, changes)


def _planned(scenario: Scenario) -> tuple[Plan, Original]:
    original = read_original(scenario)
    return make_plan(scenario, original.manifest), original


def _allowance(spec: NodeSpec, plan: Plan, equal: Equal) -> tuple[int, LinkSpec]:
    """What the scenario lets a node send: its bytes, or its packets at their full size."""
    framing = LinkSpec()
    if equal is Equal.AIR_TIME:
        if spec.radio is None:
            raise ScenarioError(
                f'--equal air-time: "{spec.name}" has no rate, so it takes no air time; set '
                'network.radio_rate or network.rate, or network.loss_model = "802.15.4"'
            )
        framing = spec.radio.link
    size = scheme_of(plan.manifest, _ANY_RUN).packet_size(spec.name)
    planned = max(
        (sum((t.packets or {}).get(c, 0) for t in spec.slots) for c in spec.reach), default=0
    )
    packets = planned or spec.send.packets(max(spec.reach.values(), default=0))
    # A sequence number grows by two bytes in a long run.
    total = packets * (size + 2) if spec.send.budget_bytes is None else spec.send.budget_bytes
    return total * framing.air_bits(size) // (8 * size), framing
