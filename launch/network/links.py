"""The settings of every link, through the whole run.

Theory of operation. A link starts with the link keys of `[network]`. Each `[[network.links]]` entry
that names the link then overrides the keys that it writes. Under feedback every link has a reverse
link, which takes the same settings unless an entry names it. `Links` holds the result.

`resolve_timeline` then applies the timeline's events, in order of time, to a copy. That gives each
link a *link schedule*: its first settings, and each later change with its time. A partition cuts
the links that cross it until it is healed. The same pass gives each node's incarnations, and the
broker's outages. A measured topology gives its links losses that change, and these are merged in
last. They hold until an entry or an event writes the link's `loss` or `trace`.

`Fabric` is the finished network, which the schedule and the plan read.
"""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any, Self

from broker.errors import SettingsError
from broker.links import LOSS_MODELS, LinkSpec, RadioSpec, read_loss_traces
from broker.links.ieee802154 import LINK_KEYS, NAME
from broker.links.loss import make_loss_model
from broker.links.macs import MACS
from broker.links.spec import KEYS, Changes
from broker.links.trace import Trace
from broker.links.transmitter import LinkSchedule
from launch.errors import ScenarioError, listing, suggestion
from launch.network.graph import Routes, Wiring
from launch.network.layout import Edge, Layout
from launch.scenario.schema import Event, LinkEntry, LinkKeys, Network, NodeEntry
from nodes.specs import Incarnation, LinkPlan, Role

_PLAIN = LinkSpec()

_EVENT_KEYS = {"link": set(LinkEntry.model_fields), "restart_broker": {"down"}}


@dataclass
class Links:
    """The settings of a layout's links and, under feedback, of their reverse links."""

    layout: Layout
    specs: dict[Edge, LinkSpec]
    #: The reverse links that no entry names. Each takes the settings of its forward link.
    mirrors: set[Edge]
    #: Each table that was applied, with its place and its links. Copies share the list.
    writes: list[tuple[str, LinkKeys, list[Edge]]] = field(default_factory=list)
    #: Notes on the loss traces that were read. Copies share this too.
    notes: list[str] = field(default_factory=list)
    #: The links whose losses are still those that the topology measured.
    measured: set[Edge] = field(default_factory=set)
    #: The file of each link's trace, and the columns of each file.
    _files: dict[Edge, str] = field(default_factory=dict)
    _columns: dict[str, dict[str, Trace]] = field(default_factory=dict)

    @classmethod
    def of(cls, layout: Layout, network: Network, nodes: Mapping[str, NodeEntry]) -> Self:
        reverse_links = [(b, a) for a, b in layout.edges] if network.feedback else []
        links = cls(layout, dict.fromkeys([*layout.edges, *reverse_links], _PLAIN), set())
        keys = [f"network.links.{index}" for index in range(len(network.links))]
        named = [links._named(entry, key) for entry, key in zip(network.links, keys, strict=True)]
        links.mirrors = set(reverse_links).difference(layout.edges, *named)
        # A stored scenario has every key, so here a default counts as not written.
        written = network.model_dump(include=set(KEYS), exclude_defaults=True)
        if network.topology == "k7":
            del written["trace"]
        links._write(list(links.specs), LinkKeys(**written), "network")
        links.measured = links.specs.keys() & layout.losses
        for edges, entry, key in zip(named, network.links, keys, strict=True):
            links._write(edges, entry, key)
        for edge, spec in links.specs.items():
            if edge[0] in nodes and (rate := nodes[edge[0]].radio_rate):
                links.specs[edge] = replace(spec, radio_rate=rate)
        links._check_loss_models("network")
        return links

    def copy(self) -> Self:
        return replace(
            self, specs=dict(self.specs), measured=set(self.measured), _files=dict(self._files)
        )

    def apply(self, entry: LinkEntry, key: str) -> None:
        """Override the settings of the links that an entry names with the keys that it writes."""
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
                cure = "a receiver sends only reports, to its own senders, under network.feedback"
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
            written = _written(keys)
            after = {number: _laid_over(spec, written) for number, spec in distinct.items()}
            for edge, spec in before.items():
                self.specs[edge] = self._with_distance(after[id(spec)], edge)
            if "trace" in written:
                self.measured.difference_update(edges)
                self._files |= dict.fromkeys(edges, keys.trace)
            if keys.trace or "trace_column" in written:
                self._replay([edge for edge in before if self._files.get(edge)])
        except ValueError as error:
            raise ScenarioError(f"{key}: {error}") from None

    def _replay(self, edges: list[Edge]) -> None:
        """Give each link its column of its file."""
        listeners: dict[tuple[str, str], list[str]] = defaultdict(list)
        for edge, file in self._files.items():
            if file and edge not in self.mirrors and self.specs[edge].trace_column is None:
                listeners[edge[0], file].append(edge[1])
        made: dict[tuple[int, str, str], tuple[LinkSpec, LinkSpec]] = {}
        taken: dict[str, dict[str, None]] = defaultdict(dict)
        for edge in edges:
            spec, file = self.specs[edge], self._files[edge]
            if file not in self._columns:
                self._columns[file] = read_loss_traces(file, self.notes)
            columns = self._columns[file]
            sender, listener = edge[::-1] if edge in self.mirrors else edge
            if spec.trace_column is not None:
                heading = _column_named(file, list(columns), spec.trace_column)
            elif len(columns) > 1:
                heading = _column_of(file, list(columns), listener, listeners[sender, file])
                taken[file][f'"{listener}" takes "{heading}"'] = None
            else:
                (heading,) = columns
            if (id(spec), file, heading) not in made:
                # The old settings are kept too, so that no others can take their id.
                replayed = replace(spec, trace=columns[heading], trace_shared=len(columns) > 1)
                made[id(spec), file, heading] = spec, replayed
            self.specs[edge] = made[id(spec), file, heading][1]
        for file, choices in taken.items():
            self.notes.append(
                f"{file} has {len(self._columns[file])} columns of losses, of which "
                f"{listing(choices, 16)}; trace_column chooses another"
            )

    def _with_distance(self, spec: LinkSpec, edge: Edge) -> LinkSpec:
        if spec.loss_model is None or spec.distance is not None:
            return spec
        return replace(spec, distance=math.dist(*(self.layout.positions[end] for end in edge)))


def _column_named(file: str, headings: list[str], column: str | int) -> str:
    if isinstance(column, int) and 1 <= column <= len(headings):
        return headings[column - 1]
    if isinstance(column, str) and column in headings:
        return column
    raise ValueError(
        f"{file} has no trace_column {column!r}; give a number from 1 to {len(headings)}, or one "
        f"of {listing(headings, 10)}"
    )


def _column_of(file: str, headings: list[str], listener: str, listeners: list[str]) -> str:
    """The column with a listener's name. The sender's other listeners take the rest in order."""
    if listener in headings:
        return listener
    free = [heading for heading in headings if heading not in listeners]
    unnamed = [name for name in dict.fromkeys([*listeners, listener]) if name not in headings]
    if len(unnamed) > len(free):
        raise ValueError(
            f"{file} has columns for {len(headings)} listeners, and one sender has "
            f"{len(listeners)} ({listing(listeners)}); give the trace to fewer links, or set "
            "trace_column"
        )
    return free[unnamed.index(listener)]


def _written(keys: LinkKeys) -> dict[str, Any]:
    """The settings that a table writes, with those that they replace. A trace is read later."""
    names = keys.model_fields_set & set(KEYS)
    written = {name: getattr(keys, name) for name in names}
    if "trace" in written or "loss" in written:
        written["trace"] = None
    if written.get("burst") or written.get("burst_time"):
        written = {"burst": None, "burst_time": None} | written
    for key, table in (("loss_model", LOSS_MODELS), ("mac", MACS)):
        if (name := written.get(key)) is not None and name not in table:
            raise ValueError(
                f'{key} must be one of {", ".join(table)}, not "{name}"'
                f"{suggestion(name, table) or '; load a plug-in with --plugin'}"
            )
    return written


def _laid_over(spec: LinkSpec, written: dict[str, Any]) -> LinkSpec:
    defaults: dict[str, Any] = {}
    mac, mac_options = written.get("mac", spec.mac), spec.mac_options
    if mac != spec.mac:
        mac_options = mac_options if spec.mac is None else {}
        if mac is not None:
            defaults = {**LINK_KEYS}
            written = {"loss_model": spec.loss_model or NAME} | written
    model, options = written.get("loss_model", spec.loss_model), spec.loss_options
    if model != spec.loss_model:
        options = options if spec.loss_model is None else {}
        defaults |= getattr(LOSS_MODELS.get(model or ""), "link_keys", {})
    implied = {k: v for k, v in defaults.items() if getattr(spec, k) == getattr(_PLAIN, k)}
    settings: dict[str, Any] = implied | written
    settings["loss_options"] = {**options, **written.get("loss_options", {})}
    settings["mac_options"] = {**mac_options, **written.get("mac_options", {})}
    return replace(spec, **settings)


@dataclass
class Timeline:
    """What the timeline does to each link, to each node and to the broker."""

    #: Each link's first settings, and its later ones.
    first: dict[Edge, LinkSpec]
    changes: dict[Edge, Changes] = field(default_factory=dict)
    incarnations: dict[str, list[Incarnation]] = field(default_factory=dict)
    #: When the broker stops, and when it is back.
    broker_outages: list[tuple[float, float]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def resolve_timeline(events: list[Event], links: Links, horizon: float) -> Timeline:
    """Check every event, and keep those that fall before the run's last deadline."""
    layout = links.layout
    timeline = Timeline(dict(links.specs), incarnations={n: [Incarnation()] for n in layout.roles})
    settings, current = links.copy(), dict(links.specs)
    partitions: list[set[str]] = []
    measured_until = dict.fromkeys(links.measured, math.inf)
    for index, event in sorted(enumerate(events), key=lambda pair: pair[1].at):
        key = f"timeline.{index}"
        _check_keys(event, key)
        nodes = layout.select(event.nodes, f"{key}.nodes")
        if event.action in ("kill", "restart"):
            for name in nodes:
                _kill_or_restart(timeline.incarnations[name], event, f'{key}: "{name}"')
        elif event.action == "restart_broker":
            if timeline.broker_outages and event.at < timeline.broker_outages[-1][1]:
                raise ScenarioError(f"{key}: the broker is still down at {event.at:g} s")
            timeline.broker_outages.append((event.at, event.at + event.down))
        else:
            if event.action == "link":
                settings.apply(event, key)
                for edge in links.measured - settings.measured:
                    measured_until[edge] = min(measured_until[edge], event.at)
            elif event.action == "partition":
                partitions.append(set(nodes))
            else:
                partitions = _healed(partitions, set(nodes), key)
            severed = cache(partial(replace, cut=True))
            for edge, spec in settings.specs.items():
                if any((edge[0] in side) != (edge[1] in side) for side in partitions):
                    spec = severed(spec)
                if spec is not current[edge] and spec != current[edge]:
                    current[edge] = spec
                    timeline.changes[edge] = (*timeline.changes.get(edge, ()), (event.at, spec))
        if event.at > horizon:
            timeline.notes.append(f"{key} does not happen: the run ends at {horizon:g} s")
    for edge, until in measured_until.items():
        schedule = LinkSchedule(links.specs[edge], timeline.changes.get(edge, ()))
        losses = [loss for loss in layout.losses[edge] if loss[0] <= horizon]
        timeline.first[edge] = links.specs[edge].with_loss(losses[0][1])
        if changes := _with_losses(schedule, losses, until):
            timeline.changes[edge] = changes
    if links.measured and layout.measured_until < horizon:
        timeline.notes.append(
            f"the measurements of network.trace end {layout.measured_until:g} s into the run, and "
            "each link then keeps its last loss"
        )
    timeline.broker_outages = [down for down in timeline.broker_outages if down[0] <= horizon]
    for name, incarnations in timeline.incarnations.items():
        begun = (incarnation for incarnation in incarnations if incarnation.since <= horizon)
        timeline.incarnations[name] = [
            Incarnation(one.since) if one.until > horizon else one for one in begun
        ]
    return timeline


def _with_losses(
    schedule: LinkSchedule, losses: list[tuple[float, float]], until: float
) -> Changes:
    """A link's changes, with the measured `losses` merged in up to the time `until`."""
    starts = [time for time, _ in losses]

    def at(time: float) -> LinkSpec:
        spec = schedule.at(time)
        return spec.with_loss(losses[bisect_right(starts, time) - 1][1]) if time < until else spec

    times = {*schedule.times, *(time for time in starts[1:] if time < until)}
    return tuple((time, at(time)) for time in sorted(times | ({until} - {math.inf})))


def _check_keys(event: Event, key: str) -> None:
    for name in sorted(
        event.model_fields_set - {"at", "action"} - _EVENT_KEYS.get(event.action, {"nodes"})
    ):
        written = Event.model_fields[name].alias or name
        raise ScenarioError(f'{key}: action = "{event.action}" takes no key "{written}"')
    if event.action in ("kill", "restart", "partition") and not event.nodes:
        raise ScenarioError(f'{key}: action = "{event.action}" needs nodes')


def _kill_or_restart(incarnations: list[Incarnation], event: Event, who: str) -> None:
    running = incarnations[-1].until == Incarnation().until
    if event.action == "kill" and not running:
        raise ScenarioError(f"{who} is already down at {event.at:g} s")
    if running:
        incarnations[-1] = replace(incarnations[-1], until=event.at)
    if event.action == "restart":
        incarnations.append(Incarnation(event.at))


def _healed(partitions: list[set[str]], nodes: set[str], key: str) -> list[set[str]]:
    remaining = [side for side in partitions if nodes and side != nodes]
    if len(remaining) == len(partitions):
        raise ScenarioError(f"{key}: there is no such partition to heal")
    return remaining


@dataclass(frozen=True)
class Fabric:
    """The network as built: its nodes, its links through the whole run, and its radios."""

    layout: Layout
    wiring: Wiring
    #: Each link's first settings, and its later ones. Reverse links are included.
    specs: Mapping[Edge, LinkSpec]
    changes: Mapping[Edge, Changes]
    #: Whether every link has a reverse link.
    feedback: bool = False

    def link_schedule(self, edge: Edge) -> tuple[LinkSpec, Changes]:
        return self.specs[edge], self.changes.get(edge, ())

    def settings(self, edge: Edge) -> list[LinkSpec]:
        """All the settings that a link has at any time."""
        return [self.specs[edge], *(spec for _, spec in self.changes.get(edge, ()))]

    def works(self, edge: Edge) -> bool:
        """Whether a link can deliver anything at any time."""
        return not all(map(_dead, self.settings(edge)))

    def link_plan(self, edge: Edge) -> LinkPlan:
        first, changes = self.link_schedule(edge)
        return LinkPlan(first, tuple(changes))

    @cached_property
    def radios(self) -> dict[str, RadioSpec]:
        """The radio of each node that sends at a rate. A receiver's serves its reverse links."""
        radios = {}
        for name, next_hops in self.wiring.next_hops.items():
            edges = ((name, other) for other in next_hops or self.wiring.senders[name])
            schedules = (self.link_schedule(edge) for edge in edges if edge in self.specs)
            distinct = {(id(spec), id(changes)): (spec, changes) for spec, changes in schedules}
            if radio := RadioSpec.of(distinct.values()):
                radios[name] = radio
        return radios

    @cached_property
    def routes(self) -> Routes:
        """The shortest paths over the links that work."""
        return Routes(self.layout, list(filter(self.works, self.layout.edges)))


def _dead(link: LinkSpec) -> bool:
    total_loss = (all(link.trace) if link.trace else link.loss == 1) and link.loses_by_keys
    return link.cut or link.rate == 0 or total_loss
