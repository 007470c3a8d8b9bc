"""Decoding a capture again, through the same receiver that made it."""

import math
from collections import deque
from collections.abc import Iterator

from nodes.decoding import Decoding
from nodes.events import ReadyGeneration
from nodes.node import Node
from nodes.results import Result
from nodes.specs import DecodeSpec
from nodes.storage.capture import Restart, Stop, read_capture
from nodes.storage.records import RecordReader
from nodes.wire.manifest import Manifest


def play(
    node: Node, records: RecordReader, until: float = math.inf, in_step: bool = True
) -> Iterator[list[Result]]:
    """Yield each decode's results. Decoders forget and stop where the receiver's did.

    After the last record, time goes on `until` then, unless the capture says where it stopped.
    A node that is `in_step` with the run's finds those places by its count of decodes, which is
    exact; any other goes by their times.
    """
    marks = [entry for entry in read_capture(records) if isinstance(entry, Restart | Stop)]

    def place(mark: Restart | Stop) -> float:
        return mark.decodes if in_step else math.nextafter(mark.time, math.inf)

    restarts = deque(place(mark) for mark in marks if isinstance(mark, Restart))
    end = math.inf
    # A stop that a restart follows was resumed.
    if marks and isinstance(stop := marks[-1], Stop):
        end, until = place(stop), math.inf
    if node.codec.manifest.samples is None and until == math.inf:
        # It has no last generation, at which time would end.
        decode = node.spec.decode
        until = last_time(records) + decode.timeout + decode.backfill
    decoding = Decoding(node.spec.decode, node.codec)
    for count, ready in enumerate(_releases(node, records, until)):
        now = count if in_step else ready.time
        while restarts and restarts[0] <= now:
            restarts.popleft()
            decoding = Decoding(node.spec.decode, node.codec)
        if now < end:
            yield decoding.decode(ready)


def keeps_step(manifest: Manifest, *settings: DecodeSpec) -> bool:
    """Whether receivers with these settings would decode the same generations in the same order."""
    once = not manifest.feedback and not any(each.backfill for each in settings)
    return once or all(each == settings[0] for each in settings)


def last_time(records: RecordReader) -> float:
    """The latest signal time at which the receiver is known to have been there."""
    times = (entry.time for entry in read_capture(records))
    return max(filter(math.isfinite, times), default=0.0)


def _releases(node: Node, records: RecordReader, end: float) -> Iterator[ReadyGeneration]:
    def pass_time(until: float) -> Iterator[ReadyGeneration]:
        # Deadline by deadline, so that a long silence is not held in memory all at once.
        while not node.finished and (deadline := node.next_deadline()) is not None:
            if deadline > until:
                return
            yield from (e for e in node.on_time(deadline) if isinstance(e, ReadyGeneration))

    for entry in read_capture(records):
        if not isinstance(entry, Restart | Stop):
            yield from pass_time(entry.time)
            yield from (e for e in node.on_heard(entry) if isinstance(e, ReadyGeneration))
    yield from pass_time(end)
