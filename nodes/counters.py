"""What a node counts during one incarnation, from its start to its end or its kill."""

from collections import Counter
from dataclasses import dataclass, field

from broker.links import LinkCounts, RadioCounts
from broker.links.channel import ChannelCounts
from nodes.specs import Incarnation
from nodes.wire.messages import ReceiveStatus


@dataclass
class LinkCounters:
    """The receiving end of one link."""

    counts: LinkCounts
    #: The lowest and highest sequence numbers that the broker handed over.
    first: int | None = None
    last: int = -1
    #: The highest generation number in those packets.
    generation: int = -1

    def note(self, sequence: int, generation: int = -1) -> None:
        if self.first is None or sequence < self.first:
            self.first = sequence
        if sequence > self.last:
            self.last = sequence
        if generation > self.generation:
            self.generation = generation


@dataclass
class Counters:
    incarnation: Incarnation
    #: Packets of data; reports are counted apart.
    sent: int = 0
    sent_bytes: int = 0
    statuses: Counter[ReceiveStatus] = field(default_factory=Counter)
    #: Packets that came after a later one of the same sender. They have a receive status too.
    reordered: int = 0
    #: Packets that missed their deadline only because this machine or the broker was slow.
    overdue: int = 0
    links: dict[str, LinkCounters] = field(default_factory=dict)
    #: The longest that a timer fired after its time, in signal seconds.
    lag: float = 0.0
    reconnects: int = 0
    #: The radio of its links without a MAC, and that on each shared channel.
    radio: RadioCounts | None = None
    radios: dict[int, RadioCounts] = field(default_factory=dict)
    #: What the air counts of each channel. Nodes have none.
    channels: dict[int, ChannelCounts] = field(default_factory=dict)
    #: Reports that it sent, and that it refused as damaged, foreign or from the future.
    reports: int = 0
    report_bytes: int = 0
    refused_reports: int = 0
    #: The receiving end of each next hop's reverse link.
    reverse_links: dict[str, LinkCounters] = field(default_factory=dict)
    #: Rows, each one layer of a window, that it gave up: to stay within `keep_bytes`, and because
    #: a next hop still wanted them when their time ran out.
    dropped: int = 0
    expired: int = 0
