"""The network as a directed graph: the order in which data flow, and each node's route.

`wire` sorts the nodes topologically. Inside a cycle no such order exists, so there a node counts as
upstream of another if it is further from a receiver. `Routes` adds shortest paths, which only
networks with cycles, or with sensors that relay, need.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from graphlib import TopologicalSorter

import numpy as np

from launch.network.layout import Edge, Layout
from nodes.specs import Role


@dataclass(frozen=True)
class Wiring:
    """Each node's neighbours, and the order in which the nodes send."""

    #: Every node, with upstream ones first.
    order: list[str]
    #: For each node: its senders, its next hops, and those of its senders that are upstream.
    senders: dict[str, list[str]]
    next_hops: dict[str, list[str]]
    upstream: dict[str, set[str]]
    #: For each node, the most hops by which data come to it from upstream.
    hops: dict[str, int]
    #: The links that are part of a cycle.
    cyclic: set[Edge]
    #: Nodes with no path to a receiver, and receivers with none from a sensor.
    stranded: list[str]
    unreached: list[str]


def wire(layout: Layout) -> Wiring:
    """Analyse a layout. It does without networkx, whose import would add 0.13 s to a command."""
    senders, next_hops = _neighbours(layout.roles, layout.edges)
    receivers = layout.having(Role.RECEIVER)
    distance = hops_from(receivers, senders)
    reached = hops_from(layout.having(Role.SENSOR), next_hops)
    cycle = _components(next_hops, senders)
    cyclic = {(a, b) for a, b in layout.edges if cycle[a] == cycle[b]}
    # Sensors equally far from a receiver send at the same time; such relays, one after another.
    priority = {
        name: (-distance.get(name, math.inf), 0 if role is Role.SENSOR else index + 1)
        for index, (name, role) in enumerate(layout.roles.items())
    }
    before = {
        name: [u for u in its if cycle[u] != cycle[name] or priority[u] < priority[name]]
        for name, its in senders.items()
    }
    order = list(TopologicalSorter(before).static_order())
    upstream = {name: set(its) for name, its in before.items()}
    hops: dict[str, int] = {}
    for name in order:
        hops[name] = 1 + max((hops[u] for u in upstream[name]), default=0) if senders[name] else 0
    stranded = [name for name in layout.roles if name not in distance]
    unreached = [name for name in receivers if name not in reached]
    return Wiring(order, senders, next_hops, upstream, hops, cyclic, stranded, unreached)


def hops_from(starts: Iterable[str], neighbours: Mapping[str, Collection[str]]) -> dict[str, int]:
    """The fewest hops from any of `starts` to each node that can be reached."""
    hops = dict.fromkeys(starts, 0)
    for name in (queue := list(hops)):
        for neighbour in neighbours[name]:
            if neighbour not in hops:
                hops[neighbour] = hops[name] + 1
                queue.append(neighbour)
    return hops


def levels(names: Collection[str], edges: Iterable[Edge]) -> dict[str, int]:
    """Number the nodes so that every edge leads to a higher level, unless it is part of a cycle.

    >>> levels("abcd", [("a", "b"), ("b", "c"), ("c", "b"), ("c", "d"), ("a", "d")])
    {'a': 0, 'b': 1, 'c': 1, 'd': 2}
    """
    senders, next_hops = _neighbours(names, edges)
    cycle, level = _components(next_hops, senders), dict.fromkeys(names, 0)
    for name, root in cycle.items():
        above = (level[cycle[u]] + 1 for u in senders[name] if cycle[u] != root)
        level[root] = max(level[root], max(above, default=0))
    return {name: level[cycle[name]] for name in names}


def _neighbours(
    names: Collection[str], edges: Iterable[Edge]
) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """Each node's senders, and its next hops."""
    senders: dict[str, list[str]] = {name: [] for name in names}
    next_hops: dict[str, list[str]] = {name: [] for name in names}
    for sender, next_hop in edges:
        senders[next_hop].append(sender)
        next_hops[sender].append(next_hop)
    return senders, next_hops


def _components(
    next_hops: Mapping[str, list[str]], senders: Mapping[str, list[str]]
) -> dict[str, str]:
    """For each node, a representative of its strongly connected component (Kosaraju).

    The components come in topological order.
    """
    finished, seen = [], set[str]()
    stack = [("", iter(next_hops))]
    while stack:
        name = next((name for name in stack[-1][1] if name not in seen), None)
        if name is None:
            finished.append(stack.pop()[0])
        else:
            seen.add(name)
            stack.append((name, iter(next_hops[name])))
    component: dict[str, str] = {}
    for root in reversed(finished[:-1]):
        for name in (queue := [root]):
            if name not in component:
                component[name] = root
                queue += senders[name]
    return component


class Routes:
    """Each node's best path to each receiver: through the fewest sensors, then the fewest hops.

    `edges` are the links that can deliver anything at some time.
    """

    def __init__(self, layout: Layout, edges: list[Edge]) -> None:
        # SciPy is slow to import, and most networks need no routes.
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import dijkstra

        self.next_hops: dict[str, list[str]] = {name: [] for name in layout.roles}
        for sender, next_hop in edges:
            self.next_hops[sender].append(next_hop)
        self.receivers = layout.having(Role.RECEIVER)
        self._names = list(layout.roles)
        self._index = index = {name: number for number, name in enumerate(self._names)}
        count = len(index)
        ends = np.array([(index[a], index[b]) for a, b in edges], np.int32).reshape(-1, 2)
        weights = np.array([count if role is Role.SENSOR else 1 for role in layout.roles.values()])
        backwards = csr_array((weights[ends[:, 1]], (ends[:, 1], ends[:, 0])), (count, count))
        #: Both are (receivers, nodes).
        self._cost, self._next = dijkstra(
            backwards, indices=[index[name] for name in self.receivers], return_predecessors=True
        )

    def leads(self, node: str, receiver: str) -> bool:
        """Whether there is a path from the node to the receiver."""
        return bool(self._cost[self.receivers.index(receiver), self._index[node]] < np.inf)

    def tree(self, receiver: str) -> Iterator[Edge]:
        """Each node with a path to `receiver` and its next hop, the furthest nodes first."""
        row = self.receivers.index(receiver)
        following = self._next[row].tolist()
        for node in np.argsort(-self._cost[row], kind="stable").tolist():
            if following[node] >= 0:
                yield self._names[node], self._names[following[node]]

    def nearer(self, edges: list[Edge]) -> list[bool]:
        """For each link, whether it ends nearer to some receiver than it starts."""
        senders, next_hops = ([self._index[edge[end]] for edge in edges] for end in (0, 1))
        nearer = np.zeros(len(edges), bool)
        for cost in self._cost:
            nearer |= cost[next_hops] < cost[senders]
        return [*nearer.tolist()]
