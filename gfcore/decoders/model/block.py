"""Recovers one block: sources that share equations with each other and with no other source.

It tracks on from whatever is known next to the window, and starts cold in what remains.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gfcore.arrays import Floats, Mask
from gfcore.decoders.model.cold_start import footholds
from gfcore.decoders.model.constants import Constants, LooseEnd, from_loose_end, from_mean
from gfcore.decoders.model.evidence import SURE
from gfcore.decoders.model.foothold import Foothold
from gfcore.decoders.model.growth import grow, mend, train
from gfcore.decoders.model.memory import Surroundings
from gfcore.decoders.model.prediction import Predictor
from gfcore.decoders.model.search import Search
from gfcore.decoders.model.shapes import recent_covariance
from gfcore.decoders.model.stream import Stream, Stretch, runs
from gfcore.decoders.model.tracking import track

#: A cold start gives way to ordinary tracking this many samples to either side.
_COLD_REACH = 1000
#: A cold start that gets fewer samples than this has found nothing.
_LEAST_STRETCH = 12
#: The surprise that the best of several searches for the constants may have by luck.
_LUCKY = 3.0
#: Samples that give a drifting signal's latest mean, and that a loose end keeps.
_RECENT, _LOOSE_END = 100, 200


@dataclass
class Handover:
    """What one window leaves for the next, if that has the same block."""

    #: It stands at the end of the window.
    predictor: Predictor | None = None
    loose_end: LooseEnd | None = None


class BlockRecovery:
    """The attempts on one block of one window. `check` asks the digest about (T, u) samples."""

    def __init__(
        self, stream: Stream, around: Surroundings, search: Search, check: Callable[[Floats], bool]
    ) -> None:
        self._stream, self._around, self._search, self._check = stream, around, search, check
        self._inherited = Handover()
        self._tried: set[tuple[int, ...]] = set()
        #: The best guess at each sample, NaN where there is none: (T, u).
        self.samples = np.full(stream.solutions.shape, np.nan)
        self._confidence = np.zeros(len(stream))
        #: Which samples are safe to output even if the digest does not vouch for them: (T,).
        self.trusted: Mask = np.zeros(len(stream), bool)
        self.verified = False
        self.handover = Handover()

    def run(self, inherited: Handover) -> None:
        """Recover what the search's limit on work allows."""
        self._inherited = inherited
        self._extend({0, len(self._stream)})
        self._fill_gaps()
        if self._refused():
            # Some sample slipped, or a payload was altered. Only the first can be cured.
            first = Stretch(0, self.samples.copy(), self._confidence.copy()), self.trusted.copy()
            self.handover.predictor = None
            self._mend(first[0])
            if not self.verified:
                self.samples[:] = np.nan
                self._fill_gaps(retry=True)
            if not self.verified:
                self._keep(*first)
        if not self.verified:
            self.handover.predictor = None

    @property
    def work(self) -> int:
        return self._search.work

    def _refused(self) -> bool:
        return not self.verified and not self._missing().any()

    def _missing(self) -> Mask:
        return np.asarray(np.isnan(self.samples[:, 0]))

    def _timeline(self) -> Floats:
        """All that is known around and in the window."""
        window = np.hstack([self._stream.known, self.samples])
        window[self._missing()] = np.nan
        self._search.work += window.size // 2
        return np.vstack([self._around.before, window, self._around.after])

    def _keep(self, stretch: Stretch, trusted: Mask) -> None:
        times = slice(stretch.start, stretch.end)
        self.samples[times], self._confidence[times] = stretch.samples, stretch.confidence
        self.trusted[times] = trusted

    def _extend(self, edges: set[int]) -> None:
        """Track into the gaps that border on `edges`, and ask the digest if none remains."""
        for start, end in runs(self._missing()):
            if start in edges:
                self._track_gap(start, end, forwards=True)
        for start, end in runs(self._missing()):
            if end in edges:
                self._track_gap(start, end, forwards=False)
        self.verified = not self._missing().any() and self._check(self.samples)

    def _track_gap(self, start: int, end: int, forwards: bool) -> None:
        predictor = self._inherited.predictor if forwards and start == 0 else None
        self._inherited.predictor = None
        if predictor is None:
            timeline, offset = self._timeline(), len(self._around.before)
            lead = timeline[: offset + start] if forwards else timeline[offset + end :][::-1]
            # A few sources without a past are no obstacle: they are only less certain at first.
            if not len(lead) or np.isnan(lead[-1, self._stream.given :]).mean() > 0.5:
                return
            variances = recent_covariance(lead - self._stream.centres).diagonal()
            predictor = train(self._stream, lead, np.diag(variances), self._search)
        found = track(self._stream[start:end][:: 1 if forwards else -1], predictor, self._search)
        edge = start - 1 if forwards else end
        inside = 0 <= edge < len(self.trusted)
        anchored = self.trusted[edge] if inside else self._around.sure[0 if forwards else 1]
        trusted = anchored & np.logical_and.accumulate(found.trusted)
        if forwards:
            self._keep(found.moved(start), trusted)
        else:
            self._keep(found.reversed_to(end), trusted[::-1])
        if forwards and start + len(found) == len(self._stream):
            self.handover.predictor = predictor

    def _fill_gaps(self, retry: bool = False) -> None:
        """Start cold inside the widest gap, for as long as that gets anywhere.

        With `retry`, an attempt that the digest refuses is undone, and the next one is made.
        """
        while self._missing().any():
            start, end = max(runs(self._missing()), key=lambda gap: gap[1] - gap[0])
            attempts = footholds(self._stream[start:end], self._timeline(), self._search)
            for order, foothold in attempts:
                attempt = start, end, order, foothold.stretch.start
                if attempt in self._tried:
                    continue
                self._tried.add(attempt)
                if self._start_cold(start, end, order, foothold):
                    if not (retry and self._refused()):
                        break
                    self.samples[start:end] = np.nan
            else:
                return

    def _mend(self, whole: Stretch) -> None:
        """Track a refused window again from its best part, with what the first pass learned."""
        variances = recent_covariance(self._timeline() - self._stream.centres).diagonal()
        mended = mend(self._stream, self._around.before, whole, np.diag(variances), self._search)
        if len(mended) == len(whole) and self._check(mended.samples):
            self.samples, self.verified = mended.samples, True

    def _start_cold(self, start: int, end: int, order: int, foothold: Foothold) -> bool:
        """Grow a foothold of the gap from `start` to `end`, and keep what can be anchored."""
        time = start + foothold.stretch.start
        # Reaching past the gap ties the differences to samples that are known.
        low = max(start - order, time - _COLD_REACH, 0)
        stream = self._stream[low : min(end + order, time + _COLD_REACH)].differenced(order)
        past = np.diff(self._timeline()[: len(self._around.before) + start], order, axis=0)
        given = stream.given
        covariance = np.zeros((len(stream.centres),) * 2)
        covariance[given:, given:] = foothold.covariance
        if given:
            covariance[:given, :given] = recent_covariance(stream.known - stream.centres[:given])
        grown = grow(stream, past, foothold.stretch.moved(time - low), covariance, self._search)
        if len(grown) < min(len(stream), _LEAST_STRETCH):
            return False
        grown = grown.moved(low + grown.start)
        stretch = self._integrate(grown, order) if order else grown
        if stretch is None:
            return False
        # A slip in the differences moves every sample after it, and so may one in a smooth signal.
        sound = stretch.trusted.all() and (order > 0 or foothold.surprise > SURE)
        self._keep(stretch, np.full(len(stretch), sound))
        self._extend({stretch.start, stretch.end})
        return True

    def _integrate(self, differences: Stretch, order: int) -> Stretch | None:
        """Undo `order` differencings, unless the constants stay in doubt."""
        times = slice(differences.start, differences.end + order)
        samples, surprise = differences.samples, np.inf
        for level in reversed(range(order)):
            sums = np.insert(samples.cumsum(axis=0), 0, 0, axis=0)
            constants = self._constants(sums, times, level)
            samples, surprise = sums + constants.values[0], min(surprise, constants.surprise)
        if surprise < _LUCKY:
            if times.stop == len(self._stream):
                self.handover.loose_end = LooseEnd(self._search.coefficients, samples[-_LOOSE_END:])
            return None
        confidence = np.minimum(
            np.pad(differences.confidence, (order, 0), "edge"), surprise - _LUCKY
        )
        return Stretch(times.start, samples, confidence)

    def _constants(self, sums: Floats, times: slice, level: int) -> Constants:
        """Anchor the running `sums` of the differences of order `level` + 1 during `times`."""
        solution = self._stream[times].differenced(level).solutions[0]
        centres = self._likely_means() if level == 0 else [np.zeros(sums.shape[1])]
        found = from_mean(sums, solution, centres, self._search)
        overlap = np.diff(self.samples[times], level, axis=0) - sums
        overlap = overlap[~np.isnan(overlap[:, 0])]
        if found.surprise < SURE and len(overlap):
            return Constants(overlap[:1], SURE)
        if level:
            return found
        found, loose_end = self._confirmed(sums, found), self._inherited.loose_end
        if found.surprise < SURE and loose_end and times.start == 0:
            joint = from_loose_end(sums, solution, centres[0], loose_end, self._search)
            if joint:
                found = max(found, self._confirmed(sums, joint), key=lambda c: c.surprise)
        return found

    def _confirmed(self, sums: Floats, constants: Constants) -> Constants:
        """If `sums` span the window, let the digest choose among the constants."""
        if len(sums) < len(self._stream):
            return constants
        for constant in constants.values:
            if self._check(sums + constant):
                return Constants(constant[None], np.inf)
        return Constants(constants.values, -np.inf)

    def _likely_means(self) -> list[Floats]:
        """The long-run means and, for signals that drift, the latest ones."""
        given = self._stream.given
        recent = self._timeline()[: len(self._around.before) + len(self.samples), given:]
        recent = recent[~np.isnan(recent).any(axis=1)][-_RECENT:]
        return [self._stream.centres[given:], *([recent.mean(axis=0)] if len(recent) else [])]
