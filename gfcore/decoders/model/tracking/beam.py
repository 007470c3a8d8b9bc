"""Follows a signal sample by sample: forecast, search, and feed the answer back.

Wrong candidates seldom have much evidence and lead nowhere, so when a sample is in doubt several
hypotheses are kept, and the samples after it choose among them. This is the M-algorithm of
sequential decoding, and a hypothesis's summed evidence less a bias is its Fano metric.
"""

from typing import NamedTuple

import numpy as np

from gfcore.arrays import Floats
from gfcore.decoders.model.prediction.forecast import Context, advance, condition, forecast_terms
from gfcore.decoders.model.prediction.predictor import Predictor
from gfcore.decoders.model.search import Effort
from gfcore.decoders.model.search.solutions import CALL_WORK, Search
from gfcore.decoders.model.stream import Stream, Stretch
from gfcore.decoders.model.tracking.evidence import SURE, log_likelihoods
from gfcore.decoders.model.tracking.greedy import CLEAR_LEAD, NARROW, track_greedily

#: The most hypotheses kept side by side.
_BEAM_WIDTH = 24
#: While the best hypothesis is itself in doubt, those this far behind it are kept.
_DOUBTFUL_LEAD = 13.0
#: No sample brings a hypothesis back from this far behind the best candidate.
_PRUNING_GAP = 40.0
#: After this many samples side by side, hypotheses will not be told apart.
_DECISION_DELAY = 64
#: The track ends when evidence has fallen this far below its peak, or stayed below this long.
_LARGEST_DROP = 40.0
_LONGEST_DOUBT = 16
#: A wrong track drifts just below zero, so each sample must earn this much evidence.
_BIAS = 0.5
#: A track may use this much work, and this much more for each sample. A slower one is stopped,
#: which leaves work for a fresh attempt.
_BASE_WORK, _WORK_PER_SAMPLE = 2_500_000, 25_000
#: The most samples between reductions of the basis.
_MEASURE_EVERY = 25

_WIDE = Effort(most=6, gap=30.0, rivals=3.0, budget=8_000)
_WIDEST = Effort(most=64, gap=np.inf, rivals=100.0, budget=150_000)


class _Hypothesis(NamedTuple):
    score: float
    context: Context
    #: The centred samples (n,) that are not yet decided, each with its confidence.
    path: tuple[tuple[Floats, float], ...]


class _Forecast(NamedTuple):
    terms: Floats
    means: Floats
    whitener: Floats


class _Candidate(NamedTuple):
    score: float
    parent: int
    point: Floats


def track(stream: Stream, predictor: Predictor, search: Search) -> Stretch:
    """Decode from the start of `stream` until the signal is lost or the search is exhausted.

    The predictor must stand just before the stream, and learns as it goes.
    """
    return _Tracker(stream, predictor, search).run()


class _Tracker:
    def __init__(self, stream: Stream, predictor: Predictor, search: Search) -> None:
        self.predictor, self.search = predictor, search
        self.given, self.length = stream.given, len(stream)
        self.centres = stream.centres[self.given :]
        self.alphabet = float(search.field.order), stream.top, search.information
        self.solutions = np.ascontiguousarray(stream.solutions)
        self.samples = np.zeros((self.length, len(stream.centres)))
        self.samples[:, : self.given] = stream.known - stream.centres[: self.given]
        self.confidence = np.zeros(self.length)
        self.beam = [_Hypothesis(0.0, predictor.context.copy(), ())]
        #: The next sample, and the one for which the search's metric was last set.
        self.time, self.measured_at = 0, -1
        self.peak, self.peak_at = 0.0, 0
        self.work_before = search.work

    def run(self) -> Stretch:
        learned, stride = 0, self.predictor.stride
        while self.time < self.length and not self.search.exhausted and self._locked():
            due = min(learned + stride, self.length)
            if len(self.beam) > 1 or not self._run_greedily(min(due, self.time + _MEASURE_EVERY)):
                self._step()
            waited = self.time - learned
            if waited >= (stride if len(self.beam) == 1 else min(8 * stride, _DECISION_DELAY)):
                self._learn(learned)
                learned, stride = self.time, self.predictor.stride
        if learned < self.time == self.length:
            self._learn(learned)
        self._decide()
        end = self.length if self.time == self.length else max(self.peak_at - 1, 0)
        samples = np.rint(self.samples[:end, self.given :] + self.centres)
        return Stretch(0, samples, self.confidence[:end])

    def _metric(self) -> float:
        return self.beam[0].score - _BIAS * self.time

    def _note_peak(self) -> None:
        if self._metric() > self.peak:
            self.peak, self.peak_at = self._metric(), self.time

    def _locked(self) -> bool:
        """Whether the track still follows the signal, at a cost worth paying."""
        self._note_peak()
        return (
            self._metric() > self.peak - _LARGEST_DROP
            and self.time < self.peak_at + _LONGEST_DOUBT
            and self.search.work - self.work_before < _BASE_WORK + _WORK_PER_SAMPLE * self.time
        )

    def _decide(self) -> None:
        """Keep only the best hypothesis, and write out its path."""
        best = self.beam[0]
        for time, (sample, confidence) in enumerate(best.path, self.time - len(best.path)):
            self.samples[time], self.confidence[time] = sample, confidence
        self.beam = [best._replace(path=())]

    def _learn(self, start: int) -> None:
        self._decide()
        self.predictor.learn(self.samples[start : self.time])
        self.search.work += self.predictor.work(self.time - start)
        self.beam = [self.beam[0]._replace(context=self.predictor.context.copy())]

    def _forecast(self, context: Context) -> _Forecast:
        model = self.predictor.model
        terms = forecast_terms(model, context)
        means, whitener = condition(model, terms, self.samples[self.time, : self.given])
        self.search.work += 3 * CALL_WORK
        return _Forecast(terms, means + self.centres, whitener)

    def _measure(self, whitener: Floats) -> None:
        if self.measured_at != self.time:
            self.search.measure_by(whitener)
            self.measured_at = self.time

    def _run_greedily(self, end: int) -> bool:
        """Decode the easy samples up to `end`, and say whether they all were."""
        self._decide()
        best, search, times = self.beam[0], self.search, slice(self.time, end)
        self._measure(self._forecast(best.context).whitener)
        count, work = track_greedily(
            search.lattice,
            search.code,
            search.chance_radius,
            NARROW,
            self.predictor.model,
            best.context,
            self.solutions[times],
            self.centres,
            self.alphabet,
            self.samples[times],
            self.confidence[times],
        )
        search.work += work + 3 * CALL_WORK
        self.time += count
        gain = float(self.confidence[times][:count].sum())
        self.beam = [best._replace(score=best.score + gain)]
        self._note_peak()
        return self.time == end

    def _step(self) -> None:
        """Extend every hypothesis by one sample, and keep the best of the results."""
        forecasts = [self._forecast(hypothesis.context) for hypothesis in self.beam]
        candidates = self._candidates(forecasts)
        best = candidates[0].score
        gap = CLEAR_LEAD if best > self.beam[0].score + SURE else _DOUBTFUL_LEAD
        beam = []
        for place, (score, index, point) in enumerate(candidates[:_BEAM_WIDTH]):
            if score < best - gap:
                break
            parent = self.beam[index]
            rivals = (c.score for k, c in enumerate(candidates) if c.parent == index and k != place)
            confidence = score - max(next(rivals, -np.inf), parent.score)
            sample = np.concatenate((self.samples[self.time, : self.given], point - self.centres))
            context = parent.context.copy()
            advance(self.predictor.model, context, forecasts[index].terms, sample)
            beam.append(_Hypothesis(score, context, (*parent.path, (sample, confidence))))
        self.search.work += 3 * CALL_WORK * len(beam)
        self.beam = beam
        self.time += 1

    def _candidates(self, forecasts: list[_Forecast]) -> list[_Candidate]:
        """Search harder and harder until some candidate is convincing. The best comes first."""
        found: dict[tuple[int, bytes], _Candidate] = {}
        order, top, information = self.alphabet
        lead, whitener = self.beam[0].score, forecasts[0].whitener
        best = -np.inf

        def look(index: int, effort: Effort) -> None:
            nonlocal best
            _, means, own_whitener = forecasts[index]
            points = self.search.shortlist(self.solutions[self.time], means, effort)
            likelihoods = log_likelihoods(points, means, own_whitener, order, top)
            self.search.work += CALL_WORK + 150 * len(points)
            for point, likelihood in zip(points, likelihoods.tolist(), strict=True):
                score = self.beam[index].score + likelihood + information
                found[index, point.tobytes()] = _Candidate(score, index, point)
                best = max(best, score)

        self._measure(whitener)
        for index, hypothesis in enumerate(self.beam):
            if index == 0 or hypothesis.score > best - _PRUNING_GAP:
                look(index, _WIDE if best < lead + SURE and index < _BEAM_WIDTH // 2 else NARROW)
        newly_lost = self.time - self.peak_at < 2
        if newly_lost and best < lead + SURE / 2:
            look(0, _WIDEST)
        if newly_lost and best < lead and len(forecasts) == 1:
            # A spike or a step in one source lies far away in every metric but one.
            for source in range(len(whitener)):
                lenient = whitener.copy()
                lenient[:, source] /= 30
                self.search.measure_by(lenient)
                look(0, NARROW)
        return sorted(found.values(), key=lambda candidate: -candidate.score)
