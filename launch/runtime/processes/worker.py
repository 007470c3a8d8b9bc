"""A process that runs one node, or several."""

import asyncio
import faulthandler
import gc
import math
import os
import signal
from collections import Counter, defaultdict
from contextlib import AsyncExitStack, suppress
from functools import partial
from multiprocessing.connection import Connection as Pipe
from pathlib import Path
from typing import Any

from broker.endpoint import Credentials
from broker.topics import Topics
from gfcore.decoders.base import Status
from gfcore.jit import KernelEvent, watch_kernels
from launch.errors import PluginError, RunError
from launch.failures import describe
from launch.plugins import blame
from launch.runtime.processes.channel import Channel
from launch.runtime.processes.messages import Account, Job, Order, Progress, Setting, Unheard
from launch.runtime.processes.receiving import open_receiver
from launch.runtime.processes.spool import Spool
from nodes.clock import SignalClock
from nodes.codec import PacketCodec
from nodes.driver import Driver
from nodes.node import Node
from nodes.specs import NodeSpec, Role

#: Seconds that a node waits for the broker at the start.
FIRST_PATIENCE = 10.0


def work(spool: Spool, pipe: Pipe, setting: Setting) -> None:
    """Take a job from the pipe and do it. This does not return."""
    with suppress(EOFError, ConnectionError):
        job = pipe.recv()
        # The command line collects seldom, to start faster; a node must stay small for days.
        gc.set_threshold(700)
        # A crash in compiled code raises nothing. This prints its traceback on standard error.
        faulthandler.enable(2)
        with suppress(OSError):
            Path("/proc/self/comm").write_bytes(f"gf:{job.specs[0].name}".encode())
        if all(spec.role is not Role.SENSOR for spec in job.specs):
            spool.close()
        asyncio.run(_Worker(job, setting, pipe).serve())
    os._exit(1)


class _Worker:
    def __init__(self, job: Job, setting: Setting, pipe: Pipe) -> None:
        self._job, self._setting, self._pipe = job, setting, pipe
        self._topics = Topics(setting.run)
        self._clock = SignalClock(job.pace)
        self._drivers: dict[str, Driver] = {}
        self._channels: list[Channel] = []
        self._stop = asyncio.Event()
        self._progress = Progress()
        self._progress_due = False
        self._serving: str | None = None
        self._late_kernel: str | None = None

    async def serve(self) -> None:
        loop = asyncio.get_running_loop()
        loop.set_exception_handler(self._on_loop_error)
        try:
            codec = PacketCodec(self._setting.run, self._setting.manifest)
            async with AsyncExitStack() as exits, asyncio.TaskGroup() as tasks:
                exits.enter_context(watch_kernels(partial(self._on_kernel, loop)))
                for spec in self._job.specs:
                    self._drivers[spec.name] = await self._build(spec, codec, exits)
                loop.add_reader(self._pipe.fileno(), self._obey)
                self._open_channels()
                # A node that restarts may find the broker down too.
                patience = FIRST_PATIENCE if self._job.life.since == 0 else math.inf
                for channel in self._channels:
                    tasks.create_task(channel.run(self._stop, patience))
                if self._job.life.until < math.inf:
                    tasks.create_task(self._die_on_time(), name="kill")
        except Exception as error:
            self._give_up(error)
        # Without waiting for a decode that was interrupted.
        os._exit(0)

    async def _build(self, spec: NodeSpec, codec: PacketCodec, exits: AsyncExitStack) -> Driver:
        job, signals, folder = self._job, self._setting.signals, self._setting.folder
        if spec.role is Role.RECEIVER and folder:
            address = self._setting.outlets.get(spec.name)
            receiver = open_receiver(spec, codec, job.life, folder, address)
            node, recorder, self._serving = await exits.enter_async_context(receiver)
            return Driver(node, self._topics, self._clock, recorder)
        signal = signals.signal(spec.name) if signals and spec.role is Role.SENSOR else None
        return Driver(Node(spec, codec, signal, job.life, job.sequence), self._topics, self._clock)

    def _open_channels(self) -> None:
        logins: defaultdict[Credentials | None, list[Driver]] = defaultdict(list)
        for name, driver in self._drivers.items():
            logins[self._setting.credentials.get(name)].append(driver)
        self._channels = [
            Channel(drivers, self._setting, credentials, self._clock, self._on_progress)
            for credentials, drivers in logins.items()
        ]

    async def _die_on_time(self) -> None:
        while (delay := self._clock.until(self._job.life.until)) > 0:
            if self._stop.is_set():
                return
            await asyncio.sleep(min(delay, 0.05))
        # The process sends the signal to itself, so that it comes on time and the counts are whole.
        for driver in self._drivers.values():
            driver.advance(self._job.life.until)
        self._send_progress()
        self._account(final=True)
        os.kill(os.getpid(), signal.SIGKILL)

    def _obey(self) -> None:
        try:
            news = self._pipe.recv()
        except (EOFError, ConnectionError):
            os._exit(1)
        if news.pace:
            self._clock.pace = news.pace
            for driver in self._drivers.values():
                driver.on_clock()
        for sensor in news.ready:
            self._drivers[sensor].on_signal()
        for channel in self._channels if Order.PROBE in news.orders else ():
            channel.probe()
        if Order.REPORT in news.orders and not self._stop.is_set():
            self._account()
        if Order.STOP in news.orders:
            for driver in self._drivers.values():
                if driver.finished:
                    driver.drain()
            self._account(final=True)
            self._stop.set()

    def _on_kernel(self, loop: asyncio.AbstractEventLoop, kernel: KernelEvent) -> None:
        if self._clock.pace and not self._late_kernel:
            self._late_kernel = kernel.name
            # This may be the decoder's thread.
            loop.call_soon_threadsafe(self._on_progress)

    def _on_loop_error(self, loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        # The loop would only log an exception in a callback, and leave a broken node running.
        if "handle" in context and isinstance(error := context.get("exception"), Exception):
            self._give_up(error)
            self._stop.set()
        else:
            loop.default_exception_handler(context)

    def _on_progress(self) -> None:
        # Once a turn of the loop, however many of its nodes have moved on.
        if not self._progress_due:
            self._progress_due = True
            asyncio.get_running_loop().call_soon(self._send_progress)

    def _send_progress(self) -> None:
        self._progress_due = False
        drivers = self._drivers.values()
        progress = Progress(
            all(channel.subscribed for channel in self._channels),
            all(driver.finished for driver in drivers),
            sum((driver.decoded for driver in drivers if driver.decoded), Counter[Status]()),
            sum(driver.undecoded for driver in drivers),
            any(channel.cut_off is not None for channel in self._channels),
            self._serving,
            self._late_kernel,
        )
        if progress != self._progress:
            self._progress = progress
            self._send(progress)

    def _account(self, final: bool = False) -> None:
        drivers = self._drivers.items()
        unheard = tuple(
            Unheard(speaker, name, topic)
            for name, driver in drivers
            for topic, speaker in driver.unheard.items()
        )
        outages = tuple(outage for channel in self._channels for outage in channel.outages())
        tallies = {name: driver.node.tally for name, driver in drivers}
        self._send(Account(tallies, unheard, outages, final))

    def _give_up(self, error: Exception) -> None:
        while isinstance(error, ExceptionGroup):
            error = error.exceptions[0]
        if culprit := blame(error):
            error = PluginError(culprit).caused_by(error)
        elif describe(error) is None:
            error = RunError(f"{type(error).__name__}: {error}").caused_by(error)
        self._send(error)
        self._account(final=True)

    def _send(self, message: Progress | Account | Exception) -> None:
        try:
            self._pipe.send(message)
        except ConnectionError:
            os._exit(1)
