"""Decoded windows, as a receiver writes them to its journal and publishes them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import msgpack
import numpy as np

from gfcore.arrays import Floats
from gfcore.decoders.base import Status
from nodes.events import ReadyGeneration, Stage
from nodes.media import Restored, medium_of
from nodes.storage.records import RecordReader
from nodes.wire.manifest import Manifest

_STATUSES = {status.value: status for status in Status}


@dataclass(frozen=True)
class Result:
    """One version of one cluster's generation, decoded."""

    cluster: int
    generation: int
    rank: int
    #: The signal time at which it reached that rank or its deadline.
    ready: float
    status: tuple[Status, ...]
    #: (N, L) in the input's units, with NaN wherever there is no output.
    samples: Floats
    remark: str = ""
    #: The signal time at which decoding had ended, where a real clock runs.
    decoded: float | None = None
    #: False while backfill may still bring a better version.
    final: bool = True
    #: For each source, where the scheme has them: see `Restored`.
    bounds: Floats | None = None
    layers: tuple[int, ...] | None = None
    errors: Floats | None = None
    #: For each source, whether it was in any equation.
    heard: tuple[bool, ...] | None = None

    @classmethod
    def of(cls, cluster: int, ready: ReadyGeneration, restored: Restored) -> Self:
        buffer, final = ready.buffers[cluster], ready.stage is Stage.FINAL
        place = cluster, ready.generation, buffer.rank, ready.time
        return cls(*place, **vars(restored), final=final, heard=buffer.heard)

    def at(self, decoded: float | None) -> Self:
        return self if decoded is None else replace(self, decoded=decoded)

    def no_worse_than(self, earlier: Self) -> Self:
        """This version, but for the sources that an earlier one had more of."""
        keep = [
            (old.bit_exact and not new.bit_exact) or (new is Status.LOST and old is not new)
            for new, old in zip(self.status, earlier.status, strict=True)
        ]
        if not any(keep):
            return self
        changes: dict[str, Any] = {}
        for name in ("status", "samples", "bounds", "layers", "errors"):
            new, old = getattr(self, name), getattr(earlier, name)
            if new is not None and old is not None:
                merged = [b if kept else a for a, b, kept in zip(new, old, keep, strict=True)]
                changes[name] = tuple(merged) if isinstance(new, tuple) else np.array(merged)
        return replace(self, **changes)

    def as_record(self) -> list[object]:
        head = [self.cluster, self.generation, self.rank, self.ready, self.status]
        bounds, errors = (None if a is None else a.tobytes() for a in (self.bounds, self.errors))
        tail = [self.final, bounds, self.layers, errors, self.heard]
        return [*head, self.samples.tobytes(), self.remark, self.decoded, *tail]

    @classmethod
    def from_record(cls, record: list[Any]) -> Self:
        cluster, generation, rank, ready, status, data, remark, decoded, *tail = record
        # A journal of format 1 has no more than that.
        final, bounds, layers, errors, heard = tail or (True, None, None, None, None)
        return cls(
            *(cluster, generation, rank, ready),
            tuple(map(_STATUSES.__getitem__, status)),
            np.frombuffer(data).reshape(len(status), -1),
            *(remark, decoded, final),
            None if bounds is None else np.frombuffer(bounds),
            None if layers is None else tuple(layers),
            None if errors is None else np.frombuffer(errors),
            None if heard is None else tuple(heard),
        )

    def as_miniseed(self, manifest: Manifest, gain: float | None = None) -> Iterator[bytes]:
        """One message for each source that has any output; none for video."""
        restored = Restored(self.status, self.samples)
        return medium_of(manifest).live_output(self.cluster, self.generation, restored, gain)


def as_journal_record(results: list[Result]) -> bytes:
    """One decode is one record, so that a kill leaves all of it or none. It may be empty."""
    record: bytes = msgpack.packb([result.as_record() for result in results])
    return record


def from_journal_record(record: object) -> list[Result]:
    return [Result.from_record(result) for result in msgpack.unpackb(record)]


def read_journal(path: Path) -> Iterator[list[Result]]:
    """Yield the results of each decode that a receiver finished."""
    return map(from_journal_record, RecordReader.open(path))
