"""`gfmesh run`: a broker and every node on this machine."""

import asyncio
import secrets
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Literal

from broker.endpoint import Endpoint, find_credentials
from broker.server import PrivateBroker
from broker.topics import Topics
from launch.errors import ScenarioError
from launch.network.plan import Plan, make_plan
from launch.results.description import Description
from launch.results.folder import RunFolder
from launch.runtime.host import Host, Observer, Outcome, denied, open_host
from launch.runtime.supervisor import TICK, Supervisor
from launch.runtime.worker import DENIAL_PATIENCE, Setting
from launch.scenario.schema import Scenario
from launch.sources import read_original

#: Wall-clock seconds for the clock's origin to reach every worker.
CLOCK_LEAD = 0.05

Private = Literal["embedded", "mosquitto"]


def run(
    scenario: Scenario,
    broker: Endpoint | Private,
    credentials_file: Path | None,
    claim: Callable[[], RunFolder],
    observer: Observer,
) -> Outcome:
    """`claim` is called once the scenario is known to be good."""
    with open_host(observer) as host, ExitStack() as stack:
        original = read_original(scenario)
        plan = make_plan(scenario, original.manifest)
        names = list(plan.specs)
        private, credentials = None, {}
        if isinstance(broker, Endpoint):
            refuse_broker_restarts(plan)
            credentials = {name: find_credentials(name, credentials_file) for name in names}
        else:
            private = PrivateBroker(broker, len(names))
        folder = claim()
        stack.callback(lambda: None if host.began else folder.release())
        run_id = scenario.run_id or secrets.token_hex(4)
        description = Description.of(plan, "run", run_id, names, original.notes)
        description.write(folder.description)
        host.prepare(plan, names, original)
        endpoint = stack.enter_context(private).endpoint if private else broker
        assert isinstance(endpoint, Endpoint)
        setting = Setting(
            run_id, plan.manifest, endpoint, plan.speed, folder, credentials, probe=not private
        )
        asyncio.run(_conduct(host, plan, setting, private, observer))
    if host.began:
        return host.finish(folder, description, plan, original)
    return Outcome(None, None, host.failure)


def refuse_broker_restarts(plan: Plan) -> None:
    if plan.broker_outages:
        raise ScenarioError(
            'timeline: "restart_broker" needs a broker of our own: '
            "gfmesh run with --broker embedded or mosquitto"
        )


async def _conduct(
    host: Host, plan: Plan, setting: Setting, private: PrivateBroker | None, observer: Observer
) -> None:
    supervisor = Supervisor(plan, list(plan.specs), setting, host.zygote, observer.interrupted)

    async def begin() -> None:
        await supervisor.start()
        deadline = time.monotonic() + DENIAL_PATIENCE
        while setting.probe and (unheard := await supervisor.unheard()):
            if time.monotonic() > deadline:
                raise denied(unheard[0], Topics(setting.run))
        supervisor.set_origin(time.monotonic() + CLOCK_LEAD)
        observer.say(
            f"{len(plan.specs)} nodes are up on {setting.endpoint} after "
            f"{time.monotonic() - observer.started:.1f} s; playing {plan.manifest.duration:g} s "
            f"of signal at speed {plan.speed:g}"
        )

    async def restart_broker(broker: PrivateBroker) -> None:
        for outage in plan.broker_outages:
            for moment, action in zip(outage, (broker.stop, broker.start), strict=True):
                while (delay := supervisor.clock.until(moment)) > 0:
                    await asyncio.sleep(min(delay, TICK))
                await asyncio.to_thread(action)

    restarts = asyncio.create_task(restart_broker(private)) if private else None
    await host.supervise(supervisor, plan, begin)
    if restarts and not restarts.cancel():
        restarts.result()
