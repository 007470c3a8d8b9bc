"""A host's live source: records and their arrival times in; windows and the clock's pace out.

Theory of operation

The signal clock follows the data, and not UTC. The array's *watermark* is that of its median
flowing station, but while any station agrees with UTC, no other draws it further. The clock runs at
the *catch-up rate* until it reaches the watermark, then at the run's speed for half of `latency`,
and then pauses. So a backlog is worked off, data that are played fast are followed, an outage of
the server lets no deadline pass, and no faulty station takes the clock away from a sound one. The
clock also pauses while a receiver is behind with its decoding.

In a lab each host has only some of the stations. The hosts exchange *heartbeats* that carry their
clocks and watermarks, and every host works out the same pace from all of them.

A window is sealed just before the clock reaches its due time, so that its sensor sends what there
is. Under backfill it stays open for most of that time too, as its station may yet send the rest,
unless its gaps are of a kind that no record fills.

Memory is bounded by backpressure. A record that is too far ahead of the clock during a backlog
*blocks* the source, and the driver reads no more until it is taken.

A driver calls `take` while it has records, `tick` every `interval`, and `finish` to end early. Each
returns an `Update` to act on. `now` is always in seconds on a steady clock.

The clock catches up at 10 times real time, or less for heavy traffic, but always at 1.25 times
`speed` or more. A receiver counts as behind when it has eight generations to decode.
"""

import math
from collections import deque
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import NamedTuple, Self

import numpy as np
from pydantic import ConfigDict, Field

from gfcore.arrays import Floats
from launch.live.assembly import TOLERANCE, Assembler
from launch.live.faults import UNKNOWN, Condition, Fault, Kept, Ledger, StationState
from launch.live.records import DataRecord, diagnose, same_rate
from launch.live.selection import Selection
from launch.live.windows import Grid, Piece
from launch.network.plan import Plan
from launch.readers.recording import Codes, show_time
from launch.readers.settings import EPOCH
from launch.scenario.schema import Scenario
from nodes.clock import Pace
from nodes.deadlines import Deadlines
from nodes.specs import Role
from nodes.wire.manifest import ArrayManifest, Record

#: A backlog of this many bytes is taken ahead of the clock, and as much is left behind it for
#: scoring. More would let a server send one station far ahead of the others, at the cost of disk.
SPARE_BYTES = 64 << 20
#: A window is sealed this many seconds before it is due, to reach its sensor in time on a busy
#: machine: at least, and at most. Between them it is a twentieth of the latency.
SEAL_LEAD = 0.1, 1.0
#: Seconds between ticks: at least, and for each station, since a tick looks at all of them.
_INTERVAL, _INTERVAL_PER_STATION = 0.02, 2.5e-5
#: However heavy the traffic, the clock catches up this much faster than the data come.
_MARGIN = 1.25
#: A pace is replaced only if it would go wrong within these seconds, as each new one wakes every
#: process.
_FORESIGHT = 0.2
#: Seconds after a record, or a handshake, for which a server may be in the midst of a backlog.
STILL_SENDING = 2.0
#: Seconds for which a server may be away before its stations count as idle.
_BRIEF_OUTAGE = 60.0
#: Seconds before subscribing again for silent stations, which the server may not have known: at
#: first, and at most.
FIRST_RESUBSCRIBE, LAST_RESUBSCRIBE = 10.0, 600.0
#: Signal seconds of the backfill that are left for a window with gaps to reach its receivers.
_LAST_CALL = 30.0
#: The most signal seconds of the backfill for which `source.end` waits for a silent station.
_TAIL_PATIENCE = 60.0
#: Seconds between looks for silent stations and for a run that has followed a wrong clock.
_CHECK_INTERVAL = 1.0
#: Seconds for which a run that is ending goes on to send the windows of a backlog.
_FINISHING = 5.0
#: Stands for the end of the data, where infinity cannot be sent.
END = 1e12


class Heartbeat(Record):
    """How far one host is. Lab hosts send it to each other."""

    model_config = ConfigDict(populate_by_name=True)

    clock: float = Field(0.0, ge=0, le=END)
    #: The watermark of its own stations, and how many of them are flowing.
    watermark: float = Field(
        0.0, ge=-END, le=END, validation_alias="frontier", serialization_alias="frontier"
    )
    flowing: int = Field(0, ge=0)
    #: Whether a receiver there is behind with its decoding, which catching up would make worse.
    busy: bool = False

    @classmethod
    def of(cls, clock: float, watermarks: Sequence[float], busy: bool) -> Self:
        median = sorted(watermarks)[len(watermarks) // 2] if watermarks else 0.0
        return cls(clock=clock, watermark=min(median, END), flowing=len(watermarks), busy=busy)


def array_watermark(hosts: Iterable[Heartbeat]) -> float | None:
    """The median of the hosts' watermarks, weighted by their stations. Of two, the later."""
    ordered = sorted((host.watermark, host.flowing) for host in hosts if host.flowing)
    if ordered and ordered[0][0] < END:
        # A host that has all of its data still waits for the slowest.
        furthest = max(watermark for watermark, _ in ordered if watermark < END)
        ordered = [(min(watermark, furthest), flowing) for watermark, flowing in ordered]
    remaining = sum(flowing for _, flowing in ordered) // 2
    for watermark, flowing in ordered:
        if (remaining := remaining - flowing) < 0:
            return watermark
    return None


def within_utc(watermarks: list[float], utc: float) -> list[float]:
    """None beyond `utc`, in signal seconds, unless all are: then UTC has no bearing on them."""
    limit = utc + TOLERANCE
    if watermarks and min(watermarks) <= limit < max(watermarks):
        return [min(watermark, limit) for watermark in watermarks]
    return watermarks


@dataclass(frozen=True)
class Pacer:
    #: Signal seconds a second: as the data come, and when behind the watermark.
    speed: float
    catch_up_rate: float
    #: How far the clock runs past the watermark, and where the data end.
    slack: float
    end: float

    @classmethod
    def of(cls, plan: Plan) -> Self:
        catch_up_rate, manifest = max(_MARGIN * plan.speed, plan.easy_speed), plan.manifest
        return cls(plan.speed, catch_up_rate, manifest.latency / 2, manifest.duration)

    def paused(self, now: float, signal_time: float) -> Pace:
        return Pace(now, self.speed, signal_time, self.catch_up_rate, signal_time, signal_time)

    def revised(self, pace: Pace, now: float, hosts: Sequence[Heartbeat]) -> Pace | None:
        """The pace from `now` on, or None if the present one will do.

        The clock jumps to that of any host that is ahead.
        """
        clock = max(pace.reading(now), *(host.clock for host in hosts))
        target, limit = clock, max(clock, pace.limit)
        if (watermark := array_watermark(hosts)) is not None:
            target, limit = max(clock, watermark), max(clock, watermark + self.slack)
            if limit >= self.end:
                limit = math.inf
        if any(host.busy for host in hosts):
            target = limit = clock
        wanted = Pace(now, self.speed, clock, self.catch_up_rate, target, limit)
        soon = now + _FORESIGHT
        same = math.isclose(wanted.reading(soon), pace.reading(soon), rel_tol=0, abs_tol=1e-3)
        return None if same else wanted


@dataclass(frozen=True)
class Buffering:
    """How much a host buffers around the clock."""

    #: The deadlines of the receiver that waits longest.
    deadlines: Deadlines
    #: Signal seconds after its end for which a window can still be of use to a receiver.
    lifetime: float
    #: Signal seconds after it is due for which a window with gaps stays open.
    hold: float
    #: The generations that are taken ahead of the clock, and those held in all.
    ahead: int
    slots: int

    @classmethod
    def of(cls, plan: Plan, sensors: int) -> Self:
        manifest = plan.manifest
        receivers = [plan.specs[name].decode for name in plan.layout.having(Role.RECEIVER)]
        deadlines = Deadlines.of(manifest, max(receivers, key=lambda decode: decode.timeout))
        backfills = any(decode.backfill for decode in receivers)
        lifetime = Deadlines.of(manifest, *receivers).lifetime if backfills else manifest.latency
        backfill = min(decode.backfill for decode in receivers) * manifest.feedback
        hold = max(backfill - min(max(backfill / 2, deadlines.timeout), _LAST_CALL), 0.0)

        def windows(seconds: float) -> int:
            return math.ceil(seconds * manifest.rate / manifest.window - 1e-9)

        spare = SPARE_BYTES // (8 * manifest.window * max(sensors, 1))
        ahead = max(spare, windows(3 * manifest.latency + 1500 / manifest.rate) + 2)
        return cls(
            deadlines, lifetime, hold, ahead, 2 * ahead + windows(lifetime + deadlines.timeout)
        )


class Update(NamedTuple):
    """What a driver does next, in this order."""

    #: Store these windows for their sensors.
    pieces: Sequence[Piece] = ()
    #: Give this to every node, if the pace has changed.
    pace: Pace | None = None
    #: Tell these sensors that a window is ready.
    ready: Collection[str] = ()
    #: Write these to `input/`, and tell the user those.
    kept: Sequence[Kept] = ()
    warnings: Sequence[str] = ()


class LiveSource:
    """The source of one host's `sensors`, if it has any. It begins at `now`, on a paused `pace`.

    `recall` gives a sensor's earlier window again, to tell a repeat from other samples of that
    time. Only a host that is `alone` in its run can begin it anew.
    """

    def __init__(
        self,
        plan: Plan,
        sensors: Collection[str],
        pace: Pace,
        now: float,
        recall: Callable[[str, int], Floats],
        alone: bool = True,
    ) -> None:
        assert isinstance(plan.manifest, ArrayManifest)
        self.manifest = manifest = plan.manifest
        self.pace = pace
        self.interval = max(_INTERVAL, _INTERVAL_PER_STATION * len(sensors))
        #: This host's traces, by the ids of their streams.
        self.streams = {trace.id: trace for trace in manifest.traces if trace.node in sensors}
        self.selection = Selection(plan.scenario.source)
        #: Once the run is known to have followed a wrong clock, the session that should follow it.
        self.sequel: Scenario | None = None
        self._scenario, self._alone = plan.scenario, alone
        self._misdated = False
        self._sensors = [trace.node for trace in self.streams.values()]
        self._by_station = {_station(name): t.node for name, t in reversed(self.streams.items())}
        self._in_run = {t.id for t in manifest.traces} | {_station(t.id) for t in manifest.traces}
        self._counts = plan.scenario.coding.range == "counts"
        self._pacer, self._buffering = Pacer.of(plan), Buffering.of(plan, len(sensors))
        self._window = manifest.window / manifest.rate
        joined = pace.reading(now)
        grid = Grid(manifest.rate, manifest.window, manifest.samples or math.inf, manifest.latency)
        first = manifest.ended(joined - self._buffering.lifetime)
        traces = [(t, manifest.source_indices[t.node][0]) for t in self.streams.values()]
        self._ledger = Ledger(self._sensors)
        self._assembler = Assembler(traces, grid, self._ledger, recall, first)
        # A host that joins late needs a moment to fetch the windows that it has missed.
        self._sealing_from = now + (self._pacer.slack / self._pacer.speed if joined else 0.0)
        self._generation, self._next_check = 0, now
        #: UTC in signal seconds, less `now`.
        self._utc = math.inf
        #: The record that blocks the source, and UTC when it came.
        self._held: tuple[DataRecord, float] | None = None
        #: When the connection was last made or lost, and since when records have been read.
        self._connection_changed, self._listening_since = now, math.inf
        self._connected = False
        self._resubscribe_after, self._resubscribe_at = FIRST_RESUBSCRIBE, math.inf

    @property
    def waiting(self) -> bool:
        """Whether a record that has come is yet to be decided on."""
        return self.blocked or self._assembler.waiting

    @property
    def blocked(self) -> bool:
        """Whether the driver must hold back further records until a later tick."""
        return self._held is not None

    @property
    def resume_ns(self) -> int:
        """The time from which a new connection must bring records."""
        # A sample earlier, for where drift may have put it.
        return self._assembler.oldest_open_ns() - round(1e9 / self.manifest.rate)

    def on_connected(self, now: float) -> None:
        self._connected, self._connection_changed, self._listening_since = True, now, now
        self._resubscribe_at = now + self._resubscribe_after + self.manifest.latency

    def on_disconnected(self, now: float) -> None:
        if self._connected:
            self._connected, self._connection_changed, self._listening_since = False, now, math.inf

    def should_resubscribe(self, now: float) -> bool:
        """Whether to connect anew, because some station has sent nothing on this connection."""
        if now <= self._resubscribe_at:
            return False
        self._resubscribe_at = math.inf
        if silent := self._assembler.any_silent(since=self._connection_changed):
            self._resubscribe_after = min(2 * self._resubscribe_after, LAST_RESUBSCRIBE)
        return silent

    def take(self, pending: deque[DataRecord | bytes], now: float, utc: float) -> Update:
        """Take one or more records from the start of what `read_records` has given.

        The source must not be blocked.
        """
        assert not self.blocked
        self._move_horizon(now)
        record = pending[0]
        if not isinstance(record, DataRecord):
            pending.popleft()
            unusable = diagnose(record)
            self._set_aside(unusable.fault, unusable.id, unusable.start_ns, record, now)
        elif fault := self._misfit(record):
            pending.popleft()
            detail = f"{record.rate:.9g} Hz" if fault is Fault.RATE else record.id
            self._set_aside(fault, record.id, record.start_ns, record.payload, now, detail)
        elif self._counts and not record.integer:
            # Each has to be looked at, for whether its floats are counts.
            pending.popleft()
            self._held = record, utc
        else:
            self._held = self._assembler.next_record(pending), utc
        return self._update(self._admit(now))

    def heartbeat(self, now: float, busy: bool = False) -> Heartbeat:
        self._assembler.clock = clock = self.pace.reading(now)
        marks = self._assembler.watermarks(now, min(self._buffering.hold, _TAIL_PATIENCE))
        return Heartbeat.of(clock, self._within_utc(marks, now), busy)

    def tick(
        self, now: float, utc: float, own: Heartbeat, others: Sequence[Heartbeat] = ()
    ) -> Update:
        """Revise the pace by this host's heartbeat and the others', and seal what is due."""
        manifest, assembler = self.manifest, self._assembler
        self._utc = utc - manifest.traces[0].start_ns / 1e9 - now
        hosts = [own, *others]
        if others:
            flowing = [host for host in hosts if host.flowing]
            marks = self._within_utc([host.watermark for host in flowing], now)
            hosts = [host for host in hosts if not host.flowing] + [
                host.model_copy(update={"watermark": mark})
                for host, mark in zip(flowing, marks, strict=True)
            ]
        if revised := self._pacer.revised(self.pace, now, hosts):
            self.pace = revised
        if self.blocked:
            self._listening_since = max(self._listening_since, now)
        watermark = array_watermark(hosts)
        self._move_horizon(now)
        pieces = self._admit(now) + assembler.poll(now, watermark)
        if now >= self._sealing_from:
            hold = self._buffering.hold * (own.watermark < END)
            pieces += assembler.seal(manifest.ended(self._seal_line(now) - hold))
            # Silence says nothing of the stations while their server is away, or only just back.
            patience = STILL_SENDING if self._connected else _BRIEF_OUTAGE
            informed = now > self._connection_changed + patience
            if self._buffering.hold:
                pieces += assembler.seal_unfillable(manifest.ended(self._seal_line(now)))
            else:
                pieces += assembler.seal_idle(manifest.ended((watermark or 0.0) * informed))
        warnings = []
        if now >= self._next_check:
            self._next_check = now + _CHECK_INTERVAL
            assembler.check_stations(now, self._listening_since)
            warnings = self._ledger.take_warnings()
            if not self._misdated and (true_ns := assembler.true_start_ns(now)) is not None:
                self._misdated = True
                warnings.append(self._on_misdated(true_ns, own.clock))
        update = self._update(pieces)._replace(pace=revised, warnings=warnings)
        previous, self._generation = self._generation, manifest.ended(own.clock)
        if self._generation != previous and own.watermark > own.clock + self._window:
            # The windows of a backlog were ready before their sensors could send them.
            return update._replace(ready=self._sensors)
        return update

    def finish(self, now: float) -> tuple[Update, int]:
        """Seal all that has come, and run the clock up to its last timeout and no further.

        Also return how many generations the run then has.
        """
        manifest, clock, buffering = self.manifest, self.pace.reading(now), self._buffering
        pieces, rate = self._assembler.finish(), self._pacer.catch_up_rate
        ends = (state.latest or 0.0 for state in self._ledger.states.values())
        newest = min(max(ends, default=clock), clock + max(manifest.latency, _FINISHING * rate))
        generations = manifest.ended(newest + self._window * (1 - 1e-9))
        end = max(buffering.deadlines.release(generations - 1), clock) + 1e-6
        self.pace = Pace(now, 1.0, clock, rate, end, end)
        update = self._update(pieces + self._assembler.cut_short(generations, newest))
        return update._replace(pace=self.pace, warnings=self._ledger.take_warnings()), generations

    def abandon(self) -> Sequence[Kept]:
        """Count the records that still wait when the run has ended, and return them to be kept."""
        self._assembler.finish()
        return self._ledger.take_kept()

    def states(self) -> dict[str, StationState]:
        """By sensor, and by NET.STA for any other station whose records have come."""
        states = list(self._ledger.states.items())
        return {name: replace(state, faults=dict(state.faults)) for name, state in states}

    def _on_misdated(self, true_ns: int, clock: float) -> str:
        """Make the sequel, unless the run was asked for fixed dates. Return the warning."""
        source, manifest = self._scenario.source, self.manifest
        dated = isinstance(source.end, datetime) or (
            source.end and isinstance(source.start, datetime)
        )
        if self._alone and not dated:
            start = EPOCH + timedelta(microseconds=true_ns // 1000)
            end = max(manifest.duration - clock, self._window) if source.end else None
            source = source.model_copy(update={"start": start, "end": end})
            self.sequel = self._scenario.model_copy(update={"source": source})
        return (
            f"the run is at {show_time(manifest.traces[0].start_ns + round(clock * 1e9))}, but its "
            f"stations and this host now agree on {show_time(true_ns)}; "
            + ("a new session starts there" if self.sequel else "start it anew to follow them")
        )

    def _misfit(self, record: DataRecord) -> Fault | None:
        """Why the run has no place for a record, whatever its date."""
        if record.id not in self.streams:
            return Fault.STREAM
        if not same_rate(record.rate, self.manifest.rate):
            return Fault.RATE
        if self._counts and not record.integer:
            counts = np.clip(np.rint(record.samples), -(2**31), 2**31 - 1)
            return Fault.FLOATS if (np.abs(record.samples - counts) > 0).any() else None
        return None

    def _set_aside(
        self,
        fault: Fault,
        stream: str,
        start_ns: int | None,
        payload: bytes,
        now: float,
        detail: str = "",
    ) -> None:
        station, unreadable = _station(stream), fault is Fault.UNREADABLE
        if trace := self.streams.get(stream):
            name = trace.node
            self._assembler.note_record(stream, now)
            if not self._assembler.is_new(stream, payload):
                return
        elif not (unreadable or self._concerns(stream)):
            return
        else:
            name = self._by_station.get(station) or self._ledger.enter(
                UNKNOWN if unreadable else station
            )
        state = self._ledger.states[name]
        state.records += 1
        state.unusable += fault is Fault.RATE
        if trace:
            state.condition = Condition.UNUSABLE
        self._ledger.count(name, fault, detail)
        self._ledger.kept.append(Kept(stream, start_ns, payload, fault))

    def _concerns(self, stream: str) -> bool:
        """Whether a stream that is not this host's is more than a server's coarse selection."""
        station = _station(stream)
        if stream in self._in_run or (station in self._in_run and station not in self._by_station):
            return False
        codes = Codes(*stream.split("."))
        return self.selection.selects(codes) or not self.selection.may_come(codes)

    def _move_horizon(self, now: float) -> None:
        self._assembler.clock = clock = self.pace.reading(now)
        self._assembler.horizon = clock + (self._buffering.ahead - 1) * self._window

    def _admit(self, now: float) -> list[Piece]:
        """Pass the held record on, unless it must wait."""
        assembler = self._assembler
        if self._held is None or assembler.must_wait(self._held[0]):
            return []
        (record, utc), self._held = self._held, None
        self._ledger.states[self.streams[record.id].node].records += len(record.parts) or 1
        return assembler.add(record, now, utc)

    def _within_utc(self, watermarks: list[float], now: float) -> list[float]:
        return within_utc(watermarks, now + self._utc)

    def _seal_line(self, now: float) -> float:
        """The signal time by which a window must have ended to be due now."""
        pace, latency = self.pace, self.manifest.latency
        lead = min(max(latency / 20 / self._pacer.speed, SEAL_LEAD[0]), SEAL_LEAD[1])
        soon = min(pace.reading(now + lead + self.interval), pace.reading(now) + latency / 4)
        return soon - latency

    def _update(self, pieces: list[Piece]) -> Update:
        for piece in pieces:
            if piece.quality and self._exceeds_range(piece):
                self._ledger.count(piece.sensor, Fault.RANGE)
        ready = dict.fromkeys(piece.sensor for piece in pieces)
        return Update(pieces, None, ready, self._ledger.take_kept())

    def _exceeds_range(self, piece: Piece) -> bool:
        manifest, samples = self.manifest, piece.samples
        if manifest.layers or manifest.scaling == "adaptive":
            return False
        low, high = np.fmin.reduce(samples), np.fmax.reduce(samples)
        if manifest.scaling == "offset":
            return bool(high - low >= 1 << manifest.bits)
        trace = manifest.traces[0]
        return bool(
            max(high - trace.offset, trace.offset - low)
            > abs(trace.step) * 2 ** (manifest.bits - 1)
        )


def _station(stream: str) -> str:
    return stream.rsplit(".", 2)[0]
