"""The network as a graph: which way data flow, and who has a path to whom."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from graphlib import TopologicalSorter

from launch.network.layout import Edge, Layout
from nodes.specs import Role


@dataclass(frozen=True)
class Wiring:
    """Within a cycle, upstream means further from a receiver."""

    #: Every node, with upstream ones first.
    order: list[str]
    #: For each node: all that it hears, all that hear it, and those upstream that it hears.
    heard: dict[str, list[str]]
    hearers: dict[str, list[str]]
    upstream: dict[str, set[str]]
    #: The most times that a packet can have been mixed on leaving each node, going downstream.
    hops: dict[str, int]
    #: The links that are part of a cycle.
    cyclic: set[Edge]
    #: Nodes with no path to a receiver, and receivers with none from a sensor.
    stranded: list[str]
    unreached: list[str]


def wire(layout: Layout) -> Wiring:
    """The walks are our own, since importing networkx would add 0.13 s to every command."""
    heard: dict[str, list[str]] = {name: [] for name in layout.roles}
    hearers: dict[str, list[str]] = {name: [] for name in layout.roles}
    for sender, hearer in layout.edges:
        heard[hearer].append(sender)
        hearers[sender].append(hearer)
    receivers = layout.having(Role.RECEIVER)
    distance = hops_from(receivers, heard)
    reached = hops_from(layout.having(Role.SENSOR), hearers)
    cycle = _components(hearers, heard)
    cyclic = {(a, b) for a, b in layout.edges if cycle[a] == cycle[b]}
    # Sensors equally far out mix at the same moment; such relays take turns.
    turn = {
        name: (-distance.get(name, math.inf), 0 if role is Role.SENSOR else index + 1)
        for index, (name, role) in enumerate(layout.roles.items())
    }
    before = {
        name: [u for u in senders if cycle[u] != cycle[name] or turn[u] < turn[name]]
        for name, senders in heard.items()
    }
    order = list(TopologicalSorter(before).static_order())
    upstream = {name: set(senders) for name, senders in before.items()}
    hops: dict[str, int] = {}
    for name in order:
        hops[name] = 1 + max((hops[u] for u in upstream[name]), default=0) if heard[name] else 0
    stranded = [name for name in layout.roles if name not in distance]
    unreached = [name for name in receivers if name not in reached]
    return Wiring(order, heard, hearers, upstream, hops, cyclic, stranded, unreached)


def hops_from(starts: Iterable[str], neighbours: Mapping[str, Collection[str]]) -> dict[str, int]:
    """The fewest hops from any of `starts` to each node that can be reached."""
    hops = dict.fromkeys(starts, 0)
    for name in (queue := list(hops)):
        for neighbour in neighbours[name]:
            if neighbour not in hops:
                hops[neighbour] = hops[name] + 1
                queue.append(neighbour)
    return hops


def _components(hearers: Mapping[str, list[str]], heard: Mapping[str, list[str]]) -> dict[str, str]:
    """For each node, one that stands for its strongly connected component (Kosaraju)."""
    finished, seen = [], set[str]()
    stack = [("", iter(hearers))]
    while stack:
        name = next((name for name in stack[-1][1] if name not in seen), None)
        if name is None:
            finished.append(stack.pop()[0])
        else:
            seen.add(name)
            stack.append((name, iter(hearers[name])))
    component: dict[str, str] = {}
    for root in reversed(finished[:-1]):
        for name in (queue := [root]):
            if name not in component:
                component[name] = root
                queue += heard[name]
    return component
