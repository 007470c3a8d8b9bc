"""One host's share of a run on real clocks, from the first fork to the last output.

Theory of operation
-------------------
1. `open_host` forks the zygote before any recording is read, so no receiver can hold the original.
   Sensors read their samples from the spool, which is made before the fork and filled after it.
2. `Host.prepare` has the zygote load the kernels, while the launcher goes on to start a broker.
3. `Host.run` has the supervisor fork the workers, starts their clock, and follows the run to its
   end. Meanwhile a thread scores and writes the results as the receivers' journals grow.
4. `Host.finish` ends every process that is left, and completes the outputs. After Ctrl-C or a
   failure, they hold what was decoded by then.

`run_local` is `gfmesh run`: one host with every node, and usually with a broker of its own. `lab`
is `gfmesh node`, in which several hosts agree on the run first.
"""

import asyncio
import math
import resource
import secrets
import socket
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from broker.embedded import History
from broker.endpoint import Credentials, Endpoint, find_credentials
from broker.errors import AccessError, too_many_files
from broker.processes import Zygote, allow_many_files
from broker.server import PrivateBroker
from broker.topics import Topics
from launch.compiling import announce_compiling, start_numba, warm_up
from launch.errors import RunError, ScenarioError
from launch.failures import explain
from launch.network.plan import Plan, make_plan, on_wall_clock
from launch.results.description import Description
from launch.results.folder import RunFolder
from launch.results.outputs import Outputs
from launch.results.traffic import Outage, Timing, Traffic
from launch.runtime.elastic import PACKET_PATIENCE
from launch.runtime.observer import Observer, Outcome
from launch.runtime.playing import Elastic, Live, Playing, Recorded, learn_streams
from launch.runtime.spool import Spool
from launch.runtime.supervisor import TICK, Supervisor, process_groups
from launch.runtime.worker import DENIAL_PATIENCE, Command, SilentTopic, WorkerConfig, work
from launch.scenario.schema import Scenario
from launch.sources import read_original
from nodes.clock import SignalClock
from nodes.deadlines import Deadlines
from nodes.schemes import scheme_of
from nodes.seedlink.address import Address
from nodes.specs import NodeSpec, Role
from nodes.wire.manifest import ArrayManifest

#: Wall-clock seconds between looks at the journals and the counts: the least, and for each node.
_WATCH_INTERVAL, _WATCH_PER_NODE = 0.5, 0.002
#: The open files that a process needs apart from its nodes'.
_OTHER_FILES = 24
#: Wall-clock seconds for the clock's pace to reach every worker.
CLOCK_LEAD = 0.05
#: A node that stalls for this many windows past every deadline still gets all that it was sent.
#: The embedded broker grows until it holds as many.
SPARE_GENERATIONS = 400
#: Generous bytes for the reports on one cluster's generation.
_REPORTS = 128
#: The decoded windows, and how many generations of them a viewer may fall behind.
_DECODED, _DECODED_GENERATIONS = "gfmesh/+/decoded/+", 32

Private = Literal["embedded", "mosquitto"]


@dataclass(frozen=True)
class Part:
    """This host's part in a run."""

    plan: Plan
    names: list[str]
    playing: Playing
    description: Description
    #: None where there is nothing to keep.
    folder: RunFolder | None
    #: Whether it goes on after this host was killed, whose counts went with it.
    resumed: bool = False


class Host:
    """Call `prepare`, then `run`, and then `finish`."""

    part: Part
    supervisor: Supervisor

    def __init__(self, zygote: Zygote, spool: Spool, observer: Observer) -> None:
        self.spool = spool
        #: Whether the clock was started, so that there are results to keep.
        self.began = False
        #: The outages that the launcher knows of, beside those that its nodes saw.
        self.outages: Callable[[], list[Outage]] = list
        #: Whether the run goes on though this host's nodes are finished.
        self.needed: Callable[[], bool] = lambda: False
        self._zygote, self._observer = zygote, observer
        self._failure: Exception | None = None
        self._outputs: Outputs | None = None
        self._traffic: Traffic | None = None
        self._tasks: list[asyncio.Task[None]] = []
        self._startup = 0.0
        self._cut_off = self._abandoned = False
        self._late_kernels: set[str] = set()

    def prepare(self, part: Part) -> None:
        """Start loading the kernels."""
        self.part, plan = part, part.plan
        self.supervisor = Supervisor(plan, part.names, self._zygote, self._observer.interrupted)
        # A pipe here for each process, and as many sockets at a broker of our own.
        _require_files(len(process_groups(plan, part.names)))
        specs = [plan.specs[name] for name in part.names]
        decoders = {spec.decode.decoder for spec in specs if spec.role is Role.RECEIVER}
        mixers = {spec.send.scheme for spec in specs}
        self._zygote.prepare(_load_kernels, warm_up, plan.manifest, decoders, mixers)

    def add_task(self, coroutine: Coroutine[Any, Any, None]) -> None:
        """Run a task until the nodes stop. If it fails, so does the run."""

        def ended(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and (error := task.exception()):
                self.supervisor.fail(error)

        self._tasks.append(asyncio.create_task(coroutine))
        self._tasks[-1].add_done_callback(ended)

    async def run(
        self,
        endpoint: Endpoint,
        credentials: Mapping[str, Credentials | None],
        probe: bool,
        begin: Callable[[], Awaitable[None]],
    ) -> None:
        """Run to the end. `begin` starts the nodes and their clock."""
        part, supervisor = self.part, self.supervisor
        plan, run, signals = part.plan, part.description.run, part.playing.signals
        elastic = None
        if isinstance(playing := part.playing, Elastic):
            elastic, self.needed = (playing.coordinator.levels, plan.speed), lambda: playing.running
        if not plan.manifest.live:
            supervisor.patience = plan.scenario.runtime.patience
        try:
            outlets = _outlet_addresses(plan.specs[name] for name in part.description.receivers)
            config = WorkerConfig(
                *(run, plan.manifest, endpoint, part.folder, signals),
                *(credentials, probe, outlets, elastic),
            )
            self._zygote.share(config)
            await supervisor.wait(self._zygote.ready)
            await begin()
            self.began, self._startup = True, time.monotonic() - self._observer.started
            for address in filter(None, (each.serving for each in supervisor.statuses())):
                self._observer.say(f"Serving the decoded streams over SeedLink at {address}.")
            self.add_task(part.playing.run(supervisor))
            self.add_task(self._update_outputs())
            await self._play()
        except Exception as error:
            if explain(error) is None:
                raise
            self._failure = error
        finally:
            await supervisor.stop()
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
        self._traffic = self._traffic_now()

    def finish(self) -> Outcome:
        """End every process that is left, and write the outputs."""
        self._zygote.close()
        if not (self.began and self._traffic):
            return Outcome(None, None, self._failure)
        summary = None
        if self.part.folder:
            compare, outputs = self.part.plan.scenario.report.compare, self._open(self.part.folder)
            summary = outputs.finish(self._traffic, compare, self._observer.interrupted)
        if not self.part.description.receivers:
            return Outcome(None, None, self._failure, self._traffic)
        return Outcome(self.part.folder, summary, self._failure, self._traffic)

    async def _play(self) -> None:
        supervisor = self.supervisor
        try:
            await supervisor.run(self._tick)
            await supervisor.await_finish()
        except InterruptedError:
            supervisor.interrupted = lambda: False
            await self.part.playing.wind_up(supervisor)
        await supervisor.drain()

    def _tick(self) -> bool:
        """Show how the run stands, and say whether it is over but for the last decodes."""
        supervisor, observer, horizon = self.supervisor, self._observer, self.part.plan.horizon
        now = supervisor.clock.now()
        if self.part.description.receivers:
            observer.progress.signal(now, horizon, supervisor.decoded())
        else:
            observer.progress.signal(now, horizon, sent=supervisor.sent())
        if (cut_off := any(each.cut_off for each in supervisor.statuses())) != self._cut_off:
            self._cut_off = cut_off
            change = "warning: the broker was lost" if cut_off else "The broker is back"
            observer.say(f"{change} at {now:.1f} s of signal.")
        if supervisor.abandoned() and not self._abandoned:
            self._abandoned = True
            observer.say(
                f"warning: the broker has not delivered a packet in {PACKET_PATIENCE:g} s, at "
                f"{now:.1f} s of signal; the run goes on without it."
            )
        for kernel, who in supervisor.late_kernels().items():
            if kernel not in self._late_kernels:
                self._late_kernels.add(kernel)
                observer.say(
                    f"warning: {who} compiled or loaded {kernel} after the clock started, which "
                    "held it up; the warm_up of its decoder or scheme should call it"
                )
        overdue = now > horizon and not self.part.plan.manifest.live
        return (supervisor.finished() or overdue) and not self.needed()

    async def _update_outputs(self) -> None:
        while True:
            await asyncio.sleep(max(_WATCH_INTERVAL, _WATCH_PER_NODE * len(self.part.names)))
            if self.part.plan.manifest.live or not self.part.description.receivers:
                self.supervisor.command(Command.STATS)
            if folder := self.part.folder:
                outputs = await asyncio.to_thread(self._open, folder)
                await asyncio.to_thread(outputs.update, self._traffic_now)

    def _open(self, folder: RunFolder) -> Outputs:
        if self._outputs is None:
            self._outputs = Outputs(folder, self.part.description, self.part.playing.signals)
        return self._outputs

    def _traffic_now(self) -> Traffic:
        plan, playing, supervisor = self.part.plan, self.part.playing, self.supervisor
        timing = Timing(
            speed=plan.speed,
            startup=round(self._startup, 3),
            elapsed=round(time.monotonic() - self._observer.started, 3),
            lag=round(supervisor.lag(), 6),
            clock="elastic" if isinstance(playing, Elastic) else "wall",
            slowdown=playing.slowdown if isinstance(playing, Elastic) else None,
            abandoned=supervisor.abandoned(),
        )
        failure, layout = self._failure, plan.layout
        reason = failure and not isinstance(failure, InterruptedError) and explain(failure)
        return Traffic.of(
            *(supervisor.all_counters(), layout.roles, list(layout.edges), not failure, timing),
            uncounted=self.part.names if self.part.resumed else supervisor.uncounted(),
            outages=_merge_outages([*supervisor.outages(), *self.outages()]),
            failure=str(reason) if reason else None,
            stations=playing.stations(),
            plan=plan,
        )


@contextmanager
def open_host(observer: Observer) -> Iterator[Host]:
    """Enter this before reading any recording."""
    allow_many_files()
    with ExitStack() as stack:
        spool = Spool()
        stack.callback(spool.close)
        zygote = Zygote("the process that starts nodes", partial(work, spool), observer.say)
        stack.callback(zygote.close)
        zygote.prepare(_load_kernels, start_numba)
        yield Host(zygote, spool, observer)


def _load_kernels(say: Callable[[str], None], load: Callable[..., None], *arguments: Any) -> None:
    """This runs in the zygote."""
    try:
        with announce_compiling(say):
            load(*arguments)
    except Exception as error:
        raise RunError(f"cannot start nodes: {error}").caused_by(error) from None


def _require_files(count: int) -> None:
    """Refuse a run in which one process would need more open files than it may have."""
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if limit != resource.RLIM_INFINITY and count + _OTHER_FILES > limit:
        raise RunError(too_many_files(needed=count + _OTHER_FILES))


def denied(silent: SilentTopic) -> AccessError:
    return AccessError(
        f'"{silent.subscriber}" hears nothing from "{silent.publisher}", though both are '
        f"connected: the broker denies it the topic {silent.topic}; check its ACL"
    )


def _outlet_addresses(specs: Iterable[NodeSpec]) -> dict[str, Address]:
    """Where receivers serve. Names are looked up before forking, after which macOS cannot."""
    addresses = {}
    for spec in (spec for spec in specs if spec.decode.seedlink is not None):
        given = Address.parse(str(spec.decode.seedlink))
        try:
            found = socket.getaddrinfo(given.host, given.port, type=socket.SOCK_STREAM)
        except socket.gaierror as error:
            raise ScenarioError(
                f'"{spec.name}": receiver.seedlink {given}: its host is not found '
                f"({error.strerror}); give an address of this machine"
            ) from None
        # IPv4 if it has both, as some clients know no other.
        addresses[spec.name] = Address(str(min(found)[4][0]), given.port)
    return addresses


def _merge_outages(outages: Iterable[Outage]) -> list[Outage]:
    """Join the outages that overlap. One that several nodes saw is the broker's own.

    >>> seen = [Outage(since=1, until=3, node="a"), Outage(since=2, until=4, node="b")]
    >>> _merge_outages(seen)
    [Outage(since=1.0, until=4.0, node=None)]
    """
    joined: list[Outage] = []
    for outage in sorted(outages, key=lambda outage: outage.since):
        if joined and outage.since <= _end(joined[-1]):
            last = joined.pop()
            node = last.node if last.node == outage.node else None
            outage = Outage(since=last.since, until=max(last, outage, key=_end).until, node=node)
        joined.append(outage)
    return joined


def _end(outage: Outage) -> float:
    return math.inf if outage.until is None else outage.until


def run_local(
    scenario: Scenario,
    broker: Endpoint | Private,
    credentials_file: Path | None,
    claim: Callable[[Plan], RunFolder],
    observer: Observer,
    earlier: ArrayManifest | None = None,
    remarks: tuple[str, ...] = (),
) -> Outcome:
    """`claim` is called once the scenario is known to be good.

    A live session may follow an `earlier` one, and have `remarks` on that for its notes.
    """
    with open_host(observer) as host, ExitStack() as stack:
        if scenario.source.seedlink is None:
            spooled = host.spool.fill(read_original(scenario))
            manifest, notes = spooled.manifest, spooled.notes
        else:
            spooled, (manifest, notes) = None, learn_streams(scenario, observer, earlier)
        plan = make_plan(scenario, manifest)
        if spooled is None or _clock_of(plan) == "wall":
            plan = on_wall_clock(plan)
        names, run_id = list(plan.specs), scenario.run_id or secrets.token_hex(4)
        private, credentials = None, {}
        if isinstance(broker, Endpoint):
            refuse_broker_restarts(plan)
            credentials = {name: find_credentials(name, credentials_file) for name in names}
            broker = broker.resolved()
        else:
            private = PrivateBroker(broker, len(names), _history(plan, Topics(run_id)))
        folder = claim(plan)
        stack.callback(lambda: None if host.began else folder.release())
        description = Description.of(plan, "run", run_id, names, (*remarks, *notes))
        description.write(folder.description)
        if description.choice:
            observer.say(description.choice)
        playing: Playing
        if spooled is None:
            playing = Live(plan, names, host.spool, folder, observer.say)
        elif _clock_of(plan) == "elastic":
            playing = Elastic(plan, spooled, Topics(run_id), private)
        else:
            playing = Recorded(plan, spooled)
        host.prepare(Part(plan, names, playing, description, folder))
        endpoint = stack.enter_context(private).endpoint if private else broker
        assert isinstance(endpoint, Endpoint)
        asyncio.run(_run_nodes(host, endpoint, credentials, private, observer))
        if private:
            private.stop()
        return replace(host.finish(), sequel=playing.sequel if isinstance(playing, Live) else None)


def _clock_of(plan: Plan) -> str:
    """A recording's clock. Software that is served over SeedLink may count on a steady pace."""
    serves = any(spec.decode.seedlink is not None for spec in plan.specs.values())
    return plan.scenario.runtime.clock or ("wall" if serves else "elastic")


def refuse_broker_restarts(plan: Plan) -> None:
    if plan.broker_outages:
        raise ScenarioError(
            'timeline: "restart_broker" needs a broker of our own: '
            "gfmesh run with --broker embedded or mosquitto"
        )


def _history(plan: Plan, topics: Topics) -> History:
    """What each node sends while a receiver could still use it, with a wide margin."""
    manifest, specs = plan.manifest, plan.specs.values()
    receivers = [spec.decode for spec in specs if spec.role is Role.RECEIVER]
    useful = Deadlines.of(manifest, *receivers).lifetime
    generations = SPARE_GENERATIONS + 2 * useful / manifest.window_end(0)
    packet = scheme_of(manifest, topics.run).packet_size(max(plan.specs, key=len))
    usual, busy = 0, dict[str, int]()
    sizes = {}
    for spec in specs:
        packets = spec.repeats + sum(map(spec.send.packets, spec.reach.values()))
        size = round(generations * max(packets * packet, spec.send.budget_bytes or 0))
        sizes[spec.name] = size
        if spec.role is Role.SENSOR and len(spec.reach) <= 1:
            usual = max(usual, size)
        else:
            busy[topics.data(spec.name)] = size
            busy[topics.feedback(spec.name)] = round(generations * len(spec.reach) * _REPORTS)
    for spec in (spec for spec in specs if spec.air):
        # The air's words bring a node all that its neighbours send, each with a header.
        busy[topics.radio(spec.name)] = 2 * sizes[spec.name]
        busy[topics.air(spec.name)] = 2 * sum(map(sizes.__getitem__, [spec.name, *spec.senders]))
    sources = sum(manifest.sources(cluster, 0) for cluster in range(manifest.cluster_count))
    busy[_DECODED] = _DECODED_GENERATIONS * sources * (512 + 9 * manifest.window)
    return History(usual, busy, unread=[_DECODED])


async def _run_nodes(
    host: Host,
    endpoint: Endpoint,
    credentials: Mapping[str, Credentials | None],
    private: PrivateBroker | None,
    observer: Observer,
) -> None:
    part, supervisor = host.part, host.supervisor

    async def begin() -> None:
        await supervisor.start()
        # The embedded broker matches a topic's first message against every subscription, which
        # for thousands of nodes would cost the first window its deadline.
        supervisor.command(Command.PROBE)
        fewest, deadline = math.inf, 0.0
        patience = part.plan.scenario.runtime.patience if private else DENIAL_PATIENCE
        while unheard := await supervisor.unheard():
            if len(unheard) < fewest:
                fewest, deadline = len(unheard), time.monotonic() + patience
            elif time.monotonic() > deadline and not private:
                raise denied(unheard[0])
            elif time.monotonic() > deadline:
                break
        supervisor.set_pace(part.playing.first_pace(time.monotonic() + CLOCK_LEAD))
        observer.say(
            f"{len(part.names)} nodes are up on {endpoint} after "
            f"{time.monotonic() - observer.started:.1f} s; playing {part.playing.announcement}"
        )

    if private:
        # The elastic clock stands still for an outage, and so carries it out itself.
        outages = [] if isinstance(part.playing, Elastic) else part.plan.broker_outages
        host.add_task(_watch_broker(private, outages, supervisor.clock))
    await host.run(endpoint, credentials, not private, begin)


async def _watch_broker(
    broker: PrivateBroker, outages: list[tuple[float, float]], clock: SignalClock
) -> None:
    """Stop and start the broker as the timeline says. If it ends otherwise, the run fails."""

    async def watch(until: float) -> None:
        while (delay := clock.until(until)) > 0:
            broker.check()
            await asyncio.sleep(min(delay, TICK))

    for down, up in outages:
        await watch(down)
        await asyncio.to_thread(broker.stop)
        await watch(up)
        await asyncio.to_thread(broker.start)
    await watch(math.inf)
