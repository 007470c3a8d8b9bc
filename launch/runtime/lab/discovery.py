"""How the hosts of a lab find each other, agree on the run, and notice that one has gone.

Theory of operation

Discovery is by soft state. Each host publishes its *presence* on the broker four times a second,
and forgets a host whose presence has stopped. Nothing is retained, so an earlier run leaves nothing
behind. Only elapsed times are sent, so wall clocks need not agree. Everything else follows from the
presences:

- Conflicts. Of two hosts with different scenarios, or with the same node, the later one leaves.
- The manifest. A host that has it sends it to those that need it. In a live lab each host knows
  only its own stations, so the hosts list their streams, and one of them makes the manifest.
- The clock. For a recording, every host follows the leader's clock. In a live run each presence
  has a *heartbeat*, from which every host works out the pace: see `launch.live.source`.
- Failures. A host whose presence stops has failed. If a host's own presence stops coming back, the
  broker has. That finds what no broken connection shows: a hung broker, or a remote cable cut.
- Sessions. A receiver's host says from when its archive needs data, and a new session of a live run
  starts there. To end the present one, it names the hosts that it *replaces*, and they begin again.

Presences and manifests come from the network, and are untrusted.
"""

import hashlib
import json
import re
import secrets
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import msgpack
from pydantic import ConfigDict, Field

from broker.links import LinkSpec
from broker.topics import Topics
from launch.errors import ScenarioError
from launch.live.discovery import Stream
from launch.live.manifest import live_manifest
from launch.live.source import Heartbeat
from launch.network.plan import make_plan
from launch.readers.settings import as_tuple
from launch.results.traffic import Outage
from launch.scenario.schema import Energy, Scenario, SensorKeys
from nodes.clock import SignalClock
from nodes.specs import Role
from nodes.wire.manifest import MANIFEST, MAX_SENSORS, Manifest, Name, Record

#: Seconds between a host's presences, and of silence after which it is forgotten.
INTERVAL, EXPIRY = 0.25, 3.0
#: Seconds of silence that count as an outage. The broker's are fewer, so that it is blamed first.
BROKER_SILENCE, HOST_SILENCE = 1.0, 2.0
#: Clocks are corrected when this many seconds apart: finer would chase the broker's delay.
CLOCK_TOLERANCE = 0.02
#: Seconds without a new host after which the streams are settled: if every listed station has its
#: host, and if some have none or are given by a pattern.
SETTLED, SETTLED_AT_LAST = 2.0, 10.0
#: How many hosts, and how many of the latest outages, are remembered.
_MAX_HOSTS, _MAX_OUTAGES = 8192, 1024
#: What hosts need not agree on. The manifest's fingerprint speaks for the source.
_LOCAL_TABLES = {"source", "runtime", "report", "run_id"}
_LOCAL_KEYS = {"seedlink", "in_order", "capture_limit", "integer_gain"}
#: The keys that version 1.1.0 lacks. They count only where they are set, so that a host can be
#: upgraded while the others run.
_NEWER_KEYS = {
    "auto",
    "scheme_options",
    "trace_offset",
    "trace_column",
    "burst_time",
    "mac",
    "mac_options",
    "stagger",
}
#: A station that `source.station` names with no wildcard.
_EXACT_STATION = re.compile(r"([\w-]+)\.([\w-]+)(\..*)?")


class Presence(Record):
    model_config = ConfigDict(populate_by_name=True)

    format: Literal[1] = 1
    #: Anything that tells this process from others.
    host: Name
    nodes: tuple[Name, ...] = Field(max_length=16384)
    #: Whether its nodes are subscribed and may be started.
    ready: bool = False
    #: Whether its nodes are sending probes, which their next hops should then receive.
    probing: bool = False
    needs_manifest: bool = False
    #: Hashes by which hosts notice that they differ. Any that is left out is not compared.
    fingerprints: dict[Name, Name] = Field(default_factory=dict, max_length=64)
    #: Seconds since it joined.
    age: float = 0.0
    #: The signal time, once the run has started, and signal seconds per second.
    clock: float | None = Field(None, ge=-1e9, le=1e12)
    speed: float | None = Field(None, ge=1e-9, le=1e6)
    #: Whether its nodes have finished, so that it is about to leave.
    done: bool = False
    #: Before a live run: whether it is still listening to its server, and the streams it knows of.
    searching: bool = False
    streams: tuple[Stream, ...] = Field((), max_length=MAX_SENSORS)
    #: During a live run: how far it is.
    heartbeat: Heartbeat | None = Field(
        None, validation_alias="standing", serialization_alias="standing"
    )
    #: Whether it begins again when it is replaced, and whether it has come back with --resume.
    replaceable: bool = False
    returning: bool = False
    #: From a receiver's host: the time at which a new session must start, in nanoseconds of UTC.
    resume_ns: int | None = Field(None, gt=-(1 << 62), lt=1 << 62)
    replaces: tuple[Name, ...] = Field((), max_length=_MAX_HOSTS)


@dataclass(frozen=True)
class _Peer:
    presence: Presence
    topic: str
    seen: float


class HostDiscovery:
    """One host's view of the others. Messages go in, and come out of `due`."""

    def __init__(
        self,
        topics: Topics,
        names: list[str],
        scenario: Scenario,
        manifest: Manifest | None,
        warn: Callable[[str], None],
    ) -> None:
        self.manifest: Manifest | None = None
        #: Why this host may not join, if it may not.
        self.conflict: str | None = None
        #: Whether its own presence has come back, which shows that the broker allows the topic.
        self.echoed = False
        self.ready = self.probing = self.done = self.searching = False
        self.streams: tuple[Stream, ...] = ()
        #: The nodes of the hosts that have said that they are done.
        self.finished: set[str] = set()
        #: Told of each presence: its host's first node, or None for our own, and if it is done.
        self.on_presence: Callable[[str | None, bool], None] = lambda host, done: None
        self.speed: float | None = None
        #: What `time.monotonic` reads at signal time 0, once the run has started.
        self.origin: float | None = None
        #: The node whose host starts the clock and keeps it.
        self.leader: str | None = None
        #: All the nodes of the run, once they are known.
        self.all_nodes: frozenset[str] = frozenset()
        self.returning = False
        self.resume_ns: int | None = None
        #: Whether a receiver's host has ended the session that this host is in.
        self.replaced = False
        #: The hosts of an ended session, which are ignored, each with when it was last heard.
        self.retired: dict[str, float] = {}
        self.topic = topics.presence(names[0])
        self._topics, self._names, self._warn = topics, names, warn
        self._fingerprints = _fingerprints_of(scenario)
        self._live = scenario.source.seedlink is not None
        self._serves_manifest = False
        if manifest is not None:
            self.adopt(manifest)
        self._token = secrets.token_hex(8)
        self._joined = time.monotonic()
        self._peers: dict[str, _Peer] = {}
        self._refused: deque[str] = deque(maxlen=64)
        self._origin_estimates: deque[float] = deque(maxlen=8)
        self._published_at = -INTERVAL
        self._published_state: object = None
        self._heartbeat: Heartbeat | None = None
        #: Of hosts that are done, whose stations still count with their last watermark.
        self._last_heartbeats: dict[str, Heartbeat | None] = {}

    @property
    def age(self) -> float:
        return time.monotonic() - self._joined

    def adopt(self, manifest: Manifest) -> None:
        """Hold to a manifest from now on, and give it to whoever lacks it."""
        self.manifest, self._serves_manifest = manifest, True
        self._fingerprints["source"] = manifest.fingerprint()

    def hosts(self) -> list[Presence]:
        """This host, and then the others that are there."""
        fresh = time.monotonic() - EXPIRY
        self._peers = {host: peer for host, peer in self._peers.items() if peer.seen > fresh}
        return [self._presence(), *(peer.presence for peer in self._peers.values())]

    def nodes(self, state: Callable[[Presence], bool]) -> set[str]:
        """The nodes of the hosts in some state, this host included."""
        return {name for host in self.hosts() if state(host) for name in host.nodes}

    def session(self) -> list[str]:
        """The other hosts that hold this host's manifest."""
        source = self._fingerprints.get("source")
        return [
            h.host for h in self.hosts()[1:] if source and h.fingerprints.get("source") == source
        ]

    def start(self) -> tuple[float, float]:
        """A moment of a run that has started, and the signal time then."""
        assert self.origin is not None
        clocks = [host.heartbeat.clock for host in self.hosts() if host.heartbeat]
        return (time.monotonic(), max(clocks)) if clocks else (self.origin, 0.0)

    def exchange_heartbeats(self, own: Heartbeat) -> list[Heartbeat]:
        """Publish this host's heartbeat from now on, and return those of the other hosts."""
        self._heartbeat = own
        present = (host.heartbeat for host in self.hosts()[1:] if not host.done)
        return list(filter(None, [*present, *self._last_heartbeats.values()]))

    @property
    def _urgent(self) -> object:
        """The part of the heartbeat whose changes are published at once, to keep hosts in step."""
        if self._heartbeat is None or self.manifest is None:
            return None
        return self._heartbeat.busy, self._heartbeat.watermark // self.manifest.window_end(0)

    def due(self) -> list[tuple[str, bytes]]:
        """What to publish now."""
        messages = []
        state = (
            self.ready,
            self.probing,
            self.done,
            self.origin,
            self.manifest is None,
            self._urgent,
        )
        if self.age - self._published_at >= INTERVAL or state != self._published_state:
            self._published_at, self._published_state = self.age, state
            messages.append((self.topic, msgpack.packb(self._presence().model_dump(by_alias=True))))
            wanted = self.nodes(lambda host: host.needs_manifest)
            if wanted and self._serves_manifest and self.manifest:
                packed = msgpack.packb(self.manifest.model_dump())
                messages.append((self._topics.manifest(self._names[0]), packed))
        return messages

    def on_message(self, topic: str, data: bytes) -> None:
        """Take a presence or a manifest. One that makes no sense is ignored."""
        prefix, kind, node = topic.rsplit("/", 2)
        try:
            if kind == "presence":
                self._take_presence(topic, Presence.model_validate(_unpacked(data)))
            elif self.manifest is None and any(
                peer.topic == f"{prefix}/presence/{node}" for peer in self._peers.values()
            ):
                manifest = MANIFEST.validate_python(_unpacked(data))
                self.adopt(manifest)
                # A live manifest exists nowhere else once the host that made it has left.
                self._serves_manifest = manifest.live
        except (ValueError, TypeError, OverflowError) as error:
            if topic not in self._refused:
                self._refused.append(topic)
                self._warn(f"ignoring what comes on {topic}: {' '.join(str(error).split())[:200]}")

    def _presence(self) -> Presence:
        clock = self._heartbeat.clock if self._heartbeat else None
        if clock is None and self.origin is not None and self.speed is not None:
            clock = (time.monotonic() - self.origin) * self.speed
        return Presence.model_construct(
            host=self._token,
            nodes=tuple(self._names),
            ready=self.ready,
            probing=self.probing,
            needs_manifest=self.manifest is None,
            fingerprints=self._fingerprints,
            age=self.age,
            clock=clock,
            speed=self.speed,
            done=self.done,
            searching=self.searching,
            streams=self.streams if self.manifest is None else (),
            heartbeat=self._heartbeat,
            replaceable=self._live,
            returning=self.returning,
            resume_ns=self.resume_ns,
            replaces=tuple(
                host
                for host, heard in self.retired.items()
                if self.resume_ns is not None and heard > time.monotonic() - EXPIRY
            ),
        )

    def _take_presence(self, topic: str, other: Presence) -> None:
        if other.host == self._token:
            self.echoed = True
            self.on_presence(None, False)
        elif other.host in self.retired or self._missed_the_end(other):
            self.retired[other.host] = time.monotonic()
        elif self._token in other.replaces and self._live:
            self.replaced = True
            self.retired |= dict.fromkeys(other.replaces, 0.0)
        elif conflict := self._conflict_with(other):
            self._peers.pop(other.host, None)
            # The later of the two gives way, so a newcomer cannot end a lab that is under way.
            if self.origin is None and self.age <= other.age + INTERVAL:
                self.conflict = conflict
            elif other.host not in self._refused:
                self._refused.append(other.host)
                self._warn(f"ignoring a host: {conflict}")
        elif other.host in self._peers or len(self._peers) < _MAX_HOSTS:
            self._peers[other.host] = _Peer(other, topic, time.monotonic())
            self._follow_clock(other)
            if other.nodes and other.nodes[0] in self.all_nodes:
                self.on_presence(other.nodes[0], other.done)
                if other.done:
                    self.finished.update(self.all_nodes.intersection(other.nodes))
                    self._last_heartbeats[other.nodes[0]] = other.heartbeat

    def _missed_the_end(self, other: Presence) -> bool:
        """Whether a host is still in an earlier session, as when it was without the broker."""
        theirs = other.fingerprints
        differing = [name for name, ours in self._fingerprints.items() if theirs.get(name) != ours]
        in_session = other.replaceable and other.clock is not None and differing == ["source"]
        return in_session and self.resume_ns is not None and len(self.retired) < _MAX_HOSTS

    def _conflict_with(self, other: Presence) -> str | None:
        who = f'the host of "{other.nodes[0]}"' if other.nodes else "another host"
        if twice := set(other.nodes) & set(self._names):
            return f'"{min(twice)}" is already running on another host'
        for table, fingerprint in self._fingerprints.items():
            if other.fingerprints.get(table, fingerprint) != fingerprint:
                return f'{who} has a different scenario: "{table}" differs'
        return None

    def _follow_clock(self, other: Presence) -> None:
        speed = self.speed or other.speed
        if other.clock is None or speed is None:
            return
        origin = time.monotonic() - other.clock / speed
        if self.origin is None:
            self.origin = origin
        elif self.manifest is None or self.manifest.live:
            return
        elif self.leader in other.nodes and abs(origin - self.origin) < EXPIRY:
            # A message can only be late, so the earliest estimate is the best.
            self._origin_estimates.append(origin)
            settled = len(self._origin_estimates) == self._origin_estimates.maxlen
            error = min(self._origin_estimates) - self.origin
            if error < -CLOCK_TOLERANCE or (settled and error > CLOCK_TOLERANCE):
                self.origin += error


class StreamAgreement:
    """Brings the hosts of a live lab to one manifest. Call `step` until `discovery` has it.

    Every host lists the streams that it has found, and the stations that its scenario names. Once
    those lists have settled, the finder with the lowest token makes the manifest from all of them.
    """

    def __init__(
        self, discovery: HostDiscovery, scenario: Scenario, say: Callable[[str], None]
    ) -> None:
        #: Who is being waited for, in the user's words.
        self.awaited = "a host with sensors"
        self._discovery, self._scenario, self._say = discovery, scenario, say
        patterns = as_tuple(scenario.source.station)
        named = [match for one in patterns if (match := _EXACT_STATION.fullmatch(one.upper()))]
        self._all_named = len(named) == len(patterns) > 0
        blanks = [Stream(id=f"{match[1]}.{match[2]}..") for match in named]
        discovery.streams = tuple(_merged([*discovery.streams, *blanks]))
        self._state: object = None
        self._since = 0.0

    def step(self) -> None:
        hosts, age = self._discovery.hosts(), self._discovery.age
        if (state := {(h.host, h.searching, len(h.streams)) for h in hosts}) != self._state:
            self._state, self._since = state, age
        finders = [h.host for h in hosts if any(stream.rate for stream in h.streams)]
        if min(finders, default=None) != hosts[0].host or age <= self._since + SETTLED:
            return
        streams = _merged(stream for host in hosts for stream in host.streams)
        complete = self._all_named and all(stream.rate for stream in streams)
        if searching := [host.nodes[0] for host in hosts if host.searching and host.nodes]:
            self.awaited = f"the streams of {searching[0]}"
        elif complete or age > self._since + SETTLED_AT_LAST:
            self._make_manifest(streams)
            self._since = self._discovery.age - (0 if complete else SETTLED_AT_LAST - SETTLED)

    def _make_manifest(self, streams: list[Stream]) -> None:
        """Have discovery adopt the manifest, unless some host must come first."""
        manifest, notes = live_manifest(self._scenario, streams)
        try:
            layout = make_plan(self._scenario, manifest).layout
        except ScenarioError as error:
            # The network may name a sensor whose host is still to come.
            self.awaited = f"the other sensors ({error})"
            return
        present = self._discovery.nodes(lambda host: True)
        # A receiver's scenario may list stations that no other does.
        for name, role in layout.roles.items():
            if role is not Role.SENSOR and name not in present:
                self.awaited = name
                return
        self._discovery.adopt(manifest)
        for note in notes:
            self._say(f"note: {note}")


class FailureDetector:
    """Turns silences into outages. A peer is a host, by its first node, or None for the broker.

    Hosts leave when their part is done, so their silence counts only if it begins before `end`.
    """

    def __init__(self, clock: SignalClock, end: float, warn: Callable[[str], None]) -> None:
        self._clock, self._end, self._warn = clock, end, warn
        #: When each was last heard, on the wall clock and in signal time.
        self._heard: dict[str | None, tuple[float, float]] = {}
        self._silent: dict[str | None, float] = {}
        self._past: deque[Outage] = deque(maxlen=_MAX_OUTAGES)
        self._checked = time.monotonic()

    def on_presence(self, peer: str | None, leaving: bool = False) -> None:
        now = self._clock.now()
        self._heard[peer] = time.monotonic(), now
        if leaving:
            del self._heard[peer]
        if (since := self._silent.pop(peer, None)) is not None:
            self._past.append(Outage(since=since, until=now, node=peer))

    def check(self) -> None:
        """Call this many times a second."""
        moment = time.monotonic()
        # After a stall of our own, the presences that came meanwhile are still to be read.
        stalled, self._checked = moment - self._checked > BROKER_SILENCE / 2, moment
        for peer, (heard, since) in self._heard.items():
            if peer in self._silent:
                continue
            if stalled or None in self._silent:
                self._heard[peer] = moment, self._clock.now()
            elif moment - heard > (HOST_SILENCE if peer else BROKER_SILENCE):
                self._fall_silent(peer, since)

    def outages(self) -> list[Outage]:
        lasting = dict(self._silent).items()
        return [*self._past, *(Outage(since=since, node=peer) for peer, since in lasting)]

    def _fall_silent(self, peer: str | None, since: float) -> None:
        if peer is None or since < self._end:
            self._silent[peer] = since
            who = f'the host of "{peer}"' if peer else "the broker"
            self._warn(f"warning: nothing has come from {who} since {since:.1f} s of signal.")


def _fingerprints_of(scenario: Scenario) -> dict[str, str]:
    """A hash of each table that hosts must share. Where files lie, and local keys, may differ."""
    data = scenario.as_data()
    for table in (data["network"], *data["network"]["links"], *data["timeline"]):
        if table.get("trace"):
            table["trace"] = Path(table["trace"]).name
    for table in (data["receiver"], *data["network"]["nodes"]):
        for key in _LOCAL_KEYS:
            table.pop(key, None)
    # As with the newer keys, but these have defaults that are not empty.
    if data["network"]["channel"] == LinkSpec.channel:
        del data["network"]["channel"]
    if scenario.energy == Energy():
        del data["energy"]
    data["sensor"] = {k: v for k, v in data["sensor"].items() if v or k in SensorKeys.model_fields}
    for table in (data, *(value for value in data.values() if isinstance(value, dict))):
        for key in _NEWER_KEYS:
            if not table.get(key):
                table.pop(key, None)
    return {
        name: hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
        for name, value in data.items()
        if name not in _LOCAL_TABLES
    }


def _merged(streams: Iterable[Stream]) -> list[Stream]:
    """Each stream once, with its rate if a host knows it. Blanks stay for unheard stations."""
    known = {stream.id: stream for stream in sorted(streams, key=lambda s: s.rate is not None)}
    described = {stream.codes[:2] for stream in known.values() if stream.codes.channel}
    kept = (s for s in known.values() if s.codes.channel or s.codes[:2] not in described)
    return sorted(kept, key=lambda stream: stream.id)


def _unpacked(data: bytes) -> Any:
    return msgpack.unpackb(data, max_array_len=16384, max_map_len=64)
