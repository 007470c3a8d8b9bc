"""The launcher's side of this host's workers: it starts them, restarts them and stops them.

Theory of operation
-------------------
The supervisor lives on the launcher's event loop, and keeps a handle for every worker that it ever
started. A handle holds the latest status and counters that came through the pipe (`worker` has the
protocol), so questions about the run are answered from memory.

The supervisor never blocks on a worker. What a worker is to be told merges into one pending
`Control`, which is sent when the pipe has room. A worker that the timeline kills ends itself, and
the supervisor forks its successor shortly before the restart is due. Any other end of a worker
fails the run, and the next `wait` raises that failure.
"""

import asyncio
import math
import time
from collections import Counter, deque
from collections.abc import Callable, Collection, Mapping

from broker.errors import BrokerError
from broker.processes import Ended, Zygote
from launch.errors import PluginError, RunError, ScenarioError
from launch.failures import explain
from launch.network.plan import Plan
from launch.results.traffic import Outage
from launch.runtime.elastic import BATCH, Grant, Group, Mail, Reply
from launch.runtime.worker import Command, Control, Job, SilentTopic, WorkerStats, WorkerStatus
from nodes.air import AIR
from nodes.clock import Pace, SignalClock
from nodes.counters import Counters
from nodes.specs import Incarnation, Role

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
#: How many of its latest outages are remembered for each worker.
_OUTAGES = 1024


class _Handle:
    """The launcher's end of one worker. If that ends unplanned, the run fails."""

    def __init__(self, job: Job, zygote: Zygote, supervisor: "Supervisor") -> None:
        self.incarnation = job.incarnation
        self.nodes = tuple(spec.name for spec in job.specs)
        self.name = f'node "{self.nodes[0]}"' + " or one beside it" * (len(self.nodes) > 1)
        self.pending = Control()
        self.status = WorkerStatus()
        self.stats = WorkerStats()
        #: How many times it has sent its counters.
        self.stats_count = 0
        #: Whether it has yet to give its last reply to a grant.
        self.granted = False
        #: Whether the run has given up waiting for it.
        self.hung = False
        self._past_outages: deque[Outage] = deque(maxlen=_OUTAGES)
        #: Since when each of its connections is without the broker.
        self._cut_off: dict[str, float] = {}
        self._supervisor, self._fail = supervisor, supervisor.fail
        try:
            self._child = zygote.fork(self.name)
        except OSError as error:
            raise RunError(f"cannot start {self.name}: {error}") from error
        self._child.send(job)
        asyncio.get_running_loop().add_reader(self._child.pipe.fileno(), self._receive)

    @property
    def alive(self) -> bool:
        return not self._child.pipe.closed

    def flush(self) -> None:
        """Send what is pending, unless that would block."""
        while self.pending and self.alive and self._child.has_room():
            if len(mail := self.pending.mail) > BATCH:
                self._child.send(Control(mail=mail[:BATCH]))
                del mail[:BATCH]
            else:
                self._child.send(self.pending)
                self.pending = Control()

    def outages(self) -> list[Outage]:
        lasting = (Outage(since=since, node=node) for node, since in self._cut_off.items())
        return [*self._past_outages, *lasting]

    def close(self) -> None:
        """Close its pipe. If it does not end at that, it ends with the zygote."""
        if self.alive:
            asyncio.get_running_loop().remove_reader(self._child.pipe.fileno())
            self._child.pipe.close()

    def _receive(self) -> None:
        self._supervisor.news.set()
        try:
            message = self._child.receive()
        except Ended:
            self.close()
            if self.incarnation.until < math.inf:
                self._note_outages(frozenset(), self._supervisor.clock.now())
            if not self.stats.final:
                self._fail(RunError(f"{self.name} failed: {self._cause_of_death()}"))
        except (BrokerError, PluginError, ScenarioError) as error:
            self._fail(error)
        except Exception as error:
            reason = explain(error) or RunError(repr(error)).caused_by(error)
            failure = RunError(f"{self.name} failed: {reason}")
            failure.node_traceback = reason.node_traceback
            self._fail(failure)
        else:
            if isinstance(message, WorkerStatus):
                self.status = message
                self._note_outages(message.cut_off, self._supervisor.clock.now())
            elif isinstance(message, Reply):
                self.granted = message.due is None
                self._supervisor.on_reply(self.nodes[0], message)
            else:
                self.stats, self.stats_count = message, self.stats_count + 1

    def _note_outages(self, cut_off: frozenset[str], now: float) -> None:
        for node in self._cut_off.keys() - cut_off:
            self._past_outages.append(Outage(since=self._cut_off[node], until=now, node=node))
        self._cut_off = {node: self._cut_off.get(node, now) for node in cut_off}

    def _cause_of_death(self) -> str:
        try:
            return self._child.cause_of_death()
        except Ended as zygote_ended:
            return str(zygote_ended)


class Supervisor:
    """Every wait here raises the run's failure, or InterruptedError once `interrupted` is true."""

    def __init__(
        self, plan: Plan, names: Collection[str], zygote: Zygote, interrupted: Callable[[], bool]
    ) -> None:
        self.clock = SignalClock()
        self.interrupted = interrupted
        #: The wall-clock seconds for which it waits for workers that all stay silent.
        self.patience = math.inf
        #: Set by any message from a worker.
        self.news = asyncio.Event()
        #: Takes each reply to a grant, with the first node of its worker.
        self.on_reply: Callable[[str, Reply], None] = lambda worker, reply: None
        self._plan, self._names, self._zygote = plan, names, zygote
        self._workers: list[_Handle] = []
        #: The latest worker of each node.
        self._latest: dict[str, _Handle] = {}
        #: For each group of nodes that share a worker, the incarnations that have yet to begin.
        self._to_start: dict[Group, list[Incarnation]] = {}
        self._failure: BaseException | None = None

    async def start(self, since: float = 0.0) -> None:
        """Return once every node that lives at `since` has subscribed."""
        for group in process_groups(self._plan, self._names):
            left = [each for each in self._plan.incarnations[group[0]] if each.until >= since]
            self._to_start[group] = [Incarnation(max(e.since, since), e.until) for e in left]
            if left and left[0].since <= since:
                self._fork(group)
        await self._await(self._workers, lambda w: w.status.subscribed or not w.alive)

    def set_pace(self, pace: Pace) -> None:
        """Start or correct every node's clock."""
        self.clock.pace = pace
        for worker in self._workers:
            worker.pending.pace = pace
            worker.flush()

    async def grant(self, grant: Grant, mail: Mapping[str, Mail]) -> None:
        """Give a grant to the workers of these nodes, and return once all have replied."""
        workers = [self._latest[name] for name in mail]
        for worker, notices in zip(workers, mail.values(), strict=True):
            worker.pending.mail, worker.pending.grant, worker.granted = notices, grant, True
            worker.flush()
        await self._await(workers, lambda worker: not worker.granted)

    async def await_timeline(self, now: float) -> None:
        """Return once every kill and restart that is due by `now` has happened."""

        def done(worker: _Handle) -> bool:
            if worker.incarnation.until <= now and worker.alive:
                return False
            left = self._to_start[worker.nodes]
            return not left or left[0].since > now

        await self._await([*dict.fromkeys(self._latest.values())], done)

    async def await_broker(self, there: bool) -> None:
        """Return once every worker has the broker, or none has."""

        def done(worker: _Handle) -> bool:
            connected = worker.status.subscribed and not worker.status.cut_off
            return connected == there or not worker.alive

        await self._await(self._workers, done)

    async def await_finish(self) -> None:
        await self._await(self._workers, lambda worker: worker.status.finished or not worker.alive)

    def wake(self, sensor: str) -> None:
        """Tell a sensor that a live window is ready."""
        if (worker := self._latest.get(sensor)) and worker.alive:
            if not worker.pending:
                asyncio.get_running_loop().call_soon(worker.flush)
            worker.pending.ready.add(sensor)

    def fail(self, error: BaseException) -> None:
        self._failure = self._failure or error

    def statuses(self) -> list[WorkerStatus]:
        """The status of each worker that is alive."""
        return [worker.status for worker in self._workers if worker.alive]

    def decoded(self) -> Counter[str]:
        counts = (worker.status.decoded for worker in self._workers)
        return sum(filter(None, counts), Counter[str]())

    def late_kernels(self) -> dict[str, str]:
        """The kernels that the warm-up left out, each with a node that needed it."""
        return {
            name: worker.name for worker in self._workers if (name := worker.status.late_kernel)
        }

    def abandoned(self) -> int:
        return sum(worker.status.abandoned for worker in self._workers)

    def sent(self) -> tuple[int, int]:
        """The packets and bytes that this host has sent, as last reported."""
        counters = self._counters()
        return sum(each.sent for each in counters), sum(each.sent_bytes for each in counters)

    def lag(self) -> float:
        """The most signal seconds by which any node's timer has fired late."""
        return max((each.lag for each in self._counters()), default=0.0)

    def finished(self) -> bool:
        """Whether every node is finished, or dead for good."""
        restarts = any(self._to_start.values())
        return not restarts and all(status.finished for status in self.statuses())

    async def unheard(self) -> list[SilentTopic]:
        await self._collect()
        return [each for worker in self._workers for each in worker.stats.unheard]

    async def run(self, over: Callable[[], bool]) -> None:
        """Keep to the timeline until `over`."""

        def step() -> bool:
            for group, incarnations in self._to_start.items():
                due = incarnations and self.clock.until(incarnations[0].since) < RESTART_LEAD
                if due and not (group[0] in self._latest and self._latest[group[0]].alive):
                    self._fork(group)
            return over()

        await self.wait(step)

    async def drain(self) -> None:
        """Return once the broker has handed over what it will."""
        arrivals, changed = -1, 0.0
        # Bounded, since a stranger on the broker could keep packets coming for ever.
        deadline = time.monotonic() + DRAIN_PATIENCE
        while time.monotonic() < deadline:
            await self._collect()
            sent = self._sent_by_node()
            links = [link for each in self._counters() for link in each.links.items()]
            if (arrived := sum(end.counts.arrived for _, end in links)) != arrivals:
                arrivals, changed = arrived, time.monotonic()
            caught_up = all(end.last + 1 == sent.get(sender) for sender, end in links)
            if caught_up or time.monotonic() - changed > QUIET:
                return
            await asyncio.sleep(5 * TICK)

    async def stop(self) -> None:
        """Ask for every worker's last counts. The zygote ends those that do not answer."""
        asked = time.monotonic()

        def awaited(worker: _Handle) -> bool:
            patience = CLOSING_PATIENCE if worker.stats.final else STOP_PATIENCE
            listens = worker.alive and worker.status.subscribed and not worker.hung
            return listens and time.monotonic() < asked + patience

        self.command(Command.STOP)
        while any(map(awaited, self._workers)):
            await asyncio.sleep(TICK / 4)
            self._flush()
        for worker in self._workers:
            worker.close()

    def command(self, command: Command) -> None:
        for worker in self._workers:
            worker.pending.commands.add(command)
            worker.flush()

    def all_counters(self) -> dict[str, list[Counters]]:
        """For each node, the counts of each of its incarnations, as last reported."""
        all_counters: dict[str, list[Counters]] = {}
        for worker in self._workers:
            for name, counters in worker.stats.counters.items():
                all_counters.setdefault(name, []).append(counters)
        return all_counters

    def uncounted(self) -> set[str]:
        """The nodes of which an incarnation has ended without its last counts."""
        gone = (worker for worker in self._workers if not (worker.alive or worker.stats.final))
        return {name for worker in gone for name in worker.nodes}

    def outages(self) -> list[Outage]:
        return [outage for worker in self._workers for outage in worker.outages()]

    async def wait(self, condition: Callable[[], bool]) -> None:
        while True:
            self._check()
            if condition():
                return
            await asyncio.sleep(TICK)
            self._flush()

    def _check(self) -> None:
        if self._failure:
            raise self._failure
        if self.interrupted():
            raise InterruptedError

    async def _await(self, workers: list[_Handle], done: Callable[[_Handle], bool]) -> None:
        """Wait until each worker is `done`. The run fails if they all fall silent before that."""
        # Silence is counted in ticks, so that time for which the launcher stood still is not.
        patience, silence = self.patience, 0.0
        while workers := [worker for worker in workers if not done(worker)]:
            if silence > patience:
                workers[0].hung = True
                raise RunError(
                    f"{workers[0].name} has made no progress for {patience:g} s, at "
                    f"{self.clock.now():.1f} s of signal: it hangs, or its broker does. If the "
                    "machine is only slow, raise runtime.patience"
                )
            self.news.clear()
            try:
                async with asyncio.timeout(TICK):
                    await self.news.wait()
                silence = 0.0
            except TimeoutError:
                silence += TICK
                self._flush()
            self._check()

    def _counters(self) -> list[Counters]:
        return [each for worker in self._workers for each in worker.stats.counters.values()]

    def _sent_by_node(self) -> dict[str, int]:
        return {name: sum(c.sent for c in each) for name, each in self.all_counters().items()}

    def _flush(self) -> None:
        for worker in self._workers:
            worker.flush()

    async def _collect(self) -> None:
        before = {worker: worker.stats_count for worker in self._workers}
        self.command(Command.STATS)
        await self._await(list(before), lambda w: w.stats_count > before[w] or not w.alive)

    def _fork(self, group: Group) -> None:
        sequence = self._sent_by_node().get(group[0], 0)
        air = self._plan.air
        specs = tuple(air if air and name == AIR else self._plan.specs[name] for name in group)
        job = Job(specs, self._to_start[group].pop(0), sequence, self.clock.pace)
        self._workers.append(worker := _Handle(job, self._zygote, self))
        self._latest |= dict.fromkeys(group, worker)


def process_groups(plan: Plan, names: Collection[str]) -> list[Group]:
    """Which nodes share a process. Receivers never do, nor the air, nor a node to be killed."""
    packed = max(PACKED, math.ceil(len(names) / PROCESSES)) if len(names) > UNPACKED_LIMIT else 1
    size = plan.scenario.runtime.nodes_per_process or packed
    alone = dict.fromkeys(
        name
        for name in names
        if plan.specs[name].role is Role.RECEIVER or plan.incarnations[name][0].until < math.inf
    )
    groups: list[Group] = [(name,) for name in alone]
    if plan.air and plan.air.host in names:
        groups.append((AIR,))
    for role in (Role.RELAY, Role.SENSOR):
        shared = [name for name in names if plan.specs[name].role is role and name not in alone]
        groups += [tuple(shared[start : start + size]) for start in range(0, len(shared), size)]
    return groups
