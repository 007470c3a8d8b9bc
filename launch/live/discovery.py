"""Learns which streams a server has for a scenario, and their rates, from their first records.

Theory of operation

Only a record tells a stream's rate, its encoding and the times of its samples, so discovery
subscribes and listens. What it finds must not depend on which records happen to fill first, so it
has two more sources.

- The server's list of its streams says what to wait for, and takes the place of patterns, which not
  every server accepts. Without a list that is old enough, discovery waits as long as the fullest
  record of any stream that a pattern may select.
- A stream that stays silent may have slow records, so discovery then *looks back* at those that the
  server holds.

A stream that is still silent after that keeps its place in the run, and may join later.

There is no I/O here: a driver passes in the server's records and listing, and `now` in seconds on a
steady clock.
"""

from collections.abc import Sequence
from datetime import datetime
from statistics import mode
from typing import NamedTuple

from pydantic import Field

from launch.errors import listing
from launch.live.assembly import MAX_STEP
from launch.live.records import DataRecord, read_record
from launch.live.selection import Selection, is_exact
from launch.readers.access import MAX_RATE, MIN_RATE, loose_suggestion
from launch.readers.recording import Codes
from launch.readers.settings import SourceSettings, to_ns
from nodes.errors import SignalError
from nodes.seedlink.address import Address
from nodes.wire.manifest import MAX_SENSORS, Record

#: Seconds to wait for the server to answer, and then for its first record.
CONNECT_PATIENCE, RECORD_PATIENCE = 10.0, 120.0
#: Least and most seconds to wait for the other streams, which is twice the longest record's length.
_SETTLE = 2.0, 15.0
#: Seconds without any record after which discovery looks back, and how far it looks. That is two of
#: the fullest records at 1 Hz.
_DOUBT, LOOK_BACK = 5.0, 1500.0
#: A little over the samples in the fullest record of 512 bytes, and half of those in one of 4,096.
_FULLEST, _UNKNOWN_LENGTH = 800, 3600
#: The most seconds to wait for streams that no list tells of: the fullest record at 20 Hz.
_UNLISTED = 40.0
#: The latest records of a stream that vote on its rate and encoding, so that no one odd record
#: does.
_VOTERS = 5
#: SEED's channels for logs, clock reports and opaque data.
_NO_WAVEFORMS = ("LOG", "ACE", "OCF")
#: Seconds between a driver's looks at whether discovery is settled.
STEP = 0.05


class Stream(Record):
    """A stream, and its first record. With no `rate` it is silent, and may have no channel."""

    id: str = Field(max_length=100, pattern=r"^[^.]*(\.[^.]*){3}$")
    rate: float | None = Field(default=None, ge=MIN_RATE, le=MAX_RATE)
    start_ns: int = Field(default=0, gt=-(1 << 62), lt=1 << 62)
    #: Whether its records hold integers.
    whole: bool = True
    #: The samples in its longest record. If it is silent, those that the run should allow for.
    length: int = Field(default=0, ge=0, lt=1 << 32)
    #: Seconds from the end of its first record until that came, by UTC.
    lag: float | None = None
    timing_quality: int | None = Field(default=None, ge=0, le=100)

    @property
    def codes(self) -> Codes:
        return Codes(*self.id.split("."))


class Listing(NamedTuple):
    #: A station whose streams the server does not tell has no channel code.
    codes: Sequence[Codes] = ()
    #: The seconds that it holds of a usual stream. A young server has yet to hear of slow ones.
    depth: float = 0.0


class StreamDiscovery:
    """Finds the streams that the settings select; only those of `sensors`, if that is given.

    `sensors` are names or patterns. Their stations may all be silent, as other hosts have more.
    """

    def __init__(
        self, address: Address, settings: SourceSettings, sensors: Sequence[str] | None, now: float
    ) -> None:
        self._place = f"source.seedlink {address}"
        self._sensors, self._selection = sensors, Selection(settings, sensors)
        #: The codes to subscribe to, and the time from which to do so, if not from now.
        self.subscriptions = self._selection.subscriptions
        self.start_ns = to_ns(settings.start) if isinstance(settings.start, datetime) else None
        #: The stations and the streams that are known to be selected, and have sent nothing yet.
        self._stations = {codes[:2] for codes in self.subscriptions if is_exact(codes)}
        self._awaited: set[Codes] = set()
        self._listed: Sequence[Codes] = ()
        self._depth = 0.0
        #: Whether the server lists its streams, and not just its stations or nothing.
        self._lists_streams = False
        self._heard: dict[str, _Heard] = {}
        self._began = self._last_new = now
        self._longest, self._slowest = 0.0, MAX_RATE
        self._looked_back = False

    def on_listing(self, listing: Listing) -> None:
        selection, (listed, self._depth) = self._selection, listing
        self._listed, self._lists_streams = listed, any(codes.channel for codes in listed)
        ours = [codes for codes in listed if selection.selects_station(codes)]
        waveforms = (c for c in ours if c.channel and c.channel not in _NO_WAVEFORMS)
        self._awaited = {c for c in waveforms if selection.selects(c) and str(c) not in self._heard}
        if ours and not selection.exact:
            heard = {Codes(*name.split("."))[:2] for name in self._heard}
            self._stations |= {c[:2] for c in (*self._awaited, *(c for c in ours if not c.channel))}
            self.subscriptions = selection.subscriptions_for(self._stations) or self.subscriptions
            self._stations -= heard

    def on_record(self, payload: bytes, now: float, utc: float, held: bool = False) -> None:
        """Take a record that has just been made, or one that the server `held` from before."""
        if (record := read_record(payload)) is None or not len(record.samples):
            return
        if self.start_ns is not None and now < self._began + CONNECT_PATIENCE:
            # A request by time also brings what a wrong clock has dated ahead, and at times behind.
            start, asked = record.start_ns / 1e9, self.start_ns / 1e9
            if not asked - LOOK_BACK < start < max(utc, asked) + MAX_STEP:
                return
        if (heard := self._heard.get(record.id)) is None:
            if not self._selection.selects(codes := Codes(*record.id.split("."))):
                return
            if len(self._heard) == MAX_SENSORS:
                raise SignalError(
                    f"{self._place}: it has more than the limit of {MAX_SENSORS:,} streams; "
                    "select fewer with source.station and source.channel"
                )
            heard = self._heard[record.id] = _Heard(record, held, self.start_ns)
            self._stations.discard(codes[:2])
            self._awaited.discard(codes)
            self._last_new = self._last_new if held else now
        heard.add(record, utc, held)
        self._longest = max(self._longest, len(record.samples) / record.rate)
        self._slowest = min(self._slowest, record.rate)

    def should_look_back(self, now: float) -> bool:
        """True once: a driver then reads the listing again, and the held records of `unheard`."""
        if self._looked_back:
            return False
        self._looked_back = self._has_listened(now) if self._heard else now > self._began + _DOUBT
        return self._looked_back

    def unheard(self) -> list[Codes]:
        """The codes to subscribe to for the streams that may have sent nothing yet."""
        if self.start_ns is not None:
            # The server has sent what it holds.
            return []
        if not self._heard or (self._has_patterns() and not self._lists_streams):
            return self.subscriptions
        unlisted = self._stations - {codes[:2] for codes in self._awaited}
        return [*self._awaited, *self._selection.subscriptions_for(unlisted)]

    def settled(self, now: float) -> bool:
        if not self._heard:
            return self._sensors is not None and now > self._last_new + _SETTLE[1]
        return self._looked_back and self._has_listened(now)

    def streams(self) -> list[Stream]:
        """The result. A silent station has the streams that are listed, or one blank stream."""
        named = {codes[:2] for codes in self._awaited}
        # A stream that the server may have, and that sent nothing, may have long records.
        length = _UNKNOWN_LENGTH * (self.start_ns is None)
        # A server goes on listing a stream that has moved to another location code.
        places = {Codes(*name.split("."))._replace(location="") for name in self._heard}
        moved = {codes for codes in self._awaited if codes._replace(location="") in places}
        silent = [Stream(id=str(codes), length=length) for codes in self._awaited - moved]
        silent += [
            Stream(id=str(Codes(*station)), length=length * (not self._lists_streams))
            for station in self._stations - named
        ]
        streams = [*(heard.stream() for heard in self._heard.values()), *silent]
        return sorted(streams, key=lambda stream: stream.id)

    def check_listing(self) -> None:
        """Raise if nothing has come, the server lists its streams, and none of them is selected."""
        selection, listed = self._selection, self._listed
        if self._heard or not listed:
            return
        ours = [codes for codes in listed if selection.selects_station(codes)]
        if not ours:
            names = [f"{codes.network}.{codes.station}" for codes in listed]
            wanted = selection.stations or tuple(self._sensors or ("*",))
            raise SignalError(
                f"{self._place}: it has no station {listing(wanted)}"
                f"{loose_suggestion(wanted[0], names)}; its stations are {listing(names, 12)}"
            )
        if all(codes.channel and not selection.selects(codes) for codes in ours):
            raise SignalError(
                f"{self._place}: source.channel {listing(selection.channels)} matches nothing; "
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

    def _has_patterns(self) -> bool:
        """Whether a station that has been heard may have further streams that are selected."""
        selectors = self._selection.selectors
        return len(selectors) > 1 or "?" in selectors[0]

    def _has_listened(self, now: float) -> bool:
        """Whether listening for longer is unlikely to bring another stream."""
        quiet, selection = now - self._last_new, self._selection
        if self._has_patterns() and self._depth < _UNLISTED:
            bands = {selector[:1] for selector in selection.selectors}
            one_band = len(bands) == 1 and "?" not in bands
            needed = min(_FULLEST / self._slowest, _UNLISTED) if one_band else _UNLISTED
            # A backlog, or data that are played fast, cover that time sooner.
            if max(now - self._began, *(heard.span for heard in self._heard.values())) < needed:
                return False
        if (selection.exact or self._listed) and not (self._stations or self._awaited):
            return quiet > 2 * STEP
        return quiet > min(max(2 * self._longest, _SETTLE[0]), _SETTLE[1])


class _Heard:
    """What a stream's records have shown so far."""

    def __init__(self, first: DataRecord, held: bool, asked_ns: int | None) -> None:
        #: The record with which the run would begin: the first that came, or the last that was
        #: held.
        self._first, self._held, self._asked_ns = first, held, asked_ns
        self._latest: list[DataRecord] = []
        self._length, self._lag = 0, 0.0
        #: The seconds of samples that have come while listening.
        self.span = 0.0

    def add(self, record: DataRecord, utc: float, held: bool) -> None:
        seconds = len(record.samples) / record.rate
        self._length = max(self._length, len(record.samples))
        if held and not self._held:
            return
        self._latest = [record, *self._latest[: _VOTERS - 1]]
        self.span += seconds * (not held)
        lag = utc - record.start_ns / 1e9 - seconds
        # One record may have come out of order, or with a wild date.
        asked = self._asked_ns is not None and record.start_ns + seconds * 1e9 > self._asked_ns
        back = (self._first.start_ns - record.start_ns) / 1e9
        earlier = back > 0 and (asked or back < 10 * seconds)
        truer = abs(self._lag) > LOOK_BACK and abs(lag) < _SETTLE[1] and self.span < _UNLISTED
        if held or earlier or truer or record is self._first:
            self._first, self._lag = record, lag

    def stream(self) -> Stream:
        return Stream(
            id=self._first.id,
            rate=mode(record.rate for record in self._latest),
            start_ns=min(max(self._first.start_ns, 1 - (1 << 62)), (1 << 62) - 1),
            whole=mode(record.integer for record in self._latest),
            length=self._length,
            lag=self._lag,
            timing_quality=self._latest[0].quality.timing,
        )
