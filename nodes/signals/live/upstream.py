"""Talks to a SeedLink server of version 3 or 4, through seedlink-client."""

import asyncio
import logging
import re
import time
from collections.abc import AsyncGenerator, AsyncIterator, Iterable, Mapping
from contextlib import aclosing, asynccontextmanager
from datetime import timedelta
from typing import Any

from seedlink_client import AsyncSeedLink, Protocol, SeedLinkError

from nodes.seedlink.address import Address
from nodes.signals.errors import one_line
from nodes.signals.live.blocks import Block, read_block
from nodes.signals.segments import Codes
from nodes.signals.settings import EPOCH

#: Seconds for connecting, and for a handshake.
TIMEOUT = 20.0
#: Seconds between keep-alives, and without a record before the connection counts as dead.
KEEPALIVE, IDLE = 20.0, 120.0
#: With more stations than this their commands go unanswered, to save the round trips; with many
#: more, whole networks are asked for.
_BATCH_FROM, _WILDCARDS_FROM = 50, 256

# What it has to say reaches the user as an error or a state.
logging.getLogger("seedlink_client").addHandler(logging.NullHandler())


class UpstreamError(ConnectionError):
    """The server cannot be reached, went away, or does not speak SeedLink."""


def requests(codes: Iterable[Codes]) -> dict[str, list[str]]:
    """The selectors for each `NET_STA` that take in these streams. Their codes may be patterns."""
    codes = list(codes)
    broad = len({(one.network, one.station) for one in codes}) > _WILDCARDS_FROM
    channels: dict[str, set[str]] = {}
    for network, station, _, channel in codes:
        plain = channel if re.fullmatch(r"[A-Z0-9?]{3}", channel) else "???"
        channels.setdefault(f"{network}_{'*' if broad else station}", set()).add(plain)
    return {name: [] if "???" in some else sorted(some) for name, some in channels.items()}


class Upstream:
    """One server, over any number of connections in turn."""

    def __init__(self, address: Address, stations: Mapping[str, list[str]]) -> None:
        self.address = address
        #: Whether it takes time windows, once that is known.
        self.serves_times: bool | None = None
        #: When the connection was made or last brought a record; None while there is none.
        self.active: float | None = None
        #: When a connection was last made or lost.
        self.changed = time.monotonic()
        self._stations = stations
        #: Each station's last sequence number, for a server that takes no time windows.
        self._sequences: dict[str, int] = {}

    async def blocks(self, start_ns: int | None) -> AsyncGenerator[Block, None]:
        """One connection's records: from a time, or else from now.

        It ends if none comes for long, and otherwise in `UpstreamError`.
        A time outlasts a restart of the server, and covers stations that have sent nothing yet.
        """
        if start_ns is not None and self.serves_times is None:
            self.serves_times = await self._ask_about_times()
        async with self._connected() as client:
            by_time = start_ns is not None and self.serves_times
            for name, selectors in self._stations.items():
                client.add_stream(name, selectors, None if by_time else self._sequences.get(name))
            if start_ns is not None and by_time:
                client.set_timewindow(EPOCH + timedelta(seconds=start_ns // 10**9))
            try:
                await client.negotiate()
            except SeedLinkError as error:
                if by_time and error.code == "UNSUPPORTED":
                    self.serves_times = False
                raise
            self.changed = time.monotonic()
            try:
                async with aclosing(client.collect(reconnect=False)) as packets:
                    while packet := await self._next(packets):
                        if packet.station_id in self._stations:
                            self._sequences[packet.station_id] = packet.seqnum
                        if block := read_block(packet.payload):
                            yield block
            finally:
                self.active, self.changed = None, time.monotonic()

    async def _next(self, packets: AsyncIterator[Any]) -> Any:
        """The next packet, or None if none comes for long."""
        self.active = time.monotonic()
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

    async def listing(self, level: str) -> list[Codes]:
        """The server's `STATIONS` or `STREAMS`. A station with no stream has no channel code."""
        async with self._connected() as client:
            reply, version = await client.info_dict(level), client.protocol
            return list(_listed_v4(reply) if version is Protocol.V4 else _listed_v3(reply))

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
            self.address.host,
            self.address.port,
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
            raise UpstreamError(_cause(error)) from error
        finally:
            await client.close()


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
