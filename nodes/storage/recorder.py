"""A receiver's way from releases to versions, which a kill cannot break and a replay can repeat.

Theory of operation. Both of a receiver's files are write-ahead logs. A packet goes into the capture
before the generation that it completes is decoded. A decode goes into the journal, as one record,
before any sink gets its versions.

Restart. A restarted receiver hears the capture again, which brings its node to where it stopped and
repeats its earlier releases. It passes over the releases that the journal has, and decodes the
rest. Its merge goes on from the journal's versions, and the sink gets the last record once more, as
the kill may have come between the two. Only the decoders begin anew, and a `Restart` in the capture
says where.

A long capture is heard again only from the segment in which the oldest open generation can have
begun. The releases that are in the journal are then known by their times, not by their count.

Replay. `play` hears the whole capture with a new node, and renews the decoders at each `Restart`.
Decoders are bounded by work and never by time, so the same versions come out.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self, TypeAlias

from nodes.deadlines import Deadlines
from nodes.decoding import Decoding
from nodes.events import Event, Heard, ReadyGeneration, Settled, Stage
from nodes.node import Node
from nodes.results import Merge, Result, Version, as_journal_record, from_journal_records
from nodes.specs import DecodeSpec
from nodes.storage.capture import (
    SEGMENT_BYTES,
    CaptureWriter,
    Restart,
    Stop,
    hear_again,
    last_time,
    read_capture,
    start_time,
)
from nodes.storage.records import RecordReader, RecordTail, RecordWriter, segment_path, segments
from nodes.wire.manifest import Manifest
from nodes.wire.messages import ReceiveStatus

#: Takes the versions of each decode. After a kill it may get the last ones twice, but misses none.
Sink: TypeAlias = Callable[[list[Version]], None]


class Recorder:
    """Keeps one incarnation of a receiver's files. Call `resume` first.

    A `buffered` capture is written out only with each decode, which suits a simulation.
    """

    def __init__(
        self,
        node: Node,
        capture: Path,
        journal: Path,
        sink: Sink = lambda versions: None,
        buffered: bool = False,
    ) -> None:
        manifest, spec = node.codec.manifest, node.spec.decode
        deadlines = Deadlines.of(manifest, spec)
        self.decoding = Decoding(spec, node.codec)
        self._node, self._sink, self._buffered = node, sink, buffered
        self._merge = Merge(deadlines)
        self._past = _Past.of(capture, journal, deadlines, node.incarnation.since)
        if self._past.first and not self._past.parts:
            # It joins a run under way, so its capture is one that lacks its start.
            segment_path(capture, 1).touch()
        self._capture = CaptureWriter(capture, manifest, spec, buffered)
        self._journal, self._journal_path = RecordWriter(journal), journal
        self._innovative = 0

    def resume(self) -> list[ReadyGeneration]:
        """Go on from where the last incarnation ended, and return what it left undecoded."""
        if not self._past.parts:
            return []
        versions: list[Version] = []
        for versions in read_journal(self._journal_path):
            self._merge.remember(versions)
        self._sink(versions)
        released = hear_again(self._node, RecordReader(*self._past.parts))
        undecoded = [ready for ready in released if not self._past.done.covers(ready)]
        self._innovative = self._node.counters.statuses[ReceiveStatus.INNOVATIVE]
        self._capture.write(Restart(self._node.incarnation.since, self._journal.count))
        return undecoded

    def record(self, events: Sequence[Event]) -> list[ReadyGeneration]:
        """Capture what the node heard, and return the generations to decode."""
        before = self._innovative
        self._innovative = self._node.counters.statuses[ReceiveStatus.INNOVATIVE]
        undecoded = []
        for event in events:
            if self._innovative == before and isinstance(event, Heard):
                self._capture.write_spare(event)
            elif isinstance(event, (Heard, Settled)):
                self._capture.write(event)
            elif isinstance(event, ReadyGeneration) and not self._past.done.covers(event):
                undecoded.append(event)
        return undecoded

    def commit(self, results: list[Result], now: float | None = None) -> list[Version]:
        """Merge what `decoding` made of a release, and give that to the journal and the sink.

        Every release is committed once, in the order of release, even if it gave no result.
        `now` is the signal time, where a real clock runs.
        """
        if now is not None:
            results = [replace(result, decoded=now) for result in results]
        versions = self._merge.add(results)
        if self._buffered:
            self._capture.flush()
        # The journal's reader deletes old segments, so a new one must start with a version's time.
        if versions and self._journal.size >= SEGMENT_BYTES:
            self._journal.rotate()
        self._journal.write(as_journal_record(versions))
        self._sink(versions)
        return versions

    def decode(self, ready: ReadyGeneration) -> list[Result]:
        """Decode and commit a release in one step, and return the results for the node."""
        results = self.decoding.decode(ready)
        self.commit(results)
        return results

    def close(self) -> None:
        self._capture.close()
        self._journal.close()


def first_generation(
    capture: Path, journal: Path, manifest: Manifest, spec: DecodeSpec, since: float = 0.0
) -> int:
    """The first generation for a node that starts at `since`. Earlier ones are long over."""
    return _Past.of(capture, journal, Deadlines.of(manifest, spec), since).first


@dataclass
class _DoneByCount:
    """The releases that the journal has, for a capture that is heard from its start."""

    left: int

    def covers(self, ready: ReadyGeneration) -> bool:
        """Whether the next release has been decoded. Ask once for each, in order."""
        self.left -= 1
        return self.left >= 0


@dataclass
class _DoneByTime:
    """The releases that the journal has, for a capture that is heard from its middle."""

    #: The time of the journal's last version, and the generations and clusters of that time.
    time: float = -math.inf
    last: set[tuple[int, int]] = field(default_factory=set)
    #: The decodes since then that gave no version.
    fruitless: int = 0

    @classmethod
    def of(cls, journal: Path) -> Self:
        done, first = cls(), min((part.first for part in segments(journal)[-2:]), default=0)
        for versions in read_journal(journal, first):
            done.fruitless = 0 if versions else done.fruitless + 1
            for version in versions:
                if version.ready > done.time:
                    done.time, done.last = version.ready, set()
                done.last.add((version.generation, version.cluster))
        return done

    def covers(self, ready: ReadyGeneration) -> bool:
        """Whether the next release has been decoded. Ask once for each, in order."""
        key = ready.generation, min(ready.buffers)
        if ready.time < self.time:
            return True
        if ready.time == self.time and key in self.last:
            # Several ranks of a generation may be tried at one time, and the last one counts.
            if ready.stage is not Stage.TRIAL:
                self.last.remove(key)
            return True
        self.fruitless = self.fruitless - 1 if ready.stage is Stage.TRIAL else -1
        return self.fruitless >= 0


@dataclass(frozen=True)
class _Past:
    """The segments that a restart hears again, from which generation, and what is decoded."""

    parts: list[Path]
    first: int
    done: _DoneByCount | _DoneByTime

    @classmethod
    def of(cls, capture: Path, journal: Path, deadlines: Deadlines, since: float) -> Self:
        parts, live = segments(capture), deadlines.manifest.live
        paths = [part.path for part in parts]
        if not parts and live:
            return cls([], deadlines.count_dropped(since), _DoneByCount(0))
        if parts and (live or parts[0].first > 0):
            done, skip = _DoneByTime.of(journal), len(parts) - 1
            opened = done.time - deadlines.lead - deadlines.lifetime
            while skip and start_time(paths[skip]) > opened:
                skip -= 1
            if parts[skip].first > 0:
                began = min(start_time(paths[skip]), done.time if done.last else since)
                return cls(paths[skip:], deadlines.count_dropped(began), done)
        newest = segments(journal)[-1:]
        count = sum(part.first + sum(1 for _ in RecordReader(part.path)) for part in newest)
        return cls(paths, 0, _DoneByCount(count))


def play(
    node: Node, records: RecordReader, until: float = math.inf, in_step: bool = True
) -> Iterator[list[Version]]:
    """Yield the versions from each decode. Decoders forget and stop where the receiver's did.

    After the last record, time goes on `until` then, unless the capture says where it stopped.
    A node that is `in_step` with the run's finds those places by its count of decodes, which is
    exact; any other goes by their times.
    """
    manifest, spec = node.codec.manifest, node.spec.decode
    deadlines = Deadlines.of(manifest, spec)
    marks = [entry for entry in read_capture(records) if isinstance(entry, Restart | Stop)]

    def place(mark: Restart | Stop) -> float:
        return mark.decodes if in_step else math.nextafter(mark.time, math.inf)

    restarts = deque(place(mark) for mark in marks if isinstance(mark, Restart))
    end = math.inf
    # A stop that a restart follows was resumed.
    if marks and isinstance(stop := marks[-1], Stop):
        end, until = place(stop), math.inf
    if manifest.samples is None and until == math.inf:
        # The source has no last generation, at which time would end.
        until = last_time(records) + deadlines.keep
    decoding, merge = Decoding(spec, node.codec), Merge(deadlines)
    for count, ready in enumerate(hear_again(node, records, until)):
        now = count if in_step else ready.time
        while restarts and restarts[0] <= now:
            restarts.popleft()
            decoding = Decoding(spec, node.codec)
        if now < end:
            yield merge.add(decoding.decode(ready))


def keeps_step(manifest: Manifest, *settings: DecodeSpec) -> bool:
    """Whether receivers with these settings would decode the same generations in the same order."""
    once = not manifest.feedback and not any(each.backfill for each in settings)
    return once or all(each == settings[0] for each in settings)


def read_journal(path: Path, first: int = 0) -> Iterator[list[Version]]:
    """Yield the versions from each decode that a receiver finished, from segment `first` on.

    The launcher may delete old segments meanwhile. Those hold only dropped generations.
    """
    return from_journal_records(RecordTail(path, first).read())
