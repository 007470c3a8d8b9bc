"""The layered scheme: priority encoding of embedded strings, so that quality falls gently.

Theory of operation. A sensor codes each window as an embedded string: any prefix of the string
decodes, and a longer prefix decodes better. The manifest cuts the strings into layers of bytes, and
gives each layer the number of packets K from which it must decode.

A layer's sources are dealt into lanes (sub-generations) of at most K sources, and every coded
packet carries one row of every lane. So K independent packets solve the layer. The first layers
have the smallest K, which costs the most rows and survives the most loss.

The receiver needs only elimination. For each source it joins the layers that are solved, from the
first on, and decodes that prefix. The last layer begins with a digest of the whole string, and a
window is exact only if the digest matches.
"""

from collections.abc import Callable, Iterator, Mapping
from itertools import accumulate

import numpy as np

from gfcore.arrays import Floats, Symbols
from gfcore.decoders.base import Status
from gfcore.elimination import Basis
from gfcore.sources import embedded
from gfcore.sources.layers import lane_count
from nodes.buffer import Buffer
from nodes.errors import SignalError
from nodes.media import Restored
from nodes.media.waveforms import Waveforms
from nodes.schemes.base import Decode, Draw, Payload, Scheme
from nodes.specs import MAX_BUDGET, DecodeSpec, SendSpec
from nodes.wire.manifest import Manifest
from nodes.wire.messages import Lane, Row, drawn

#: The bytes of a packet's header, for a sender's name of five letters, and of a row's header.
PACKET_OVERHEAD, ROW_OVERHEAD = 27, 5
#: The last layer's row begins with a digest of the whole string.
DIGEST_BYTES = 6
#: Under a byte budget, short strings leave room for up to this many times the packets.
_MOST_STRETCH = 2


class Layered(Scheme):
    """Each layer is a byte range of every sensor's string, coded in lanes of at most K sources."""

    layered = True
    repairs_plainly = True
    media = ("waveforms",)

    def __init__(self, manifest: Manifest, run: str) -> None:
        super().__init__(manifest, run)
        sizes = [layer.size for layer in manifest.layers]
        if not sizes or None in sizes[:-1] or self.field.order != 256:
            raise SignalError("the manifest does not describe layers of bytes")
        self._sizes = [size for size in sizes if size is not None]
        self._code = embedded.EmbeddedCode(tuple(accumulate(self._sizes)), sizes[-1] is None)

    def lay_out(self, cluster: int, generation: int) -> tuple[Lane, ...]:
        sources, lanes = self.manifest.sources(cluster, generation), []
        for number, width in enumerate(self._widths(cluster, generation)):
            count = lane_count(sources, self.manifest.layers[number].packets)
            lanes += [Lane(number, tuple(range(n, sources, count)), width) for n in range(count)]
        return tuple(lanes)

    def encoder(self, sensor: str) -> Callable[[Floats, int], list[Payload]]:
        ((cluster, (source,)),) = self.medium.sources_of(sensor).items()

        def encode(samples: Floats, generation: int) -> list[Payload]:
            if self._code.counts:
                # A live stream can bring anything; samples are rounded to 32-bit integers.
                samples = np.where(np.isinf(samples), np.nan, samples)
                samples = np.clip(np.rint(samples), -(2**31), 2**31 - 1)
            string, widths = self._code.encode(samples), self._widths(cluster, generation)
            start, digest = sum(widths[:-1]), self._digest(cluster, generation, source, string)
            sent = string[:start].ljust(start, b"\0") + digest + string[start:]
            row = np.frombuffer(sent.ljust(sum(widths), b"\0"), np.uint8)
            return [
                Payload(cluster, source, tuple(np.split(row, np.cumsum(widths[:-1], dtype=int))))
            ]

        return encode

    def budget(self, send: SendSpec, rank: int) -> int:
        if send.budget is None and send.budget_bytes is not None:
            return _MOST_STRETCH * self._packets_in(send.budget_bytes)
        return send.packets(rank)

    def packet_size(self, sender: str) -> int:
        """About the bytes of a coded packet, at two bytes for each lossless count."""
        rest = max(2 * self.manifest.window - sum(self._sizes), 0) if self._code.counts else 0
        return self._least_size + rest * self._lane_counts[-1] + len(sender.encode()) - 5

    def mix(self, buffer: Buffer, draw: Draw) -> list[tuple[Row, ...]]:
        held = [(lane, basis) for lane, basis in enumerate(buffer.bases) if basis.rank]
        packets = list(zip(*(self._rows(lane, basis, draw) for lane, basis in held), strict=True))
        if not self._code.counts or not self._sizes or draw.send.budget_bytes is None:
            return packets
        bounded = sum(buffer.lanes[lane].layer < len(self._sizes) for lane, _ in held)
        return list(self._rationed(packets, bounded, draw)) if bounded else packets

    def decoder(self, spec: DecodeSpec) -> Decode:
        return self._restore

    def warm_up(self, decoders: set[str]) -> None:
        embedded.warm_up(self._code.counts)

    def _widths(self, cluster: int, generation: int) -> list[int]:
        """The bytes of a row of each layer."""
        longest = self._code.longest(self.manifest.length(cluster, generation))
        widths = self._sizes + [max(longest - sum(self._sizes), 0)] * self._code.counts
        return [*widths[:-1], widths[-1] + DIGEST_BYTES]

    def _digest(self, cluster: int, generation: int, source: int, string: bytes) -> bytes:
        symbols = np.frombuffer(string.rstrip(b"\0"), np.uint8)
        return self.digest(cluster, generation, {}).of(self.field, source, symbols).tobytes()

    @property
    def _lane_counts(self) -> list[int]:
        """The number of lanes of each layer, in the largest cluster."""
        manifest = self.manifest
        sources = max(manifest.sources(cluster, 0) for cluster in range(manifest.cluster_count))
        return [lane_count(sources, layer.packets) for layer in manifest.layers]

    @property
    def _least_size(self) -> int:
        """The bytes of a packet in which the bounded layers are full, and any other is empty."""
        lanes = self._lane_counts
        rows = sum(count * size for count, size in zip(lanes, self._sizes, strict=False))
        return PACKET_OVERHEAD + rows + ROW_OVERHEAD * sum(lanes) + DIGEST_BYTES * lanes[-1]

    def _packets_in(self, size: int) -> int:
        return min(max(size // self._least_size, 1), MAX_BUDGET // _MOST_STRETCH)

    def _rows(self, lane: int, basis: Basis, draw: Draw) -> list[Row]:
        """One row for each packet: the reduced rows uncoded where that is safe, then coded ones."""
        rank, field = basis.rank, self.field
        plain = draw.packets if rank == 1 else rank * (draw.send.alone and not draw.sent)
        weights = np.eye(rank, dtype=field.dtype)[np.arange(min(plain, draw.packets)) % rank]
        # The first coded rows are drawn again until they are linearly independent.
        span = Basis(field, rank, 0) if draw.send.redraw and not plain else None
        # A seed can stand for the coefficients only if the weights are the coefficients.
        solved = np.count_nonzero(basis.solved) == rank
        seeds, coded = [], []
        for seed in range(draw.sent, draw.sent + draw.packets - len(weights)):
            row = self._drawn(lane, basis, draw, seed)
            while span and span.rank < rank and not span.add(row, row[:0]):
                row = self._drawn(lane, basis, draw, seed := seed + MAX_BUDGET)
            coded.append(row)
            seeds.append(seed if solved else None)
        rows = zip(*basis.combine(np.vstack([weights, *coded])), strict=True)
        return [
            Row(lane, *row, seed)
            for row, seed in zip(rows, [None] * len(weights) + seeds, strict=True)
        ]

    def _drawn(self, lane: int, basis: Basis, draw: Draw, seed: int) -> Symbols:
        place = draw.sender, draw.cluster, draw.generation, lane
        return drawn(self.field, *place, seed, basis.sources)[basis.pivots]

    def _rationed(
        self, packets: list[tuple[Row, ...]], bounded: int, draw: Draw
    ) -> Iterator[tuple[Row, ...]]:
        """The packets, with the lossless layer's rows only while the others leave bytes for them.

        Counts swell in an earthquake, and must not then crowd out the packets that were designed.
        """
        total = draw.send.budget_bytes or 0
        slot_share = draw.packets / self.budget(draw.send, 0)
        most = min(self._packets_in(total), draw.send.budget or MAX_BUDGET)
        designed = round(slot_share * min(most, self.manifest.packets or most))
        header = PACKET_OVERHEAD + len(draw.sender.encode()) - 5
        spare = slot_share * total - sum(
            header + _size(rows[:bounded]) for rows in packets[:designed]
        )
        for number, rows in enumerate(packets):
            spare -= _size(rows[bounded:])
            yield rows if spare >= 0 or number >= designed else rows[:bounded]

    def _restore(self, buffers: Mapping[int, Buffer], generation: int) -> list[Restored]:
        ((cluster, buffer),) = buffers.items()
        sources = self.manifest.sources(cluster, generation)
        samples = np.full((sources, self.manifest.length(cluster, generation)), np.nan)
        status, layers, errors = [Status.LOST] * sources, [0] * sources, np.full(sources, np.nan)
        for source, rows in enumerate(_solved_layers(buffer, sources)):
            complete = len(rows) == self._code.layers
            if complete:
                digest, rows[-1] = rows[-1][:DIGEST_BYTES], rows[-1][DIGEST_BYTES:]
                if digest != self._digest(cluster, generation, source, b"".join(rows)):
                    continue
            window = self._code.decode(b"".join(rows), samples.shape[1], len(rows))
            if rows and window is not None:
                status[source] = Status.EXACT if complete else Status.ESTIMATED
                samples[source], layers[source] = window.samples, len(rows)
                errors[source] = window.error * window.error
        bounds = np.where(errors == 0, 0.0, np.nan)
        restored = Restored(tuple(status), samples, "", bounds, tuple(layers), errors)
        assert isinstance(self.medium, Waveforms)
        return [self.medium.trimmed(cluster, generation, restored)]


def _solved_layers(buffer: Buffer, sources: int) -> list[list[bytes]]:
    """For each source, the rows of its layers up to the first that is not solved."""
    found: list[list[bytes]] = [[] for _ in range(sources)]
    for lane, basis in zip(buffer.lanes, buffer.bases, strict=True):
        if basis.rank and (solved := basis.solved).any():
            for column, body in zip(basis.pivots.tolist(), basis.reduced()[1], strict=True):
                if solved[column] and len(rows := found[lane.members[column]]) == lane.layer:
                    rows.append(body.tobytes())
    return found


def _size(rows: tuple[Row, ...]) -> int:
    """The bytes that rows take on the wire, or a few more."""
    size = 0
    for row in rows:
        used, columns = int(np.count_nonzero(row.coefficients)), len(row.coefficients)
        size += ROW_OVERHEAD + len(row.body.tobytes().rstrip(b"\0"))
        if row.seed is None:
            size += (columns + 1) * (used > 1)
        else:
            size += (2 + columns // 8) * (used < columns)
    return size
