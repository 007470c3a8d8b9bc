"""A live run's `input/`: the records that its stations sent, with a scenario beside them.

The SDS archive at its top has the samples that had a place in the run, in time or late. It is the
original that a replay is scored against, and a recording that can be played again. A record goes
there as it came, if it is plain miniSEED 2 and all of its samples took the places of their dates.

Every other record goes as it came into `aside/`, which has an SDS archive for each reason, and any
of its samples that were placed are written anew at the top. Files of miniSEED 3 there end in
`.mseed3`, and those of records that may not be readable in `.bin`.
"""

import csv
import math
import os
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gfcore.arrays import Floats, Ints
from launch.live.faults import Fault, Kept
from launch.live.records import is_version_3, read_record
from launch.live.taken import OPEN, add_ranges, read_ranges
from launch.scenario.schema import Scenario
from launch.scenario.template import as_toml
from nodes.storage.archive import DAY_NS, day_file
from nodes.wire.manifest import ArrayManifest, Trace

SCENARIO, STATIONS, ASIDE = "scenario.toml", "stations.csv", "aside"
#: Seconds after which a record is written, so that the disk does not delay its window on its way.
_WRITE_DELAY = 0.2
#: The bytes at the end of an earlier run's file in which a record that comes again is looked for.
_TAIL = 1 << 20
#: Every record of miniSEED 2 is a multiple of this many bytes.
_BLOCK = 64
#: The faults of records that may not be readable.
_OPAQUE = Fault.UNREADABLE, Fault.DAMAGED


class InputWriter:
    """Keeps the input of one host's `sensors`. `now` is in seconds on a steady clock.

    The file `taken` lists where this session's records are.
    """

    def __init__(
        self,
        folder: Path,
        scenario: Scenario,
        manifest: ArrayManifest,
        sensors: Collection[str],
        taken: Path,
    ) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        if len(sensors) == len(manifest.traces):
            write_scenario(folder, scenario, manifest)
        self._folder, self._taken = folder, taken
        self._queue: list[Kept] = []
        self._due = math.inf
        self._open = lru_cache(maxsize=4 * len(sensors) + 64)(self._file)

    def add(self, kept: Iterable[Kept], now: float) -> None:
        self._queue += kept
        if self._queue:
            self._due = min(self._due, now + _WRITE_DELAY)

    def flush(self, now: float) -> None:
        """Write what has come, if the first of it has waited long enough."""
        if now < self._due:
            return
        files: defaultdict[_File, list[bytes]] = defaultdict(list)
        for stream, start_ns, records, aside in self._queue:
            # The archive at the top has only miniSEED 2.
            suffix = aside and (".bin" if aside in _OPAQUE else ".mseed3" * is_version_3(records))
            day = None if start_ns is None else start_ns // DAY_NS
            files[self._open(stream, day, aside, suffix)].append(records)
        self._queue, self._due = [], math.inf
        for file, waiting in files.items():
            file.append(waiting)

    def close(self) -> None:
        self.flush(math.inf)

    def _file(self, stream: str, day: int | None, aside: str, suffix: str) -> "_File":
        root = self._folder / ASIDE / aside if aside else self._folder
        if day is None:
            return _File(root / (day_file(root, stream, 0).name.rsplit(".", 3)[0] + suffix))
        path = Path(f"{day_file(root, stream, day)}{suffix}")
        if aside:
            return _File(path)
        return _File(path, partial(add_ranges, self._taken, path.relative_to(root).as_posix()))


class _File:
    """It only grows. A run that goes on in the same folder adds no record that it has already.

    A file of the archive at the top is given `on_taken`, which it tells where the records are.
    """

    def __init__(self, path: Path, on_taken: Callable[[list[range]], None] | None = None) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._path, self._on_taken = str(path), on_taken
        self._earlier = size = path.stat().st_size if path.exists() else 0
        if size % _BLOCK and on_taken:
            # A record that a power cut tore would hide all later ones from most readers.
            os.truncate(path, size := size // 512 * 512)
            self._earlier = size
        if on_taken:
            on_taken([range(size, OPEN)])

    def append(self, records: list[bytes]) -> None:
        try:
            with open(self._path, "a+b", buffering=0) as file:  # noqa: PTH123 (it is faster)
                if self._earlier:
                    records = self._new(file.fileno(), records)
                data = b"".join(records)
                while data:
                    data = data[file.write(data) :]
        except OSError as error:
            raise OSError(error.errno, error.strerror, self._path) from None

    def _new(self, descriptor: int, records: list[bytes]) -> list[bytes]:
        """Those that the file lacks. Once all are new, it is looked at no more."""
        start = max(self._earlier - _TAIL, 0)
        tail, new, found = os.pread(descriptor, _TAIL, start), [], []
        for record in records:
            # A server may renumber a record, in its first six bytes.
            if (place := tail.find(record[6:])) < 0:
                new.append(record)
            else:
                found.append(range(start + place - 6, start + place - 6 + len(record)))
        if not found:
            self._earlier = 0
        elif self._on_taken:
            self._on_taken(found)
        return new


class _Day(NamedTuple):
    """An index of a file's records, in the order in which they came."""

    path: Path
    #: Of each record: where it lies in the file and on the run's grid, as (4, records).
    spans: Ints


@dataclass(frozen=True)
class KeptInput:
    """Read a window at a time, so that a run of any length can be scored."""

    manifest: ArrayManifest
    folder: Path
    #: By file, the bytes that hold the session's records; None if it has not listed them.
    taken: dict[str, list[range]] | None = None
    notes: tuple[str, ...] = ()
    clipped: None = None
    means: None = None
    #: By sensor, the indices of the latest days that were read.
    _days: dict[str, dict[int, _Day]] = field(default_factory=dict)

    def windows(self, cluster: int, generation: int) -> Floats:
        """The (N, L) windows of one cluster's generation."""
        manifest, span = self.manifest, self.manifest.span(generation)
        return np.array([self._read(manifest.traces[m], span) for m in manifest.clusters[cluster]])

    def _read(self, trace: Trace, span: range) -> Floats:
        samples, known = np.full(len(span), np.nan), self._days.get(trace.node, {})
        first, last = (self.manifest.time_ns(trace, i) // DAY_NS for i in (span.start, span.stop))
        # A record is in the file of the day on which it starts.
        days = {
            day: known.get(day) or self._index(trace, day) for day in range(first - 1, last + 1)
        }
        self._days[trace.node] = days
        for path, spans in days.values():
            reaching = spans[:, (spans[2] < span.stop) & (spans[3] > span.start)]
            for offset, size, index, _ in reaching.T.tolist():
                with path.open("rb", buffering=0) as file:
                    record = read_record(os.pread(file.fileno(), size, offset))
                if record:
                    part = record.samples[max(span.start - index, 0) : span.stop - index]
                    target = samples[max(index - span.start, 0) :][: len(part)]
                    np.copyto(target, part, where=np.isnan(target))
        return samples

    def _index(self, trace: Trace, day: int) -> _Day:
        from pymseed import MS3Record, PymseedError

        path, spans, offset = day_file(self.folder, trace.output_id, day), [], 0
        data = memoryview(path.read_bytes() if path.is_file() else b"")
        while offset < len(data):
            try:
                header = MS3Record.parse(data[offset:])
            except PymseedError:
                offset += _BLOCK
                continue
            index = round((header.starttime - trace.start_ns) / 1e9 * self.manifest.rate)
            spans.append((offset, header.reclen, index, index + header.samplecnt))
            offset += header.reclen
        columns = np.array(spans, np.int64).reshape(-1, 4).T
        if self.taken is None:
            return _Day(path, columns)
        own = np.zeros(len(spans), bool)
        for each in self.taken.get(path.relative_to(self.folder).as_posix(), ()):
            own[slice(*np.searchsorted(columns[0], [each.start, each.stop]))] = True
        return _Day(path, columns[:, own])


def kept_original(folder: Path, manifest: ArrayManifest, taken: Path) -> KeptInput | None:
    """A session's input in `folder`, if a host with all the sensors has kept it there."""
    if not (folder / SCENARIO).is_file():
        return None
    return KeptInput(manifest, folder, read_ranges(taken) if taken.is_file() else None)


def write_scenario(folder: Path, scenario: Scenario, manifest: ArrayManifest) -> None:
    """Put a scenario beside the kept input that plays it again, as a recording."""
    folder.mkdir(parents=True, exist_ok=True)
    data = scenario.model_dump(mode="json", by_alias=True, exclude_unset=True, exclude_none=True)
    data["source"] = {
        "waveforms": "[0-9][0-9][0-9][0-9]/**/*.D.*",
        "stations": STATIONS,
        "channel": "*",
    }
    for key in ("seedlink", "in_order"):
        data.get("receiver", {}).pop(key, None)
    if manifest.scaling == "adaptive":
        data.setdefault("coding", {})["range"] = "adaptive"
    tables = {name: value for name, value in data.items() if isinstance(value, dict)}
    lines = _keys({name: value for name, value in data.items() if name not in tables})
    for name, table in tables.items():
        lines += ["", f"[{name}]", *_keys(table)]
    heading = "# What the sensors of a live run took in. gfmesh simulate plays it again."
    # First, as both files are known as ours by it.
    (folder / SCENARIO).write_text("\n".join([heading, *lines, ""]), encoding="utf-8")
    _write_stations(folder / STATIONS, manifest)


def _write_stations(path: Path, manifest: ArrayManifest) -> None:
    """Stations that only earlier sessions had keep their rows, as their records are still there."""
    lines = path.read_text(encoding="utf-8").splitlines()[1:] if path.exists() else []
    rows: dict[str, Iterable[object]] = {row[0]: row for row in csv.reader(lines) if row}
    rows |= {trace.output_id: (trace.output_id, trace.x, trace.y) for trace in manifest.traces}
    with (draft := path.with_name(".draft")).open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("station", "x", "y"), *rows.values()])
    draft.replace(path)


def _keys(table: dict[str, Any]) -> list[str]:
    return [f"{name} = {as_toml(value)}" for name, value in table.items()]
