"""`gfmesh node`: how a host joins a lab, and takes part in its run."""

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
from launch.runtime.host import Host, Part, denied, open_host, pause
from launch.runtime.lab.lobby import INTERVAL, Lobby
from launch.runtime.lab.silences import Silences
from launch.runtime.local import refuse_broker_restarts
from launch.runtime.outcome import Observer, Outcome
from launch.runtime.playing import Recorded
from launch.runtime.processes.supervisor import TICK
from launch.runtime.processes.worker import DENIAL_PATIENCE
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
    #: Called if this host has anything to keep, once the scenario is known to be good.
    claim: Callable[[Plan], RunFolder]
    #: The folder of this host, if it was killed and now goes on.
    resume: RunFolder | None = None


def run_nodes(
    scenario: Scenario, names: list[str], options: LabOptions, observer: Observer
) -> Outcome:
    with open_host(observer) as host:
        lab = _Lab(scenario, names, options, observer, host)
        try:
            asyncio.run(lab.take_part())
        finally:
            if lab.claimed and not host.began:
                lab.claimed.release()
        return host.finish()


class _Lab:
    def __init__(
        self,
        scenario: Scenario,
        names: list[str],
        options: LabOptions,
        observer: Observer,
        host: Host,
    ) -> None:
        self.claimed: RunFolder | None = None
        self._scenario, self._options = scenario, options
        self._observer, self._host = observer, host
        self._names = list(dict.fromkeys(names))
        self._spooled = None
        if original := _read_if_needed(scenario, names):
            self._spooled = host.spool.fill(original)
            self._names = make_plan(scenario, original.manifest).layout.select(names, "gfmesh node")
        self._credentials = {n: find_credentials(n, options.credentials_file) for n in self._names}
        self._topics = Topics(scenario.run_id or DEFAULT_RUN)
        manifest = original.manifest if original else None
        self._lobby = Lobby(self._topics, self._names, scenario, manifest, observer.say)

    async def take_part(self) -> None:
        first, filters = self._names[0], [self._topics.all_presence, self._topics.all_manifests]
        endpoint, lobby = self._options.endpoint, self._lobby
        async with Connection(
            endpoint, first, filters, lobby.on_message, self._credentials[first]
        ) as connection:
            speaking = asyncio.create_task(self._speak(connection))
            try:
                await self._listen()
                self._host.prepare(await self._find_part())
                await self._host.conduct(endpoint.resolved(), self._credentials, True, self._begin)
            finally:
                speaking.cancel()

    async def _speak(self, connection: Connection) -> None:
        while True:
            for topic, payload in self._lobby.due():
                connection.publish(topic, payload)
            await asyncio.sleep(TICK)

    async def _listen(self) -> None:
        """Wait long enough to have heard every host that is there already."""
        lobby, listened = self._lobby, self._lobby.age
        while not lobby.echoed or lobby.age < listened + 2 * INTERVAL:
            if lobby.age > listened + DENIAL_PATIENCE:
                raise AccessError(
                    f'the broker at {self._options.endpoint} denies "{self._names[0]}" the topic '
                    f"{lobby.topic}; check its ACL, the node's name and run_id"
                )
            await self._pause("the broker")

    async def _find_part(self) -> Part:
        lobby = self._lobby
        if lobby.manifest is None:
            self._observer.say("Waiting for a sensor's host to describe the sources.")
        while lobby.manifest is None:
            await self._pause("a host with sensors")
        plan = make_plan(self._scenario, lobby.manifest)
        plan.layout.select(self._names, "gfmesh node")
        refuse_broker_restarts(plan)
        lobby.speed, lobby.leader = plan.speed, plan.layout.having(Role.RECEIVER)[0]
        lobby.cast = frozenset(plan.specs)
        receives = any(plan.specs[name].role is Role.RECEIVER for name in self._names)
        notes = self._spooled.notes if self._spooled else ()
        if receives and not self._spooled:
            notes = await asyncio.to_thread(self._find_original, plan)
        description = Description.of(plan, "node", self._topics.run, self._names, notes)
        folder = self._open_folder(plan, description) if receives else None
        return Part(plan, self._names, Recorded(plan, self._spooled), description, folder)

    def _find_original(self, plan: Plan) -> tuple[str, ...]:
        """Spool the recording for scoring, if this host happens to have it; else say why not."""
        original, notes = find_original(self._scenario.as_data(), plan.manifest)
        if original:
            self._spooled = self._host.spool.fill(original)
        return tuple(notes)

    def _open_folder(self, plan: Plan, description: Description) -> RunFolder:
        if (resumed := self._options.resume) is None:
            self.claimed = self._options.claim(plan)
            description.write(self.claimed.description)
            return self.claimed
        earlier = read_stored(resumed.description, Description)
        same = earlier.manifest.fingerprint() == plan.manifest.fingerprint()
        if not (same and earlier.receivers == description.receivers and resumed.journals.is_dir()):
            raise ScenarioError(f"--resume: {resumed.path} holds a finished run, or another one")
        if self._lobby.origin is None:
            raise ScenarioError(f"--resume: that run is over; use gfmesh replay {resumed.path}")
        return resumed

    async def _begin(self) -> None:
        lobby, supervisor, part = self._lobby, self._host.supervisor, self._host.part
        if lobby.origin is not None:
            supervisor.set_pace(part.playing.first_pace(lobby.origin))
            since = supervisor.clock.now() + START_LEAD * part.plan.speed
            await supervisor.start(since)
            lobby.ready = True
            self._observer.say(f"Joined a run under way, at {since:.1f} s of signal.")
        else:
            await supervisor.start()
            supervisor.set_pace(part.playing.first_pace(await self._await_start()))
            self._observer.say(f"Playing {part.playing.announcement}.")
        self._host.add_chore(self._follow())

    async def _await_start(self) -> float:
        """Return the moment at which the run starts, once every node is ready."""
        lobby, supervisor, plan = self._lobby, self._host.supervisor, self._host.part.plan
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
                raise denied(unheard[0], self._topics, plan)
            ready = lobby.nodes(lambda host: host.ready)
            absent = [name for name in plan.specs if name not in ready]
            if not absent and lobby.leader in self._names:
                lobby.origin = time.monotonic() + START_LEAD
            await self._pause(_listed(absent or [str(lobby.leader)]), steps=5)
        return lobby.origin

    async def _follow(self) -> None:
        """Keep to the lab's clock, and note who falls silent."""
        lobby, supervisor, part = self._lobby, self._host.supervisor, self._host.part
        silences = Silences(supervisor.clock, part.plan.manifest.duration, self._observer.say)
        lobby.on_heard, self._host.outages = silences.heard, silences.outages
        origin = lobby.origin
        while True:
            if lobby.origin is not None and lobby.origin != origin:
                origin = lobby.origin
                supervisor.set_pace(part.playing.first_pace(origin))
            lobby.done = supervisor.through()
            silences.look()
            await asyncio.sleep(TICK)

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
