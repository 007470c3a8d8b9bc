"""Messages to bytes and back. Bytes from the network are untrusted until they have passed here.

A message is one msgpack array that begins with its format and ends with a checksum.
"""

import threading
import zlib
from typing import Any

import msgpack

from gfcore.packing import packed_size
from nodes.errors import SignalError
from nodes.schemes import scheme_of
from nodes.wire.formats import (
    MAX_RUNS,
    REPORT_LIMIT,
    Envelope,
    Format1,
    Format2,
    Format3,
    read_side_info,
)
from nodes.wire.manifest import ArrayManifest, Manifest
from nodes.wire.messages import CodedPacket, PacketError, PiecePacket, ReceiveStatus, Report, Row

#: Room for all but symbols and side information: two names of 800 bytes, and the numbers.
_HEADER_LIMIT = 2048
#: Items in the longest array of a valid message: three for each row of eight full layers.
_MAX_ITEMS = max(3 * 8 * 64, 2 * MAX_RUNS)


class _Packers(threading.local):
    """Making a packer costs as much as using it, and two threads cannot share one."""

    def __init__(self) -> None:
        self.pack = msgpack.Packer().pack


_PACKERS = _Packers()


class PacketCodec:
    """Writes and reads the messages of one run. A run reads the formats up to its own.

    Nodes that share a codec often receive the same bytes, so it remembers what it read last.
    If they also send to each other, it can `remember` that many packets that it wrote, and then
    need not parse those at all.
    """

    def __init__(self, run: str, manifest: Manifest, remember: int = 0) -> None:
        self.run = run
        self.manifest = manifest
        self.scheme = scheme_of(manifest, run)
        field = manifest.field
        self._second = Format2(run, field)
        self._formats: dict[int, Format1 | Format2] = {1: Format1(run, field, manifest.compressed)}
        if manifest.format > 1:
            self._formats[2] = self._second
        self._written = self._formats[min(manifest.format, 2)]
        self._clusters, self._generations = manifest.cluster_count, manifest.generations
        widest = max(range(self._clusters), key=lambda cluster: manifest.sources(cluster, 0))
        lanes = self.scheme.lanes(widest, 0)
        symbols = sum(packed_size(field, len(lane.members) + lane.width) for lane in lanes)
        notes = manifest.sources(widest, 0) * (manifest.side_info_limit + 8)
        #: No valid packet of this run is longer.
        self.size_limit = _HEADER_LIMIT + symbols + notes + 12 * (len(lanes) - 1)
        #: For each layer, the bytes of a coded piece, if sensors send pieces.
        self.piece_sizes: tuple[int, ...] = ()
        self._third: Format3 | None = None
        if protection := manifest.protection:
            if not (isinstance(manifest, ArrayManifest) and self.scheme.layered):
                raise SignalError("the manifest asks for pieces, which need layers of waveforms")
            widths = {lane.layer: lane.width for lane in lanes}
            sizes = (-(-widths[layer] // count) for layer, count in enumerate(protection.pieces))
            self.piece_sizes = (*sizes, *filter(None, [protection.rest]))
            self._third = Format3(run, manifest, sum(self.piece_sizes))
            self.size_limit += protection.spread * sum(self.piece_sizes)
        self._opened: tuple[bytes, Envelope] | None = None
        self._unwrapped: tuple[Envelope, CodedPacket | PiecePacket] | None = None
        self._reported: tuple[bytes, Report] | None = None
        self._remember = remember
        self._known: dict[bytes, Envelope] = {}

    def encode(self, packet: CodedPacket) -> bytes:
        cluster, generation, sender, sequence, _, notes = packet
        items = self._written.write(packet, self.scheme.lanes(cluster, generation))
        items.append(sorted(notes.items()) if notes else ())
        data = _sealed(items)
        if self._remember:
            if len(self._known) >= self._remember:
                self._known.clear()
            self._known[data] = Envelope(cluster, generation, sender, sequence, [data[-4:]], packet)
        return data

    def encode_pieces(self, packet: PiecePacket) -> bytes:
        assert self._third is not None
        return _sealed(self._third.write(packet))

    def decode(self, data: bytes) -> CodedPacket | PiecePacket:
        """Read a packet, or raise PacketError."""
        return self.unwrap(self.envelope(data))

    def envelope(self, data: bytes) -> Envelope:
        """Check all that can be checked without unpacking symbols, or raise PacketError."""
        if self._remember and (known := self._known.get(data)):
            return known
        if self._opened is None or self._opened[0] != data:
            self._opened = data, self._open(data)
        return self._opened[1]

    def unwrap(self, envelope: Envelope) -> CodedPacket | PiecePacket:
        """Unpack the symbols and side information, or raise PacketError."""
        if envelope.packet is not None:
            return envelope.packet
        if self._unwrapped is None or self._unwrapped[0] is not envelope:
            self._unwrapped = envelope, self._unwrap(envelope)
        return self._unwrapped[1]

    def body_size(self, row: Row, cluster: int, generation: int) -> int:
        """The bytes of a row's body in format 2."""
        return len(self._second.body(row.body, self.scheme.lanes(cluster, generation)[row.lane]))

    def encode_report(self, report: Report) -> bytes:
        return _sealed(self._second.write_report(report))

    def decode_report(self, data: bytes) -> Report:
        """Read a report, or raise PacketError."""
        if self._reported is None or self._reported[0] != data:
            items = _unsealed(data, REPORT_LIMIT)
            if items[0] != 2:
                raise PacketError(ReceiveStatus.UNKNOWN_FORMAT, f"format {items[0]}, not 2")
            self._reported = data, self._second.read_report(items)
        return self._reported[1]

    def _open(self, data: bytes) -> Envelope:
        items = _unsealed(data, self.size_limit)
        reader = self._third if items[0] == 3 else self._formats.get(items[0])
        if reader is None:
            raise PacketError(
                ReceiveStatus.UNKNOWN_FORMAT, f"format {items[0]}, not {self.manifest.format}"
            )
        envelope = reader.open(items)
        if min(envelope.cluster, envelope.generation, envelope.sequence) < 0:
            raise PacketError(ReceiveStatus.MALFORMED, "a negative number")
        if envelope.cluster >= self._clusters:
            raise PacketError(ReceiveStatus.MALFORMED, f"there is no cluster {envelope.cluster}")
        if envelope.generation >= self._generations:
            raise PacketError(ReceiveStatus.FUTURE, f"there is no generation {envelope.generation}")
        return envelope

    def _unwrap(self, envelope: Envelope) -> CodedPacket | PiecePacket:
        cluster, generation, items = envelope.cluster, envelope.generation, envelope.items
        if self._third and items[0] == 3:
            return self._third.read(envelope)
        sources = self.manifest.sources(cluster, generation)
        try:
            rows = self._formats[items[0]].rows(envelope, self.scheme.lanes(cluster, generation))
            notes = read_side_info(items[-2], sources, self.manifest.side_info_limit)
        except ValueError as error:
            raise PacketError(ReceiveStatus.MALFORMED, str(error)) from None
        return CodedPacket(cluster, generation, envelope.sender, envelope.sequence, rows, notes)


def _sealed(items: list[object]) -> bytes:
    items.append(b"\0\0\0\0")
    head: bytes = _PACKERS.pack(items)[:-4]
    return head + zlib.crc32(head).to_bytes(4, "little")


def _unsealed(data: bytes, limit: int) -> list[Any]:
    if len(data) > limit:
        raise PacketError(ReceiveStatus.OVERSIZED, f"more than {limit} bytes")
    if len(data) <= 4 or zlib.crc32(data[:-4]) != int.from_bytes(data[-4:], "little"):
        raise PacketError(ReceiveStatus.CORRUPT, "the checksum does not match")
    try:
        items = msgpack.unpackb(data, max_array_len=_MAX_ITEMS, max_map_len=64)
    except (ValueError, TypeError, OverflowError) as error:
        raise PacketError(ReceiveStatus.MALFORMED, f"not msgpack ({error})") from None
    if type(items) is not list or not items or type(items[0]) is not int:
        raise PacketError(ReceiveStatus.MALFORMED, "not an array that starts with its format")
    return items
