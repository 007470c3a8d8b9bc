"""The asyncio driver: it joins one node to the broker, the clock and, for a receiver, its files.

Theory of operation. Messages from the broker and the node's own deadlines both turn into events,
and the driver publishes the packets and reports among them. A receiver's events also go to its
recorder, and the generations that it releases wait in a queue. A thread commits their decodes in
that order, so the loop keeps taking packets meanwhile. The driver is itself a sink of the versions
that result: it publishes the changed windows on the `decoded` topic, and counts their statuses.

A subclass says what time it is for each message and timer. `WallDriver` reads the wall clock, and
`launch.runtime.elastic` has the other one.
"""

import asyncio
import math
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeAlias

import numpy as np

from broker.client import Connection
from broker.topics import Topics
from gfcore.decoders.base import Status
from nodes.air import AIR, Air, AirSpec
from nodes.clock import SignalClock
from nodes.events import AirRequest, AirWord, Event, Feedback, ReadyGeneration
from nodes.media import Restored, medium_of
from nodes.node import Node
from nodes.results import EMPTY, Result, Version
from nodes.storage.recorder import Recorder
from nodes.wire.manifest import Manifest

#: Takes a release to decode, and returns a call that waits for the results.
Submit: TypeAlias = Callable[[ReadyGeneration], Callable[[], list[Result]]]
#: Takes a publisher's name, its bytes and the time.
Take: TypeAlias = Callable[[str, bytes, float], list[Event]]


class Output(NamedTuple):
    """Where a receiver's releases go."""

    recorder: Recorder
    submit: Submit


class Release(NamedTuple):
    ready: ReadyGeneration
    results: Callable[[], list[Result]]
    #: What `time.monotonic` read when it was queued.
    moment: float


class Driver(ABC):
    """Runs one node, or the air. Give `on_message` to its connection, and then await `run`."""

    def __init__(self, node: Node | Air, topics: Topics, output: Output | None = None) -> None:
        self.node, self._topics, name = node, topics, node.spec.name
        #: What this incarnation has added to the count of windows, each by its latest version.
        self.decoded: Counter[str] = Counter()
        #: The generations that wait for the decoder, or are in it.
        self.undecoded = 0
        self._data, self._feedback = topics.data(name), topics.feedback(name)
        self._radio, self._decoded_topic = topics.radio(name), topics.decoded(name)
        self._speakers = _speakers(node, topics)
        #: Its neighbours' topics on which nothing has come yet, not even an empty probe.
        self.unheard = {topic: name for topic, (name, _) in self._speakers.items()}
        self._output = output
        self._connection: Connection | None = None
        self._on_progress: Callable[[], None] = lambda: None
        self._releases: asyncio.Queue[Release] = asyncio.Queue()
        self._queue(output.recorder.resume() if output else ())

    @property
    def subscriptions(self) -> list[str]:
        return list(self._speakers)

    @property
    def topics(self) -> list[str]:
        """Those on which it speaks to its neighbours."""
        spec = self.node.spec
        if isinstance(spec, AirSpec):
            return [self._topics.air(name) for name in spec.attachments]
        own = {self._data: True, self._feedback: spec.feedback, self._radio: spec.air}
        return [topic for topic, used in own.items() if used]

    @property
    def finished(self) -> bool:
        return self.node.finished and not self.undecoded

    def on_message(self, topic: str, data: bytes) -> None:
        if self.unheard:
            self.unheard.pop(topic, None)
        if data:
            self._take(topic, data)

    def drain(self) -> None:
        """At the end, take in what is still crossing a link."""
        self._handle(self.node.drain())

    async def run(self, connection: Connection, on_progress: Callable[[], None]) -> None:
        """Commit the decodes of what the node releases, until cancelled."""
        self._connection, self._on_progress = connection, on_progress
        if self._output is None or isinstance(self.node, Air):
            return await asyncio.Future()
        recorder, manifest = self._output.recorder, self.node.codec.manifest
        gain = self.node.spec.decode.integer_gain

        def work(release: Release) -> tuple[list[Result], list[Version], list[bytes]]:
            results = release.results()
            versions = recorder.commit(results, self._decoded_at(release))
            messages = [data for each in versions for data in topic_messages(each, manifest, gain)]
            return results, versions, messages

        # Always the same thread: each one that has decoded keeps megabytes of heap of its own.
        loop, thread = asyncio.get_running_loop(), ThreadPoolExecutor(1)
        while True:
            release = await self._releases.get()
            results, versions, messages = await loop.run_in_executor(thread, work, release)
            for message in messages:
                connection.publish(self._decoded_topic, message)
            for version in versions:
                self.decoded.subtract(_counted_as(version.replaces, version))
                self.decoded.update(_counted_as(version.status, version))
            self.undecoded -= 1
            self._on_decoded(release.ready, results)
            on_progress()

    @abstractmethod
    async def before_kill(self) -> None:
        """Do what is left of an incarnation whose time is up."""

    @abstractmethod
    def _take(self, topic: str, data: bytes) -> None:
        """Take a message from the broker."""

    @abstractmethod
    def _publish(self, topic: str, data: bytes) -> None: ...

    @abstractmethod
    def _on_decoded(self, ready: ReadyGeneration, results: list[Result]) -> None: ...

    @abstractmethod
    def _decoded_at(self, release: Release) -> float:
        """The signal time of a decode that has just ended."""

    def _deliver(self, topic: str, data: bytes, now: float) -> None:
        name, take = self._speakers[topic]
        self._handle(take(name, data, now))

    def _handle(self, events: Sequence[Event]) -> None:
        if events and self._output:
            self._queue(self._output.recorder.record(events))
        for event in events:
            if isinstance(event, bytes):
                self._publish(self._data, event)
            elif isinstance(event, Feedback):
                self._publish(self._feedback, event.data)
            elif isinstance(event, AirRequest):
                self._publish(self._radio, event.data)
            elif isinstance(event, AirWord):
                self._publish(self._topics.air(event.node), event.data)

    def _queue(self, released: Sequence[ReadyGeneration]) -> None:
        for ready in released:
            assert self._output is not None
            self.undecoded += 1
            self._releases.put_nowait(Release(ready, self._output.submit(ready), time.monotonic()))


class WallDriver(Driver):
    """Handles each message when it comes, and each timer when the wall clock says so."""

    def __init__(
        self, node: Node | Air, topics: Topics, clock: SignalClock, output: Output | None = None
    ) -> None:
        super().__init__(node, topics, output)
        self._clock = clock
        #: The node's next timer as it was last seen, and the loop's timer for that.
        self._armed = math.inf
        self._alarm: asyncio.TimerHandle | None = None
        self._finished = False

    def on_signal(self) -> None:
        """Note that a live window is ready."""
        if self._connection and self._clock.pace and isinstance(self.node, Node):
            self._handle(self.node.on_signal(self._clock.now()))

    def on_clock(self) -> None:
        """Note that the clock has been started, or has a new pace."""
        if self._alarm:
            self._alarm.cancel()
        if self._connection:
            self._armed = self.node.due
            delay = min(self._clock.until(self._armed), 3600)
            self._alarm = asyncio.get_running_loop().call_later(delay, self._on_alarm)

    async def run(self, connection: Connection, on_progress: Callable[[], None]) -> None:
        await connection.subscribed()
        self._connection, self._on_progress = connection, on_progress
        self.on_signal()
        self.on_clock()
        try:
            await super().run(connection, on_progress)
        finally:
            self._connection = None
            self.on_clock()

    async def before_kill(self) -> None:
        self._handle(self.node.on_time(self.node.incarnation.until))

    def _on_alarm(self) -> None:
        node, due, events = self.node, self.node.due, []
        if self._clock.until(due) <= 0:
            now = max(due, self._clock.now())
            if due >= node.incarnation.since:
                node.counters.lag = max(node.counters.lag, now - due)
            events = node.on_time(now)
        self._handle(events)
        self.on_clock()

    def _take(self, topic: str, data: bytes) -> None:
        if self._connection:
            self._deliver(topic, data, self._clock.now())

    def _publish(self, topic: str, data: bytes) -> None:
        if self._connection:
            self._connection.publish(topic, data)

    def _on_decoded(self, ready: ReadyGeneration, results: list[Result]) -> None:
        assert isinstance(self.node, Node)
        self._handle(self.node.on_decoded(ready, results, self._clock.now()))

    def _decoded_at(self, release: Release) -> float:
        return self._clock.now()

    def _handle(self, events: Sequence[Event]) -> None:
        super()._handle(events)
        # An alarm that is too early does no harm, and most timers are only ever put off.
        if self.node.due < self._armed:
            self.on_clock()
        if self.node.finished != self._finished:
            self._finished = not self._finished
            self._on_progress()


def _speakers(node: Node | Air, topics: Topics) -> dict[str, tuple[str, Take]]:
    """For each topic that it subscribes to: who publishes there, and what takes those bytes."""
    if isinstance(node, Air):
        return {topics.radio(name): (name, node.on_message) for name in node.spec.attachments}
    spec, speakers = node.spec, dict[str, tuple[str, Take]]()
    for name, sender in spec.senders.items():
        if not sender.forward.link.mac:
            speakers[topics.data(name)] = name, node.on_message
    for name, hop in spec.next_hops.items():
        if not hop.reverse.link.mac:
            speakers[topics.feedback(name)] = name, node.on_report
    if spec.air:
        speakers[topics.air(spec.name)] = AIR, lambda _, data, now: node.on_word(data, now)
    return speakers


def _counted_as(statuses: Sequence[Status], version: Version) -> list[str]:
    """Each window's status, or `EMPTY` for a bit-exact one that holds no sample."""
    blank = np.flatnonzero(np.isnan(version.samples).all(axis=1))
    return [EMPTY if one.bit_exact and row in blank else one for row, one in enumerate(statuses)]


def topic_messages(version: Version, manifest: Manifest, gain: float | None) -> Iterator[bytes]:
    """For the `decoded` topic: miniSEED for each changed window that has any output."""
    samples = np.where(np.array(version.changed)[:, None], version.samples, np.nan)
    changes = Restored(version.status, samples)
    place = version.cluster, version.generation
    return medium_of(manifest).live_output(*place, changes, gain, version.qualities)
