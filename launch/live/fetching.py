"""Keeps a lab's clock from overtaking a host that is still fetching its backlog.

A resumed session begins with a backlog at every host, and the clock catches up with the median
station. A host that connects later, or whose server is slower, would miss its deadlines. So it says
that it is busy, which pauses the clock, whenever the clock is about to leave it behind. It may do
so only while it has fetched at twice the run's speed or more since it began. A host whose stations
are merely late or silent therefore holds the others up for a short while only.
"""

from dataclasses import dataclass

from launch.live.source import Heartbeat, Pacer

#: Seconds that a host gets for its first records. More would suit a slower server, and delay every
#: start at which a host's stations are silent.
GRACE = 5.0


@dataclass(frozen=True)
class Fetching:
    pacer: Pacer
    #: When the host began, on a steady clock and in signal time.
    moment: float
    clock: float

    def heartbeat(self, own: Heartbeat, now: float) -> Heartbeat:
        """The host's heartbeat, which is busy too if the clock should wait for its backlog."""
        fetched = max(own.watermark - self.clock, 0.0) if own.flowing else 0.0
        fast = fetched > 2 * self.pacer.speed * (now - self.moment - GRACE)
        behind = not own.flowing or own.watermark + self.pacer.slack / 2 < own.clock
        return own.model_copy(update={"busy": True}) if fast and behind else own
