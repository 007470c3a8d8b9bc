"""Samples on disk for sensors to read a window at a time, so that none holds its whole trace."""

import os
import tempfile

import numpy as np

from gfcore.arrays import Floats
from launch.sources import Original
from nodes.roles.sensor import Signal
from nodes.wire.manifest import ArrayManifest, Manifest


class Spool:
    """A file with no name, so nothing is left behind. Make it before forking; fill it after."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the run)

    def fill(self, original: Original) -> None:
        for row in original.samples:
            self._file.write(row.tobytes())
        self._file.flush()

    def signal(self, manifest: Manifest, sensor: str) -> Signal:
        descriptor = self._file.fileno()

        def read(span: range) -> Floats:
            if isinstance(manifest, ArrayManifest):
                cluster, source = manifest.seats[sensor]
                start = manifest.clusters[cluster][source] * manifest.samples + span.start
                return np.frombuffer(os.pread(descriptor, 8 * len(span), 8 * start))
            size = manifest.height * manifest.width
            pixels = np.frombuffer(
                os.pread(descriptor, size * len(span), size * span.start), np.uint8
            )
            return pixels.reshape(-1, manifest.height, manifest.width).astype(float)

        return read

    def close(self) -> None:
        self._file.close()
