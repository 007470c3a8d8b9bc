"""The settings of each link: the network's, with the entries that name it laid over them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from broker.errors import SettingsError
from broker.links import LOSS_MODELS, LinkSpec, read_loss_trace
from broker.links.loss import make_loss_model
from broker.links.spec import KEYS
from launch.errors import ScenarioError, suggestion
from launch.network.layout import Edge, Layout
from launch.scenario.schema import LinkEntry, LinkKeys, Network, NodeEntry
from nodes.specs import Role

_PLAIN = LinkSpec()


@dataclass
class Links:
    """The links of a layout and, under feedback, their ways back."""

    layout: Layout
    specs: dict[Edge, LinkSpec]
    #: The ways back that no entry lists. Each takes on whatever is written for its link.
    mirrors: set[Edge]
    #: Each table that was laid over links, with its place and those links. Copies share the list.
    writes: list[tuple[str, LinkKeys, list[Edge]]] = field(default_factory=list)
    #: What was doubtful in the traces that were read. Copies share this too.
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, layout: Layout, network: Network, nodes: Mapping[str, NodeEntry]) -> Self:
        ways_back = [(b, a) for a, b in layout.edges] if network.feedback else []
        links = cls(layout, dict.fromkeys([*layout.edges, *ways_back], _PLAIN), set())
        keys = [f"network.links.{index}" for index in range(len(network.links))]
        named = [links._named(entry, key) for entry, key in zip(network.links, keys, strict=True)]
        links.mirrors = set(ways_back).difference(layout.edges, *named)
        # A stored scenario has every key, so here a default counts as not written.
        everywhere = LinkKeys(**network.model_dump(include=set(KEYS), exclude_defaults=True))
        links._write(list(links.specs), everywhere, "network")
        for edges, entry, key in zip(named, network.links, keys, strict=True):
            links._write(edges, entry, key)
        for edge, spec in links.specs.items():
            if edge[0] in nodes and (rate := nodes[edge[0]].radio_rate):
                links.specs[edge] = replace(spec, radio_rate=rate)
        links._check_loss_models("network")
        return links

    def copy(self) -> Self:
        return replace(self, specs=dict(self.specs))

    def apply(self, entry: LinkEntry, key: str) -> None:
        """Lay the keys that an entry writes over the links that it names."""
        self._write(self._named(entry, key), entry, key)
        self._check_loss_models(key)

    def _check_loss_models(self, key: str) -> None:
        """Build each model once, so that it refuses its options before the run."""
        named = (spec for spec in self.specs.values() if spec.loss_model or spec.loss_options)
        for spec in {(s.loss_model, repr(s.loss_options)): s for s in named}.values():
            if spec.loss_model is None:
                raise ScenarioError(f"{key}: loss_options needs a loss_model")
            try:
                make_loss_model(spec)
            except SettingsError as error:
                raise ScenarioError(f"{key}: {error}") from error

    def _named(self, entry: LinkEntry, key: str) -> list[Edge]:
        pairs = [edge for edge in self.layout.pairs(entry, key) if edge in self.specs]
        # "All from the relay" means its links, not its reports to the sensors.
        open_ended = "*" in (entry.senders, entry.receivers)
        edges = (open_ended and [edge for edge in pairs if edge in self.layout.edges]) or pairs
        if not edges:
            senders = self.layout.select(entry.senders, key)
            if all(self.layout.roles[name] is Role.RECEIVER for name in senders):
                cure = "a receiver sends only under network.feedback, to the nodes that it hears"
            else:
                cure = 'only [[network.links]] under topology = "explicit" makes new ones'
            raise ScenarioError(
                f"{key}: there is no link from {entry.senders!r} to {entry.receivers!r}; {cure}"
            )
        return edges

    def _write(self, edges: list[Edge], keys: LinkKeys, key: str) -> None:
        edges = edges + [(b, a) for a, b in edges if (b, a) in self.mirrors]
        self.writes.append((key, keys, edges))
        # Most links share their settings, and so share the work and the result.
        before = {edge: self.specs[edge] for edge in edges}
        distinct = {id(spec): spec for spec in before.values()}
        try:
            written = _written(keys, self.notes)
            after = {number: _laid_over(spec, written) for number, spec in distinct.items()}
        except ValueError as error:
            raise ScenarioError(f"{key}: {error}") from None
        for edge, spec in before.items():
            self.specs[edge] = self._measured(after[id(spec)], edge)

    def _measured(self, spec: LinkSpec, edge: Edge) -> LinkSpec:
        if spec.loss_model is None or spec.distance is not None:
            return spec
        return replace(spec, distance=math.dist(*(self.layout.positions[end] for end in edge)))


def _written(keys: LinkKeys, notes: list[str]) -> dict[str, Any]:
    names = keys.model_fields_set & set(KEYS)
    written = {name: getattr(keys, name) for name in names}
    if written.get("trace") is not None:
        written["trace"] = read_loss_trace(Path(written["trace"]), notes)
    elif "loss" in written:
        written["trace"] = None
    if (model := written.get("loss_model")) is not None and model not in LOSS_MODELS:
        raise ValueError(
            f'loss_model must be one of {", ".join(LOSS_MODELS)}, not "{model}"'
            f"{suggestion(model, LOSS_MODELS) or '; load a plug-in with --plugin'}"
        )
    return written


def _laid_over(spec: LinkSpec, written: dict[str, Any]) -> LinkSpec:
    model = written.get("loss_model", spec.loss_model)
    options, implied = spec.loss_options, {}
    if model != spec.loss_model:
        options = options if spec.loss_model is None else {}
        defaults = getattr(LOSS_MODELS.get(model or ""), "link_keys", {})
        implied = {k: v for k, v in defaults.items() if getattr(spec, k) == getattr(_PLAIN, k)}
    settings: dict[str, Any] = implied | written
    settings["loss_options"] = {**options, **written.get("loss_options", {})}
    return replace(spec, **settings)
