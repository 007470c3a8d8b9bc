"""How many of the input's samples a receiver put out, and where the others went."""

from collections.abc import Collection
from typing import Any

import numpy as np

from launch.live.faults import StationState
from launch.results.scoring.scored import Output, Scored
from nodes.wire.manifest import Manifest


class Delivery:
    """samples = delivered + gaps + lost + uncarried, from generation `first` on."""

    def __init__(self, manifest: Manifest, output: Output, first: int) -> None:
        self.delivered = 0
        #: Delivered samples whose original is not at hand, so that no score covers them.
        self.unscored = 0
        #: The generation after the last one scored.
        self.reached = 0
        self._window = manifest.window
        self._recorded = None if manifest.live else output.samples_from(first)
        self._spanned = self._gaps = 0

    def add(self, scored: Scored) -> None:
        # An estimate may bridge a gap, and that makes up for no sample that was lost.
        delivered = np.minimum(scored.delivered, scored.lengths - scored.gaps)
        self.delivered += int(delivered.sum())
        self.unscored += int(delivered[scored.scored == 0].sum())
        self._spanned += int(scored.lengths.sum())
        self._gaps += int(scored.gaps.sum())
        self.reached = scored.index + 1

    def close(self, intake: Collection[StationState]) -> dict[str, Any]:
        spanned, gaps = self._spanned, self._gaps
        if self._recorded is None:
            end = self.reached * self._window
            uncarried = sum(min(s.taken, max(0, s.taken + s.missing - end)) for s in intake)
            # What was not yet due when the run stopped is no part of the input.
            undue = min(sum(min(s.undue, max(0, end - s.taken - s.missing)) for s in intake), gaps)
            spanned, gaps = spanned - undue, gaps - undue
        else:
            uncarried = self._recorded - spanned
        samples = spanned + uncarried
        return {
            "samples": samples,
            "delivered_samples": self.delivered,
            "delivered_share": self.delivered / samples if samples else None,
            "gap_samples": gaps,
            "lost_samples": spanned - gaps - self.delivered,
            "uncarried_samples": uncarried,
        }
