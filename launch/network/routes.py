"""Each node's best path to each receiver: through the fewest sensors, and then the fewest hops."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from launch.network.layout import Edge, Layout
from nodes.specs import Role


class Routes:
    """Paths over `edges`, which are the links that can ever deliver anything."""

    def __init__(self, layout: Layout, edges: list[Edge]) -> None:
        self.hearers: dict[str, list[str]] = {name: [] for name in layout.roles}
        for sender, hearer in edges:
            self.hearers[sender].append(hearer)
        self.receivers = layout.having(Role.RECEIVER)
        self._names = list(layout.roles)
        self._index = index = {name: number for number, name in enumerate(self._names)}
        count = len(index)
        ends = np.array([(index[a], index[b]) for a, b in edges], np.int32).reshape(-1, 2)
        toll = np.array([count if role is Role.SENSOR else 1 for role in layout.roles.values()])
        backwards = csr_array((toll[ends[:, 1]], (ends[:, 1], ends[:, 0])), (count, count))
        #: Both are (receivers, nodes).
        self._cost, self._next = dijkstra(
            backwards, indices=[index[name] for name in self.receivers], return_predecessors=True
        )

    def leads(self, node: str, receiver: str) -> bool:
        """Whether there is a path."""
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
        senders, hearers = ([self._index[edge[end]] for edge in edges] for end in (0, 1))
        nearer = np.zeros(len(edges), bool)
        for cost in self._cost:
            nearer |= cost[hearers] < cost[senders]
        return [*nearer.tolist()]
