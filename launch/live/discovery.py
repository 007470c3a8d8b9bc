"""Learns which streams a server has for a scenario, and their rates, from their first records.

Theory of operation

Only a record tells a stream's rate, its encoding and the times of its samples, so discovery
subscribes and listens. The server's own list of stations takes the place of patterns, which not
every server accepts. Discovery is settled once every selected station has been heard from, or when
no new stream has come for twice the length of the longest record. A station that is selected but
still silent keeps its place in the run, and may join later.

There is no I/O here: a driver passes in the server's records and listings, and `now` in seconds on
a steady clock.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import datetime

from pydantic import Field

from launch.errors import listing
from launch.live.records import read_record
from launch.readers.access import MAX_RATE, MIN_RATE, loose_suggestion
from launch.readers.recording import Codes
from launch.readers.sensors import matches
from launch.readers.settings import SourceSettings, as_tuple, to_ns
from nodes.errors import SignalError
from nodes.seedlink.address import Address
from nodes.wire.manifest import MAX_SENSORS, Record

#: Seconds to wait for the server to answer, and then for its first record.
CONNECT_PATIENCE, RECORD_PATIENCE = 10.0, 120.0
#: Least and most seconds to wait for the other streams, which is twice the longest record's length.
_SETTLE = 2.0, 15.0
#: Seconds after which a server that has sent nothing is asked whether it has the streams at all.
_DOUBT = 5.0
#: Seconds between a driver's looks at whether discovery is settled.
STEP = 0.05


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


class StreamDiscovery:
    """Finds the streams that the settings select; only those of `sensors`, if that is given.

    `sensors` are names or patterns. Their stations may all be silent, as other hosts have more.
    """

    def __init__(
        self, address: Address, settings: SourceSettings, sensors: Sequence[str] | None, now: float
    ) -> None:
        self._place = f"source.seedlink {address}"
        self._sensors = sensors
        self._stations, self._channels = as_tuple(settings.station), as_tuple(settings.channel)
        patterns = self._stations or ("*",)
        self._by_id = _Patterns(patterns)
        self._by_station = _Patterns(".".join(pattern.split(".")[:2]) for pattern in patterns)
        # A sensor is named after its station, with more of the id where a station has several.
        names = ["*"] if sensors is None else sensors
        self._by_sensor = _Patterns(part for name in names for part in (name, *name.split("_")))
        asked = [_subscription(s, c) for s in patterns for c in self._channels or ["*"]]
        #: The codes to subscribe to, and the time from which to do so, if not from now.
        self.subscriptions = [c for c in asked if not _is_exact(c) or self._is_ours(c.station)]
        self.start_ns = to_ns(settings.start) if isinstance(settings.start, datetime) else None
        #: Whether the subscriptions name every station, with no wildcard.
        self.stations_known = all(map(_is_exact, self.subscriptions))
        #: The stations that are known to be selected, and have sent nothing yet.
        self.awaited = {codes[:2] for codes in self.subscriptions if _is_exact(codes)}
        self._heard: dict[str, Stream] = {}
        self._records: Counter[str] = Counter()
        self._began = self._last_new = now
        self._longest = 0.0
        self._doubted = False

    def on_stations(self, listed: Iterable[Codes]) -> None:
        """Subscribe to the stations that the server lists, in place of patterns."""
        if selected := {codes[:2] for codes in listed if self._selects_station(codes)}:
            self.awaited |= selected
            channels = {codes.channel for codes in self.subscriptions}
            self.subscriptions = [Codes(*s, "", c) for s in sorted(self.awaited) for c in channels]
            self.stations_known = True

    def on_record(self, payload: bytes, now: float) -> None:
        if (record := read_record(payload)) is None:
            return
        name, known = record.id, self._heard.get(record.id)
        if known is None:
            codes = Codes(*name.split(".")[:4])
            if not self._selects(codes) or name.count(".") != 3:
                return
            if len(self._heard) == MAX_SENSORS:
                raise SignalError(
                    f"{self._place}: it has more than the limit of {MAX_SENSORS:,} streams; "
                    "select fewer with source.station and source.channel"
                )
            known = Stream(
                id=name, rate=record.rate, start_ns=record.start_ns, whole=record.integer
            )
            self.awaited.discard(codes[:2])
            self._last_new = now
        start, length = min(known.start_ns, record.start_ns), max(known.length, len(record.samples))
        self._heard[name] = known.model_copy(update={"start_ns": start, "length": length})
        self._records[name] += 1
        self._longest = max(self._longest, length / record.rate)

    def settled(self, now: float) -> bool:
        quiet = now - self._last_new
        if not self._heard:
            return self._sensors is not None and quiet > _SETTLE[1]
        if self.stations_known and not self.awaited:
            # A station's other channels come within one record of its first.
            one_each = len(self._channels) == 1 and self._channels[0][-1] not in "?*]"
            if (one_each or min(self._records.values()) > 1) and quiet > 2 * STEP:
                return True
        return quiet > min(max(2 * self._longest, _SETTLE[0]), _SETTLE[1])

    def streams(self, listed: Iterable[Codes] = ()) -> list[Stream]:
        """The result. An awaited station has the streams that are `listed`, or one blank stream."""
        silent = [c for c in listed if c.channel and c[:2] in self.awaited and self._selects(c)]
        silent += [Codes(*station) for station in self.awaited - {codes[:2] for codes in silent}]
        streams = [*self._heard.values(), *(Stream(id=str(codes)) for codes in silent)]
        return sorted(streams, key=lambda stream: stream.id)

    def should_check_listing(self, now: float) -> bool:
        """True once, when the server has sent nothing for so long that it may lack the streams."""
        if self._heard or self._doubted:
            return False
        self._doubted = now > self._began + _DOUBT
        return self._doubted

    def check_listing(self, listed: Sequence[Codes]) -> None:
        """Raise if the server lists its streams, and none of them is selected."""
        if self._heard or not listed:
            return
        ours = [codes for codes in listed if self._selects_station(codes)]
        if not ours:
            names = [f"{codes.network}.{codes.station}" for codes in listed]
            wanted = self._stations or tuple(self._sensors or ("*",))
            raise SignalError(
                f"{self._place}: it has no station {listing(wanted)}"
                f"{loose_suggestion(wanted[0], names)}; its stations are {listing(names, 12)}"
            )
        if all(codes.channel and not self._selects(codes) for codes in ours):
            raise SignalError(
                f"{self._place}: source.channel {listing(self._channels)} matches nothing; "
                f"the channels are {listing((codes.channel for codes in ours), 12)}"
            )

    def check_patience(self, now: float, utc: float) -> None:
        """Raise if no record has come, long after the first was to be expected."""
        waited = now - self._began
        if self.start_ns is not None:
            waited = min(waited, utc - self.start_ns / 1e9)
        if not self._heard and waited > RECORD_PATIENCE:
            raise SignalError(
                f"{self._place}: no record came in {RECORD_PATIENCE:g} s; check source.station and "
                "source.channel, or set source.start to a time that the server holds"
            )

    def failure(self, cause: str, now: float) -> SignalError | None:
        """The error to end with after a failed connection, or None if it is worth another try."""
        if self._heard or now <= self._began + CONNECT_PATIENCE:
            return None
        return SignalError(
            f"{self._place}: {cause}; check the address, and that the server is running"
        )

    def _selects(self, codes: Codes) -> bool:
        wanted = self._by_id.match(codes) and self._is_ours(codes.station)
        return wanted and matches(codes, "channel", self._channels)

    def _selects_station(self, codes: Codes) -> bool:
        return self._by_station.match(codes) and self._is_ours(codes.station)

    def _is_ours(self, station: str) -> bool:
        return self._by_sensor.match(Codes(station=station))


def _subscription(station: str, channel: str) -> Codes:
    """The codes to ask a server for, from one pattern of each key."""
    parts = station.upper().split(".")
    network, name = parts[:2] if len(parts) > 1 else ("*", parts[0])
    channel = (parts[3] if len(parts) == 4 else channel).upper().rpartition(".")[2]
    if channel.count("*") == 1:
        channel = channel.replace("*", "?" * (4 - len(channel)))
    # Servers know only these two wildcards.
    network, name = (code if re.fullmatch(r"[\w?*-]*", code) else "*" for code in (network, name))
    return Codes(network, name, "", channel)


def _is_exact(codes: Codes) -> bool:
    """Whether they name one station, with no wildcard."""
    return not re.search(r"[?*]", codes.network + codes.station)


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
