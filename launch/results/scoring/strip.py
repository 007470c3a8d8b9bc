"""What a chart shows of a run, in a fixed number of bins."""

import numpy as np

from gfcore.arrays import Floats


class Strip:
    """Rows of values along a run's generations or samples, `step` of which share a bin.

    It has room for `length` of them. In a longer run the oldest bins make way. Empty ones are NaN.
    """

    def __init__(self, rows: int, length: int, most_bins: int) -> None:
        self.step = -(-length // most_bins)
        self._values = np.full((rows, -(-length // self.step)), np.nan)
        #: The first bin that is held, and the one after the last that was filled.
        self.first = self.stop = 0

    @property
    def values(self) -> Floats:
        """(rows, stop − first)"""
        return self._values[:, : self.stop - self.first]

    def bins(self, start: int, stop: int) -> Floats:
        """The (rows, bins) that generations or samples `start` to `stop` fall in, to update."""
        start, stop = start // self.step, (stop - 1) // self.step + 1
        if (excess := stop - self.first - self._values.shape[1]) > 0:
            self._values = np.roll(self._values, -excess, axis=1)
            self._values[:, -excess:] = np.nan
            self.first += excess
        self.stop = max(self.stop, stop)
        return self._values[:, start - self.first : stop - self.first]
