"""A host's side of a live run: the intake fills the ring, and the clock follows the data."""

import asyncio
import gc
import math
import time
from collections.abc import Callable

from gfcore.arrays import Floats
from launch.network.plan import Plan
from launch.results.folder import RunFolder
from launch.runtime.live.kept import write_scenario
from launch.runtime.live.manifest import check_live, live_manifest
from launch.runtime.live.pacing import Pacer, Standing, joint_frontier
from launch.runtime.live.ring import Ring
from launch.runtime.outcome import Observer
from launch.runtime.processes.spool import Spool
from launch.runtime.processes.supervisor import TICK, Supervisor
from launch.scenario.schema import Scenario
from nodes.clock import Pace
from nodes.seedlink.address import Address
from nodes.signals.live.assembler import Grid
from nodes.signals.live.discovery import find_streams
from nodes.signals.live.intake import Intake
from nodes.signals.live.station import StationState
from nodes.specs import Role
from nodes.wire.manifest import ArrayManifest, Manifest

#: The ring takes a backlog of this many bytes ahead of the clock, and leaves as much behind for
#: scoring. More would let a server send one station far ahead of the others, at the cost of disk.
SPARE_BYTES = 64 << 20
#: A window is sealed this many wall-clock seconds before its deadline, to reach its sensor in time.
SEAL_LEAD = 0.1
#: Each look at the stations takes time, so with many there are fewer: seconds for each.
_TICK_PER_STATION = 2.5e-5
#: The clock waits for a receiver that has this many generations to decode.
BUSY_GENERATIONS = 8


def learn_streams(scenario: Scenario, observer: Observer) -> tuple[Manifest, tuple[str, ...]]:
    """Listen to the server until its streams are known; return their manifest, and notes."""
    check_live(scenario)
    address = Address.parse(str(scenario.source.seedlink))
    observer.say(f"Listening to {address} for its streams.")
    streams = asyncio.run(find_streams(address, scenario.source, None, observer.interrupted))
    if observer.interrupted():
        raise InterruptedError
    manifest, notes = live_manifest(scenario, streams)
    return manifest, tuple(notes)


class Live:
    """In a lab, `peers` takes this host's standing and returns those of the others."""

    def __init__(
        self,
        plan: Plan,
        names: list[str],
        spool: Spool,
        folder: RunFolder | None,
        say: Callable[[str], None],
        peers: Callable[[Standing], list[Standing]] = lambda own: [],
    ) -> None:
        assert isinstance(plan.manifest, ArrayManifest)
        self._manifest = manifest = plan.manifest
        self._scenario, self._source = plan.scenario, plan.scenario.source
        self._say, self._peers = say, peers
        self._kept = folder.kept if folder and self._source.keep else None
        self._pacer = Pacer.of(plan)
        self._alone = len(names) == len(plan.specs)
        self._window = manifest.window / manifest.rate
        self._receivers = [plan.specs[name].decode for name in plan.layout.having(Role.RECEIVER)]
        self._timeout = max(decode.timeout for decode in self._receivers)
        backfill = max(decode.backfill for decode in self._receivers)
        #: How long after its end a window can still be of use to a receiver.
        self._reach = manifest.latency + (self._timeout + backfill if backfill else 0.0)
        rows = {name: row for row, name in enumerate(n for n in names if n in manifest.seats)}
        spare = SPARE_BYTES // (8 * manifest.window * max(len(rows), 1))
        self._ahead = max(spare, self._windows_in(3 * manifest.latency + 1500 / manifest.rate) + 2)
        slots = 2 * self._ahead + self._windows_in(self._reach + self._timeout)
        self._ring = Ring(spool.descriptor, manifest, rows, slots)
        self._tick = max(TICK, _TICK_PER_STATION * len(rows))
        self._intake: Intake | None = None
        self._taking: asyncio.Task[None] | None = None
        self._outage: str | None = None
        self._ending = False
        self._generation = 0
        self.signals = self._ring if rows else None
        end = f"for {manifest.duration:g} s" if manifest.duration < math.inf else "until Ctrl-C"
        self.announcement = f"{len(manifest.traces)} live streams at {manifest.rate:g} Hz, {end}"

    def first_pace(self, moment: float, signal_time: float = 0.0) -> Pace:
        return self._pacer.standing(moment, signal_time)

    def stations(self) -> dict[str, StationState]:
        return self._intake.states() if self._intake else {}

    async def run(self, supervisor: Supervisor) -> None:
        # The command line collects seldom, to start faster; this must stay small for days.
        gc.set_threshold(700)
        await asyncio.sleep(supervisor.clock.until(0.0))
        # A host that joins late needs a moment to fetch the windows that it has missed.
        joined = supervisor.clock.now()
        sealing_from = time.monotonic() + (self._pacer.slack / self._pacer.speed if joined else 0)
        async with asyncio.TaskGroup() as tasks:
            if self.signals:
                self._intake = self._open_intake(supervisor, joined)
                self._taking = tasks.create_task(self._intake.run())
            while not self._ending:
                self._step(supervisor, sealing=time.monotonic() >= sealing_from)
                await asyncio.sleep(self._tick)

    async def wind_up(self, supervisor: Supervisor) -> None:
        """Send what has come, and let it reach the receivers. A lab goes on without this host."""
        self._ending, clock = True, supervisor.clock
        if not (self._alone and self._intake and self._taking):
            return
        self._say("Sending the last windows; a second Ctrl-C does not wait for them.")
        manifest, now = self._manifest, clock.now()
        newest = min(max(self._intake.frontiers(), default=now), now + manifest.latency)
        generations = self._manifest.ended(newest + self._window * (1 - 1e-9))
        self._intake.seal(generations)
        self._taking.cancel()
        end = generations * self._window + manifest.latency + self._timeout + 1e-6
        supervisor.set_pace(Pace(time.monotonic(), 1.0, now, self._pacer.haste, end, end))
        windows = generations * len(manifest.traces) * len(self._receivers)

        def over() -> bool:
            whole = supervisor.decoded()
            exact = sum(count for status, count in whole.items() if status.bit_exact)
            timed_out = clock.until(end) < -5 * TICK
            idle = not any(progress.undecoded for progress in supervisor.progress())
            return exact >= windows or (timed_out and idle)

        await supervisor.run(over)

    def _open_intake(self, supervisor: Supervisor, now: float) -> Intake:
        manifest, ring = self._manifest, self._ring
        if self._kept and len(ring.rows) == len(manifest.traces):
            write_scenario(self._kept, self._scenario, manifest)

        def on_window(sensor: str, generation: int, samples: Floats) -> None:
            ring.write(sensor, generation, samples)
            supervisor.wake(sensor)

        def has_room(generation: int) -> bool:
            return generation < supervisor.clock.now() / self._window + self._ahead

        streams = {t.node: (t.id, t.start_ns) for t in manifest.traces if t.node in ring.rows}
        grid = Grid(manifest.rate, manifest.window, manifest.samples, manifest.latency)
        first = self._manifest.ended(now - self._reach)
        address = Address.parse(str(self._source.seedlink))
        return Intake(address, streams, grid, on_window, has_room, first, self._kept)

    def _step(self, supervisor: Supervisor, sealing: bool) -> None:
        intake, moment, pace = self._intake, time.monotonic(), supervisor.clock.pace
        assert pace is not None
        most = BUSY_GENERATIONS * self._manifest.cluster_count
        busy = any(progress.undecoded > most for progress in supervisor.progress())
        own = Standing.of(pace.reading(moment), intake.frontiers() if intake else (), busy)
        hosts = [own, *self._peers(own)]
        revised = self._pacer.revised(pace, moment, hosts)
        if intake and sealing:
            pace, latency = revised or pace, self._manifest.latency
            soon = min(
                pace.reading(moment + SEAL_LEAD + self._tick), pace.reading(moment) + latency / 4
            )
            line = soon - latency
            if intake.fetching:
                # A sealed gap stays one, but a window that is merely late can be backfilled.
                line = max(min(line, own.frontier - latency / 2), soon - self._reach)
            intake.seal(self._manifest.ended(line))
            intake.follow(self._manifest.ended(joint_frontier(hosts) or 0.0))
        if revised:
            supervisor.set_pace(revised)
        if (generation := self._manifest.ended(own.clock)) != self._generation:
            self._generation = generation
            # The windows of a backlog were ready before their sensors could send them.
            for sensor in self._ring.rows if own.frontier > own.clock + self._window else ():
                supervisor.wake(sensor)
        if intake and bool(intake.outage) != bool(self._outage):
            self._outage = intake.outage
            news = f"is away ({intake.outage}); trying again" if intake.outage else "is back"
            self._say(f"The SeedLink server {self._source.seedlink} {news}.")

    def _windows_in(self, seconds: float) -> int:
        return math.ceil(seconds / self._window - 1e-9)
