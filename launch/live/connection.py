"""The client's side of SeedLink 3 and 4: the handshake, the framing, and resuming without loss.

Theory of operation

Framing. A packet of version 3 has no length but that which its record states, and that may be
damaged. So a packet ends where its record says, or where the next packet's header is seen to begin.
Any bytes between packets are handed on like a record, to be counted. No record is parsed here,
which is why this file does not use a library: they end the connection at a record that they cannot
read.

Resuming. Sequence numbers are exact, but a server that restarts may number anew. Times outlast a
restart, but not every server heeds them. So a connection asks for each station's last record again,
by number. If that same record comes, the numbers still hold. Otherwise it connects again, by time.
A server may withhold all records that are dated before that time, and so hide a wrong clock. So
once a connection by time has caught up, it is replaced by one by number.

Servers' habits:
- ringserver 4.1.0 to 4.5.0 ignores a station's start time. It numbers all stations' records in one
  sequence, so the number for a time is found by bisection.
- SeisComP's server of version 4 refuses a time without a fraction of a second.
- Its server of version 3 has no wildcards in `STATION`, and may serve no times at all.

A station that a server refuses is left out, and the others go on.
"""

import asyncio
import json
import math
import re
import struct
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterable
from contextlib import aclosing, asynccontextmanager, suppress
from datetime import datetime, timedelta
from statistics import median
from typing import Any, NamedTuple
from xml.etree import ElementTree

from launch.errors import one_line
from launch.live.discovery import Listing
from launch.live.records import is_version_3, label, read_record
from launch.live.selection import WILDCARDS_FROM
from launch.readers.recording import Codes
from launch.readers.settings import EPOCH
from nodes.seedlink.address import Address

#: Seconds for connecting, and for each answer.
TIMEOUT = 20.0
#: Seconds between keep-alives, and without a record before the connection counts as dead.
KEEPALIVE, IDLE = 20.0, 120.0
#: Seconds within which a server sends a record that it holds.
AT_ONCE = 2.0
#: Seconds that show a server to have caught up: without a record, and the most since one's end.
_PAUSE, _FRESH = 0.05, 30.0
_TLS_PORT = 18500
#: With more stations than this their commands go unanswered, to save the round trips.
_BATCH_FROM = 50
#: The bytes read at a time, between which other tasks run, and the most in any packet or answer.
_CHUNK, _MAX_BYTES = 1 << 16, 1 << 28
#: The most bytes in a line, and in a read that shows a server to have nothing more in hand.
_FEW_BYTES = 1 << 13
#: Seconds by which a record may reach a server after its end, and still mark that time in its ring.
_SEARCH_MARGIN = 60.0
#: Seconds before that time beyond which a record does not guide the search.
_WRONG_DATE = 30 * 86_400.0

_IGNORES_TIMES = re.compile(r"RingServer/4\.(?:[1-4]\.\d+|5\.0)\b", re.IGNORECASE)
_HEADER_3 = re.compile(rb"SL(?:[0-9A-Fa-f]{6}|INFO[ *]{2})")
#: A header and the start of a sound record, which samples do not spell by chance.
_PACKET_3 = re.compile(_HEADER_3.pattern + rb"(?:[0-9 \0]{6}[DRQM]|MS\x03)")
#: It has the record's length, is in either byte order, and starts at a multiple of four bytes.
_BLOCKETTE_1000 = re.compile(rb"(?s)(?:.{4})*?(?:\x03\xe8|\xe8\x03).{4}([\x06-\x10]).")
_HEADER_4 = struct.Struct("<2s2sIQB")
_LENGTHS_3 = struct.Struct("<33xBHI")


class ServerError(ConnectionError):
    """The server cannot be reached, went away, or does not speak SeedLink."""


class _Packet(NamedTuple):
    payload: bytes
    #: None for bytes between packets, and for an answer to `INFO`.
    sequence: int | None = None
    #: For an answer to `INFO`, whether this is its last part.
    last: bool | None = None
    #: NET_STA, where the packet's header has it.
    station: str = ""


class Client:
    """One server, over any number of connections in turn."""

    def __init__(self, address: Address, streams: Iterable[Codes]) -> None:
        self._address = address
        #: Whether the server takes time windows, once that is known.
        self._serves_times: bool | None = None
        #: The last packet of each `NET_STA`, with the newest last.
        self._last: dict[str, _Packet] = {}
        #: The selectors for each `NET_STA`: as they are wanted, and as they were last asked for.
        self._stations: dict[str, list[str]] = {}
        self.subscribe(streams)
        self._asked = self._stations

    @property
    def outdated(self) -> bool:
        """Whether the subscriptions have changed since the connection was made."""
        return self._asked is not self._stations

    def subscribe(self, streams: Iterable[Codes]) -> None:
        """Choose the streams of later connections. Their codes may be patterns."""
        stations = _selectors((f"{c.network}_{c.station}", c.channel) for c in streams)
        if stations != self._stations:
            self._stations = stations

    async def records(
        self, start_ns: int | None, idle: float | None = None
    ) -> AsyncGenerator[bytes, None]:
        """The records of `batches`, one by one."""
        async with aclosing(self.batches(start_ns, idle=idle)) as batches:
            async for payloads in batches:
                for payload in payloads:
                    yield payload

    async def batches(
        self,
        start_ns: int | None,
        on_connected: Callable[[], None] = lambda: None,
        idle: float | None = None,
    ) -> AsyncGenerator[list[bytes], None]:
        """One connection's records, a read at a time, from where the last connection stopped.

        Where that is not known they begin at `start_ns`, or else now. It ends if none comes for
        `idle` seconds, and otherwise in `ServerError`.
        """
        if start_ns is not None and self._serves_times is None:
            self._serves_times = await self._ask_about_times()
        caught_up = False
        while True:
            async with _connected(self._address) as link:
                stations, numbers = self._plan(link)
                repeats = {self._last[name][:2] for name in self._last if numbers}
                if not numbers and start_ns is not None and link.ignores_times:
                    found = await self._search(stations, start_ns)
                    numbers = dict.fromkeys(stations, found) if found is not None else {}
                timed = self._serves_times and not (caught_up and numbers)
                await link.request(stations, numbers, start_ns if timed else None)
                on_connected()
                # Where a time is of no use, there is nothing better to try.
                proven = not (repeats and start_ns is not None and self._serves_times)
                windowed = link.filters and not (caught_up or idle)
                while packets := await link.records(idle or IDLE if proven else AT_ONCE):
                    payloads, renumbered = [], False
                    for packet in packets:
                        station = packet.station or _station_of(packet.payload)
                        if repeats and packet[:2] in repeats:
                            proven = True
                            continue
                        if renumbered := not proven and station in self._last:
                            break
                        if packet.sequence is not None and (station in self._asked or link.coarse):
                            self._last.pop(station, None)
                            self._last[station] = packet
                        payloads.append(packet.payload)
                    if payloads:
                        yield payloads
                    if renumbered:
                        break
                    if windowed and link.has_waited and any(map(_is_fresh, payloads)):
                        caught_up = True
                        break
                else:
                    if proven:
                        return
                if not proven:
                    self._last.clear()

    async def listing(self, level: str) -> Listing:
        """The server's `STATIONS` or `STREAMS`, or none if it does not tell."""
        async with _connected(self._address) as link:
            text = await link.info(level)
        try:
            listed = list(_listed_4(json.loads(text)) if link.version == 4 else _listed_3(text))
        # It may have any shape, or none.
        except (ValueError, LookupError, TypeError, AttributeError, ElementTree.ParseError):
            listed = []
        # A server of ours has all of its streams from the start.
        depth = math.inf if link.is_ours else median([s for c, s in listed if c.channel] or [0.0])
        return Listing([codes for codes, _ in listed], depth)

    def _plan(self, link: "_Link") -> tuple[dict[str, list[str]], dict[str, int]]:
        """What to ask this server for, and the numbers from which to resume."""
        stations = self._asked = self._stations
        if len(stations) > WILDCARDS_FROM and link.takes_wildcards:
            networks = ((name.partition("_")[0], some) for name, some in stations.items())
            stations = _selectors((f"{n}_*", one) for n, some in networks for one in some or [""])
        numbers = {name: packet.sequence or 0 for name, packet in self._last.items()}
        if link.is_ringserver and numbers:
            return stations, dict.fromkeys(stations, next(reversed(numbers.values())))
        # Other servers may number each station apart, so that a pattern has no number.
        return stations, {name: numbers[name] for name in stations if name in numbers}

    async def _search(self, stations: dict[str, list[str]], start_ns: int) -> int | None:
        """The number in a ring from which its records reach back to a time, or its oldest."""

        async def first_from(number: int | None, patience: float) -> _Packet | None:
            async with _connected(self._address) as link:
                numbers = {} if number is None else dict.fromkeys(stations, number)
                await link.request(stations, numbers, None)
                return await link.record(patience)

        async with _connected(self._address) as link:
            ends = re.findall(r'end_seq"\s*:\s*(\d+)', await link.info("STATIONS"))
        newest = max(map(int, ends), default=None)
        if newest is None and (packet := await first_from(None, IDLE)):
            newest = packet.sequence
        if newest is None:
            return None
        # `high` is too new, and `low` old enough or gone. The steps back double until one is found.
        low, high, step, earliest = 0, newest, 16, start_ns - _SEARCH_MARGIN * 1e9
        while high - low > 1:
            number = max(high - step, (low + high) // 2)
            packet = await first_from(number, AT_ONCE / 4)
            # For a number that it no longer holds, the server sends the next record to come.
            too_new = packet is not None and (packet.sequence or 0) <= newest
            if packet and too_new and (record := read_record(packet.payload)):
                # A date that is far too early is that of a wrong clock.
                too_new = not earliest - _WRONG_DATE * 1e9 < record.start_ns < earliest
            low, high, step = (low, number, 2 * step) if too_new else (number, high, step)
        return high

    async def _ask_about_times(self) -> bool:
        async with _connected(self._address) as link:
            text = await link.info("CAPABILITIES") if link.version == 3 else ""
        return "<capability" not in text or "window-extraction" in text


class _Link:
    """One connection, after its greeting. Whatever the network does is a `ServerError`."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.version = 3
        self.takes_wildcards = self.is_ours = self.is_ringserver = self.ignores_times = False
        #: Whether it was asked for stations by a pattern.
        self.coarse = False
        #: Whether it may withhold records by their dates, and whether its last read found none
        #: ready.
        self.filters = self.has_waited = False
        self._reader, self._writer = reader, writer
        self._buffer = bytearray()
        self._batch = False

    async def greet(self) -> None:
        self._send("HELLO")
        software = await self._line()
        if "seedlink" not in software.lower():
            raise ServerError(f'it is no SeedLink server: it says "{one_line(software, 80)}"')
        await self._line()
        if re.search(r"SLPROTO:4\.|SeedLink v4\.", software) and await self._ask("SLPROTO 4.0"):
            self.version = 4
            await self._ask("USERAGENT gfmesh/1")
        self.takes_wildcards = self.version == 4 or "NSWILDCARD" in software
        self.is_ours, self.is_ringserver = "gfmesh" in software, "ringserver" in software.lower()
        self.ignores_times = bool(_IGNORES_TIMES.search(software))

    async def request(
        self, stations: dict[str, list[str]], numbers: dict[str, int], start_ns: int | None
    ) -> None:
        """Ask for each station from its number, or else from the time, or else from now."""
        self.coarse = any("*" in name or "?" in name for name in stations)
        if self.version == 3 and len(stations) > _BATCH_FROM:
            self._batch = await self._ask("BATCH")
        by_time = [] if start_ns is None else [self._from_time(start_ns)]
        accepted, fourth = False, self.version == 4
        for name, selectors in stations.items():
            network, _, station = name.partition("_")
            if not await self._ask(f"STATION {name}" if fourth else f"STATION {station} {network}"):
                continue
            for selector in selectors:
                await self._ask("SELECT " + ("*_" + "_".join(selector) if fourth else selector))
            number = numbers.get(name)
            by_number = [] if number is None else [f"DATA {number:{'d' if fourth else '06X'}}"]
            for command in (*by_number, *by_time, "DATA"):
                if await self._ask(command):
                    accepted = True
                    self.filters |= command in by_time and not (self.is_ringserver or self.coarse)
                    break
        if not accepted:
            raise ServerError("it accepts none of the stations")
        self._send("END")

    async def record(self, patience: float) -> _Packet | None:
        """The next packet of data, or None if none comes for so many seconds."""
        deadline = None
        while (packet := self._cut()) is None or packet.last is not None:
            if packet is None:
                deadline = deadline or time.monotonic() + patience
                if (left := deadline - time.monotonic()) <= 0:
                    return None
                if not await self._read(min(left, KEEPALIVE)) and left > KEEPALIVE:
                    self._send("INFO ID")
        return packet

    async def records(self, patience: float) -> list[_Packet]:
        """The next packet of data as in `record`, and all that have come with it."""
        packets, packet = [], await self.record(patience)
        # What is wrong stays in the buffer, and is raised by the next call.
        with suppress(ServerError):
            while packet:
                if packet.last is None:
                    packets.append(packet)
                packet = self._cut()
        return packets

    async def info(self, level: str) -> str:
        """The answer to `INFO`. It is empty if the server refuses, hangs up or stays silent."""
        self._send(f"INFO {level}")
        parts = []
        with suppress(ServerError):
            while (packet := self._cut()) or await self._read(TIMEOUT / 4):
                if packet:
                    parts.append(packet.payload if self.version == 4 else _text(packet.payload))
                if packet and packet.last is not False:
                    return b"".join(parts).decode(errors="replace")
        return ""

    def _from_time(self, start_ns: int) -> str:
        # Servers refuse a time in the future.
        when = EPOCH + timedelta(seconds=min(start_ns, time.time_ns()) // 10**9)
        if self.version == 4:
            return f"DATA ALL {when:%Y-%m-%dT%H:%M:%S}.000001Z"
        return f"TIME {when:%Y,%m,%d,%H,%M,%S}"

    def _send(self, command: str) -> None:
        self._writer.write(command.encode("ascii", "replace") + b"\r\n"[: 5 - self.version])

    async def _ask(self, command: str) -> bool:
        self._send(command)
        return self._batch or (await self._line()).startswith("OK")

    async def _line(self) -> str:
        while (end := self._buffer.find(b"\r\n")) < 0:
            if len(self._buffer) > _FEW_BYTES or not await self._read(TIMEOUT):
                raise ServerError("it does not answer")
        return self._take(end + 2)[:-2].decode(errors="replace")

    async def _read(self, patience: float) -> bool:
        """Add to the buffer, and say whether anything came in time."""
        await asyncio.sleep(0)
        began = time.monotonic()
        try:
            async with asyncio.timeout(patience) as timeout:
                data = await self._reader.read(_CHUNK)
        except OSError as error:
            if timeout.expired():
                return False
            raise ServerError(one_line(error)) from error
        if not data:
            raise ServerError("it closed the connection")
        self._buffer += data
        self.has_waited = time.monotonic() > began + _PAUSE and len(data) < _FEW_BYTES
        return True

    def _take(self, size: int) -> bytes:
        taken = bytes(self._buffer[:size])
        del self._buffer[:size]
        return taken

    def _cut(self) -> _Packet | None:
        """The packet at the start of the buffer, once it is whole."""
        if self._buffer.startswith(b"END"):
            raise ServerError("it ended the stream")
        if self._buffer.startswith(b"ERROR"):
            raise ServerError(f'it says "{one_line(self._buffer[:80].decode(errors="replace"))}"')
        return self._cut_4() if self.version == 4 else self._cut_3()

    def _cut_3(self) -> _Packet | None:
        buffer = self._buffer
        if not _HEADER_3.match(buffer):
            following = _PACKET_3.search(buffer)
            if following or len(buffer) > 2 * _CHUNK:
                return _Packet(self._take(following.start() if following else len(buffer) - 16))
            return None
        size = 8 + _stated_length(buffer[8:136])
        if following := _PACKET_3.search(buffer, 8, size + 14):
            size = following.start()
        elif len(buffer) < size:
            return None
        packet = self._take(size)
        if packet.startswith(b"SLINFO"):
            return _Packet(packet[8:], last=packet[7:8] != b"*")
        return _Packet(packet[8:], int(packet[2:8], 16))

    def _cut_4(self) -> _Packet | None:
        if len(self._buffer) < _HEADER_4.size:
            return None
        signature, kind, size, sequence, name_size = _HEADER_4.unpack_from(self._buffer)
        if signature != b"SE" or size > _MAX_BYTES:
            raise ServerError("it sends something other than packets")
        start = _HEADER_4.size + name_size
        if len(self._buffer) < start + size:
            return None
        packet = self._take(start + size)
        if kind in (b"JI", b"JE"):
            return _Packet(packet[start:], last=True)
        station = packet[_HEADER_4.size : start].decode(errors="replace")
        return _Packet(packet[start:], sequence, station=station)


@asynccontextmanager
async def _connected(address: Address) -> AsyncIterator[_Link]:
    try:
        async with asyncio.timeout(TIMEOUT):
            tls = address.port == _TLS_PORT
            reader, writer = await asyncio.open_connection(address.host, address.port, ssl=tls)
    except ConnectionRefusedError as error:
        raise ServerError("nothing listens there") from error
    except (OSError, UnicodeError) as error:
        cause = "it does not answer" if isinstance(error, TimeoutError) else one_line(error)
        raise ServerError(cause) from error
    try:
        link = _Link(reader, writer)
        await link.greet()
        yield link
    finally:
        writer.transport.abort()


def _selectors(wanted: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    """By station, its channel patterns. There are none if it takes all channels to get them."""
    channels: dict[str, set[str]] = {}
    for station, channel in wanted:
        plain = channel if re.fullmatch(r"[A-Z0-9?]{3}", channel) else "???"
        channels.setdefault(station, set()).add(plain)
    return {station: [] if "???" in some else sorted(some) for station, some in channels.items()}


def _is_fresh(payload: bytes) -> bool:
    record = read_record(payload)
    end = record.start_ns / 1e9 + len(record.samples) / record.rate if record else 0.0
    return abs(time.time() - end) < _FRESH


def _station_of(record: bytes) -> str:
    return "_".join(label(record).split(".", 2)[:2])


def _stated_length(head: bytearray) -> int:
    """The bytes that a record's first 128 say it has, or else the usual 512."""
    if is_version_3(head) and len(head) >= _LENGTHS_3.size:
        return min(_LENGTHS_3.size + int(sum(_LENGTHS_3.unpack_from(head))), 1 << 20)
    found = _BLOCKETTE_1000.match(head, 48)
    return 1 << found[1][0] if found else 512


def _text(record: bytes) -> bytes:
    """The part of an answer to `INFO` that a log record holds."""
    order: Any = "little" if record[48:50] == b"\xe8\x03" else "big"
    start = int.from_bytes(record[44:46], order)
    return record[start : start + int.from_bytes(record[30:32], order)]


def _listed_3(text: str) -> Iterable[tuple[Codes, float]]:
    for station in ElementTree.fromstring(text).iter("station"):
        streams = [one.attrib for one in station.iter("stream") if one.get("type", "D") == "D"]
        for one in streams or [{"location": "", "seedname": ""}]:
            network, name = station.attrib["network"], station.attrib["name"]
            codes = Codes(network, name, one["location"].strip(" -"), one["seedname"])
            yield codes, _seconds_between(one.get("begin_time", ""), one.get("end_time", ""))


def _listed_4(reply: dict[str, Any]) -> Iterable[tuple[Codes, float]]:
    for station in reply.get("station", []):
        network, _, name = station["id"].partition("_")
        streams = [one for one in station.get("stream", []) if one.get("subformat", "D") == "D"]
        for one in streams or [{"id": ""}]:
            location, _, channel = one["id"].partition("_")
            codes = Codes(network, name, location, channel.replace("_", ""))
            yield codes, _seconds_between(one.get("start_time", ""), one.get("end_time", ""))


def _seconds_between(*times: str) -> float:
    try:
        begin, end = (datetime.fromisoformat(text[:19].replace("/", "-")) for text in times)
    except ValueError:
        # Nothing shows that the server is young.
        return math.inf
    return (end - begin).total_seconds()
