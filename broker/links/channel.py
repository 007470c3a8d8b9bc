"""One IEEE 802.15.4 radio channel that nodes share: packets in, and what became of each out.

Theory of operation. This is a discrete-event simulation in whole nanoseconds. Each radio cuts the
packets of its queue into frames. For each frame it asks its MAC for access, turns round from
listening to sending, sends, perhaps awaits an acknowledgement and tries again, and leaves a gap. It
gives up the rest of a packet when it knows that a frame has failed.

Every frame reaches every radio, at the speed of light and at a power that follows from the path,
whether or not the topology links the two. Reception follows ns-3's lr-wpan module:

- A radio that is listening locks on the first frame whose signal over interference and noise (SINR)
  is above a threshold. It never changes to a later frame, however strong.
- The frame survives by the O-QPSK bit error rate at its SINR, stretch by stretch.
- A radio is deaf from one turnaround before its own frame until one turnaround after it.
- The channel is busy for a radio that is locked, or that receives enough power.

On top of that a link's own `cut`, `loss` and the like act on each frame, so retries meet them too.

Most frames matter to few radios. So nothing happens at a listener when a frame begins. The channel
keeps the recent frames, and works out what a radio has locked on only when that is asked. This is
exact, because a frame is known a turnaround before it begins.

Each radio has its own random numbers, events of one time go in the order of the radios, and a
packet is taken up a nanosecond after it is handed over. So the result does not depend on the order
in which different nodes hand over the packets of one instant.
"""

import inspect
import math
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum, auto
from functools import lru_cache, partial
from heapq import heappop, heappush
from itertools import pairwise
from operator import itemgetter
from random import Random
from typing import Any, NamedTuple, Protocol

from broker.errors import SettingsError
from broker.links import ieee802154 as phy
from broker.links.link import Link, path_seed
from broker.links.macs import MACS, Mac
from broker.links.radio import RadioCounts
from broker.links.spec import Changes, LinkSpec

_NS = 1e9
_METRES_PER_NS = 0.299792458
#: No frame takes longer to arrive. That is 30 km, from which no acknowledgement comes in time.
_LONGEST_FLIGHT = 100_000
#: The frames that may pile up before all radios are brought up to date, so that they can go.
_KEPT_FRAMES = 24
#: The most bins of a channel's busy time, and their first width in nanoseconds.
BINS, _BIN_WIDTH = 400, 50_000_000


class Fate(IntEnum):
    """What became of a frame at one listener, or of a packet: that of its first missing frame."""

    RECEIVED = auto()
    #: To noise, or to the link's own loss.
    LOST = auto()
    #: The link was cut, or the sender was killed with the packet in its queue.
    CUT = auto()
    OVERFLOWED = auto()
    #: Other frames drowned it, or the listener was locked on one of them.
    COLLIDED = auto()
    #: The sender's MAC gave up, as the channel stayed busy.
    ACCESS_FAILED = auto()
    #: The listener was sending.
    HALF_DUPLEX = auto()
    OFFLINE = auto()


# Python is slow to look up a member of an enum, and every frame needs this one often.
_RECEIVED = Fate.RECEIVED


@dataclass(frozen=True)
class Rules:
    """The `mac_options` that hold under every MAC."""

    #: If above 0, a frame for a single listener is acknowledged, and is sent again this often.
    retries: int = 0
    #: The power in dBm from which the channel is busy, and whether it is so for a locked radio too.
    cca_threshold: float = -96.58
    busy_when_locked: bool = True
    #: The SINR in dB above which a radio locks on a frame.
    lock_threshold: float = -5.0
    #: If set, a frame is also lost unless it is this many dB above the interference throughout.
    capture_margin: float | None = None
    #: As ns-3 does, leave an interferer out of the stretch of a frame in which the interferer ends.
    forget_ended: bool = False

    def __post_init__(self) -> None:
        phy.checked("retries", self.retries, 0, 255, integer=True)
        for name in ("cca_threshold", "lock_threshold", "capture_margin"):
            if getattr(self, name) is not None:
                phy.checked(name, getattr(self, name), -1000, 1000)
        if self.cca_threshold > 0:
            raise ValueError(
                f"cca_threshold is a received power of at most 0 dBm, not {self.cca_threshold:g} "
                f"(did you mean {-self.cca_threshold:g}?)"
            )
        for name in ("busy_when_locked", "forget_ended"):
            if not isinstance(getattr(self, name), bool):
                raise ValueError(f"{name} is true or false, not {getattr(self, name)!r}")


@dataclass(frozen=True)
class Member:
    """A node's radio on a channel."""

    position: tuple[float, float]
    #: Its frames, queue, duty cycle and `mac_options`, and the `loss_options` of its paths to the
    #: nodes with which it has no link.
    settings: LinkSpec
    #: The packets that the plan has it send of each generation.
    load: float = 1.0
    #: From when until when its node runs, each time that it does.
    up: tuple[tuple[float, float], ...] = ((0.0, math.inf),)
    #: Whether any of its messages are for a single listener.
    unicasts: bool = True


@dataclass(frozen=True)
class ChannelSpec:
    number: int
    mac: str
    #: In bits a second.
    rate: float
    members: Mapping[str, Member]
    #: By (sender, listener): the link's first settings, and its later ones.
    links: Mapping[tuple[str, str], tuple[LinkSpec, Changes]]
    #: The metres between nodes that have no link; by default from their positions.
    distance: float | None = None


class Packet(NamedTuple):
    sender: str
    listeners: tuple[str, ...]
    size: int
    #: Whatever the caller wants back.
    contents: Any = None


class Observer(Protocol):
    """What a channel calls: for each packet once for every listener, and once as it leaves."""

    def on_fate(self, packet: Packet, listener: str, fate: Fate, now: float) -> None: ...

    def on_departure(self, packet: Packet, busy: float, now: float) -> None:
        """The packet is sent or given up. It has kept its radio `busy` for so many seconds."""


@dataclass
class ChannelCounts:
    #: The packets that a run's nodes handed over, and those that reached the air after their time.
    packets: int = 0
    late: int = 0
    #: Frames of packets and of acknowledgements. The former include those that were `retried`.
    frames: int = 0
    acknowledgements: int = 0
    retried: int = 0
    #: The nanoseconds for which any frame was on air, in bins of `width` nanoseconds from time 0.
    busy: list[int] = field(default_factory=list)
    width: int = _BIN_WIDTH

    def reach(self, time: int) -> None:
        """Have bins up to a time, and join them in pairs while there would be too many."""
        while time > BINS * self.width:
            self.busy = [sum(self.busy[at : at + 2]) for at in range(0, len(self.busy), 2)]
            self.width *= 2
        self.busy = self.busy + [0] * (-(-time // self.width) - len(self.busy))

    def add_busy(self, start: int, end: int) -> None:
        if end > len(self.busy) * self.width:
            self.reach(end)
        while start < end:
            index = start // self.width
            stop = min(end, (index + 1) * self.width)
            self.busy[index] += stop - start
            start = stop


class _Frame:
    __slots__ = ("end", "fates", "rivals", "sender", "start")

    def __init__(self, sender: str, start: int, end: int) -> None:
        self.sender, self.start, self.end = sender, start, end
        #: The (sender, start, end) of other frames that may overlap it somewhere.
        self.rivals: list[tuple[str, int, int]] = []
        #: At each radio that could hear it and has been looked at: RECEIVED if that locked on it.
        self.fates: dict[str, Fate] = {}


class _Paths(dict[str, tuple[float, int]]):
    """By sender: its power at one listener as a multiple of the noise, and the delay in ns."""

    def __init__(self, find: Callable[[str], tuple[float, int]]) -> None:
        self._find = find

    def __missing__(self, sender: str) -> tuple[float, int]:
        self[sender] = path = self._find(sender)
        return path


class Transceiver:
    """One node's radio: its queue, and what it hears. A MAC sees it as a `RadioView`."""

    def __init__(self, channel: "Channel", name: str, listeners: tuple[str, ...]) -> None:
        spec, member = channel.spec, channel.spec.members[name]
        self.channel, self.name, self.index = channel, name, len(channel.radios)
        self.settings, self.load, self.listeners = member.settings, member.load, listeners
        self.random = Random(ascii((channel.seed, spec.number, name)))
        self.counts = RadioCounts()
        self.rules, self._options = _split_options(spec.mac, member.settings.mac_options)
        self.acknowledged = bool(self.rules.retries and member.unicasts and listeners)
        self.symbol = phy.BITS_PER_SYMBOL / spec.rate
        frame = 8 * ((self.settings.mtu or phy.LONGEST_FRAME) + self.settings.preamble) / spec.rate
        answer = channel.ack_wait * self.acknowledged
        self.exchange = frame + (phy.TURNAROUND + answer + phy.LONG_GAP) * self.symbol
        self.paths = _Paths(partial(channel.path, listener=name))
        noise = _propagation(member.settings).noise
        self._cca_power = 10 ** ((self.rules.cca_threshold - noise) / 10)
        self._lock_sinr = 10 ** (self.rules.lock_threshold / 10)
        self.queue: deque[Packet] = deque()
        #: What it is doing, and when that goes on. There is no `work` while the queue is empty.
        self.work: Iterator[int] | None = None
        self.wake = -1
        #: The listeners that have yet to be told of the packet at the head of the queue.
        self.untold: dict[str, Fate] = {}
        self.on = self.contending = False
        #: When it may begin a frame, when its latest packet came, and when one last found it idle.
        self.ready = self.latest = self.taken_up = 0
        #: It has seen the frames that arrived by `_seen`. It is locked on one until `_lock_end`.
        self._seen = self._lock_end = self.deaf_until = -1
        self._lock: _Frame | None = None

    def make_mac(self) -> Mac:
        return MACS[self.channel.spec.mac](self, **self._options)

    @property
    def now(self) -> float:
        return self.channel.time / _NS

    def snr_from(self, sender: str) -> float:
        return self.paths[sender][0]

    def busy(self) -> bool:
        now, power, audible = self.channel.time, 0.0, False
        if now < self.deaf_until:
            return True
        for frame in self.channel.frames:
            gain, delay = self.paths[frame.sender]
            if frame.start < now - delay < frame.end:
                power += gain
                audible |= gain > self._lock_sinr
        if power >= self._cca_power:
            return True
        if not (audible and self.rules.busy_when_locked):
            return False
        self.catch_up(now - 1)
        return now < self._lock_end

    def catch_up(self, time: int) -> None:
        """Go through the frames that have reached it by `time`, and lock on those that it can."""
        seen, paths, threshold = self._seen, self.paths, self._lock_sinr
        if time <= seen:
            return
        self._seen, arrivals = time, []
        for frame in self.channel.frames:
            gain, delay = paths[frame.sender]
            if gain > threshold and seen < frame.start + delay <= time:
                arrivals.append((frame.start + delay, gain, frame))
        if len(arrivals) > 1:
            arrivals.sort(key=itemgetter(0))
        for arrival, gain, frame in arrivals:
            if arrival < self.deaf_until:
                fate = Fate.HALF_DUPLEX
            elif arrival < self._lock_end or (
                frame.rivals and gain <= threshold * (1 + self._interference(frame, arrival))
            ):
                fate = Fate.COLLIDED
            else:
                fate, self._lock = _RECEIVED, frame
                self._lock_end = arrival + frame.end - frame.start
            frame.fates[self.name] = fate

    def _interference(self, frame: _Frame, time: int) -> float:
        power = 0.0
        for sender, start, end in frame.rivals:
            gain, delay = self.paths[sender]
            if start < time - delay < end:
                power += gain
        return power

    def go_deaf(self, until: int, fate: Fate = Fate.HALF_DUPLEX) -> None:
        """Stop listening. The frame on which it is locked meets `fate`."""
        now = self.channel.time
        self.catch_up(now)
        if self._lock and now < self._lock_end:
            self._lock.fates[self.name] = fate
        self._lock, self._lock_end, self.deaf_until = None, -1, until

    def receive(self, frame: _Frame) -> Fate:
        """What became of a frame whose last bit has arrived."""
        gain, delay = self.paths[frame.sender]
        start, end = frame.start + delay, frame.end + delay
        self.catch_up(start)
        fate = frame.fates.get(self.name, Fate.LOST)
        if fate is not _RECEIVED:
            return fate
        # One draw decides both, so a frame has collided only if noise alone would have spared it.
        chance, per_ns = self.random.random(), self.channel.spec.rate / _NS
        if chance >= math.exp(_log_right(gain) * (end - start) * per_ns):
            return Fate.LOST
        if frame.rivals and chance >= self._survival(frame, gain, start, end):
            return Fate.COLLIDED
        return fate

    def _survival(self, frame: _Frame, gain: float, start: int, end: int) -> float:
        rules, rivals, cuts = self.rules, [], {start, end}
        for sender, since, until in frame.rivals:
            power, delay = self.paths[sender]
            since, until = since + delay, until + delay
            if since < end and until > start:
                rivals.append((since, until, power))
                cuts.add(max(since, start))
                if until < end and not rules.forget_ended:
                    cuts.add(until)
        logarithm = 0.0
        for left, right in pairwise(sorted(cuts)):
            power = sum([power for since, until, power in rivals if since < right <= until])
            if rules.capture_margin is not None and gain < power * 10 ** (
                rules.capture_margin / 10
            ):
                return 0.0
            logarithm += _log_right(gain / (1 + power)) * (right - left)
        return math.exp(logarithm * self.channel.spec.rate / _NS)


class Channel:
    """Call `send` and `run` with times that never go back. `due` says when `run` is next needed."""

    def __init__(self, spec: ChannelSpec, seed: int, observer: Observer) -> None:
        self.spec, self.seed, self._observer = spec, seed, observer
        self.counts = ChannelCounts()
        self.time = 0
        #: The frames that some radio may still have to look at, in the order of their sending.
        self.frames: list[_Frame] = []
        self._kept, self._silent_from = _KEPT_FRAMES, 0
        #: (time, a radio's index or -1, number, action). Without an action, the radio goes on.
        self._events: list[tuple[int, int, int, Callable[[], None] | None]] = []
        self._created = 0
        self._symbol = phy.BITS_PER_SYMBOL / spec.rate * _NS
        self._turnaround = round(phy.TURNAROUND * self._symbol)
        self.ack_wait = phy.ack_wait(max(one.settings.preamble for one in spec.members.values()))
        self._settings = {ends: first for ends, (first, _) in spec.links.items()}
        self._links: dict[tuple[str, str], Link | None] = {}
        listeners: dict[str, list[str]] = {name: [] for name in spec.members}
        for sender, listener in spec.links:
            listeners[sender].append(listener)
        self.radios: dict[str, Transceiver] = {}
        try:
            for name, its in listeners.items():
                self.radios[name] = Transceiver(self, name, tuple(its))
            self.macs = {name: radio.make_mac() for name, radio in self.radios.items()}
            MACS[spec.mac].coordinate(list(self.macs.values()))
        except (TypeError, ValueError) as error:
            raise SettingsError(f'the MAC "{spec.mac}" refuses its options: {error}') from error
        if not all(isinstance(mac.access(), Generator) for mac in self.macs.values()):
            raise SettingsError(
                f'access() of the MAC "{spec.mac}" is no generator; to send at once, yield 0 first'
            )
        self._in_order = list(self.radios.values())
        self._follow_timeline()

    @property
    def due(self) -> float:
        return self._events[0][0] / _NS if self._events else math.inf

    @property
    def now(self) -> float:
        """The time of its latest event."""
        return self.time / _NS

    def send(self, packet: Packet, time: float) -> None:
        """Hand a packet to its sender's radio, at `time` or as soon after as is still possible."""
        radio = self.radios[packet.sender]
        radio.latest = max(round(time * _NS) + 1, self.time + 1, radio.latest)
        self._call_at(radio.latest, radio.index, partial(self._enqueue, radio, packet))

    def holds(self, sender: str) -> bool:
        """Whether a radio has any packet still to send."""
        radio = self.radios[sender]
        return bool(radio.queue) or radio.latest > self.time

    def run(self, now: float) -> None:
        """Do all that is due by `now`."""
        events = self._events
        while events and events[0][0] / _NS <= now:
            self.time, index, _, action = heappop(events)
            if action:
                action()
            elif (radio := self._in_order[index]).wake == self.time and radio.work:
                self._resume(radio, next(radio.work, None))

    def path(self, sender: str, listener: str) -> tuple[float, int]:
        """The sender's power at the listener as a multiple of the noise, and the delay in ns."""
        if sender == listener:
            return 0.0, 0
        members, settings = self.spec.members, self._settings
        link = settings.get((sender, listener)) or settings.get((listener, sender))
        distance = link.distance if link else self.spec.distance
        if distance is None:
            distance = math.dist(members[sender].position, members[listener].position)
        propagation = _propagation(link or members[sender].settings)
        snr = propagation.snr(distance, path_seed(self.seed, sender, listener))
        return 10 ** (min(snr, 300) / 10), min(round(distance / _METRES_PER_NS), _LONGEST_FLIGHT)

    # Events.

    def _call_at(self, time: int, index: int, action: Callable[[], None]) -> None:
        self._created += 1
        heappush(self._events, (time, index, self._created, action))

    def _resume(self, radio: Transceiver, time: int | None) -> None:
        if time is None:
            radio.work = None
        else:
            radio.wake = time
            heappush(self._events, (time, radio.index, 0, None))

    def _follow_timeline(self) -> None:
        for name, member in self.spec.members.items():
            for since, until in member.up:
                self._call_at(round(since * _NS), -1, partial(self._switch, name, True))
                if until < math.inf:
                    self._call_at(round(until * _NS), -1, partial(self._switch, name, False))
        for ends, (_, changes) in self.spec.links.items():
            for time, settings in changes:
                self._call_at(round(time * _NS), -1, partial(self._change, ends, settings))

    def _change(self, ends: tuple[str, str], settings: LinkSpec) -> None:
        self._settings[ends] = settings
        for listener, sender in (ends, ends[::-1]):
            self.radios[listener].catch_up(self.time)
            self.radios[listener].paths.pop(sender, None)

    def _switch(self, name: str, on: bool) -> None:
        """A frame that is on air when its node is killed still disturbs others to its end."""
        radio = self.radios[name]
        if radio.queue:
            self._tell(radio.queue.popleft(), dict.fromkeys(radio.untold, Fate.CUT))
        while radio.queue:
            packet = radio.queue.popleft()
            self._tell(packet, dict.fromkeys(packet.listeners, Fate.CUT))
        radio.go_deaf(self.time, Fate.OFFLINE)
        radio.on, radio.work, radio.contending, radio.counts = on, None, False, RadioCounts()

    def _enqueue(self, radio: Transceiver, packet: Packet) -> None:
        if not radio.on or len(radio.queue) > radio.settings.queue:
            fate = Fate.OVERFLOWED if radio.on else Fate.CUT
            self._tell(packet, dict.fromkeys(packet.listeners, fate))
            return
        radio.queue.append(packet)
        if radio.work is None:
            radio.work, radio.taken_up = self._serve(radio), self.time
            self._resume(radio, next(radio.work, None))

    def _tell(self, packet: Packet, fates: Mapping[str, Fate]) -> None:
        for listener, fate in fates.items():
            self._observer.on_fate(packet, listener, fate, self.time / _NS)

    # A radio's work. Each of these yields the time at which it goes on.

    def _serve(self, radio: Transceiver) -> Iterator[int]:
        settings = radio.settings
        room = (settings.mtu or math.inf) - settings.frame_header
        while radio.queue:
            packet = radio.queue[0]
            radio.untold = dict.fromkeys(packet.listeners, _RECEIVED)
            began, air_time = max(self.time, radio.ready), radio.counts.air_time
            left, going = packet.size, True
            while going:
                size = int(min(left, room))
                left -= size
                going = (yield from self._send_frame(radio, packet, size, not left)) and left > 0
            radio.queue.popleft()
            self._tell(packet, radio.untold)
            if settings.duty_cycle < 1:
                rest = (radio.counts.air_time - air_time) * (1 / settings.duty_cycle - 1)
                radio.ready = max(radio.ready, self.time + round(rest * _NS))
            busy = max(self.time, radio.ready) - began
            self._observer.on_departure(packet, busy / _NS, self.time / _NS)

    def _send_frame(
        self, radio: Transceiver, packet: Packet, size: int, last: bool
    ) -> Generator[int, None, bool]:
        """Return whether the rest of the packet is worth sending, for all that the sender knows."""
        length = size + radio.settings.frame_header
        gap = phy.LONG_GAP if length > phy.SHORT_FRAME else phy.SHORT_GAP
        listeners = [self.radios[name] for name in packet.listeners]
        retries = radio.rules.retries if len(listeners) == 1 else 0
        fates: dict[str, Fate] = {}
        for attempt in range(retries + 1):
            if radio.ready > self.time:
                yield radio.ready
            if not (yield from self._access(radio)):
                reason = Fate.ACCESS_FAILED
                break
            frame = self._transmit(radio, length)
            self.counts.frames += 1
            self.counts.retried += attempt > 0
            radio.counts.awake += (frame.end - self.time) / _NS
            yield frame.end + max([other.paths[radio.name][1] for other in listeners], default=0)
            heard = {other.name: self._receive(frame, size, other) for other in listeners}
            # A retry that fails takes nothing from a listener whose acknowledgement was lost.
            fates = fates if _RECEIVED in fates.values() else heard
            if not retries:
                radio.ready = frame.end + round(gap * self._symbol)
                self._fail(radio, fates)
                return True
            answer = self._acknowledge(listeners[0]) if _RECEIVED in heard.values() else None
            if answer and last and radio.untold:
                self._tell(packet, radio.untold)
                radio.untold = {}
            if (reason := (yield from self._await(radio, frame, answer))) is _RECEIVED:
                radio.ready = self.time + round(gap * self._symbol)
                return True
        if fates:
            self._fail(radio, fates)
        # Even if this frame arrived unknown to its sender, those after it are never sent.
        if not (fates and last):
            self._fail(radio, dict.fromkeys(packet.listeners, reason))
        return False

    def _access(self, radio: Transceiver) -> Generator[int, None, bool]:
        """Run the MAC. It starts anew after the radio has had to acknowledge another's frame."""
        mac, began = self.macs[radio.name], self.time
        while True:
            if radio.deaf_until - self._turnaround > self.time:
                yield radio.deaf_until - self._turnaround
                continue
            radio.contending, steps = True, mac.access()
            try:
                while radio.contending:
                    if not 0 <= (wait := next(steps)) < math.inf:
                        steps.throw(ValueError(f"a MAC cannot wait for {wait} seconds"))
                    # The nanosecond for which a new packet was held counts towards the wait.
                    held = self.time == radio.taken_up
                    yield self.time + max(round(wait * _NS) - held, 0)
            except StopIteration as stop:
                radio.contending = False
                radio.counts.awake += mac.listens_while_waiting * (self.time - began) / _NS
                return bool(stop.value)

    def _await(
        self, radio: Transceiver, frame: _Frame, answer: _Frame | None
    ) -> Generator[int, None, Fate]:
        """Wait for an acknowledgement, and return what became of it."""
        fate, patience = Fate.LOST, frame.end + round(self.ack_wait * self._symbol)
        if answer and (arrival := answer.end + radio.paths[answer.sender][1]) <= patience:
            yield arrival
            fate = self._receive(answer, 0, radio)
        if fate is not _RECEIVED:
            yield max(patience, self.time)
        radio.counts.awake += (self.time - frame.end) / _NS
        return fate

    def _fail(self, radio: Transceiver, fates: Mapping[str, Fate]) -> None:
        """Give the packet the fate of a frame, at each listener that had missed none before."""
        for listener, so_far in radio.untold.items():
            if so_far is _RECEIVED:
                radio.untold[listener] = fates[listener]

    # The air.

    def _acknowledge(self, radio: Transceiver) -> _Frame:
        frame = self._transmit(radio, phy.ACK_BYTES)
        self.counts.acknowledgements += 1
        if radio.contending:
            radio.contending = False
            self._resume(radio, frame.end)
        return frame

    def _transmit(self, radio: Transceiver, length: int) -> _Frame:
        """Turn round, and send a frame of `length` bytes after its preamble."""
        duration = round(8 * (length + radio.settings.preamble) * _NS / self.spec.rate)
        start = self.time + self._turnaround
        frame = _Frame(radio.name, start, start + duration)
        self._forget_frames()
        radio.go_deaf(frame.end + self._turnaround)
        for other in self.frames:
            if other.end + _LONGEST_FLIGHT > start:
                other.rivals.append((frame.sender, start, frame.end))
                frame.rivals.append((other.sender, other.start, other.end))
        self.frames.append(frame)
        radio.counts.air_time += duration / _NS
        self.counts.add_busy(max(start, self._silent_from), frame.end)
        self._silent_from = max(self._silent_from, frame.end)
        return frame

    def _forget_frames(self) -> None:
        past = self.time - _LONGEST_FLIGHT
        if self._silent_from < past:
            self.frames.clear()
        elif len(self.frames) > self._kept:
            for radio in self._in_order:
                radio.catch_up(self.time)
            self.frames = [frame for frame in self.frames if frame.end >= past]
            self._kept = _KEPT_FRAMES + len(self.frames)

    def _receive(self, frame: _Frame, size: int, listener: Transceiver) -> Fate:
        ends = frame.sender, listener.name
        if ends not in self._links:
            self._links[ends] = self._link_of_frames(*ends)
        if link := self._links[ends]:
            cuts = link.counts.cut
            if not link.carry(bytes(size), self.time / _NS):
                return Fate.CUT if link.counts.cut > cuts else Fate.LOST
        return listener.receive(frame) if listener.on else Fate.OFFLINE

    def _link_of_frames(self, sender: str, listener: str) -> Link | None:
        """What the link itself loses, if anything. Acknowledgements need no link of their own."""
        links = self.spec.links
        first, changes = links.get((sender, listener)) or links[listener, sender]
        first, later = _for_frames(first), [(time, _for_frames(spec)) for time, spec in changes]
        if not later and first == LinkSpec(frame_header=first.frame_header):
            return None
        return Link(first, self.seed, sender, listener, later)


#: The settings of a link with a MAC that act on whole packets, once those have crossed the channel.
_OF_PACKETS = ("delay", "jitter", "duplicate", "reorder", "reorder_delay", "corrupt")
#: Those that are its sender's radio's, and so hold for the whole run.
OF_RADIOS = (
    *("mac", "mac_options", "channel", "radio_rate"),
    *("mtu", "preamble", "queue", "duty_cycle"),
)


def for_packets(link: LinkSpec) -> LinkSpec:
    """What is left for the receiving end of a link with a MAC to do."""
    return LinkSpec(**{name: getattr(link, name) for name in _OF_PACKETS})


def _for_frames(link: LinkSpec) -> LinkSpec:
    taken = [*_OF_PACKETS, *OF_RADIOS]
    if link.loses_by_keys:
        taken += ["loss_model", "loss_options", "distance"]
    plain = LinkSpec()
    return replace(link, **{name: getattr(plain, name) for name in taken})


def _propagation(link: LinkSpec) -> phy.Propagation:
    return phy.Propagation(**link.loss_options if link.loss_model == phy.NAME else {})


def _split_options(mac: str, options: Mapping[str, Any]) -> tuple[Rules, dict[str, Any]]:
    """The options that every MAC has, and the rest."""
    common = [rule.name for rule in fields(Rules)]
    own = {name: value for name, value in options.items() if name not in common}
    if own:
        _, *parameters = inspect.signature(MACS[mac]).parameters.values()
        known = [*(parameter.name for parameter in parameters), *common]
        takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
        if not takes_any and (unknown := sorted(set(own) - set(known))):
            raise ValueError(f'they are {", ".join(known)}, not "{unknown[0]}"')
    return Rules(**{name: options[name] for name in common if name in options}), own


@lru_cache(maxsize=1 << 14)
def _log_right(sinr: float) -> float:
    """The logarithm of the chance that a bit is right."""
    # From here up, fewer than one bit in 10^20 is wrong.
    if sinr > 5:
        return 0.0
    return math.log1p(-phy.bit_error_rate(10 * math.log10(sinr)))
