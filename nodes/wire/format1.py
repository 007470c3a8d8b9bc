"""Format 1: one row of a generation that has one lane.

[1, run, cluster, generation, sender, sequence, coefficients, payload, digest, notes, checksum]
"""

from typing import Any

import numpy as np

from gfcore.fields import Field
from gfcore.packing import packed_size, packer
from nodes.wire.fields import Envelope, check_shape, read_coefficients, unit_index
from nodes.wire.messages import CodedPacket, Fate, Lane, PacketError, Row

_SHAPES: list[list[type]] = [
    [int, str, int, int, str, int, k, bytes, bytes, list, bytes] for k in (int, bytes)
]


class Format1:
    def __init__(self, run: str, field: Field, trimmed: bool) -> None:
        """If `trimmed`, zero bytes at the end of a payload are left out."""
        self._run, self._field, self._trimmed = run, field, trimmed

    def write(self, packet: CodedPacket, lanes: tuple[Lane, ...]) -> tuple[Any, ...]:
        """The items before the notes."""
        field, (row,) = self._field, packet.rows
        (lane,), coefficients = lanes, row.coefficients
        parts = lane.width - lane.digest, lane.digest
        head: bytes | int | None = unit_index(coefficients)
        if head is None:
            whole = np.concatenate((coefficients, row.body))
            head, payload, digest = packer(field, len(coefficients), *parts).pack(whole)
        else:
            payload, digest = packer(field, *parts).pack(row.body)
        if self._trimmed:
            payload = payload.rstrip(b"\0")
        return 1, self._run, *packet[:4], head, payload, digest

    def open(self, items: list[Any]) -> Envelope:
        check_shape(items, *_SHAPES)
        if items[1] != self._run:
            raise PacketError(Fate.FOREIGN, "it belongs to another run")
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
