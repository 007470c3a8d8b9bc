"""`gfmesh node`: how a host joins a lab, and takes part in its run.

A host listens until it knows the hosts that are there already, gets the manifest, plans the run as
every other host does, and starts its own nodes. The leader starts the clock once all are ready; a
host that comes later joins the run under way. `discovery` has the protocol between hosts.

A host warns, at once and in its summary, when it loses the broker, when the broker is silent for
one second, or when another host is silent for two. Nodes reconnect by themselves. With feedback, a
host with senders stays until every receiver has finished or its backfill is over.

The host of the first receiver starts the clock when all nodes are ready. The others follow to
within the broker's delay plus 20 ms. In a live run, each host paces its own clock by all
heartbeats, and jumps to any clock that is ahead. A host that is silent for three seconds counts as
gone.

The hosts pool the streams that they find. One of them makes the manifest, using its own
`source.start`, `end`, `latency` and `stations`.

A live host that comes back with `--resume` finds either no run, or one under way. In the first case
the next session starts where the receivers' archives need it to. In the second, each receiver's
host looks at how far its archive has got for the sensors that were cut off. If backfill can bring
the rest, the session goes on. If not, all hosts end it, and start another from that time.
"""

import asyncio
import re
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from pathlib import Path

from broker.client import Connection
from broker.endpoint import Endpoint, find_credentials
from broker.errors import AccessError
from broker.topics import Topics
from launch.errors import RunError, ScenarioError, listing
from launch.live.client import find_streams
from launch.live.discovery import Stream
from launch.live.manifest import as_before, check_live, live_manifest
from launch.network.plan import Plan, make_plan, on_wall_clock
from launch.readers.recording import show_time
from launch.results.description import Description, read_stored, write_json
from launch.results.folder import RunFolder
from launch.results.outputs import Bookmark, Written
from launch.results.provenance import descriptions
from launch.results.resuming import Past, start_of, starting_at
from launch.runtime.host import Host, Part, denied, open_host, refuse_broker_restarts
from launch.runtime.lab.discovery import INTERVAL, FailureDetector, HostDiscovery, StreamAgreement
from launch.runtime.observer import Observer, Outcome
from launch.runtime.playing import Live, Playing, Recorded
from launch.runtime.spool import Spooled
from launch.runtime.supervisor import TICK
from launch.runtime.worker import DENIAL_PATIENCE
from launch.scenario.schema import Scenario
from launch.sources import find_original, read_original
from nodes.air import AIR
from nodes.deadlines import Deadlines
from nodes.errors import SignalError
from nodes.seedlink.address import Address
from nodes.specs import Role
from nodes.wire.manifest import ArrayManifest, Manifest

DEFAULT_RUN = "lab"
#: Wall-clock seconds for the start to reach every host, and for a latecomer's nodes to subscribe.
START_LEAD = 0.5
_WAITING = "Waiting for a sensor's host to describe the sources."


@dataclass(frozen=True)
class LabOptions:
    endpoint: Endpoint
    credentials_file: Path | None
    #: Wall-clock seconds to wait for the other hosts.
    wait: float
    #: Called if this host has anything to keep, once the scenario is known to be good. It is given
    #: the folder in which to go on, if there is one.
    claim: Callable[[Plan, Path | None], RunFolder]
    resume: bool = False
    out: Path | None = None


@dataclass
class _Handover:
    """What a host takes from one session into the next."""

    folder: Path | None
    returning: bool
    #: Whether the present session is to end, so that another can start.
    due: bool = False
    #: The hosts of the session that has ended, and the time by which the next must start.
    retired: list[str] = field(default_factory=list)
    resume_ns: int | None = None


def run_nodes(
    scenario: Scenario, names: list[str], options: LabOptions, observer: Observer
) -> Outcome:
    handover = _Handover(options.out if options.resume else None, options.resume)
    watcher = replace(observer, interrupted=lambda: handover.due or observer.interrupted())
    while True:
        with open_host(watcher) as host:
            lab = _Lab(scenario, names, options, watcher, host, handover)
            try:
                asyncio.run(lab.take_part())
            except InterruptedError:
                if not handover.due:
                    raise
            finally:
                if lab.claimed and not host.began:
                    lab.claimed.release()
            outcome = host.finish()
        if observer.interrupted() or not handover.due:
            return outcome
        handover.due = handover.returning = False


class _Lab:
    def __init__(
        self,
        scenario: Scenario,
        names: list[str],
        options: LabOptions,
        observer: Observer,
        host: Host,
        handover: _Handover,
    ) -> None:
        self.claimed: RunFolder | None = None
        #: The scenario as it is written, and with the start of this session.
        self._written = self._scenario = scenario
        self._options = options
        self._observer, self._host = observer, host
        self._names = list(dict.fromkeys(names))
        self._live = scenario.source.seedlink is not None
        self._handover, self._past = handover, Past.of(handover.folder if self._live else None)
        self._spooled: Spooled | None = None
        self._sensors = _perhaps_sensors(scenario, names)
        streams = self._open_source()
        self._credentials = {n: find_credentials(n, options.credentials_file) for n in self._names}
        self._topics = Topics(scenario.run_id or DEFAULT_RUN)
        manifest = self._spooled.manifest if self._spooled else None
        self._discovery = HostDiscovery(self._topics, self._names, scenario, manifest, observer.say)
        self._discovery.streams = tuple(streams)
        self._discovery.searching = self._live and bool(self._sensors) and not streams
        self._discovery.returning = self._live and handover.returning
        self._discovery.retired = dict.fromkeys(handover.retired, 0.0)
        if self._past and self._past.description.receivers:
            own = self._past.resume_ns()
            self._discovery.resume_ns, handover.resume_ns = (
                min(own, handover.resume_ns or own),
                None,
            )

    def _open_source(self) -> list[Stream]:
        """Learn as much of the source as it takes to know this host's nodes by name."""
        scenario, streams = self._scenario, []
        if self._live:
            check_live(scenario)
            if not any(re.search(r"[@*?[.]", name) for name in self._sensors):
                return []
            streams = asyncio.run(self._own_streams(self._observer.interrupted))
            if self._observer.interrupted():
                raise InterruptedError
            manifest = live_manifest(scenario, streams)[0]
        elif self._sensors:
            try:
                self._spooled = self._host.spool.fill(read_original(scenario))
            except SignalError as error:
                raise ScenarioError(
                    f'"{self._sensors[0]}" is not the name of a relay or receiver, so this host '
                    f"needs the recording: {error}"
                ) from None
        else:
            return []
        plan = make_plan(scenario, self._spooled.manifest if self._spooled else manifest)
        self._names = plan.layout.select(self._names, "gfmesh node")
        return streams

    async def _own_streams(self, over: Callable[[], bool]) -> list[Stream]:
        """The streams of this host's sensors, whose names may be patterns."""
        source, sensors = self._scenario.source, self._sensors
        everything = any(name.startswith("@") or name == "*" for name in sensors)
        address = Address.parse(str(source.seedlink))
        streams = await find_streams(address, source, None if everything else sensors, over)
        earlier = self._past.manifest if self._past else None
        return as_before(streams, earlier, self._scenario.coding.range == "counts")

    async def take_part(self) -> None:
        first, filters = self._names[0], [self._topics.all_presence, self._topics.all_manifests]
        endpoint, discovery = self._options.endpoint, self._discovery
        async with Connection(
            endpoint, first, filters, discovery.on_message, self._credentials[first]
        ) as connection:
            publishing = asyncio.create_task(self._publish(connection))
            watching = asyncio.create_task(self._watch_returns())
            try:
                await self._listen()
                self._host.prepare(await self._find_part())
                await self._host.run(endpoint.resolved(), self._credentials, True, self._begin)
            finally:
                publishing.cancel()
                if not watching.cancel():
                    watching.result()

    async def _publish(self, connection: Connection) -> None:
        while True:
            for topic, payload in self._discovery.due():
                connection.publish(topic, payload)
            if self._discovery.replaced and not self._handover.due:
                self._end_session([*self._discovery.retired, *self._discovery.session()])
            await asyncio.sleep(TICK)

    async def _watch_returns(self) -> None:
        """On a receiver's host, see to it that what returning hosts have missed is fetched."""
        discovery, seen = self._discovery, set[str]()
        while not self._handover.due:
            for host in discovery.hosts()[1:]:
                if host.returning and host.host not in seen:
                    seen.add(host.host)
                    await self._make_up_for(host.nodes)
            await asyncio.sleep(INTERVAL / 2)

    async def _make_up_for(self, nodes: Collection[str]) -> None:
        """Have the lab fetch what this host's archives lack, because these nodes were away."""
        discovery = self._discovery
        past = await asyncio.to_thread(Past.of, self._handover.folder if self._live else None)
        if past is None or not past.description.receivers:
            return
        # Any sensor's windows may depend on a relay.
        sensors = nodes if set(nodes) <= past.manifest.source_indices.keys() else None
        if (newest := past.newest(sensors)) is None or self._will_come(newest, past):
            return
        resume_ns = await asyncio.to_thread(past.resume_ns, sensors)
        if discovery.manifest is None:
            discovery.resume_ns = min(resume_ns, discovery.resume_ns or resume_ns)
        elif all(host.replaceable for host in discovery.hosts()):
            self._handover.resume_ns = min(resume_ns, self._handover.resume_ns or resume_ns)
            self._end_session([host.host for host in discovery.hosts()[1:]])
        else:
            self._observer.say(
                f"warning: what was missed since {show_time(newest)} is fetched only as far as "
                "receiver.backfill reaches, as some hosts cannot start anew; upgrade them"
            )

    def _will_come(self, time_ns: int, past: Past) -> bool:
        """Whether the present session will bring the samples from a time on."""
        discovery, manifest = self._discovery, self._discovery.manifest
        if not isinstance(manifest, ArrayManifest):
            return False
        since = (time_ns - start_of(manifest)) / 1e9
        if since < 0 or discovery.origin is None:
            return since >= 0
        backfill = min(receiver.backfill for receiver in past.description.receivers.values())
        # Half of the backfill is left for the repairs.
        return manifest.feedback and backfill > 2 * max(discovery.start()[1] - since, 0.0)

    def _end_session(self, hosts: list[str]) -> None:
        if not self._handover.due:
            self._observer.say("The lab starts a new session, to fetch what was missed.")
        self._handover.due, self._handover.retired = True, hosts

    async def _listen(self) -> None:
        """Wait long enough to have heard every host that is there already."""
        discovery, listened = self._discovery, self._discovery.age
        while not discovery.echoed or discovery.age < listened + 2 * INTERVAL:
            if discovery.age > listened + DENIAL_PATIENCE:
                raise AccessError(
                    f'the broker at {self._options.endpoint} denies "{self._names[0]}" the topic '
                    f"{discovery.topic}; check its ACL, the node's name and run_id"
                )
            await self._pause("the broker")

    async def _find_manifest(self) -> Manifest:
        discovery, observer = self._discovery, self._observer
        while self._live and discovery.manifest is None:
            await self._agree_on_streams()
        discovery.searching = False
        if discovery.manifest is None:
            observer.say(_WAITING)
        while discovery.manifest is None:
            await self._pause("a host with sensors")
        if self._sensors and self._live and not discovery.manifest.live:
            raise ScenarioError("source.seedlink: the other hosts of this lab play a recording")
        return discovery.manifest

    async def _agree_on_streams(self) -> None:
        """Return once there is a manifest, or a receiver's host asks for an earlier start."""
        discovery, observer = self._discovery, self._observer

        def wanted() -> int | None:
            times = (host.resume_ns for host in discovery.hosts()) if self._sensors else ()
            return min(filter(None, times), default=None)

        def over() -> bool:
            moved = wanted() not in (None, start_ns)
            return bool(moved or observer.interrupted() or discovery.manifest or discovery.conflict)

        if (start_ns := wanted()) is not None:
            self._scenario = starting_at(self._written, start_ns, self._past)
            discovery.searching, discovery.streams = True, ()
        if discovery.searching:
            observer.say(f"Listening to {self._scenario.source.seedlink} for this host's streams.")
            discovery.streams = tuple(await self._own_streams(over))
        if not over():
            discovery.searching = False
            observer.say(_WAITING)
        agreement = StreamAgreement(discovery, self._scenario, observer.say)
        await self._pause(agreement.awaited)
        while not over():
            agreement.step()
            await self._pause(agreement.awaited)
        await self._pause(agreement.awaited)

    async def _find_part(self) -> Part:
        discovery, manifest = self._discovery, await self._find_manifest()
        if discovery.returning and discovery.origin is not None:
            await self._make_up_for(self._names)
            await self._pause("the run")
        plan = on_wall_clock(make_plan(self._scenario, manifest))
        plan.layout.select(self._names, "gfmesh node")
        refuse_broker_restarts(plan)
        discovery.speed, discovery.leader = plan.speed, plan.layout.having(Role.RECEIVER)[0]
        discovery.all_nodes = frozenset(plan.specs)
        receives = any(plan.specs[name].role is Role.RECEIVER for name in self._names)
        notes = self._spooled.notes if self._spooled else ()
        if receives and not (self._spooled or plan.manifest.live):
            notes = await asyncio.to_thread(self._find_original, plan)
        description = Description.of(plan, "node", self._topics.run, self._names, notes)
        if description.choice:
            self._observer.say(description.choice)
        senses = any(plan.specs[name].role is Role.SENSOR for name in self._names)
        keeps = senses and self._live and self._scenario.source.keep
        folder = self._open_folder(plan, description) if receives or keeps else None
        rejoins = self._handover.returning and discovery.origin is not None
        playing: Playing
        if plan.manifest.live:
            spool, say = self._host.spool, self._observer.say
            playing = Live(plan, self._names, spool, folder, say, discovery.exchange_heartbeats)
        else:
            playing = Recorded(plan, self._spooled)
        return Part(plan, self._names, playing, description, folder, rejoins)

    def _find_original(self, plan: Plan) -> tuple[str, ...]:
        """Spool the recording for scoring, if this host happens to have it; else say why not."""
        original, notes = find_original(plan.scenario.as_data(), plan.manifest)
        if original:
            self._spooled = self._host.spool.fill(original)
        return tuple(notes)

    def _open_folder(self, plan: Plan, description: Description) -> RunFolder:
        """Go on with the files of this session, if they are there, and else claim new ones."""
        own = self._handover.folder
        if own and ((resumed := RunFolder(own)).description in descriptions(own) or not self._live):
            earlier = read_stored(resumed.description, Description)
            same = earlier.manifest.fingerprint() == plan.manifest.fingerprint()
            same &= earlier.receivers == description.receivers and resumed.unfinished(self._names)
            if same and self._discovery.origin is not None:
                resumed.lock()
                return resumed
            if not self._live:
                reason = f"that run is over; use gfmesh replay {own}"
                raise ScenarioError(
                    f"--resume: {reason if same else f'{own} holds a finished run, or another one'}"
                )
        self.claimed = self._options.claim(plan, own)
        self._handover.folder = self.claimed.path
        self.claimed.sent.unlink(missing_ok=True)
        description.write(self.claimed.description)
        if self._past and description.receivers:
            self._observer.say(self._past.announcement(plan.manifest))
            if self._discovery.origin is not None:
                # What the lab carried before is in this host's last session, and is not lost.
                clock, receivers = self._discovery.start()[1], description.receivers.items()
                begun = {
                    name: Written(decoded=Deadlines.of(plan.manifest, spec).count_dropped(clock))
                    for name, spec in receivers
                }
                write_json(self.claimed.bookmark, Bookmark(receivers=begun).model_dump())
        return self.claimed

    async def _begin(self) -> None:
        discovery, supervisor, part = self._discovery, self._host.supervisor, self._host.part
        if discovery.origin is not None:
            supervisor.set_pace(pace := part.playing.first_pace(*discovery.start()))
            since = pace.reading(time.monotonic() + START_LEAD)
            await supervisor.start(since)
            discovery.ready = True
            self._observer.say(f"Joined a run under way, at {since:.1f} s of signal.")
        else:
            await supervisor.start()
            await self._await_start()
            supervisor.set_pace(part.playing.first_pace(*discovery.start()))
            self._observer.say(f"Playing {part.playing.announcement}.")
        self._host.needed = self._needed
        self._host.add_task(self._follow())

    async def _await_start(self) -> None:
        """Return once every node is ready, but for live sensors whose host is not there."""
        discovery, supervisor, plan = self._discovery, self._host.supervisor, self._host.part.plan
        discovery.probing = True
        self._observer.say(f"{listing(self._names)} subscribed; waiting for the other nodes.")
        silent_since = discovery.age
        while discovery.origin is None:
            probing = discovery.nodes(lambda host: host.probing)
            probing |= {AIR} if discovery.leader in probing else set()
            unheard = [link for link in await supervisor.unheard() if link.publisher in probing]
            discovery.ready = not unheard
            if not unheard:
                silent_since = discovery.age
            elif discovery.age > silent_since + DENIAL_PATIENCE:
                raise denied(unheard[0])
            ready = discovery.nodes(lambda host: host.ready)
            present = discovery.nodes(lambda host: True)
            excused = set(plan.layout.having(Role.SENSOR)) - present if plan.manifest.live else ()
            absent = [name for name in plan.specs if name not in ready and name not in excused]
            if not absent and discovery.leader in self._names:
                discovery.origin = time.monotonic() + START_LEAD
            await self._pause(listing(absent or [str(discovery.leader)]), steps=5)

    async def _follow(self) -> None:
        """Keep to the lab's clock, and note who falls silent."""
        discovery, supervisor, part = self._discovery, self._host.supervisor, self._host.part
        detector = FailureDetector(
            supervisor.clock, part.plan.manifest.duration, self._observer.say
        )
        discovery.on_presence, self._host.outages = detector.on_presence, detector.outages
        origin = discovery.origin
        while True:
            if discovery.origin is not None and discovery.origin != origin:
                origin = discovery.origin
                supervisor.set_pace(part.playing.first_pace(origin))
            discovery.done = supervisor.finished()
            detector.check()
            await asyncio.sleep(TICK)

    def _needed(self) -> bool:
        """The air stays for all nodes, and under feedback senders stay for every receiver."""
        plan = self._host.part.plan
        others = plan.specs.keys() - self._discovery.finished - set(self._names)
        if plan.air and plan.air.host in self._names and others:
            return self._host.supervisor.clock.now() < plan.horizon
        if not plan.scenario.network.feedback:
            return False
        receivers = set(plan.layout.having(Role.RECEIVER))
        awaited = receivers - self._discovery.finished - set(self._names)
        sends = any(plan.specs[name].next_hops for name in self._names)
        return sends and bool(awaited) and self._host.supervisor.clock.now() < plan.horizon

    async def _pause(self, awaited: str, steps: int = 1) -> None:
        if self._discovery.conflict:
            raise ScenarioError(self._discovery.conflict)
        if self._discovery.origin is None and self._discovery.age > self._options.wait:
            raise RunError(f"gave up on {awaited} after {self._options.wait:g} s; see --wait")
        for _ in range(steps):
            if self._observer.interrupted():
                raise InterruptedError
            await asyncio.sleep(TICK)


def _perhaps_sensors(scenario: Scenario, names: list[str]) -> list[str]:
    """The names that are not plainly those of relays or receivers."""
    listed = {entry.name for entry in scenario.network.nodes if entry.role in ("relay", "receiver")}
    return [n for n in names if n not in listed and not re.fullmatch(r"(relay|receiver)[\d-]*", n)]
