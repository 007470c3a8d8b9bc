"""A signal clock that follows live data.

The *frontier* is the time of the median station's newest sample. The clock hurries up to it, runs
on for half of `latency`, and then stands. So a backlog is worked off, data that are played fast
are followed, an outage of the server lets no deadline pass, and no single station sets the pace.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

from pydantic import Field

from launch.network.plan import Plan
from nodes.clock import Pace
from nodes.wire.manifest import Record

#: However heavy the traffic, the clock catches up this much faster than the data come.
_MARGIN = 1.25
#: A pace is replaced only if it would go wrong within these wall-clock seconds, as each new one
#: wakes every process.
_FORESIGHT = 0.2
#: Stands for the end of the data, where infinity cannot be sent.
END = 1e12


class Standing(Record):
    """How far one host is."""

    clock: float = Field(0.0, ge=0, le=END)
    #: The frontier of its own stations, and how many of them are flowing.
    frontier: float = Field(0.0, ge=-END, le=END)
    flowing: int = Field(0, ge=0)
    #: Whether a receiver there is behind with its decoding, which hurrying would make worse.
    busy: bool = False

    @classmethod
    def of(cls, clock: float, frontiers: Sequence[float], busy: bool) -> Self:
        frontier = sorted(frontiers)[len(frontiers) // 2] if frontiers else 0.0
        return cls(clock=clock, frontier=min(frontier, END), flowing=len(frontiers), busy=busy)


def joint_frontier(hosts: Iterable[Standing]) -> float | None:
    """The median of the hosts' frontiers, each counted by its stations. Of two, the later."""
    ordered = sorted((host.frontier, host.flowing) for host in hosts)
    remaining = sum(flowing for _, flowing in ordered) // 2
    for frontier, flowing in ordered:
        if (remaining := remaining - flowing) < 0:
            return frontier
    return None


@dataclass(frozen=True)
class Pacer:
    #: Signal seconds a second: as the data come, and when catching up.
    speed: float
    haste: float
    #: How far the clock runs past the frontier, and where the data end.
    slack: float
    end: float

    @classmethod
    def of(cls, plan: Plan) -> Self:
        haste, manifest = max(_MARGIN * plan.speed, plan.easy_speed), plan.manifest
        return cls(plan.speed, haste, manifest.latency / 2, manifest.duration)

    def standing(self, moment: float, signal_time: float) -> Pace:
        return Pace(moment, self.speed, signal_time, self.haste, signal_time, signal_time)

    def revised(self, pace: Pace, moment: float, hosts: Sequence[Standing]) -> Pace | None:
        """The pace from `moment` on, or None if the present one will do.

        Every host does this with what all say, and jumps to any clock that is ahead of its own.
        """
        own = pace.reading(moment)
        now = max(own, *(host.clock for host in hosts))
        goal, limit = now, max(now, pace.limit)
        if (frontier := joint_frontier(hosts)) is not None:
            goal, limit = max(now, frontier), max(now, frontier + self.slack)
            if limit >= self.end:
                limit = math.inf
        if any(host.busy for host in hosts):
            goal = limit = now
        wanted = Pace(moment, self.speed, now, self.haste, goal, limit)
        soon = moment + _FORESIGHT
        same = math.isclose(wanted.reading(soon), pace.reading(soon), rel_tol=0, abs_tol=1e-3)
        return None if same else wanted
