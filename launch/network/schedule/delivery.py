"""Whether a schedule brings each receiver every source that has a path to it.

In a large field, the rank that random mixes deliver is the maximum flow from the sources through
the nodes' turns (Ho and others, 2006), where a turn is a broadcast with its packets as capacity.

That bound holds only for mixes that are uniformly random. A sparse, systematic or uncoded turn of
fewer packets than its sender's rank may leave out the very row that is needed, so it counts for
nothing here.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow

from launch.network.routes import Routes
from launch.network.schedule.budgets import picks_rows
from launch.network.schedule.sources import Group, Sources
from launch.network.schedule.steps import Step
from nodes.specs import SendSpec

_SUPPLY = 0


def delivers_all(
    last: Mapping[str, Step],
    least: Mapping[str, Step],
    sources: Sources,
    routes: Routes,
    in_time: Callable[[str, str], bool],
    sends: Mapping[str, SendSpec],
    unplanned: bool,
) -> bool:
    """Judge a schedule of single turns. `in_time` says if a sender's mixes make a hearer's turn.

    `least` is the same schedule under the default budgets. A smaller budget is the scenario's
    choice and no fault of the schedule, so it is taken as raised to that. If `unplanned` rows
    can come, a node may hold any source of a cluster, whatever its planned reach.
    """

    def capacity(name: str, group: Group) -> int:
        steps, cluster = (last[name], least[name]), group.clusters[0]
        packets = max(step.packets[cluster] for step in steps)
        held = group.mask.bit_count() if unplanned else max(step.reach[cluster] for step in steps)
        return 0 if packets < held and picks_rows(sends[name]) else packets

    carriers: dict[int, list[str]] = defaultdict(list)
    for name, step in last.items():
        for cluster in step.reach:
            carriers[cluster].append(name)
    for group in sources.groups:
        cluster = group.clusters[0]
        mixes = {name: capacity(name, group) for name in carriers[cluster] if last[name].previous}
        graph, holding = _flow_graph(group, sources, routes, mixes, in_time)
        for receiver in routes.receivers:
            due = sum(
                sources.own[s].bit_count() for s in group.sensors if routes.leads(s, receiver)
            )
            flow = (
                receiver in holding and maximum_flow(graph, _SUPPLY, holding[receiver]).flow_value
            )
            if flow < due:
                return False
    return True


def _flow_graph(
    group: Group,
    sources: Sources,
    routes: Routes,
    mixes: Mapping[str, int],
    in_time: Callable[[str, str], bool],
) -> tuple[csr_array, dict[str, int]]:
    """Return capacities, and the vertex of what each node holds. The next vertex is its turn."""
    holding = {name: 1 + 2 * number for number, name in enumerate(mixes)}
    vertices, edges = 1 + 2 * len(holding), []
    for name, packets in mixes.items():
        turn = holding[name] + 1
        edges.append((holding[name], turn, packets))
        for hearer in routes.hearers[name]:
            if hearer in holding and in_time(name, hearer):
                edges.append((turn, holding[hearer], packets))
    for window, name in enumerate(group.sensors, vertices):
        count = sources.own[name].bit_count()
        edges.append((_SUPPLY, window, count))
        edges += [
            (window, holding[n], count) for n in (name, *routes.hearers[name]) if n in holding
        ]
    tails, heads, capacities = np.array(edges, np.int32).T
    vertices += len(group.sensors)
    return csr_array((capacities, (tails, heads)), (vertices, vertices)), holding
