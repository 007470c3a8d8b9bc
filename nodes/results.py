"""A receiver's output: one stream of numbered versions of windows.

    release --> Decoding --> Result --> Merge --> Version --> journal --> files and score
                                                         \\--> SeedLink, archive and topic

Theory of operation. Under backfill, and in live runs, a cluster's generation may be decoded several
times. A later `Result` is usually better, but it need not be for every window: a decoder may have
been restarted, or may find no answer that it found before. `Merge` is the one place that decides
what replaces what:

- A bit-exact window is replaced only by a bit-exact one, and no window by a lost one.
- A newer estimate replaces an older one.
- A final version is never replaced.

Each `Version` that it makes is complete, and says which windows changed. A sink therefore compares
nothing. It takes the changed windows in place of those that it has.

The journal is that stream on disk, with one record for each decode. A restarted receiver reads the
journal back into its merge, so the rules and the numbering hold across restarts.
"""

from collections import OrderedDict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import msgpack
import numpy as np

from gfcore.arrays import Floats
from gfcore.decoders.base import Status
from nodes.deadlines import Deadlines
from nodes.wire.quality import Quality

#: In counts of progress, this takes the place of the status of a window known to have no sample.
EMPTY = "empty"
_STATUSES = {status.value: status for status in Status}
#: The fields of a result that have an entry for each window.
_BY_WINDOW = ("status", "samples", "bounds", "layers", "errors", "qualities")


@dataclass(frozen=True)
class Result:
    """What one decode made of one cluster's generation, which has N windows of L samples."""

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
    #: False while backfill may still bring a better result.
    final: bool = True
    #: For each source, where the scheme has them: see `Restored`.
    bounds: Floats | None = None
    layers: tuple[int, ...] | None = None
    errors: Floats | None = None
    #: For each source, whether it was in any equation.
    heard: tuple[bool, ...] | None = None
    #: For each source of a live run, what its station said of the window.
    qualities: tuple[Quality, ...] | None = None


@dataclass(frozen=True, kw_only=True)
class Version(Result):
    """The best of each window of a cluster's generation, over all of its results so far."""

    #: It counts from 1 for each cluster's generation.
    number: int
    #: For each window, whether it has other samples than before or has become bit-exact.
    #: In version 1 every window counts as changed.
    changed: tuple[bool, ...]
    #: The statuses in the version before; empty in version 1.
    replaces: tuple[Status, ...]


class Merge:
    """Turns a receiver's results into versions. With `deadlines`, it forgets past generations."""

    def __init__(self, deadlines: Deadlines | None = None) -> None:
        self._deadlines = deadlines
        #: By generation and cluster: the latest version, or None once that is final.
        self._latest: OrderedDict[tuple[int, int], Version | None] = OrderedDict()

    def add(self, results: Iterable[Result]) -> list[Version]:
        """Take one decode, and return a version for each cluster that had no final one."""
        versions = []
        for result in results:
            key = result.generation, result.cluster
            if key not in self._latest:
                everything = (True,) * len(result.status)
                versions.append(Version(**vars(result), number=1, changed=everything, replaces=()))
            elif earlier := self._latest[key]:
                versions.append(_next_version(earlier, result))
        self.remember(versions)
        return versions

    def remember(self, versions: Iterable[Version]) -> None:
        """Go on from these versions, which may be those of an earlier incarnation."""
        latest, deadlines = self._latest, self._deadlines
        for version in versions:
            while deadlines and latest and deadlines.is_past(next(iter(latest))[0], version.ready):
                latest.popitem(last=False)
            latest[version.generation, version.cluster] = None if version.final else version


def _next_version(earlier: Version, result: Result) -> Version:
    keep = [
        (old.bit_exact and not new.bit_exact) or (new is Status.LOST and old is not new)
        for new, old in zip(result.status, earlier.status, strict=True)
    ]
    fields = dict(vars(result))
    for name in _BY_WINDOW if any(keep) else ():
        new, old = fields[name], getattr(earlier, name)
        if new is not None and old is not None:
            best = [b if kept else a for a, b, kept in zip(new, old, keep, strict=True)]
            fields[name] = tuple(best) if isinstance(new, tuple) else np.array(best)
    new, old = fields["samples"], earlier.samples
    changed = ((old != new) & ~(np.isnan(old) & np.isnan(new))).any(axis=1)
    changed |= [
        before.bit_exact != after.bit_exact
        for before, after in zip(earlier.status, fields["status"], strict=True)
    ]
    return Version(
        **fields,
        number=earlier.number + 1,
        changed=tuple(changed.tolist()),
        replaces=earlier.status,
    )


def as_journal_record(versions: Iterable[Version]) -> bytes:
    """One decode is one record, so that a kill leaves all of it or none. It may be empty."""
    record: bytes = msgpack.packb([_as_entry(version) for version in versions])
    return record


def from_journal_records(records: Iterable[object]) -> Iterator[list[Version]]:
    """Yield the versions in each record.

    Releases up to 1.1.0 journalled results that had no numbers. Those are merged here.
    """
    merge = Merge()
    for record in records:
        entries = [_from_entry(entry) for entry in msgpack.unpackb(record)]
        yield [entry for entry in entries if isinstance(entry, Version)] or merge.add(entries)


def _as_entry(version: Version) -> list[object]:
    bounds, errors = (None if a is None else a.tobytes() for a in (version.bounds, version.errors))
    return [
        *(version.cluster, version.generation, version.rank, version.ready, version.status),
        *(version.samples.tobytes(), version.remark, version.decoded),
        *(version.final, bounds, version.layers, errors, version.heard),
        *(version.number, version.changed, version.replaces),
        *([version.qualities] if version.qualities else []),
    ]


def _from_entry(entry: list[Any]) -> Result:
    """An entry of release 1.0.0 ends after 8 items, and one of 1.1.0 after 13."""
    cluster, generation, rank, ready, status, samples, remark, decoded = entry[:8]
    final, bounds, layers, errors, heard = entry[8:13] or (True, None, None, None, None)
    fields: tuple[Any, ...] = (
        *(cluster, generation, rank, ready, _statuses(status)),
        *(np.frombuffer(samples).reshape(len(status), -1), remark, decoded, final),
        None if bounds is None else np.frombuffer(bounds),
        None if layers is None else tuple(layers),
        None if errors is None else np.frombuffer(errors),
        None if heard is None else tuple(heard),
        tuple(map(Quality._make, entry[16])) if entry[16:] else None,
    )
    if not entry[13:]:
        return Result(*fields)
    number, changed, replaces = entry[13:16]
    return Version(*fields, number=number, changed=tuple(changed), replaces=_statuses(replaces))


def _statuses(names: list[str]) -> tuple[Status, ...]:
    return tuple(map(_STATUSES.__getitem__, names))
