"""Starts this host's workers, restarts those that the timeline kills, and stops them all."""

import asyncio
import math
import signal
import time
from collections import Counter
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection as Pipe

from broker.errors import AccessError, BrokerError
from gfcore.decoders.base import Status
from launch.errors import RunError
from launch.network.layout import Edge
from launch.network.plan import Plan
from launch.runtime.worker import Job, Order, Setting, Update
from launch.runtime.zygote import Zygote
from nodes.driver import SignalClock
from nodes.specs import Life, Role
from nodes.tally import Tally

#: Up to this many nodes get a process each by default; past it, so many share one.
UNPACKED_LIMIT, PACKED = 64, 32
#: Wall-clock seconds between looks at the workers.
TICK = 0.02
#: A restart is begun this much early, so that the node is subscribed when its time comes.
RESTART_LEAD = 0.3
#: At the end, packets are awaited until this much silence, and for this long at most.
QUIET, DRAIN_PATIENCE = 0.5, 10.0
#: What workers get to stop by themselves.
STOP_PATIENCE = 3.0


@dataclass
class _Process:
    names: tuple[str, ...]
    pid: int
    pipe: Pipe
    update: Update = field(default_factory=Update)
    updates: int = 0

    @property
    def alive(self) -> bool:
        return not self.pipe.closed


class Supervisor:
    """Every wait here raises a node's failure, or InterruptedError once `interrupted` is true."""

    def __init__(
        self,
        plan: Plan,
        names: Collection[str],
        setting: Setting,
        zygote: Zygote,
        interrupted: Callable[[], bool],
    ) -> None:
        self.clock = SignalClock(plan.speed)
        self._plan, self._names, self._setting, self._zygote = plan, names, setting, zygote
        self._interrupted = interrupted
        self._processes: list[_Process] = []
        self._unborn: dict[tuple[str, ...], list[Life]] = {}
        self._failure: Exception | None = None

    async def start(self, since: float = 0.0) -> None:
        """Return once every node that lives at `since` has subscribed."""
        for group in _groups(self._plan, self._names):
            lives = [life for life in self._plan.lives[group[0]] if life.until >= since]
            self._unborn[group] = [Life(max(life.since, since), life.until) for life in lives]
            if lives and lives[0].since <= since:
                self._spawn(group)
        await self.wait(lambda: all(p.update.subscribed or not p.alive for p in self._processes))

    def set_origin(self, origin: float) -> None:
        """Start or correct every node's clock."""
        self.clock.origin = origin
        self._order(origin)

    async def unheard(self) -> list[Edge]:
        """The links on which nothing has come yet, not even a probe."""
        await self._collect()
        return [edge for process in self._processes for edge in process.update.unheard]

    async def run(self, on_tick: Callable[[float, Counter[Status]], None]) -> None:
        """Return once every node is through, and the broker has handed over what it will."""

        def through() -> bool:
            busy = {p.names for p in self._processes if p.alive}
            for group, lives in self._unborn.items():
                if lives and group not in busy and self.clock.until(lives[0].since) < RESTART_LEAD:
                    self._spawn(group)
            decoded = sum((p.update.decoded for p in self._processes), Counter[Status]())
            on_tick(self.clock.now(), decoded)
            finished = all(p.update.finished or not p.alive for p in self._processes)
            return finished and not any(self._unborn.values())

        await self.wait(through)
        await self._drain()

    async def _drain(self) -> None:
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
        self._order(Order.STOP)
        deadline = time.monotonic() + STOP_PATIENCE
        while time.monotonic() < deadline and any(
            p.alive and p.update.subscribed for p in self._processes
        ):
            await asyncio.sleep(TICK / 4)
        for process in self._processes:
            self._close(process)

    def tallies(self) -> dict[str, list[Tally]]:
        """For each node, the counts of each of its lives."""
        tallies: dict[str, list[Tally]] = {}
        for process in self._processes:
            for name, tally in process.update.tallies.items():
                tallies.setdefault(name, []).append(tally)
        return tallies

    async def wait(self, condition: Callable[[], bool]) -> None:
        while True:
            if self._failure:
                raise self._failure
            if self._interrupted():
                raise InterruptedError
            if condition():
                return
            await asyncio.sleep(TICK)

    async def _collect(self) -> None:
        before = [(process, process.updates) for process in self._processes]
        self._order(Order.REPORT)
        await self.wait(lambda: all(p.updates > count or not p.alive for p, count in before))

    def _spawn(self, group: tuple[str, ...]) -> None:
        sequence = sum(tally.sent for tally in self.tallies().get(group[0], ()))
        specs = tuple(self._plan.specs[name] for name in group)
        process = _Process(group, *self._zygote.fork())
        self._processes.append(process)
        life = self._unborn[group].pop(0)
        process.pipe.send(Job(self._setting, specs, life, sequence, self.clock.origin))
        asyncio.get_running_loop().add_reader(process.pipe.fileno(), self._hear, process)

    def _order(self, order: Order | float) -> None:
        for process in self._processes:
            if process.alive:
                with suppress(ConnectionError):
                    process.pipe.send(order)

    def _hear(self, process: _Process) -> None:
        who = f'node "{process.names[0]}"' + " or one beside it" * (len(process.names) > 1)
        try:
            message = process.pipe.recv()
        except (EOFError, OSError):
            self._close(process)
            message = None if process.update.final else self._cause_of_death(process)
        if isinstance(message, Update):
            process.update, process.updates = message, process.updates + 1
        elif isinstance(message, AccessError | BrokerError):
            self._failure = self._failure or message
        elif message is not None:
            known = isinstance(message, OSError | RunError)
            reason = str(message) if known else f"{type(message).__name__}: {message}"
            self._failure = self._failure or RunError(f"{who} failed: {reason}")

    def _cause_of_death(self, process: _Process) -> RunError:
        try:
            code = self._zygote.reap(process.pid)
        except (RunError, OSError):
            return RunError("it ended unexpectedly")
        if code < 0:
            return RunError(f"it was ended by {signal.Signals(-code).name}")
        return RunError(f"it ended with status {code}")

    def _close(self, process: _Process) -> None:
        if process.alive:
            asyncio.get_running_loop().remove_reader(process.pipe.fileno())
            process.pipe.close()


def _groups(plan: Plan, names: Collection[str]) -> list[tuple[str, ...]]:
    """Which nodes share a process. Receivers never do, nor does a node that will be killed."""
    size = plan.scenario.runtime.nodes_per_process or (PACKED if len(names) > UNPACKED_LIMIT else 1)
    alone = [
        name
        for name in names
        if plan.specs[name].role is Role.RECEIVER or plan.lives[name][0].until < math.inf
    ]
    groups: list[tuple[str, ...]] = [(name,) for name in alone]
    for role in (Role.RELAY, Role.SENSOR):
        shared = [name for name in names if plan.specs[name].role is role and name not in alone]
        groups += [tuple(shared[start : start + size]) for start in range(0, len(shared), size)]
    return groups
