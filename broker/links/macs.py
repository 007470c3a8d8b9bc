"""Medium access control: when a radio may put a frame on a shared channel.

Each radio has a MAC of its own, built as `Mac(radio, **options)`. For every attempt at a frame the
channel runs the MAC's `access`, which waits until the frame may go, or gives it up. All else is the
channel's: the queue, turnaround, acknowledgements, retries and the gap between frames.
"""

import math
from bisect import bisect_left
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from random import Random
from typing import Protocol, Self, TypeAlias

from broker.links.ieee802154 import BACKOFF_PERIOD, CCA_TIME, checked

#: It yields the seconds to wait, and returns whether to send the frame now.
Access: TypeAlias = Generator[float, None, bool]

#: The most slots that a radio gets in a cycle, unless its options ask for more.
_MOST_SLOTS = 256


class RadioView(Protocol):
    """What a MAC may know of its radio."""

    name: str
    #: Seeded by the run, the channel and the node.
    random: Random
    #: Seconds: of one symbol, and that its longest frame needs until the next may follow.
    symbol: float
    exchange: float
    #: The nodes to which it sends, and whether it may ask them for acknowledgements.
    listeners: tuple[str, ...]
    acknowledged: bool
    #: The packets that the plan has it send of each generation.
    load: float

    @property
    def now(self) -> float:
        """The signal time."""

    def busy(self) -> bool:
        """Assess the channel at this moment."""

    def snr_from(self, sender: str) -> float:
        """The power at which it receives another radio, as a multiple of its noise."""


class Mac:
    """The base of every MAC. As it is, it sends each frame at once: pure ALOHA."""

    #: Whether the radio is on while `access` waits. It matters only for energy.
    listens_while_waiting = True
    #: The share of the time for which the radio listens for others' frames, if any node sends to
    #: it. This too matters only for energy.
    listening = 1.0

    def __init__(self, radio: RadioView) -> None:
        self.radio = radio

    @classmethod
    def coordinate(cls, macs: Sequence[Self]) -> None:
        """Called once before the run, with the MAC of every radio on the channel."""

    def access(self) -> Access:
        yield 0.0
        return True


class Csma(Mac):
    """Unslotted CSMA/CA (IEEE 802.15.4-2006, 7.5.1.4), with the standard's defaults."""

    def __init__(
        self, radio: RadioView, min_be: int = 3, max_be: int = 5, max_backoffs: int = 4
    ) -> None:
        super().__init__(radio)
        checked("max_be", max_be, 0, 16, integer=True)
        checked("min_be", min_be, 0, max_be, integer=True)
        checked("max_backoffs", max_backoffs, 0, 255, integer=True)
        self._exponents = [min(min_be + tries, max_be) for tries in range(max_backoffs + 1)]

    def access(self) -> Access:
        radio = self.radio
        for exponent in self._exponents:
            yield (radio.random.getrandbits(exponent) * BACKOFF_PERIOD + CCA_TIME) * radio.symbol
            if not radio.busy():
                return True
        return False


class Tdma(Mac):
    """A fixed cycle of time slots, each of which holds one frame. Clocks are taken to be perfect.

    A radio gets slots in proportion to its load, so a relay has as many as the sensors behind it.
    Slots are given out greedily. Radios share one if, at every node that listens in it, all frames
    but the wanted one sum to less than `reuse_below` dB over the noise.
    """

    listens_while_waiting = False

    def __init__(
        self, radio: RadioView, slots: int | None = None, reuse_below: float = -6.0
    ) -> None:
        super().__init__(radio)
        if slots is not None:
            checked("slots", slots, 1, 4096, integer=True)
        checked("reuse_below", reuse_below, -1000, 1000)
        self._wanted, self._tolerated = slots, 10 ** (reuse_below / 10)
        #: The numbers of its slots, the slots in a cycle, and the seconds of each.
        self.slots: list[int] = []
        self.cycle, self.slot_time = 0, 0.0

    @classmethod
    def coordinate(cls, macs: Sequence[Self]) -> None:
        by_name: dict[str, Tdma] = {mac.radio.name: mac for mac in macs}
        senders = [mac for mac in macs if mac.radio.listeners]
        lightest = min((mac.radio.load for mac in senders if mac.radio.load), default=1.0)
        cycle: list[_TimeSlot] = []
        for mac in senders:
            wanted = mac._wanted or min(max(round(mac.radio.load / lightest), 1), _MOST_SLOTS)
            # Reports need only one, and a reverse link has its forward link's options.
            wanted, number = wanted if mac.radio.load else 1, 0
            while len(mac.slots) < wanted:
                if number == len(cycle):
                    cycle.append(_TimeSlot(by_name))
                if cycle[number].admit(mac):
                    mac.slots.append(number)
                number += 1
        slot_time = max(mac.radio.exchange for mac in senders)
        for mac in macs:
            mac.cycle, mac.slot_time = len(cycle), slot_time
            heard = sum(mac.radio.name in slot.disturbance for slot in cycle)
            mac.listening = (heard - len(mac.slots) * mac.radio.acknowledged) / len(cycle)

    def access(self) -> Access:
        now = self.radio.now
        # A slot that began a rounding error ago is not missed.
        cycles, slot = divmod(math.ceil((now - 1e-8) / self.slot_time), self.cycle)
        later, index = divmod(bisect_left(self.slots, slot), len(self.slots))
        yield max(((cycles + later) * self.cycle + self.slots[index]) * self.slot_time - now, 0.0)
        return True


@dataclass
class _TimeSlot:
    macs: dict[str, Tdma]
    #: The nodes that send in it, be it a frame or an acknowledgement.
    sending: set[str] = field(default_factory=set)
    #: For each node that listens in it, the power of the frames that are not for it.
    disturbance: dict[str, float] = field(default_factory=dict)

    def admit(self, mac: Tdma) -> bool:
        """Give the slot to one more radio, unless that would disturb anyone."""
        radio = mac.radio
        ends = (radio.name, *radio.listeners)
        if any(name in self.sending or name in self.disturbance for name in ends):
            return False
        sending, listening = (ends, ends) if radio.acknowledged else (ends[:1], ends[1:])
        after = {
            name: before + self._power(name, sending) for name, before in self.disturbance.items()
        }
        after |= {name: self._power(name, sorted(self.sending)) for name in listening}
        if any(power >= self.macs[name]._tolerated for name, power in after.items()):
            return False
        self.sending.update(sending)
        self.disturbance = after
        return True

    def _power(self, listener: str, senders: Sequence[str]) -> float:
        return sum(map(self.macs[listener].radio.snr_from, senders))


MACS: dict[str, type[Mac]] = {"csma": Csma, "tdma": Tdma}
