"""When each node sends a generation, how many packets, and what can have reached it by then.

One turn for each node is the rule. Where that would keep a source from a receiver that it has a
path to, as cycles and clusters can, nodes get several.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from launch.network.fabric import Fabric
from launch.network.schedule.budgets import picks_rows, with_sensor_budgets
from launch.network.schedule.single import single_turns
from launch.network.schedule.sources import Sources
from launch.network.schedule.steps import Step, last_steps
from launch.network.schedule.timing import Limits, Timing, time_steps
from nodes.schemes import SCHEMES
from nodes.specs import Role, SendSpec, Slot


@dataclass(frozen=True)
class Schedule:
    sends: Mapping[str, SendSpec]
    #: Each node's last step.
    last: Mapping[str, Step]
    timing: Timing
    several: bool

    def wait(self, name: str) -> float:
        """The node's last deadline after a window's end."""
        return self.timing.times[self.last[name]]

    def turns(self, name: str) -> tuple[Slot, ...]:
        steps = self.last[name].so_far()[1:] if self.several else []
        return tuple(Slot(self.timing.times[s], s.reach, s.packets) for s in steps if s.packets)


def make_schedule(
    fabric: Fabric,
    sources: Sources,
    written: Mapping[str, SendSpec],
    repeats: Mapping[str, int],
    limits: Limits,
) -> Schedule:
    """`written` is how the scenario has each node send."""
    wiring = fabric.wiring

    def starts(sends: Mapping[str, SendSpec]) -> dict[str, Step]:
        return {name: _start(name, sources, sends[name], repeats[name]) for name in wiring.order}

    def timed(steps: list[Step], sends: Mapping[str, SendSpec], several: bool) -> Schedule:
        return Schedule(sends, last_steps(steps), time_steps(steps, fabric, sends, limits), several)

    sends = with_sensor_budgets(written, wiring, sources)
    single = timed(single_turns(starts(sends), wiring, sources, sends), sends, several=False)

    def in_time(sender: str, hearer: str) -> bool:
        link = fabric.specs[sender, hearer]
        arrival = single.wait(sender) + link.delay + link.jitter
        return sender in wiring.upstream[hearer] or arrival < single.wait(hearer) - 1e-9

    # These nodes can get rows from downstream, which would take the place of the planned ones.
    crowded = {
        hearer
        for sender, hearer in wiring.cyclic
        if sender not in wiring.upstream[hearer]
        and picks_rows(sends[hearer])
        and (SCHEMES[sends[sender].scheme].forwards or in_time(sender, hearer))
    }
    if crowded <= sources.own.keys() and _relays_suffice(fabric, sources):
        return single
    # SciPy is slow to import, and most networks have no need of these.
    from launch.network.schedule.delivery import delivers_all
    from launch.network.schedule.several import several_turns

    least = single.last
    if any(send.budget is not None for send in written.values()):
        unwritten = {name: replace(send, budget=None) for name, send in written.items()}
        defaults = with_sensor_budgets(unwritten, wiring, sources)
        least = last_steps(single_turns(starts(defaults), wiring, sources, defaults))
    if delivers_all(single.last, least, sources, fabric.routes, in_time, written, bool(crowded)):
        return single
    # What a node holds at one of several turns must not depend on a race.
    sends = {name: replace(send, eager=False) for name, send in written.items()}
    steps = several_turns(starts(sends), wiring, sources, fabric.routes, sends)
    return timed(steps, sends, several=True)


def _relays_suffice(fabric: Fabric, sources: Sources) -> bool:
    """Whether every receiver gets all that it can downstream through relays, which pass on all."""
    wiring = fabric.wiring
    if not wiring.cyclic and not any(wiring.heard[sensor] for sensor in sources.own):
        return True
    held = dict(sources.own)
    for name in wiring.order:
        if name not in sources.own:
            held[name] = 0
            for sender in wiring.upstream[name]:
                held[name] |= held[sender] if fabric.works((sender, name)) else 0
    return all(held[name] == sources.all for name in fabric.layout.having(Role.RECEIVER))


def _start(name: str, sources: Sources, send: SendSpec, repeats: int) -> Step:
    """What a node has and sends at the window's end."""
    own = sources.count(sources.own.get(name, 0))
    packets = {c: repeats if sources.plain else send.packets(count) for c, count in own.items()}
    return Step(name, reach=own, packets=packets)
