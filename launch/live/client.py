"""The SeedLink client, which feeds stream discovery and then the live source.

`find_streams` and `follow` only move bytes and read the clock. What the records mean is decided in
`discovery` and `source`, and how they are asked for in `connection`.

Each host keeps one connection. It reconnects after 0.1 s, backing off to 5 s, and also after 120 s
without a record. Silent stations are requested again at growing intervals of up to 10 minutes.
Where stations are selected by a pattern, the server's list is read now and then for new ones.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import aclosing, suppress

from launch.live.connection import Client, ServerError
from launch.live.discovery import LOOK_BACK, STEP, Listing, Stream, StreamDiscovery
from launch.live.manifest import check_live, live_manifest, named_streams
from launch.live.records import read_records
from launch.live.selection import is_exact
from launch.live.source import LiveSource, Update
from launch.readers.recording import Codes
from launch.readers.settings import SourceSettings
from launch.scenario.schema import Scenario
from nodes.seedlink.address import Address
from nodes.wire.manifest import ArrayManifest

#: Seconds before connecting again: at first, and at most.
FIRST_RETRY, LAST_RETRY = 0.1, 5.0
#: Seconds of looking back: at most, and without a record.
_LOOKING, _LOOKED = 10.0, 0.5
#: Seconds between readings of the server's list: at least, and for each station in it.
LISTING_INTERVAL, _LISTING_PER_STATION = 15.0, 0.1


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
    listening = asyncio.create_task(_listen(address, discovery))
    try:
        while not (interrupted() or listening.done() or discovery.settled(time.monotonic())):
            await asyncio.sleep(STEP)
            if discovery.should_look_back(time.monotonic()):
                await _look_back(address, discovery)
            discovery.check_patience(time.monotonic(), time.time())
        if listening.done():
            listening.result()
    finally:
        listening.cancel()
        await asyncio.wait([listening])
    return [stream for stream in discovery.streams() if stream.rate or not interrupted()]


def outline_manifest(scenario: Scenario) -> ArrayManifest:
    """A manifest with the run's nodes and clusters. The server is asked only if need be."""
    check_live(scenario)
    source = scenario.source
    streams = named_streams(source, time.time_ns()) or asyncio.run(
        find_streams(Address.parse(str(source.seedlink)), source)
    )
    return live_manifest(scenario, streams)[0]


async def _listen(address: Address, discovery: StreamDiscovery) -> None:
    while True:
        try:
            discovery.on_listing(await _listing(address))
            client = Client(address, discovery.subscriptions)
            async with aclosing(client.records(discovery.start_ns)) as records:
                async for payload in records:
                    discovery.on_record(payload, time.monotonic(), time.time())
        except ServerError as error:
            if failure := discovery.failure(str(error), time.monotonic()):
                raise failure from None
        await asyncio.sleep(2 * FIRST_RETRY)


async def _listing(address: Address) -> Listing:
    streams = await Client(address, ()).listing("STREAMS")
    return streams if streams.codes else await Client(address, ()).listing("STATIONS")


async def _look_back(address: Address, discovery: StreamDiscovery) -> None:
    with suppress(ServerError, TimeoutError):
        discovery.on_listing(await _listing(address))
        discovery.check_listing()
        if unheard := discovery.unheard():
            since_ns = time.time_ns() - round(LOOK_BACK * 1e9)
            records = Client(address, unheard).records(since_ns, idle=_LOOKED)
            async with asyncio.timeout(_LOOKING), aclosing(records):
                async for payload in records:
                    discovery.on_record(payload, time.monotonic(), time.time(), held=True)


async def follow(
    address: Address,
    source: LiveSource,
    on_update: Callable[[Update], None],
    say: Callable[[str], None],
) -> None:
    """Pass a server's records to the source until cancelled, reconnecting as often as needed."""
    stations = {Codes(*name.split("."))[:2] for name in source.streams}
    client = Client(address, source.selection.subscriptions_for(stations))
    watching = asyncio.create_task(_watch_listing(client, source, stations))
    retry, away = FIRST_RETRY, False
    try:
        while True:
            batches = client.batches(
                source.resume_ns, lambda: source.on_connected(time.monotonic())
            )
            try:
                async with aclosing(batches):
                    async for payloads in batches:
                        if away:
                            away = False
                            say(f"The SeedLink server {address} is back.")
                        await _take(payloads, source, on_update)
                        retry = FIRST_RETRY / 2
                        if client.outdated or source.should_resubscribe(time.monotonic()):
                            break
                source.on_disconnected(time.monotonic())
            except ServerError as error:
                source.on_disconnected(time.monotonic())
                if not away:
                    away = True
                    say(f"The SeedLink server {address} is away ({error}); trying again.")
                await asyncio.sleep(retry := min(2 * retry, LAST_RETRY))
            if watching.done():
                watching.result()
    finally:
        watching.cancel()


async def _take(
    payloads: list[bytes], source: LiveSource, on_update: Callable[[Update], None]
) -> None:
    pending = deque(read_records(payloads))
    while pending:
        on_update(source.take(pending, time.monotonic(), time.time()))
        while source.blocked:
            await asyncio.sleep(source.interval)


async def _watch_listing(client: Client, source: LiveSource, own: set[tuple[str, str]]) -> None:
    """Subscribe to the stations that a pattern selects, and that the run did not begin with."""
    selection = source.selection
    known = {Codes(*trace.id.split("."))[:2] for trace in source.manifest.traces}
    while not selection.exact:
        await asyncio.sleep(max(LISTING_INTERVAL, _LISTING_PER_STATION * len(known)))
        try:
            listed = (await client.listing("STATIONS")).codes
        except ServerError:
            continue
        if not listed:
            patterns = [codes for codes in selection.subscriptions if not is_exact(codes)]
            client.subscribe([*selection.subscriptions_for(own), *patterns])
        elif new := {codes[:2] for codes in listed if selection.selects_station(codes)} - known:
            known, own = known | new, own | new
            client.subscribe(selection.subscriptions_for(own))
