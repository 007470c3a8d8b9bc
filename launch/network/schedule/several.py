"""A schedule of several turns, for networks that a single turn would starve.

Sources spread hop by hop. A node has a turn at each hop at which sources first reach it, and
sends a mix for each of them. So each source has a unit of capacity of its own along a path to
every receiver, which is what random mixes need, and no node pays for a source twice.

Relays pass on every source. A sensor passes on those whose best path to a receiver it lies on,
whatever their cluster.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping

from launch.network.routes import Routes
from launch.network.schedule.budgets import mixes_at_random, shared
from launch.network.schedule.sources import Sources
from launch.network.schedule.steps import Step, last_steps
from launch.network.wiring import Wiring
from nodes.specs import SendSpec


def several_turns(
    starts: Mapping[str, Step],
    wiring: Wiring,
    sources: Sources,
    routes: Routes,
    sends: Mapping[str, SendSpec],
) -> list[Step]:
    random_mixes = all(map(mixes_at_random, sends.values()))
    unsent = _duties(wiring, sources, routes, random_mixes)
    carried = {name: sources.whole(duty) for name, duty in unsent.items()}
    arrived = defaultdict(int, sources.own)
    steps, last = list(starts.values()), dict(starts)
    sending = [(starts[name], own) for name, own in sources.own.items()]
    # The steps up to the last hop that brought a receiver anything new.
    useful = len(steps)
    while sending:
        offers: dict[str, list[tuple[Step, int]]] = defaultdict(list)
        for offer in sending:
            for hearer in routes.hearers[offer[0].node]:
                offers[hearer].append(offer)
        sending, so_far = [], len(steps)
        for name, offered in offers.items():
            before = arrived[name]
            for _, mask in offered:
                arrived[name] |= mask
            if name in routes.receivers and arrived[name] != before:
                useful = so_far
            if new := arrived[name] & unsent.get(name, 0):
                unsent[name] &= ~new
                after = [step for step, mask in offered if mask & new or not step.previous]
                reach = sources.count(arrived[name] & carried[name])
                # Rows that came a hop early would take the place of those that are planned.
                lockstep = None if random_mixes else so_far
                last[name] = Step(name, after, last[name], reach, sources.count(new), lockstep)
                steps.append(last[name])
                sending.append((last[name], new))
    steps = _cut_short(steps, useful)
    last = last_steps(steps)
    for name, step in last.items():
        _spend(sends[name], step.so_far()[1:])
    for name in routes.receivers:
        after = [last[sender] for sender in wiring.heard[name]]
        steps.append(Step(name, after, starts[name], sources.count(arrived[name])))
    return steps


def _duties(wiring: Wiring, sources: Sources, routes: Routes, random_mixes: bool) -> dict[str, int]:
    """The sources for which each node that has a path to a receiver sends a mix.

    Without `random_mixes` it matters which rows a sensor sends, so it sends its clusters whole.
    """
    duties: dict[str, int] = defaultdict(int)
    for receiver in routes.receivers:
        behind = defaultdict(int, sources.own)
        for name, following in routes.tree(receiver):
            behind[following] |= behind[name]
            if name not in sources.own:
                duties[name] = sources.all
            elif sources.plain and wiring.heard[name]:
                duties[name] |= behind[name] if random_mixes else sources.whole(behind[name])
    return duties


def _cut_short(steps: list[Step], useful: int) -> list[Step]:
    """Later steps would only take time. Their packets join the node's last useful turn."""
    last = last_steps(steps[:useful])
    for step in steps[useful:]:
        if (kept := last[step.node]).previous:
            kept.reach = step.reach
            kept.packets = dict(Counter(kept.packets) + Counter(step.packets))
    return steps[:useful]


def _spend(send: SendSpec, turns: list[Step]) -> None:
    """Turn what each of a node's turns needs into its share of the node's budget."""
    needing = defaultdict(list)
    for turn in turns:
        for cluster in turn.packets:
            needing[cluster].append(turn)
    for cluster, its in needing.items():
        needs = [turn.packets[cluster] for turn in its]
        for turn, share in zip(its, shared(send.packets(sum(needs)), needs), strict=True):
            turn.packets[cluster] = share
