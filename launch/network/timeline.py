"""The timeline, sorted out into what each link, each node and the broker go through."""

from dataclasses import dataclass, field, replace
from functools import cache, partial

from broker.links import LinkSpec
from launch.errors import ScenarioError
from launch.network.layout import Edge
from launch.network.links import Links
from launch.scenario.schema import Event, LinkEntry
from nodes.specs import Life

_KEYS = {"link": set(LinkEntry.model_fields), "restart_broker": {"down"}}


@dataclass
class Timeline:
    changes: dict[Edge, tuple[tuple[float, LinkSpec], ...]] = field(default_factory=dict)
    lives: dict[str, list[Life]] = field(default_factory=dict)
    #: When the broker goes, and when it is back.
    broker_outages: list[tuple[float, float]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def sort_out(events: list[Event], links: Links, horizon: float) -> Timeline:
    """Check every event, and keep those that fall before the run's last deadline."""
    layout = links.layout
    timeline = Timeline(lives={name: [Life()] for name in layout.roles})
    settings, current = links.copy(), dict(links.specs)
    partitions: list[set[str]] = []
    for index, event in sorted(enumerate(events), key=lambda pair: pair[1].at):
        key = f"timeline.{index}"
        _check_keys(event, key)
        nodes = layout.select(event.nodes, f"{key}.nodes")
        if event.action in ("kill", "restart"):
            for name in nodes:
                _kill_or_restart(timeline.lives[name], event, f'{key}: "{name}"')
        elif event.action == "restart_broker":
            if timeline.broker_outages and event.at < timeline.broker_outages[-1][1]:
                raise ScenarioError(f"{key}: the broker is still down at {event.at:g} s")
            timeline.broker_outages.append((event.at, event.at + event.down))
        else:
            if event.action == "link":
                settings.apply(event, key)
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
    timeline.broker_outages = [down for down in timeline.broker_outages if down[0] <= horizon]
    for name, lives in timeline.lives.items():
        begun = (life for life in lives if life.since <= horizon)
        timeline.lives[name] = [Life(one.since) if one.until > horizon else one for one in begun]
    return timeline


def _check_keys(event: Event, key: str) -> None:
    for name in sorted(
        event.model_fields_set - {"at", "action"} - _KEYS.get(event.action, {"nodes"})
    ):
        written = Event.model_fields[name].alias or name
        raise ScenarioError(f'{key}: action = "{event.action}" takes no key "{written}"')
    if event.action in ("kill", "restart", "partition") and not event.nodes:
        raise ScenarioError(f'{key}: action = "{event.action}" needs nodes')


def _kill_or_restart(lives: list[Life], event: Event, who: str) -> None:
    running = lives[-1].until == Life().until
    if event.action == "kill" and not running:
        raise ScenarioError(f"{who} is already down at {event.at:g} s")
    if running:
        lives[-1] = replace(lives[-1], until=event.at)
    if event.action == "restart":
        lives.append(Life(event.at))


def _healed(partitions: list[set[str]], nodes: set[str], key: str) -> list[set[str]]:
    remaining = [side for side in partitions if nodes and side != nodes]
    if len(remaining) == len(partitions):
        raise ScenarioError(f"{key}: there is no such partition to heal")
    return remaining
