"""Going on with a live run in its folder, after any kind of stop.

Theory of operation. A live run is a series of *sessions*. Each has a manifest, a capture and a
summary of its own, and they share the archives and the SeedLink server's ring. So a session may
have other stations, other keys or a newer release than the one before, and it needs no state that a
kill could have damaged: the archive alone says where to begin.

That is at the first sample that is not bit-exact, among those that the network might still have
delivered when it stopped. Older gaps had been given up. The session asks the server for everything
from there, and catches up. Windows that it carries a second time change nothing in the archive.
"""

import time
from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Self

from launch.errors import ScenarioError
from launch.readers.recording import show_time
from launch.readers.settings import EPOCH, to_ns
from launch.results import provenance
from launch.results.description import Description, read_stored
from launch.results.folder import RunFolder
from launch.scenario.schema import Scenario
from nodes.deadlines import Deadlines
from nodes.storage.archive import ArchiveReader, split_off
from nodes.wire.manifest import ArrayManifest, Manifest


def start_of(manifest: ArrayManifest) -> int:
    """The time of sample 0, within half a sample of that of every stream."""
    starts = [trace.start_ns for trace in manifest.traces]
    return (min(starts) + max(starts)) // 2


@dataclass(frozen=True)
class Past:
    """What a folder holds of a live run. Times are nanoseconds of UTC."""

    folder: RunFolder
    #: The latest session.
    description: Description
    manifest: ArrayManifest
    #: When the first session began.
    origin_ns: int
    #: For each sensor that has any, when its newest sample in a receiver's archive ends.
    ends: dict[str, int]

    @classmethod
    def of(cls, path: Path | None) -> Self | None:
        """None if the folder holds no run."""
        if path is None or not (stored := provenance.descriptions(path)):
            return None
        first, last = (read_stored(stored[place], Description) for place in (0, -1))
        folder, manifest = RunFolder(path), last.manifest
        if not (isinstance(manifest, ArrayManifest) and manifest.live and last.mode != "replay"):
            raise ScenarioError(
                f"--resume: {path} holds the results of a recording or a replay, and not a live "
                "run; choose another --out"
            )
        ends: dict[str, int] = {}
        # Samples of the future are those of a wrong clock, and say nothing of what is missing.
        now = time.time_ns()
        for name in last.receivers:
            archive = ArchiveReader(folder.archive(name))
            for trace in manifest.traces:
                if (end := archive.newest(trace.output_id, manifest.rate, now)) is not None:
                    ends[trace.node] = max(end, ends.get(trace.node, end))
        began = first.manifest if isinstance(first.manifest, ArrayManifest) else manifest
        return cls(folder, last, manifest, min(start_of(began), start_of(manifest)), ends)

    def newest(self, sensors: Collection[str] | None = None) -> int | None:
        """When the archives end, for some sensors or for all."""
        ends = (end for name, end in self.ends.items() if sensors is None or name in sensors)
        return max(ends, default=None)

    def resume_ns(self, sensors: Collection[str] | None = None) -> int:
        """Where the next session must begin, for the sake of some sensors or of all."""
        manifest, start = self.manifest, start_of(self.manifest)
        if (newest := self.newest(sensors)) is None:
            return min(start, time.time_ns())
        lacking = newest
        for name, receiver in self.description.receivers.items():
            archive = ArchiveReader(self.folder.archive(name))
            deadlines = Deadlines.of(manifest, receiver)
            # The newest window may have come as soon as it opened.
            reach = deadlines.lead + deadlines.lifetime + manifest.window_end(0)
            since = max(newest - round(reach * 1e9), self.origin_ns)
            for trace in (t for t in manifest.traces if sensors is None or t.node in sensors):
                lacking = min(lacking, archive.exact_until(trace.output_id, manifest.rate, since))
        # Earlier still, as input/ is written a moment after the archive. On the same windows, so
        # that SeedLink clients are not sent again what they have.
        window_ns = manifest.window_end(0) * 1e9
        windows = (lacking - manifest.latency * 1e9 - start) // window_ns
        return max(start + round(windows * window_ns), self.origin_ns)

    def set_aside_after(self, time_ns: int) -> Path | None:
        """Move what is dated after a time out of the archives. Return where to, if there was any.

        A wrong clock's samples would stand in the way of the true ones, in the rings too.
        """
        folder, rate, aside = self.folder, self.manifest.rate, self.folder.new_aside()
        for name in self.description.receivers:
            archive, moved = ArchiveReader(folder.archive(name)), False
            for trace in self.manifest.traces:
                for path in archive.files(trace.output_id):
                    if not split_off(path, rate, time_ns, aside / path.relative_to(folder.path)):
                        break
                    moved = True
            if moved and (ring := folder.ring(name)).exists():
                ring.replace(aside / ring.name)
        if any(aside.iterdir()):
            return aside
        aside.rmdir()
        return None

    def announcement(self, manifest: Manifest) -> str:
        """What to tell the user of a session with this manifest."""
        assert isinstance(manifest, ArrayManifest)
        start, end = start_of(manifest), self.newest() or start_of(self.manifest)
        if start < end + 1e9 / manifest.rate:
            archive = f"ends at {show_time(end)}" if self.ends else "is still empty"
            return f"Resuming from {show_time(start)}; the archive {archive}."
        return (
            f"warning: the archive has a gap from {show_time(end)} to {show_time(start)}, which "
            "the server does not hold or source.start leaves out"
        )


def starting_at(scenario: Scenario, start_ns: int, past: Past | None) -> Scenario:
    """The scenario of a session. Seconds in `start` and `end` count from the first session."""
    start, end = scenario.source.start, scenario.source.end
    if isinstance(start, datetime):
        start_ns = max(start_ns, to_ns(start))
    if past and isinstance(end, float):
        skipped = start if isinstance(start, float) else 0.0
        end = _as_time(past.origin_ns + round((end - skipped) * 1e9))
    source = scenario.source.model_copy(update={"start": _as_time(start_ns), "end": end})
    return scenario.model_copy(update={"source": source})


def _as_time(time_ns: int) -> datetime:
    return EPOCH + timedelta(microseconds=(time_ns + 500) // 1000)
