"""The packet formats: messages to lists of msgpack items, and back.

`nodes.codec` turns those lists into bytes, and adds the checksum. Format 1 carries one row of a
generation that has one lane:

    [1, run, cluster, generation, sender, sequence, coefficients, payload, digest, side information,
     checksum]

Format 2 tags its messages. A coded packet carries rows of several lanes, and a report is the
feedback that a next hop sends on the reverse link:

    [2, 0, run, cluster, generation, sender, sequence, rows, side information, checksum]
    [2, 1, run, sender, sequence, milliseconds, base, runs, opening, checksum]

Format 3 adds a short packet for the coded pieces of a sensor's own windows, and is otherwise
format 2:

    [3, run, trace, round, sequence, position, ages, pieces, checksum]

Coefficients are packed symbols, or the index of a source that is sent uncoded. In format 2 they may
also be a seed, from which the reader draws them again.

A packet is read in two steps. `open` checks its types and its run, and returns an `Envelope`. Only
if the node has a use for the packet does `rows` unpack the symbols, which costs more.
"""

import zlib
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from gfcore.arrays import Symbols
from gfcore.fields import Field
from gfcore.packing import pack, packed_size, packer, unpack
from nodes.wire.manifest import ArrayManifest
from nodes.wire.messages import (
    EVERYTHING,
    CodedPacket,
    Lane,
    Nack,
    PacketError,
    PiecePacket,
    ReceiveStatus,
    Report,
    Row,
    drawn,
)

_FORMAT_1_SHAPES: list[list[type]] = [
    [int, str, int, int, str, int, k, bytes, bytes, list, bytes] for k in (int, bytes)
]

CODED, REPORT = 0, 1
#: The most runs in a report.
MAX_RUNS = 256
#: The bytes of the largest set of columns: eight layers of 64 sources.
_MAX_COLUMN_BYTES = 64
#: No valid report is longer.
REPORT_LIMIT = 1024 + MAX_RUNS * (_MAX_COLUMN_BYTES + 16)
#: What a row takes beside its body, if its coefficients are an index or a seed.
ROW_OVERHEAD = 5

_PIECE_SHAPE: list[type] = [int, int, int, int, int, int, int, bytes, bytes]
_CODED_SHAPE: list[type] = [int, int, int, int, int, str, int, list, list, bytes]
_REPORT_SHAPES = [[int, int, int, str, int, int, int, list, k, bytes] for k in (int, type(None))]


@dataclass(slots=True)
class Envelope:
    """A packet of this run whose symbols are not unpacked yet."""

    cluster: int
    generation: int
    sender: str
    sequence: int
    #: All its items. The last two are the side information and the checksum.
    items: list[Any]
    #: The packet, if it was written here. Then the checksum is the only item.
    packet: CodedPacket | None = None


def check_shape(items: list[Any], *shapes: list[type]) -> None:
    """Raise PacketError unless the items have the types of one of the shapes."""
    if list(map(type, items)) not in shapes:
        raise PacketError(ReceiveStatus.MALFORMED, "fields are missing or of the wrong type")


def unit_index(coefficients: Symbols) -> int | None:
    """The source that these coefficients send uncoded, or None if they are no unit vector."""
    return _units(coefficients.dtype, len(coefficients)).get(coefficients.tobytes())


@cache
def _units(dtype: np.dtype[Any], columns: int) -> dict[bytes, int]:
    return {row.tobytes(): index for index, row in enumerate(np.eye(columns, dtype=dtype))}


def unit(field: Field, column: int, columns: int) -> Symbols:
    coefficients: Symbols = np.zeros(columns, field.dtype)
    coefficients[column] = 1
    return coefficients


def read_coefficients(field: Field, value: object, columns: int) -> Symbols:
    if type(value) is bytes:
        return unpack(field, value, columns)
    if type(value) is not int or not 0 <= value < columns:
        raise ValueError("coefficients must be packed symbols or the index of one source")
    return unit(field, value, columns)


def read_side_info(pairs: list[Any], sources: int, limit: int) -> dict[int, bytes]:
    for pair in pairs:
        if type(pair) is not list or list(map(type, pair)) != [int, bytes]:
            raise ValueError("side information must be a source index and bytes")
        if not 0 <= pair[0] < sources or len(pair[1]) > limit:
            raise ValueError("side information is too long, or its source does not exist")
    return dict(pairs)


class Format1:
    def __init__(self, run: str, field: Field, trimmed: bool) -> None:
        """If `trimmed`, zero bytes at the end of a payload are left out."""
        self._run, self._field, self._trimmed = run, field, trimmed

    def write(self, packet: CodedPacket, lanes: tuple[Lane, ...]) -> list[object]:
        """The items before the side information."""
        cluster, generation, sender, sequence, ((_, coefficients, body, _),), _ = packet
        ((_, members, width, tail),) = lanes
        head: bytes | int | None = unit_index(coefficients)
        if head is None:
            parts = packer(self._field, len(members), width - tail, tail)
            head, payload, digest = parts.pack(coefficients, body)
        else:
            payload, digest = packer(self._field, width - tail, tail).pack(body)
        if self._trimmed:
            payload = payload.rstrip(b"\0")
        return [1, self._run, cluster, generation, sender, sequence, head, payload, digest]

    def open(self, items: list[Any]) -> Envelope:
        check_shape(items, *_FORMAT_1_SHAPES)
        if items[1] != self._run:
            raise PacketError(ReceiveStatus.FOREIGN, "it belongs to another run")
        return Envelope(items[2], items[3], items[4], items[5], items)

    def rows(self, envelope: Envelope, lanes: tuple[Lane, ...]) -> tuple[Row, ...]:
        """Unpack the symbols, or raise ValueError."""
        if len(lanes) > 1:
            raise ValueError("format 1 has no layers")
        field, (lane,) = self._field, lanes
        coefficients, payload, digest = envelope.items[6:9]
        length = lane.width - lane.digest
        if self._trimmed:
            payload = payload.ljust(packed_size(field, length), b"\0")
        body = packer(field, length, lane.digest).unpack(payload, digest)
        return (Row(0, read_coefficients(field, coefficients, len(lane.members)), body),)


class Format2:
    def __init__(self, run: str, field: Field) -> None:
        # Topics keep runs apart, and the digest covers the whole name.
        self._run = zlib.crc32(run.encode()) & 0xFFFF
        self._field = field

    def write(self, packet: CodedPacket, lanes: tuple[Lane, ...]) -> list[object]:
        """The items before the side information."""
        rows: list[object] = []
        for row in packet.rows:
            rows += row.lane, self._coefficients(row), self.body(row.body, lanes[row.lane])
        head = 2, CODED, self._run, packet.cluster, packet.generation
        return [*head, packet.sender, packet.sequence, rows]

    def body(self, symbols: Symbols, lane: Lane) -> bytes:
        """The digest and then the payload, without the zeros that pad a short payload."""
        split = lane.width - lane.digest
        digest = pack(self._field, symbols[split:]) if lane.digest else b""
        return (digest + pack(self._field, symbols[:split])).rstrip(b"\0")

    def open(self, items: list[Any]) -> Envelope:
        self._check(items, CODED, _CODED_SHAPE)
        rows = items[7]
        if not rows or len(rows) % 3:
            raise PacketError(
                ReceiveStatus.MALFORMED, "a row must have a lane, coefficients and a body"
            )
        return Envelope(items[3], items[4], items[5], items[6], items)

    def rows(self, envelope: Envelope, lanes: tuple[Lane, ...]) -> tuple[Row, ...]:
        """Unpack the symbols, or raise ValueError."""
        flat = envelope.items[7]
        # Short bodies are padded, so without this a small packet could take much memory.
        if len(flat) > 3 * sum(len(lane.members) for lane in lanes):
            raise ValueError("it has more rows than its generation has unknowns")
        return tuple(
            self._row(envelope, lanes, *flat[start : start + 3]) for start in range(0, len(flat), 3)
        )

    def write_report(self, report: Report) -> list[object]:
        runs: list[object] = []
        for count, (columns, limit) in report.runs:
            size = (columns.bit_length() + 7) // 8
            wanted = None if columns == EVERYTHING else columns.to_bytes(size, "little")
            runs += count, wanted if limit is None else [wanted, limit]
        head = 2, REPORT, self._run, report.sender, report.sequence
        # Rounded down, so that a report never claims to know of a packet that came later.
        return [*head, int(report.time * 1000), report.base, runs, report.opening]

    def read_report(self, items: list[Any]) -> Report:
        self._check(items, REPORT, *_REPORT_SHAPES)
        sender, sequence, milliseconds, base, flat, opening = items[3:9]
        if min(sequence, milliseconds, base) < 0 or len(flat) % 2 or len(flat) > 2 * MAX_RUNS:
            raise PacketError(ReceiveStatus.MALFORMED, "a negative number, or an odd list of runs")
        runs = tuple(
            (_count(flat[start]), _nack(flat[start + 1])) for start in range(0, len(flat), 2)
        )
        opening = None if opening is None else _count(opening)
        return Report(sender, sequence, milliseconds / 1000, base, runs, opening)

    def _check(self, items: list[Any], tag: int, *shapes: list[type]) -> None:
        check_shape(items, *shapes)
        if items[1] != tag:
            raise PacketError(ReceiveStatus.MALFORMED, "a message of another kind")
        if items[2] != self._run:
            raise PacketError(ReceiveStatus.FOREIGN, "it belongs to another run")

    def _coefficients(self, row: Row) -> int | bytes | tuple[int, int]:
        if row.seed is not None:
            (used,) = row.coefficients.nonzero()
            if len(used) == len(row.coefficients):
                return -1 - row.seed
            return row.seed, sum(1 << column for column in used.tolist())
        index = unit_index(row.coefficients)
        return pack(self._field, row.coefficients) if index is None else index

    def _row(
        self, envelope: Envelope, lanes: tuple[Lane, ...], number: Any, given: Any, data: Any
    ) -> Row:
        if type(number) is not int or not 0 <= number < len(lanes) or type(data) is not bytes:
            raise ValueError("a row's lane does not exist, or its body is not bytes")
        field, lane, seed = self._field, lanes[number], None
        if type(given) is list or (type(given) is int and given < 0):
            seed, used = _seed_and_columns(given)
            place = envelope.sender, envelope.cluster, envelope.generation, number
            coefficients = drawn(field, *place, seed, len(lane.members))
            if used != EVERYTHING:
                coefficients[[not used >> column & 1 for column in range(len(coefficients))]] = 0
        else:
            coefficients = read_coefficients(field, given, len(lane.members))
        length, head = lane.width - lane.digest, packed_size(field, lane.digest)
        data = data.ljust(head + packed_size(field, length), b"\0")
        body = unpack(field, data[head:], length)
        if lane.digest:
            body = np.concatenate((body, unpack(field, data[:head], lane.digest)))
        return Row(number, coefficients, body, seed)


def _seed_and_columns(given: int | list[Any]) -> tuple[int, int]:
    match [-1 - given, EVERYTHING] if isinstance(given, int) else given:
        case [int(seed), int(used)] if 0 <= seed < 1 << 31 and used >= EVERYTHING:
            return seed, used
    raise ValueError("a seed must be an integer of 31 bits, alone or with its set of columns")


def _count(value: object) -> int:
    if type(value) is not int or value < 0:
        raise PacketError(ReceiveStatus.MALFORMED, "a count must be an integer of 0 or more")
    return value


def _nack(value: object) -> Nack:
    limit = None
    if type(value) is list and len(value) == 2:
        value, limit = value[0], _count(value[1])
    if value is None:
        return Nack(EVERYTHING, limit)
    if type(value) is not bytes or len(value) > _MAX_COLUMN_BYTES:
        raise PacketError(ReceiveStatus.MALFORMED, "the requested columns must be nil or a bitmap")
    return Nack(int.from_bytes(value, "little"), limit)


def piece_header_size(traces: int, generations: int) -> int:
    """The most bytes that a packet of pieces has beside them, while it is under 64 KiB."""

    def size(most: int) -> int:
        return 1 if most < 1 << 7 else 2 if most < 1 << 8 else 3 if most < 1 << 16 else 5

    # No sensor is expected to send more packets for a window than the factor here.
    return 14 + size(traces - 1) + size(generations + 8) + size(128 * (generations + 8))


class Format3:
    """Packets of pieces. `block` is the bytes that each has of one window."""

    def __init__(self, run: str, manifest: ArrayManifest, block: int) -> None:
        assert manifest.protection is not None
        # Topics keep runs apart, and every byte of this header is sent several times a window.
        self._run = zlib.crc32(run.encode()) & 0x7F
        self._manifest, self._protection, self._block = manifest, manifest.protection, block
        self._traces = {trace.node: index for index, trace in enumerate(manifest.traces)}

    def write(self, packet: PiecePacket) -> list[object]:
        """The items before the checksum."""
        ages = sorted(packet.blocks)
        head = 3, self._run, self._traces[packet.sender], packet.round, packet.sequence
        pieces = b"".join(packet.blocks[age] for age in ages)
        return [*head, packet.position, sum(1 << age for age in ages), pieces]

    def open(self, items: list[Any]) -> Envelope:
        """Its generation is the newest of which the packet has pieces."""
        check_shape(items, _PIECE_SHAPE)
        _, run, trace, round, sequence, position, ages, pieces, _ = items
        if run != self._run:
            raise PacketError(ReceiveStatus.FOREIGN, "it belongs to another run")
        known = 0 <= trace < len(self._traces) and 0 <= position < self._protection.packets
        if not known or not 0 < ages < 1 << min(self._protection.spread, max(round + 1, 0)):
            raise PacketError(ReceiveStatus.MALFORMED, "there is no such trace, position or window")
        if len(pieces) != self._block * ages.bit_count():
            raise PacketError(ReceiveStatus.MALFORMED, "its pieces have the wrong length")
        sender = self._manifest.traces[trace].node
        cluster = self._manifest.source_indices[sender][0]
        return Envelope(cluster, round + 1 - (ages & -ages).bit_length(), sender, sequence, items)

    def read(self, envelope: Envelope) -> PiecePacket:
        round, sequence, position, ages, pieces = envelope.items[3:8]
        present = (age for age in range(ages.bit_length()) if ages >> age & 1)
        size = self._block
        blocks = {age: pieces[n * size : (n + 1) * size] for n, age in enumerate(present)}
        return PiecePacket(envelope.sender, sequence, round, position, blocks)
