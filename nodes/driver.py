"""The asyncio driver: it joins one node to the broker, the clock and, for a receiver, its files."""

import asyncio
import math
from collections import Counter
from collections.abc import Callable, Sequence

from broker.client import Connection
from broker.topics import Topics
from gfcore.decoders.base import Status
from nodes.clock import SignalClock
from nodes.node import Event, Node
from nodes.roles.receiver import ReadyGeneration
from nodes.storage.recorder import Recorder
from nodes.wire.manifest import ArrayManifest


class Driver:
    """Runs one node. Give `on_message` to its connection, and then await `run`."""

    def __init__(
        self, node: Node, topics: Topics, clock: SignalClock, recorder: Recorder | None = None
    ) -> None:
        self.node = node
        #: The neighbours on whose topics nothing has come yet, not even an empty probe.
        self.unheard = set(node.spec.hears)
        #: The source-windows that this life has decoded.
        self.decoded: Counter[Status] = Counter()
        #: The generations that wait for the decoder, or are in it.
        self.undecoded = 0
        self._topics = topics
        self._topic = topics.data(node.spec.name)
        self._senders = {topics.data(sender): sender for sender in node.spec.hears}
        self._clock = clock
        self._recorder = recorder
        self._connection: Connection | None = None
        self._wake = asyncio.Event()
        self._armed: float | None = None
        self._ready: asyncio.Queue[ReadyGeneration] = asyncio.Queue()
        for ready in recorder.resume() if recorder else ():
            self._queue(ready)

    @property
    def subscriptions(self) -> list[str]:
        return list(self._senders)

    @property
    def topics(self) -> list[str]:
        """Those on which it speaks to its neighbours."""
        return [self._topic]

    @property
    def finished(self) -> bool:
        return self.node.finished and not self.undecoded

    def on_message(self, topic: str, data: bytes) -> None:
        sender = self._senders.get(topic)
        if sender is None:
            return
        self.unheard.discard(sender)
        if data and self._connection:
            self._handle(self.node.on_message(sender, data, self._clock.now()))
            if self.node.next_deadline() != self._armed:
                self._wake.set()

    def on_clock(self) -> None:
        """Note that the clock has been started or corrected."""
        self._wake.set()

    def advance(self, now: float) -> None:
        """Do all that is due by `now`."""
        self._handle(self.node.on_time(now))

    async def run(self, connection: Connection, on_progress: Callable[[], None]) -> None:
        """Keep the node's time and decode what it releases, until cancelled."""
        self._connection = connection
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_time(on_progress))
            if self._recorder:
                tasks.create_task(self._decode(self._recorder, connection, on_progress))

    async def _keep_time(self, on_progress: Callable[[], None]) -> None:
        tally = self.node.tally
        while True:
            self._wake.clear()
            self._armed = deadline = self.node.next_deadline()
            delay = math.inf if deadline is None else self._clock.until(deadline)
            if deadline is not None and delay <= 0:
                if deadline >= self.node.life.since:
                    tally.lag = max(tally.lag, self._clock.now() - deadline)
                self.advance(max(deadline, self._clock.now()))
                await asyncio.sleep(0)
                continue
            if self.node.finished:
                on_progress()
            alarm = asyncio.get_running_loop().call_later(min(delay, 3600), self._wake.set)
            await self._wake.wait()
            alarm.cancel()

    async def _decode(
        self, recorder: Recorder, connection: Connection, on_progress: Callable[[], None]
    ) -> None:
        manifest = self.node.codec.manifest
        topic = self._topics.decoded(self.node.spec.name)

        def work(ready: ReadyGeneration) -> tuple[list[Status], list[bytes]]:
            results = recorder.decode(ready, self._clock.now)
            statuses = [status for result in results for status in result.status]
            if isinstance(manifest, ArrayManifest):
                return statuses, [data for r in results for data in r.as_miniseed(manifest)]
            return statuses, []

        while True:
            statuses, messages = await asyncio.to_thread(work, await self._ready.get())
            for message in messages:
                connection.publish(topic, message)
            self.decoded.update(statuses)
            self.undecoded -= 1
            on_progress()

    def _handle(self, events: Sequence[Event]) -> None:
        if self._recorder:
            for ready in self._recorder.record(events):
                self._queue(ready)
        for event in events:
            if isinstance(event, bytes) and self._connection:
                self._connection.publish(self._topic, event)

    def _queue(self, ready: ReadyGeneration) -> None:
        self.undecoded += 1
        self._ready.put_nowait(ready)
