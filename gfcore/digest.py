"""The coded digest: a hash of each window, in field symbols, mixed along with the payload."""

import hashlib
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from gfcore.arrays import Ints, Symbols
from gfcore.fields import Field

#: A wrong candidate passes a row's check with a chance of at most 2^−48.
DIGEST_BITS = 48

_HEAD, _WORD, _BLAKE2 = struct.Struct("<III"), np.dtype("<u4"), hashlib.blake2b(digest_size=16)


def digest_length(field: Field) -> int:
    """The number of symbols in a digest."""
    return -(-DIGEST_BITS // field.bits)


def _symbols(
    field: Field, context: bytes, source: int, note: bytes, window: Symbols | Ints
) -> list[int]:
    """The digest of one source's (L,) window and its side information."""
    head = _HEAD.pack(len(context), source, len(note))
    # A CRC commutes with XOR, so a wrong candidate could pass; BLAKE2 does not.
    hashed = _BLAKE2.copy()
    hashed.update(head + context + note + window.astype(_WORD).tobytes())
    number, order, digits = int.from_bytes(hashed.digest(), "little"), field.order, []
    for _ in range(digest_length(field)):
        number, digit = divmod(number, order)
        digits.append(digit)
    return digits


@dataclass(frozen=True, slots=True)
class Digest:
    """Hashes the windows of one generation. It detects errors; it does not authenticate.

    `context` names the generation, so that rows of another one cannot pass. `notes` holds side
    information by source, which the hash then covers too.
    """

    context: bytes = b""
    notes: Mapping[int, bytes] = field(default_factory=dict)

    def of(self, field: Field, source: int, window: Symbols) -> Symbols:
        """Hash one source's (L,) window into `digest_length(field)` symbols."""
        note = self.notes.get(source, b"")
        return np.array(_symbols(field, self.context, source, note, window), field.dtype)

    def of_rows(self, field: Field, windows: Symbols, sources: Sequence[int]) -> Symbols:
        """The digests of (N, L) windows, with zeros for all but these sources."""
        digests = [[0] * digest_length(field)] * len(windows)
        for source in sources:
            note = self.notes.get(source, b"")
            digests[source] = _symbols(field, self.context, source, note, windows[source])
        return np.array(digests, field.dtype)

    def append(self, field: Field, windows: Symbols) -> Symbols:
        """Return the (N, L) windows with each one's digest after it: what gets mixed."""
        digests = self.of_rows(field, windows, range(len(windows)))
        return np.hstack([windows.astype(field.dtype), digests])
