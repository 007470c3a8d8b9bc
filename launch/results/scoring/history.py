"""How a receiver fared over time, for the report's charts: a whole recording, or live minutes."""

import math

import numpy as np

from launch.results.scoring.scored import ESTIMATED, LIVE_SPAN, STATUSES, Output, Scored
from launch.results.scoring.strip import Strip
from launch.results.scoring.versions import RECEIVER_DOWN
from nodes.wire.manifest import Manifest

#: More generations than this share columns, and more sources share bands.
MAX_COLUMNS, MAX_BANDS = 240, 40
#: The rows of `History.sums`: clusters' generations and their ranks, sums of squares and the
#: samples in them, and then the windows of each status.
DECODES, RANKS, REFERENCE, FIRST_ERROR, ERROR, SAMPLES, COUNTS = range(7)


class History:
    def __init__(self, manifest: Manifest, output: Output) -> None:
        recent = math.ceil(LIVE_SPAN * manifest.rate / manifest.window)
        length = min(manifest.generations, max(recent, 4) if manifest.live else math.inf)
        self.names = output.row_names()
        #: How many rows of the status chart share a band.
        self.band = -(-len(self.names) // MAX_BANDS)
        #: By band: the worst status.
        self.worst = Strip(-(-len(self.names) // self.band), int(length), MAX_COLUMNS)
        #: By band: its windows; and then by band again, those that are not bit-exact.
        self.windows = Strip(2 * len(self.worst.values), int(length), MAX_COLUMNS)
        self.sums = Strip(COUNTS + len(STATUSES), int(length), MAX_COLUMNS)
        #: The longest until the first version, and until the final one.
        self.delays = Strip(2, int(length), MAX_COLUMNS)
        self.full_rank = 0
        self._manifest = manifest

    def add(self, scored: Scored) -> None:
        span, filled = (scored.index, scored.index + 1), ~scored.empty
        bands, status = scored.rows[filled] // self.band, scored.best.status[filled]
        np.fmax.at(self.worst.bins(*span)[:, 0], bands, status)
        windows = self.windows.bins(*span)[:, 0]
        short = len(windows) // 2 + bands[status >= ESTIMATED]
        counts = np.bincount(np.concatenate([bands, short]), minlength=len(windows))
        windows[:] = np.where(np.isnan(windows), 0, windows) + counts
        sums = self.sums.bins(*span)[:, 0]
        sums[:] = np.where(np.isnan(sums), 0, sums) + np.array(
            [
                *(len(scored.results), sum(result.rank for result in scored.results)),
                *(scored.reference.sum(), scored.first.error.sum(), scored.best.error.sum()),
                *(scored.scored.sum(), *scored.best.counts(filled)),
            ]
        )
        self.full_rank = max(self.full_rank, *(len(result.status) for result in scored.results))
        delays, end = self.delays.bins(*span)[:, 0], self._manifest.window_end(scored.index)
        for versions in (cluster.versions for cluster in scored.clusters):
            if versions.first.remark != RECEIVER_DOWN:
                times = versions.first.ready - end, versions.improved.max() - end
                np.fmax(delays, times, out=delays)

    @property
    def seconds(self) -> list[float]:
        """The signal time at each edge of a column."""
        manifest, strip = self._manifest, self.sums
        edges = range(strip.first, strip.stop + 1)
        return [manifest.window_end(edge * strip.step - 1) for edge in edges]
