"""How each station of a live run is doing at one receiver."""

from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from gfcore.arrays import Ints
from launch.live.faults import StationState
from launch.results.scoring.scored import ESTIMATED, Scored
from nodes.wire.manifest import Manifest

#: By its latest window: all samples and bit-exact, all samples, some of them, or none.
STATES = ("ok", "estimated", "gaps", "silent")


class Stations:
    def __init__(self, manifest: Manifest, names: list[str]) -> None:
        self._manifest, self._names = manifest, names
        #: The generations that a stop may cut short, and one more. Each has its first sample, and
        #: for each station the samples due, those delivered, and whether they are estimates.
        self._recent = deque[tuple[int, Ints]](maxlen=manifest.ended(manifest.latency) + 3)
        self._due, self._delivered = np.zeros((2, len(names)))
        #: Of its latest window with any output: the delay, and the window's end.
        self._latency, self._latest = np.full((2, len(names)), np.nan)
        self._now = 0.0

    def add(self, scored: Scored) -> None:
        rows, delivered = scored.rows, scored.delivered
        due = np.array([samples for _, _, samples in scored.labels])
        self._due[rows] += due
        self._delivered[rows] += delivered
        windows = np.zeros((3, len(self._names)), np.int64)
        windows[:, rows] = due, delivered, scored.best.status >= ESTIMATED
        self._recent.append((scored.index * self._manifest.window, windows))
        self._now = end = self._manifest.window_end(scored.index)
        out = np.concatenate([cluster.versions.out for cluster in scored.clusters])
        self._latency[rows[delivered > 0]] = (out - end)[delivered > 0]
        self._latest[rows[delivered > 0]] = end

    def close(self, intake: Mapping[str, StationState]) -> dict[str, dict[str, Any]]:
        """`intake` says what was not yet due when the run stopped, which counts for nothing."""
        cut = {name: each.taken + each.missing for name, each in intake.items() if each.undue}
        ends = np.array([cut.get(name, np.inf) for name in self._names])
        states, all_due = np.full(len(ends), STATES.index("silent")), self._due.copy()
        for first, (length, delivered, estimated) in self._recent:
            due = np.clip(ends - first, 0, length)
            all_due -= length - np.maximum(due, delivered)
            state = np.select([delivered == 0, delivered < due, estimated > 0], [3, 2, 1])
            states = np.where(due > 0, state, states)
        silences = np.maximum(np.minimum(self._now, ends / self._manifest.rate) - self._latest, 0)
        columns = states, self._latency, silences, self._delivered, all_due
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
