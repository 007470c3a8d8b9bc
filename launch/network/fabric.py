"""The network as it is built: its nodes, its links through the whole run, and its radios."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

from broker.links import LinkSpec, RadioSpec
from launch.network.layout import Edge, Layout
from launch.network.wiring import Wiring
from nodes.specs import LinkPlan

if TYPE_CHECKING:
    from launch.network.routes import Routes

Changes: TypeAlias = tuple[tuple[float, LinkSpec], ...]


@dataclass(frozen=True)
class Fabric:
    layout: Layout
    wiring: Wiring
    #: At the start, and later. Under feedback they include the ways back.
    specs: Mapping[Edge, LinkSpec]
    changes: Mapping[Edge, Changes]

    def course(self, edge: Edge) -> tuple[LinkSpec, Changes]:
        return self.specs[edge], self.changes.get(edge, ())

    def settings(self, edge: Edge) -> list[LinkSpec]:
        """All that a link has at any time."""
        return [self.specs[edge], *(spec for _, spec in self.changes.get(edge, ()))]

    def works(self, edge: Edge) -> bool:
        """Whether a link can deliver anything at any time."""
        return not all(map(_dead, self.settings(edge)))

    def link_plan(self, edge: Edge) -> LinkPlan:
        return LinkPlan(*self.course(edge))

    @cached_property
    def radios(self) -> dict[str, RadioSpec]:
        """For each node that sends at a rate. One that sends only reports goes by its ways back."""
        radios = {}
        for name, hearers in self.wiring.hearers.items():
            edges = ((name, other) for other in hearers or self.wiring.heard[name])
            courses = (self.course(edge) for edge in edges if edge in self.specs)
            distinct = {(id(spec), id(changes)): (spec, changes) for spec, changes in courses}
            if radio := RadioSpec.of(distinct.values()):
                radios[name] = radio
        return radios

    @cached_property
    def routes(self) -> "Routes":
        """Paths over the links that work. It needs SciPy, which is slow to import."""
        from launch.network.routes import Routes

        return Routes(self.layout, list(filter(self.works, self.layout.edges)))


def _dead(link: LinkSpec) -> bool:
    total_loss = link.loss == 1 and link.trace is None and link.loss_model is None
    return link.cut or link.rate == 0 or total_loss
