"""Decoded windows, as a receiver writes them to its journal and publishes them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import msgpack
import numpy as np

from gfcore.arrays import Floats
from gfcore.decoders.base import Status
from nodes.storage.miniseed import encode_miniseed
from nodes.storage.records import RecordReader
from nodes.wire.manifest import ArrayManifest


@dataclass(frozen=True)
class Result:
    """One cluster's generation, decoded."""

    cluster: int
    generation: int
    rank: int
    #: The signal time at which it reached full rank or its deadline.
    ready: float
    status: tuple[Status, ...]
    #: (N, L) in the input's units, with NaN wherever there is no output.
    samples: Floats
    remark: str = ""
    #: The signal time at which decoding had ended, where a real clock runs.
    decoded: float | None = None

    def at(self, decoded: float | None) -> Self:
        return replace(self, decoded=decoded)

    def as_record(self) -> list[object]:
        head = [self.cluster, self.generation, self.rank, self.ready, self.status]
        return [*head, self.samples.tobytes(), self.remark, self.decoded]

    @classmethod
    def from_record(cls, record: list[Any]) -> Self:
        cluster, generation, rank, ready, status, data, remark, decoded = record
        samples = np.frombuffer(data).reshape(len(status), -1)
        statuses = tuple(map(Status, status))
        return cls(cluster, generation, rank, ready, statuses, samples, remark, decoded)

    def as_miniseed(self, manifest: ArrayManifest) -> Iterator[bytes]:
        """One message for each source that has any output."""
        start = manifest.span(self.generation).start
        for source, samples in enumerate(self.samples):
            trace = manifest.trace(self.cluster, source)
            time = manifest.time_ns(trace, start)
            # SEED's "M" marks data that were modified on their way.
            quality = "D" if self.status[source].bit_exact else "M"
            place = trace.output_id, time, manifest.rate
            if data := encode_miniseed(*place, samples, trace.whole, quality):
                yield data


def as_journal_record(results: list[Result]) -> bytes:
    """One decode is one record, so that a kill leaves all of it or none."""
    record: bytes = msgpack.packb([result.as_record() for result in results])
    return record


def read_journal(path: Path) -> Iterator[list[Result]]:
    """Yield the results of each decode that a receiver finished."""
    for record in RecordReader.open(path):
        yield [Result.from_record(result) for result in msgpack.unpackb(record)]
