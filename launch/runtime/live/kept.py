"""What the sensors of a live run took in: the original of its replays, and a scenario's source."""

import csv
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gfcore.arrays import Floats
from launch.scenario.schema import Scenario
from launch.scenario.template import as_toml
from nodes.storage.archive import ArchiveReader
from nodes.wire.manifest import ArrayManifest

SCENARIO, STATIONS = "scenario.toml", "stations.csv"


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
