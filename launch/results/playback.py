"""Decoding a capture again, through the same receiver that made it."""

import math
from collections.abc import Iterator

from nodes.decoding import Decoding
from nodes.node import Heard, Node
from nodes.results import Result
from nodes.roles.receiver import ReadyGeneration
from nodes.storage.capture import Restart, Stop, read_capture
from nodes.storage.records import RecordReader


def play(node: Node, records: RecordReader) -> Iterator[list[Result]]:
    """Yield each decode's results. Decoders forget and stop where the receiver's did."""
    marks = [entry for entry in read_capture(records) if not isinstance(entry, Heard)]
    restarts = {mark.decodes for mark in marks if isinstance(mark, Restart)}
    # A stop that a restart follows was resumed.
    last = marks[-1].decodes if marks and isinstance(marks[-1], Stop) else math.inf
    decoding = Decoding(node.spec.decode, node.codec)
    for count, ready in enumerate(_releases(node, records)):
        if count in restarts:
            decoding = Decoding(node.spec.decode, node.codec)
        if count < last:
            yield decoding.decode(ready)


def _releases(node: Node, records: RecordReader) -> Iterator[ReadyGeneration]:
    def pass_time(until: float) -> Iterator[ReadyGeneration]:
        # Deadline by deadline, so that a long silence is not held in memory all at once.
        while (deadline := node.next_deadline()) is not None and deadline <= until:
            yield from (e for e in node.on_time(deadline) if isinstance(e, ReadyGeneration))

    for entry in read_capture(records):
        if isinstance(entry, Heard):
            yield from pass_time(entry.time)
            yield from (e for e in node.on_heard(entry) if isinstance(e, ReadyGeneration))
    yield from pass_time(math.inf)
