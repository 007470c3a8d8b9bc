"""A host's live input: one connection, which it keeps up, for all its sensors."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import aclosing
from pathlib import Path

from gfcore.arrays import Floats
from nodes.seedlink.address import Address
from nodes.signals.live.assembler import Assembler, Grid, Piece
from nodes.signals.live.station import StationState
from nodes.signals.live.upstream import Upstream, UpstreamError, requests
from nodes.signals.segments import Codes
from nodes.storage.archive import Archive
from nodes.storage.miniseed import StreamWindow

#: Seconds between looks at what waits for room, or for the other stations.
POLL = 0.02
#: Seconds before connecting again: at first, and at most.
FIRST_RETRY, LAST_RETRY = 0.1, 5.0
#: The same for asking again for stations that are silent, which the server may not have known.
FIRST_ASKING, LAST_ASKING = 10.0, 600.0
#: Seconds after a record, or a handshake, for which a server may be in the midst of a backlog.
_STILL_SENDING = 2.0
#: Seconds for which a server may be away before its stations count as silent.
_BRIEF_OUTAGE = 60.0
#: Seconds after which a window is written to disk, so that this does not delay it on its way.
_KEEPING_DELAY = 0.2


class Intake:
    """Calls `on_window(node, generation, samples)` once for every window, in any order.

    `streams` gives each node's stream id, and the time of its sample 0. `has_room(generation)` says
    whether a window can be taken yet. All that comes is kept in `folder`, as an SDS archive.
    """

    def __init__(
        self,
        address: Address,
        streams: Mapping[str, tuple[str, int]],
        grid: Grid,
        on_window: Callable[[str, int, Floats], None],
        has_room: Callable[[int], bool],
        first: int = 0,
        folder: Path | None = None,
    ) -> None:
        #: Why there is no connection, while there is none.
        self.outage: str | None = None
        #: How often a connection that had brought records was lost.
        self.outages = 0
        self._streams = streams
        self._grid = grid
        self._on_window = on_window
        self._assembler = Assembler(streams, grid, has_room, first)
        codes = (Codes(*name.split(".")) for name, _ in streams.values())
        self._upstream = Upstream(address, requests(codes))
        self._archive = Archive(folder) if folder else None
        self._unkept: deque[tuple[float, list[Piece]]] = deque()
        self._asking = FIRST_ASKING

    async def run(self) -> None:
        """Take records in until cancelled."""
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._stay_connected())
                while True:
                    await asyncio.sleep(POLL)
                    self._hand_over(self._assembler.poll())
                    self._keep(time.monotonic() - _KEEPING_DELAY)
        finally:
            self._keep(math.inf)
            if self._archive:
                self._archive.close()

    def seal(self, generations: int) -> None:
        """Hand over every window before `generations`, as it is."""
        self._hand_over(self._assembler.seal(generations))

    def follow(self, generations: int) -> None:
        """Note how many windows the whole array's median station has completed."""
        upstream = self._upstream
        # Silence says nothing of the stations while their server is away, or only just back.
        patience = _BRIEF_OUTAGE if upstream.active is None else _STILL_SENDING
        informed = time.monotonic() > upstream.changed + patience
        self._assembler.array_lead = generations if informed else 0

    @property
    def fetching(self) -> bool:
        """Whether samples that are missing may yet come: the server is away, or still sending."""
        active = self._upstream.active
        return active is None or time.monotonic() < active + _STILL_SENDING

    def frontiers(self) -> list[float]:
        """How far each flowing station has come, in signal seconds; infinite once at the end."""
        return self._assembler.frontiers(time.monotonic())

    def states(self) -> dict[str, StationState]:
        return self._assembler.states(time.monotonic())

    async def _stay_connected(self) -> None:
        retry = FIRST_RETRY
        while True:
            needed = self._assembler.needed_from_ns()
            try:
                await self._read(needed)
            except UpstreamError as error:
                progressed = self._assembler.needed_from_ns() > needed
                self.outages += self.outage is None and progressed
                self.outage = str(error)
                retry = FIRST_RETRY if progressed else min(2 * retry, LAST_RETRY)
                await asyncio.sleep(retry)

    async def _read(self, start_ns: int) -> None:
        """Read one connection, until it is time to ask again for silent stations."""
        assembler, since = self._assembler, time.monotonic()
        look = since + self._asking + self._grid.latency
        # A sample earlier, for where drift may have put it.
        blocks = self._upstream.blocks(start_ns - round(1e9 / self._grid.rate))
        async with aclosing(blocks):
            async for block in blocks:
                self.outage = None
                while assembler.must_wait(block, time.monotonic()):
                    await asyncio.sleep(POLL)
                now = time.monotonic()
                self._hand_over(assembler.add(block, now, time.time()))
                if now > look:
                    if assembler.unheard(since):
                        self._asking = min(2 * self._asking, LAST_ASKING)
                        return
                    look = math.inf

    def _hand_over(self, pieces: list[Piece]) -> None:
        grid = self._grid
        for piece in pieces:
            if not piece.late:
                self._on_window(piece.node, piece.first // grid.window, piece.samples)
        if self._archive and pieces:
            self._unkept.append((time.monotonic(), pieces))

    def _keep(self, before: float) -> None:
        """Write what was handed over before a moment."""
        rate = self._grid.rate
        while self._archive and self._unkept and self._unkept[0][0] < before:
            for node, first, samples, whole, _ in self._unkept.popleft()[1]:
                name, origin_ns = self._streams[node]
                start_ns = origin_ns + round(first * 1e9 / rate)
                self._archive.write(StreamWindow(name, start_ns, rate, samples, whole))
