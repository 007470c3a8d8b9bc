"""Which bytes of an embedded string get how much protection: priority encoding, designed.

A layer that is to decode from K of M packets deals the N sources into ⌈N/K⌉ lanes, and each packet
holds a row of each lane. So a byte of it costs ⌈N/K⌉ bytes of a packet. With F(K) the chance that
fewer than K packets arrive and D(b) the error left by b bytes, the expected error is

    Σ over layers of (F(K) − F(K of the layer before)) · D(bytes before it)  +  (1 − F) · D(all).

D is one generic curve, so a design depends on no recording.

The odds of an outage count threefold. Over a range of losses, a design maximises the mean SNR in
decibels.

These are the designs for 30 sensors, windows of 300 and 14,000 bytes:

    design_loss  Packets  layers
    0.1          47       [[30, 259]]
    0.5          97       [[30, 106]]
    [0.1, 0.7]   65       [[15, 46], [30, 75]]
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gfcore.arrays import Floats, Ints

#: The generic curve at r bits a sample is 6.02·r + GAIN·(1 − exp(−r / ONSET)) dB, which is about
#: the middle of our arrays'. A string spends its first bytes on its header.
GAIN, ONSET, HEADER_BYTES, MOST_BITS = 14.0, 0.7, 3, 32
#: A range of losses is judged at this many.
LOSS_POINTS = 7
#: Each decibel under USEFUL_DB counts SCARCITY times, so that no loss is given up for the others.
USEFUL_DB, SCARCITY = 6.0, 6
#: The odds of an outage are taken as this many times what they are, since one can fall on the only
#: window that matters. It costs about a decibel when none does.
CAUTION = 3
#: A further layer must gain this many decibels, as it costs work, and rows under feedback.
WORTH_OF_A_LAYER = 0.15
#: Fewer packets than sources are not made larger than this, though that would save headers.
LARGE_PACKET = 1024
#: Bytes left free in the last frame, for longer names and for lanes that lack a source.
FRAME_MARGIN = 12
#: The shares of a layer's room that a step of the search may hand to another.
_SHARES = np.array([1, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32, 1 / 64, 1 / 256])


class Design(NamedTuple):
    packets: int
    #: Each layer's K and its bytes of a string, the best protected first.
    layers: tuple[tuple[int, int], ...]
    #: About the expected SNR in dB, averaged over the losses.
    merit: float


@dataclass(frozen=True)
class Problem:
    sources: int
    samples: int
    #: The least and the most loss. Packets are taken as lost independently.
    losses: tuple[float, float]
    #: The bytes of a packet's header, of a row's, and of what else each row of the last layer has.
    packet_overhead: int
    row_overhead: int
    last_overhead: int
    most_layers: int = 4
    #: The bytes of a packet in a frame, if packets are cut up. The losses are then those of frames.
    frame: int | None = None


def lane_count(sources: int, packets: int) -> int:
    return -(-sources // packets)


def generic_snr(size: Floats | Ints, samples: int) -> Floats:
    """The SNR in dB that so many bytes of a string typically give."""
    bits = np.clip(8 * (size - HEADER_BYTES) / samples, 0, MOST_BITS)
    return np.asarray(6.02 * bits + GAIN * (1 - np.exp(-bits / ONSET)))


@lru_cache(64)
def design_for_bytes(problem: Problem, total: int, most_packets: int) -> Design | None:
    """The best number of packets for `total` bytes, and their layers; None if nothing fits."""
    # Past this even the largest lane is safe, and more packets only add headers.
    frames = -(-2 * problem.packet_overhead // problem.frame) if problem.frame else 1
    arriving = max((1 - problem.losses[1]) ** frames, 1e-6)
    most = min(most_packets, math.ceil((2 * problem.sources + 20) / arriving))
    least = max(min(-(-total // LARGE_PACKET), problem.sources, most), 1)
    designs: dict[int, Design] = {}

    def best_of(counts: Floats) -> Design | None:
        for count in sorted(
            set(np.rint(counts).clip(least, most).astype(int).tolist()) - set(designs)
        ):
            if design := _design(problem, count, total // count):
                designs[count] = design
        return _best(designs.values())

    best = best_of(np.append(most / 1.12 ** np.arange(32), [1, problem.sources]))
    if problem.frame:
        best = best_of(np.ceil(total / np.array(_whole_frames(problem.frame, total + 1))))
    for ratio in (1.04, 1.015):
        best = best and best_of(best.packets * ratio ** np.array([-2, -1, 1, 2]))
    return best


@lru_cache(64)
def design_for_packets(problem: Problem, packets: int, size: int) -> Design | None:
    """The best layers for so many packets of up to `size` bytes; None if nothing fits."""
    sizes = _whole_frames(problem.frame, size) if problem.frame else [size]
    return _best(_design(problem, packets, size) for size in sizes)


def _best(designs: Iterable[Design | None]) -> Design | None:
    return max(filter(None, designs), key=lambda design: design.merit, default=None)


def _whole_frames(frame: int, most: int) -> list[int]:
    """Sizes of up to `most` bytes that all but fill some number of frames."""
    counts = (
        np.unique(np.geomspace(1, (most + FRAME_MARGIN) // frame + 1, 24).round())
        .astype(int)
        .tolist()
    )
    sizes = {min(count * frame - FRAME_MARGIN, most) for count in counts}
    return sorted(size for size in sizes if size > 0)


def _design(problem: Problem, packets: int, size: int) -> Design | None:
    """Hand room from layer to layer until no such step gains."""
    if size <= problem.packet_overhead:
        return None
    frames = -(-(size + FRAME_MARGIN) // problem.frame) if problem.frame else 1
    search = _Search(problem, packets, frames)
    rooms = np.eye(len(search.needs)) * (size - problem.packet_overhead)
    best, merit = rooms[0], -math.inf
    while (merits := search.merits(rooms)).max() > merit + 1e-7:
        best, merit = rooms[merits.argmax()], float(merits.max())
        rooms = search.neighbours(best)
    sizes = search.sizes(best[None])[0].astype(int).tolist()
    layers = tuple(pair for pair in zip(search.needs.tolist(), sizes, strict=True) if pair[1])
    return Design(packets, layers, merit) if sum(sizes) > HEADER_BYTES else None


class _Search:
    """A design is the room in a packet for each K that fills its lanes evenly: (designs, Ks)."""

    def __init__(self, problem: Problem, packets: int, frames: int) -> None:
        self._problem, sources = problem, problem.sources
        needs = np.unique(-(-sources // np.arange(1, sources + 1)))
        needs = needs[needs <= packets]
        losses = 1 - (1 - np.unique(np.linspace(*problem.losses, LOSS_POINTS))) ** frames
        failures = np.array([_failures(packets, loss)[needs] for loss in losses.tolist()])
        # A last layer that seldom comes would be a cheap place for its overhead, and no use.
        likely = (failures[0] < 0.5) | (needs == 1)
        self.needs, failures = needs[likely], failures[:, likely]
        self._lanes = -(-sources // self.needs)
        #: (Ks + 1, losses): the chance that each layer is the first to fail, or that none does.
        self._chances = np.diff(failures, prepend=0, append=1).T

    def sizes(self, rooms: Floats) -> Floats:
        problem = self._problem
        sizes = np.floor(rooms / self._lanes + 1e-9) - problem.row_overhead
        last = len(self.needs) - 1 - (sizes[:, ::-1] > 0).argmax(axis=1)
        sizes[np.arange(len(sizes)), last] -= problem.last_overhead
        # A layer's first byte only states its error.
        sizes = np.where(sizes > 1, np.minimum(sizes, MOST_BITS * problem.samples // 8 + 16), 0)
        # If the last layer has no room for its overhead, the one before has not allowed for it.
        return np.asarray(sizes * (sizes[np.arange(len(sizes)), last] > 0)[:, None])

    def merits(self, rooms: Floats) -> Floats:
        sizes = self.sizes(rooms)
        useful = np.cumsum(np.pad(np.maximum(sizes - 1, 0), ((0, 0), (1, 0))), axis=1)
        errors = 10 ** (-generic_snr(useful, self._problem.samples) / 10) @ self._chances
        layers = np.count_nonzero(sizes, axis=1)
        decibels = -10 * np.log10(errors)
        decibels += (SCARCITY - 1) * np.minimum(decibels - USEFUL_DB, 0)
        merits = decibels.mean(axis=1) - WORTH_OF_A_LAYER * layers
        # Rounded, so that the last digits of a machine's logarithm break no tie.
        return np.where(layers <= self._problem.most_layers, merits.round(9), -math.inf)

    def neighbours(self, rooms: Floats) -> Floats:
        """Each design in which one layer has handed some room to another."""
        each = np.eye(len(rooms))
        givers = np.flatnonzero(rooms)
        directions = each[None] - each[givers, None]
        amounts = np.ceil(rooms[givers, None] * _SHARES)
        steps = directions[:, :, None] * amounts[:, None, :, None]
        return np.asarray(rooms + steps.reshape(-1, len(rooms)))


def _failures(packets: int, loss: float) -> Floats:
    """For each K from 0, the chance that a lane of K is not solved, raised by CAUTION."""
    if not loss:
        return np.zeros(packets + 1)
    count, loss = np.arange(packets + 1), min(loss, 1 - 1e-12)
    ways = np.append(0, np.cumsum(np.log((packets - count[:-1]) / count[1:])))
    arrive = np.exp(ways + count * math.log1p(-loss) + (packets - count) * math.log(loss))
    # Exactly K mixes over GF(256) are dependent one time in 255.
    failures = np.cumsum(arrive) - arrive + arrive / 255
    return np.asarray(CAUTION * failures / (1 + (CAUTION - 1) * failures))
