"""Puts an array's records on the run's sample grid. It has no I/O, and is told the time.

A station is waited for until its window is sealed. One that gave nothing for that window is excused
until a record of it comes in time, so that it holds up the others only once.

A record beyond the room that the run has is parked. If most stations are there, the data have a
long gap and the run's clock follows; a lone one has a wrong clock, and its records are dropped.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from statistics import median_low
from typing import NamedTuple

import numpy as np

from gfcore.arrays import Floats
from nodes.signals.live.blocks import Block, same_rate
from nodes.signals.live.station import Condition, Station, StationState

#: Records parked for each station, and how many in a row show that their time is no glitch.
MAX_PARKED, _CONVINCING = 16, 3
#: Seconds ahead of UTC, and of the run, beyond which no number of records is believed.
_MAX_LEAP = 86_400.0


@dataclass(frozen=True)
class Grid:
    rate: float
    window: int
    #: The samples in the run, if it has an end.
    samples: int | None
    #: Seconds after a window's end at which it is sealed.
    latency: float


class Piece(NamedTuple):
    """Samples of one node, from an index on the grid."""

    node: str
    first: int
    samples: Floats
    whole: bool
    #: Whether they came after their window had gone. Otherwise they are a window.
    late: bool = False


@dataclass
class _Seat:
    node: str
    #: The time of its sample 0.
    start_ns: int
    station: Station
    #: The sample after its newest one.
    reached: int
    whole: bool = True
    #: When its last record came, and when the last one that was in time.
    heard: float = -math.inf
    flowed: float = -math.inf
    parked: deque[Block] = field(default_factory=deque)
    #: How many of its latest records in a row were parked.
    streak: int = 0


class Assembler:
    """`streams` gives each node's stream id, and the time of its sample 0.

    `has_room` says whether a generation's windows can be taken yet. That bounds memory.
    """

    def __init__(
        self,
        streams: Mapping[str, tuple[str, int]],
        grid: Grid,
        has_room: Callable[[int], bool],
        first: int = 0,
    ) -> None:
        self._grid = grid
        self._has_room = has_room
        self._seats = {
            name: _Seat(node, start, Station(grid.window, first, grid.samples), first * grid.window)
            for node, (name, start) in streams.items()
        }
        #: The windows that most stations have completed, those of other hosts included.
        self.array_lead = 0
        self._sealed = self._lead = first
        self._first_heard, self._last_flowed = math.inf, -math.inf
        self._excused: dict[str, _Seat] = {}
        self._parking: dict[str, _Seat] = {}

    def must_wait(self, block: Block, now: float) -> bool:
        """Whether a record has no room because the run has yet to work through a backlog."""
        grid, seat = self._grid, self._seats.get(block.id)
        if seat is None or self._fits(seat, block):
            return False
        level = (self._sealed + 2) * grid.window / grid.rate + grid.latency
        return median_low(self.frontiers(now) or [0.0]) > level

    def add(self, block: Block, now: float, utc: float) -> list[Piece]:
        """Take a record that came at `now` on a steady clock, and at `utc`."""
        seat = self._seats.get(block.id)
        if seat is None:
            return []
        state, grid = seat.station.state, self._grid
        state.records += 1
        seat.heard, self._first_heard = now, min(self._first_heard, now)
        if not same_rate(block.rate, grid.rate):
            state.unusable += 1
            return []
        state.latency = utc - block.start_ns / 1e9 - len(block.samples) / grid.rate
        if self._fits(seat, block):
            seat.streak = 0
            return self._unpark(seat) + self._take(seat, block)
        ahead = (self._position(seat, block) - self._sealed * grid.window) / grid.rate
        if min(ahead, -state.latency) > _MAX_LEAP:
            state.early += len(block.samples)
            return []
        seat.parked.append(block)
        seat.streak += 1
        self._parking[seat.node] = seat
        if len(seat.parked) > MAX_PARKED:
            state.early += len(seat.parked.popleft().samples)
        return []

    def seal(self, generations: int) -> list[Piece]:
        """Hand over every window before `generations`, as it is."""
        if generations <= self._sealed:
            return []
        pieces = self.poll()
        self._sealed = generations
        for seat in self._seats.values():
            sealed = self._pieces(seat, seat.station.seal(generations))
            empty = bool(sealed) and np.isnan(sealed[-1].samples).all()
            if empty and seat.reached <= generations * self._grid.window:
                self._excused[seat.node] = seat
            pieces += sealed
        return pieces

    def poll(self) -> list[Piece]:
        """Take in what now has room, and seal excused stations as far as most others have come.

        That is as far as they were at the call before, so that a station that returns may come a
        moment after the others.
        """
        pieces = [piece for seat in list(self._parking.values()) for piece in self._unpark(seat)]
        if self._excused:
            for seat in self._excused.values() if self._has_room(self._lead - 1) else ():
                pieces += self._pieces(seat, seat.station.seal(self._lead))
            awaited = [s.station.next for s in self._seats.values() if s.node not in self._excused]
            # Other hosts may have a backlog in hand, far ahead of the run's clock.
            grid = self._grid
            now = self._sealed + math.ceil(grid.latency * grid.rate / grid.window) + 1
            self._lead = median_low(awaited or [min(self.array_lead, now)])
        return pieces

    def frontiers(self, now: float) -> list[float]:
        """How far each flowing station has come, in signal seconds; infinite once at the end."""
        grid, reached = self._grid, []
        for seat in self._seats.values():
            if seat.parked and seat.streak >= _CONVINCING:
                reached.append(
                    self._position(seat, seat.parked[-min(seat.streak, len(seat.parked))])
                )
            elif self._flowing(seat, now):
                reached.append(seat.reached)
        end = grid.samples or math.inf
        return [math.inf if sample >= end else sample / grid.rate for sample in reached]

    def needed_from_ns(self) -> int:
        """The time at which the oldest window starts that has yet to be handed over."""
        step = self._grid.window * 1e9 / self._grid.rate
        return min(s.start_ns + round(s.station.next * step) for s in self._seats.values())

    def unheard(self, since: float) -> bool:
        """Whether any stream has sent nothing since then."""
        return any(seat.heard < since for seat in self._seats.values())

    def states(self, now: float) -> dict[str, StationState]:
        return {
            seat.node: replace(seat.station.state, condition=self._condition(seat, now))
            for seat in self._seats.values()
        }

    def _take(self, seat: _Seat, block: Block) -> list[Piece]:
        grid, index = self._grid, seat.station.place(self._position(seat, block))
        end = index + len(block.samples)
        seat.whole, seat.reached = block.whole, max(seat.reached, end)
        seat.station.state.latest = seat.reached / grid.rate
        if end > self._sealed * grid.window:
            seat.flowed = seat.heard
            self._last_flowed = max(self._last_flowed, seat.heard)
            self._excused.pop(seat.node, None)
        windows, late = seat.station.add(index, block.samples)
        pieces = self._pieces(seat, windows)
        for span in late:
            samples = block.samples[span.start - index : span.stop - index]
            pieces.append(Piece(seat.node, span.start, samples, seat.whole, late=True))
        return pieces

    def _unpark(self, seat: _Seat) -> list[Piece]:
        pieces = []
        for block in [block for block in seat.parked if self._fits(seat, block)]:
            seat.parked.remove(block)
            pieces += self._take(seat, block)
        if not seat.parked:
            self._parking.pop(seat.node, None)
        return pieces

    def _fits(self, seat: _Seat, block: Block) -> bool:
        grid, start = self._grid, self._position(seat, block)
        # One sample more, for where its station's drift may put it.
        last = min(start + len(block.samples) + 1, (grid.samples or math.inf) - 1)
        return last < max(start, self._sealed * grid.window) or self._has_room(
            int(last // grid.window)
        )

    def _position(self, seat: _Seat, block: Block) -> float:
        return (block.start_ns - seat.start_ns) * self._grid.rate / 1e9

    def _flowing(self, seat: _Seat, now: float) -> bool:
        latency = self._grid.latency
        if seat.node in self._excused:
            return False
        if seat.flowed == -math.inf:
            # A server may send its backlog station by station.
            return now < self._first_heard + latency
        # Against the newest record and not against now, so that an outage changes nothing.
        recent = seat.flowed >= self._last_flowed - latency
        return recent or seat.reached > self._sealed * self._grid.window

    def _condition(self, seat: _Seat, now: float) -> Condition:
        state, excused = seat.station.state, seat.node in self._excused
        if not state.records:
            return Condition.WAITING
        if now - seat.heard > self._grid.latency or (excused and seat.heard == seat.flowed):
            return Condition.SILENT
        if seat.heard == seat.flowed or not (excused or seat.streak):
            return Condition.FLOWING
        return Condition.EARLY if seat.streak else Condition.LATE

    def _pieces(self, seat: _Seat, windows: Iterable[tuple[int, Floats]]) -> list[Piece]:
        size = self._grid.window
        return [Piece(seat.node, g * size, samples, seat.whole) for g, samples in windows]
