"""The sink that gives a receiver's waveforms to its SeedLink server and its SDS archive.

It cuts each version into one window for each stream, whose records both outputs share. The archive
takes every window that changed. SeedLink clients can rank a bit-exact window above an estimate, but
not one estimate above another, so they get only the first and the final estimate of a window.

The outlet also keeps the ring's watermark: the time before which every window has had its first
version. A client's time window ends when the watermark passes it.

A client that has not yet been sent a window's first version gets only the second. Counts are
Steim2, or 32-bit integers where a difference exceeds 30 bits.
"""

import asyncio
import threading
from collections import defaultdict
from collections.abc import Sequence
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Self

from gfcore.decoders.base import Status
from nodes.deadlines import Deadlines
from nodes.miniseed import StreamWindow
from nodes.results import Version
from nodes.seedlink.address import Address
from nodes.seedlink.ring import Ring, ring_file
from nodes.seedlink.server import SeedLinkServer
from nodes.specs import DecodeSpec
from nodes.storage.archive import Archive
from nodes.wire.manifest import ArrayManifest


class Outlet:
    """Serves on `address` and archives in `archive`, if they are given, while it is entered.

    With a file for its `ring`, a restarted receiver goes on from the same sequence numbers.
    With a `gain`, samples are multiplied by it and go out as integers.
    """

    def __init__(
        self,
        manifest: ArrayManifest,
        spec: DecodeSpec,
        address: Address | None,
        archive: Path | None = None,
        ring: Path | None = None,
        gain: float | None = None,
    ) -> None:
        self._manifest = manifest
        self._deadlines = deadlines = Deadlines.of(manifest, spec)
        self._address = address
        self._ring_path = ring
        self._gain = gain
        # The newest window may be one that has just opened, and it ends a window's length later.
        reach = deadlines.lead + deadlines.lifetime + manifest.window_end(0)
        self._archive = Archive(archive, reach) if archive else None
        self._server: SeedLinkServer | None = None
        self._exits = AsyncExitStack()
        self._lock = threading.Lock()
        self._open = False
        #: The first generation that a cluster has yet to release, and who has released the rest.
        self._unsettled = 0
        self._released: defaultdict[int, set[int]] = defaultdict(set)

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as exits:
            if self._archive:
                exits.push_async_callback(asyncio.to_thread, self._archive.close)
            if self._address:
                file = exits.enter_context(ring_file(self._ring_path))
                ring = Ring([trace.output_id for trace in self._manifest.traces], file)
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
            if self._server:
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
        if self._unsettled:
            settled = manifest.span(self._unsettled - 1).stop
            ring.settled_ns = manifest.time_ns(manifest.traces[0], settled)


def _is_served(version: Version, source: int) -> bool:
    """Whether a window goes to SeedLink clients: if it is bit-exact, the first, or the last."""
    if version.status[source].bit_exact:
        return version.changed[source]
    return version.number == 1 or version.replaces[source] is Status.LOST or version.final
