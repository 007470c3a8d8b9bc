"""A node's one radio. It runs at the sender, before the links, which run at their far ends."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from broker.links.spec import Changes, LinkSpec
from broker.links.transmitter import Drop, LinkSchedule, Transmitter


@dataclass(frozen=True)
class RadioSpec:
    """What a node's links, taken together, say of its radio."""

    #: Its rate, queue, frames and duty cycle, as the settings of one link, and their changes.
    link: LinkSpec
    changes: tuple[tuple[float, LinkSpec], ...] = ()
    #: False if no link has a `radio_rate`. Each link then queues for itself, and the radio only
    #: counts the air time of one broadcast at the slowest of their rates.
    shared: bool = True

    @classmethod
    def of(cls, links: Iterable[tuple[LinkSpec, Changes]]) -> "RadioSpec | None":
        """The radio that sends on these links, or None if none of them ever has a rate."""
        schedules = [LinkSchedule(spec, changes) for spec, changes in links]
        specs = [spec for schedule in schedules for spec in schedule.specs]
        shared = any(spec.radio_rate for spec in specs)
        if not shared and not any(spec.rate for spec in specs):
            return None
        times = sorted({time for schedule in schedules for time in schedule.times})
        first = strictest([schedule.specs[0] for schedule in schedules], shared)
        later = [(t, strictest([schedule.at(t) for schedule in schedules], shared)) for t in times]
        return cls(first, tuple(later), shared)


def strictest(links: list[LinkSpec], shared: bool) -> LinkSpec:
    """One broadcast must suit every next hop."""
    rates = (link.radio_rate if shared else link.rate for link in links)
    framing = min(links, key=lambda link: (link.mtu is None, link.mtu, -link.air_bits(0)))
    return LinkSpec(
        rate=min(filter(None, rates), default=None),
        queue=min(link.queue for link in links),
        duty_cycle=min(link.duty_cycle for link in links),
        mtu=framing.mtu,
        frame_header=framing.frame_header,
        preamble=framing.preamble,
    )


@dataclass(slots=True)
class RadioCounts:
    #: Seconds on air.
    air_time: float = 0.0
    #: Packets for which its queue had no room, so that nobody heard them.
    overflowed: int = 0
    #: Seconds for which it was on for its own frames, whether sending them or waiting to.
    awake: float = field(default=0.0, repr=False)
    #: When it last had to do with a packet.
    until: float = field(default=0.0, repr=False)


class Radio:
    """Takes everything that a node sends, and says when its next hops may have it.

    >>> radio = Radio(RadioSpec(LinkSpec(rate=800, queue=1)))
    >>> [radio.send(100, 0.0) for _ in range(3)], radio.counts
    ([1.0, 2.0, None], RadioCounts(air_time=2.0, overflowed=1))
    """

    def __init__(self, spec: RadioSpec) -> None:
        self.counts = RadioCounts()
        self.shared = spec.shared
        self._transmitter = Transmitter(LinkSchedule(spec.link, spec.changes))

    @property
    def free(self) -> float:
        """When it will be through with all that it was given. A sender can pace itself by this."""
        return self._transmitter.free

    def send(self, size: int, now: float) -> float | None:
        """Queue `size` bytes. Return when their last bit leaves, or None if there is no room."""
        sent = self._transmitter.send(size, now)
        self.counts.air_time = self.counts.awake = self._transmitter.air_time
        self.counts.until = max(self.counts.until, now if isinstance(sent, Drop) else sent)
        if not self.shared:
            return now
        if isinstance(sent, Drop):
            self.counts.overflowed += 1
            return None
        return sent
