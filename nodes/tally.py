"""What a node counts during one life, from its start to its end or its kill."""

from collections import Counter
from dataclasses import dataclass, field

from broker.links import LinkCounts
from nodes.specs import Life
from nodes.wire.packet import Fate


@dataclass
class LinkTally:
    """The receiving end of one link."""

    counts: LinkCounts
    #: The lowest and highest sequence numbers that the broker handed over.
    first: int | None = None
    last: int = -1


@dataclass
class Tally:
    life: Life
    sent: int = 0
    sent_bytes: int = 0
    fates: Counter[Fate] = field(default_factory=Counter)
    #: Packets that came after a later one of the same sender. They have a fate too.
    reordered: int = 0
    #: Packets that missed their deadline only because this machine or the broker was slow.
    overdue: int = 0
    links: dict[str, LinkTally] = field(default_factory=dict)
    #: The longest that a timer fired after its time, in signal seconds.
    lag: float = 0.0
    reconnects: int = 0
