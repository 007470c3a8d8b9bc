"""The sink that gives a receiver's waveforms to its SeedLink server and its SDS archive.

It cuts each version into one window for each stream, whose records both outputs share. The archive
takes every window that changed. SeedLink clients can rank a bit-exact window above an estimate, but
not one estimate above another, so they get only the first and the final estimate of a window.

SeisComP drops a record that is older than the last, and keeps the first of two copies. Under
`in_order`, a reorder buffer therefore holds each window until it can no longer change and all
earlier ones of its stream are out. Streams do not wait for each other. The ring says what has been
served, so nothing goes out twice after a restart, and the journal gives back what was held.
A session that is stopped sends its open windows as they are. The next session may fill their gaps,
so once the outlet knows of the stop, a window with gaps no longer counts as one that cannot change.

The outlet also keeps the ring's watermark: the time before which every window has had its first
version, or under `in_order` its last. A client's time window ends when the watermark passes it.

A client that has not yet been sent a window's first version gets only the second. Counts are
Steim2, or 32-bit integers where a difference exceeds 30 bits.
"""

import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np

from gfcore.decoders.base import Status
from nodes.deadlines import Deadlines
from nodes.miniseed import StreamWindow
from nodes.results import Version
from nodes.seedlink.address import Address
from nodes.seedlink.ring import Ring, ring_file
from nodes.seedlink.server import SeedLinkServer
from nodes.specs import DecodeSpec
from nodes.storage.archive import Archive
from nodes.storage.recorder import read_journal
from nodes.wire.manifest import ArrayManifest


class _ReorderBuffer:
    """Puts one stream's windows in order. `next` is the generation that it waits for."""

    def __init__(self) -> None:
        self.next = 0
        #: By generation: the best version so far, and whether it is the last.
        self._held: dict[int, tuple[StreamWindow, bool]] = {}

    def add(self, generation: int, window: StreamWindow, last: bool) -> None:
        if generation >= self.next:
            # A copy, or it would keep the samples of its whole cluster.
            self._held[generation] = replace(window, samples=window.samples.copy()), last

    def take(self, dropped: int) -> Iterator[StreamWindow]:
        """The windows whose turn has come. Nothing more comes for those before `dropped`."""
        if self.next < dropped:
            for generation in sorted(each for each in self._held if each < dropped):
                yield self._held.pop(generation)[0]
            self.next = dropped
        while self.next in self._held and self._held[self.next][1]:
            yield self._held.pop(self.next)[0]
            self.next += 1


class Outlet:
    """Serves on `address` and archives in `archive`, if they are given, while it is entered.

    With a `journal`, the ring is kept beside it, and a restart goes on from the same numbers.
    With a `gain`, samples are multiplied by it and go out as integers.
    """

    def __init__(
        self,
        manifest: ArrayManifest,
        spec: DecodeSpec,
        address: Address | None,
        archive: Path | None = None,
        journal: Path | None = None,
        gain: float | None = None,
    ) -> None:
        self._manifest = manifest
        self._deadlines = Deadlines.of(manifest, spec)
        self._address = address
        self._journal = journal
        self._gain = gain
        self._archive = Archive(archive) if archive else None
        #: Under `in_order`, a buffer for each trace.
        self._buffers = [_ReorderBuffer() for _ in manifest.traces if spec.in_order]
        self._server: SeedLinkServer | None = None
        self._exits = AsyncExitStack()
        self._lock = threading.Lock()
        self._open = self._stopping = False
        #: The first generation that a cluster has yet to release, and who has released the rest.
        self._unsettled = 0
        self._released: defaultdict[int, set[int]] = defaultdict(set)

    async def __aenter__(self) -> Self:
        journal = self._journal
        async with AsyncExitStack() as exits:
            if self._address:
                file = exits.enter_context(ring_file(journal and journal.with_suffix(".ring")))
                ring = Ring([trace.output_id for trace in self._manifest.traces], file)
                for versions in read_journal(journal) if journal and self._buffers else ():
                    self._serve_in_order(versions, ring)
                self._server = await exits.enter_async_context(SeedLinkServer(self._address, ring))
            self._exits, self._open = exits.pop_all(), True
        return self

    async def __aexit__(self, *_: object) -> None:
        with self._lock:
            self._open = False
        await self._exits.aclose()

    @property
    def address(self) -> Address | None:
        """Where it serves."""
        return self._server.address if self._server else None

    def on_stopping(self) -> None:
        """Note that the windows that come from now on may have been cut short by a stop."""
        self._stopping = True

    def publish(self, versions: Sequence[Version]) -> None:
        """Send out one decode. Any thread may call this, and a repeat changes nothing."""
        with self._lock:
            if not self._open:
                return
            windows = [
                (version, source, self._window(version, source))
                for version in versions
                for source in range(len(version.status))
            ]
            if self._server and self._buffers:
                self._serve_in_order(versions, self._server.ring)
                self._server.wake()
            elif self._server:
                for version, source, window in windows:
                    if _is_served(version, source):
                        self._server.ring.add(window)
                self._move_watermark(versions, self._server.ring)
                self._server.wake()
            if self._archive:
                for version, source, window in windows:
                    if version.changed[source]:
                        self._archive.write(window)

    def _window(self, version: Version, source: int) -> StreamWindow:
        manifest, gain = self._manifest, self._gain
        trace, samples = manifest.trace(version.cluster, source), version.samples[source]
        start_ns = manifest.time_ns(trace, manifest.span(version.generation).start)
        values = (samples, trace.whole) if gain is None else (gain * samples, True)
        estimated = not version.status[source].bit_exact
        stated = version.qualities[source] if version.qualities else None
        return StreamWindow(trace.output_id, start_ns, manifest.rate, *values, estimated, stated)

    def _serve_in_order(self, versions: Sequence[Version], ring: Ring) -> None:
        for version in versions:
            dropped = self._deadlines.count_past(version.ready)
            for source, trace in enumerate(self._manifest.clusters[version.cluster]):
                last = version.final or version.status[source].bit_exact
                if self._stopping and np.isnan(version.samples[source]).any():
                    last = False
                self._buffers[trace].add(version.generation, self._window(version, source), last)
                for window in self._buffers[trace].take(dropped):
                    ring.add_new(window)
        self._settle(min(buffer.next for buffer in self._buffers), ring)

    def _move_watermark(self, versions: Sequence[Version], ring: Ring) -> None:
        manifest = self._manifest
        for version in versions:
            self._released[version.generation].add(version.cluster)
            # Generations whose timeout had passed are out, even those released before a restart.
            passed = self._deadlines.count_released(version.ready) - 1
            self._unsettled = max(self._unsettled, passed)
        while len(self._released.get(self._unsettled, ())) == manifest.cluster_count:
            self._unsettled += 1
        for generation in [g for g in self._released if g < self._unsettled]:
            del self._released[generation]
        self._settle(self._unsettled, ring)

    def _settle(self, generations: int, ring: Ring) -> None:
        if generations:
            settled = self._manifest.span(generations - 1).stop
            ring.settled_ns = self._manifest.time_ns(self._manifest.traces[0], settled)


def _is_served(version: Version, source: int) -> bool:
    """Whether a window goes to SeedLink clients: if it is bit-exact, the first, or the last."""
    if version.status[source].bit_exact:
        return version.changed[source]
    return version.number == 1 or version.replaces[source] is Status.LOST or version.final
