"""When to stop waiting for slow sources, so that the others go on.

The sensors of a recording all send at the same moment, so a source that is missing then is lost,
and nodes wait for their deadlines. Live sensors send when their records come, mostly long before a
generation is due. Once most sources are in and nothing new has come for a while, a relay sends
what it has and a receiver releases it. The stragglers follow in later packets and versions.

A relay sends once half of its sources are in and nothing new has come for a fifth of `latency`. It
sends at once if the same sources are missing as last time. A receiver that has half of a
generation's sources releases it at once if all of those are solved, and otherwise `timeout` after
its last packet. Any other generation waits for its release time.
"""

from nodes.buffer import Buffer
from nodes.deadlines import Deadlines
from nodes.generation import Generation

#: Seconds of quiet before a generation is released, where no longer wait is called for.
LEAST_QUIET = 0.05
#: Nothing goes ahead until this share of the sources has come.
_QUORUM = 0.5
#: How long nothing new must have come to a relay, as a share of the latency. Stations' records end
#: at different times, and a shorter wait would split generations that are merely trickling in.
_QUIET = 0.2


class WaitForAll:
    """The rule for recordings. Each method returns seconds to wait, or None for the deadline."""

    #: Whether a relay need ask at all.
    goes_ahead = False

    def before_sending(self, generation: Generation, reach: int, now: float) -> float | None:
        """Asked when a relay's generation has grown. `reach` is the highest rank it can get."""
        return None

    def on_sent(self, generation: Generation, reach: int, now: float) -> None:
        """Note that a relay has sent a generation ahead of its slot."""

    def before_release(self, buffer: Buffer) -> float | None:
        """Asked when a receiver's generation has grown before its release time."""
        return None


class GoAhead(WaitForAll):
    """The rule for live streams. A relay does not wait twice for the same missing stations."""

    goes_ahead = True

    def __init__(self, deadlines: Deadlines) -> None:
        self._quiet, self._timeout = _QUIET * deadlines.manifest.latency, deadlines.timeout
        #: For each cluster, the latest generation that went ahead, when, and who was in it.
        self._ahead: dict[int, tuple[int, float, tuple[bool, ...]]] = {}

    def before_sending(self, generation: Generation, reach: int, now: float) -> float | None:
        buffer = generation.buffer
        latest, time, punctual = self._ahead.get(generation.cluster, (-1, 0.0, ()))
        if buffer.rank >= reach:
            if generation.number == latest and now - time < self._quiet:
                # The stragglers have caught up, and are worth waiting for again.
                del self._ahead[generation.cluster]
            return 0.0
        if buffer.rank < _QUORUM * reach:
            return None
        same = generation.number > latest >= 0 and buffer.rank >= sum(punctual)
        same = same and all(
            now_in >= was for now_in, was in zip(buffer.heard, punctual, strict=True)
        )
        return 0.0 if same else self._quiet

    def on_sent(self, generation: Generation, reach: int, now: float) -> None:
        latest = self._ahead.get(generation.cluster, (-1,))[0]
        if generation.buffer.rank < reach and generation.number > latest:
            self._ahead[generation.cluster] = generation.number, now, generation.buffer.heard

    def before_release(self, buffer: Buffer) -> float | None:
        heard = buffer.heard
        if sum(heard) < _QUORUM * len(heard):
            return None
        return LEAST_QUIET if buffer.rank == sum(heard) else max(self._timeout, LEAST_QUIET)
