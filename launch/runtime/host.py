"""What `run` and `node` share: this host's processes, from the first fork to the last output."""

import asyncio
import resource
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from broker.endpoint import Credentials, Endpoint
from broker.errors import AccessError, too_many_files
from launch.compiling import start_numba, warm_up
from launch.errors import RunError
from launch.failures import describe
from launch.network.plan import Plan
from launch.results.description import Description
from launch.results.folder import RunFolder
from launch.results.outputs import Outputs
from launch.results.traffic import Outage, Timing, Traffic
from launch.runtime.outages import merged
from launch.runtime.outcome import Observer, Outcome
from launch.runtime.playing import Playing
from launch.runtime.processes.messages import Order, Setting, Unheard
from launch.runtime.processes.receiving import outlet_addresses
from launch.runtime.processes.spool import Spool
from launch.runtime.processes.supervisor import TICK, Supervisor, process_groups
from launch.runtime.processes.worker import work
from launch.runtime.processes.zygote import Zygote
from nodes.specs import Role

#: Wall-clock seconds between looks at the journals and the counts: the least, and for each node.
_WATCH_INTERVAL, _WATCH_PER_NODE = 0.5, 0.002
#: The open files that a launcher asks for, and those that a process needs apart from its nodes'.
_OPEN_FILES, _OTHER_FILES = 16384, 24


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
    """Call `prepare`, then `conduct`, and then `finish`."""

    part: Part
    supervisor: Supervisor

    def __init__(self, zygote: Zygote, spool: Spool, observer: Observer) -> None:
        self.spool = spool
        #: Whether the clock was started, so that there are results to keep.
        self.began = False
        #: The outages that the launcher knows of, beside those that its nodes saw.
        self.outages: Callable[[], list[Outage]] = list
        #: Whether nodes on other hosts may still ask this host's senders for repairs.
        self.needed: Callable[[], bool] = lambda: False
        self._zygote, self._observer = zygote, observer
        self._failure: Exception | None = None
        self._outputs: Outputs | None = None
        self._traffic: Traffic | None = None
        self._chores: list[asyncio.Task[None]] = []
        self._startup = 0.0
        self._cut_off = False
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
        self._zygote.prepare(warm_up, plan.manifest, decoders, mixers)

    def add_chore(self, chore: Coroutine[Any, Any, None]) -> None:
        """Run something until the nodes stop. If it fails, so does the run."""

        def ended(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and (error := task.exception()):
                self.supervisor.fail(error)

        self._chores.append(asyncio.create_task(chore))
        self._chores[-1].add_done_callback(ended)

    async def conduct(
        self,
        endpoint: Endpoint,
        credentials: Mapping[str, Credentials | None],
        probe: bool,
        begin: Callable[[], Awaitable[None]],
    ) -> None:
        """Run to the end. `begin` starts the nodes and their clock."""
        part, supervisor = self.part, self.supervisor
        run, manifest, signals = part.description.run, part.plan.manifest, part.playing.signals
        try:
            outlets = outlet_addresses(part.plan.specs[name] for name in part.description.receivers)
            self._zygote.share(
                Setting(run, manifest, endpoint, part.folder, signals, credentials, probe, outlets)
            )
            await supervisor.wait(self._zygote.prepared)
            await begin()
            self.began, self._startup = True, time.monotonic() - self._observer.started
            for address in filter(None, (each.serving for each in supervisor.progress())):
                self._observer.say(f"Serving the decoded streams over SeedLink at {address}.")
            self.add_chore(part.playing.run(supervisor))
            self.add_chore(self._watch())
            await self._play()
        except Exception as error:
            if describe(error) is None:
                raise
            self._failure = error
        finally:
            await supervisor.stop()
            for chore in self._chores:
                chore.cancel()
            await asyncio.gather(*self._chores, return_exceptions=True)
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
        except InterruptedError:
            supervisor.interrupted = lambda: False
            await self.part.playing.wind_up(supervisor)
        await supervisor.drain()

    def _tick(self) -> bool:
        """Show how the run stands, and say whether it is over."""
        supervisor, observer, horizon = self.supervisor, self._observer, self.part.plan.horizon
        now = supervisor.clock.now()
        if self.part.description.receivers:
            observer.progress(now, horizon, supervisor.decoded())
        else:
            observer.progress(now, horizon, sent=supervisor.sent())
        if (cut_off := any(each.cut_off for each in supervisor.progress())) != self._cut_off:
            self._cut_off = cut_off
            news = "warning: the broker was lost" if cut_off else "The broker is back"
            observer.say(f"{news} at {now:.1f} s of signal.")
        for kernel, who in supervisor.late_kernels().items():
            if kernel not in self._late_kernels:
                self._late_kernels.add(kernel)
                observer.say(
                    f"warning: {who} compiled or loaded {kernel} after the clock started, and may "
                    "have missed deadlines; the warm_up of its decoder or scheme should call it"
                )
        return supervisor.through() and not self.needed()

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(max(_WATCH_INTERVAL, _WATCH_PER_NODE * len(self.part.names)))
            if self.part.plan.manifest.live or not self.part.description.receivers:
                self.supervisor.order(Order.REPORT)
            if folder := self.part.folder:
                outputs = await asyncio.to_thread(self._open, folder)
                await asyncio.to_thread(outputs.update, self._traffic_now)

    def _open(self, folder: RunFolder) -> Outputs:
        if self._outputs is None:
            self._outputs = Outputs(folder, self.part.description, self.part.playing.signals)
        return self._outputs

    def _traffic_now(self) -> Traffic:
        plan, supervisor = self.part.plan, self.supervisor
        tallies = supervisor.tallies()
        timing = Timing(
            speed=plan.speed,
            startup=round(self._startup, 3),
            elapsed=round(time.monotonic() - self._observer.started, 3),
            lag=round(max((t.lag for lives in tallies.values() for t in lives), default=0.0), 6),
        )
        failure = self._failure
        verdict = failure and not isinstance(failure, InterruptedError) and describe(failure)
        return Traffic.of(
            *(tallies, plan.layout.roles, list(plan.layout.edges), not failure, timing),
            uncounted=self.part.names if self.part.resumed else supervisor.uncounted(),
            outages=merged([*supervisor.outages(), *self.outages()]),
            failure=verdict[0] if verdict else None,
            stations=self.part.playing.stations(),
        )


@contextmanager
def open_host(observer: Observer) -> Iterator[Host]:
    """Enter this before reading any recording: see `Zygote`."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for most in (_OPEN_FILES, 10240):  # macOS refuses more than the second.
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(most, hard)), hard))
            break
    with ExitStack() as stack:
        spool = Spool()
        stack.callback(spool.close)
        zygote = stack.enter_context(Zygote(partial(work, spool), observer.say))
        zygote.prepare(start_numba)
        yield Host(zygote, spool, observer)


def _require_files(count: int) -> None:
    """Refuse a run in which one process would need more open files than it may have."""
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if limit != resource.RLIM_INFINITY and count + _OTHER_FILES > limit:
        raise RunError(too_many_files(needed=count + _OTHER_FILES))


def denied(unheard: Unheard) -> AccessError:
    return AccessError(
        f'"{unheard.hearer}" hears nothing from "{unheard.speaker}", though both are connected: '
        f"the broker denies it the topic {unheard.topic}; check its ACL"
    )


async def pause(observer: Observer) -> None:
    """One step of a wait that Ctrl-C can end."""
    if observer.interrupted():
        raise InterruptedError
    await asyncio.sleep(TICK)
