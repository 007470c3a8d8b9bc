"""A receiver's two files: the capture of what it heard, and the journal of what it decoded."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from nodes.decoding import Decoding
from nodes.events import Event, Heard, ReadyGeneration, Settled, Stage
from nodes.node import Node
from nodes.results import Result, as_journal_record, from_journal_record
from nodes.specs import DecodeSpec
from nodes.storage.capture import Restart, read_capture
from nodes.storage.records import RecordReader, RecordWriter, segment_path, segments
from nodes.storage.rotation import SEGMENT_BYTES, CaptureWriter, open_for, start_time
from nodes.wire.manifest import Manifest
from nodes.wire.messages import Fate


@dataclass
class _Counted:
    """Knows the releases that were decoded by their number, for a capture heard from its start."""

    left: int

    def decoded(self, ready: ReadyGeneration) -> bool:
        self.left -= 1
        return self.left >= 0


@dataclass
class _Timed:
    """Knows them by the time of the journal's last result, for a capture heard from its middle."""

    time: float = -math.inf
    #: The generations and clusters of that time, and the decodes since that gave nothing.
    last: set[tuple[int, int]] = field(default_factory=set)
    fruitless: int = 0

    @classmethod
    def of(cls, journal: Path) -> "_Timed":
        done = cls()
        for record in RecordReader(*(part.path for part in segments(journal)[-2:])):
            results = from_journal_record(record)
            done.fruitless = 0 if results else done.fruitless + 1
            for result in results:
                if result.ready > done.time:
                    done.time, done.last = result.ready, set()
                done.last.add((result.generation, result.cluster))
        return done

    def decoded(self, ready: ReadyGeneration) -> bool:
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
    """What a new life hears again, from which generation, and what of that is decoded already."""

    parts: list[Path]
    first: int
    done: _Counted | _Timed

    @classmethod
    def of(
        cls, capture: Path, journal: Path, manifest: Manifest, spec: DecodeSpec, since: float
    ) -> "_Past":
        parts, (before, after) = segments(capture), open_for(manifest, spec)
        paths = [part.path for part in parts]
        if not parts and manifest.live:
            return cls([], manifest.ended(since - after), _Counted(0))
        if parts and (manifest.live or parts[0].first > 0):
            done, skip = _Timed.of(journal), len(parts) - 1
            while skip and start_time(paths[skip]) > done.time - before - after:
                skip -= 1
            if parts[skip].first > 0:
                began = min(start_time(paths[skip]), done.time if done.last else since)
                return cls(paths[skip:], manifest.ended(began - after), done)
        newest = segments(journal)[-1:]
        count = sum(part.first + sum(1 for _ in RecordReader(part.path)) for part in newest)
        return cls(paths, 0, _Counted(count))


def first_generation(
    capture: Path, journal: Path, manifest: Manifest, spec: DecodeSpec, since: float = 0.0
) -> int:
    """Where a receiver's node begins that starts at `since`, to spare it all that is long over."""
    return _Past.of(capture, journal, manifest, spec, since).first


class Recorder:
    """Writes each packet before it is used and each decode once, so a kill loses neither.

    A receiver releases generations in an order that its capture fixes. So a new life hears the
    capture again, and passes over the releases that the journal has. `on_results` gets each decode
    before the journal does: after a kill it may get one twice, but misses none. A `buffered`
    capture is written out only with each decode, which suits a simulation on one thread.
    """

    def __init__(
        self,
        node: Node,
        capture: Path,
        journal: Path,
        on_results: Callable[[list[Result]], None] = lambda results: None,
        buffered: bool = False,
    ) -> None:
        manifest, spec = node.codec.manifest, node.spec.decode
        self._node = node
        self._on_results = on_results
        self._decoding = Decoding(spec, node.codec)
        self._past = _Past.of(capture, journal, manifest, spec, node.life.since)
        if self._past.first and not self._past.parts:
            # It joins a run under way, so its capture is one that lacks its start.
            segment_path(capture, 1).touch()
        self._capture = CaptureWriter(capture, manifest, spec, buffered)
        self._buffered = buffered
        self._journal = RecordWriter(journal)
        self._innovative = 0

    def resume(self) -> list[ReadyGeneration]:
        """Bring the node to where its last life ended; return what that left undecoded."""
        if not self._past.parts:
            return []
        released = (event for event in self._hear_again() if isinstance(event, ReadyGeneration))
        owed = [ready for ready in released if not self._past.done.decoded(ready)]
        self._innovative = self._node.tally.fates[Fate.INNOVATIVE]
        self._capture.write(Restart(self._node.life.since, self._journal.count))
        return owed

    def record(self, events: Sequence[Event]) -> list[ReadyGeneration]:
        """Capture what the node heard, and return the generations to decode."""
        before, self._innovative = self._innovative, self._node.tally.fates[Fate.INNOVATIVE]
        owed = []
        for event in events:
            if isinstance(event, Heard) and self._innovative == before:
                self._capture.write_spare(event)
            elif isinstance(event, (Heard, Settled)):
                self._capture.write(event)
            elif isinstance(event, ReadyGeneration) and not self._past.done.decoded(event):
                owed.append(event)
        return owed

    def decode(
        self, ready: ReadyGeneration, now: Callable[[], float | None] = lambda: None
    ) -> list[Result]:
        results = self._decoding.decode(ready)
        decoded = now()
        results = [result.at(decoded) for result in results]
        self._on_results(results)
        if self._buffered:
            self._capture.flush()
        # Whoever reads the journal deletes the segments that it is through with.
        if self._journal.size >= SEGMENT_BYTES:
            self._journal.rotate()
        self._journal.write(as_journal_record(results))
        return results

    def close(self) -> None:
        self._capture.close()
        self._journal.close()

    def _hear_again(self) -> Iterator[Event]:
        node = self._node
        for entry in read_capture(RecordReader(*self._past.parts)):
            if isinstance(entry, Heard | Settled):
                # Deadline by deadline, so that a long silence is not held in memory all at once.
                while (deadline := node.next_deadline()) is not None and deadline <= entry.time:
                    yield from node.on_time(deadline)
                yield from node.on_heard(entry)
