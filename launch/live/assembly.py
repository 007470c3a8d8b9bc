"""Decides which of the stations' dates to believe, and puts the believed records into windows.

Theory of operation

A station's *watermark* is the end of its newest believed sample. A record is judged by three
clocks: its station's own, the array's, and this host's UTC. None is trusted alone, as recordings
are played with old dates, hosts' clocks are off, and every station's clock may step.

1. A record that goes on from its station's watermark is believed. So is one after a gap, if that
   much time has passed since the station's last record, or the run needs those windows now.
2. No station has samples of the future. A record that leaps ahead of UTC is set aside as `early`.
3. Any other leap is *parked*, and moves no clock. It is believed when the array reaches it, or when
   no station is left on the run's time. It is set aside if its station comes back first.
4. A place takes one sample. A record that brings another is an `overlap`. The records that follow
   it on the same stepped clock are set aside too, until that clock has lasted for a while.
5. If the stations that agree with UTC are far from the run's time, and at least as many as those on
   it, the run has followed a wrong clock. `true_start_ns` then says where a new one should begin.

Each sample goes to the nearest place on the grid. A stream that goes on without a gap keeps to the
next place until its clock is 0.75 of a sample off, and then *slips*. If its dates jitter, that
limit is 50 ms. One odd date may be jitter or a small gap, so such a record waits for the next.
A record that is sent again is therefore known by its samples, anywhere within that limit.

A stream with no fault or doubt in hand may send several records at once, each exactly where the
last one ended. The rules make the same of them as of one long record, so `next_record` joins them.

The caller's `horizon` bounds memory, and a believed record beyond it is parked too. `Assembler.add`
and `poll` alone decide what becomes of a record, and tell the ledger. Times are in signal seconds,
but for `now`, which is in seconds on a steady clock, and `utc`, which is in POSIX seconds.
"""

import math
from bisect import insort
from collections import Counter, deque
from collections.abc import Callable, Sequence
from operator import attrgetter
from statistics import median_high, median_low
from typing import NamedTuple, cast

import numpy as np

from gfcore.arrays import Floats
from launch.live.faults import Condition, Fault, Kept, Ledger, StationState
from launch.live.records import DataRecord, join
from launch.live.windows import Grid, Piece, Windows
from launch.readers.recording import show_time
from nodes.miniseed import encode_miniseed
from nodes.wire.manifest import Trace

#: Samples by which a steady clock may leave the grid before its records slip by one. It is over a
#: half, so that rounding about the half does not make them slip back and forth.
MAX_SKEW = 0.75
#: Seconds by which dates may jitter, and within which those of a steady clock follow each other.
MAX_JITTER, _STEADY = 0.05, 2.5e-4
#: Seconds within which records follow each other exactly, as their dates count microseconds.
_EXACT = 1.5e-6
#: The most by which a steady clock gains or loses, as a share of the time.
_MAX_DRIFT = 2e-3
#: The records for which a stream counts as jittering, after two in a row did.
_JITTER_MEMORY = 16
#: Seconds by which clocks may differ and still agree.
TOLERANCE = 1.0
#: Steps of a clock in seconds: the most that is believed at once, and the most that may be a true
#: correction of a sound clock, such as that for a leap second.
_SMALL_STEP, _LASTING_STEP = 0.5, 2.0
#: Seconds for which a stepped clock must last to be believed. Longer rides out longer glitches, and
#: costs more samples after a true correction.
PATIENCE = 30.0
#: Seconds after which a parked record is no longer one that merely came out of order.
_REORDERING = 2.0
#: Leaps in seconds: the least that shows a run to be misdated, and the most that a clock crosses.
MAX_STEP, _MAX_LEAP = 120.0, 86_400.0
#: The odd records that a station remembers, so that one which is sent again counts once.
_REMEMBERED = 256
#: The folder for sound records that `input/` holds in another form, as not all software reads them.
_REWRITTEN = "rewritten"


class _Dated(NamedTuple):
    """A record, with its span in signal seconds, and the steady clock and UTC when it came."""

    record: DataRecord
    start: float
    end: float
    now: float
    #: In signal seconds too.
    utc: float
    believed: bool = False


class _Station:
    def __init__(self, trace: Trace, cluster: int, windows: Windows, state: StationState) -> None:
        self.trace, self.cluster, self.windows, self.state = trace, cluster, windows, state
        self.watermark = -math.inf
        #: The index after its newest placed sample, and the date at which that record ended.
        self.next_index, self.last_end = windows.first_sample, -math.inf
        #: The index of its earliest placed sample, and the signal clock when that came.
        self.first_index, self.first_came = math.inf, math.inf
        #: The samples in its shortest placed record.
        self.shortest = math.inf
        #: A believed record's end less `now` when it came: at most, and for the newest.
        self.lead = self.last_lead = -math.inf
        #: What `last_lead` was before it last grew across a gap.
        self.lead_before = -math.inf
        #: `now` at its last record, and the assembler's `_activity` at its last timely one.
        self.last_record = self.last_timely = -math.inf
        self.parked: deque[_Dated] = deque()
        #: The record that waits to be told from jitter.
        self.undecided: _Dated | None = None
        #: How far its last record's date was off, and for how many more it counts as jittering.
        self.was_off, self.jittering = 0.0, 0
        #: After a step back: how far that clock has come, and up to what date it is doubted.
        self.stepped, self.doubted_until = -math.inf, -math.inf
        #: The first of its latest records that agreed with UTC, and not with the run.
        self.stray: _Dated | None = None
        #: `now` at the first of its latest records that were all early.
        self.early_since = math.inf
        #: `now` at its first record from before the run's start.
        self.before_since = math.inf
        self.odd: dict[int, None] = {}


class Assembler:
    """Emits the windows of `traces`, each given with its cluster, from generation `first` on."""

    def __init__(
        self,
        traces: Sequence[tuple[Trace, int]],
        grid: Grid,
        ledger: Ledger,
        recall: Callable[[str, int], Floats],
        first: int = 0,
    ) -> None:
        #: The signal clock, and the time up to which there is room.
        self.clock, self.horizon = 0.0, math.inf
        self._grid, self._ledger = grid, ledger
        self._stations = {}
        for trace, cluster in traces:
            state = ledger.states[trace.node]
            windows = Windows(trace.node, grid, first, state, recall)
            self._stations[trace.id] = _Station(trace, cluster, windows, state)
        self._end, self._last_sample = grid.samples / grid.rate, (grid.samples - 0.5) / grid.rate
        #: The furthest that the array's watermark has come, other hosts' stations included.
        self._reached = first * grid.window / grid.rate
        #: The median station's `lead`, once any has one.
        self._lead = -math.inf
        #: The windows that are sealed for all stations, and those to seal for idle ones.
        self._sealed = self._idle_sealed = first
        #: The windows that have been looked at for gaps that nothing can fill.
        self._examined = first
        self._idle: dict[str, _Station] = {}
        self._cluster_sizes = Counter(cluster for _, cluster in traces)
        self._waiting: dict[str, _Station] = {}
        #: Seconds for which records have been coming. It stands still while the server is away.
        self._activity, self._last_record = 0.0, math.inf

    def next_record(self, pending: deque[DataRecord | bytes]) -> DataRecord:
        """Take the first of `pending`, joined with those after it that would fare just as it does.

        The first must be a record of a known stream.
        """
        first = cast(DataRecord, pending.popleft())
        following = pending[0] if pending else None
        if not (isinstance(following, DataRecord) and following.id == first.id):
            return first
        station, rate = self._stations[first.id], self._grid.rate
        if not self._is_routine(station, first):
            return first
        records, index, zero_ns = [first], station.next_index, station.trace.start_ns
        room = min(self.horizon * rate - 1, self._grid.samples)
        skew, index = (first.start_ns - zero_ns) / 1e9 - index / rate, index + len(first.samples)
        while pending and isinstance(record := pending[0], DataRecord) and record.plain:
            alike = record.id == first.id and record.rate == first.rate
            if not (alike and record.quality == first.quality and record.integer == first.integer):
                break
            off = (record.start_ns - zero_ns) / 1e9 - index / rate - skew
            index += len(record.samples)
            if abs(off) > _EXACT or index > room or _is_odd(station, record):
                break
            records.append(record)
            pending.popleft()
        return join(records)

    def must_wait(self, record: DataRecord) -> bool:
        """Whether a record has no room because the run has yet to work through a backlog."""
        station = self._stations[record.id]
        if self._fits(self._dated(station, record, 0.0, 0.0)):
            return False
        flowing = self._flowing()
        if self._is_full(station) and all(other.parked for other in flowing):
            return True
        return median_low(_marks(flowing) or [0.0]) > self.clock + self._grid.latency

    def add(self, record: DataRecord, now: float, utc: float) -> list[Piece]:
        """Take, park or set aside a record that came at `now`. It must be of a known stream."""
        station, grid = self._stations[record.id], self._grid
        dated = self._dated(station, record, now, utc)
        self.note_record(station.trace.id, now)
        station.state.latency = dated.utc - dated.end
        if _is_odd(station, record):
            station.state.repeated += len(record.samples)
            return []
        if record.leap:
            self._ledger.count(station.trace.node, Fault.LEAP_SECOND)
            if not len(record.samples):
                self._keep_aside(station, record, Fault.LEAP_SECOND)
                return []
        if abs(dated.start - station.watermark) > TOLERANCE:
            self._note_stray(station, dated)
        if dated.start > station.watermark + MAX_JITTER + MAX_SKEW / grid.rate:
            if self._is_future(station, dated):
                return self._set_aside(station, dated, Fault.EARLY)
            if self._is_back(station, dated):
                while station.parked:
                    self._set_aside(station, station.parked.popleft(), Fault.EARLY)
            elif not self._is_credible(station, dated, now):
                return self._park(station, dated)
        return self._believe(station, dated)

    def note_record(self, stream: str, now: float) -> None:
        """Note that a stream has sent something, whatever comes of it."""
        self._activity += min(max(now - self._last_record, 0.0), self._grid.latency / 2)
        self._last_record = self._stations[stream].last_record = now

    def is_new(self, stream: str, payload: bytes) -> bool:
        """Whether a record that is being set aside is not a repeat. It is remembered."""
        odd, key = self._stations[stream].odd, _fingerprint(payload)
        if key in odd:
            return False
        odd[key] = None
        if len(odd) > _REMEMBERED:
            del odd[next(iter(odd))]
        return True

    def poll(self, now: float, array_watermark: float | None) -> list[Piece]:
        """Judge the waiting records again. The watermark is None if no station is flowing."""
        self._reached = max(self._reached, min(array_watermark or 0.0, self._end))
        if array_watermark is None and (first := self._first_to_follow(now)):
            self._reached = max(self._reached, first.start)
            for parked in (station.parked for station in self._waiting.values()):
                if parked and parked[0].start <= self._reached + TOLERANCE:
                    parked[0] = parked[0]._replace(believed=True)
        pieces = []
        for station in list(self._waiting.values()):
            pieces += self._review(station, now)
        return pieces

    def seal(self, generations: int) -> list[Piece]:
        """Emit every window before `generations`, complete or not."""
        if generations <= self._sealed:
            return []
        self._sealed, pieces = generations, []
        sealed_until = generations * self._grid.window
        for station in self._stations.values():
            if station.undecided and station.next_index < sealed_until:
                pieces += self._decide(station)
            pieces += station.windows.seal(generations)
        # Relays and receivers go ahead without a minority, whose windows can therefore stay open.
        size = self._grid.window
        empty = [s for s in self._stations.values() if s.next_index <= sealed_until - size]
        counts = Counter(station.cluster for station in empty)
        most = {c for c, count in counts.items() if 2 * count > self._cluster_sizes[c]}
        self._idle = {s.trace.id: s for s in empty if s.cluster in most}
        return pieces

    def seal_unfillable(self, generations: int) -> list[Piece]:
        """Emit the windows before `generations` whose gaps no late record is expected to fill.

        Those are the gaps before a stream's first sample, once that has been its first for the
        latency, and those that jitter or a slip leaves, which are shorter than any of its records.
        """
        if generations <= self._examined:
            return []
        self._examined, grid, pieces = generations, self._grid, list[Piece]()
        for station in self._stations.values():
            if station.windows.next < generations and station.first_index < math.inf:
                settled = self.clock >= station.first_came + grid.latency
                begins = station.first_index if settled else -math.inf
                shortest = min(max(round(2 * MAX_JITTER * grid.rate), 1) + 1, station.shortest)
                pieces += station.windows.seal_unfillable(generations, begins, int(shortest))
        return pieces

    def seal_idle(self, array_completed: int) -> list[Piece]:
        """Where most of a cluster gave nothing for a window, let those stations keep up.

        Their windows are sealed as far as the other stations had come at the previous call, so that
        a station that returns may come a moment after the others.
        """
        if not self._idle:
            return []
        grid, due = self._grid, self._idle_sealed
        pieces = [piece for station in self._idle.values() for piece in station.windows.seal(due)]
        active = [s.windows.next for name, s in self._stations.items() if name not in self._idle]
        # A backlog may be in hand, far ahead of the run's clock.
        present = self._sealed + math.ceil(grid.latency * grid.rate / grid.window) + 1
        room = self.horizon * grid.rate // grid.window
        self._idle_sealed = int(min(median_low(active or [min(array_completed, present)]), room))
        return pieces

    def finish(self) -> list[Piece]:
        """Decide on every record that still waits."""
        pieces = []
        for station in self._waiting.values():
            pieces += self._decide(station)
            while station.parked:
                self._set_aside(station, station.parked.popleft(), Fault.EARLY)
        return pieces

    def cut_short(self, generations: int, newest: float) -> list[Piece]:
        """Seal the windows of a run that stops, whose data reach the time `newest`.

        A station that is within the latency of that time is not missing what it has yet to send.
        """
        grid = self._grid
        end = int(min(generations * grid.window, grid.samples))
        opened = {
            station: station.windows.next * grid.window for station in self._stations.values()
        }
        pieces = self.seal(generations)
        for station, first_open in opened.items():
            sending = (station.state.latest or -math.inf) >= newest - grid.latency
            due = station.next_index if sending else round(newest * grid.rate)
            station.state.undue = max(end - max(due, first_open), 0)
            station.state.missing -= station.state.undue
        return pieces

    @property
    def waiting(self) -> bool:
        """Whether any record is yet to be decided on."""
        return bool(self._waiting)

    def watermarks(self, now: float, patience: float = 0.0) -> list[float]:
        """The watermark of each flowing station; infinite once nothing more is to be awaited.

        After the run's end and the latency, a station's tail is awaited for `patience` seconds, and
        for as long as it is still coming.
        """
        marks, latency = _marks(self._flowing()), self._grid.latency
        if self._end == math.inf:
            return marks
        # With no station on the run's time the clock stands, and only records show time passing.
        present = self.clock if marks else max(self.clock, min(self._last_record, now) + self._lead)
        overdue = present - self._end - latency

        def awaited(station: _Station) -> bool:
            if station.windows.next * self._grid.window >= self._grid.samples:
                return False
            sending = station.state.condition is Condition.LATE and patience > 0
            if sending and now < station.last_record + latency:
                return True
            return overdue < patience * (-math.inf < station.watermark < self._last_sample)

        if any(map(awaited, self._stations.values())):
            return [min(mark, self._end) for mark in marks]
        return [math.inf] * len(self._stations)

    def check_stations(self, now: float, listening_since: float) -> None:
        """Look for silent stations, and at how the stations' clocks stand. Call it now and then."""
        leads = [station.lead for station in self._stations.values() if station.lead > -math.inf]
        self._lead = median_high(leads or [-math.inf])
        for station in self._stations.values():
            quiet = now - max(station.last_record, listening_since) > self._grid.latency
            awaited = station.watermark < min(self.clock, self._last_sample)
            if quiet and awaited and station.state.condition is not Condition.SILENT:
                heard = station.last_record > -math.inf
                if heard or Fault.SILENT not in station.state.faults:
                    self._ledger.count(station.trace.node, Fault.SILENT)
                if heard:
                    station.state.condition = Condition.SILENT

    def true_start_ns(self, now: float) -> int | None:
        """Where the stations that agree with UTC begin, if the run has followed a wrong clock."""
        strays = [
            station.stray
            for station in self._stations.values()
            if station.stray and station.last_record >= station.stray.now + _REORDERING
        ]
        if not strays:
            return None
        flowing = _marks(self._flowing())
        lasting = now > min(stray.now for stray in strays) + PATIENCE
        # A run that works through a backlog is far from UTC too.
        backlog = max(flowing, default=0.0) > self.clock + self._grid.latency
        if flowing and (backlog or not lasting or len(strays) < len(flowing)):
            return None
        return min(stray.record.start_ns for stray in strays)

    def oldest_open_ns(self) -> int:
        """The time at which the oldest window starts that has yet to be emitted."""
        step = self._grid.window * 1e9 / self._grid.rate
        return min(s.trace.start_ns + round(s.windows.next * step) for s in self._stations.values())

    def any_silent(self, since: float) -> bool:
        """Whether any station has sent nothing since then."""
        return any(station.last_record < since for station in self._stations.values())

    # Whether a record's date is believed.

    def _dated(self, station: _Station, record: DataRecord, now: float, utc: float) -> _Dated:
        zero_ns = station.trace.start_ns
        start = (record.start_ns - zero_ns) / 1e9
        end = start + len(record.samples) / self._grid.rate
        return _Dated(record, start, end, now, utc - zero_ns / 1e9)

    def _agrees_with_utc(self, dated: _Dated) -> bool:
        return -TOLERANCE <= dated.utc - dated.end <= max(self._grid.latency, PATIENCE)

    def _is_future(self, station: _Station, dated: _Dated) -> bool:
        """This host's clock may be slow, which the station's or the array's lead on it shows."""
        if self._lead == -math.inf or dated.now + self._lead > dated.utc + self._grid.latency:
            # So far nothing shows that UTC has a bearing on these dates.
            return False
        if station.lead == -math.inf:
            return dated.end > max(dated.utc, dated.now + self._lead) + self._grid.latency / 2
        lasting = dated.now > station.early_since + PATIENCE
        ahead = dated.end - max(dated.utc, dated.now + station.lead, self._reached)
        return ahead > (_LASTING_STEP if lasting else _SMALL_STEP)

    def _is_credible(self, station: _Station, dated: _Dated, now: float) -> bool:
        """Whether a gap before a record is accounted for."""
        grid, leap = self._grid, dated.start - max(self._reached, station.watermark)
        if station.lead == -math.inf and leap <= grid.latency / 2:
            return True
        explained = dated.end <= dated.now + station.last_lead + TOLERANCE
        if explained or dated.start <= station.watermark + _SMALL_STEP:
            return True
        if leap > (grid.latency if self._agrees_with_utc(dated) else TOLERANCE):
            return False
        # In a backlog there is time to see whether the station comes back.
        lasting = bool(station.parked) and station.parked[-1].end >= dated.end + PATIENCE
        needed = dated.start <= self._sealed * grid.window / grid.rate + 1.5 * grid.latency
        return lasting or needed or now > dated.now + _REORDERING

    def _is_back(self, station: _Station, dated: _Dated) -> bool:
        """Whether the parked records would just fill the gap before this one, and are misdated."""
        parked = station.parked
        if not parked or parked[0].believed or dated.start >= parked[-1].end - MAX_JITTER:
            return False
        seconds = sum(other.end - other.start for other in parked)
        return abs(dated.start - station.watermark - seconds) <= MAX_JITTER

    def _note_stray(self, station: _Station, dated: _Dated) -> None:
        known = max(self._reached, station.watermark)
        ahead = dated.start > max(known, dated.now + station.lead) + MAX_STEP
        behind = known > dated.utc + self._grid.latency
        if (ahead or behind) and self._agrees_with_utc(dated):
            station.stray = station.stray or dated

    def _first_to_follow(self, now: float) -> _Dated | None:
        """With no station on the run's time: the parked record that it moves on to, if any."""
        # Strays are for a new run to follow, where one can begin.
        queues = [
            station.parked
            for station in self._waiting.values()
            if station.parked and not (station.stray and now <= station.stray.now + PATIENCE)
        ]
        if not queues:
            return None
        parked = min(queues, key=lambda queue: queue[0].start)
        first, leap = parked[0], parked[0].start - self._reached
        lasting = max(now - first.now, parked[-1].end - first.end) >= PATIENCE
        sure = len(queues) > 1 or leap <= self._grid.latency or self._agrees_with_utc(first)
        return first if (sure or lasting) and leap <= _MAX_LEAP else None

    def _flowing(self) -> list[_Station]:
        """The stations that have samples in hand, or are sending them in time."""
        clock, recently = self.clock, self._activity - self._grid.latency
        # A server may send its backlog station by station, so at first all count as sending.
        if self._last_record < math.inf and 2 * len(self._waiting) <= len(self._stations):
            recently = recently if recently >= 0 else -math.inf
        return [
            station
            for station in self._stations.values()
            if station.watermark > clock
            or (station.last_timely >= recently and not (station.stray or station.parked))
        ]

    def _is_routine(self, station: _Station, record: DataRecord) -> bool:
        """Whether a record goes on from a station with nothing odd in hand, into open windows."""
        start, index = (record.start_ns - station.trace.start_ns) / 1e9, station.next_index
        return (
            record.plain
            and station.trace.id == station.trace.output_id
            and abs(start - station.last_end) <= _STEADY
            and station.watermark == station.last_end
            and abs(start * self._grid.rate - index) < 0.5 - _EXACT * self._grid.rate
            and not (station.parked or station.undecided or station.jittering > 0)
            and start >= station.doubted_until
            and not _is_odd(station, record)
            and station.windows.is_open_from(index)
        )

    # Records that wait.

    def _fits(self, dated: _Dated) -> bool:
        return min(dated.end, self._end) < self.horizon

    def _park(self, station: _Station, dated: _Dated) -> list[Piece]:
        parked, payload = station.parked, dated.record.payload
        may_repeat = parked and dated.start <= parked[-1].start
        if may_repeat and any(payload == other.record.payload for other in parked):
            return []
        if self._is_full(station):
            self._set_aside(station, parked.popleft(), Fault.EARLY)
        # By date, so that a doubtful record holds up no earlier one.
        insort(parked, dated, key=attrgetter("start"))
        self._waiting[station.trace.id] = station
        return []

    def _is_full(self, station: _Station) -> bool:
        parked = station.parked
        held = len(parked) * (parked[-1].end - parked[-1].start) if parked else 0.0
        return held > self.horizon - self.clock

    def _review(self, station: _Station, now: float) -> list[Piece]:
        pieces, parked, undecided = [], station.parked, station.undecided
        if undecided and now > undecided.now + 2 * (undecided.end - undecided.start) + TOLERANCE:
            pieces += self._decide(station)
        while parked:
            first = parked[0]
            if not first.believed and self._is_future(station, first):
                self._set_aside(station, parked.popleft(), Fault.EARLY)
            elif first.believed or self._is_credible(station, first, now):
                if not self._fits(first):
                    station.watermark = max(station.watermark, first.end)
                    break
                pieces += self._accept(station, parked.popleft())
            elif self._has_expired(first, now):
                self._set_aside(station, parked.popleft(), Fault.EARLY)
            else:
                break
        if not parked and not station.undecided:
            del self._waiting[station.trace.id]
        return pieces

    def _has_expired(self, dated: _Dated, now: float) -> bool:
        catching_up = self._reached > self.clock + self._grid.latency
        awaited = self._agrees_with_utc(dated) and dated.start - self._reached <= _MAX_LEAP
        return now > dated.now + PATIENCE + TOLERANCE and not (catching_up or awaited)

    # What becomes of a believed record.

    def _believe(self, station: _Station, dated: _Dated) -> list[Piece]:
        parked = station.parked
        if parked and dated.end > station.watermark:
            # The station is back on its old clock.
            while parked and self._is_refuted(parked[0], dated):
                self._set_aside(station, parked.popleft(), Fault.EARLY)
        if self._fits(dated):
            return self._accept(station, dated)
        station.watermark = max(station.watermark, dated.end)
        return self._park(station, dated._replace(believed=True))

    def _is_refuted(self, parked: _Dated, later: _Dated) -> bool:
        old = later.now > parked.now + _REORDERING
        return old and not (parked.believed or self._agrees_with_utc(parked))

    def _accept(self, station: _Station, dated: _Dated) -> list[Piece]:
        """Find a believed record's place: the next one, or else that of its date."""
        rate = self._grid.rate
        off = dated.start - station.last_end
        jitter = min(MAX_JITTER, (dated.end - dated.start) / 2)
        is_off = _STEADY < abs(off) <= 2 * jitter
        drifts = off * station.was_off > 0 and abs(off) < _MAX_DRIFT * (dated.end - dated.start)
        wanders = is_off and station.was_off and not drifts and abs(off - station.was_off) > _STEADY
        station.jittering = _JITTER_MEMORY if wanders else station.jittering - 1
        station.was_off = off if is_off else 0.0
        pieces = self._decide(station) if station.undecided else []
        skew = abs(dated.start * rate - station.next_index)
        if station.next_index < self._grid.samples and dated.end > station.last_end:
            station.last_end = dated.end
            if is_off and station.jittering <= 0 and MAX_SKEW < skew <= jitter * rate:
                station.undecided, station.watermark = dated, max(station.watermark, dated.end)
                self._waiting[station.trace.id] = station
                return pieces
        return pieces + self._place(station, dated)

    def _decide(self, station: _Station) -> list[Piece]:
        dated, station.undecided = station.undecided, None
        return self._place(station, dated) if dated else []

    def _place(self, station: _Station, dated: _Dated) -> list[Piece]:
        grid, record, state = self._grid, dated.record, station.state
        position, length = dated.start * grid.rate, len(record.samples)
        index, skew = round(position), abs(position - station.next_index)
        jitter = max(min(MAX_JITTER * grid.rate, length / 2), MAX_SKEW)
        fault = None
        if station.lead > -math.inf and skew < min(jitter + 1, max(length - 0.25, 1)):
            if skew <= (jitter if station.jittering > 0 else MAX_SKEW):
                index, fault = station.next_index, Fault.JITTER if skew > MAX_SKEW else None
            else:
                fault = Fault.SLIP
                state.slips += 1
        if index + length <= station.windows.first_sample or index >= grid.samples:
            return self._pass_over(station, dated)
        if dated.start < station.doubted_until and self._is_stepped(station, dated):
            station.stepped = dated.end
            return self._set_aside(station, dated, Fault.OVERLAP)
        samples = record.samples
        if index < station.next_index:
            if fault is None:
                index = _place_of_repeat(station.windows, index, samples, math.ceil(jitter))
            filled, held = station.windows.held(index, length)
            if (np.abs(held - samples) > 0).any() and fault is not Fault.SLIP:
                fault = Fault.OVERLAP
                small = station.watermark - dated.start <= _SMALL_STEP and not filled.all()
                if not small:
                    self._doubt(station, dated)
                    return self._set_aside(station, dated, fault)
            state.repeated += int(np.count_nonzero(filled))
            samples = np.where(filled, np.nan, samples)
            inside = samples[max(station.windows.first_sample - index, 0) :]
            if np.isnan(inside[: int(min(grid.samples - max(index, 0), length))]).all():
                # It is a mere repeat only if the samples that it meets are at hand, and the same.
                same = np.array_equal(held[filled], record.samples[filled], equal_nan=True)
                return [] if same else self._set_aside(station, dated, fault or Fault.OVERLAP)
        late = state.late
        pieces = station.windows.add(index, samples, record.quality)
        if index < station.first_index:
            station.first_index, station.first_came = index, self.clock
        lengths = (len(part.samples) for part in record.parts or [record])
        station.shortest = min(station.shortest, *lengths)
        if state.late > late:
            self._ledger.count(station.trace.node, Fault.LATE)
        if fault:
            self._ledger.count(station.trace.node, fault)
        self._keep(station, record, index == round(position), index, samples, fault)
        self._advance(station, dated, index + length)
        return pieces

    def _advance(self, station: _Station, dated: _Dated, next_index: int) -> None:
        timely = dated.end > self.clock - self._grid.latency
        station.state.condition = Condition.FLOWING if timely else Condition.LATE
        if timely:
            station.last_timely, station.stray = self._activity, None
            station.early_since = math.inf
            self._idle.pop(station.trace.id, None)
        if next_index > station.next_index:
            leapt = dated.start * self._grid.rate > station.next_index + 1
            if leapt and dated.end - dated.now > station.last_lead + TOLERANCE:
                station.lead_before = station.last_lead
            station.next_index, station.last_lead = next_index, dated.end - dated.now
            station.watermark = max(station.watermark, dated.end)
            station.lead = max(station.lead, station.last_lead)
            station.state.latest = next_index / self._grid.rate
            if self._lead == -math.inf:
                self._lead = station.lead

    def _doubt(self, station: _Station, dated: _Dated) -> None:
        """Doubt the clock that has stepped back, unless it was fast and is now set right."""
        was_fast = dated.now + station.last_lead > dated.utc + TOLERANCE
        corrected = was_fast and abs(dated.utc - dated.end) <= _LASTING_STEP
        undone = abs(dated.end - dated.now - station.lead_before) <= TOLERANCE
        if not (corrected or undone) and station.watermark - dated.start > _LASTING_STEP:
            station.stepped, station.doubted_until = dated.end, dated.start + PATIENCE

    def _is_stepped(self, station: _Station, dated: _Dated) -> bool:
        """Whether a record goes on from an overlap, and not from the samples that it overlapped."""
        later = dated.end - dated.now < station.last_lead - TOLERANCE
        backlog = (
            dated.now - (station.watermark - station.last_lead) < (dated.end - dated.start) / 4
        )
        return (later or backlog) and abs(dated.start - station.stepped) <= MAX_JITTER

    def _pass_over(self, station: _Station, dated: _Dated) -> list[Piece]:
        """A server begins with some records from before the time asked, and knows of no end."""
        before = dated.start < self._end - 1 / self._grid.rate
        if dated.end <= 0:
            station.before_since = min(station.before_since, dated.now)
        # A server sends those at once. Any that go on coming once the run has left them behind are
        # the station's own doing.
        lasting = dated.now > station.before_since + _REORDERING
        behind = lasting and self._reached > max(dated.end + self._grid.latency, 0)
        far = dated.end < -MAX_STEP - self._grid.latency and not self._agrees_with_utc(dated)
        if far or (dated.end <= 0 and (behind or station.lead > -math.inf)):
            self._doubt(station, dated)
            return self._set_aside(station, dated, Fault.STALE)
        station.state.outside += 1
        if before:
            self.is_new(station.trace.id, dated.record.payload)
        else:
            station.watermark = max(station.watermark, dated.end)
        return []

    # The ledger's side.

    def _set_aside(self, station: _Station, dated: _Dated, fault: Fault) -> list[Piece]:
        record, early = dated.record, fault is Fault.EARLY
        self._ledger.count(station.trace.node, fault, f"dated {show_time(record.start_ns)}")
        if early:
            station.state.early += len(record.samples)
            station.early_since = min(station.early_since, dated.now)
        station.state.condition = Condition.EARLY if early else Condition.UNUSABLE
        self._keep_aside(station, record, fault)
        return []

    def _keep_aside(self, station: _Station, record: DataRecord, folder: str) -> None:
        self._ledger.kept.append(Kept(record.id, record.start_ns, record.payload, folder))
        if folder != _REWRITTEN:
            self.is_new(record.id, record.payload)

    def _keep(
        self,
        station: _Station,
        record: DataRecord,
        at_its_date: bool,
        index: int,
        samples: Floats,
        fault: Fault | None,
    ) -> None:
        """The archive gets the record itself if it says what was placed, and else those samples."""
        trace, rate = station.trace, self._grid.rate
        whole = samples is record.samples or fault is None
        if at_its_date and whole and record.plain and trace.id == trace.output_id:
            parts = record.parts or [record]
            self._ledger.kept += [Kept(part.id, part.start_ns, part.payload) for part in parts]
            return
        start_ns = trace.start_ns + round(index * 1e9 / rate)
        written = encode_miniseed(
            trace.output_id, start_ns, rate, samples, record.integer, stated=record.quality
        )
        self._ledger.kept.append(Kept(trace.output_id, start_ns, written))
        self._keep_aside(
            station, record, fault or (Fault.LEAP_SECOND if record.leap else _REWRITTEN)
        )


def _marks(stations: list[_Station]) -> list[float]:
    return [max(station.watermark, 0.0) for station in stations]


def _place_of_repeat(windows: Windows, index: int, samples: Floats, reach: int) -> int:
    """The nearest place within `reach` of `index` that has these same samples, or else `index`."""
    length = len(samples)
    _, held = windows.held(index - reach, length + 2 * reach)
    for shift in sorted(range(-reach, reach + 1), key=abs):
        there = slice(reach + shift, reach + shift + length)
        # The run may have begun in the midst of the record.
        inside = np.arange(length) + index + shift >= windows.first_sample
        if inside.any() and np.array_equal(held[there][inside], samples[inside]):
            return index + shift
    return index


def _is_odd(station: _Station, record: DataRecord) -> bool:
    """Whether this same record has been set aside before."""
    return bool(station.odd) and not record.parts and _fingerprint(record.payload) in station.odd


def _fingerprint(payload: bytes) -> int:
    # A server may renumber a record of miniSEED 2, in its first six bytes.
    return hash(payload[6:])
