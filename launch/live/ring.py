"""The latest live windows, in a shared file: the launcher writes them, and sensors read them.

The file has no name, and takes some 130 MB, plus 8 bytes a sample for the length of
`receiver.backfill`. A recording's file holds it whole, and takes about 17 bytes a sample of memory
only while it is read.
"""

import os
import struct
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from gfcore.arrays import Floats
from launch.live.windows import Piece
from nodes.wire.manifest import ArrayManifest
from nodes.wire.quality import Quality

#: Ahead of a window's samples: its generation plus one, or 0 where there is none.
_TAG = struct.Struct("<q")
#: After the tag: whether the window's quality differs from its station's in the manifest, and that.
_QUALITY = struct.Struct("<?2s5x")
_HEAD = _TAG.size + _QUALITY.size


@dataclass(frozen=True)
class Ring:
    """`slots` generations of this host's sensors. A window is written once, and never changes."""

    descriptor: int
    manifest: ArrayManifest
    #: Each sensor's place within a generation.
    rows: dict[str, int]
    slots: int
    #: Scoring asks this of any original, and nobody counts it here.
    clipped: None = None

    def write(self, pieces: Iterable[Piece]) -> None:
        manifest = self.manifest
        for window in pieces:
            generation = window.first // manifest.window
            usual = Quality(
                0, manifest.trace(*manifest.source_indices[window.sensor]).timing_quality
            )
            quality = window.quality or usual
            head = _TAG.pack(0) + _QUALITY.pack(quality != usual, quality.to_bytes())
            offset = self._offset(window.sensor, generation)
            # The tag comes last, so that no reader takes a window that is half written.
            os.pwrite(self.descriptor, head + window.samples.tobytes(), offset)
            os.pwrite(self.descriptor, _TAG.pack(generation + 1), offset)

    def holds(self, sensor: str, generation: int) -> bool:
        if sensor not in self.rows:
            return False
        tag = os.pread(self.descriptor, _TAG.size, self._offset(sensor, generation))
        return tag == _TAG.pack(generation + 1)

    def read(self, sensor: str, generation: int) -> Floats:
        """The (L,) samples of a window, all NaN if it is not here."""
        length, tag = len(self.manifest.span(generation)), _TAG.pack(generation + 1)
        if sensor in self.rows:
            offset = self._offset(sensor, generation)
            data = os.pread(self.descriptor, _HEAD + 8 * length, offset)
            if data.startswith(tag) and os.pread(self.descriptor, _TAG.size, offset) == tag:
                return np.frombuffer(data, offset=_HEAD).copy()
        return np.full(length, np.nan)

    def quality(self, sensor: str, generation: int) -> Quality | None:
        """What a station said of a window, unless the manifest says the same."""
        offset = self._offset(sensor, generation) + _TAG.size
        differs, quality = _QUALITY.unpack(os.pread(self.descriptor, _QUALITY.size, offset))
        return Quality.from_bytes(quality) if differs else None

    def signal(self, sensor: str) -> "LiveSignal":
        return LiveSignal(self, sensor)

    def windows(self, cluster: int, generation: int) -> Floats:
        """The (N, L) windows of one cluster's generation."""
        traces = (self.manifest.traces[member] for member in self.manifest.clusters[cluster])
        return np.array([self.read(trace.node, generation) for trace in traces])

    def place(self, sensor: str, generation: int) -> int:
        return generation % self.slots * len(self.rows) + self.rows[sensor]

    def _offset(self, sensor: str, generation: int) -> int:
        return self.place(sensor, generation) * (_HEAD + 8 * self.manifest.window)


@dataclass(frozen=True)
class LiveSignal:
    """One sensor's signal. Its spans are whole windows."""

    ring: Ring
    sensor: str

    def __call__(self, span: range) -> Floats:
        return self.ring.read(self.sensor, span.start // self.ring.manifest.window)

    def quality(self, span: range) -> Quality | None:
        return self.ring.quality(self.sensor, span.start // self.ring.manifest.window)

    def ready(self, span: range) -> bool:
        return self.ring.holds(self.sensor, span.start // self.ring.manifest.window)
