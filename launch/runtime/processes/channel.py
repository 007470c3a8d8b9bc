"""One connection to the broker, and the nodes of a process that log in alike and so share it."""

import asyncio
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from contextlib import suppress

from broker.client import Connection
from broker.endpoint import Credentials
from broker.errors import AccessError
from launch.results.traffic import Outage
from launch.runtime.processes.messages import Setting
from nodes.clock import SignalClock
from nodes.driver import Driver

#: Seconds between probes, and until a topic that stays silent counts as denied.
PROBE_INTERVAL, DENIAL_PATIENCE = 0.2, 5.0
#: The most probes a second, so that those of thousands of nodes do not swamp the broker.
_PROBE_RATE = 250
#: How many of its latest outages it remembers.
_OUTAGES = 1024


class Channel:
    """`on_change` is told when it has subscribed or lost the broker, and as its nodes move on."""

    def __init__(
        self,
        drivers: Sequence[Driver],
        setting: Setting,
        credentials: Credentials | None,
        clock: SignalClock,
        on_change: Callable[[], None],
    ) -> None:
        self.subscribed = False
        #: Since when it is without the broker.
        self.cut_off: float | None = None
        self._drivers, self._setting, self._credentials = drivers, setting, credentials
        self._clock, self._on_change = clock, on_change
        self._name = drivers[0].node.spec.name
        self._connection: Connection | None = None
        self._past: deque[Outage] = deque(maxlen=_OUTAGES)
        self._topics = {topic: d.node.spec.name for d in drivers for topic in d.topics}
        self._hearers: defaultdict[str, list[Driver]] = defaultdict(list)
        for driver in drivers:
            for topic in driver.subscriptions:
                self._hearers[topic].append(driver)

    def outages(self) -> list[Outage]:
        lasting = [] if self.cut_off is None else [Outage(since=self.cut_off, node=self._name)]
        return [*self._past, *lasting]

    async def run(self, stop: asyncio.Event, patience: float) -> None:
        """Run the nodes until `stop` is set. `patience` is how long to wait for the broker."""
        if self._setting.probe:
            await self._check_own_topics(patience)
        self._connection = connection = Connection(
            *(self._setting.endpoint, self._name, list(self._hearers), self._on_message),
            *(self._credentials, patience, self._on_connection),
        )
        async with connection, asyncio.TaskGroup() as tasks:
            running = [tasks.create_task(d.run(connection, self._on_change)) for d in self._drivers]
            self.subscribed = True
            self._on_change()
            while self._setting.probe and self._clock.pace is None and not stop.is_set():
                self.probe()
                await asyncio.sleep(PROBE_INTERVAL + len(self._topics) / _PROBE_RATE)
            await stop.wait()
            for task in running:
                task.cancel()

    def probe(self) -> None:
        """Publish an empty message on each of its topics."""
        for topic in self._topics:
            if self._connection:
                self._connection.publish(topic, b"")

    def _on_message(self, topic: str, data: bytes) -> None:
        for driver in self._hearers.get(topic, ()):
            driver.on_message(topic, data)

    def _on_connection(self, connected: bool) -> None:
        if connected and self.cut_off is not None:
            self._past.append(Outage(since=self.cut_off, until=self._clock.now(), node=self._name))
            for driver in self._drivers:
                driver.node.tally.reconnects += 1
        self.cut_off = None if connected else self._clock.now()
        self._on_change()

    async def _check_own_topics(self, patience: float) -> None:
        endpoint, silent, echoed = self._setting.endpoint, dict(self._topics), asyncio.Event()

        def on_message(topic: str, data: bytes) -> None:
            silent.pop(topic, None)
            if not silent:
                echoed.set()

        async with Connection(
            endpoint, self._name, list(silent), on_message, self._credentials, patience
        ) as connection:
            for _ in range(round(DENIAL_PATIENCE / PROBE_INTERVAL)):
                for topic in silent:
                    connection.publish(topic, b"")
                with suppress(TimeoutError):
                    await asyncio.wait_for(echoed.wait(), PROBE_INTERVAL)
                    return
        for topic, name in silent.items():
            raise AccessError(
                f'the broker at {endpoint} denies "{name}" the topic {topic}; check its ACL'
            )
