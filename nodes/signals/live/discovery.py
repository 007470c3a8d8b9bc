"""Learns which streams a server has for a scenario, and their rates, by listening to them."""

import asyncio
import re
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import aclosing, suppress
from datetime import datetime

from pydantic import Field

from nodes.seedlink.address import Address
from nodes.signals.assembly.selection import matches
from nodes.signals.errors import SignalError, listing, suggestion
from nodes.signals.limits import MAX_RATE, MAX_SENSORS, MIN_RATE
from nodes.signals.live.blocks import Block
from nodes.signals.live.upstream import Upstream, UpstreamError, requests
from nodes.signals.segments import Codes
from nodes.signals.settings import SourceSettings, as_tuple, to_ns
from nodes.wire.manifest import Record

#: Seconds to wait for the server to answer, and then for its first record.
CONNECT_PATIENCE, RECORD_PATIENCE = 10.0, 120.0
#: Least and most seconds to wait for the other streams, which is twice the longest record's length.
_SETTLE = 2.0, 15.0
#: Seconds after which a server that has sent nothing is asked whether it has the streams at all.
_DOUBT = 5.0
_STEP = 0.05


class Stream(Record):
    """A stream, and its first record. With no `rate` it is silent, and may have no channel."""

    id: str = Field(max_length=100, pattern=r"^[^.]*(\.[^.]*){3}$")
    rate: float | None = Field(default=None, ge=MIN_RATE, le=MAX_RATE)
    start_ns: int = Field(default=0, gt=-(1 << 62), lt=1 << 62)
    #: Whether its records hold integers.
    whole: bool = True
    #: The samples in its longest record.
    length: int = Field(default=0, ge=0, lt=1 << 32)

    @property
    def codes(self) -> Codes:
        return Codes(*self.id.split("."))


async def find_streams(
    address: Address,
    settings: SourceSettings,
    nodes: Sequence[str] | None = None,
    interrupted: Callable[[], bool] = lambda: False,
) -> list[Stream]:
    """The streams that the settings select; of those, only the ones of `nodes` if it is given.

    `nodes` are names or patterns. Their stations may all be silent, as other hosts have more.
    """
    search = _Search(address, settings, nodes)
    if not search.patterns:
        return []
    listening = asyncio.create_task(search.listen())
    try:
        while not (interrupted() or listening.done() or search.settled()):
            await asyncio.sleep(_STEP)
            await search.check()
        if listening.done():
            listening.result()
    finally:
        listening.cancel()
        await asyncio.wait([listening])
    silent = [] if interrupted() else await search.silent()
    return sorted([*search.heard.values(), *silent], key=lambda stream: stream.id)


def _pattern(station: str, channel: str) -> Codes:
    """The codes to ask a server for, from one pattern of each key."""
    parts = station.upper().split(".")
    network, name = parts[:2] if len(parts) > 1 else ("*", parts[0])
    channel = (parts[3] if len(parts) == 4 else channel).upper().rpartition(".")[2]
    if channel.count("*") == 1:
        channel = channel.replace("*", "?" * (4 - len(channel)))
    # Servers know only these two wildcards.
    network, name = (code if re.fullmatch(r"[\w?*-]*", code) else "*" for code in (network, name))
    return Codes(network, name, "", channel)


def _outright(codes: Codes) -> bool:
    return not re.search(r"[?*]", codes.network + codes.station)


class _Search:
    def __init__(
        self, address: Address, settings: SourceSettings, nodes: Sequence[str] | None
    ) -> None:
        self._address = address
        self._place = f"source.seedlink {address}"
        self._settings = settings
        self._nodes = nodes
        self._stations, self._channels = as_tuple(settings.station), as_tuple(settings.channel)
        patterns = self._stations or ("*",)
        self._by_id = _Patterns(patterns)
        self._by_station = _Patterns(".".join(pattern.split(".")[:2]) for pattern in patterns)
        # A node is named after its station, with more of the id where a station has several.
        names = ["*"] if nodes is None else nodes
        self._by_node = _Patterns(part for name in names for part in (name, *name.split("_")))
        asked = [_pattern(s, c) for s in patterns for c in self._channels or ["*"]]
        self.patterns = [c for c in asked if not _outright(c) or self._is_ours(c.station)]
        self._upstream = Upstream(address, requests(self.patterns))
        self.heard: dict[str, Stream] = {}
        self._records: Counter[str] = Counter()
        #: The stations that are known to be selected, and have sent nothing yet.
        self._awaited = {codes[:2] for codes in self.patterns if _outright(codes)}
        self._all_known = all(map(_outright, self.patterns))
        self._began = self._news = time.monotonic()
        self._longest = 0.0
        self._doubted = False

    async def listen(self) -> None:
        start = self._settings.start
        while True:
            try:
                if not self._all_known:
                    await self._expand()
                blocks = self._upstream.blocks(
                    to_ns(start) if isinstance(start, datetime) else None
                )
                async with aclosing(blocks):
                    async for block in blocks:
                        self._hear(block)
            except UpstreamError as error:
                if not self.heard and time.monotonic() > self._began + CONNECT_PATIENCE:
                    await self._check_listing()
                    raise SignalError(
                        f"{self._place}: {error}; check the address, and that the server is running"
                    ) from None
                if "no stations accepted" in str(error).lower():
                    await self._check_listing()
            await asyncio.sleep(0.2)

    def settled(self) -> bool:
        quiet = time.monotonic() - self._news
        if not self.heard:
            return self._nodes is not None and quiet > _SETTLE[1]
        if self._all_known and not self._awaited:
            # A station's other channels come within one record of its first.
            one_each = len(self._channels) == 1 and self._channels[0][-1] not in "?*]"
            if (one_each or min(self._records.values()) > 1) and quiet > 2 * _STEP:
                return True
        return quiet > min(max(2 * self._longest, _SETTLE[0]), _SETTLE[1])

    async def check(self) -> None:
        """Raise if there is no hope of a record."""
        waited = time.monotonic() - self._began
        if not self.heard and waited > _DOUBT and not self._doubted:
            self._doubted = True
            await self._check_listing()
        start = self._settings.start
        to_come = start.timestamp() - time.time() if isinstance(start, datetime) else -waited
        if not self.heard and min(waited, -to_come) > RECORD_PATIENCE:
            raise SignalError(
                f"{self._place}: no record came in {RECORD_PATIENCE:g} s; check source.station and "
                "source.channel, or set source.start to a time that the server holds"
            )

    async def silent(self) -> list[Stream]:
        """For each awaited station, the streams that the server lists, or one with no channel."""
        if not self._awaited:
            return []
        listed = [c for c in await self._listing("STREAMS") if c.channel and self._selects(c)]
        named = [codes for codes in listed if codes[:2] in self._awaited]
        blank = [Codes(*station) for station in self._awaited - {codes[:2] for codes in named}]
        return [Stream(id=str(codes)) for codes in named + blank]

    async def _expand(self) -> None:
        """Put the server's own stations in place of patterns, which not every server takes."""
        listed = [c for c in await self._listing("STATIONS") if self._selects_station(c)]
        if listed:
            self._awaited |= {codes[:2] for codes in listed}
            channels = {codes.channel for codes in self.patterns}
            asked = (Codes(*station, "", c) for station in sorted(self._awaited) for c in channels)
            self._upstream, self._all_known = Upstream(self._address, requests(asked)), True

    def _hear(self, block: Block) -> None:
        codes, known = Codes(*block.id.split(".")[:4]), self.heard.get(block.id)
        if known is None:
            if not self._selects(codes) or block.id.count(".") != 3:
                return
            if len(self.heard) == MAX_SENSORS:
                raise SignalError(
                    f"{self._place}: it has more than the limit of {MAX_SENSORS:,} streams; "
                    "select fewer with source.station and source.channel"
                )
            known = Stream(id=block.id, rate=block.rate, start_ns=block.start_ns, whole=block.whole)
            self._awaited.discard(codes[:2])
            self._news = time.monotonic()
        start, length = min(known.start_ns, block.start_ns), max(known.length, len(block.samples))
        self.heard[block.id] = known.model_copy(update={"start_ns": start, "length": length})
        self._records[block.id] += 1
        self._longest = max(self._longest, length / block.rate)

    async def _check_listing(self) -> None:
        """Raise if the server lists its streams, and none of them is selected."""
        listed = await self._listing("STREAMS")
        ours = [codes for codes in listed if self._selects_station(codes)]
        if self.heard or not listed:
            return
        if not ours:
            names = [f"{codes.network}.{codes.station}" for codes in listed]
            wanted = self._stations or tuple(self._nodes or ("*",))
            raise SignalError(
                f"{self._place}: it has no station {listing(wanted)}"
                f"{suggestion(wanted[0], names)}; its stations are {listing(names, 12)}"
            )
        if all(codes.channel and not self._selects(codes) for codes in ours):
            raise SignalError(
                f"{self._place}: source.channel {listing(self._channels)} matches nothing; "
                f"the channels are {listing((codes.channel for codes in ours), 12)}"
            )

    async def _listing(self, level: str) -> list[Codes]:
        with suppress(UpstreamError):
            return await self._upstream.listing(level)
        return []

    def _selects(self, codes: Codes) -> bool:
        wanted = self._by_id.match(codes) and self._is_ours(codes.station)
        return wanted and matches(codes, "channel", self._channels)

    def _selects_station(self, codes: Codes) -> bool:
        return self._by_station.match(codes) and self._is_ours(codes.station)

    def _is_ours(self, station: str) -> bool:
        return self._by_node.match(Codes(station=station))


class _Patterns:
    """Patterns as in `source.station`. Plain names are looked up, as there may be thousands."""

    def __init__(self, patterns: Iterable[str]) -> None:
        every = {pattern.casefold() for pattern in patterns}
        self._wild = tuple(pattern for pattern in every if re.search(r"[*?[]", pattern))
        self._plain = every.difference(self._wild)

    def match(self, codes: Codes) -> bool:
        names = codes.station, f"{codes.network}.{codes.station}", str(codes)
        listed = any(name.casefold() in self._plain for name in names)
        return listed or (bool(self._wild) and matches(codes, "station", self._wild))
