"""How each station of a live run is doing at one receiver."""

from typing import Any

import numpy as np

from launch.results.scoring.scored import ESTIMATED, Scored
from nodes.wire.manifest import Manifest

#: By its latest window: all samples and bit-exact, all samples, some of them, or none.
STATES = ("ok", "estimated", "gaps", "silent")


class Stations:
    def __init__(self, manifest: Manifest, names: list[str]) -> None:
        self._manifest, self._names = manifest, names
        self._state = np.full(len(names), STATES.index("silent"))
        self._due, self._delivered = np.zeros((2, len(names)))
        #: Of its latest window with any output: the delay, and the window's end.
        self._latency, self._latest = np.full((2, len(names)), np.nan)
        self._now = 0.0

    def add(self, scored: Scored) -> None:
        rows, delivered = scored.rows, scored.delivered
        due = np.array([samples for _, _, samples in scored.labels])
        self._due[rows] += due
        self._delivered[rows] += delivered
        conditions = [delivered == 0, delivered < due, scored.best.status >= ESTIMATED]
        self._state[rows] = np.select(conditions, [3, 2, 1])
        self._now = end = self._manifest.window_end(scored.index)
        out = np.concatenate([cluster.versions.out for cluster in scored.clusters])
        self._latency[rows[delivered > 0]] = (out - end)[delivered > 0]
        self._latest[rows[delivered > 0]] = end

    def close(self) -> dict[str, dict[str, Any]]:
        columns = self._state, self._latency, self._now - self._latest, self._delivered, self._due
        return {
            name: {
                "state": STATES[state],
                "latency": None if latency != latency else round(latency, 3),
                "silent_for": None if silence != silence else round(silence, 3),
                "completeness": delivered / due if due else None,
            }
            for name, state, latency, silence, delivered, due in zip(
                self._names, *(column.tolist() for column in columns), strict=True
            )
        }
