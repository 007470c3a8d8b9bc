"""The best layers and first-hop protection for a model of a network. It never sees a sample.

The model is a few typical paths. A path is a sensor's own link, followed by the hops of the nodes
that recode its windows. A layer reaches the receiver if enough packets cross each of them:

- On the sensor's link it needs k of the packets × spread that carry its pieces. A byte of the layer
  costs spread / k bytes of a packet.
- On a later hop it needs as many packets as its fullest lane has sources that depend on that hop. A
  byte of the layer costs one byte of a packet for each lane.

With S(j) the chance that layers 1 to j all arrive, and D(b) the error that b bytes leave on one
generic curve, the expected error is

    1 − Σ over j of S(j) · (D(bytes before layer j) − D(bytes through layer j)).

The search minimises that, pooled over the paths and over the best and worst that their links do. It
is a steepest descent over the layers' sizes, k and lanes, from a few starts for each packet count.
All neighbours of all starts are judged in one array, and no step is random, so hosts agree.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gfcore.arrays import Floats, Ints
from gfcore.sources.layers import generic_snr
from nodes.schemes.layered import DIGEST_BYTES, ROW_OVERHEAD

#: The most packets of a hop, and the most pieces of a window, that a design uses.
MOST_PACKETS, MOST_PIECES = 256, 128
#: The most layers in a design, and the most bytes of a sample that it asks for.
LAYERS, _MOST_BYTES = 4, 4
#: The packets in a sensor's round that are tried. Few are long, and many are mostly headers.
_PACKET_COUNTS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 22)
#: The starts for each of those. After the first steps, only the best few of all go on. More of
#: either escape more local optima, and take longer.
_STARTS, _FIRST_STEPS, _FINALISTS, _MOST_STEPS = 3, 6, 10, 40
#: The odds of an outage are taken as this many times what they are, since one can fall on the only
#: window that matters. It costs about a decibel when none does.
CAUTION = 2
#: A further layer must gain this many decibels, as it costs work.
_WORTH_OF_A_LAYER = 0.1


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

    def frames(self, size: Ints) -> Ints:
        return -(-size // self.frame) if self.frame else np.ones_like(size)

    def packet_loss(self, size: Ints) -> Floats:
        frames = self.frames(size)
        # Within a burst, the frames after the first add less risk than it does.
        again = self.loss / (self.burst * max(1 - self.loss, 1e-9)) if self.burst else self.loss
        again = 0.0 if self.groups else again
        arrives = (1 - self.loss) * (1 - min(again, 1.0)) ** (frames - 1)
        bits = 8 * (size + frames * self.frame_header)
        return np.asarray(1 - arrives * (1 - self.bit_error_rate) ** bits)

    def failure(self, size: Ints, packets: Ints, need: Ints) -> Floats:
        """The (C, L) chance that fewer than `need` arrive, of (C,) `packets` of (C,) `size`."""
        if self.groups:
            clear = replace(self, loss=0.0, burst=0.0, groups=0).failure(size, packets, need)
            return np.asarray(1 - (1 - self._faded(packets, need)) * (1 - clear))
        loss = self.packet_loss(size)
        if self.frame or self.bit_error_rate:
            # On a coarse scale of log odds, so that few tables are needed.
            odds = np.log(np.clip(loss, 1e-9, 1) / np.clip(1 - loss, 1e-9, 1))
            loss = np.where(loss < 1e-7, 0.0, 1 / (1 + np.exp(-np.ceil(5 * odds) / 5)))
        chance, need = np.empty(need.shape), np.minimum(need, MOST_PIECES + 1)
        for value in np.unique(loss).tolist():
            rows = loss == value
            chance[rows] = _tails(value, self.burst)[packets[rows, None], need[rows]]
        return chance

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


@dataclass(frozen=True)
class Hop:
    """A sender and its link towards a receiver."""

    #: The link at its best and at its worst, or once if it never changes.
    losses: tuple[LossProfile, ...]
    #: What the sender may spend on one generation: bytes, bytes on air, and packets.
    size: int
    air: float = math.inf
    packets: int = MOST_PACKETS
    #: What each frame adds on air, and each packet's header.
    frame_overhead: int = 0
    header: int = 0
    #: The sources of a cluster that depend on this hop, and how many the sender may hold.
    sources: tuple[tuple[int, ...], ...] = ()
    reach: int = 1
    #: Whether its next hop has other senders, whose packets may repeat what its own say.
    shared: bool = False

    def fitting(self, size: Ints) -> Ints:
        """How many packets of each size it can send."""
        on_air = size + self.losses[-1].frames(size) * self.frame_overhead
        count = np.minimum(self.size // size, min(self.air, 1e12) // on_air)
        return np.asarray(np.minimum(count, min(self.packets, MOST_PACKETS)), np.int64)

    def longest(self, packets: int) -> int:
        """The largest size of which it can send so many packets."""
        sizes = range(1, self.size // packets + 1)
        return bisect_left(sizes, True, key=lambda n: bool(self.fitting(np.array(n)) < packets))

    def need(self, lanes: int) -> int:
        """The packets that its fullest lane needs."""
        fullest = (np.bincount(np.array(cluster) % lanes).max() for cluster in self.sources)
        return int(max(fullest, default=0))


class Path(NamedTuple):
    #: The share of the sensors that it stands for.
    weight: float
    first: Hop
    later: tuple[Hop, ...]


@dataclass(frozen=True)
class Model:
    #: The sources in the largest cluster, and the samples in a window.
    sources: int
    samples: int
    paths: tuple[Path, ...]


@dataclass(frozen=True)
class Given:
    """What is not the search's to choose."""

    spread: int = 1
    packets: int | None = None
    #: Each layer's K and bytes, and its k.
    layers: tuple[tuple[int, int], ...] | None = None
    pieces: tuple[int, ...] | None = None
    #: Whether sensors send whole windows, `packets` times, in place of pieces.
    whole: bool = False
    #: Bytes of each window in a packet that are kept for something else.
    reserved: int = 0


class Design(NamedTuple):
    #: About the expected SNR in dB.
    merit: float
    packets: int
    spread: int
    layers: tuple[tuple[int, int], ...]
    pieces: tuple[int, ...]


def packet_size(hop: Hop, sources: int, sizes: Ints, lanes: Ints) -> Ints:
    """The (C,) bytes of a hop's coded packets, for (C, L) layers."""
    # A row that leaves sources out says which with a bit for each. Any may, after a lossy hop.
    row = sizes + ROW_OVERHEAD + 2 + -(-sources // lanes) // 8
    rows = np.minimum(lanes, hop.reach) * (sizes > 0)
    last = _last(sizes)
    return np.asarray(hop.header + (rows * (row + DIGEST_BYTES * last)).sum(axis=1))


@lru_cache(64)
def design_layers(model: Model, given: Given) -> Design | None:
    """The best design, or None if no layer fits."""
    return _Search(model, given).run()


def cautious(failure: Floats) -> Floats:
    """Raise the odds of an outage, since one can fall on the only window that matters."""
    return CAUTION * failure / (1 + (CAUTION - 1) * failure)


class _Search:
    """Candidates are arrays of (C, 4, L): the packets of a round, the sizes, k, and lanes."""

    def __init__(self, model: Model, given: Given) -> None:
        self._model, self._given = model, given
        sources = model.sources
        #: The numbers of lanes that differ in their fullest lane.
        self._lanes = np.unique(-(-sources // np.arange(1, sources + 1)))
        self._needs = {
            hop: np.array([hop.need(max(lanes, 1)) for lanes in range(sources + 1)])
            for path in model.paths
            for hop in path.later
        }
        counts = [given.packets] if given.packets else _PACKET_COUNTS
        self._counts = [count for count in counts if count * given.spread <= MOST_PIECES]
        #: By the packets of a round, the bytes that each has for one window.
        self._room = np.zeros(max(counts) + 1, np.int64)
        for count in self._counts:
            payload = min(p.first.longest(count) - p.first.header for p in model.paths)
            self._room[count] = payload // given.spread - given.reserved

    def run(self) -> Design | None:
        states = self._repaired(np.array(list(self._starts()), float).reshape(-1, 4, self._width))
        if not len(states):
            return None
        merits = self._merits(states)
        starts = [np.flatnonzero(states[:, 0, 0] == count) for count in self._counts]
        # Equal merits are mostly equal starts, of which one will do.
        distinct = (rows[np.unique(-merits[rows], return_index=True)[1]] for rows in starts)
        best = np.concatenate([rows[:_STARTS] for rows in distinct])
        states, merits = states[best], merits[best]
        moving = np.arange(len(states))
        for step in range(_MOST_STEPS):
            if step == _FIRST_STEPS:
                moving = np.intersect1d(moving, np.argsort(-merits, kind="stable")[:_FINALISTS])
            if not len(moving):
                break
            near = self._neighbours(states[moving])
            tried = self._repaired(near.reshape(-1, *near.shape[2:]))
            # Many moves are repaired to the same candidate.
            keys = np.ascontiguousarray(tried).reshape(len(tried), -1).view(f"V{tried[0].nbytes}")
            _, firsts, same = np.unique(keys.ravel(), return_index=True, return_inverse=True)
            scores = self._merits(tried[firsts])[same].reshape(near.shape[:2])
            choice, gains = scores.argmax(axis=1), scores.max(axis=1) > merits[moving]
            chosen = tried.reshape(near.shape)[np.arange(len(moving)), choice]
            moving = moving[gains]
            states[moving], merits[moving] = chosen[gains], scores.max(axis=1)[gains]
        return self._design(states[merits.argmax()], float(merits.max()))

    @property
    def _width(self) -> int:
        return len(self._given.layers or self._given.pieces or range(LAYERS))

    def _design(self, state: Ints, merit: float) -> Design | None:
        packets, sizes, pieces, lanes = (row[state[1] > 0].tolist() for row in state)
        if merit == -math.inf or not sizes:
            return None
        needs = (-(-self._model.sources // count) for count in lanes)
        layers = self._given.layers or tuple(zip(needs, sizes, strict=True))
        return Design(merit, packets[0], self._given.spread, layers, tuple(pieces))

    def _starts(self) -> Iterator[list[Sequence[float]]]:
        given, width, sources = self._given, self._width, self._model.sources
        for count in self._counts:
            chances = count * given.spread
            for share in (0.1, 0.2, 0.35, 0.5, 0.75, 1.0):
                pieces = np.ceil(chances * share * np.linspace(0.55, 1, width)).tolist()
                for scale, first_lanes in ((1e4, 1), (1e4, 2), (20, 1), (20, 3), (6, 6)):
                    lanes = [first_lanes] + [1] * (width - 1)
                    for shape in ([1] + [0] * (width - 2) + [2], [0] * width + [1, 2, 3]):
                        sizes = [scale * size for size in shape[-width:]]
                        if given.layers:
                            sizes = [size for _, size in given.layers]
                            lanes = [-(-sources // need) for need, _ in given.layers]
                        elif given.pieces:
                            sizes = [scale] * width
                        yield [[count] * width, sizes, list(given.pieces or pieces), lanes]

    def _neighbours(self, states: Ints) -> Floats:
        """(S, moves, 4, L): each state with one change. `_repaired` makes them fit."""
        moves: list[Floats] = []
        width, free_sizes = self._width, self._given.layers is None

        def move(row: int, layers: int | slice, value: Floats | Ints, base: Floats) -> Floats:
            changed = base.copy()
            changed[:, row, layers] = value
            moves.append(changed)
            return changed

        base = states.astype(float)
        sizes, pieces, lanes = base[:, 1], base[:, 2], base[:, 3]
        every, place = slice(None), np.searchsorted(self._lanes, lanes)
        for step in (-1, 1):
            for layers in (*range(width), every):
                if not self._given.pieces and not self._given.whole:
                    for change in (step, 3 * step):
                        other = move(2, layers, pieces[:, layers] + change, base)
                        if free_sizes:
                            move(1, every, sizes * other[:, 2] / pieces, other)
                if free_sizes:
                    index = np.clip(place[:, layers] + step, 0, len(self._lanes) - 1)
                    other = move(3, layers, self._lanes[index], base)
                    move(1, every, sizes * np.sqrt(lanes / other[:, 3]), other)
        for layer in range(width if free_sizes else 0):
            for factor in (0, 0.6, 0.85, 1.2, 1.6):
                move(1, layer, sizes[:, layer] * factor, base)
            more = move(1, layer, sizes[:, layer] + pieces[:, layer], base)
            move(1, layer, sizes[:, layer] - pieces[:, layer], base)
            for giver in set(range(width)) - {layer}:
                move(1, giver, sizes[:, giver] - pieces[:, giver], more)
                # A part of another layer, as it is protected now, or better, or worse.
                for share in (0.15, 0.35, 1.0):
                    split = move(1, giver, sizes[:, giver] * (1 - share), base)
                    split[:, 1, layer] += sizes[:, giver] * share
                    if abs(giver - layer) == 1 and share < 1 and not self._given.pieces:
                        for ratio in (0.5, 0.8) if layer < giver else (1.2, 1.6):
                            move(2, layer, np.rint(pieces[:, giver] * ratio), split)
                        move(
                            3,
                            layer,
                            np.ceil(lanes[:, giver] * (2 if layer < giver else 0.5)),
                            split,
                        )
        for factor in (0.5, 0.8, 0.94, 1.06, 1.25, 2) if free_sizes else ():
            move(1, every, sizes * factor, base)
        return np.stack(moves or [base], axis=1)

    def _repaired(self, states: Floats) -> Ints:
        """Order the layers by their protection, and shrink them to fill whole pieces that fit."""
        given, model = self._given, self._model
        count, sizes = states[:, 0].astype(np.int64), np.maximum(states[:, 1], 0)
        most = np.ones_like(count) if given.whole else count * given.spread
        pieces = np.clip(np.rint(states[:, 2]), 1, most).astype(np.int64)
        lanes = np.clip(np.rint(states[:, 3]), 1, model.sources).astype(np.int64)
        if given.pieces:
            pieces = np.broadcast_to(given.pieces, pieces.shape)
        if given.layers is None:
            total = np.maximum(sizes.sum(axis=1, keepdims=True), 1)
            sizes = sizes * np.minimum((_MOST_BYTES * model.samples + 16) / total, 1)
            digest = DIGEST_BYTES * _last(sizes)
            each = np.rint((sizes + digest) / pieces)
            room = self._room[count[:, :1]] - ROW_OVERHEAD * given.whole * _count(sizes)[:, None]
            each = np.floor(each * np.minimum(room / np.maximum(each.sum(1, keepdims=True), 1), 1))
            sizes = each * pieces - digest
            # A layer's last byte only states its error.
            sizes = np.where(sizes > 1, sizes, 0)
        # An empty layer must not constrain those that follow it.
        used = sizes > 0
        ordered = np.maximum.accumulate(pieces * used, axis=1)
        fewer = np.minimum.accumulate(np.where(used, lanes, model.sources), axis=1)
        pieces, lanes = np.where(used, ordered, pieces), np.where(used, fewer, lanes)
        return np.stack([count, sizes.astype(np.int64), pieces, lanes], axis=1)

    def _merits(self, states: Ints) -> Floats:
        given, model = self._given, self._model
        count, sizes, pieces, lanes = states[:, 0, 0], states[:, 1], states[:, 2], states[:, 3]
        each = (-(-(sizes + DIGEST_BYTES * _last(sizes)) // pieces)).sum(axis=1)
        each += ROW_OVERHEAD * given.whole * _count(sizes)
        useful = np.cumsum(np.maximum(sizes - 1, 0), axis=1)
        left = 10 ** (-generic_snr(useful, model.samples) / 10)
        gains = -np.diff(left, axis=1, prepend=1)
        arrives: dict[tuple[Hop, bool], Floats] = {}
        error = np.zeros(len(states))
        for path in model.paths:
            if (path.first, True) not in arrives:
                size = path.first.header + given.spread * (each + given.reserved)
                sent = count * given.spread
                failures = [loss.failure(size, sent, pieces) for loss in path.first.losses]
                arrives[path.first, True] = 1 - cautious(np.array(failures))
            for hop in path.later:
                if (hop, False) not in arrives:
                    size = packet_size(hop, model.sources, sizes, lanes)
                    arrives[hop, False] = 1 - cautious(
                        failures_of(hop, size, self._needs[hop][lanes])
                    )
            chance = math.prod(
                (arrives[hop, False] for hop in path.later), start=arrives[path.first, True]
            )
            # Written as a sum of small terms, since the error can be far below the precision of 1.
            error += path.weight * (left[:, -1] + ((1 - chance) * gains).sum(axis=2).mean(axis=0))
        merits = -10 * np.log10(error) - _WORTH_OF_A_LAYER * _count(sizes)
        fits = (
            (each <= self._room[count])
            & (sizes.sum(axis=1) > 4)
            & (pieces.max(1) <= count * given.spread)
        )
        complete = (sizes > 0).all(axis=1) if given.pieces else True
        # Rounded, so that the last digits of a machine's logarithm break no tie.
        return np.where(fits & complete, merits.round(6), -math.inf)


def failures_of(hop: Hop, size: Ints, need: Ints, order: int = 256) -> Floats:
    """The (conditions, C, L) chance that a hop's coded packets fall short of the rank `need`."""
    packets, failures = hop.fitting(size), []
    for loss in hop.losses:
        short = loss.failure(size, packets, need)
        if hop.shared or loss != LossProfile():
            # Exactly as many coded packets as are needed are dependent about one time in `order`.
            short += (loss.failure(size, packets, need + 1) - short) / order
        failures.append(short)
    return np.array(failures)


def _count(sizes: Floats | Ints) -> Ints:
    return np.asarray(np.count_nonzero(sizes, axis=1))


def _last(sizes: Floats | Ints) -> Ints:
    """(C, L): 1 at each candidate's last layer that is not empty."""
    used = sizes > 0
    return np.asarray(used & (np.cumsum(used[:, ::-1], axis=1)[:, ::-1] == 1), np.int64)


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
