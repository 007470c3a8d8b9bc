"""Protection of the first hop: priority encoding of one window over several short packets.

A sensor that sends a window in one packet loses all of it with that packet. Here the sensor cuts a
layer that must decode from k packets into k pieces, and codes them with a Reed-Solomon code, so
that any k coded pieces give the layer back. Each packet carries one coded piece of each layer.

The sensor sends `packets` packets in each *round*, and has one round for each window. A window's
pieces are interleaved over `spread` rounds: its own and the following ones. So a window has
packets × spread chances for the headers of one round, and a burst of losses takes only a part.
After the last window, further rounds carry what is left.

A node that receives pieces solves each layer as soon as it can. It then hands the layer to its role
as an ordinary uncoded row, so that relays recode and receivers decode as they do without pieces.

The lossless layer of counts has no fixed length. Its pieces have, so its k differs from window to
window, and is the first byte of each piece. It is 0 if the layer does not fit at all.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from gfcore.arrays import Symbols
from gfcore.elimination import eliminate
from gfcore.fields import Field
from nodes.context import Context
from nodes.generation import Generation, Generations
from nodes.specs import Role
from nodes.timers import Phase, Timer
from nodes.transport import Departure
from nodes.wire.formats import unit
from nodes.wire.manifest import ArrayManifest, Protection
from nodes.wire.messages import CodedPacket, PiecePacket, ReceiveStatus, Row

OnDeparture = Callable[[Departure], None]


class Repeater:
    """Sends a sensor's window whole."""

    def __init__(self, context: Context) -> None:
        self._context = context
        #: How many times `send` is to be called for each window.
        self.copies = context.spec.repeats

    @property
    def pending(self) -> bool:
        """Whether it has yet to send a part of some window."""
        return False

    def send(self, packet: CodedPacket, now: float, on_departure: OnDeparture | None = None) -> int:
        """Send the node's own window, and return the bytes that this took."""
        cluster, number, _, _, rows, notes = packet
        return self._context.send_packet(cluster, number, rows, notes, now, math.inf, on_departure)


class Interleaver(Repeater):
    """Sends a sensor's window as coded pieces."""

    def __init__(self, context: Context, protection: Protection) -> None:
        super().__init__(context)
        self._protection, self._manifest, self.copies = protection, context.codec.manifest, 1
        #: By generation number, the (packets × spread, bytes) coded pieces of its window.
        self._coded: dict[int, Symbols] = {}
        #: The next round, and the timer that sends it if its own window does not come.
        self._round = 0
        self._timer: Timer | None = None

    @property
    def pending(self) -> bool:
        return bool(self._coded)

    def send(self, packet: CodedPacket, now: float, on_departure: OnDeparture | None = None) -> int:
        # A live window can come early, while the round of one that is missing is still to go.
        while self._coded and self._round < packet.generation:
            self._send_round(now)
        self._round = packet.generation
        self._coded[packet.generation] = self._encode(packet.rows)
        return self._send_round(now, on_departure)

    def _encode(self, rows: tuple[Row, ...]) -> Symbols:
        protection, field = self._protection, self._manifest.field
        chances, parts = protection.packets * protection.spread, list[Symbols]()
        for layer, size in enumerate(self._context.codec.piece_sizes):
            body = rows[layer].body.tobytes()
            if layer < len(protection.pieces):
                count = protection.pieces[layer]
            else:
                body, size = body.rstrip(b"\0"), size - 1
                count = max(-(-len(body) // size), 1)
                body, count = (body, count) if count <= chances else (b"", 0)
                parts.append(np.full((chances, 1), count, np.uint8))
            pieces = np.frombuffer(body.ljust(max(count, 1) * size, b"\0"), np.uint8)
            pieces = pieces.reshape(-1, size).astype(field.dtype)
            parts.append(field.matmul(_generator(field, chances, len(pieces)), pieces))
        return np.hstack(parts).astype(np.uint8)

    def _send_round(self, now: float, on_departure: OnDeparture | None = None) -> int:
        context, packets, round = self._context, self._protection.packets, self._round
        ages = sorted(round - number for number in self._coded)
        sent = 0
        for index in range(packets):
            blocks = {
                age: self._coded[round - age][age * packets + index].tobytes() for age in ages
            }
            sent += context.send_pieces(round, index, blocks, now, on_departure)
        self._round += 1
        self._coded.pop(self._round - self._protection.spread, None)
        context.timers.cancel(self._timer)
        if self._coded:
            time = self._time(self._round)
            self._timer = context.timers.call_at(time, Phase.ROUND, self._on_round)
        return sent

    def _on_round(self, now: float) -> None:
        self._send_round(now)

    def _time(self, round: int) -> float:
        manifest = self._manifest
        last = min(round, manifest.generations - 1)
        due = manifest.due(last) + (round - last) * manifest.window / manifest.rate
        spec = self._context.spec
        return due + spec.offset + spec.last_lag * (round >= manifest.generations - 1)


class Reassembler:
    """Collects pieces in their generations, and passes each layer on once it is solved."""

    def __init__(
        self,
        context: Context,
        generations: Generations,
        on_rows: Callable[[CodedPacket, float], ReceiveStatus],
    ) -> None:
        self._spec, self._codec, self._manifest = (
            context.spec,
            context.codec,
            context.codec.manifest,
        )
        self._generations, self._on_rows = generations, on_rows

    def on_packet(self, packet: PiecePacket, now: float) -> ReceiveStatus:
        """A packet counts by the best that became of any of its windows."""
        protection = self._manifest.protection
        assert protection is not None and isinstance(self._manifest, ArrayManifest)
        cluster, source = self._manifest.source_indices[packet.sender]
        if self._spec.role is not Role.RECEIVER and cluster not in self._spec.reach:
            return ReceiveStatus.REDUNDANT
        statuses = []
        for age, block in packet.blocks.items():
            generation = self._generations.admit(cluster, packet.round - age, now)
            if isinstance(generation, ReceiveStatus):
                statuses.append(generation)
                continue
            held = generation.pieces.setdefault(source, {})
            index, counts = age * protection.packets + packet.position, self._counts(block)
            if held is None or index in held or len(held) >= max(counts):
                statuses.append(ReceiveStatus.REDUNDANT)
                continue
            held[index] = block
            statuses.append(ReceiveStatus.INNOVATIVE)
            layers = [layer for layer, count in enumerate(counts) if count == len(held)]
            if len(held) == max(counts):
                generation.pieces[source] = None
            if rows := tuple(self._solve(generation, source, layer, held) for layer in layers):
                place = cluster, generation.number, packet.sender, packet.sequence
                self._on_rows(CodedPacket(*place, rows, {}), now)
        return min(statuses, key=list(ReceiveStatus).index)

    def _counts(self, block: bytes) -> tuple[int, ...]:
        """How many pieces each layer of a window needs."""
        protection, sizes = self._manifest.protection, self._codec.piece_sizes
        assert protection is not None
        return (*protection.pieces, *[block[-sizes[-1]]] * (len(sizes) > len(protection.pieces)))

    def _solve(
        self, generation: Generation, source: int, layer: int, held: dict[int, bytes]
    ) -> Row:
        protection, sizes = self._manifest.protection, self._codec.piece_sizes
        assert protection is not None
        field, lossless = self._manifest.field, layer == len(protection.pieces)
        start, stop = sum(sizes[:layer]) + lossless, sum(sizes[: layer + 1])
        coded = np.frombuffer(b"".join(block[start:stop] for block in held.values()), np.uint8)
        generator = _generator(field, protection.packets * protection.spread, len(held))
        coded = coded.reshape(len(held), -1).astype(field.dtype)
        pieces = eliminate(field, generator[list(held)], coded).reduced()[1].ravel()
        index, lane = next(
            (index, lane)
            for index, lane in enumerate(generation.buffer.lanes)
            if lane.layer == layer and source in lane.members
        )
        body = np.zeros(lane.width, field.dtype)
        body[: len(pieces)] = pieces[: lane.width]
        return Row(index, unit(field, lane.members.index(source), len(lane.members)), body)


@cache
def _generator(field: Field, rows: int, columns: int) -> Symbols:
    """The Vandermonde matrix (i + 1)^j, of which any `columns` rows are independent."""
    matrix = np.ones((rows, columns), field.dtype)
    for column in range(1, columns):
        matrix[:, column] = field.multiply(matrix[:, column - 1], np.arange(1, rows + 1))
    return matrix
