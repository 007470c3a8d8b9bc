"""What a topology builds: named nodes with roles and positions, and the links between them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

import numpy as np
from numpy.typing import ArrayLike

from gfcore.arrays import Floats
from gfcore.clustering import principal_axes
from launch.errors import ScenarioError, suggestion
from launch.scenario.schema import LinkEntry
from launch.scenario.tables import Names
from nodes.specs import Role

MAX_LINKS = 200_000

Edge = tuple[str, str]


@dataclass
class Layout:
    """It starts with the sensors and the listed nodes, and a topology adds the rest."""

    roles: dict[str, Role] = field(default_factory=dict)
    positions: dict[str, tuple[float, float]] = field(default_factory=dict)
    #: (sender, next hop), as an ordered set.
    edges: dict[Edge, None] = field(default_factory=dict)
    #: Other names of nodes: a sensor's trace id.
    aliases: dict[str, str] = field(default_factory=dict)
    #: From a topology that was measured: the losses of its links in both directions, each with the
    #: time from which it holds, and the time at which the measurements end.
    losses: dict[Edge, list[tuple[float, float]]] = field(default_factory=dict)
    measured_until: float = math.inf

    def having(self, role: Role | str) -> list[str]:
        role = Role(role)
        return [name for name, its in self.roles.items() if its is role]

    def add(self, name: str, role: Role | str) -> None:
        if name in self.roles:
            raise ScenarioError(
                f'"{name}" is the name of a {self.roles[name]} and of a {role}; '
                f"list the {role} under another name in [[network.nodes]]"
            )
        self.roles[name] = Role(role)

    def add_numbered(self, stem: str, role: Role | str, count: int) -> list[str]:
        names = [stem] if count == 1 else [f"{stem}{number + 1}" for number in range(count)]
        for name in names:
            self.add(name, role)
        return names

    def connect(self, edges: Iterable[Edge]) -> None:
        for sender, next_hop in edges:
            if self.roles[sender] is Role.RECEIVER:
                raise ScenarioError(
                    f'network.links: the receiver "{sender}" cannot send data; it sends only '
                    "reports, under network.feedback"
                )
            if next_hop not in self.roles or next_hop == sender:
                raise ScenarioError(
                    f'network.topology: "{sender}" cannot be linked to "{next_hop}"'
                )
            self.edges[sender, next_hop] = None
            if len(self.edges) > MAX_LINKS:
                raise ScenarioError(
                    f"the network has over {MAX_LINKS:,} links; shorten network.radio_range, "
                    "or list fewer"
                )

    def select(self, names: Names, key: str) -> list[str]:
        """The nodes meant by names, patterns, or @sensors, @relays and @receivers."""
        groups = {f"@{role}s": role for role in Role}
        chosen: dict[str, None] = {}
        for name in [names] if isinstance(names, str) else names:
            if name in self.roles or name in self.aliases:
                found = [name if name in self.roles else self.aliases[name]]
            elif name in groups:
                found = self.having(groups[name])
            else:
                found = [node for node in self.roles if fnmatchcase(node, name)]
            if not found:
                hint = suggestion(name, [*self.roles, *groups])
                raise ScenarioError(f'{key}: no node "{name}"{hint}')
            chosen |= dict.fromkeys(found)
        return list(chosen)

    def pairs(self, entry: LinkEntry, key: str) -> list[Edge]:
        """The pairs of nodes that a link entry names, whether or not they are linked."""
        senders = self.select(entry.senders, f"{key}.from")
        next_hops = self.select(entry.receivers, f"{key}.to")
        if len(senders) * len(next_hops) > MAX_LINKS and self.edges:
            first, second = set(senders), set(next_hops)
            known = [*self.edges, *(edge[::-1] for edge in self.edges)]
            pairs = [(a, b) for a, b in known if a in first and b in second]
        else:
            pairs = [(a, b) for a in senders for b in next_hops if a != b]
        return pairs + [(b, a) for a, b in pairs] if entry.both_ways else pairs

    def points(self, names: Iterable[str]) -> Floats:
        return np.array([self.positions[name] for name in names], float).reshape(-1, 2)

    def frame(self) -> tuple[Floats, Floats, float]:
        """Unit vectors along and across the sensors, and a handy distance between hops."""
        sensors = self.points(self.having(Role.SENSOR))
        # Beside a single sensor the hops run east, which suits a page.
        along, across = principal_axes(sensors) if len(sensors) > 1 else np.eye(2)[::-1]
        return along, across, float(np.ptp(sensors @ along)) / 8 or 10.0

    def place(self, name: str, point: ArrayLike) -> None:
        """Give a node a position, unless it has one."""
        x, y = np.round(np.asarray(point, float), 3).tolist()
        self.positions.setdefault(name, (x, y))

    def place_row(self, names: list[str], hop: float) -> None:
        """Line nodes up beside the sensors, `hop` steps away."""
        along, across, step = self.frame()
        sensors = self.points(self.having(Role.SENSOR))
        centre = sensors.mean(axis=0)
        edge = centre + across * (((sensors - centre) @ across).max() + hop * step)
        spacing = step * min(2.0, 8 / len(names))
        for index, name in enumerate(names):
            self.place(name, edge + along * spacing * (index - (len(names) - 1) / 2))
