"""The SeedLink client, of version 3 or 4, which feeds stream discovery and then the live source.

`find_streams` and `follow` only move bytes and read the clock. What the records mean is decided in
`discovery` and `source`.

Each host keeps one connection. It reconnects after 0.1 s, backing off to 5 s, and also after 120 s
without a record. It resumes by time from the oldest open window, so a server that restarts with new
numbers loses nothing. A server without time windows is resumed by number. Silent stations are
requested again at growing intervals of up to 10 minutes.
"""

import asyncio
import logging
import re
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterable, Sequence
from contextlib import aclosing, asynccontextmanager, suppress
from datetime import timedelta
from typing import Any

from seedlink_client import AsyncSeedLink, Protocol, SeedLinkError

from launch.errors import one_line
from launch.live.discovery import STEP, Stream, StreamDiscovery
from launch.live.manifest import check_live, live_manifest, named_streams
from launch.live.source import LiveSource, Update
from launch.readers.recording import Codes
from launch.readers.settings import EPOCH, SourceSettings
from launch.scenario.schema import Scenario
from nodes.seedlink.address import Address
from nodes.wire.manifest import ArrayManifest

#: Seconds for connecting, and for a handshake.
TIMEOUT = 20.0
#: Seconds between keep-alives, and without a record before the connection counts as dead.
KEEPALIVE, IDLE = 20.0, 120.0
#: Seconds before connecting again: at first, and at most.
FIRST_RETRY, LAST_RETRY = 0.1, 5.0
#: With more stations than this their commands go unanswered, to save the round trips; with many
#: more, whole networks are asked for.
_BATCH_FROM, _WILDCARDS_FROM = 50, 256

# What it has to say reaches the user as an error or a state.
logging.getLogger("seedlink_client").addHandler(logging.NullHandler())


class ServerError(ConnectionError):
    """The server cannot be reached, went away, or does not speak SeedLink."""


async def find_streams(
    address: Address,
    settings: SourceSettings,
    sensors: Sequence[str] | None = None,
    interrupted: Callable[[], bool] = lambda: False,
) -> list[Stream]:
    """Listen to a server until `StreamDiscovery` is settled, and return what it found."""
    discovery = StreamDiscovery(address, settings, sensors, time.monotonic())
    if not discovery.subscriptions:
        return []
    client = Client(address, discovery.subscriptions)
    listening = asyncio.create_task(_listen(client, discovery))
    try:
        while not (interrupted() or listening.done() or discovery.settled(time.monotonic())):
            await asyncio.sleep(STEP)
            if discovery.should_check_listing(time.monotonic()):
                discovery.check_listing(await client.listing("STREAMS"))
            discovery.check_patience(time.monotonic(), time.time())
        if listening.done():
            listening.result()
    finally:
        listening.cancel()
        await asyncio.wait([listening])
    if interrupted():
        return [stream for stream in discovery.streams() if stream.rate]
    return discovery.streams(await client.listing("STREAMS") if discovery.awaited else ())


def outline_manifest(scenario: Scenario) -> ArrayManifest:
    """A manifest with the run's nodes and clusters. The server is asked only if need be."""
    check_live(scenario)
    source = scenario.source
    streams = named_streams(source, time.time_ns()) or asyncio.run(
        find_streams(Address.parse(str(source.seedlink)), source)
    )
    return live_manifest(scenario, streams)[0]


async def _listen(client: "Client", discovery: StreamDiscovery) -> None:
    while True:
        try:
            if not discovery.stations_known:
                discovery.on_stations(await client.listing("STATIONS"))
                client.subscribe(discovery.subscriptions)
            async with aclosing(client.records(discovery.start_ns)) as records:
                async for payload in records:
                    discovery.on_record(payload, time.monotonic())
        except ServerError as error:
            failure = discovery.failure(str(error), time.monotonic())
            if failure or "no stations accepted" in str(error).lower():
                discovery.check_listing(await client.listing("STREAMS"))
            if failure:
                raise failure from None
        await asyncio.sleep(2 * FIRST_RETRY)


async def follow(
    address: Address,
    source: LiveSource,
    on_update: Callable[[Update], None],
    say: Callable[[str], None],
) -> None:
    """Pass a server's records to the source until cancelled, reconnecting as often as needed."""
    client = Client(address, (Codes(*name.split(".")) for name, _ in source.streams.values()))
    retry, away = FIRST_RETRY, False
    while True:
        resumed_ns = source.resume_ns
        records = client.records(resumed_ns, lambda: source.on_connected(time.monotonic()))
        try:
            async with aclosing(records):
                async for payload in records:
                    if away:
                        away = False
                        say(f"The SeedLink server {address} is back.")
                    on_update(source.on_record(payload, time.monotonic(), time.time()))
                    while source.blocked:
                        await asyncio.sleep(source.interval)
                    if source.should_resubscribe(time.monotonic()):
                        break
            source.on_disconnected(time.monotonic())
        except ServerError as error:
            source.on_disconnected(time.monotonic())
            if not away:
                away = True
                say(f"The SeedLink server {address} is away ({error}); trying again.")
            retry = FIRST_RETRY if source.resume_ns > resumed_ns else min(2 * retry, LAST_RETRY)
            await asyncio.sleep(retry)


class Client:
    """One server, over any number of connections in turn."""

    def __init__(self, address: Address, streams: Iterable[Codes]) -> None:
        self._address = address
        #: Whether the server takes time windows, once that is known.
        self._serves_times: bool | None = None
        #: Each station's last sequence number, for a server that takes no time windows.
        self._sequences: dict[str, int] = {}
        self.subscribe(streams)

    def subscribe(self, streams: Iterable[Codes]) -> None:
        """Choose the streams of later connections. Their codes may be patterns."""
        streams = list(streams)
        broad = len({codes[:2] for codes in streams}) > _WILDCARDS_FROM
        channels: dict[str, set[str]] = {}
        for network, station, _, channel in streams:
            plain = channel if re.fullmatch(r"[A-Z0-9?]{3}", channel) else "???"
            channels.setdefault(f"{network}_{'*' if broad else station}", set()).add(plain)
        #: The selectors for each `NET_STA`.
        self._stations = {s: [] if "???" in some else sorted(some) for s, some in channels.items()}

    async def records(
        self, start_ns: int | None, on_connected: Callable[[], None] = lambda: None
    ) -> AsyncGenerator[bytes, None]:
        """One connection's records: from a time, or else from now.

        It ends if none comes for long, and otherwise in `ServerError`.
        A time outlasts a restart of the server, and covers stations that have sent nothing yet.
        """
        if start_ns is not None and self._serves_times is None:
            self._serves_times = await self._ask_about_times()
        async with self._connected() as client:
            by_time = start_ns is not None and self._serves_times
            for name, selectors in self._stations.items():
                client.add_stream(name, selectors, None if by_time else self._sequences.get(name))
            if start_ns is not None and by_time:
                client.set_timewindow(EPOCH + timedelta(seconds=start_ns // 10**9))
            try:
                await client.negotiate()
            except SeedLinkError as error:
                if by_time and error.code == "UNSUPPORTED":
                    self._serves_times = False
                raise
            on_connected()
            async with aclosing(client.collect(reconnect=False)) as packets:
                while packet := await _next_packet(packets):
                    if packet.station_id in self._stations:
                        self._sequences[packet.station_id] = packet.seqnum
                    yield packet.payload

    async def listing(self, level: str) -> list[Codes]:
        """The server's `STATIONS` or `STREAMS`, or none if it does not tell.

        A station with no stream has no channel code.
        """
        with suppress(ServerError):
            async with self._connected() as client:
                reply, version = await client.info_dict(level), client.protocol
                return list(_listed_v4(reply) if version is Protocol.V4 else _listed_v3(reply))
        return []

    async def _ask_about_times(self) -> bool:
        async with self._connected() as client:
            if client.protocol is Protocol.V4:
                return True
            try:
                async with asyncio.timeout(TIMEOUT / 4):
                    reply = await client.info_dict("CAPABILITIES")
            except (SeedLinkError, TimeoutError):
                return True
            names = [one.get("name") for one in reply.get("seedlink", {}).get("capability", [])]
            return not names or "window-extraction" in names

    @asynccontextmanager
    async def _connected(self) -> AsyncIterator[Any]:
        client = AsyncSeedLink(
            self._address.host,
            self._address.port,
            timeout=TIMEOUT,
            keepalive=KEEPALIVE,
            batch=len(self._stations) > _BATCH_FROM,
            clientname="gfmesh",
        )
        try:
            await client.connect()
            if "seedlink" not in client.server_id.lower():
                raise SeedLinkError(f'it is no SeedLink server: it says "{client.server_id}"')
            yield client
        # A garbled reply can fail anywhere in the client, or in reading the client's answer.
        except (
            SeedLinkError,
            OSError,
            ValueError,
            LookupError,
            TypeError,
            AttributeError,
        ) as error:
            _heed_cancellation()
            raise ServerError(_cause(error)) from error
        finally:
            await client.close()


async def _next_packet(packets: AsyncIterator[Any]) -> Any:
    """The next packet, or None if none comes for long."""
    try:
        # The client itself would wait for ever on half a frame.
        async with asyncio.timeout(IDLE):
            packet = await anext(packets)
    except TimeoutError:
        packet = None
    except StopAsyncIteration:
        raise SeedLinkError("the server ended the stream") from None
    _heed_cancellation()
    return packet


def _heed_cancellation() -> None:
    """Under Python 3.11 the client's `wait_for` swallows a cancellation that comes with bytes."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


def _cause(error: Exception) -> str:
    if isinstance(error.__cause__, ConnectionRefusedError):
        return "nothing listens there"
    return "it does not answer" if isinstance(error, TimeoutError) else one_line(error)


def _listed_v3(reply: dict[str, Any]) -> Iterable[Codes]:
    for station in reply["seedlink"].get("station", []):
        streams = [one for one in station.get("stream", []) if one.get("type", "D") == "D"]
        for stream in streams or [{"location": "", "seedname": ""}]:
            location = stream["location"].strip(" -")
            yield Codes(station["network"], station["name"], location, stream["seedname"])


def _listed_v4(reply: dict[str, Any]) -> Iterable[Codes]:
    for station in reply.get("station", []):
        network, _, name = station["id"].partition("_")
        streams = [one for one in station.get("stream", []) if one.get("subformat", "D") == "D"]
        for stream in streams or [{"id": ""}]:
            location, _, channel = stream["id"].partition("_")
            yield Codes(network, name, location, channel.replace("_", ""))
