"""The best layers and first-hop protection for a model of a network. It never sees a sample.

A layer reaches the receiver with a chance that `launch.network.model` gives. Its protection has two
prices:

- On the sensor's link it needs k of the packets × spread that carry its pieces. A byte of the layer
  costs spread / k bytes of a packet.
- On later hops it needs as many packets as its fullest lane has sources. A byte of the layer costs
  one byte of a packet for each lane.

With S(j) the chance that layers 1 to j all arrive, and D(b) the error that b bytes leave on one
generic curve, the expected error is

    1 − Σ over j of S(j) · (D(bytes before layer j) − D(bytes through layer j)).

The search minimises that, pooled over the sensors and over the best and worst that their links do.
It is a steepest descent over the layers' sizes, k and lanes, from a few starts for each packet
count. All neighbours of all starts are judged in one array, and no step is random, so hosts agree.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gfcore.arrays import Floats, Ints
from gfcore.sources.layers import generic_snr
from launch.network.model import MOST_PIECES, Load, Model
from nodes.schemes.layered import DIGEST_BYTES, ROW_OVERHEAD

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
    #: For each layer, the chance that a window lacks it.
    outages: tuple[float, ...]


def row_sizes(sources: int, sizes: Ints, lanes: Ints) -> Ints:
    """The (C, L) bytes that a row of each layer takes in a coded packet."""
    # A row that leaves sources out says which with a bit for each. Any may, after a lossy hop.
    row = sizes + ROW_OVERHEAD + 2 + -(-sources // lanes) // 8 + DIGEST_BYTES * _last(sizes)
    return np.asarray(row * (sizes > 0))


@lru_cache(64)
def design_layers(model: Model, given: Given) -> Design | None:
    """The best design, or None if no layer fits."""
    return _Search(model, given).run()


class _Search:
    """Candidates are arrays of (C, 4, L): the packets of a round, the sizes, k, and lanes."""

    def __init__(self, model: Model, given: Given) -> None:
        self._model, self._given = model, given
        sources = model.sources
        #: The numbers of lanes that differ in their fullest lane.
        self._lanes = np.unique(-(-sources // np.arange(1, sources + 1)))
        least = -(-max(given.pieces or [1]) // given.spread)
        counts = sorted({*_PACKET_COUNTS, *(least + more * least // 4 for more in range(5))})
        counts = [given.packets] if given.packets else counts if given.pieces else [*_PACKET_COUNTS]
        self._counts = [count for count in counts if count * given.spread <= MOST_PIECES]
        #: By the packets of a round, the bytes that each has for one window.
        self._room = np.zeros(max(counts) + 1, np.int64)
        for count in self._counts:
            payload = model.own.longest(count) - model.own.header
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
        # A relay that forwards would spend a packet on each layer, and protect them all alike.
        free = 1 if any(cut.copies for cut, _ in self._model.cuts) else LAYERS
        return len(self._given.layers or self._given.pieces or range(free))

    def _design(self, state: Ints, merit: float) -> Design | None:
        packets, sizes, pieces, lanes = (row[state[1] > 0].tolist() for row in state)
        if merit == -math.inf or not sizes:
            return None
        needs = (-(-self._model.sources // count) for count in lanes)
        layers = self._given.layers or tuple(zip(needs, sizes, strict=True))
        outages = self._model.outages(self._load(state[None]))[0, state[1] > 0].tolist()
        return Design(merit, packets[0], self._given.spread, layers, tuple(pieces), tuple(outages))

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

    def _window_bytes(self, states: Ints) -> Ints:
        """The (C,) bytes that one window takes in one of its sensor's packets."""
        sizes, pieces = states[:, 1], states[:, 2]
        each = (-(-(sizes + DIGEST_BYTES * _last(sizes)) // pieces)).sum(axis=1)
        return np.asarray(each + ROW_OVERHEAD * self._given.whole * _count(sizes))

    def _load(self, states: Ints) -> Load:
        given, model = self._given, self._model
        count, sizes, pieces, lanes = states[:, 0, 0], states[:, 1], states[:, 2], states[:, 3]
        size = model.own.header + given.spread * (self._window_bytes(states) + given.reserved)
        rows = row_sizes(model.sources, sizes, lanes)
        return Load(size, count * given.spread, pieces, rows, lanes)

    def _merits(self, states: Ints) -> Floats:
        given, model = self._given, self._model
        count, sizes, pieces = states[:, 0, 0], states[:, 1], states[:, 2]
        useful = np.cumsum(np.maximum(sizes - 1, 0), axis=1)
        left = 10 ** (-generic_snr(useful, model.samples) / 10)
        gains = -np.diff(left, axis=1, prepend=1)
        # Written as a sum of small terms, since the error can be far below the precision of 1.
        error = left[:, -1] + (model.outages(self._load(states), CAUTION) * gains).sum(axis=1)
        merits = -10 * np.log10(error) - _WORTH_OF_A_LAYER * _count(sizes)
        fits = (
            (self._window_bytes(states) <= self._room[count])
            & (sizes.sum(axis=1) > 4)
            & (pieces.max(1) <= count * given.spread)
        )
        complete = (sizes > 0).all(axis=1) if given.pieces else True
        # Rounded, so that the last digits of a machine's logarithm break no tie.
        return np.where(fits & complete, merits.round(6), -math.inf)


def _count(sizes: Floats | Ints) -> Ints:
    return np.asarray(np.count_nonzero(sizes, axis=1))


def _last(sizes: Floats | Ints) -> Ints:
    """(C, L): 1 at each candidate's last layer that is not empty."""
    used = sizes > 0
    return np.asarray(used & (np.cumsum(used[:, ::-1], axis=1)[:, ::-1] == 1), np.int64)
