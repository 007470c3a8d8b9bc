"""A receiver's two files: the capture of what it heard, and the journal of what it decoded."""

from collections.abc import Callable, Sequence
from pathlib import Path

from nodes.decoding import Decoding
from nodes.node import Event, Heard, Node
from nodes.results import Result, as_journal_record
from nodes.roles.receiver import ReadyGeneration
from nodes.storage.capture import Restart, as_record, read_capture
from nodes.storage.records import RecordReader, RecordWriter


class Recorder:
    """Writes each packet before it is used and each decode once, so a kill loses neither.

    A receiver releases generations in an order that its capture fixes. So a new life hears the
    capture again, and passes over as many releases as the journal has records.
    """

    def __init__(self, node: Node, capture: Path, journal: Path) -> None:
        self._node = node
        self._decoding = Decoding(node.spec.decode, node.codec)
        self._restarted = capture.exists()
        self._capture_path = capture
        self._capture = RecordWriter(capture)
        self._journal = RecordWriter(journal)
        self._skip = self._journal.count

    def resume(self) -> list[ReadyGeneration]:
        """Bring the node to where its last life ended; return what that left undecoded."""
        if not self._restarted:
            return []
        owed = [
            ready
            for entry in read_capture(RecordReader.open(self._capture_path))
            if isinstance(entry, Heard)
            for ready in self._owed(self._node.on_heard(entry))
        ]
        self._capture.write(as_record(Restart(self._node.life.since, self._journal.count)))
        return owed

    def record(self, events: Sequence[Event]) -> list[ReadyGeneration]:
        """Capture what the node heard, and return the generations to decode."""
        for event in events:
            if isinstance(event, Heard):
                self._capture.write(as_record(event))
        return self._owed(events)

    def decode(
        self, ready: ReadyGeneration, now: Callable[[], float | None] = lambda: None
    ) -> list[Result]:
        results = self._decoding.decode(ready)
        decoded = now()
        results = [result.at(decoded) for result in results]
        self._journal.write(as_journal_record(results))
        return results

    def close(self) -> None:
        self._capture.close()
        self._journal.close()

    def _owed(self, events: Sequence[Event]) -> list[ReadyGeneration]:
        released = [event for event in events if isinstance(event, ReadyGeneration)]
        skipped = min(self._skip, len(released))
        self._skip -= skipped
        return released[skipped:]
