"""The parts of a message that both formats write and check alike."""

from typing import Any, NamedTuple

import numpy as np

from gfcore.arrays import Symbols
from gfcore.fields import Field
from gfcore.packing import unpack
from nodes.wire.messages import CodedPacket, Fate, PacketError


class Envelope(NamedTuple):
    """A packet of this run whose symbols are not unpacked yet."""

    cluster: int
    generation: int
    sender: str
    sequence: int
    #: All its items. The last two are the notes and the checksum.
    items: list[Any]
    #: The packet, if it was written here. Then the checksum is the only item.
    packet: CodedPacket | None = None


def check_shape(items: list[Any], *shapes: list[type]) -> None:
    """Raise PacketError unless the items have the types of one of the shapes."""
    if list(map(type, items)) not in shapes:
        raise PacketError(Fate.MALFORMED, "fields are missing or of the wrong type")


def unit_index(coefficients: Symbols) -> int | None:
    """The column of coefficients that stand for one source as it is."""
    if len(coefficients) > 1 and coefficients.item(0) and coefficients.item(1):
        return None
    (used,) = coefficients.nonzero()
    return used.item() if len(used) == 1 and coefficients[used[0]] == 1 else None


def unit(field: Field, column: int, columns: int) -> Symbols:
    coefficients: Symbols = np.zeros(columns, field.dtype)
    coefficients[column] = 1
    return coefficients


def read_coefficients(field: Field, value: object, columns: int) -> Symbols:
    if type(value) is bytes:
        return unpack(field, value, columns)
    if type(value) is not int or not 0 <= value < columns:
        raise ValueError("coefficients are packed symbols or the index of one source")
    return unit(field, value, columns)


def read_notes(pairs: list[Any], sources: int, limit: int) -> dict[int, bytes]:
    for pair in pairs:
        if type(pair) is not list or list(map(type, pair)) != [int, bytes]:
            raise ValueError("a note is a source's index and bytes")
        if not 0 <= pair[0] < sources or len(pair[1]) > limit:
            raise ValueError("a note is too long, or of no source")
    return dict(pairs)
