"""How the hosts of a lab find each other, agree on the scenario, and share one signal clock.

Each host repeats its presence on the broker. Nothing is retained, so an earlier run leaves nothing
behind; and only elapsed times are sent, so wall clocks need not agree.
"""

import secrets
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import msgpack

from broker.topics import Topics
from launch.runtime.lab.presence import Presence, scenario_fingerprints
from launch.runtime.live.pacing import Standing
from launch.scenario.schema import Scenario
from nodes.signals.live.discovery import Stream
from nodes.wire.manifest import MANIFEST, Manifest

#: Seconds between a host's messages, and of silence after which it counts as gone.
INTERVAL, EXPIRY = 0.25, 3.0
#: Clocks are corrected when this many seconds apart: finer would chase the broker's delay.
CLOCK_TOLERANCE = 0.02
_MAX_HOSTS = 8192


@dataclass(frozen=True)
class _Peer:
    presence: Presence
    topic: str
    seen: float


class Lobby:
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
        #: The nodes of the hosts that have said that they are through.
        self.finished: set[str] = set()
        #: Told of each presence: its host's first node, or None for our own, and if it is done.
        self.on_heard: Callable[[str | None, bool], None] = lambda speaker, done: None
        self.speed: float | None = None
        #: What `time.monotonic` reads at signal time 0, once the run has started.
        self.origin: float | None = None
        #: The node whose host starts the clock and keeps it.
        self.leader: str | None = None
        #: All the nodes of the run, once they are known.
        self.cast: frozenset[str] = frozenset()
        self.topic = topics.presence(names[0])
        self._topics, self._names, self._warn = topics, names, warn
        self._fingerprints = scenario_fingerprints(scenario)
        self._serves_manifest = False
        if manifest is not None:
            self.adopt(manifest)
        self._token = secrets.token_hex(8)
        self._joined = time.monotonic()
        self._peers: dict[str, _Peer] = {}
        self._refused: deque[str] = deque(maxlen=64)
        self._origins: deque[float] = deque(maxlen=8)
        self._spoke = -INTERVAL
        self._said: object = None
        self._standing: Standing | None = None
        #: Of hosts that are through: their stations have still come as far as they had.
        self._last_standings: dict[str, Standing | None] = {}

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

    def start(self) -> tuple[float, float]:
        """A moment of a run that has started, and the signal time then."""
        assert self.origin is not None
        clocks = [host.standing.clock for host in self.hosts() if host.standing]
        return (time.monotonic(), max(clocks)) if clocks else (self.origin, 0.0)

    def trade_standings(self, own: Standing) -> list[Standing]:
        """Say how far this host is in a live run, and return how far the others are."""
        self._standing = own
        present = (host.standing for host in self.hosts()[1:] if not host.done)
        return list(filter(None, [*present, *self._last_standings.values()]))

    @property
    def _mark(self) -> object:
        """What in its standing the others must learn at once, to keep in step."""
        if self._standing is None or self.manifest is None:
            return None
        return self._standing.busy, self._standing.frontier // self.manifest.window_end(0)

    def due(self) -> list[tuple[str, bytes]]:
        """What to publish now."""
        messages = []
        state = self.ready, self.probing, self.done, self.origin, self.manifest is None, self._mark
        if self.age - self._spoke >= INTERVAL or state != self._said:
            self._spoke, self._said = self.age, state
            messages.append((self.topic, msgpack.packb(self._presence().model_dump())))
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
                self._on_presence(topic, Presence.model_validate(_unpacked(data)))
            elif self.manifest is None and any(
                peer.topic == f"{prefix}/presence/{node}" for peer in self._peers.values()
            ):
                manifest = MANIFEST.validate_python(_unpacked(data))
                self.adopt(manifest)
                # A live one can be had nowhere else once its maker has left.
                self._serves_manifest = manifest.live
        except (ValueError, TypeError, OverflowError) as error:
            if topic not in self._refused:
                self._refused.append(topic)
                self._warn(f"ignoring what comes on {topic}: {' '.join(str(error).split())[:200]}")

    def _presence(self) -> Presence:
        clock = self._standing.clock if self._standing else None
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
            standing=self._standing,
        )

    def _on_presence(self, topic: str, other: Presence) -> None:
        if other.host == self._token:
            self.echoed = True
            self.on_heard(None, False)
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
            if other.nodes and other.nodes[0] in self.cast:
                self.on_heard(other.nodes[0], other.done)
                if other.done:
                    self.finished.update(self.cast.intersection(other.nodes))
                    self._last_standings[other.nodes[0]] = other.standing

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
            self._origins.append(origin)
            settled = len(self._origins) == self._origins.maxlen
            error = min(self._origins) - self.origin
            if error < -CLOCK_TOLERANCE or (settled and error > CLOCK_TOLERANCE):
                self.origin += error


def _unpacked(data: bytes) -> Any:
    return msgpack.unpackb(data, max_array_len=16384, max_map_len=64)
