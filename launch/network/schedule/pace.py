"""How long a link with a rate takes over a node's packets."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

from broker.links import LinkSpec, busy_time
from broker.links.spec import Changes
from launch.network.fabric import Fabric
from launch.network.layout import Edge
from launch.network.schedule.steps import Step
from nodes.specs import SendSpec


@dataclass(frozen=True)
class Pace:
    """Seconds for a packet alone, and from one packet to the next."""

    first: float = 0.0
    each: float = 0.0

    def time(self, packets: float) -> float:
        """Until the last bit of the last packet has left."""
        return self.first + max(packets - 1, 0) * self.each if packets else 0.0


def loads(last: Mapping[str, Step], sends: Mapping[str, SendSpec], size: int) -> dict[Step, float]:
    """The packets of `size` bytes that each step sends, a budget of bytes allowed for."""
    loads: dict[Step, float] = {}
    for name, final in last.items():
        steps, send = final.so_far(), sends[name]
        loads |= {step: float(sum(step.packets.values())) for step in steps}
        if send.budget_bytes is not None:
            mixing, fit = steps[1:] or steps, send.budget_bytes / size
            totals = sum((Counter(step.packets) for step in mixing), Counter[int]())
            most = {c: fit if send.budget is None else min(fit, n) for c, n in totals.items()}
            for step in mixing:
                loads[step] = sum(step.packets.get(c, 0) * most[c] / totals[c] for c in totals)
    return loads


def paces(
    fabric: Fabric,
    packets: Mapping[str, float],
    size: int,
    timeout: float,
) -> dict[Edge, Pace]:
    """The pace to allow for on each link that has one, behind its sender's radio.

    Where the timeline changes it, that is the slowest at which the sender's `packets` still fit
    the timeout: no deadline can ride out a deeper fade.
    """

    @cache
    def pace_of(spec: LinkSpec) -> Pace:
        if not spec.rate:
            return Pace()
        return Pace(spec.air_bits(size) / spec.rate, busy_time(spec, (), size, 0.0))

    def planned(sender: str, spec: LinkSpec, changes: Changes) -> Pace:
        if spec.rate is None and not changes:
            return Pace()
        settings = spec, *(later for _, later in changes)
        times = {pace: pace.time(packets[sender]) for pace in map(pace_of, settings)}
        fitting = [pace for pace, time in times.items() if time < timeout]
        return max(fitting, key=times.__getitem__, default=min(times, key=times.__getitem__))

    found = {}
    for sender, radio in fabric.radios.items():
        shared = planned(sender, radio.link, radio.changes) if radio.shared else Pace()
        for hearer in fabric.wiring.hearers[sender]:
            link = planned(sender, *fabric.course((sender, hearer)))
            if first := link.first + shared.first:
                found[sender, hearer] = Pace(first, max(link.each, shared.each))
    return found
