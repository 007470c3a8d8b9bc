"""The energy that each node's radios draw, from their time in each state and a table of powers.

A radio is *sending* while a frame of its own is on air. It is *listening* while it waits to send or
for an acknowledgement, and whenever another node may send to it: always, unless its MAC knows
better. At all other times it is *idle*. A node that is down draws nothing.

All nodes are metered over the same time: the signal's length, or until the last packet if that is
later.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from broker.links import RadioCounts
from launch.network.plan import Plan
from launch.scenario.schema import Energy
from nodes.counters import Counters


@dataclass(frozen=True)
class Meter:
    powers: Energy
    #: For each node and each of its radios, the share of the time for which that listens.
    listening: Mapping[str, Mapping[int | None, float]]
    #: The seconds that are metered.
    span: float
    #: The signal's length. A live or interrupted run has only its span to go by.
    signal: float

    @classmethod
    def of(cls, plan: Plan, counters: Iterable[Counters], complete: bool) -> Self:
        last = max((r.until for each in counters for r in radios_of(each).values()), default=0.0)
        duration = plan.manifest.duration if complete and not plan.manifest.live else 0.0
        return cls(plan.scenario.energy, plan.listening, max(last, duration), duration or last)

    def joules(self, name: str, incarnations: Sequence[Counters]) -> float | None:
        """None for a node without a radio."""
        if name not in self.listening:
            return None
        powers, millijoules = self.powers, []
        for counters in incarnations:
            up = max(min(counters.incarnation.until, self.span) - counters.incarnation.since, 0.0)
            for key, share in self.listening[name].items():
                radio = radios_of(counters).get(key, RadioCounts())
                on = max(min(share * up + radio.awake, up), radio.air_time)
                millijoules += [
                    powers.sending * radio.air_time,
                    powers.listening * (on - radio.air_time),
                    powers.idle * max(up - on, 0.0),
                ]
        return round(math.fsum(millijoules) / 1000, 9)


def radios_of(counters: Counters) -> dict[int | None, RadioCounts]:
    """A node's radios by their channels. None is that of its links without a MAC."""
    radios: dict[int | None, RadioCounts] = {None: counters.radio} if counters.radio else {}
    radios.update(counters.radios.items())
    return radios
