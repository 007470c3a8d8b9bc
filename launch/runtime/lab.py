"""`gfmesh node`: some of a scenario's nodes on this host, against a shared broker."""

import asyncio
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from broker.client import Connection
from broker.endpoint import Endpoint, find_credentials
from broker.errors import AccessError
from broker.topics import Topics
from launch.errors import RunError, ScenarioError
from launch.network.plan import Plan, make_plan
from launch.results.description import Description, read_stored
from launch.results.folder import RunFolder
from launch.runtime.host import Host, Observer, Outcome, denied, open_host, pause
from launch.runtime.lobby import INTERVAL, Lobby
from launch.runtime.local import refuse_broker_restarts
from launch.runtime.supervisor import TICK, Supervisor
from launch.runtime.worker import DENIAL_PATIENCE, Setting
from launch.scenario.schema import Scenario
from launch.sources import Original, find_original, read_original
from nodes.signals.errors import SignalError
from nodes.specs import Role

DEFAULT_RUN = "lab"
#: Wall-clock seconds for the start to reach every host, and for a latecomer's nodes to subscribe.
START_LEAD = 0.5


@dataclass(frozen=True)
class LabOptions:
    endpoint: Endpoint
    credentials_file: Path | None
    #: Wall-clock seconds to wait for the other hosts.
    wait: float
    #: Called if a receiver runs here, once the scenario is known to be good.
    claim: Callable[[], RunFolder]
    #: The folder of this host's receivers, if they were killed and now go on.
    resume: RunFolder | None = None


def run_nodes(
    scenario: Scenario, names: list[str], options: LabOptions, observer: Observer
) -> Outcome:
    with open_host(observer) as host:
        lab = _Lab(scenario, names, options, observer, host)
        try:
            asyncio.run(lab.take_part())
        finally:
            if lab.folder and not host.began and not options.resume:
                lab.folder.release()
    if not (host.began and lab.folder and lab.description and lab.plan):
        return Outcome(None, None, host.failure)
    original, description = lab.original, lab.description
    if original is None:
        original, notes = find_original(description.scenario, description.manifest)
        description = description.model_copy(update={"notes": (*description.notes, *notes)})
    return host.finish(lab.folder, description, lab.plan, original)


class _Lab:
    def __init__(
        self,
        scenario: Scenario,
        names: list[str],
        options: LabOptions,
        observer: Observer,
        host: Host,
    ) -> None:
        self.original = _read_if_needed(scenario, names)
        self.plan: Plan | None = None
        self.folder: RunFolder | None = None
        self.description: Description | None = None
        self._scenario, self._options, self._observer, self._host = (
            scenario,
            options,
            observer,
            host,
        )
        self._names = list(dict.fromkeys(names))
        if self.original:
            self.plan = make_plan(scenario, self.original.manifest)
            self._names = self.plan.layout.select(names, "gfmesh node")
        self._credentials = {n: find_credentials(n, options.credentials_file) for n in self._names}
        self._topics = Topics(scenario.run_id or DEFAULT_RUN)
        manifest = self.original.manifest if self.original else None
        self._lobby = Lobby(self._topics, self._names, scenario, manifest, observer.say)

    async def take_part(self) -> None:
        first, filters = self._names[0], [self._topics.all_presence, self._topics.all_manifests]
        endpoint, lobby = self._options.endpoint, self._lobby
        async with Connection(
            endpoint, first, filters, lobby.on_message, self._credentials[first]
        ) as connection:
            speaking = asyncio.create_task(self._speak(connection))
            try:
                await self._join()
            finally:
                speaking.cancel()

    async def _speak(self, connection: Connection) -> None:
        while True:
            for topic, payload in self._lobby.due():
                connection.publish(topic, payload)
            await asyncio.sleep(TICK)

    async def _join(self) -> None:
        lobby, endpoint = self._lobby, self._options.endpoint
        listened = lobby.age
        # Long enough to have heard every host that is there already.
        while not lobby.echoed or lobby.age < listened + 2 * INTERVAL:
            if lobby.age > listened + DENIAL_PATIENCE:
                raise AccessError(
                    f'the broker at {endpoint} denies "{self._names[0]}" the topic {lobby.topic}; '
                    "check its ACL, the node's name and run_id"
                )
            await self._pause("the broker")
        if lobby.manifest is None:
            self._observer.say("Waiting for a sensor's host to describe the sources.")
        while lobby.manifest is None:
            await self._pause("a host with sensors")
        self.plan = plan = self.plan or make_plan(self._scenario, lobby.manifest)
        plan.layout.select(self._names, "gfmesh node")
        refuse_broker_restarts(plan)
        lobby.speed, lobby.leader = plan.speed, plan.layout.having(Role.RECEIVER)[0]
        self._open_folder(plan)
        self._host.prepare(plan, self._names, self.original)
        run, credentials = self._topics.run, self._credentials
        setting = Setting(run, plan.manifest, endpoint, plan.speed, self.folder, credentials, True)
        interrupted = self._observer.interrupted
        supervisor = Supervisor(plan, self._names, setting, self._host.zygote, interrupted)
        following = asyncio.create_task(self._follow(supervisor))
        await self._host.supervise(supervisor, plan, lambda: self._begin(plan, supervisor))
        following.cancel()

    def _open_folder(self, plan: Plan) -> None:
        notes = self.original.notes if self.original else ()
        description = Description.of(plan, "node", self._topics.run, self._names, notes)
        if not description.receivers:
            return
        self.description = description
        if resumed := self._options.resume:
            earlier = read_stored(resumed.description, Description)
            same = earlier.manifest.fingerprint() == plan.manifest.fingerprint()
            if not (
                same and earlier.receivers == description.receivers and resumed.journals.is_dir()
            ):
                raise ScenarioError(
                    f"--resume: {resumed.path} holds a finished run, or another one"
                )
            if self._lobby.origin is None:
                raise ScenarioError(f"--resume: that run is over; use gfmesh replay {resumed.path}")
            self.folder = resumed
        else:
            self.folder = self._options.claim()
            description.write(self.folder.description)

    async def _begin(self, plan: Plan, supervisor: Supervisor) -> None:
        lobby = self._lobby
        if lobby.origin is not None:
            supervisor.set_origin(lobby.origin)
            since = supervisor.clock.now() + START_LEAD * plan.speed
            await supervisor.start(since)
            lobby.ready = True
            self._observer.say(f"Joined a run under way, at {since:.1f} s of signal.")
            return
        await supervisor.start()
        lobby.probing = True
        self._observer.say(f"{_listed(self._names)} subscribed; waiting for the other nodes.")
        silent_since = lobby.age
        while lobby.origin is None:
            probing = lobby.nodes(lambda host: host.probing)
            unheard = [link for link in await supervisor.unheard() if link[0] in probing]
            lobby.ready = not unheard
            if not unheard:
                silent_since = lobby.age
            elif lobby.age > silent_since + DENIAL_PATIENCE:
                raise denied(unheard[0], self._topics)
            ready = lobby.nodes(lambda host: host.ready)
            absent = [name for name in plan.specs if name not in ready]
            if not absent and lobby.leader in self._names:
                lobby.origin = time.monotonic() + START_LEAD
            await self._pause(_listed(absent or [str(lobby.leader)]), steps=5)
        supervisor.set_origin(lobby.origin)
        self._observer.say(
            f"Playing {plan.manifest.duration:g} s of signal at speed {plan.speed:g}."
        )

    async def _follow(self, supervisor: Supervisor) -> None:
        while True:
            origin = self._lobby.origin
            if self._host.began and origin is not None and origin != supervisor.clock.origin:
                supervisor.set_origin(origin)
            await asyncio.sleep(INTERVAL)

    async def _pause(self, awaited: str, steps: int = 1) -> None:
        if self._lobby.conflict:
            raise ScenarioError(self._lobby.conflict)
        if self._lobby.origin is None and self._lobby.age > self._options.wait:
            raise RunError(f"gave up on {awaited} after {self._options.wait:g} s; see --wait")
        for _ in range(steps):
            await pause(self._observer)


def _read_if_needed(scenario: Scenario, names: list[str]) -> Original | None:
    """Read the recording, unless all these nodes are plainly relays or receivers."""
    listed = {entry.name for entry in scenario.network.nodes if entry.role in ("relay", "receiver")}
    others = [
        n for n in names if n not in listed and not re.fullmatch(r"(relay|receiver)[\d-]*", n)
    ]
    if not others:
        return None
    try:
        return read_original(scenario)
    except SignalError as error:
        raise ScenarioError(
            f'"{others[0]}" is not the name of a relay or receiver, so this host needs the '
            f"recording: {error}"
        ) from None


def _listed(names: list[str]) -> str:
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")
