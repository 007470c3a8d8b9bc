"""`gfmesh run`: a broker and every node on this machine."""

import asyncio
import math
import secrets
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Literal

from broker.embedded import History
from broker.endpoint import Credentials, Endpoint, find_credentials
from broker.server import PrivateBroker
from broker.topics import Topics
from launch.errors import ScenarioError
from launch.network.plan import Plan, make_plan
from launch.results.description import Description
from launch.results.folder import RunFolder
from launch.runtime.host import Host, Part, denied, open_host
from launch.runtime.outcome import Observer, Outcome
from launch.runtime.playing import Live, Playing, Recorded, learn_streams
from launch.runtime.processes.channel import DENIAL_PATIENCE
from launch.runtime.processes.messages import Order
from launch.runtime.processes.supervisor import TICK
from launch.scenario.schema import Scenario
from launch.sources import read_original
from nodes.clock import SignalClock
from nodes.schemes import scheme_of
from nodes.specs import Role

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


def run(
    scenario: Scenario,
    broker: Endpoint | Private,
    credentials_file: Path | None,
    claim: Callable[[Plan], RunFolder],
    observer: Observer,
) -> Outcome:
    """`claim` is called once the scenario is known to be good."""
    with open_host(observer) as host, ExitStack() as stack:
        if scenario.source.seedlink is None:
            spooled = host.spool.fill(read_original(scenario))
            manifest, notes = spooled.manifest, spooled.notes
        else:
            spooled, (manifest, notes) = None, learn_streams(scenario, observer)
        plan = make_plan(scenario, manifest)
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
        description = Description.of(plan, "run", run_id, names, notes)
        description.write(folder.description)
        playing: Playing = (
            Recorded(plan, spooled)
            if spooled
            else Live(plan, names, host.spool, folder, observer.say)
        )
        host.prepare(Part(plan, names, playing, description, folder))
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


def _history(plan: Plan, topics: Topics) -> History:
    """What each node sends while a hearer could still use it, with a wide margin."""
    manifest, specs = plan.manifest, plan.specs.values()
    useful = manifest.latency + max(spec.wait + spec.decode.backfill for spec in specs)
    generations = SPARE_GENERATIONS + 2 * useful / manifest.window_end(0)
    packet = scheme_of(manifest, topics.run).packet_size(max(plan.specs, key=len))
    usual, busy = 0, dict[str, int]()
    for spec in specs:
        packets = spec.repeats + sum(map(spec.send.packets, spec.reach.values()))
        size = round(generations * max(packets * packet, spec.send.budget_bytes or 0))
        if spec.role is Role.SENSOR and len(spec.reach) <= 1:
            usual = max(usual, size)
        else:
            busy[topics.data(spec.name)] = size
            busy[topics.feedback(spec.name)] = round(generations * len(spec.reach) * _REPORTS)
    sources = sum(manifest.sources(cluster, 0) for cluster in range(manifest.cluster_count))
    busy[_DECODED] = _DECODED_GENERATIONS * sources * (512 + 9 * manifest.window)
    return History(usual, busy, unread=[_DECODED])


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
        # The embedded broker matches a topic's first message against every subscription, which
        # for thousands of nodes would cost the first window its deadline.
        supervisor.order(Order.PROBE)
        fewest, deadline = math.inf, 0.0
        while unheard := await supervisor.unheard():
            if len(unheard) < fewest:
                fewest, deadline = len(unheard), time.monotonic() + DENIAL_PATIENCE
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
    await watch(math.inf)
