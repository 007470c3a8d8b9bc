"""When each step is due.

A step waits for those before it, for the time that their packets spend on the links, and for one
`hold` more. The default hold shares evenly among the hops what the links leave of the timeout.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby

from launch.network.fabric import Fabric
from launch.network.layout import Edge
from launch.network.schedule.pace import Pace, loads, paces
from launch.network.schedule.steps import Step, last_steps
from nodes.specs import Role, SendSpec

#: If the links use up the timeout, the hops still share this much of it.
LEAST_SHARE = 0.05


@dataclass(frozen=True)
class Limits:
    #: The shortest of any receiver.
    timeout: float
    #: For each node that is given a hold of its own. It covers the rates of the node's links too.
    holds: Mapping[str, float]
    #: Bytes in a mix.
    packet_size: int


@dataclass(frozen=True)
class Timing:
    #: After a window's end.
    times: dict[Step, float]
    hold: float
    #: When all packets could have reached the receivers, if no node waited for missing ones: by
    #: the links' delays alone, and with their rates.
    delays: float
    soonest: float
    #: The packets that each node sends of a generation, and the links that take time over them.
    packets: dict[str, float]
    paces: dict[Edge, Pace]


def time_steps(
    steps: list[Step], fabric: Fabric, sends: Mapping[str, SendSpec], limits: Limits
) -> Timing:
    """`steps` has each one after all that it waits for."""
    last, timeout = last_steps(steps), limits.timeout
    load = loads(last, sends, limits.packet_size)
    packets = {name: sum(load[step] for step in final.so_far()) for name, final in last.items()}
    slow = paces(fabric, packets, limits.packet_size, timeout)

    def arrival(earlier: Step, hearer: str, times: Mapping[Step, float], allowed: float) -> float:
        """Of a step's last packet, with the `allowed` share of the time that rates take."""
        edge, sent, free = (earlier.node, hearer), times[earlier], 0.0
        for turn in earlier.so_far() if allowed and edge in slow else ():
            start = max(free, times[turn])
            sent = start + allowed * slow[edge].time(load[turn])
            free = start + allowed * slow[edge].each * load[turn]
        return sent + fabric.specs[edge].delay + fabric.specs[edge].jitter

    def due(hold: float, allowed: float, holds: Mapping[str, float]) -> dict[Step, float]:
        times = {step: 0.0 for step in steps if step.previous is None}
        for _, group in groupby(steps, lambda step: step.lockstep or step):
            together, latest = [step for step in group if step.previous], 0.0
            for step in together:
                share = 0.0 if step.node in holds else allowed
                arrivals = (arrival(earlier, step.node, times, share) for earlier in step.after)
                ready = max([times[step.previous or step], *arrivals])
                latest = max(latest, ready + holds.get(step.node, hold))
            times |= dict.fromkeys(together, latest)
        return times

    hops: dict[Step, int] = {}
    for step in steps:
        hops[step] = 1 + max(hops[s] for s in (step.previous, *step.after)) if step.previous else 0
    ends = [last[name] for name in fabric.layout.having(Role.RECEIVER)]
    delays = max(map(due(0.0, 0.0, {}).__getitem__, ends))
    soonest = max(map(due(0.0, 1.0, {}).__getitem__, ends)) if slow else delays
    # Rates that do not fit get equal shares of what they need, so that something comes through.
    room = max((1 - LEAST_SHARE) * timeout - delays, 0.0)
    allowed = 1.0 if soonest - delays <= room else room / (soonest - delays)
    hold = max(timeout - soonest, LEAST_SHARE * timeout, 1e-3) / max(hops[end] for end in ends)
    return Timing(due(hold, allowed, limits.holds), hold, delays, soonest, packets, slow)
