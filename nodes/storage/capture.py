"""The capture format: what one receiver got and when, and where its lives began and ended.

Each record is an array: [0, time, bytes] for a packet, [1, time, decodes] for a restart,
[2, time, decodes] for an end before the last generation, and [3, time, cluster, generation, rank]
for word of a bit-exact decode. `decodes` counts those done by then.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

from nodes.events import Heard, Settled
from nodes.storage.records import RecordReader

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
