"""When each node sends a generation, and what can have reached it by then.

A node waits for those upstream of it, for the delay of their links, and for one `hold` more.
Within a cycle, upstream means further from a receiver.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import networkx as nx

from broker.links import LinkSpec
from launch.network.layout import Edge, Layout
from nodes.specs import Role

#: If link delays use up the timeout, the hops still share this much of it.
LEAST_SHARE = 0.05


@dataclass(frozen=True)
class Schedule:
    #: Every node, with upstream ones first.
    order: list[str]
    #: For each node, all that it hears, and those among them whose mixes it waits for.
    heard: dict[str, list[str]]
    upstream: dict[str, list[str]]
    #: How many times a packet can have been mixed on leaving each node.
    hops: dict[str, int]
    #: Each sender's deadline after a window's end.
    waits: dict[str, float]
    hold: float
    #: Nodes with no path to a receiver, and receivers with none from a sensor.
    stranded: list[str]
    unreached: list[str]


def make_schedule(
    layout: Layout,
    links: Mapping[Edge, LinkSpec],
    timeout: float,
    holds: Mapping[str, float | None],
) -> Schedule:
    """`holds` has each node's own hold, if it is given one."""
    graph = nx.DiGraph()
    graph.add_nodes_from(layout.roles)
    graph.add_edges_from(layout.edges)
    receivers = layout.having(Role.RECEIVER)
    distance = nx.multi_source_dijkstra_path_length(graph.reverse(), receivers)
    reached = nx.multi_source_dijkstra_path_length(graph, layout.having(Role.SENSOR))
    cycle = {n: i for i, nodes in enumerate(nx.strongly_connected_components(graph)) for n in nodes}
    # Sensors equally far out mix at the same moment; such relays take turns.
    turn = {
        name: (-distance.get(name, math.inf), 0 if role is Role.SENSOR else index + 1)
        for index, (name, role) in enumerate(layout.roles.items())
    }
    heard = {name: list(graph.predecessors(name)) for name in layout.roles}
    graph.remove_edges_from(
        [(a, b) for a, b in layout.edges if cycle[a] == cycle[b] and turn[a] >= turn[b]]
    )
    order = list(nx.topological_sort(graph))
    upstream = {name: list(graph.predecessors(name)) for name in order}
    hops: dict[str, int] = {}
    for name in order:
        hops[name] = 1 + max((hops[u] for u in upstream[name]), default=0) if heard[name] else 0

    def waits(hold: float | None) -> dict[str, float]:
        times: dict[str, float] = {}
        for name in order:
            arrivals = (
                (times[u] if u in upstream[name] else 0.0) + link.delay + link.jitter
                for u in heard[name]
                for link in [links[u, name]]
            )
            held = 0.0 if hold is None or not heard[name] else holds.get(name) or hold
            times[name] = max(arrivals, default=0.0) + held
        return times

    delays = waits(None)
    spare = max(timeout - max(delays[name] for name in receivers), LEAST_SHARE * timeout, 1e-3)
    hold = spare / max(1, *(hops[name] for name in receivers))
    stranded = [name for name in layout.roles if name not in distance]
    unreached = [name for name in receivers if name not in reached]
    return Schedule(order, heard, upstream, hops, waits(hold), hold, stranded, unreached)
