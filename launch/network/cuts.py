"""From a survey to a model: who hears each sensor, and which cuts its windows must cross.

A network has too many cuts to judge them all, so two kinds are taken. One is a node with all the
nodes whose best paths run through it, which finds a narrow relay. The other is all nodes that lie
some number of hops or more from the receiver. That finds neighbours which each seem able to stand
in for the other, but cannot carry both loads. Every link out of a cut counts, on a best path or
not, if its far end codes the cluster and has a later slot. The model keeps only the riskiest cuts.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Set
from functools import cache, lru_cache

import numpy as np

from gfcore.arrays import Floats
from launch.errors import ScenarioError
from launch.network.layout import Edge
from launch.network.model import (
    BEST,
    WORST,
    Allowance,
    Cut,
    FirstHop,
    Listeners,
    Load,
    Losses,
    LossProfile,
    Model,
    Outlet,
    Trial,
)
from launch.network.survey import Survey

#: The first hops and the cuts that stand for all. More describe an uneven network better, and slow
#: the search.
_FIRST_HOPS, _CUTS = 6, 6
#: The best links of a sender that count. Further ones add next to nothing but time.
_LISTENERS = 4


def make_model(survey: Survey, spread: int, own_header: int) -> Model:
    """The network when sensors interleave over `spread` windows."""
    if not survey.timely:
        raise ScenarioError("auto: no sensor has a usable path to a receiver; check the links")
    allowances = {name: survey.allowance(name, spread) for name in survey.recoders | survey.duties}
    first_hops, cuts = Counter[FirstHop](), Counter[Cut]()
    for receiver in survey.trees:
        sensors = [route[0][0] for route in survey.timely if route[-1][1] == receiver]
        flow = _Flow(survey, receiver, sensors, allowances, spread)
        first_hops.update(map(flow.first_hop, sensors))
        for cut, count in flow.cuts():
            cuts[cut] += count
    owns = {survey.allowance(route[0][0], spread, own=True) for route in survey.timely}
    own = Allowance(
        min(one.size for one in owns),
        min(one.air for one in owns),
        min(one.packets for one in owns),
        min((one.frame for one in owns if one.frame), default=None),
        max(one.frame_overhead for one in owns),
        own_header,
        slotted=any(one.slotted for one in owns),
        delivery=min(one.delivery for one in owns),
    )
    changing = any(len(link) > 1 for hop in first_hops for link in hop.listeners) or any(
        len(link) > 1 for cut in cuts for one, _ in cut.outlets for link in one.listeners
    )
    typical = _riskiest(first_hops, cuts, survey.manifest.window)
    conditions = (BEST, WORST) if changing else (WORST,)
    return Model(survey.sources, survey.manifest.window, own, *typical, conditions)


class _Flow:
    """The ways by which some sensors' windows reach one receiver."""

    def __init__(
        self,
        survey: Survey,
        receiver: str,
        sensors: list[str],
        allowances: Mapping[str, Allowance],
        spread: int,
    ) -> None:
        self._survey, self._allowances, self._spread = survey, allowances, spread
        self._receiver, self._tree = receiver, survey.trees[receiver]
        self._places = {name: survey.manifest.source_indices[name] for name in sensors}
        self._heard_by = cache(self._listeners)

    def first_hop(self, name: str) -> FirstHop:
        cluster, inside = self._places[name][0], {name}
        codes = self._carries(name, cluster) and not self._survey.repairs
        coded = self._outlet(name, cluster, inside) if codes else None
        return FirstHop(self._outside(name, cluster, False, inside), coded)

    def cuts(self) -> Iterator[tuple[Cut, int]]:
        """Each cut, and the sensors behind it."""
        tree, depths = self._tree, Counter[str]()
        behind = {name: {name} for name in tree}
        for name, following in tree.items():
            depths[name] = depths[following] + 1
        for name, following in reversed(tree.items()):
            behind.get(following, set()).update(behind[name])
        levels = ({n for n in tree if depths[n] >= depth} for depth in set(depths.values()))
        sets = {frozenset(nodes): "" for nodes in levels}
        sets |= {frozenset(nodes): name for name, nodes in behind.items()}
        order = {name: number for number, name in enumerate(tree)}
        for nodes, head in sets.items():
            members, clusters = sorted(nodes, key=order.__getitem__), defaultdict(list)
            for name in filter(self._places.__contains__, members):
                clusters[self._places[name][0]].append(name)
            senders = [name for name in members if name in self._allowances]
            for cluster, sensors in clusters.items() if len(nodes) > 1 else ():
                if cut := self._cut(nodes, head, senders, cluster, sensors):
                    yield cut, len(sensors)

    def _cut(
        self, nodes: Set[str], head: str, senders: list[str], cluster: int, sensors: list[str]
    ) -> Cut | None:
        """The ways out of `nodes`. If all their best paths run through one, that is `head`."""
        survey = self._survey
        outlets = {
            name: outlet
            for name in senders
            if name == head or self._carries(name, cluster)
            if (outlet := self._outlet(name, cluster, nodes))
        }
        if head and survey.copies(head):
            # It repeats all that it holds, whether or not that has another way.
            held = (outlets[head].allowance.reach,) * (survey.sources + 1)
            return Cut(((outlets[head], 1),), held, held, copies=survey.copies(head))
        if not head and any(map(survey.copies, outlets)):
            return None
        outlets = {name: outlet for name, outlet in outlets.items() if not survey.copies(name)}
        heard = {name: self._outside(name, cluster, False, nodes) for name in sensors}
        enclosed = [name for name in sensors if not heard[name]]
        if not outlets:
            return None
        return Cut(
            tuple(Counter(outlets.values()).items()),
            self._fullest_lanes(sensors),
            self._fullest_lanes(enclosed),
            tuple(Counter(filter(None, heard.values())).items()),
            survey.repairs or all(survey.sends[name].alone for name in outlets),
        )

    def _outlet(self, name: str, cluster: int, inside: Set[str]) -> Outlet | None:
        listeners = self._outside(name, cluster, True, inside)
        return Outlet(self._allowances[name], listeners) if listeners else None

    def _outside(self, name: str, cluster: int, coded: bool, inside: Set[str]) -> Listeners:
        heard = self._heard_by(name, cluster, coded)
        links = (link for other, link in heard.items() if other not in inside)
        return tuple(sorted(links, key=lambda link: link[WORST].typical)[:_LISTENERS])

    def _listeners(self, name: str, cluster: int, coded: bool) -> dict[str, Losses]:
        """The nodes that hear a sender's pieces or `coded` packets in time to pass them on."""
        survey, best = self._survey, self._tree[name]
        if survey.repairs:
            return {best: (LossProfile(),)}

        def passes_on(other: str) -> bool:
            in_time = not coded or survey.schedule.wait(other) > survey.schedule.wait(name)
            codes = self._carries(other, cluster) and not survey.copies(other)
            return other == self._receiver or (other in self._tree and codes and in_time)

        def keeps_up(edge: Edge) -> bool:
            fast = survey.byte_rate(edge) >= survey.byte_rate((name, best))
            return fast and survey.delivery(edge) > 0

        return {
            other: survey.losses_of((name, other), self._spread, own=not coded)
            for other in survey.wiring.next_hops[name]
            if other == best or (passes_on(other) and keeps_up((name, other)))
        }

    def _carries(self, name: str, cluster: int) -> bool:
        return name in self._survey.recoders and cluster in self._survey.schedule.last[name].reach

    def _fullest_lanes(self, sensors: list[str]) -> tuple[int, ...]:
        return _fullest_lanes(
            tuple(sorted(self._places[n][1] for n in sensors)), self._survey.sources
        )


@lru_cache(256)
def _fullest_lanes(sources: tuple[int, ...], most: int) -> tuple[int, ...]:
    """For 0 to `most` lanes, how many of these sources the fullest lane has.

    >>> _fullest_lanes((0, 2, 3), 4)
    (3, 3, 2, 2, 1)
    """
    places = np.array(sources, np.int64)
    return tuple(
        int(np.bincount(places % max(lanes, 1)).max(initial=0)) for lanes in range(most + 1)
    )


def _riskiest(
    first_hops: Counter[FirstHop], cuts: Counter[Cut], samples: int
) -> tuple[tuple[tuple[FirstHop, float], ...], tuple[tuple[Cut, float], ...]]:
    """The few first hops and cuts that stand for all, each with its share of the sensors.

    They are ranked on one layer of many sizes, of which half the pieces are needed.
    """
    sizes = np.geomspace(8, 4 * samples, 24).astype(np.int64)
    ones, total = np.ones((len(sizes), 1), np.int64), first_hops.total()
    trial = Trial(Load(sizes // 4 + 20, 8 * ones[:, 0], 4 * ones, sizes[:, None], ones), WORST)

    def risk(failures: Floats) -> float:
        # On a log scale, as designs work where failures are rare.
        return round(float(np.log(failures + 1e-5).sum()), 6)

    hops = sorted(first_hops, key=lambda hop: risk(trial.first_hop(hop)))
    groups = np.array_split(np.arange(len(hops)), min(_FIRST_HOPS, len(hops)))
    tightest = sorted(cuts, key=lambda cut: -risk(trial.cut(cut) * cuts[cut] / total))[:_CUTS]
    # Each group of first hops is represented by its riskiest.
    return (
        tuple((hops[its[-1]], sum(first_hops[hops[i]] for i in its) / total) for its in groups),
        tuple((cut, cuts[cut] / total) for cut in tightest),
    )
