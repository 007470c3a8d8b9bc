"""A receiver's way out for decoded waveforms: its SeedLink server and its SDS archive."""

import asyncio
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack
from dataclasses import replace
from pathlib import Path
from typing import Self

from nodes.results import Result
from nodes.seedlink.address import Address
from nodes.seedlink.ring import Ring, ring_file
from nodes.seedlink.server import ClientCounts, SeedLinkServer
from nodes.specs import DecodeSpec
from nodes.storage.archive import Archive
from nodes.storage.miniseed import StreamWindow
from nodes.wire.manifest import ArrayManifest


class Outlet:
    """Serves on `address` and archives in `archive`, if they are given, while it is entered.

    With a file for its `ring`, a later life of the receiver goes on from the same sequence numbers.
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
        self._timeout = spec.timeout
        self._address = address
        self._ring_path = ring
        self._gain = gain
        reach = 2 * (manifest.due(0) + spec.timeout) + spec.backfill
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

    def state(self) -> ClientCounts:
        return replace(self._server.counts) if self._server else ClientCounts()

    def publish(self, results: Sequence[Result]) -> None:
        """Send out one decode. Any thread may call this, and a repeat changes nothing."""
        with self._lock:
            if not self._open or not (self._server or self._archive):
                return
            windows = [(window, r) for r in results for window in self._windows(r)]
            if self._server:
                for window, result in windows:
                    self._server.ring.add(window, result.final)
                self._settle(results, self._server.ring)
                self._server.wake()
            if self._archive:
                for window, _ in windows:
                    self._archive.write(window)

    def _windows(self, result: Result) -> Iterator[StreamWindow]:
        manifest, gain = self._manifest, self._gain
        first = manifest.span(result.generation).start
        for source, samples in enumerate(result.samples if gain is None else gain * result.samples):
            trace = manifest.trace(result.cluster, source)
            place = trace.output_id, manifest.time_ns(trace, first), manifest.rate
            estimated = not result.status[source].bit_exact
            yield StreamWindow(*place, samples, trace.whole or gain is not None, estimated)

    def _settle(self, results: Sequence[Result], ring: Ring) -> None:
        """Tell the ring how far every window is out, so that it can end time windows."""
        manifest = self._manifest
        for result in results:
            self._released[result.generation].add(result.cluster)
            # Generations whose timeout had passed are out, even if an earlier life released them.
            passed = manifest.ended(result.ready - self._timeout - manifest.latency) - 1
            self._unsettled = max(self._unsettled, passed)
        while len(self._released.get(self._unsettled, ())) == manifest.cluster_count:
            self._unsettled += 1
        for generation in [g for g in self._released if g < self._unsettled]:
            del self._released[generation]
        if self._unsettled:
            settled = manifest.span(self._unsettled - 1).stop
            ring.settled_ns = manifest.time_ns(manifest.traces[0], settled)
