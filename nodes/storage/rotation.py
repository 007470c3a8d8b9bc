"""Keeps a capture within its size, and says what can be had from one that has lost its start."""

import math
from collections import deque
from pathlib import Path

from nodes.events import Heard, Settled
from nodes.specs import DecodeSpec
from nodes.storage.capture import CaptureEntry, as_record, read_capture
from nodes.storage.records import RecordReader, RecordWriter, segments
from nodes.wire.manifest import Manifest

MEGABYTE = 10**6
#: Megabytes, for a live source with no `capture_limit`.
LIVE_LIMIT = 1024
#: A restart reads at least one segment again, and a listing of the folder grows with their number.
SEGMENT_BYTES = 4 * MEGABYTE
#: Packets that raise no rank are kept up to a burst of this many bytes, and then at this many
#: times the rate of the signal's own packets.
SPARE_BURST, SPARE_RATE = 32 * MEGABYTE, 16


def open_for(manifest: Manifest, spec: DecodeSpec) -> tuple[float, float]:
    """How long before its window's end, and after it, a receiver takes a generation's packets."""
    return manifest.due(0) + spec.timeout, manifest.latency + spec.timeout + spec.backfill


def start_time(segment: Path) -> float:
    """When a segment's first packet came."""
    entries = read_capture(RecordReader(segment))
    return next((e.time for e in entries if isinstance(e, Heard | Settled)), math.inf)


def first_whole_generation(capture: Path, manifest: Manifest, spec: DecodeSpec) -> int:
    """The first generation of which a capture still holds every packet."""
    parts = segments(capture)
    if not parts or parts[0].first == 0 or (time := start_time(parts[0].path)) == math.inf:
        return 0
    return manifest.ended(time + open_for(manifest, spec)[0])


class CaptureWriter:
    """Deletes the oldest segments to stay within the limit.

    Packets that raised no rank have an allowance, so that a flood of them neither fills the disk
    nor pushes out the packets that a restart needs.
    """

    def __init__(self, path: Path, manifest: Manifest, spec: DecodeSpec, buffered: bool) -> None:
        self._writer = RecordWriter(path, buffered)
        self._limit = MEGABYTE * (spec.capture_limit or (LIVE_LIMIT if manifest.live else math.inf))
        #: The finished segments and their sizes, oldest first.
        self._old = deque((part.path, part.path.stat().st_size) for part in segments(path)[:-1])
        self._segment_bytes = min(SEGMENT_BYTES, self._limit / 16)
        self._burst = self._allowance = min(SPARE_BURST, self._limit / 8)
        signal = sum(
            # Two bytes for each symbol and coefficient, and a header.
            (n := manifest.sources(cluster, 0)) * (2 * (manifest.length(cluster, 0) + n) + 64)
            for cluster in range(manifest.cluster_count)
        )
        within_limit = self._limit / 8 / sum(open_for(manifest, spec))
        self._refill = min(SPARE_RATE * signal / manifest.window_end(0), within_limit)
        self._refilled = 0.0

    def write(self, entry: CaptureEntry) -> None:
        if self._writer.size >= self._segment_bytes and self._limit < math.inf:
            self._rotate()
        self._writer.write(as_record(entry))

    def write_spare(self, heard: Heard) -> None:
        """Write a packet that raised no rank, if the allowance covers it."""
        earned = self._refill * max(heard.time - self._refilled, 0.0)
        self._allowance, self._refilled = min(self._allowance + earned, self._burst), heard.time
        # With the record's framing, or empty messages would be free.
        if (cost := len(heard.data) + 32) <= self._allowance:
            self._allowance -= cost
            self.write(heard)

    def flush(self) -> None:
        self._writer.flush()

    def close(self) -> None:
        self._writer.close()

    def _rotate(self) -> None:
        self._old.append((self._writer.segment, self._writer.size))
        self._writer.rotate()
        # The new segment may overrun its size by a record.
        room = self._limit - 2 * self._segment_bytes
        while self._old and sum(size for _, size in self._old) > room:
            self._old.popleft()[0].unlink(missing_ok=True)
