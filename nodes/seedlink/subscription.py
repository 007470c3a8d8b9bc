"""What one client has asked for, and how far it has come through the ring."""

from collections.abc import Sequence

import numpy as np

from nodes.seedlink.commands import SEQUENCES, Transfer
from nodes.seedlink.ring import DAWN, DUSK, Ring

#: Sequence numbers looked through, and frames sent, before another client has its turn.
_LOOK, _BATCH = 4096, 128
#: Clients cut the time of their last record to whole seconds.
_TIME_SLACK_NS = 2 * 10**9


class Subscription:
    def __init__(self, ring: Ring) -> None:
        self._ring = ring
        #: For each stream: the first sequence number that is wanted, and the time window.
        self._first = np.full(len(ring.codes), DUSK, np.int64)
        self._start_ns = np.full(len(ring.codes), DAWN, np.int64)
        self._end_ns = np.full(len(ring.codes), DUSK, np.int64)
        #: The time to which the ring must be settled before the request is met.
        self._until_ns = DAWN
        self._next = ring.head
        #: Records that left the ring before the client came to them.
        self.missed = 0

    def add(self, streams: Sequence[int], transfer: Transfer) -> None:
        """Ask for streams. One that is asked for twice keeps its first request."""
        new = [stream for stream in streams if self._first[stream] == DUSK]
        first, start_ns = self._beginning(transfer)
        self._first[new], self._start_ns[new], self._end_ns[new] = first, start_ns, transfer.end_ns
        self._next = min(self._next, first)
        self._until_ns = max(self._until_ns, DAWN if transfer.fetch else transfer.end_ns)

    @property
    def met(self) -> bool:
        """Whether it has an end, and all up to that has been sent."""
        # In this order, as another thread adds records first and then settles their time.
        settled = self._until_ns < DUSK and self._until_ns <= self._ring.settled_ns
        return settled and self._next == self._ring.head

    def frames(self) -> bytes | None:
        """The next frames, which may be none; or None if it is level with the ring."""
        ring = self._ring
        head, oldest = ring.head, ring.oldest
        if self._next >= head:
            return None
        first = max(self._next, oldest)
        self.missed += first - self._next
        end = min(first + _LOOK, head)
        held = ring.entries(first, end)
        wanted = held.sequence[
            (held.sequence >= self._first[held.stream])
            & (held.end_ns > self._start_ns[held.stream])
            & (held.start_ns <= self._end_ns[held.stream])
        ].tolist()
        self._next = wanted[_BATCH] if len(wanted) > _BATCH else end
        return b"".join(
            b"SL%06X%b" % (sequence % SEQUENCES, record)
            for sequence in wanted[:_BATCH]
            if (record := ring.read(sequence))
        )

    def _beginning(self, transfer: Transfer) -> tuple[int, int]:
        """The first sequence number and the earliest time that a request takes in."""
        ring, timed = self._ring, transfer.start_ns > DAWN
        head, oldest = ring.head, ring.oldest
        if transfer.sequence is None:
            return oldest if timed else head, transfer.start_ns
        sequence = head - (head - transfer.sequence) % SEQUENCES
        # A time beside the number is that of the client's last record. If ours of that number
        # has another, the number is from another run.
        before = ring.start_of(sequence - 1)
        ours = before is not None and abs(before - transfer.start_ns) < _TIME_SLACK_NS
        if sequence >= oldest and (ours or not timed):
            # With no earliest time, so that older windows that were backfilled since come too.
            return sequence, DAWN
        return oldest, transfer.start_ns
