"""`gfmesh run`: a broker and every node on this machine."""

import asyncio
import secrets
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Literal

from broker.endpoint import Credentials, Endpoint, find_credentials
from broker.server import PrivateBroker
from broker.topics import Topics
from launch.errors import ScenarioError
from launch.network.plan import Plan, make_plan
from launch.results.description import Description
from launch.results.folder import RunFolder
from launch.runtime.host import Host, Part, denied, open_host, require_files
from launch.runtime.outcome import Observer, Outcome
from launch.runtime.playing import Recorded
from launch.runtime.processes.supervisor import TICK
from launch.runtime.processes.worker import DENIAL_PATIENCE
from launch.scenario.schema import Scenario
from launch.sources import read_original
from nodes.clock import SignalClock

#: Wall-clock seconds for the clock's pace to reach every worker.
CLOCK_LEAD = 0.05

Private = Literal["embedded", "mosquitto"]


def run(
    scenario: Scenario,
    broker: Endpoint | Private,
    credentials_file: Path | None,
    claim: Callable[[Plan], RunFolder],
    observer: Observer,
) -> Outcome:
    """`claim` is called once the scenario is known to be good."""
    with open_host(observer) as host, ExitStack() as stack:
        spooled = host.spool.fill(read_original(scenario))
        plan = make_plan(scenario, spooled.manifest)
        names = list(plan.specs)
        private, credentials = None, {}
        if isinstance(broker, Endpoint):
            refuse_broker_restarts(plan)
            credentials = {name: find_credentials(name, credentials_file) for name in names}
            broker = broker.resolved()
        else:
            require_files(len(names))
            private = PrivateBroker(broker, len(names))
        folder = claim(plan)
        stack.callback(lambda: None if host.began else folder.release())
        run_id = scenario.run_id or secrets.token_hex(4)
        description = Description.of(plan, "run", run_id, names, spooled.notes)
        description.write(folder.description)
        host.prepare(Part(plan, names, Recorded(plan, spooled), description, folder))
        endpoint = stack.enter_context(private).endpoint if private else broker
        assert isinstance(endpoint, Endpoint)
        asyncio.run(_conduct(host, endpoint, credentials, private, observer))
        if private:
            private.stop()
        return host.finish()


def refuse_broker_restarts(plan: Plan) -> None:
    if plan.broker_outages:
        raise ScenarioError(
            'timeline: "restart_broker" needs a broker of our own: '
            "gfmesh run with --broker embedded or mosquitto"
        )


async def _conduct(
    host: Host,
    endpoint: Endpoint,
    credentials: Mapping[str, Credentials | None],
    private: PrivateBroker | None,
    observer: Observer,
) -> None:
    part, supervisor = host.part, host.supervisor

    async def begin() -> None:
        await supervisor.start()
        deadline = time.monotonic() + DENIAL_PATIENCE
        while not private and (unheard := await supervisor.unheard()):
            if time.monotonic() > deadline:
                raise denied(unheard[0], Topics(part.description.run), part.plan)
        supervisor.set_pace(part.playing.first_pace(time.monotonic() + CLOCK_LEAD))
        observer.say(
            f"{len(part.names)} nodes are up on {endpoint} after "
            f"{time.monotonic() - observer.started:.1f} s; playing {part.playing.announcement}"
        )

    if private:
        host.add_chore(_keep(private, part.plan.broker_outages, supervisor.clock))
    await host.conduct(endpoint, credentials, not private, begin)


async def _keep(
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
    await watch(float("inf"))
