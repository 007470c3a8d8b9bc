"""Format 2: tagged messages. A packet holds rows of several lanes, and a report answers it.

[2, 0, run, cluster, generation, sender, sequence, rows, notes, checksum]
[2, 1, run, sender, sequence, milliseconds, base, runs, opening, checksum]
"""

import zlib
from typing import Any

import numpy as np

from gfcore.arrays import Symbols
from gfcore.fields import Field
from gfcore.packing import pack, packed_size, unpack
from nodes.wire.fields import Envelope, check_shape, read_coefficients, unit_index
from nodes.wire.messages import (
    EVERYTHING,
    CodedPacket,
    Fate,
    Lane,
    PacketError,
    Report,
    Row,
    Want,
    drawn,
)

CODED, REPORT = 0, 1
#: The most runs in a report.
MAX_RUNS = 256
#: The bytes of the largest set of columns: eight layers of 64 sources.
_MAX_COLUMN_BYTES = 64
#: No valid report is longer.
REPORT_LIMIT = 1024 + MAX_RUNS * (_MAX_COLUMN_BYTES + 16)
#: What a row takes beside its body, if its coefficients are an index or a seed.
ROW_OVERHEAD = 5

_CODED_SHAPE: list[type] = [int, int, int, int, int, str, int, list, list, bytes]
_REPORT_SHAPES = [[int, int, int, str, int, int, int, list, k, bytes] for k in (int, type(None))]


class Format2:
    def __init__(self, run: str, field: Field) -> None:
        # Topics keep runs apart, and the digest covers the whole name.
        self._run = zlib.crc32(run.encode()) & 0xFFFF
        self._field = field

    def write(self, packet: CodedPacket, lanes: tuple[Lane, ...]) -> tuple[Any, ...]:
        """The items before the notes."""
        rows: list[object] = []
        for row in packet.rows:
            rows += row.lane, self._coefficients(row), self.body(row.body, lanes[row.lane])
        head = 2, CODED, self._run, packet.cluster, packet.generation
        return *head, packet.sender, packet.sequence, rows

    def body(self, symbols: Symbols, lane: Lane) -> bytes:
        """The digest and then the payload, less the zeros that pad a short one."""
        split = lane.width - lane.digest
        digest = pack(self._field, symbols[split:]) if lane.digest else b""
        return (digest + pack(self._field, symbols[:split])).rstrip(b"\0")

    def open(self, items: list[Any]) -> Envelope:
        self._check(items, CODED, _CODED_SHAPE)
        rows = items[7]
        if not rows or len(rows) % 3:
            raise PacketError(Fate.MALFORMED, "a row is a lane, coefficients and a body")
        return Envelope(items[3], items[4], items[5], items[6], items)

    def rows(self, envelope: Envelope, lanes: tuple[Lane, ...]) -> tuple[Row, ...]:
        """Unpack the symbols, or raise ValueError."""
        flat = envelope.items[7]
        # Short bodies are padded, so without this a small packet could take much memory.
        if len(flat) > 3 * sum(len(lane.members) for lane in lanes):
            raise ValueError("more rows than full rank has")
        return tuple(
            self._row(envelope, lanes, *flat[start : start + 3]) for start in range(0, len(flat), 3)
        )

    def write_report(self, report: Report) -> tuple[Any, ...]:
        runs: list[object] = []
        for count, (columns, limit) in report.runs:
            size = (columns.bit_length() + 7) // 8
            wanted = None if columns == EVERYTHING else columns.to_bytes(size, "little")
            runs += count, wanted if limit is None else [wanted, limit]
        head = 2, REPORT, self._run, report.sender, report.sequence
        # Rounded down, so that it never claims to know of a packet that came later.
        return *head, int(report.time * 1000), report.base, runs, report.opening

    def read_report(self, items: list[Any]) -> Report:
        self._check(items, REPORT, *_REPORT_SHAPES)
        sender, sequence, milliseconds, base, flat, opening = items[3:9]
        if min(sequence, milliseconds, base) < 0 or len(flat) % 2 or len(flat) > 2 * MAX_RUNS:
            raise PacketError(Fate.MALFORMED, "a negative number, or an odd list of runs")
        runs = tuple(
            (_count(flat[start]), _want(flat[start + 1])) for start in range(0, len(flat), 2)
        )
        opening = None if opening is None else _count(opening)
        return Report(sender, sequence, milliseconds / 1000, base, runs, opening)

    def _check(self, items: list[Any], tag: int, *shapes: list[type]) -> None:
        check_shape(items, *shapes)
        if items[1] != tag:
            raise PacketError(Fate.MALFORMED, "a message of another kind")
        if items[2] != self._run:
            raise PacketError(Fate.FOREIGN, "it belongs to another run")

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
            raise ValueError("a row is of no lane, or its body is not bytes")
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
    raise ValueError("a seed is a number of 31 bits, alone or with its set of columns")


def _count(value: object) -> int:
    if type(value) is not int or value < 0:
        raise PacketError(Fate.MALFORMED, "a count is a whole number from 0")
    return value


def _want(value: object) -> Want:
    limit = None
    if type(value) is list and len(value) == 2:
        value, limit = value[0], _count(value[1])
    if value is None:
        return Want(EVERYTHING, limit)
    if type(value) is not bytes or len(value) > _MAX_COLUMN_BYTES:
        raise PacketError(Fate.MALFORMED, "the wanted columns are nil, or a bit each")
    return Want(int.from_bytes(value, "little"), limit)
