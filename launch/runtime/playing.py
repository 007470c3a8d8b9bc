"""How a run's signal comes to its sensors, and so what time it is."""

import asyncio
import gc
import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

from broker.server import PrivateBroker
from broker.topics import Topics
from gfcore.decoders.base import Status
from launch.live.faults import Kept, StationState
from launch.live.fetching import Fetching
from launch.live.input import InputWriter
from launch.live.manifest import as_before, check_live, live_manifest
from launch.live.ring import Ring
from launch.live.sent import SentWindows
from launch.live.source import Buffering, Heartbeat, LiveSource, Pacer, Update
from launch.network.plan import Plan
from launch.results.folder import RunFolder
from launch.runtime.elastic import BUSY_GENERATIONS, Coordinator
from launch.runtime.observer import Observer
from launch.runtime.spool import Signals, Spool, Spooled
from launch.runtime.supervisor import TICK, Supervisor, process_groups
from launch.runtime.worker import Command
from launch.scenario.schema import Scenario
from nodes.clock import Pace
from nodes.results import EMPTY
from nodes.seedlink.address import Address
from nodes.specs import Role
from nodes.wire.manifest import ArrayManifest, Manifest


class Playing(Protocol):
    """A recording that is played, or live streams that are followed."""

    @property
    def signals(self) -> Signals | None:
        """What this host's sensors read, and the results are scored against."""

    @property
    def announcement(self) -> str: ...

    def first_pace(self, moment: float, signal_time: float = 0.0) -> Pace: ...

    async def run(self, supervisor: Supervisor) -> None:
        """Go on beside the nodes, from the start of the clock."""

    async def wind_up(self, supervisor: Supervisor) -> None:
        """Meet Ctrl-C: return if that is a normal end, and else raise InterruptedError."""

    def stations(self) -> dict[str, StationState]: ...


class Recorded:
    """A recording on the wall clock."""

    def __init__(self, plan: Plan, signals: Spooled | None) -> None:
        self.signals = signals
        self.announcement = f"{plan.manifest.duration:g} s of signal at speed {plan.speed:g}"
        self._speed = plan.speed

    def first_pace(self, moment: float, signal_time: float = 0.0) -> Pace:
        return Pace(moment - signal_time / self._speed, self._speed)

    async def run(self, supervisor: Supervisor) -> None:
        pass

    async def wind_up(self, supervisor: Supervisor) -> None:
        raise InterruptedError

    def stations(self) -> dict[str, StationState]:
        return {}


class Elastic(Recorded):
    """A recording on the elastic clock. This paces the epochs, and keeps to the timeline.

    The launcher's own clock stands still during an epoch, and never passes the next event. Kills
    and restarts follow that clock as they follow the wall clock. `broker` is the run's own.
    """

    def __init__(
        self, plan: Plan, signals: Spooled, topics: Topics, broker: PrivateBroker | None
    ) -> None:
        super().__init__(plan, signals)
        self.announcement = f"{plan.manifest.duration:g} s of signal at up to speed {plan.speed:g}"
        self._plan, self._groups, self._broker = plan, process_groups(plan, plan.specs), broker
        self._task: asyncio.Task[None] | None = None
        self.coordinator = Coordinator(plan, self._groups, topics)
        lives = [each for group in self._groups for each in plan.incarnations[group[0]]]
        self._last_start = max(each.since for each in lives)
        times = {time for each in lives for time in (each.since, each.until)}
        #: The times of the timeline that are yet to come, the next one last.
        self._stops = sorted(times.union(*plan.broker_outages) | {math.inf}, reverse=True)
        #: The moments at which signal time began, and at which it would have at the present lag.
        self._began = self._origin = 0.0
        #: The signal time up to which there was anything to play, and the moment when it was done.
        self._played, self._ended = 0.0, math.inf

    @property
    def running(self) -> bool:
        return self._ended == math.inf

    @property
    def slowdown(self) -> float | None:
        """How many times as long it has taken as `speed` would have it."""
        taken = min(time.monotonic(), self._ended) - self._began
        return round(max(taken * self._speed / self._played, 1.0), 3) if self._played else None

    def first_pace(self, moment: float, signal_time: float = 0.0) -> Pace:
        self._began = self._origin = moment
        return self._paused(0.0)

    async def run(self, supervisor: Supervisor) -> None:
        coordinator = self.coordinator
        supervisor.on_reply, self._task = coordinator.take, asyncio.current_task()
        while not self._over() and self._next_event() < math.inf:
            if self._stops[-1] <= coordinator.due:
                await self._pace(supervisor, self._stops[-1], self._stops[-1])
                await self._keep_to_timeline(supervisor, self._stops.pop())
                continue
            end = min(coordinator.epoch_end(), self._stops[-1])
            await self._pace(supervisor, coordinator.due, end)
            for grant, mail in coordinator.grants(end, self._over):
                await supervisor.grant(grant, mail)
        await supervisor.await_finish()
        self._ended = time.monotonic()

    async def wind_up(self, supervisor: Supervisor) -> None:
        if self._task:
            self._task.cancel()
        raise InterruptedError

    def _next_event(self) -> float:
        """The timeline's events count only as long as some node has work left."""
        return min(self.coordinator.due, math.inf if self._finished() else self._stops[-1])

    def _finished(self) -> bool:
        return self.coordinator.finished and self._stops[-1] > self._last_start

    def _over(self) -> bool:
        """Senders with feedback would keep what nobody wants until its time ran out."""
        return self._plan.manifest.feedback and self._finished()

    def _paused(self, now: float) -> Pace:
        return Pace(time.monotonic(), self._speed, start=now, limit=now)

    async def _pace(self, supervisor: Supervisor, now: float, end: float) -> None:
        """Move the clock to `now`, and return when the wall clock has come to `end`."""
        if not self._finished():
            # A delay of up to a window is made up for, so that only a lasting one adds up.
            manifest, behind = self._plan.manifest, time.monotonic() - end / self._speed
            self._origin = max(self._origin, behind - manifest.window / manifest.rate / self._speed)
            supervisor.clock.pace = Pace(self._origin, self._speed, limit=now)
            await asyncio.sleep(self._origin - behind)
            self._played = end
        supervisor.clock.pace = self._paused(now)

    async def _keep_to_timeline(self, supervisor: Supervisor, now: float) -> None:
        supervisor.set_pace(self._paused(now))
        for down, up in self._plan.broker_outages:
            assert self._broker is not None
            if now == down:
                await asyncio.to_thread(self._broker.stop)
                await supervisor.await_broker(there=False)
            if now == up:
                await asyncio.to_thread(self._broker.start)
                await supervisor.await_broker(there=True)
        await supervisor.await_timeline(now)
        away = any(down <= now < up for down, up in self._plan.broker_outages)
        if not (away or any(status.cut_off for status in supervisor.statuses())):
            await supervisor.await_broker(there=True)
        for group in self._groups:
            for incarnation in self._plan.incarnations[group[0]]:
                if incarnation.since == now:
                    self.coordinator.join(group, now)
                if incarnation.until == now:
                    self.coordinator.leave(group)


def learn_streams(
    scenario: Scenario, observer: Observer, earlier: ArrayManifest | None = None
) -> tuple[Manifest, tuple[str, ...]]:
    """Listen to the server until its streams are known; return their manifest, and notes."""
    # The SeedLink client is slow to import, and runs of recordings have no use for it.
    from launch.live.client import find_streams

    check_live(scenario)
    address = Address.parse(str(scenario.source.seedlink))
    observer.say(f"Listening to {address} for its streams.")
    streams = asyncio.run(find_streams(address, scenario.source, None, observer.interrupted))
    if observer.interrupted():
        raise InterruptedError
    streams = as_before(streams, earlier, scenario.coding.range == "counts")
    manifest, notes = live_manifest(scenario, streams)
    return manifest, tuple(notes)


class Live:
    """Drives a `LiveSource` from a SeedLink server, and passes its updates to this host's nodes.

    In a lab, `exchange` takes this host's heartbeat and returns those of the other hosts.
    """

    def __init__(
        self,
        plan: Plan,
        names: list[str],
        spool: Spool,
        folder: RunFolder | None,
        say: Callable[[str], None],
        exchange: Callable[[Heartbeat], list[Heartbeat]] = lambda own: [],
    ) -> None:
        assert isinstance(plan.manifest, ArrayManifest)
        self._plan, self._folder, self._say, self._exchange = plan, folder, say, exchange
        self._alone = len(names) == len(plan.specs)
        manifest = plan.manifest
        sensors = [name for name in names if plan.specs[name].role is Role.SENSOR]
        rows = {sensor: row for row, sensor in enumerate(sensors)}
        self._ring = Ring(spool.descriptor, manifest, rows, Buffering.of(plan, len(rows)).slots)
        self._source: LiveSource | None = None
        self._input: InputWriter | None = None
        self._sent: SentWindows | None = None
        self._tasks: list[asyncio.Task[None]] = []
        self.signals = self._ring if sensors else None
        end = f"for {manifest.duration:g} s" if manifest.duration < math.inf else "until Ctrl-C"
        self.announcement = (
            f"{len(manifest.traces)} live streams at {manifest.rate:g} Hz, {end}, "
            f"with source.latency = {manifest.latency:g} s"
        )

    def first_pace(self, moment: float, signal_time: float = 0.0) -> Pace:
        return Pacer.of(self._plan).paused(moment, signal_time)

    async def run(self, supervisor: Supervisor) -> None:
        from launch.live.client import follow

        # The command line collects seldom, to start faster; this must stay small for days.
        gc.set_threshold(700)
        await asyncio.sleep(supervisor.clock.until(0.0))
        assert supervisor.clock.pace is not None
        scenario, sensors = self._plan.scenario, self._ring.rows
        source = LiveSource(
            self._plan,
            sensors,
            supervisor.clock.pace,
            time.monotonic(),
            self._ring.read,
            self._alone,
        )
        self._source = source
        if sensors and self._folder and scenario.source.keep:
            self._input = InputWriter(
                self._folder.kept, scenario, source.manifest, sensors, self._folder.taken
            )
        if sensors and self._folder and source.manifest.feedback and not self._alone:
            self._sent = SentWindows(self._folder.sent, self._ring)
        try:
            async with asyncio.TaskGroup() as tasks:
                self._tasks.append(tasks.create_task(self._keep_ticking(source, supervisor)))
                if sensors:
                    address = Address.parse(str(scenario.source.seedlink))
                    apply = partial(self._apply, supervisor)
                    self._tasks.append(tasks.create_task(follow(address, source, apply, self._say)))
        finally:
            self._keep(source.abandon())
            if self._sent:
                self._sent.close()

    async def wind_up(self, supervisor: Supervisor) -> None:
        """Send what has come, and let it reach the receivers. A lab goes on without this host."""
        for task in self._tasks:
            task.cancel()
        if not (self._alone and (source := self._source)):
            return
        self._say("Sending the last windows; a second Ctrl-C does not wait for them.")
        supervisor.command(Command.WIND_UP)
        update, generations = source.finish(time.monotonic())
        self._apply(supervisor, update._replace(kept=()))
        self._keep(update.kept)
        windows = generations * len(source.streams) * len(self._plan.layout.having(Role.RECEIVER))

        def over() -> bool:
            decoded = supervisor.decoded()
            exact = decoded[Status.EXACT] + decoded[Status.VERIFIED] + decoded[EMPTY]
            timed_out = supervisor.clock.until(source.pace.limit) < -5 * TICK
            idle = not any(status.undecoded for status in supervisor.statuses())
            return exact >= windows or (timed_out and idle)

        await supervisor.run(over)

    @property
    def sequel(self) -> Scenario | None:
        """The session to begin next, if this one ended because it had followed a wrong clock."""
        return self._source.sequel if self._source else None

    def stations(self) -> dict[str, StationState]:
        return self._source.states() if self._source else {}

    async def _keep_ticking(self, source: LiveSource, supervisor: Supervisor) -> None:
        most = BUSY_GENERATIONS * source.manifest.cluster_count
        fetching = Fetching(Pacer.of(self._plan), time.monotonic(), supervisor.clock.now())
        while True:
            now = time.monotonic()
            own = source.heartbeat(now, any(p.undecoded > most for p in supervisor.statuses()))
            own = fetching.heartbeat(own, now) if self._ring.rows and not self._alone else own
            self._apply(supervisor, source.tick(now, time.time(), own, self._exchange(own)))
            if self._input:
                self._input.flush(now)
            if source.sequel:
                supervisor.interrupted = lambda: True
            await asyncio.sleep(source.interval)

    def _keep(self, kept: Sequence[Kept]) -> None:
        if self._input:
            self._input.add(kept, 0.0)
            self._input.close()

    def _apply(self, supervisor: Supervisor, update: Update) -> None:
        self._ring.write(self._sent.first_versions(update.pieces) if self._sent else update.pieces)
        if self._input:
            self._input.add(update.kept, time.monotonic())
        if update.pace:
            supervisor.set_pace(update.pace)
        for sensor in update.ready:
            supervisor.wake(sensor)
        for warning in update.warnings:
            self._say(f"warning: {warning}")
