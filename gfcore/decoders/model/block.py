"""Recovers one block: sources that share equations with each other and with no other source.

It tracks on from whatever is known next to the window, and starts cold in what remains.
"""

from collections.abc import Callable

import numpy as np

from gfcore.arrays import Floats, Mask
from gfcore.decoders.model.cold_start import Foothold, find_foothold, integrate
from gfcore.decoders.model.evidence import SURE
from gfcore.decoders.model.memory import HISTORY, Surroundings
from gfcore.decoders.model.prediction import Predictor
from gfcore.decoders.model.search import Search
from gfcore.decoders.model.stream import Stream
from gfcore.decoders.model.tracking import Track, track

#: A cold start gives way to ordinary tracking this many samples to either side.
_COLD_REACH = 400
#: Samples probed for a foothold and nodes for each: a quick pass, then a thorough one.
_PASSES = ((24, 400), (150, 3000))
#: Samples are output unverified only as far as each of them has this confidence, in nats.
_TRUSTED = 4.0


class BlockRecovery:
    """The attempts on one block of one window. `check` asks the digest about (T, u) samples."""

    def __init__(
        self,
        stream: Stream,
        surroundings: Surroundings,
        search: Search,
        check: Callable[[Floats], bool],
        limit: int,
    ) -> None:
        self._stream, self._around, self._search = stream, surroundings, search
        self._check, self._limit = check, limit
        #: The best guess at each sample, NaN where there is none: (T, u).
        self.samples = np.full(stream.solutions.shape, np.nan)
        #: Which samples are safe to output even if the digest does not vouch for them: (T,).
        self.trusted: Mask = np.zeros(len(stream), bool)
        self.verified = False
        #: A predictor that stands at the end of the window, if one got there.
        self.predictor: Predictor | None = None

    def run(self, predictor: Predictor | None) -> None:
        """Recover what the work limit allows. `predictor` may stand at the window's start."""
        self._extend(predictor)
        orders = (0,) if len(self._search.field.log) else (0, 1, 2)
        for probes, budget in _PASSES:
            while self._unfinished() and self._start_cold(orders, probes, budget):
                pass

    def _unfinished(self) -> bool:
        return not self.verified and self._search.work < self._limit

    def _missing(self) -> Mask:
        return np.asarray(np.isnan(self.samples[:, 0]))

    def _gaps(self) -> list[tuple[int, int]]:
        edges = np.flatnonzero(np.diff(self._missing(), prepend=False, append=False)).tolist()
        return list(zip(edges[::2], edges[1::2], strict=True))

    def _timeline(self) -> tuple[Floats, int]:
        """All that is known around and in the window, and where the window starts in it."""
        window = np.hstack([self._stream.known, self.samples])
        window[self._missing()] = np.nan
        return np.vstack([self._around.before, window, self._around.after]), len(
            self._around.before
        )

    def _extend(self, predictor: Predictor | None = None, edges: set[int] | None = None) -> None:
        """Track into each gap from its known ends (those among `edges`), then ask the digest."""
        for step in (1, -1):
            for start, end in self._gaps():
                if edges is None or (start if step == 1 else end) in edges:
                    self._track_gap(start, end, step, predictor if step == 1 else None)
        if not self._missing().any():
            self.verified = self._check(self.samples)
            if not self.verified:
                self.predictor = None

    def _track_gap(self, start: int, end: int, step: int, predictor: Predictor | None) -> None:
        if predictor is None:
            timeline, offset = self._timeline()
            lead = timeline[: offset + start] if step == 1 else timeline[offset + end :][::-1]
            # A few sources without a past are no obstacle: they are only less certain at first.
            if not len(lead) or np.isnan(lead[-1, self._stream.given :]).mean() > 0.5:
                return
            predictor = self._trained(self._stream, lead, self._variances(lead, self._stream))
        found = track(self._stream[start:end][::step], predictor, self._search, self._limit)
        times = np.arange(start, end)[::step][: len(found.samples)]
        edge = start - 1 if step == 1 else end
        anchored = not 0 <= edge < len(self.trusted) or self.trusted[edge]
        self.samples[times] = found.samples
        self.trusted[times] = anchored & _unbroken(found)
        if step == 1 and len(times) == len(self.trusted):
            self.predictor = predictor

    def _trained(self, stream: Stream, lead: Floats, variances: Floats) -> Predictor:
        predictor = Predictor(stream.positions, variances)
        present = ~np.asarray(np.isnan(lead).all(axis=1))
        # One empty row marks a gap as well as many do.
        lead = lead[present | np.append(False, present[:-1])][-HISTORY:]
        predictor.study(lead - stream.centres)
        self._search.work += predictor.work(len(lead))
        return predictor

    @staticmethod
    def _variances(signal: Floats, stream: Stream) -> Floats:
        """Each source's recent mean square about its centre; the largest for unseen sources."""
        seen = signal[~np.isnan(signal).all(axis=1)][-300:]
        counts = np.isfinite(seen).sum(axis=0)
        variances = np.nansum((seen - stream.centres) ** 2, axis=0) / np.maximum(counts, 1) + 0.1
        return np.asarray(np.where(counts > 0, variances, variances.max()))

    def _start_cold(self, orders: tuple[int, ...], probes: int, budget: int) -> bool:
        """Try the widest gap from inside, and say whether it is worth trying again."""
        if not self._missing().any():
            return self._start_over(orders, probes, budget)
        start, end = max(self._gaps(), key=lambda gap: gap[1] - gap[0])
        missing = self._missing().sum()
        for order, foothold in self._footholds(start, end, orders, probes, budget):
            if self._unfinished() and self._grow(start, end, order, foothold):
                return bool(self._missing().sum() < missing - 8)
        return False

    def _start_over(self, orders: tuple[int, ...], probes: int, budget: int) -> bool:
        """The digest refused a whole window, so some sample slipped: try other ways through."""
        first = self.samples, self.trusted
        for order, foothold in self._footholds(0, len(self.trusted), orders, probes, budget):
            if self._unfinished():
                self.samples = np.full_like(self.samples, np.nan)
                self.trusted = np.zeros_like(self.trusted)
                self._grow(0, len(self.trusted), order, foothold)
        if not self.verified:
            self.samples, self.trusted = first
        return False

    def _footholds(
        self, start: int, end: int, orders: tuple[int, ...], probes: int, budget: int
    ) -> list[tuple[int, Foothold]]:
        """The best foothold for each order of differences, the most promising first."""
        timeline, _ = self._timeline()
        found = []
        for order in orders:
            if end - start > order and self._unfinished():
                stream = self._stream[start:end].differenced(order)
                variances = self._variances(np.diff(timeline, order, axis=0), stream)
                foothold = find_foothold(
                    stream, self._search, variances[stream.given :], probes, budget
                )
                if foothold.surprise > -1:
                    found.append((order, foothold))
        return sorted(found, key=lambda pair: -min(pair[1].surprise, 5 * SURE - pair[0]))

    def _grow(self, start: int, end: int, order: int, foothold: Foothold) -> bool:
        """Track both ways from a foothold in the gap, and say whether that got anywhere."""
        time = start + foothold.time
        # Reaching one sample past the gap ties the differences to samples that are known.
        low = max(start - order, time - _COLD_REACH, 0)
        high = min(end + order, time + order + _COLD_REACH, len(self._stream))
        stream, time = self._stream[low:high].differenced(order), time - low
        timeline, offset = self._timeline()
        past = np.diff(timeline[: offset + start], order, axis=0)
        variances = np.concatenate(
            [
                ((stream.known - stream.centres[: stream.given]) ** 2).mean(axis=0) + 0.1,
                foothold.variances,
            ]
        )
        pause = np.full((1, len(variances)), np.nan)
        found = np.hstack([stream.known[time], foothold.sample])[None]
        predictor = self._trained(stream, np.vstack([past, pause, found]), variances)
        ahead = track(stream[time + 1 :], predictor, self._search, self._limit)
        stop = time + 1 + len(ahead.samples)
        samples = np.vstack([foothold.sample, ahead.samples])
        found = np.hstack([stream.known[time:stop], samples])
        predictor = self._trained(stream, np.vstack([past[::-1], pause, found[::-1]]), variances)
        behind = track(stream[:time][::-1], predictor, self._search, self._limit)
        samples = np.vstack([behind.samples[::-1], samples])
        if len(samples) < min(len(stream), 6):
            return False
        trusted = np.concatenate([_unbroken(behind)[::-1], [True], _unbroken(ahead)])
        trusted &= foothold.surprise > _TRUSTED
        return self._place(low + time - len(behind.samples), order, samples, trusted)

    def _place(self, first: int, order: int, samples: Floats, trusted: Mask) -> bool:
        """Integrate differences that begin at sample `first`, keep them, and track on."""
        times = slice(first, first + len(samples) + order)
        for level in reversed(range(order)):
            overlap = np.diff(self.samples[times], level, axis=0)
            solution = self._stream[times].differenced(level).solutions[0]
            centres = self._likely_means() if level == 0 else [np.zeros(samples.shape[1])]
            sums, constants, surprise = integrate(samples, solution, centres, self._search)
            tied = np.flatnonzero(~np.isnan(overlap[:, 0]))
            if len(tied) and surprise < SURE:
                constants = overlap[tied[:1]] - sums[tied[:1]]
            elif level == 0 and len(sums) == len(self.samples):
                constants = next((c[None] for c in constants if self._check(sums + c)), constants)
            samples = sums + constants[0]
            trusted = np.full(len(samples), trusted.all() and surprise > SURE)
        self.samples[times], self.trusted[times] = samples, trusted
        self._extend(edges={times.start, times.stop})
        return self.verified or bool(self._missing().any())

    def _likely_means(self) -> list[Floats]:
        """The long-run means and, for signals that drift, the latest ones."""
        given = self._stream.given
        timeline, offset = self._timeline()
        recent = timeline[: offset + len(self.samples), given:]
        recent = recent[~np.isnan(recent).any(axis=1)][-100:]
        return [self._stream.centres[given:], *([recent.mean(axis=0)] if len(recent) else [])]


def _unbroken(found: Track) -> Mask:
    """Which samples come before the first doubtful one."""
    return np.asarray(np.logical_and.accumulate(found.confidence > _TRUSTED))
