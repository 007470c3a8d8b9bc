"""Starts this host's workers, restarts those that the timeline kills, and stops them all."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable, Collection

from gfcore.decoders.base import Status
from launch.network.plan import Plan
from launch.results.traffic import Outage
from launch.runtime.processes.child import Child
from launch.runtime.processes.messages import Job, Order, Progress, Unheard
from launch.runtime.processes.zygote import Zygote
from nodes.clock import Pace, SignalClock
from nodes.specs import Life, Role
from nodes.tally import Tally

#: Up to this many nodes get a process each by default. Past it at least so many share one, and
#: more where that would make over so many processes, each of which costs some 10 MB.
UNPACKED_LIMIT, PACKED, PROCESSES = 64, 32, 16
#: Wall-clock seconds between looks at the workers.
TICK = 0.02
#: A restart is begun this much early, so that the node is subscribed when its time comes.
RESTART_LEAD = 0.3
#: At the end, packets are awaited until this much silence, and for this long at most.
QUIET, DRAIN_PATIENCE = 0.5, 10.0
#: What workers get to give their last counts, and then to close their files and connections.
STOP_PATIENCE, CLOSING_PATIENCE = 5.0, 60.0


class Supervisor:
    """Every wait here raises the run's failure, or InterruptedError once `interrupted` is true."""

    def __init__(
        self, plan: Plan, names: Collection[str], zygote: Zygote, interrupted: Callable[[], bool]
    ) -> None:
        self.clock = SignalClock()
        self.interrupted = interrupted
        self._plan, self._names, self._zygote = plan, names, zygote
        self._children: list[Child] = []
        #: The latest process of each node.
        self._homes: dict[str, Child] = {}
        self._unborn: dict[tuple[str, ...], list[Life]] = {}
        self._failure: BaseException | None = None

    async def start(self, since: float = 0.0) -> None:
        """Return once every node that lives at `since` has subscribed."""
        for group in process_groups(self._plan, self._names):
            lives = [life for life in self._plan.lives[group[0]] if life.until >= since]
            self._unborn[group] = [Life(max(life.since, since), life.until) for life in lives]
            if lives and lives[0].since <= since:
                self._spawn(group)
        await self.wait(lambda: all(progress.subscribed for progress in self.progress()))

    def set_pace(self, pace: Pace) -> None:
        """Start or correct every node's clock."""
        self.clock.pace = pace
        for child in self._children:
            child.news.pace = pace
            child.tell()

    def wake(self, sensor: str) -> None:
        """Tell a sensor that a live window is ready."""
        if (child := self._homes.get(sensor)) and child.alive:
            if not child.news:
                asyncio.get_running_loop().call_soon(child.tell)
            child.news.ready.add(sensor)

    def fail(self, error: BaseException) -> None:
        self._failure = self._failure or error

    def progress(self) -> list[Progress]:
        """Of each process that is alive."""
        return [child.progress for child in self._children if child.alive]

    def decoded(self) -> Counter[Status]:
        counts = (child.progress.decoded for child in self._children)
        return sum(filter(None, counts), Counter[Status]())

    def late_kernels(self) -> dict[str, str]:
        """The kernels that the warm-up left out, each with a node that needed it."""
        return {name: child.who for child in self._children if (name := child.progress.late_kernel)}

    def sent(self) -> tuple[int, int]:
        """The packets and bytes that this host has sent, as last reported."""
        tallies = [tally for child in self._children for tally in child.account.tallies.values()]
        return sum(tally.sent for tally in tallies), sum(tally.sent_bytes for tally in tallies)

    def through(self) -> bool:
        """Whether every node is finished, or dead for good."""
        unborn = any(self._unborn.values())
        return not unborn and all(progress.finished for progress in self.progress())

    async def unheard(self) -> list[Unheard]:
        await self._collect()
        return [each for child in self._children for each in child.account.unheard]

    async def run(self, over: Callable[[], bool]) -> None:
        """Keep to the timeline until `over`."""

        def step() -> bool:
            for group, lives in self._unborn.items():
                due = lives and self.clock.until(lives[0].since) < RESTART_LEAD
                if due and not (group[0] in self._homes and self._homes[group[0]].alive):
                    self._spawn(group)
            return over()

        await self.wait(step)

    async def drain(self) -> None:
        """Return once the broker has handed over what it will."""
        arrivals, changed = -1, 0.0
        # Bounded, since a stranger on the broker could keep packets coming for ever.
        deadline = time.monotonic() + DRAIN_PATIENCE
        while time.monotonic() < deadline:
            await self._collect()
            tallies = self.tallies()
            sent = {name: sum(t.sent for t in lives) for name, lives in tallies.items()}
            links = [
                (s, end) for lives in tallies.values() for t in lives for s, end in t.links.items()
            ]
            if (arrived := sum(end.counts.arrived for _, end in links)) != arrivals:
                arrivals, changed = arrived, time.monotonic()
            caught_up = all(end.last + 1 == sent.get(sender) for sender, end in links)
            if caught_up or time.monotonic() - changed > QUIET:
                return
            await asyncio.sleep(5 * TICK)

    async def stop(self) -> None:
        """Ask for every worker's last counts. The zygote ends those that do not answer."""
        asked = time.monotonic()

        def awaited(child: Child) -> bool:
            patience = CLOSING_PATIENCE if child.account.final else STOP_PATIENCE
            return child.alive and child.progress.subscribed and time.monotonic() < asked + patience

        self.order(Order.STOP)
        while any(map(awaited, self._children)):
            await asyncio.sleep(TICK / 4)
            self._tell()
        for child in self._children:
            child.close()

    def order(self, order: Order) -> None:
        for child in self._children:
            child.news.orders.add(order)
            child.tell()

    def tallies(self) -> dict[str, list[Tally]]:
        """For each node, the counts of each of its lives, as last reported."""
        tallies: dict[str, list[Tally]] = {}
        for child in self._children:
            for name, tally in child.account.tallies.items():
                tallies.setdefault(name, []).append(tally)
        return tallies

    def uncounted(self) -> set[str]:
        """The nodes of which a life has ended without its last counts."""
        gone = (child for child in self._children if not (child.alive or child.account.final))
        return {name for child in gone for name in child.names}

    def outages(self) -> list[Outage]:
        return [outage for child in self._children for outage in child.account.outages]

    async def wait(self, condition: Callable[[], bool]) -> None:
        while True:
            if self._failure:
                raise self._failure
            if self.interrupted():
                raise InterruptedError
            if condition():
                return
            await asyncio.sleep(TICK)
            self._tell()

    def _tell(self) -> None:
        for child in self._children:
            child.tell()

    async def _collect(self) -> None:
        before = [(child, child.accounts) for child in self._children]
        self.order(Order.REPORT)
        await self.wait(lambda: all(c.accounts > count or not c.alive for c, count in before))

    def _spawn(self, group: tuple[str, ...]) -> None:
        sequence = sum(tally.sent for tally in self.tallies().get(group[0], ()))
        specs = tuple(self._plan.specs[name] for name in group)
        job = Job(specs, self._unborn[group].pop(0), sequence, self.clock.pace)
        self._children.append(child := Child(job, self._zygote, self.fail))
        self._homes |= dict.fromkeys(group, child)


def process_groups(plan: Plan, names: Collection[str]) -> list[tuple[str, ...]]:
    """Which nodes share a process. Receivers never do, nor does a node that will be killed."""
    packed = max(PACKED, math.ceil(len(names) / PROCESSES)) if len(names) > UNPACKED_LIMIT else 1
    size = plan.scenario.runtime.nodes_per_process or packed
    alone = dict.fromkeys(
        name
        for name in names
        if plan.specs[name].role is Role.RECEIVER or plan.lives[name][0].until < math.inf
    )
    groups: list[tuple[str, ...]] = [(name,) for name in alone]
    for role in (Role.RELAY, Role.SENSOR):
        shared = [name for name in names if plan.specs[name].role is role and name not in alone]
        groups += [tuple(shared[start : start + size]) for start in range(0, len(shared), size)]
    return groups
