"""One direction of a link: packets in, deliveries out."""

import hashlib
import math
import struct
from collections import deque
from dataclasses import dataclass

from broker.links.loss import make_loss_model, same_losses
from broker.links.spec import LinkSpec

_WORDS = struct.Struct("<6I")
_PER_WORD = 2.0**-32


@dataclass(slots=True)
class LinkCounts:
    """What a link did: arrived − cut − overflowed − lost + duplicated = delivered."""

    arrived: int = 0
    arrived_bytes: int = 0
    lost: int = 0
    cut: int = 0
    overflowed: int = 0
    duplicated: int = 0
    reordered: int = 0
    corrupted: int = 0
    delivered: int = 0
    delivered_bytes: int = 0


class Link:
    """The link from `sender` to `receiver`.

    The n-th packet's draws, one for each impairment, are a hash of (seed, sender, receiver, n).
    So its fate depends on neither time, nor the process, nor which other impairments are on, and
    a link holds no generator state.

    >>> link = Link(LinkSpec(trace=(False, True), delay=0.5), 1, "sensor", "relay")
    >>> link.carry(b"first", 1.0), link.carry(b"second", 2.0)
    ([(1.5, b'first')], [])
    """

    def __init__(self, spec: LinkSpec, seed: int, sender: str, receiver: str) -> None:
        self.spec = spec
        self.counts = LinkCounts()
        self._identity = ascii((int(seed), str(sender), str(receiver))).encode()
        self._loss = make_loss_model(spec)
        # When each packet in the transmitter or its queue will have been sent.
        self._departures: deque[float] = deque()
        self._latest_delivery = -math.inf

    def change(self, spec: LinkSpec) -> None:
        """Use `spec` from the next packet on. Unchanged loss settings keep their pattern."""
        if not same_losses(spec, self.spec):
            self._loss = make_loss_model(spec)
        self.spec = spec

    def carry(self, data: bytes, now: float) -> list[tuple[float, bytes]]:
        """Send `data` at time `now`; return each copy that gets through, with its time."""
        spec, counts = self.spec, self.counts
        digest = hashlib.blake2s(b"%b%d" % (self._identity, counts.arrived)).digest()
        loss, jitter, reorder, duplicate, corrupt, place = _WORDS.unpack_from(digest)
        counts.arrived += 1
        counts.arrived_bytes += len(data)
        # The loss pattern moves on even for a packet that is dropped earlier.
        lost = self._loss.loses(loss * _PER_WORD)
        if spec.cut:
            counts.cut += 1
            return []
        sent = now if spec.rate is None else self._transmit(len(data), now, spec.rate)
        if sent is None:
            counts.overflowed += 1
            return []
        if lost:
            counts.lost += 1
            return []
        if corrupt * _PER_WORD < spec.corrupt and data:
            counts.corrupted += 1
            data = _flip_bit(data, place * 8 * len(data) >> 32)
        delay = max(0.0, spec.delay + spec.jitter * (2 * jitter * _PER_WORD - 1))
        due = self._latest_delivery = max(sent + delay, self._latest_delivery)
        if reorder * _PER_WORD < spec.reorder:
            counts.reordered += 1
            due += spec.reorder_delay
        copies = 2 if duplicate * _PER_WORD < spec.duplicate else 1
        counts.duplicated += copies - 1
        counts.delivered += copies
        counts.delivered_bytes += copies * len(data)
        return [(due, data)] * copies

    def _transmit(self, size: int, now: float, rate: float) -> float | None:
        """Return when the packet's last bit leaves, or None if there is no room for it."""
        departures = self._departures
        while departures and departures[0] <= now:
            departures.popleft()
        if rate == 0 or len(departures) > self.spec.queue:
            return None
        departures.append((departures[-1] if departures else now) + 8 * size / rate)
        return departures[-1]


def _flip_bit(data: bytes, bit: int) -> bytes:
    damaged = bytearray(data)
    damaged[bit // 8] ^= 1 << bit % 8
    return bytes(damaged)
