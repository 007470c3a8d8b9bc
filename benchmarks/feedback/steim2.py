"""The baseline: Steim2 in 512-byte miniSEED records, under selective repeat.

It is given every advantage that is plausible. Records need no further header, and the sender
learns of a loss at once and for nothing.
"""

import heapq
from dataclasses import dataclass

import numpy as np

from broker.links import Link, LinkSpec
from gfcore.arrays import Floats
from nodes.miniseed import encode_miniseed

RECORD_BYTES = 512
#: Where a record's header counts its samples.
_COUNT = slice(30, 32)


@dataclass(frozen=True)
class Record:
    sensor: int
    start: int
    stop: int


def records(counts: Floats, flush: int | None = None) -> list[Record]:
    """The records of (N, T) counts: each full, or closed early once it has `flush` samples."""
    made = []
    for sensor, row in enumerate(counts):
        start = 0
        while start < len(row):
            # No record holds more than this, so the first is as full as it can be.
            data = encode_miniseed("XX.A..HHZ", 0, 100.0, row[start:][: flush or 800], True)
            made.append(Record(sensor, start, start + int.from_bytes(data[_COUNT])))
            start = made[-1].stop
    return made


def ideal_bytes(counts: Floats, loss: float) -> float:
    return RECORD_BYTES * len(records(counts)) / (1 - loss)


def arrivals(
    counts: Floats, rate: float, spec: LinkSpec, seed: int, flush: int | None, newest_first: bool
) -> Floats:
    """(N, T): when each sample has crossed a link with a rate."""
    assert spec.rate
    link, now = Link(spec, seed, "relay", "receiver"), 0.0
    unmade = sorted(records(counts, flush), key=lambda record: -record.stop)
    queue: list[tuple[int, int, Record]] = []
    times = np.empty(counts.shape)
    while unmade or queue:
        if not queue:
            now = max(now, unmade[-1].stop / rate)
        while unmade and unmade[-1].stop / rate <= now:
            record = unmade.pop()
            heapq.heappush(
                queue, (-record.stop if newest_first else record.stop, record.sensor, record)
            )
        record = queue[0][2]
        if copies := link.carry(bytes(RECORD_BYTES), now):
            times[record.sensor, record.start : record.stop] = copies[0][0]
            heapq.heappop(queue)
        now += 8 * RECORD_BYTES / spec.rate
    return times
