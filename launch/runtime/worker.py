"""A process that runs one node, or several. Its pipe carries orders and counts, never packets."""

import asyncio
import gc
import math
import os
import signal
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum, auto
from multiprocessing.connection import Connection as Pipe
from pathlib import Path

from broker.client import Connection
from broker.endpoint import Credentials, Endpoint
from broker.errors import AccessError
from broker.topics import Topics
from gfcore.decoders.base import Status
from launch.network.layout import Edge
from launch.results.folder import RunFolder
from launch.runtime.spool import Spool
from nodes.driver import Driver, SignalClock
from nodes.node import Node
from nodes.specs import Life, NodeSpec, Role
from nodes.storage.recorder import Recorder
from nodes.tally import Tally
from nodes.wire.manifest import Manifest
from nodes.wire.packet import PacketCodec

#: Seconds between probes, and until a topic that stays silent counts as denied.
PROBE_INTERVAL, DENIAL_PATIENCE = 0.2, 5.0


@dataclass(frozen=True)
class Setting:
    """What all workers of one launcher share."""

    run: str
    manifest: Manifest
    endpoint: Endpoint
    speed: float
    folder: RunFolder | None
    credentials: Mapping[str, Credentials | None] = field(default_factory=dict)
    #: A broker's ACL denies in silence, so on one that is not ours every topic is tried first.
    probe: bool = False


@dataclass(frozen=True)
class Job:
    setting: Setting
    specs: tuple[NodeSpec, ...]
    life: Life
    sequence: int
    origin: float | None


class Order(Enum):
    """Besides these, a float sets the clock's origin."""

    REPORT = auto()
    STOP = auto()


@dataclass(frozen=True)
class Update:
    """A worker's whole state. Otherwise it sends only the error that ends it."""

    tallies: dict[str, Tally] = field(default_factory=dict)
    decoded: Counter[Status] = field(default_factory=Counter)
    subscribed: bool = False
    unheard: tuple[Edge, ...] = ()
    finished: bool = False
    #: The last word of a worker that is about to stop, or to be killed as the timeline says.
    final: bool = False


def work(spool: Spool, pipe: Pipe) -> None:
    """Take a job from the pipe and do it. This does not return."""
    with suppress(EOFError, ConnectionError):
        job = pipe.recv()
        # The command line collects seldom, to start faster; a node must stay small for days.
        gc.set_threshold(700)
        with suppress(OSError):
            Path("/proc/self/comm").write_bytes(f"gf:{job.specs[0].name}".encode())
        asyncio.run(_Worker(job, spool, pipe).serve())
    os._exit(1)


class _Worker:
    def __init__(self, job: Job, spool: Spool, pipe: Pipe) -> None:
        self._job, self._setting, self._spool, self._pipe = job, job.setting, spool, pipe
        self._topics = Topics(job.setting.run)
        self._clock = SignalClock(job.setting.speed, job.origin)
        self._drivers: list[Driver] = []
        self._connections: dict[str, Connection] = {}
        self._stop = asyncio.Event()
        self._progress: object = None

    async def serve(self) -> None:
        try:
            codec = PacketCodec(self._setting.run, self._setting.manifest)
            self._drivers = [self._build(spec, codec) for spec in self._job.specs]
            if all(spec.role is not Role.SENSOR for spec in self._job.specs):
                self._spool.close()
            asyncio.get_running_loop().add_reader(self._pipe.fileno(), self._obey)
            async with asyncio.TaskGroup() as tasks:
                for driver in self._drivers:
                    tasks.create_task(self._drive(driver), name=driver.node.spec.name)
                if self._job.life.until < math.inf:
                    tasks.create_task(self._die_on_time(), name="kill")
            self._report(final=True)
        except Exception as error:
            while isinstance(error, ExceptionGroup):
                error = error.exceptions[0]
            self._send(error)
        # Without waiting for a decode that was interrupted.
        os._exit(0)

    def _build(self, spec: NodeSpec, codec: PacketCodec) -> Driver:
        sensor, folder = spec.role is Role.SENSOR, self._setting.folder
        signal = self._spool.signal(codec.manifest, spec.name) if sensor else None
        node = Node(spec, codec, signal, self._job.life, self._job.sequence)
        if spec.role is Role.RECEIVER and folder:
            recorder = Recorder(node, folder.capture(spec.name), folder.journal(spec.name))
            return Driver(node, self._topics, self._clock, recorder)
        return Driver(node, self._topics, self._clock)

    async def _drive(self, driver: Driver) -> None:
        name, endpoint = driver.node.spec.name, self._setting.endpoint
        credentials = self._setting.credentials.get(name)
        # A node that restarts may find the broker down too.
        patience = 10.0 if self._job.life.since == 0 else math.inf
        if self._setting.probe:
            await self._check_own_topic(name, credentials, patience)
        async with (
            Connection(
                endpoint, name, driver.subscriptions, driver.on_message, credentials, patience
            ) as connection,
            asyncio.TaskGroup() as tasks,
        ):
            self._connections[name] = connection
            running = tasks.create_task(driver.run(connection, self._report_progress))
            self._report_progress()
            while self._setting.probe and self._clock.origin is None and not self._stop.is_set():
                connection.publish(self._topics.data(name), b"")
                await asyncio.sleep(PROBE_INTERVAL)
            await self._stop.wait()
            if driver.finished:
                # What is still crossing a link gets its fate too.
                driver.advance(math.inf)
            running.cancel()

    async def _check_own_topic(
        self, name: str, credentials: Credentials | None, patience: float
    ) -> None:
        topic, echo, endpoint = self._topics.data(name), asyncio.Event(), self._setting.endpoint
        async with Connection(
            endpoint, name, [topic], lambda *_: echo.set(), credentials, patience
        ) as connection:
            for _ in range(round(DENIAL_PATIENCE / PROBE_INTERVAL)):
                connection.publish(topic, b"")
                with suppress(TimeoutError):
                    await asyncio.wait_for(echo.wait(), PROBE_INTERVAL)
                    return
        raise AccessError(
            f'the broker at {endpoint} denies "{name}" the topic {topic}; check its ACL'
        )

    async def _die_on_time(self) -> None:
        while (delay := self._clock.until(self._job.life.until)) > 0:
            if self._stop.is_set():
                return
            await asyncio.sleep(min(delay, 0.05))
        # The process sends the signal to itself, so that it comes on time and the counts are whole.
        for driver in self._drivers:
            driver.advance(self._job.life.until)
        self._report(final=True)
        os.kill(os.getpid(), signal.SIGKILL)

    def _obey(self) -> None:
        try:
            order = self._pipe.recv()
        except (EOFError, ConnectionError):
            os._exit(1)
        if order is Order.STOP:
            self._stop.set()
        elif order is Order.REPORT:
            self._report()
        else:
            self._clock.origin = order
            for driver in self._drivers:
                driver.on_clock()

    def _report_progress(self) -> None:
        progress = (
            len(self._connections) == len(self._drivers),
            all(driver.finished for driver in self._drivers),
            sum(driver.decoded.total() for driver in self._drivers if driver.decoded),
        )
        if progress != self._progress:
            self._progress = progress
            self._report()

    def _report(self, final: bool = False) -> None:
        drivers = {driver.node.spec.name: driver for driver in self._drivers}
        for name, connection in self._connections.items():
            drivers[name].node.tally.reconnects = connection.reconnects
        self._send(
            Update(
                {name: driver.node.tally for name, driver in drivers.items()},
                sum((driver.decoded for driver in self._drivers), Counter[Status]()),
                len(self._connections) == len(drivers),
                tuple(
                    (sender, name)
                    for name, driver in drivers.items()
                    for sender in driver.node.spec.hears
                    if sender not in driver.heard
                ),
                all(driver.finished for driver in self._drivers),
                final,
            )
        )

    def _send(self, message: Update | Exception) -> None:
        try:
            self._pipe.send(message)
        except ConnectionError:
            os._exit(1)
