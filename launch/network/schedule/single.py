"""The plain schedule: each node sends a generation once, after those upstream of it."""

from collections import Counter
from collections.abc import Mapping

from launch.network.schedule.budgets import passes_on_all
from launch.network.schedule.sources import Sources
from launch.network.schedule.steps import Step
from launch.network.wiring import Wiring
from nodes.specs import MAX_BUDGET, SendSpec


def single_turns(
    starts: Mapping[str, Step], wiring: Wiring, sources: Sources, sends: Mapping[str, SendSpec]
) -> list[Step]:
    """A rank is no more than the sources upstream, nor than the packets that they send.

    A sensor mixes its own cluster alone. From a node that is not upstream, only its own window
    comes in time.
    """
    steps, last = list(starts.values()), dict(starts)
    held: dict[str, int] = {}
    passed: dict[str, dict[int, int]] = {}
    for name in wiring.order:
        mask, arriving = sources.own.get(name, 0), Counter(starts[name].reach)
        after = []
        for sender in wiring.heard[name]:
            upstream = sender in wiring.upstream[name]
            after.append(last[sender] if upstream else starts[sender])
            mask |= held[sender] if upstream else sources.own.get(sender, 0)
            for cluster, rank in (passed[sender] if upstream else starts[sender].reach).items():
                arriving[cluster] += rank
        held[name] = mask & sources.group_of[name].mask if name in sources.own else mask
        send, own_window = sends[name], name in sources.own and sources.plain
        reach = sources.count(held[name])
        # A packet with layers holds several equations.
        if not sources.layered:
            reach = {cluster: min(count, arriving[cluster]) for cluster, count in reach.items()}
        packets = {cluster: send.packets(rank) for cluster, rank in reach.items()}
        if passes_on_all(send):
            heard = [turn.packets for step in after for turn in step.so_far()]
            most = MAX_BUDGET if send.budget is None else send.budget
            packets = {c: min(most, sum(theirs.get(c, 0) for theirs in heard)) for c in reach}
        passed[name] = {c: min(rank, packets[c] + own_window) for c, rank in reach.items()}
        if after:
            last[name] = Step(name, after, starts[name], reach, packets)
            steps.append(last[name])
    return steps
