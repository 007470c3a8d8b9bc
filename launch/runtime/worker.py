"""A worker: the process that runs one node or several, and the protocol on its pipe.

Theory of operation
-------------------
The zygote forks a worker with the `WorkerConfig` that all workers share. The worker builds its
nodes, gives each a `Driver`, and connects them to the broker. Packets travel only through the
broker. The pipe to the launcher carries these messages:

    launcher -> worker   Job            once, first: its nodes, and how long they live
                         Control        the clock's pace or grants, ready live windows, commands
    worker -> launcher   WorkerStatus   whenever it changes
                         Reply          to a grant of the elastic clock
                         WorkerStats    in answer to `Command.STATS`, and when it stops
                         an exception   if it fails, followed by its last `WorkerStats`

A status or a set of counters replaces the previous one, so the launcher keeps only the latest. A
worker ends on `Command.STOP`, when its pipe closes, or by its own SIGKILL at the time that the
timeline says. `supervisor` is the launcher's side.
"""

import asyncio
import faulthandler
import gc
import math
import os
import signal
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Callable, Coroutine, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from broker.client import Connection
from broker.endpoint import Credentials, Endpoint
from broker.errors import AccessError
from broker.processes import Ended, Parent
from broker.topics import Topics
from gfcore.jit import KernelEvent, watch_kernels
from launch.errors import ScenarioError
from launch.failures import as_ours
from launch.results.folder import RunFolder
from launch.runtime.decoders import open_decoders
from launch.runtime.elastic import Grant, Mail, Reply, Stepper
from launch.runtime.spool import Signals, Spool
from nodes.air import Air, AirSpec
from nodes.clock import Pace, SignalClock
from nodes.codec import PacketCodec
from nodes.counters import Counters
from nodes.decoding import Decoding
from nodes.driver import Driver, Output, WallDriver
from nodes.node import Node
from nodes.seedlink.address import Address
from nodes.specs import Incarnation, NodeSpec, Role
from nodes.storage.recorder import Recorder, first_generation
from nodes.wire.manifest import ArrayManifest, Manifest

if TYPE_CHECKING:
    from nodes.seedlink.outlet import Outlet

#: Seconds between probes, and until a topic that stays silent counts as denied.
PROBE_INTERVAL, DENIAL_PATIENCE = 0.2, 5.0
#: The most probes a second, so that those of thousands of nodes do not swamp the broker.
_PROBE_RATE = 250
#: Seconds that a node waits for the broker at the start, and for our own, which can only be slow.
FIRST_PATIENCE, _OWN_BROKER_PATIENCE = 10.0, 60.0


@dataclass(frozen=True)
class WorkerConfig:
    """What all workers of one launcher share."""

    run: str
    manifest: Manifest
    endpoint: Endpoint
    folder: RunFolder | None
    signals: Signals | None
    credentials: Mapping[str, Credentials | None] = field(default_factory=dict)
    #: A broker's ACL denies in silence, so on one that is not ours every topic is tried first.
    probe: bool = False
    #: Where receivers serve SeedLink.
    outlets: Mapping[str, Address] = field(default_factory=dict)
    #: On the elastic clock: each node's level, and the greatest pace.
    elastic: tuple[Mapping[str, int], float] | None = None


@dataclass(frozen=True)
class Job:
    specs: tuple[NodeSpec | AirSpec, ...]
    incarnation: Incarnation
    #: The sequence number of the first packet, which is not 0 after a restart.
    sequence: int
    #: None until the clock has started.
    pace: Pace | None


class Command(Enum):
    #: Publish an empty message on each topic of its nodes.
    PROBE = auto()
    STATS = auto()
    #: A live run is about to send its open windows as they are, and then stop.
    WIND_UP = auto()
    STOP = auto()


@dataclass
class Control:
    """All that a worker has yet to be told. Updates merge here while the worker is not reading."""

    pace: Pace | None = None
    #: Its sensors for which a live window is ready.
    ready: set[str] = field(default_factory=set)
    commands: set[Command] = field(default_factory=set)
    mail: Mail = field(default_factory=list)
    grant: Grant | None = None

    def __bool__(self) -> bool:
        return bool(self.pace or self.ready or self.commands or self.mail or self.grant)


@dataclass(frozen=True)
class WorkerStatus:
    """The state of a worker's nodes."""

    subscribed: bool = False
    finished: bool = False
    decoded: Counter[str] = field(default_factory=Counter)
    #: Generations that wait for the decoder.
    undecoded: int = 0
    #: The first node of each of its connections that has lost the broker.
    cut_off: frozenset[str] = frozenset()
    #: Where its receiver serves SeedLink.
    serving: str | None = None
    #: The first kernel that it had to compile or load while the clock ran.
    late_kernel: str | None = None
    #: The packets for which the elastic clock has waited in vain.
    abandoned: int = 0


class SilentTopic(NamedTuple):
    """A neighbour's topic on which nothing has come yet, not even a probe."""

    publisher: str
    subscriber: str
    topic: str


@dataclass(frozen=True)
class WorkerStats:
    """A worker's counters. They are large, so they are not sent at every change."""

    counters: dict[str, Counters] = field(default_factory=dict)
    unheard: tuple[SilentTopic, ...] = ()
    #: The worker is about to stop, or to be killed as the timeline says.
    final: bool = False


def work(spool: Spool, launcher: Parent, config: WorkerConfig) -> None:
    """The life of a worker."""
    job = launcher.receive()
    # The command line collects seldom, to start faster; a node must stay small for days.
    gc.set_threshold(700)
    # A crash in compiled code raises nothing. This prints its traceback on standard error.
    faulthandler.enable(2)
    with suppress(OSError):
        Path("/proc/self/comm").write_bytes(f"gf:{job.specs[0].name}".encode())
    if not any(isinstance(spec, NodeSpec) and spec.role is Role.SENSOR for spec in job.specs):
        spool.close()
    asyncio.run(_Worker(job, config, launcher).serve())


class _Worker:
    def __init__(self, job: Job, config: WorkerConfig, launcher: Parent) -> None:
        self._job, self._config, self._launcher = job, config, launcher
        self._topics = Topics(config.run)
        self._clock = SignalClock(job.pace)
        self._drivers: dict[str, Driver] = {}
        #: The clock is either in the hands of a stepper, or read by each of these drivers.
        self._stepper = Stepper(*config.elastic, self._reply) if config.elastic else None
        self._on_wall: dict[str, WallDriver] = {}
        self._connections: list[_SharedConnection] = []
        self._stop = asyncio.Event()
        self._status = WorkerStatus()
        self._status_due = False
        self._replied = False, 0
        self._outlet: Outlet | None = None
        self._late_kernel: str | None = None

    async def serve(self) -> None:
        loop = asyncio.get_running_loop()
        loop.set_exception_handler(self._on_loop_error)
        try:
            codec = PacketCodec(self._config.run, self._config.manifest)
            async with AsyncExitStack() as exits, asyncio.TaskGroup() as tasks:
                on_kernel = partial(self._on_kernel, loop)
                exits.enter_context(watch_kernels(on_kernel))
                for spec in self._job.specs:
                    self._drivers[spec.name] = await self._build(spec, codec, exits, on_kernel)
                loop.add_reader(self._launcher.pipe.fileno(), self._on_control)
                self._make_connections()
                # The nodes stay to the end, and a collection among thousands would cost deadlines.
                gc.freeze()
                # A node that restarts may find the broker down too.
                patience = FIRST_PATIENCE if self._config.probe else _OWN_BROKER_PATIENCE
                patience = patience if self._job.incarnation.since == 0 else math.inf
                for connection in self._connections:
                    tasks.create_task(connection.run(self._stop, patience))
                if self._stepper:
                    tasks.create_task(_until(self._stop, self._stepper.run()))
                if self._job.incarnation.until < math.inf:
                    tasks.create_task(self._die_on_time(), name="kill")
        except Exception as error:
            self._fail(error)
        # Without waiting for a decode that was interrupted.
        os._exit(0)

    async def _build(
        self,
        spec: NodeSpec | AirSpec,
        codec: PacketCodec,
        exits: AsyncExitStack,
        on_kernel: Callable[[KernelEvent], None],
    ) -> Driver:
        job, signals, folder = self._job, self._config.signals, self._config.folder
        node: Node | Air
        if isinstance(spec, AirSpec):
            node, output = Air(spec, job.incarnation), None
        elif spec.role is Role.RECEIVER and folder:
            # First, so that the decoders' processes inherit no file and no socket.
            decoders = open_decoders(Decoding(spec.decode, codec), codec.manifest, on_kernel)
            submit, address = exits.enter_context(decoders), self._config.outlets.get(spec.name)
            receiver = _open_receiver(spec, codec, job.incarnation, folder, address)
            node, recorder, self._outlet = await exits.enter_async_context(receiver)
            output = Output(recorder, submit)
        else:
            signal = signals.signal(spec.name) if signals and spec.role is Role.SENSOR else None
            node, output = Node(spec, codec, signal, job.incarnation, job.sequence), None
        if self._stepper:
            return self._stepper.drive(node, self._topics, output)
        self._on_wall[spec.name] = WallDriver(node, self._topics, self._clock, output)
        return self._on_wall[spec.name]

    def _make_connections(self) -> None:
        logins: defaultdict[Credentials | None, list[Driver]] = defaultdict(list)
        for name, driver in self._drivers.items():
            user = driver.node.spec.host if isinstance(driver.node, Air) else name
            logins[self._config.credentials.get(user)].append(driver)
        self._connections = [
            _SharedConnection(drivers, self._config, credentials, self._clock, self._on_change)
            for credentials, drivers in logins.items()
        ]

    async def _die_on_time(self) -> None:
        while (delay := self._clock.until(self._job.incarnation.until)) > 0:
            if self._stop.is_set():
                return
            await asyncio.sleep(min(delay, 0.05))
        # The process sends the signal to itself, so that it comes on time and the counts are whole.
        for driver in self._drivers.values():
            await driver.before_kill()
        self._send_status()
        self._send_stats(final=True)
        os.kill(os.getpid(), signal.SIGKILL)

    def _on_control(self) -> None:
        try:
            control = self._launcher.receive()
        except Ended:
            os._exit(1)
        if Command.WIND_UP in control.commands and self._outlet:
            self._outlet.on_stopping()
        if control.pace:
            self._clock.pace = control.pace
            for on_wall in self._on_wall.values():
                on_wall.on_clock()
        for sensor in control.ready:
            self._on_wall[sensor].on_signal()
        if self._stepper:
            self._stepper.take(control.mail, control.grant)
        for connection in self._connections if Command.PROBE in control.commands else ():
            connection.probe()
        if Command.STATS in control.commands and not self._stop.is_set():
            self._send_stats()
        if Command.STOP in control.commands:
            for driver in self._drivers.values():
                if driver.finished:
                    driver.drain()
            self._send_stats(final=True)
            self._stop.set()

    def _reply(self, reply: Reply) -> None:
        assert self._stepper is not None
        if (reply.finished, self._stepper.abandoned) != self._replied:
            self._replied = reply.finished, self._stepper.abandoned
            self._send_status()
        self._launcher.send(reply)

    def _on_kernel(self, loop: asyncio.AbstractEventLoop, kernel: KernelEvent) -> None:
        if self._clock.pace and not self._late_kernel:
            self._late_kernel = kernel.name
            # This may be the decoder's thread.
            loop.call_soon_threadsafe(self._on_change)

    def _on_loop_error(self, loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        # The loop would only log an exception in a callback, and leave a broken node running.
        if "handle" in context and isinstance(error := context.get("exception"), Exception):
            self._fail(error)
            self._stop.set()
        else:
            loop.default_exception_handler(context)

    def _on_change(self) -> None:
        # Once a turn of the loop, however many of its nodes have moved on.
        if not self._status_due:
            self._status_due = True
            asyncio.get_running_loop().call_soon(self._send_status)

    def _send_status(self) -> None:
        self._status_due = False
        # A receiver has its worker to itself.
        drivers, first = self._drivers.values(), self._drivers[self._job.specs[0].name]
        status = WorkerStatus(
            all(connection.subscribed for connection in self._connections),
            all(driver.finished for driver in drivers),
            first.decoded.copy(),
            first.undecoded,
            frozenset(each.name for each in self._connections if each.cut_off),
            str(self._outlet.address) if self._outlet and self._outlet.address else None,
            self._late_kernel,
            self._stepper.abandoned if self._stepper else 0,
        )
        if status != self._status:
            self._status = status
            self._launcher.send(status)

    def _send_stats(self, final: bool = False) -> None:
        drivers = self._drivers.items()
        unheard = tuple(
            SilentTopic(publisher, name, topic)
            for name, driver in drivers
            for topic, publisher in driver.unheard.items()
        )
        counters = {name: driver.node.counters for name, driver in drivers}
        self._launcher.send(WorkerStats(counters, unheard, final))

    def _fail(self, error: Exception) -> None:
        self._launcher.send_error(as_ours(error))
        self._send_stats(final=True)


async def _until(stop: asyncio.Event, *work: Coroutine[Any, Any, None]) -> None:
    """Run coroutines until `stop` is set, or one of them fails."""
    async with asyncio.TaskGroup() as tasks:
        running = [tasks.create_task(each) for each in work]
        await stop.wait()
        for task in running:
            task.cancel()


class _SharedConnection:
    """One connection to the broker, shared by the nodes of a worker that have the same login.

    `on_change` is called when it has subscribed or lost the broker, and as its nodes move on.
    """

    def __init__(
        self,
        drivers: Sequence[Driver],
        config: WorkerConfig,
        credentials: Credentials | None,
        clock: SignalClock,
        on_change: Callable[[], None],
    ) -> None:
        self.subscribed = False
        self.cut_off = False
        self._drivers, self._config, self._credentials = drivers, config, credentials
        self._clock, self._on_change = clock, on_change
        self.name = drivers[0].node.spec.name
        self._connection: Connection | None = None
        self._topics = {topic: d.node.spec.name for d in drivers for topic in d.topics}
        self._subscribers: defaultdict[str, list[Driver]] = defaultdict(list)
        for driver in drivers:
            for topic in driver.subscriptions:
                self._subscribers[topic].append(driver)

    async def run(self, stop: asyncio.Event, patience: float) -> None:
        """Run the nodes until `stop` is set. `patience` is how long to wait for the broker."""
        self._connection = connection = Connection(
            *(self._config.endpoint, self.name, list(self._subscribers), self._on_message),
            *(self._credentials, patience, self._on_connection),
        )
        nodes = (driver.run(connection, self._on_change) for driver in self._drivers)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(_until(stop, *nodes))
            if self._config.probe:
                await self._check_own_topics(patience)
            async with connection:
                self.subscribed = True
                self._on_change()
                while self._config.probe and self._clock.pace is None and not stop.is_set():
                    self.probe()
                    await asyncio.sleep(PROBE_INTERVAL + len(self._topics) / _PROBE_RATE)
                await stop.wait()

    def probe(self) -> None:
        """Publish an empty message on each of its topics."""
        for topic in self._topics:
            if self._connection:
                self._connection.publish(topic, b"")

    def _on_message(self, topic: str, data: bytes) -> None:
        for driver in self._subscribers.get(topic, ()):
            driver.on_message(topic, data)

    def _on_connection(self, connected: bool) -> None:
        for driver in self._drivers if connected and self.cut_off else ():
            driver.node.counters.reconnects += 1
        self.cut_off = not connected
        self._on_change()

    async def _check_own_topics(self, patience: float) -> None:
        endpoint, silent, echoed = self._config.endpoint, dict(self._topics), asyncio.Event()

        def on_message(topic: str, data: bytes) -> None:
            silent.pop(topic, None)
            if not silent:
                echoed.set()

        async with Connection(
            endpoint, self.name, list(silent), on_message, self._credentials, patience
        ) as connection:
            for _ in range(round(DENIAL_PATIENCE / PROBE_INTERVAL)):
                for topic in silent:
                    connection.publish(topic, b"")
                with suppress(TimeoutError):
                    await asyncio.wait_for(echoed.wait(), PROBE_INTERVAL)
                    return
        for topic, name in silent.items():
            raise AccessError(
                f'the broker at {endpoint} denies "{name}" the topic {topic}; check its ACL, and '
                "that run_id is the one for which that was written"
            )


@asynccontextmanager
async def _open_receiver(
    spec: NodeSpec,
    codec: PacketCodec,
    incarnation: Incarnation,
    folder: RunFolder,
    address: Address | None,
) -> AsyncIterator[tuple[Node, Recorder, "Outlet | None"]]:
    """Yield a receiver's node, its recorder, and its outlet if it has one."""
    manifest, decode = codec.manifest, spec.decode
    files = folder.capture(spec.name), folder.journal(spec.name)
    first = first_generation(*files, manifest, decode, incarnation.since)
    node = Node(spec, codec, incarnation=incarnation, first=first)
    if address is None and not manifest.live:
        yield node, Recorder(node, *files), None
        return
    # Its libraries are slow to import, and most runs have no use for them.
    from nodes.seedlink.outlet import Outlet

    outlet = Outlet(
        cast(ArrayManifest, manifest),
        decode,
        address,
        archive=folder.archive(spec.name) if manifest.live else None,
        journal=folder.journal(spec.name),
        gain=decode.integer_gain,
    )
    async with AsyncExitStack() as exits:
        try:
            await exits.enter_async_context(outlet)
        except OSError as error:
            raise ScenarioError(f'"{spec.name}": {error.strerror or error}') from None
        recorder = Recorder(node, *files, sink=outlet.publish)
        yield node, recorder, outlet
