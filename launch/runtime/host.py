"""What `run` and `node` share: this host's processes, from the first fork to the last output."""

import asyncio
import resource
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from broker.errors import AccessError, BrokerError
from broker.topics import Topics
from gfcore.decoders.base import Status
from launch.compiling import start_numba, warm_up
from launch.errors import RunError
from launch.network.layout import Edge
from launch.network.plan import Plan
from launch.results.description import Description
from launch.results.folder import RunFolder
from launch.results.outputs import write_outputs
from launch.results.traffic import Timing, Traffic
from launch.runtime.spool import Spool
from launch.runtime.supervisor import TICK, Supervisor
from launch.runtime.worker import work
from launch.runtime.zygote import Zygote
from launch.sources import Original
from nodes.specs import Role


@dataclass(frozen=True)
class Observer:
    """The user's side of a run."""

    say: Callable[[str], None]
    progress: Callable[[float, float, Counter[Status]], None]
    interrupted: Callable[[], bool]
    #: What `time.monotonic` read when the command began.
    started: float


@dataclass(frozen=True)
class Outcome:
    folder: RunFolder | None
    summary: dict[str, Any] | None
    #: What cut the run short. Whatever was decoded by then is in the folder.
    failure: Exception | None = None


class Host:
    def __init__(self, zygote: Zygote, spool: Spool, observer: Observer) -> None:
        self.zygote = zygote
        self.traffic = Traffic(complete=False)
        self.failure: Exception | None = None
        #: Whether the clock was started, so that there are results to keep.
        self.began = False
        self._spool = spool
        self._observer = observer

    def prepare(self, plan: Plan, names: list[str], original: Original | None) -> None:
        """Start loading kernels, and meanwhile spool the samples."""
        specs = [plan.specs[name] for name in names]
        decoders = {spec.decode.decoder for spec in specs if spec.role is Role.RECEIVER}
        self.zygote.prepare(warm_up, plan.manifest, decoders)
        if original is not None:
            self._spool.fill(original)

    async def supervise(
        self, supervisor: Supervisor, plan: Plan, begin: Callable[[], Awaitable[None]]
    ) -> None:
        """Run to the end. `begin` starts the nodes and their clock."""
        observer, startup = self._observer, 0.0
        try:
            await supervisor.wait(self.zygote.prepared)
            await begin()
            self.began, startup = True, time.monotonic() - observer.started
            await supervisor.run(lambda now, decoded: observer.progress(now, plan.horizon, decoded))
        except (InterruptedError, RunError, BrokerError) as error:
            self.failure = error
        finally:
            await supervisor.stop()
        tallies = supervisor.tallies()
        timing = Timing(
            speed=plan.speed,
            startup=round(startup, 3),
            elapsed=round(time.monotonic() - observer.started, 3),
            lag=round(max((t.lag for lives in tallies.values() for t in lives), default=0.0), 6),
        )
        edges = list(plan.layout.edges)
        self.traffic = Traffic.of(tallies, plan.layout.roles, edges, not self.failure, timing)

    def finish(
        self, folder: RunFolder, description: Description, plan: Plan, original: Original | None
    ) -> Outcome:
        """Write the outputs. Call it after every process has ended."""
        compare, interrupted = plan.scenario.report.compare, self._observer.interrupted
        summary = write_outputs(folder, description, self.traffic, original, compare, interrupted)
        return Outcome(folder, summary, self.failure)


@contextmanager
def open_host(observer: Observer) -> Iterator[Host]:
    """Enter this before reading any recording: see `Zygote`."""
    # Each node has a socket at the broker and a pipe here.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(10240, hard)), hard))
    with ExitStack() as stack:
        spool = Spool()
        stack.callback(spool.close)
        zygote = stack.enter_context(Zygote(partial(work, spool)))
        zygote.prepare(start_numba)
        yield Host(zygote, spool, observer)


def denied(link: Edge, topics: Topics) -> AccessError:
    sender, hearer = link
    return AccessError(
        f'"{hearer}" hears nothing from "{sender}", though both are connected: the broker denies '
        f"it the topic {topics.data(sender)}; check its ACL"
    )


async def pause(observer: Observer) -> None:
    """One step of a wait that Ctrl-C can end."""
    if observer.interrupted():
        raise InterruptedError
    await asyncio.sleep(TICK)
