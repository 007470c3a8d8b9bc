"""When a relay of live streams stops waiting for slow stations, so that the others go on."""

from collections.abc import Iterator

from nodes.buffer import Buffer
from nodes.roles.alarms import Alarms, Key

#: Nothing goes ahead until this share of what can reach the relay has come.
_QUORUM = 0.5
#: How long nothing new must have come, as a share of the latency. Stations' records end at
#: different times, and a shorter wait would split generations that are merely trickling in.
_QUIET = 0.2


class Stragglers:
    """A cluster goes ahead once it is quiet, or at once if only the same are missing again."""

    def __init__(self, latency: float) -> None:
        self._quiet = _QUIET * latency
        self._alarms = Alarms()
        #: For each cluster, the latest generation that went ahead, when, and who was in it.
        self._ahead: dict[int, tuple[int, float, tuple[bool, ...]]] = {}

    def on_innovative(self, key: Key, buffer: Buffer, reach: int, now: float) -> None:
        generation, cluster = key
        latest, time, punctual = self._ahead.get(cluster, (-1, 0.0, ()))
        if buffer.rank >= reach:
            if generation == latest and now - time < self._quiet:
                # They have caught up, and are worth waiting for again.
                del self._ahead[cluster]
            self._alarms.set(key, now)
        elif buffer.rank >= _QUORUM * reach:
            heard = buffer.heard
            same = generation > latest >= 0 and buffer.rank >= sum(punctual)
            same = same and all(
                now_in or not was for now_in, was in zip(heard, punctual, strict=True)
            )
            self._alarms.set(key, now if same else now + self._quiet)

    def on_sent(self, key: Key, buffer: Buffer, reach: int, now: float) -> None:
        generation, cluster = key
        if buffer.rank < reach and generation > self._ahead.get(cluster, (-1,))[0]:
            self._ahead[cluster] = generation, now, buffer.heard

    def due(self, now: float) -> Iterator[Key]:
        return (key for _, key in self._alarms.due(now))

    def next_deadline(self) -> float:
        return self._alarms.next_deadline()
