"""A network as the planner sees it, and the chance that a layer of a window crosses it.

A layer must leave its sensor, and then cross every cut between that sensor and the receiver.

- On the **first hop** each node that hears the sensor has its own chance of k pieces, and one such
  node is enough. So is one of the sensor's coded packets, if it sends any.
- A **cut** is a set of nodes. Random linear network coding delivers the minimum cut (Ho and others,
  2006), so a lane crosses if as many equations leave the set as the lane has sources inside it.
  A coded packet leaves if any node outside hears it. A source also leaves if a node outside solves
  its pieces. These chances differ, so the count of losses is taken as binomial with the same mean
  and variance. For a single sender that is exact.
- A relay that does not code can only repeat, so a window crosses if one of its copies does.

Links lose independently of each other, in bursts as a Gilbert-Elliott chain does. Arrays of shape
(C, L) hold C candidate designs of L layers, which are all judged at once.
"""

import math
import random
from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from broker.links import Link, LinkSpec
from broker.links.loss import Fading, GilbertElliott, Independent
from gfcore.arrays import Floats, Ints
from launch.network.layout import Edge

#: The most packets of a hop, and the most pieces of a window, that a design uses.
MOST_PACKETS, MOST_PIECES = 256, 128
#: The conditions of a link: the best and the worst that the timeline makes of it.
BEST, WORST = 0, -1


@dataclass(frozen=True)
class LossProfile:
    """How one link loses packets, under one of its settings."""

    #: The share of frames lost, and the mean length of a run of them; 0 for independent losses.
    loss: float = 0.0
    burst: float = 0.0
    bit_error_rate: float = 0.0
    #: The bytes of a packet that one frame holds, and the bytes that each frame adds.
    frame: int | None = None
    frame_header: int = 0
    #: Under fades, a generation's packets leave in this many groups, each of which is lost whole.
    #: `burst` then counts groups.
    groups: int = 0

    @classmethod
    def of(cls, link: LinkSpec, seed: int, edge: Edge) -> Self:
        """The losses of a trace or of a plug-in's model are measured on a copy of it."""
        model = Link(link, seed, *edge).loss_model
        loss, burst = link.loss, link.burst or 0.0
        if link.trace or not (
            isinstance(model, Independent | GilbertElliott | Fading)
            or link.loss_model == "802.15.4"
        ):
            chances = random.Random(0)
            lost = np.array(link.trace or [model.loses(chances.random()) for _ in range(2000)])
            runs = max(np.count_nonzero(lost & ~np.roll(lost, 1)), 1)
            loss, burst = round(float(lost.mean()), 3), round(float(lost.sum() / runs), 1)
        errors = 1 - (1 - link.bit_error_rate) * (1 - getattr(model, "bit_error_rate", 0.0))
        return cls(
            loss + (1 - loss) * link.corrupt,
            burst if 0 < loss < 1 and burst > 1.1 / (1 - loss) else 0.0,
            float(f"{errors:.2g}") if errors > 1e-9 else 0.0,
            link.mtu and link.mtu - link.frame_header,
            link.frame_header if link.mtu or errors else 0,
        )

    @property
    def by_size(self) -> bool:
        """Whether a longer packet is more likely to be lost."""
        return bool(self.frame or self.bit_error_rate)

    @cached_property
    def typical(self) -> float:
        """The loss of a short packet."""
        return float(self.packet_loss(np.array(min(self.frame or 100, 100))))

    def packet_loss(self, size: Ints) -> Floats:
        if not self.by_size:
            return np.full(size.shape, self.loss)
        frames = _frames(size, self.frame)
        # Within a burst, the frames after the first add less risk than it does.
        again = self.loss / (self.burst * max(1 - self.loss, 1e-9)) if self.burst else self.loss
        again = 0.0 if self.groups else again
        arrives = (1 - self.loss) * (1 - min(again, 1.0)) ** (frames - 1)
        bits = 8 * (size + frames * self.frame_header)
        return np.asarray(1 - arrives * (1 - self.bit_error_rate) ** bits)

    def under_fades(self, fade: float, rounds: int, seconds: float, window: float) -> Self:
        """The losses of `rounds` of packets a `window` apart, each of which takes `seconds`.

        Two states t seconds apart have the correlation exp(−t/τ), where τ = fade·(1 − loss).
        Packets within τ of each other are taken to share their fate.
        """
        if not 0 < self.loss < 1:
            return self
        memory = fade * (1 - self.loss)
        in_round = min(1 + int(seconds / memory), MOST_PACKETS)
        gap = window if in_round == 1 else seconds / (in_round - 1)
        burst = 1 / ((1 - self.loss) * -math.expm1(-gap / memory))
        return replace(self, burst=round(burst, 2), groups=rounds * in_round)

    def failure(self, size: Ints, packets: Ints, need: Ints) -> Floats:
        """The (C, L) chance that fewer than `need` arrive, of (C,) `packets` of (C,) `size`."""
        if self.groups:
            clear = replace(self, loss=0.0, burst=0.0, groups=0).failure(size, packets, need)
            return np.asarray(1 - (1 - self._faded(packets, need)) * (1 - clear))
        loss = self.packet_loss(size)[:, None]
        return _fewer(packets[:, None], _coarse(loss) if self.by_size else loss, self.burst, need)[
            0
        ]

    def _faded(self, packets: Ints, need: Ints) -> Floats:
        """The (C, L) chance that fades leave too few groups for `need` of (C,) `packets`."""
        groups = np.clip(packets, 1, min(self.groups, MOST_PIECES))
        correlation = max(1 - 1 / (self.burst * (1 - self.loss)), 0.0)
        chance = np.empty(need.shape)
        for count in np.unique(groups).tolist():
            rows = groups == count
            # Fewer packets than groups lie further apart, and so have less in common.
            burst = 1 / ((1 - self.loss) * (1 - correlation ** (self.groups / count)))
            enough = -(-need[rows] * count // np.maximum(packets[rows, None], 1))
            chance[rows] = _tails(self.loss, round(burst, 1))[count, np.minimum(enough, count + 1)]
        return chance


#: A link at its best and at its worst, or once if it never changes.
Losses: TypeAlias = tuple[LossProfile, ...]
#: The links on which one sender is heard.
Listeners: TypeAlias = tuple[Losses, ...]


@dataclass(frozen=True)
class Allowance:
    """What a sender may spend on one generation."""

    #: In bytes, in bytes on air, and in packets.
    size: int
    air: float = math.inf
    packets: int = MOST_PACKETS
    #: The bytes of a packet that one frame holds, and what each frame adds on air.
    frame: int | None = None
    frame_overhead: int = 0
    #: The bytes of each packet's header, and the most sources that the sender may hold.
    header: int = 0
    reach: int = 1
    #: Whether a short frame takes as long as a full one, as in a time slot.
    slotted: bool = False
    #: The share of frames that arrive, if a packet is sent again until all of its frames do.
    delivery: float = 1.0

    @property
    def bytes(self) -> int:
        frame, overhead = (self.frame, self.frame_overhead) if self.frame else (1, 0)
        return int(min(self.size, self.air * frame / (frame + overhead)))

    def packet_size(self, rows: Ints, lanes: Ints) -> Ints:
        """The (C,) bytes of a coded packet, which has a row of each lane that the sender holds."""
        return np.asarray(self.header + (np.minimum(lanes, self.reach) * rows).sum(axis=1))

    def fitting(self, size: Ints) -> Ints:
        """How many packets of each size it can send."""
        frames = _frames(size, self.frame)
        on_air = frames * self.frame_overhead
        on_air += frames * self.frame if self.slotted and self.frame else size
        if self.delivery < 1:
            on_air = np.minimum(on_air / self.delivery ** np.minimum(frames, 100), 1e15).astype(
                np.int64
            )
        count = np.minimum(self.size // size, int(min(self.air, 1e12)) // on_air)
        return np.asarray(np.minimum(count, min(self.packets, MOST_PACKETS)), np.int64)

    def longest(self, packets: int) -> int:
        """The largest size of which it can send so many packets."""
        sizes = range(1, self.size // packets + 1)
        return bisect_left(sizes, True, key=lambda n: bool(self.fitting(np.array(n)) < packets))


class Outlet(NamedTuple):
    """A sender of coded packets, and the links by which they leave a set of nodes."""

    allowance: Allowance
    listeners: Listeners


class FirstHop(NamedTuple):
    """Who hears a sensor's pieces, and its coded packets if it sends any."""

    listeners: Listeners
    coded: Outlet | None = None


class Cut(NamedTuple):
    """A set of nodes, and the ways out of it for one cluster."""

    #: Each kind of outlet, and how many of it there are.
    outlets: tuple[tuple[Outlet, int], ...]
    #: By the number of lanes: the sources of the fullest lane that are inside, and those of them
    #: whose pieces nobody outside hears.
    inside: tuple[int, ...]
    enclosed: tuple[int, ...]
    #: Who outside hears the other sources, and of how many sources that holds.
    overheard: tuple[tuple[Listeners, int], ...] = ()
    #: Whether the outlet is its next hop's only sender, so that its first packets go uncoded.
    alone: bool = False
    #: For an outlet that does not code, the most times that it sends a window; 0 if it codes.
    copies: float = 0


class Load(NamedTuple):
    """What C candidate designs ask of a network."""

    #: (C,): the bytes of a sensor's own packets, and how many of them carry one window.
    own_size: Ints
    own_packets: Ints
    #: (C, L): how many of those a layer needs, the bytes of its coded rows, and its lanes.
    pieces: Ints
    rows: Ints
    lanes: Ints
    #: (C, 1): the share of full rank that a decoder needs, and the order of the field.
    rank_share: Floats | float = 1.0
    order: Ints | int = 256


@dataclass(frozen=True)
class Model:
    #: The sources in the largest cluster, and the samples in a window.
    sources: int
    samples: int
    #: What every sensor can spend on its own window.
    own: Allowance
    #: Each with the share of the sensors that depend on it. Equal cuts in a row add up to over 1.
    first_hops: tuple[tuple[FirstHop, float], ...]
    cuts: tuple[tuple[Cut, float], ...]
    conditions: tuple[int, ...] = (WORST,)

    def outages(self, load: Load, caution: float = 1.0) -> Floats:
        """The (C, L) chance that a window's layer does not arrive, over sensors and conditions.

        The odds of each failure are taken as `caution` times what they are.
        """

        def cautious(failure: Floats) -> Floats:
            return caution * failure / (1 + (caution - 1) * failure)

        arrives = np.zeros(load.pieces.shape)
        for condition in self.conditions:
            trial = Trial(load, condition)
            chance = 1 - sum(share * cautious(trial.first_hop(h)) for h, share in self.first_hops)
            for cut, share in self.cuts:
                chance *= (1 - min(share, 1) * cautious(trial.cut(cut))) ** max(share, 1)
            arrives += chance
        return np.asarray(np.maximum(1 - arrives / len(self.conditions), 0))


class Trial:
    """The (C, L) chances that the parts of a network fail a load, under one condition."""

    def __init__(self, load: Load, condition: int) -> None:
        self._load, self._condition = load, condition
        self._unsolved: dict[LossProfile, Floats] = {}
        self._sent: dict[Outlet, tuple[Ints, Floats]] = {}

    def first_hop(self, hop: FirstHop) -> Floats:
        failure = self._solved_by_none(hop.listeners)
        if hop.coded:
            packets, loss = self._packets(hop.coded)
            # They follow the pieces on the same links, so a burst that took those may go on.
            failure = failure * np.maximum(loss, self._stay(hop.coded)) ** packets
        return failure

    def cut(self, cut: Cut) -> Floats:
        load, first = self._load, cut.outlets[0][0]
        inside, enclosed = (np.array(sources)[load.lanes] for sources in (cut.inside, cut.enclosed))
        if cut.copies:
            packets, loss = self._packets(first)
            part, whole = np.modf(np.minimum(packets / inside, cut.copies))
            return np.asarray(loss**whole * (1 - part * (1 - loss)))
        need = np.ceil(load.rank_share * inside - 1e-9).astype(np.int64)
        # Each group of equations that may leave: how many they are, and the loss of each.
        groups = [(n * sent, loss) for one, n in cut.outlets for sent, loss in [self._packets(one)]]
        if cut.overheard:
            unsolved = np.sum([n * self._solved_by_none(its) for its, n in cut.overheard], axis=0)
            groups.append((inside - enclosed, unsolved / sum(n for _, n in cut.overheard)))
        sent, loss = groups[0]
        if pooled := len(groups) > 1 or cut.outlets[0][1] > 1:
            sent, loss, need = _as_one_binomial(groups, need)
        links = [link[self._condition] for one, _ in cut.outlets for link in one.listeners]
        if pooled or any(link.by_size for link in links):
            loss = _coarse(loss)
        stay = max(self._stay(one) for one, _ in cut.outlets)
        if all(link.groups for link in links):
            # A fade takes a whole group of packets, so it is groups that must arrive.
            most = sum(link.groups for link in links[: sum(n for _, n in cut.outlets)])
            fates = np.minimum(sent, min(most, MOST_PIECES))
            sent, need = fates, np.where(sent > 0, -(-need * fates // np.maximum(sent, 1)), need)
            return _fewer(sent, loss, round(1 / (1 - stay), 1), need)[0]
        short, exact = _fewer(sent, loss, round(1 / (1 - stay), 1), need, need + 1)
        if cut.alone and links == [LossProfile()]:
            return short
        # Exactly as many coded packets as are needed are dependent about one time in `order`.
        return np.asarray(short + (exact - short) / load.order)

    def _solved_by_none(self, listeners: Listeners) -> Floats:
        load, links = self._load, [link[self._condition] for link in listeners]
        for link in links:
            if link not in self._unsolved:
                self._unsolved[link] = link.failure(load.own_size, load.own_packets, load.pieces)
        return np.asarray(math.prod(self._unsolved[link] for link in links))

    def _packets(self, outlet: Outlet) -> tuple[Ints, Floats]:
        """(C, 1): an outlet's packets, and the chance that none of its listeners hears one."""
        if outlet not in self._sent:
            size = outlet.allowance.packet_size(self._load.rows, self._load.lanes)[:, None]
            loss = math.prod(link[self._condition].packet_loss(size) for link in outlet.listeners)
            self._sent[outlet] = outlet.allowance.fitting(size), np.asarray(loss)
        return self._sent[outlet]

    def _stay(self, outlet: Outlet) -> float:
        """The chance that a burst goes on at all listeners at once; 0 if no link has bursts."""
        links = [link[self._condition] for link in outlet.listeners]
        stay = math.prod(1 - 1 / link.burst if link.burst else link.typical for link in links)
        return stay if any(link.burst for link in links) else 0.0


def _as_one_binomial(groups: list[tuple[Ints, Floats]], need: Ints) -> tuple[Ints, Floats, Ints]:
    """Packets, loss and need of a link with the groups' spare packets, mean loss and variance.

    >>> sure, poor = (np.array(10), np.array(0.0)), (np.array(4), np.array(0.5))
    >>> [value.item() for value in _as_one_binomial([sure, poor], np.array(12))]
    [4, 0.5, 2]
    """
    spare = sum(count for count, _ in groups) - need
    mean = sum(count * loss for count, loss in groups)
    squares = sum(count * loss * loss for count, loss in groups)
    packets = np.maximum(np.rint(mean * mean / np.maximum(squares, 1e-300)), 1)
    # A smaller link of the same proportions fails more often, so this errs on the safe side.
    scale = np.minimum(MOST_PACKETS / packets, 1)
    sent, need = (np.rint(scale * n).astype(np.int64) for n in (packets, packets - spare))
    return sent, np.minimum(mean / packets, 1), need


def _frames(size: Ints, frame: int | None) -> Ints:
    return -(-size // frame) if frame else np.ones_like(size)


def _coarse(loss: Floats) -> Floats:
    """Losses rounded up on a scale of log odds, so that few tables are needed."""
    odds = np.log(np.clip(loss, 1e-9, 1) / np.clip(1 - loss, 1e-9, 1))
    return np.where(loss < 1e-7, 0.0, 1 / (1 + np.exp(-np.ceil(5 * odds) / 5)))


def _fewer(sent: Ints, loss: Floats, burst: float, *needs: Ints) -> list[Floats]:
    """For each need, the chance that fewer arrive of the packets that are sent."""
    values, which = np.unique(loss, return_inverse=True)
    tables = [_tails(value, burst) for value in values.tolist()]
    places = np.array([sent * (MOST_PIECES + 2) + need.clip(0, MOST_PIECES + 1) for need in needs])
    if len(tables) == 1:
        return list(tables[0].take(places))
    chances = np.empty(places.shape)
    which = np.broadcast_to(which.reshape(loss.shape), places.shape).ravel()
    order = np.argsort(which.astype(np.int16), kind="stable")
    for table, its in zip(tables, np.split(order, np.bincount(which).cumsum()[:-1]), strict=True):
        chances.put(its, table.take(places.take(its)))
    return list(chances)


@lru_cache(512)
def _tails(loss: float, burst: float) -> Floats:
    """[M, K]: the chance that fewer than K of M packets arrive over a Gilbert-Elliott link."""
    stay, enter = loss, loss
    if burst > 1 / max(1 - loss, 1e-9):
        stay, enter = 1 - 1 / burst, loss / (burst * (1 - loss))
    # By the packets that have arrived so far, the chance that the next is lost, or that it arrives.
    lost, arrives = np.zeros((2, MOST_PIECES + 2))
    lost[0], arrives[0] = loss, 1 - loss
    counts = np.zeros((MOST_PACKETS + 1, MOST_PIECES + 2))
    counts[0, 0] = 1
    for sent in range(1, MOST_PACKETS + 1):
        counts[sent] = lost
        counts[sent, 1:] += arrives[:-1]
        lost = stay * lost
        lost[1:] += enter * arrives[:-1]
        arrives = counts[sent] - lost
    return np.clip(np.cumsum(counts, axis=1) - counts, 0, 1)
