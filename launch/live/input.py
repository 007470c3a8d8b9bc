"""A live run's `input/`: what its sensors took in, as an SDS archive with a scenario beside it.

It is the original that a replay is scored against, and a recording that can be played again.
"""

import csv
import math
from collections import deque
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gfcore.arrays import Floats
from launch.live.assembly import Piece
from launch.scenario.schema import Scenario
from launch.scenario.template import as_toml
from nodes.miniseed import StreamWindow
from nodes.storage.archive import Archive, ArchiveReader
from nodes.wire.manifest import ArrayManifest

SCENARIO, STATIONS = "scenario.toml", "stations.csv"
#: Seconds after which a window is written, so that the disk does not delay it on its way.
_WRITE_DELAY = 0.2


class InputWriter:
    """Keeps the input of one host's `sensors`. `now` is in seconds on a steady clock."""

    def __init__(
        self, folder: Path, scenario: Scenario, manifest: ArrayManifest, sensors: Collection[str]
    ) -> None:
        if len(sensors) == len(manifest.traces):
            write_scenario(folder, scenario, manifest)
        self._manifest, self._archive = manifest, Archive(folder)
        self._traces = {trace.node: trace for trace in manifest.traces}
        self._queue: deque[tuple[float, Piece]] = deque()

    def add(self, pieces: Sequence[Piece], now: float) -> None:
        self._queue.extend((now, piece) for piece in pieces)

    def flush(self, now: float) -> None:
        """Write what has waited long enough."""
        manifest = self._manifest
        while self._queue and self._queue[0][0] < now - _WRITE_DELAY:
            _, piece = self._queue.popleft()
            trace = self._traces[piece.sensor]
            place = trace.id, manifest.time_ns(trace, piece.first), manifest.rate
            self._archive.write(StreamWindow(*place, piece.samples, piece.integer))

    def close(self) -> None:
        self.flush(math.inf)


@dataclass(frozen=True)
class KeptInput:
    """Read a window at a time, so that a run of any length can be scored."""

    manifest: ArrayManifest
    archive: ArchiveReader
    notes: tuple[str, ...] = ()
    clipped: None = None
    means: None = None

    def windows(self, cluster: int, generation: int) -> Floats:
        """The (N, L) windows of one cluster's generation."""
        manifest, span = self.manifest, self.manifest.span(generation)
        traces = (manifest.traces[member] for member in manifest.clusters[cluster])
        places = ((trace.output_id, manifest.time_ns(trace, span.start)) for trace in traces)
        return np.array([self.archive.read(*place, manifest.rate, len(span)) for place in places])


def kept_original(folder: Path, manifest: ArrayManifest) -> KeptInput | None:
    """The input in `folder`, if a host with all the sensors has kept it there."""
    return KeptInput(manifest, ArchiveReader(folder)) if (folder / SCENARIO).is_file() else None


def write_scenario(folder: Path, scenario: Scenario, manifest: ArrayManifest) -> None:
    """Put a scenario beside the kept input that plays it again, as a recording."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / STATIONS).open("w", newline="", encoding="utf-8") as file:
        rows = ((trace.output_id, trace.x, trace.y) for trace in manifest.traces)
        csv.writer(file).writerows([("station", "x", "y"), *rows])
    data = scenario.model_dump(mode="json", by_alias=True, exclude_unset=True, exclude_none=True)
    data["source"] = {
        "waveforms": "[0-9][0-9][0-9][0-9]/**/*.D.*",
        "stations": STATIONS,
        "channel": "*",
    }
    data.get("receiver", {}).pop("seedlink", None)
    if manifest.scaling == "adaptive":
        data.setdefault("coding", {})["range"] = "adaptive"
    tables = {name: value for name, value in data.items() if isinstance(value, dict)}
    lines = _keys({name: value for name, value in data.items() if name not in tables})
    for name, table in tables.items():
        lines += ["", f"[{name}]", *_keys(table)]
    heading = "# What the sensors of a live run took in. gfmesh simulate plays it again."
    (folder / SCENARIO).write_text("\n".join([heading, *lines, ""]), encoding="utf-8")


def _keys(table: dict[str, Any]) -> list[str]:
    return [f"{name} = {as_toml(value)}" for name, value in table.items()]
