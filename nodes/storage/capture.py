"""The capture: what one receiver got and when, and where its incarnations began and ended.

Theory of operation. A receiver is a state machine, so its capture fixes which generations it
releases and in which order. `hear_again` plays a capture to a new node and gets the same releases.
A restart and a replay both do that.

Each record is an array: [0, time, bytes] for a packet, [1, time, decodes] for a restart,
[2, time, decodes] for an end before the last generation, and [3, time, cluster, generation, rank]
for word of a bit-exact decode. `decodes` counts those done by then.

A capture with a size limit goes on in segments, and the oldest are deleted. Packets that raised no
rank draw on a token bucket, so that a flood of them neither fills the disk nor pushes out the
packets that a restart needs.

A segment has 4 MB, or a sixteenth of the limit if that is less. The bucket allows a burst of 32 MB,
and then about 16 times the bytes of the signal's own packets. Neither exceeds an eighth of the
limit during the time that a generation is open. Packets beyond the allowance are still counted.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from nodes.deadlines import Deadlines
from nodes.events import Event, Heard, ReadyGeneration, Settled
from nodes.node import Node
from nodes.specs import DecodeSpec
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

_HEARD, _RESTART, _STOP, _SETTLED = range(4)


@dataclass(frozen=True)
class Restart:
    """The receiver was killed after `decodes` decodes, and its decoders began anew."""

    time: float
    decodes: int


@dataclass(frozen=True)
class Stop:
    """The receiver ended for good after `decodes` decodes."""

    time: float
    decodes: int


CaptureEntry: TypeAlias = Heard | Settled | Restart | Stop


def as_record(entry: CaptureEntry) -> list[object]:
    if isinstance(entry, Heard):
        return [_HEARD, float(entry.time), entry.data]
    if isinstance(entry, Settled):
        return [_SETTLED, float(entry.time), entry.cluster, entry.generation, entry.rank]
    return [_RESTART if isinstance(entry, Restart) else _STOP, float(entry.time), entry.decodes]


def read_capture(records: RecordReader) -> Iterator[CaptureEntry]:
    """Yield the entries that make sense. The others are added to `records.damaged`."""
    latest = 0.0
    for record in records:
        match record:
            case [int(kind), float(time), bytes(data)] if kind == _HEARD and math.isfinite(time):
                latest = max(latest, time)
                yield Heard(latest, data)
            case [int(kind), float(time), int(decodes)] if kind in (_RESTART, _STOP):
                yield (Restart if kind == _RESTART else Stop)(time, decodes)
            case [int(kind), float(time), int(cluster), int(generation), int(rank)] if (
                kind == _SETTLED and math.isfinite(time) and min(cluster, generation, rank) >= 0
            ):
                latest = max(latest, time)
                yield Settled(latest, cluster, generation, rank)
            case _:
                records.damaged += 1


def hear_again(
    node: Node, records: RecordReader, until: float = -math.inf
) -> Iterator[ReadyGeneration]:
    """Play a capture to a receiver, let time pass `until` then, and yield what it releases."""

    def releases(events: Iterable[Event]) -> Iterator[ReadyGeneration]:
        return (event for event in events if isinstance(event, ReadyGeneration))

    def pass_time(time: float) -> Iterator[ReadyGeneration]:
        # Deadline by deadline, so that a long silence is not held in memory all at once.
        while (due := node.next_deadline()) is not None and due <= time and not node.finished:
            yield from releases(node.on_time(due))

    for entry in read_capture(records):
        if isinstance(entry, Heard | Settled):
            yield from pass_time(entry.time)
            yield from releases(node.on_heard(entry))
    yield from pass_time(until)


def start_time(segment: Path) -> float:
    """When a segment's first packet came."""
    entries = read_capture(RecordReader(segment))
    return next((e.time for e in entries if isinstance(e, Heard | Settled)), math.inf)


def last_time(records: RecordReader) -> float:
    """The latest signal time at which the receiver is known to have been there."""
    times = (entry.time for entry in read_capture(records))
    return max(filter(math.isfinite, times), default=0.0)


def first_whole_generation(capture: Path, manifest: Manifest, spec: DecodeSpec) -> int:
    """The first generation of which a capture still holds every packet."""
    parts = segments(capture)
    if not parts or parts[0].first == 0 or (time := start_time(parts[0].path)) == math.inf:
        return 0
    return manifest.ended(time + Deadlines.of(manifest, spec).lead)


class CaptureWriter:
    """Appends to a capture, and deletes its oldest segments to stay within the limit."""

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
        deadlines = Deadlines.of(manifest, spec)
        within_limit = self._limit / 8 / (deadlines.lead + deadlines.lifetime)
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
