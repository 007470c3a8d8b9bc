"""Notes on keys that a plan hands on, but that no node or link will use.

Such keys are all read before the run, so `launch.scenario.tables` cannot tell. One has an effect if
some node or link still has its value after all entries are applied, and meets its condition here.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

from pydantic import BaseModel

from broker.links import LinkSpec
from broker.links.spec import KEYS
from gfcore.decoders import decoder_kind, decoder_names
from gfcore.rlnc import Mixing
from launch.network.layout import Edge
from launch.network.links import Fabric, Links
from launch.scenario.schema import NodeEntry, Scenario, SensorKeys
from launch.scenario.tables import changed, no_effect
from nodes.schemes import BUILT_IN, SCHEMES
from nodes.specs import NodeSpec, Role, SendSpec
from nodes.wire.manifest import Manifest


@dataclass(frozen=True)
class _Node:
    spec: NodeSpec
    #: As the scenario writes it, before the schedule fills in a sensor's budget.
    send: SendSpec
    scenario: Scenario
    manifest: Manifest

    @property
    def recodes(self) -> bool:
        sends = self.spec.role is not Role.RECEIVER
        return sends and bool(self.spec.senders or self.manifest.kind == "video")

    @property
    def draws(self) -> bool:
        """Whether its scheme makes any packet. Under feedback, a sensor's makes repairs."""
        return self.recodes or bool(self.spec.next_hops)

    @property
    def may_be_sparse(self) -> bool:
        name = self.send.scheme
        return SCHEMES[name].mixing is Mixing.SPARSE or name not in BUILT_IN

    def decodes_with(self, options: Iterable[str]) -> bool:
        """Whether its decoder, or one that the report compares with it, takes any of these."""
        compared = self.scenario.report.compare
        names = decoder_names(self.manifest.kind) if compared else [self.spec.decode.decoder]
        taken = (decoder_kind(name).options.intersection(options) for name in names)
        return not self.manifest.layers and any(taken)


def _is_timed(link: LinkSpec) -> bool:
    return link.rate is not None or link.radio_rate is not None


#: A key that is in neither table has an effect wherever it holds.
_NODE_CONDITIONS: dict[str, Callable[[_Node], object]] = {
    "repeats": lambda node: node.manifest.kind == "waveforms" and not node.manifest.protection,
    "budget": lambda node: node.recodes,
    "budget_bytes": lambda node: node.recodes,
    "redundancy": lambda node: (
        node.recodes and node.send.budget is None and node.send.scheme != "forward"
    ),
    "stagger": lambda node: node.spec.offset,
    "hold": lambda node: node.spec.senders,
    "scheme": lambda node: node.draws,
    "scheme_options": lambda node: (
        node.manifest.scheme_options or (node.draws and node.send.scheme_options)
    ),
    "density": lambda node: node.draws and node.may_be_sparse,
    "redraw": lambda node: node.draws and node.send.scheme not in ("forward", "uncoded"),
    "keep_bytes": lambda node: node.spec.feedback,
    "radio_rate": lambda node: node.spec.radio,
    "decoder": lambda node: not node.manifest.layers,
    "max_candidates": lambda node: node.decodes_with(["max_candidates"]),
    "options": lambda node: node.decodes_with(node.spec.decode.options),
    **dict.fromkeys(
        ("integer_gain", "sta", "lta", "trigger_on", "trigger_off"),
        lambda node: node.manifest.kind == "waveforms",
    ),
}
#: A plug-in's loss model is given all the settings of its link.
_LINK_CONDITIONS: dict[str, Callable[[LinkSpec], object]] = {
    "loss": lambda link: not (link.loses_by_keys and link.trace),
    "burst": lambda link: not link.loses_by_keys or (link.loss and not link.trace),
    "burst_time": lambda link: not link.loses_by_keys or (link.loss and not link.trace),
    "trace_column": lambda link: link.trace,
    "trace_offset": lambda link: link.trace,
    "queue": _is_timed,
    "reorder_delay": lambda link: link.reorder,
    "frame_header": lambda link: (
        _is_timed(link) or link.mtu or link.bit_error_rate or link.loss_model
    ),
    "preamble": _is_timed,
    "duty_cycle": _is_timed,
    "distance": lambda link: link.loss_model,
    "mac_options": lambda link: link.mac,
    "channel": lambda link: link.mac,
}
#: The keys of `[relay]` that hold for sensors too, and those that layers are designed for.
_OF_ALL_SENDERS = ("hold", "redraw", "keep_bytes")
_OF_LAYERS = ("budget", "budget_bytes", "redundancy")


def unused_node_keys(
    scenario: Scenario,
    manifest: Manifest,
    fabric: Fabric,
    entries: Mapping[str, NodeEntry],
    specs: Mapping[str, NodeSpec],
    sends: Mapping[str, SendSpec],
) -> Iterator[str]:
    layout = fabric.layout

    def used(key: str, names: Iterable[str]) -> bool:
        condition = _NODE_CONDITIONS.get(key, lambda node: True)
        return any(condition(_Node(specs[n], sends[n], scenario, manifest)) for n in names)

    def inheriting(key: str, *roles: Role) -> Iterator[str]:
        names = (name for name, role in layout.roles.items() if role in roles)
        return (n for n in names if n not in entries or key not in entries[n].model_fields_set)

    tables: list[tuple[str, BaseModel, tuple[Role, ...]]] = [
        ("coding", scenario.coding, (Role.SENSOR, Role.RELAY)),
        ("sensor", scenario.sensor, (Role.SENSOR,)),
        ("relay", scenario.relay, (Role.RELAY,)),
        ("receiver", scenario.receiver, (Role.RECEIVER,)),
        ("report", scenario.report, (Role.RECEIVER,)),
    ]
    for place, table, roles in tables:
        for key in changed(table):
            if place == "coding" and key not in scenario.coding.OF_NODES:
                continue
            if place == "sensor" and key not in SensorKeys.model_fields:
                yield from [no_effect(place, table, key)] * (not manifest.protection)
                continue
            if place == "relay" and manifest.layers and key in _OF_LAYERS:
                continue
            if not used(key, inheriting(key, *roles, *[Role.SENSOR] * (key in _OF_ALL_SENDERS))):
                yield no_effect(place, table, key)
    for index, entry in enumerate(scenario.network.nodes):
        place = f"network.nodes.{index}"
        names = layout.select(entry.name, place)
        for key, value in changed(entry).items():
            holding = (name for name in names if getattr(entries[name], key) == value)
            if key not in ("name", "role") and not used(key, holding):
                yield no_effect(place, entry, key)


def unused_link_keys(links: Links, fabric: Fabric) -> Iterator[str]:
    def settings(edges: list[Edge]) -> Iterator[LinkSpec]:
        for edge in edges:
            radio = fabric.radios.get(edge[0])
            for link in fabric.settings(edge):
                yield link
                # A sender's one radio takes its queue and frames from all its links.
                if radio and radio.shared and not _is_timed(link):
                    yield replace(link, radio_rate=1.0)

    def holds(link: LinkSpec, key: str, value: object) -> bool:
        # A link has a trace's contents and not its name, and options from several entries.
        own = getattr(link, key)
        return bool(own) if key in ("trace", "loss_options", "mac_options") else bool(own == value)

    for place, table, edges in links.writes:
        for key, value in changed(table).items():
            condition = _LINK_CONDITIONS.get(key, lambda link: True)
            if key in KEYS and not any(
                holds(link, key, value) and condition(link) for link in settings(edges)
            ):
                yield no_effect(place, table, key)
