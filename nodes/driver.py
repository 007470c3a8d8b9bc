"""The asyncio driver: it joins one node to the broker, the clock and, for a receiver, its files.

Theory of operation. Messages from the broker and the node's own deadlines both turn into events,
and the driver publishes the packets and reports among them. A receiver's events also go to its
recorder, and the generations that it releases wait in a queue. A thread decodes and commits them in
that order, so the loop keeps taking packets meanwhile. The driver is itself a sink of the versions
that result: it publishes the changed windows on the `decoded` topic, and counts their statuses.
"""

import asyncio
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from broker.client import Connection
from broker.topics import Topics
from gfcore.decoders.base import Status
from nodes.clock import SignalClock
from nodes.events import Event, Feedback, ReadyGeneration
from nodes.media import Restored, medium_of
from nodes.node import Node
from nodes.results import EMPTY, Result, Version
from nodes.storage.recorder import Recorder
from nodes.wire.manifest import Manifest


class Driver:
    """Runs one node. Give `on_message` to its connection, and then await `run`."""

    def __init__(
        self, node: Node, topics: Topics, clock: SignalClock, recorder: Recorder | None = None
    ) -> None:
        spec = node.spec
        self.node = node
        #: What this incarnation has added to the count of windows, each by its latest version.
        self.decoded: Counter[str] = Counter()
        #: The generations that wait for the decoder, or are in it.
        self.undecoded = 0
        self._data, self._feedback = topics.data(spec.name), topics.feedback(spec.name)
        self._output = topics.decoded(spec.name)
        self._speakers: dict[str, tuple[str, Callable[[str, bytes, float], list[Event]]]]
        self._speakers = {topics.data(name): (name, node.on_message) for name in spec.senders}
        self._speakers |= {topics.feedback(name): (name, node.on_report) for name in spec.next_hops}
        #: Its neighbours' topics on which nothing has come yet, not even an empty probe.
        self.unheard = {topic: name for topic, (name, _) in self._speakers.items()}
        self._clock = clock
        self._recorder = recorder
        self._connection: Connection | None = None
        self._wake = asyncio.Event()
        self._armed: float | None = None
        self._finished = False
        self._ready: asyncio.Queue[ReadyGeneration] = asyncio.Queue()
        for ready in recorder.resume() if recorder else ():
            self._queue(ready)

    @property
    def subscriptions(self) -> list[str]:
        return list(self._speakers)

    @property
    def topics(self) -> list[str]:
        """Those on which it speaks to its neighbours."""
        spec = self.node.spec
        return [self._data, self._feedback] if spec.feedback else [self._data]

    @property
    def finished(self) -> bool:
        return self.node.finished and not self.undecoded

    def on_message(self, topic: str, data: bytes) -> None:
        if (speaker := self._speakers.get(topic)) is None:
            return
        if self.unheard:
            self.unheard.pop(topic, None)
        if data and self._connection:
            name, take = speaker
            self._handle(take(name, data, self._clock.now()))

    def on_signal(self) -> None:
        """Note that a live window is ready."""
        if self._connection and self._clock.pace:
            self._handle(self.node.on_signal(self._clock.now()))

    def on_clock(self) -> None:
        """Note that the clock has been started, or has a new pace."""
        self._wake.set()

    def advance(self, now: float) -> None:
        """Do all that is due by `now`."""
        self._handle(self.node.on_time(now))

    def drain(self) -> None:
        """At the end, take in what is still crossing a link."""
        self._handle(self.node.drain())

    async def run(self, connection: Connection, on_progress: Callable[[], None]) -> None:
        """Keep the node's time and decode what it releases, until cancelled."""
        self._connection = connection
        self.on_signal()
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_time(on_progress))
            if self._recorder:
                tasks.create_task(self._decode(self._recorder, connection, on_progress))

    async def _keep_time(self, on_progress: Callable[[], None]) -> None:
        counters = self.node.counters
        while True:
            self._wake.clear()
            self._armed = deadline = self.node.next_deadline()
            delay = math.inf if deadline is None else self._clock.until(deadline)
            if deadline is not None and delay <= 0:
                now = max(deadline, self._clock.now())
                if deadline >= self.node.incarnation.since:
                    counters.lag = max(counters.lag, now - deadline)
                self.advance(now)
                await asyncio.sleep(0)
                continue
            if self.node.finished != self._finished:
                self._finished = not self._finished
                on_progress()
            alarm = asyncio.get_running_loop().call_later(min(delay, 3600), self._wake.set)
            await self._wake.wait()
            alarm.cancel()

    async def _decode(
        self, recorder: Recorder, connection: Connection, on_progress: Callable[[], None]
    ) -> None:
        manifest, gain = self.node.codec.manifest, self.node.spec.decode.integer_gain

        def work(ready: ReadyGeneration) -> tuple[list[Result], list[Version], list[bytes]]:
            results = recorder.decoding.decode(ready)
            versions = recorder.commit(results, self._clock.now())
            messages = [data for each in versions for data in topic_messages(each, manifest, gain)]
            return results, versions, messages

        # Always the same thread: each one that has decoded keeps megabytes of heap of its own.
        loop, thread = asyncio.get_running_loop(), ThreadPoolExecutor(1)
        while True:
            ready = await self._ready.get()
            results, versions, messages = await loop.run_in_executor(thread, work, ready)
            for message in messages:
                connection.publish(self._output, message)
            for version in versions:
                self.decoded.subtract(_counted_as(version.replaces, version))
                self.decoded.update(_counted_as(version.status, version))
            self._handle(self.node.on_decoded(ready, results, self._clock.now()))
            self.undecoded -= 1
            on_progress()

    def _handle(self, events: Sequence[Event]) -> None:
        if events and self._recorder:
            for ready in self._recorder.record(events):
                self._queue(ready)
        if connection := self._connection:
            for event in events:
                if isinstance(event, bytes):
                    connection.publish(self._data, event)
                elif isinstance(event, Feedback):
                    connection.publish(self._feedback, event.data)
        if self.node.next_deadline() != self._armed:
            self._wake.set()

    def _queue(self, ready: ReadyGeneration) -> None:
        self.undecoded += 1
        self._ready.put_nowait(ready)


def _counted_as(statuses: Sequence[Status], version: Version) -> list[str]:
    """Each window's status, or `EMPTY` for a bit-exact one that holds no sample."""
    blank = [np.isnan(window).all() for window in version.samples]
    return [EMPTY if one.bit_exact and blank[row] else one for row, one in enumerate(statuses)]


def topic_messages(version: Version, manifest: Manifest, gain: float | None) -> Iterator[bytes]:
    """For the `decoded` topic: miniSEED for each changed window that has any output."""
    samples = np.where(np.array(version.changed)[:, None], version.samples, np.nan)
    changes = Restored(version.status, samples)
    return medium_of(manifest).live_output(version.cluster, version.generation, changes, gain)
