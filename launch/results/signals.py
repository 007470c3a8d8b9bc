"""A receiver's decoded windows, put back together into traces or frames."""

from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from launch.sources import GREY
from nodes.results import Result
from nodes.signals.video.clips import write_y4m
from nodes.storage.miniseed import encode_miniseed
from nodes.wire.manifest import ArrayManifest, Manifest


class DecodedSignal:
    def __init__(self, manifest: Manifest) -> None:
        self._manifest = manifest
        #: As `Original.samples`, with NaN or grey wherever there is no output.
        self.samples: NDArray[Any]
        if isinstance(manifest, ArrayManifest):
            self.suffix = ".mseed"
            self.samples = np.full((len(manifest.traces), manifest.samples), np.nan)
        else:
            self.suffix = ".y4m"
            shape = manifest.samples, manifest.height, manifest.width
            self.samples = np.full(shape, GREY, np.uint8)

    def add(self, result: Result) -> None:
        manifest, span = self._manifest, self._manifest.span(result.generation)
        if isinstance(manifest, ArrayManifest):
            members = list(manifest.clusters[result.cluster])
            self.samples[members, span.start : span.stop] = result.samples
        else:
            pixels = np.nan_to_num(result.samples, nan=GREY).astype(np.uint8)
            manifest.grid.paste(self.samples[span.start : span.stop], result.cluster, pixels)

    def write(self, path: Path) -> None:
        manifest = self._manifest
        if not isinstance(manifest, ArrayManifest):
            rate = Fraction(*manifest.frame_rate)
            write_y4m(path, self.samples, manifest.height, manifest.width, rate)
            return
        with path.open("wb") as file:
            for trace, row in zip(manifest.traces, self.samples, strict=True):
                own = row[trace.first : trace.first + trace.length]
                file.write(
                    encode_miniseed(
                        trace.output_id, trace.start_ns, manifest.rate, own, trace.whole
                    )
                )
