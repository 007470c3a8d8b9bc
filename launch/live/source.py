"""A host's live source: records and their arrival times in; windows and the clock's pace out.

Theory of operation

The signal clock follows the data, and not UTC. The array's *watermark* is that of its median
flowing station. The clock runs at the *catch-up rate* until it reaches the watermark, then at the
run's speed for half of `latency`, and then pauses. So a backlog is worked off, data that are played
fast are followed, an outage of the server lets no deadline pass, and no single station sets the
pace. The clock also pauses while a receiver is behind with its decoding.

In a lab each host has only some of the stations. The hosts exchange *heartbeats* that carry their
clocks and watermarks, and every host works out the same pace from all of them.

A window is sealed just before the clock reaches its due time, so that its sensor sends what there
is. Under backfill it stays open for longer while the server may yet send the missing samples.

Memory is bounded by backpressure. A record that is too far ahead of the clock during a backlog
*blocks* the source, and the driver reads no more until it is taken.

A driver calls `on_record` for each record, `tick` every `interval`, and `finish` to end early. Each
returns an `Update` to act on. `now` is always in seconds on a steady clock.

The clock catches up at 10 times real time, or less for heavy traffic, but always at 1.25 times
`speed` or more. A receiver counts as behind when it has eight generations to decode.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from pydantic import ConfigDict, Field

from launch.live.assembly import Assembler, Grid, Piece, StationState
from launch.live.records import DataRecord, read_record
from launch.network.plan import Plan
from nodes.clock import Pace
from nodes.deadlines import Deadlines
from nodes.specs import Role
from nodes.wire.manifest import ArrayManifest, Record

#: A backlog of this many bytes is taken ahead of the clock, and as much is left behind it for
#: scoring. More would let a server send one station far ahead of the others, at the cost of disk.
SPARE_BYTES = 64 << 20
#: A window is sealed this many seconds before it is due, to reach its sensor in time.
SEAL_LEAD = 0.1
#: Seconds between ticks: at least, and for each station, since a tick looks at all of them.
_INTERVAL, _INTERVAL_PER_STATION = 0.02, 2.5e-5
#: However heavy the traffic, the clock catches up this much faster than the data come.
_MARGIN = 1.25
#: A pace is replaced only if it would go wrong within these seconds, as each new one wakes every
#: process.
_FORESIGHT = 0.2
#: Seconds after a record, or a handshake, for which a server may be in the midst of a backlog.
STILL_SENDING = 2.0
#: Seconds for which a server may be away before its stations count as silent.
_BRIEF_OUTAGE = 60.0
#: Seconds before subscribing again for silent stations, which the server may not have known: at
#: first, and at most.
FIRST_RESUBSCRIBE, LAST_RESUBSCRIBE = 10.0, 600.0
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
    ordered = sorted((host.watermark, host.flowing) for host in hosts)
    remaining = sum(flowing for _, flowing in ordered) // 2
    for watermark, flowing in ordered:
        if (remaining := remaining - flowing) < 0:
            return watermark
    return None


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

        def windows(seconds: float) -> int:
            return math.ceil(seconds * manifest.rate / manifest.window - 1e-9)

        spare = SPARE_BYTES // (8 * manifest.window * max(sensors, 1))
        ahead = max(spare, windows(3 * manifest.latency + 1500 / manifest.rate) + 2)
        return cls(deadlines, lifetime, ahead, 2 * ahead + windows(lifetime + deadlines.timeout))


class Update(NamedTuple):
    """What a driver does next, in this order."""

    #: Store these: windows for their sensors, and everything for `input/`.
    pieces: Sequence[Piece] = ()
    #: Give this to every node, if the pace has changed.
    pace: Pace | None = None
    #: Tell these sensors that a window is ready.
    ready: Collection[str] = ()


class LiveSource:
    """The source of one host's `sensors`, if it has any. It begins at `now`, on a paused `pace`."""

    def __init__(self, plan: Plan, sensors: Collection[str], pace: Pace, now: float) -> None:
        assert isinstance(plan.manifest, ArrayManifest)
        self.manifest = manifest = plan.manifest
        self.pace = pace
        self.interval = max(_INTERVAL, _INTERVAL_PER_STATION * len(sensors))
        #: By sensor: its stream's id, and the time of its sample 0.
        self.streams = {t.node: (t.id, t.start_ns) for t in manifest.traces if t.node in sensors}
        self._pacer, self._buffering = Pacer.of(plan), Buffering.of(plan, len(sensors))
        self._window = manifest.window / manifest.rate
        joined = pace.reading(now)
        grid = Grid(manifest.rate, manifest.window, manifest.samples or math.inf, manifest.latency)
        first = manifest.ended(joined - self._buffering.lifetime)
        self._assembler = Assembler(self.streams, grid, first)
        # A host that joins late needs a moment to fetch the windows that it has missed.
        self._sealing_from = now + (self._pacer.slack / self._pacer.speed if joined else 0.0)
        self._generation = 0
        #: The record that blocks the source, and UTC when it came.
        self._held: tuple[DataRecord, float] | None = None
        #: When the connection was last made or lost.
        self._connection_changed = now
        #: When it was made or last brought a record; None while there is no connection.
        self._active: float | None = None
        self._resubscribe_after, self._resubscribe_at = FIRST_RESUBSCRIBE, math.inf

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
        self._active = self._connection_changed = now
        self._resubscribe_at = now + self._resubscribe_after + self.manifest.latency

    def on_disconnected(self, now: float) -> None:
        if self._active is not None:
            self._active, self._connection_changed = None, now

    def should_resubscribe(self, now: float) -> bool:
        """Whether to connect anew, because some station has sent nothing on this connection."""
        if now <= self._resubscribe_at:
            return False
        self._resubscribe_at = math.inf
        if silent := self._assembler.any_silent(since=self._connection_changed):
            self._resubscribe_after = min(2 * self._resubscribe_after, LAST_RESUBSCRIBE)
        return silent

    def on_record(self, payload: bytes, now: float, utc: float) -> Update:
        """Take a record as the server sent it. The source must not be blocked."""
        assert not self.blocked
        self._active = now
        if record := read_record(payload):
            self._held = record, utc
        return _update(self._admit(now))

    def heartbeat(self, now: float, busy: bool = False) -> Heartbeat:
        return Heartbeat.of(self.pace.reading(now), self._assembler.watermarks(now), busy)

    def tick(self, now: float, own: Heartbeat, others: Sequence[Heartbeat] = ()) -> Update:
        """Revise the pace by this host's heartbeat and the others', and seal what is due."""
        hosts = [own, *others]
        if revised := self._pacer.revised(self.pace, now, hosts):
            self.pace = revised
        pieces = self._admit(now) + self._assembler.poll()
        if now >= self._sealing_from:
            pieces += self._assembler.seal(self.manifest.ended(self._seal_line(now, own)))
            # Silence says nothing of the stations while their server is away, or only just back.
            patience = _BRIEF_OUTAGE if self._active is None else STILL_SENDING
            informed = now > self._connection_changed + patience
            watermark = array_watermark(hosts) if informed else None
            self._assembler.array_completed = self.manifest.ended(watermark or 0.0)
        previous, self._generation = self._generation, self.manifest.ended(own.clock)
        if self._generation != previous and own.watermark > own.clock + self._window:
            # The windows of a backlog were ready before their sensors could send them.
            return Update(pieces, revised, self.streams)
        return _update(pieces, revised)

    def finish(self, now: float) -> tuple[Update, int]:
        """Seal all that has come, and run the clock up to its last timeout and no further.

        Also return how many generations the run then has.
        """
        manifest, clock = self.manifest, self.pace.reading(now)
        newest = min(max(self._assembler.watermarks(now), default=clock), clock + manifest.latency)
        generations = manifest.ended(newest + self._window * (1 - 1e-9))
        end = self._buffering.deadlines.release(generations - 1) + 1e-6
        self.pace = Pace(now, 1.0, clock, self._pacer.catch_up_rate, end, end)
        return _update(self._assembler.seal(generations), self.pace), generations

    def states(self, now: float) -> dict[str, StationState]:
        return self._assembler.states(now)

    def _admit(self, now: float) -> list[Piece]:
        """Move the horizon with the clock, and pass the held record on unless it must wait."""
        self._assembler.horizon = self.pace.reading(now) / self._window + self._buffering.ahead
        if self._held is None or self._assembler.must_wait(self._held[0], now):
            return []
        (record, utc), self._held, self._active = self._held, None, now
        return self._assembler.add(record, now, utc)

    def _seal_line(self, now: float, own: Heartbeat) -> float:
        """The signal time by which a window must have ended to be sealed now."""
        pace, latency = self.pace, self.manifest.latency
        soon = min(pace.reading(now + SEAL_LEAD + self.interval), pace.reading(now) + latency / 4)
        line = soon - latency
        if self._active is None or now < self._active + STILL_SENDING:
            # A sealed gap stays one, but a window that is merely late can be backfilled.
            return max(min(line, own.watermark - latency / 2), soon - self._buffering.lifetime)
        return line


def _update(pieces: list[Piece], pace: Pace | None = None) -> Update:
    return Update(pieces, pace, dict.fromkeys(piece.sensor for piece in pieces if not piece.late))
