"""What a live station says of its own samples, on the way from its records to the receiver's.

A window has the data-quality flags of all the records that went into it, and the lowest of their
timing qualities. The manifest has each station's timing quality at the start. A window that has
that one, and no flag, costs nothing.

Any other window's side information ends in eight more bytes: the flags, the timing quality or 255
for none, two bytes of 255, and four of zero. To a list of gaps (`nodes.wire.gaps`) that is a range
which ends before it starts, so receivers that know nothing of qualities pass over it.
"""

from typing import NamedTuple

from nodes.wire import gaps
from nodes.wire.manifest import ArrayManifest

_END, _NO_TIMING = b"\xff\xff\0\0\0\0", 255
_SIZE = 2 + len(_END)


class Quality(NamedTuple):
    #: SEED's data-quality flags, such as 0x02 for clipping and 0x80 for a doubtful time.
    flags: int = 0
    #: SEED's timing quality in percent, if the station gives one.
    timing: int | None = None

    def worst(self, other: "Quality") -> "Quality":
        """The quality of samples of both kinds together."""
        if self == other:
            return self
        timings = [timing for timing in (self.timing, other.timing) if timing is not None]
        return Quality(self.flags | other.flags, min(timings, default=None))

    def to_bytes(self) -> bytes:
        return bytes((self.flags, _NO_TIMING if self.timing is None else self.timing))

    @classmethod
    def from_bytes(cls, data: bytes) -> "Quality":
        return cls(data[0], data[1] if data[1] <= 100 else None)


def with_quality(manifest: ArrayManifest, note: bytes, quality: Quality) -> bytes:
    """A window's side information with its quality added."""
    no_gaps = len(note) == manifest.offset_bytes
    return note + gaps.RANGES * no_gaps + quality.to_bytes() + _END


def without_quality(mask: bytes, length: int) -> tuple[bytes, Quality | None]:
    """Split side information, after any offset, into its list of gaps and its quality."""
    # A bitmap may end in any bytes, but has one length.
    bitmap = mask[:1] != gaps.RANGES and len(mask) == gaps.size_limit(length)
    if bitmap or len(mask) <= _SIZE or not mask.endswith(_END):
        return mask, None
    return mask[:-_SIZE], Quality.from_bytes(mask[-_SIZE:])


def qualities(
    manifest: ArrayManifest, cluster: int, generation: int, notes: dict[int, bytes]
) -> tuple[Quality, ...]:
    """The quality of each window of a generation, from the side information that has come."""
    found = [Quality(0, manifest.traces[m].timing_quality) for m in manifest.clusters[cluster]]
    start = manifest.offset_bytes
    for source, note in notes.items():
        if note.endswith(_END):
            stated = without_quality(note[start:], manifest.length(cluster, generation))[1]
            found[source] = stated or found[source]
    return tuple(found)
