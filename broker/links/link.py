"""One direction of a link: packets in, deliveries out."""

import hashlib
import math
import struct
from dataclasses import dataclass, replace
from itertools import pairwise

from broker.links.loss import Independent, LossModel, make_loss_model, same_losses
from broker.links.spec import Changes, LinkSpec
from broker.links.transmitter import Drop, LinkSchedule, Transmitter

_WORDS, _FIRST_WORD = struct.Struct("<7I"), struct.Struct("<I")
_PER_WORD = 2.0**-32


@dataclass(slots=True)
class LinkCounts:
    """What a link did: delivered = arrived + duplicated − the six counts of missing packets."""

    arrived: int = 0
    arrived_bytes: int = 0
    lost: int = 0
    cut: int = 0
    overflowed: int = 0
    #: These three are a shared channel's.
    collided: int = 0
    access_failed: int = 0
    half_duplex: int = 0
    duplicated: int = 0
    reordered: int = 0
    corrupted: int = 0
    delivered: int = 0
    delivered_bytes: int = 0


class Link:
    """The link from `sender` to `receiver`, which takes on each of `changes` at its time.

    A change applies to the queue at once, and a packet meets the loss and delay that hold when
    its last bit leaves.

    The n-th packet's draws, one for each impairment, are a hash of (seed, sender, receiver, n).
    So its fate depends on neither time, nor the process, nor which other impairments are on, and
    a link holds no generator state. Only fades, under `burst_time`, go by the time.

    >>> link = Link(LinkSpec(trace=(False, True), delay=0.5), 1, "sensor", "relay")
    >>> link.carry(b"first", 1.0), link.carry(b"second", 2.0)
    ([(1.5, b'first')], [])
    """

    def __init__(
        self, spec: LinkSpec, seed: int, sender: str, receiver: str, changes: Changes = ()
    ) -> None:
        #: The settings that the latest packet found.
        self.spec = spec
        self._index = 0
        self.counts = LinkCounts()
        self._ends = int(seed), str(sender), str(receiver)
        self._identity = ascii(self._ends).encode()
        self._transmitter = Transmitter(LinkSchedule(spec, changes))
        # A loss model for each of the schedule's settings. Unchanged ones share their pattern.
        self._losses = [self._loss_model(spec)]
        for before, after in pairwise(self._transmitter.schedule.specs):
            same = same_losses(before, after)
            self._losses.append(self._losses[-1] if same else self._loss_model(after))
        self._latest_delay = spec.delay, spec.jitter
        self._latest_delivery = -math.inf
        # Most links only lose and delay, and crossing them is much of what a simulation does.
        self._simple = not changes and _only_loses_and_delays(spec)
        self._lossless = type(self._losses[0]) is Independent and spec.loss == 0

    @property
    def loss_model(self) -> LossModel:
        """The model of its first settings."""
        return self._losses[0]

    def chance_intact(self, size: int) -> float:
        """The chance that a packet of `size` bytes has no bit error, at the link's best time."""
        settings = zip(self._transmitter.schedule.specs, self._losses, strict=True)
        in_force = list(settings)[self._transmitter.schedule.index(0.0) :]
        return max(_chance_intact(spec, model, size) for spec, model in in_force)

    def carry(self, data: bytes, now: float) -> list[tuple[float, bytes]]:
        """Send `data` at time `now`; return each copy that gets through, with its time."""
        counts, size = self.counts, len(data)
        number = counts.arrived
        counts.arrived = number + 1
        counts.arrived_bytes += size
        if not (self._simple and self._lossless):
            digest = hashlib.blake2s(b"%b%d" % (self._identity, number)).digest()
            if not self._simple:
                return self._impair(data, now, digest)
            if self._losses[0].loses(_FIRST_WORD.unpack_from(digest)[0] * _PER_WORD):
                counts.lost += 1
                return []
        counts.delivered += 1
        counts.delivered_bytes += size
        return [(now + self.spec.delay, data)]

    def _impair(self, data: bytes, now: float, digest: bytes) -> list[tuple[float, bytes]]:
        counts, schedule = self.counts, self._transmitter.schedule
        loss, jitter, reorder, duplicate, corrupt, place, noise = _WORDS.unpack_from(digest)
        self._index = index = schedule.index(now) if schedule.times else 0
        self.spec = spec = schedule.specs[index]
        sent: float | Drop = now
        if spec.cut or spec.rate is not None:
            sent = self._transmitter.send(len(data), now)
            if not isinstance(sent, Drop):
                index = schedule.index(sent)
                spec = schedule.specs[index]
        # The loss pattern moves on even for a packet that is dropped earlier.
        model = self._losses[index]
        lost = model.loses(loss * _PER_WORD)
        if spec.mtu is not None:
            lost |= _loses_later_frames(model, digest, spec.frames(len(data)) - 1)
        if isinstance(sent, Drop):
            counts.cut += sent is Drop.CUT
            counts.overflowed += sent is Drop.OVERFLOWED
            return []
        if spec.bit_error_rate or spec.loss_model:
            lost |= noise * _PER_WORD >= _chance_intact(spec, model, len(data))
        if faded := getattr(model, "faded", None):
            lost = lost or any(map(faded, _frame_ends(spec, len(data), sent)))
        if lost:
            counts.lost += 1
            return []
        if corrupt * _PER_WORD < spec.corrupt and data:
            counts.corrupted += 1
            data = _flip_bit(data, place * 8 * len(data) >> 32)
        due = self._in_order(spec, sent, jitter * _PER_WORD)
        if reorder * _PER_WORD < spec.reorder:
            counts.reordered += 1
            due += spec.reorder_delay
        copies = 2 if duplicate * _PER_WORD < spec.duplicate else 1
        counts.duplicated += copies - 1
        counts.delivered += copies
        counts.delivered_bytes += copies * len(data)
        return [(due, data)] * copies

    def _in_order(self, spec: LinkSpec, sent: float, chance: float) -> float:
        """When a packet arrives. It overtakes none but those sent under another delay."""
        due = sent + max(0.0, spec.delay + spec.jitter * (2 * chance - 1))
        if self._latest_delay != (spec.delay, spec.jitter):
            self._latest_delay = spec.delay, spec.jitter
        elif due < self._latest_delivery:
            due = self._latest_delivery
        self._latest_delivery = due
        return due

    def _loss_model(self, spec: LinkSpec) -> LossModel:
        seed, *ends = self._ends
        if spec.loss_model is not None:
            spec = replace(spec, path_seed=path_seed(seed, *ends))
        if spec.trace and spec.trace_offset:
            owner = ends[:1] if spec.trace_shared else ends
            spec = replace(spec, trace_start=_hashed("trace", seed, *owner) % len(spec.trace))
        if spec.burst_time:
            spec = replace(spec, fade_seed=_hashed("fades", seed, *ends))
        return make_loss_model(spec)


def path_seed(seed: int, one: str, other: str) -> int:
    """The seed of the path between two nodes, which is the same in both directions."""
    return _hashed(seed, *sorted((one, other)))


def _hashed(*parts: object) -> int:
    return int.from_bytes(hashlib.blake2s(ascii(parts).encode(), digest_size=8).digest())


def _only_loses_and_delays(spec: LinkSpec) -> bool:
    by_chance = spec.jitter, spec.duplicate, spec.reorder, spec.corrupt, spec.bit_error_rate
    others = spec.cut, spec.mtu, spec.loss_model, spec.burst_time
    return spec.rate is None and not any((*by_chance, *others))


def _frame_ends(spec: LinkSpec, size: int, sent: float) -> list[float]:
    """When each frame of a packet left, taking its frames to be equally long."""
    frames, rate = spec.frames(size), spec.rate or spec.radio_rate
    if not rate:
        return [sent]
    return [sent - later * spec.air_bits(size) / frames / rate for later in range(frames)]


def _loses_later_frames(model: LossModel, digest: bytes, frames: int) -> bool:
    draws = struct.unpack(f"<{frames}I", hashlib.shake_128(digest).digest(4 * frames))
    # Every frame is drawn, so that the pattern moves on by the packet's length.
    return sum(model.loses(draw * _PER_WORD) for draw in draws) > 0


def _chance_intact(spec: LinkSpec, model: LossModel, size: int) -> float:
    """The chance that no bit is wrong in any frame of a packet."""
    right = (1 - spec.bit_error_rate) * (1 - getattr(model, "bit_error_rate", 0.0))
    return float(right ** (8 * (size + spec.frames(size) * spec.frame_header)))


def _flip_bit(data: bytes, bit: int) -> bytes:
    damaged = bytearray(data)
    damaged[bit // 8] ^= 1 << bit % 8
    return bytes(damaged)
