"""The packet format. Bytes from the network are untrusted until they have passed through here.

A packet is one msgpack array:
[format, run, cluster, generation, sender, sequence, coefficients, payload, digest, notes, checksum]
"""

import struct
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

import msgpack
import numpy as np

from gfcore.arrays import Symbols
from gfcore.clustering import MAX_CLUSTER
from gfcore.digest import Digest, digest_length
from gfcore.packing import pack, packed_size, unpack
from nodes.wire.manifest import Manifest

FORMAT = 1
#: Room for all but symbols and notes: two names of 200 four-byte characters, and the numbers.
_HEADER_LIMIT = 2048
_SHAPE = (int, str, int, int, str, int, None, bytes, bytes, list, bytes)


class Fate(StrEnum):
    """What became of a packet that reached a node. Each packet has exactly one fate."""

    #: It raised the rank.
    INNOVATIVE = "innovative"
    #: It told nothing new, or came after full rank or `max_rank`.
    REDUNDANT = "redundant"
    #: The same packet had come before.
    DUPLICATE = "duplicate"
    #: Its generation's deadline had passed.
    LATE = "late"
    #: Its generation cannot have been recorded yet, or does not exist.
    FUTURE = "future"
    #: It belongs to another run, or to a sender that this node does not hear.
    FOREIGN = "foreign"
    #: Its checksum is wrong.
    CORRUPT = "corrupt"
    OVERSIZED = "oversized"
    UNKNOWN_FORMAT = "unknown_format"
    #: Wrong types or lengths, or symbols outside the field.
    MALFORMED = "malformed"


class PacketError(ValueError):
    """The sender's fault, or the link's: this packet cannot be used."""

    def __init__(self, fate: Fate, detail: str) -> None:
        super().__init__(f"{fate.value} packet: {detail}")
        self.fate = fate


@dataclass(frozen=True, slots=True)
class CodedPacket:
    """One equation of one generation."""

    cluster: int
    generation: int
    sender: str
    sequence: int
    #: (N,)
    coefficients: Symbols
    #: The payload, and then the coded digest.
    body: Symbols
    #: Side information of the sources in the mix: gaps, or motion.
    notes: Mapping[int, bytes]


class Envelope(NamedTuple):
    """A packet of this run whose symbols are not unpacked yet."""

    format: int
    run: str
    cluster: int
    generation: int
    sender: str
    sequence: int
    coefficients: object
    payload: bytes
    digest: bytes
    notes: list[Any]
    checksum: bytes


class PacketCodec:
    """Writes and reads the packets of one run.

    Nodes that share a codec often hear the same bytes in turn, so it remembers what it read last.
    """

    def __init__(self, run: str, manifest: Manifest) -> None:
        self.run = run
        self.manifest = manifest
        self._field = manifest.field
        self._digest_length = digest_length(self._field)
        sources = max(manifest.sources(c, 0) for c in range(manifest.cluster_count))
        symbols = packed_size(self._field, sources + manifest.payload_length(0, 0))
        #: No valid packet of this run is longer.
        self.size_limit = _HEADER_LIMIT + symbols + sources * (manifest.note_limit + 8)
        self._opened: tuple[bytes, Envelope] | None = None
        self._unwrapped: tuple[Envelope, CodedPacket] | None = None

    def digest(self, cluster: int, generation: int, notes: Mapping[int, bytes]) -> Digest:
        """The hash of one generation's windows, bound to this run."""
        return Digest(struct.pack("<II", cluster, generation) + self.run.encode(), notes)

    def encode(self, packet: CodedPacket) -> bytes:
        field, split = self._field, len(packet.body) - self._digest_length
        (used,) = packet.coefficients.nonzero()
        uncoded = len(used) == 1 and packet.coefficients[used[0]] == 1
        payload = pack(field, packet.body[:split])
        fields = (
            *(FORMAT, self.run, packet.cluster, packet.generation, packet.sender, packet.sequence),
            int(used[0]) if uncoded else pack(field, packet.coefficients),
            payload.rstrip(b"\0") if self.manifest.compressed else payload,
            pack(field, packet.body[split:]),
            sorted(packet.notes.items()),
            bytes(4),
        )
        head: bytes = msgpack.packb(fields)[:-4]
        return head + zlib.crc32(head).to_bytes(4, "little")

    def decode(self, data: bytes) -> CodedPacket:
        """Read a packet, or raise PacketError."""
        return self.unwrap(self.envelope(data))

    def envelope(self, data: bytes) -> Envelope:
        """Check all that can be checked without unpacking symbols, or raise PacketError."""
        if self._opened is None or self._opened[0] != data:
            self._opened = data, self._open(data)
        return self._opened[1]

    def unwrap(self, envelope: Envelope) -> CodedPacket:
        """Unpack the symbols and notes, or raise PacketError."""
        if self._unwrapped is None or self._unwrapped[0] is not envelope:
            self._unwrapped = envelope, self._unwrap(envelope)
        return self._unwrapped[1]

    def _open(self, data: bytes) -> Envelope:
        if len(data) > self.size_limit:
            raise PacketError(Fate.OVERSIZED, f"more than {self.size_limit} bytes")
        if len(data) <= 4 or zlib.crc32(data[:-4]) != int.from_bytes(data[-4:], "little"):
            raise PacketError(Fate.CORRUPT, "the checksum does not match")
        try:
            fields = msgpack.unpackb(data, max_array_len=MAX_CLUSTER, max_map_len=MAX_CLUSTER)
        except (ValueError, TypeError, OverflowError) as error:
            raise PacketError(Fate.MALFORMED, f"not msgpack ({error})") from None
        if type(fields) is not list or not fields or type(fields[0]) is not int:
            raise PacketError(Fate.MALFORMED, "not an array that starts with its format")
        if fields[0] != FORMAT:
            raise PacketError(Fate.UNKNOWN_FORMAT, f"format {fields[0]}, not {FORMAT}")
        if len(fields) != len(_SHAPE) or any(
            kind and type(value) is not kind for value, kind in zip(fields, _SHAPE, strict=True)
        ):
            raise PacketError(Fate.MALFORMED, "fields are missing or of the wrong type")
        envelope = Envelope(*fields)
        if envelope.run != self.run:
            raise PacketError(Fate.FOREIGN, "it belongs to another run")
        if min(envelope.cluster, envelope.generation, envelope.sequence) < 0:
            raise PacketError(Fate.MALFORMED, "a negative number")
        if envelope.cluster >= self.manifest.cluster_count:
            raise PacketError(Fate.MALFORMED, f"there is no cluster {envelope.cluster}")
        if envelope.generation >= self.manifest.generations:
            raise PacketError(Fate.FUTURE, f"there is no generation {envelope.generation}")
        return envelope

    def _unwrap(self, envelope: Envelope) -> CodedPacket:
        field, cluster, generation = self._field, envelope.cluster, envelope.generation
        sources = self.manifest.sources(cluster, generation)
        length = self.manifest.payload_length(cluster, generation)
        payload = envelope.payload
        if self.manifest.compressed:
            payload = payload.ljust(packed_size(field, length), b"\0")
        try:
            coefficients = self._coefficients(envelope.coefficients, sources)
            digest = unpack(field, envelope.digest, self._digest_length)
            body = np.concatenate((unpack(field, payload, length), digest))
            notes = self._notes(envelope.notes, sources)
        except ValueError as error:
            raise PacketError(Fate.MALFORMED, str(error)) from None
        return CodedPacket(
            cluster, generation, envelope.sender, envelope.sequence, coefficients, body, notes
        )

    def _coefficients(self, value: object, sources: int) -> Symbols:
        if type(value) is bytes:
            return unpack(self._field, value, sources)
        if type(value) is not int or not 0 <= value < sources:
            raise ValueError("coefficients are packed symbols or the index of one source")
        unit: Symbols = np.zeros(sources, self._field.dtype)
        unit[value] = 1
        return unit

    def _notes(self, pairs: list[Any], sources: int) -> dict[int, bytes]:
        for pair in pairs:
            if type(pair) is not list or list(map(type, pair)) != [int, bytes]:
                raise ValueError("a note is a source's index and bytes")
            if not 0 <= pair[0] < sources or len(pair[1]) > self.manifest.note_limit:
                raise ValueError("a note is too long, or of no source")
        return dict(pairs)
