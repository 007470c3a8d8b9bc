"""The messages that nodes exchange, as values, and the receive status of a packet.

A coded packet carries rows. Each row is one linear equation over the sources of one lane of a
generation. Under feedback, a next hop answers with reports, each a negative acknowledgement (NACK)
of the equations that it still needs.
"""

import hashlib
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from gfcore.arrays import Symbols
from gfcore.fields import Field


class ReceiveStatus(StrEnum):
    """The receive status of a packet that reached a node. Each packet has exactly one."""

    #: It raised the rank.
    INNOVATIVE = "innovative"
    #: It was linearly dependent, or came after full rank or `max_rank`.
    REDUNDANT = "redundant"
    #: The same packet had come before.
    DUPLICATE = "duplicate"
    #: Its generation's deadline had passed.
    LATE = "late"
    #: Its generation cannot have been recorded yet, or does not exist.
    FUTURE = "future"
    #: It belongs to another run, or comes from a node with no link to this one.
    FOREIGN = "foreign"
    #: Its checksum is wrong.
    CORRUPT = "corrupt"
    OVERSIZED = "oversized"
    UNKNOWN_FORMAT = "unknown_format"
    #: Wrong types or lengths, or symbols outside the field.
    MALFORMED = "malformed"


class PacketError(ValueError):
    """A message cannot be used, through the fault of its sender or of the link."""

    def __init__(self, status: ReceiveStatus, detail: str) -> None:
        super().__init__(f"{status.value} packet: {detail}")
        self.status = status


class Lane(NamedTuple):
    """A sub-generation: an ordinary RLNC generation over some of a cluster's sources.

    Each source is in one lane of each layer. Most schemes have one layer, of one lane.
    """

    layer: int
    #: The source of each column.
    members: tuple[int, ...]
    #: The symbols in a row's body, and how many at its end are the coded digest.
    width: int
    digest: int = 0


class Row(NamedTuple):
    """One equation of one lane."""

    #: An index into the generation's lanes.
    lane: int
    #: (members,)
    coefficients: Symbols
    #: (width,)
    body: Symbols
    #: If the non-zero coefficients are `drawn` from this seed, format 2 sends it in their place.
    seed: int | None = None


class CodedPacket(NamedTuple):
    """Equations of one generation of one cluster."""

    cluster: int
    generation: int
    sender: str
    sequence: int
    rows: tuple[Row, ...]
    #: Side information, by source index, of the sources that the rows code: gaps, or motion.
    notes: Mapping[int, bytes]


class PiecePacket(NamedTuple):
    """Coded pieces of one sensor's latest windows."""

    sender: str
    sequence: int
    #: The number of the generation with which it is sent, and its place among that round's packets.
    round: int
    position: int
    #: By how many rounds ago a window began to be sent: one piece of each of its layers.
    blocks: Mapping[int, bytes]


def drawn(
    field: Field, sender: str, cluster: int, generation: int, lane: int, seed: int, count: int
) -> Symbols:
    """The (count,) coefficients that a seed stands for. None of them is zero."""
    key = struct.pack("<4I", cluster, generation, lane, seed) + sender.encode()
    words = np.frombuffer(hashlib.shake_128(key).digest(4 * count), "<u4")
    return np.asarray(1 + words % (field.order - 1), field.dtype)


#: A set of columns is an integer with a bit for each, lane after lane. This is the full set.
EVERYTHING = -1


class Nack(NamedTuple):
    """A NACK: what a next hop still needs of one cluster's generation."""

    #: The non-pivot columns of its matrix, one for each missing equation, less any not needed.
    columns: int = 0
    #: The most equations that it asks of each sender for now. None means one for each column.
    limit: int | None = None


@dataclass(frozen=True)
class Report:
    """All that a next hop still needs. Each report replaces the ones before it.

    Its NACKs are run-length coded over places. Generation g of cluster c has the place (g −
    `base`)·clusters + c.
    """

    sender: str
    sequence: int
    #: The signal time at which the report was made.
    time: float
    #: No receiver downstream needs a generation before this one.
    base: int
    #: From place 0 on: how many consecutive places, and the NACK that they share.
    runs: tuple[tuple[int, Nack], ...]
    #: The NACK's limit for the places after the last run, of which it has received nothing yet.
    opening: int | None = None
