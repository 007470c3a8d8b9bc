"""The coded digest: a hash of each window, in field symbols, mixed along with the payload."""

import hashlib
import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from gfcore.arrays import Symbols
from gfcore.fields import Field

#: A wrong candidate passes a row's check with a chance of at most 2^−48.
DIGEST_BITS = 48


def digest_length(field: Field) -> int:
    """The number of symbols in a digest."""
    return -(-DIGEST_BITS // field.bits)


@cache
def _powers(field: Field) -> list[int]:
    return [field.order**digit for digit in range(digest_length(field))]


@dataclass(frozen=True)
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
        head = struct.pack("<III", len(self.context), source, len(note)) + self.context + note
        # A CRC commutes with XOR, so a wrong candidate could pass; BLAKE2 does not.
        hashed = hashlib.blake2b(head + window.astype("<u4").tobytes(), digest_size=16)
        number = int.from_bytes(hashed.digest(), "little")
        order = field.order
        return np.array([number // power % order for power in _powers(field)], field.dtype)

    def append(self, field: Field, windows: Symbols) -> Symbols:
        """Return the (N, L) windows with each one's digest after it: what gets mixed."""
        digests = [self.of(field, source, window) for source, window in enumerate(windows)]
        return np.hstack([windows.astype(field.dtype), np.array(digests)])
