"""Follows a signal sample by sample: predict, search, and feed the answer back.

A candidate's evidence is the log of how much likelier the prediction makes it than a blind
draw from its coset would be. Wrong candidates seldom score above zero and lead nowhere, so when
a sample is in doubt several are kept, and the samples after it choose among them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gfcore.arrays import Floats
from gfcore.decoders.model.prediction import Context, Forecast, Predictor
from gfcore.decoders.model.search import Search
from gfcore.decoders.model.stream import Stream
from gfcore.jit import float_kernel

#: Evidence, in nats, at which a sample needs no harder search. Chance gives it once in e^this.
SURE = 6.0
#: Hypotheses this far behind the best are dropped, unless the best is itself in doubt.
_BEAM_GAP = 9.0
_BEAM_WIDTH = 24
#: After this many samples side by side, hypotheses will not be told apart.
_PATIENCE = 48
#: The track ends when evidence has fallen this far below its peak.
_DESPAIR = 40.0
#: Samples between reductions of the basis while all goes well.
_MEASURE_EVERY = 16
#: The interpreter's share of one search, in units of search work.
STEP_WORK = 1000
#: Student's t: fewer degrees of freedom forgive larger errors, and earn less from small ones.
_FREEDOM = 10.0


class _Effort(NamedTuple):
    most: int
    gap: float
    rivals: float
    budget: int


_GLANCE = _Effort(most=4, gap=20.0, rivals=1.0, budget=600)
_LOOK = _Effort(most=6, gap=30.0, rivals=3.0, budget=8_000)
_STARE = _Effort(most=64, gap=np.inf, rivals=100.0, budget=150_000)


@dataclass(frozen=True)
class Track:
    """The samples that a stream's start decoded to."""

    #: (t, u)
    samples: Floats
    #: By how much each beat chance and its best rival, in nats: (t,).
    confidence: Floats


class _Hypothesis(NamedTuple):
    score: float
    context: Context
    #: The latest sample (n,), centred, and its confidence.
    sample: Floats
    confidence: float
    parent: "_Hypothesis | None"


class _Candidate(NamedTuple):
    score: float
    parent: int
    point: Floats


def track(stream: Stream, predictor: Predictor, search: Search, limit: int) -> Track:
    """Decode from the start of `stream` until the signal is lost or the work reaches `limit`.

    The predictor must stand just before the stream, and learns as it goes.
    """
    return _Tracker(stream, predictor, search, limit).run()


class _Tracker:
    def __init__(self, stream: Stream, predictor: Predictor, search: Search, limit: int) -> None:
        self.stream, self.predictor, self.search, self.limit = stream, predictor, search, limit
        self.given = stream.given
        self.centres = stream.centres[self.given :]
        self.known = stream.known - stream.centres[: self.given]
        self.solutions = np.ascontiguousarray(stream.solutions)
        self.samples = np.zeros((len(stream), len(stream.centres)))
        self.confidence = np.zeros(len(stream))
        self.beam = [_Hypothesis(0.0, predictor.context, self.centres, 0.0, None)]
        self.measured_at = -_MEASURE_EVERY

    def run(self) -> Track:
        learned = done = peak_at = 0
        peak, due = 0.0, self.predictor.stride
        while done < len(self.stream) and self.search.work < self.limit:
            self._step(done, fresh_doubt=done - peak_at < 2)
            done += 1
            # A wrong track drifts just below zero, so each sample must earn a little.
            standing = self.beam[0].score - 0.5 * done
            if standing > peak:
                peak, peak_at = standing, done
            elif standing < peak - _DESPAIR:
                break
            waited = done - learned
            if waited >= due and (len(self.beam) == 1 or waited >= min(8 * due, _PATIENCE)):
                self._commit(learned, done)
                learned, due = done, self.predictor.stride
                self.measured_at -= _MEASURE_EVERY if due < 4 else 0
        if done > learned:
            self._commit(learned, done)
        end = done if done == len(self.stream) else max(peak_at - 1, 0)
        samples = np.rint(self.samples[:end, self.given :] + self.centres)
        return Track(samples, self.confidence[:end])

    def _commit(self, start: int, end: int) -> None:
        """Settle on the best hypothesis, and learn its samples from `start` to `end`."""
        best = node = self.beam[0]
        for time in range(end - 1, start - 1, -1):
            self.samples[time], self.confidence[time] = node.sample, node.confidence
            node = node.parent or node
        self.predictor.learn(self.samples[start:end])
        self.search.charge((400 + 8 * (end - start)) * len(best.sample) + 8 * STEP_WORK)
        self.beam = [best._replace(context=self.predictor.context, parent=None)]

    def _step(self, time: int, fresh_doubt: bool) -> None:
        forecasts = [self.predictor.predict(h.context, self.known[time]) for h in self.beam]
        candidates = self._candidates(time, forecasts, fresh_doubt)
        best = candidates[0].score
        gap = _BEAM_GAP if best - self.beam[0].score > SURE else 2 * _BEAM_GAP
        beam = []
        for place, (score, index, point) in enumerate(candidates[:_BEAM_WIDTH]):
            if score < best - gap:
                break
            parent = self.beam[index]
            rival = next(
                (c.score for k, c in enumerate(candidates) if c.parent == index and k != place),
                parent.score,
            )
            sample = point - self.centres
            if self.given:
                sample = np.concatenate((self.known[time], sample))
            context = self.predictor.advance(parent.context, sample, forecasts[index])
            beam.append(
                _Hypothesis(score, context, sample, score - max(rival, parent.score), parent)
            )
        self.beam = beam

    def _candidates(
        self, time: int, forecasts: list[Forecast], fresh_doubt: bool
    ) -> list[_Candidate]:
        """Search harder and harder until some candidate is convincing. The best comes first."""
        found: dict[tuple[int, bytes], _Candidate] = {}
        lead, whitener = self.beam[0].score, forecasts[0].whitener
        best = -np.inf

        def look(index: int, effort: _Effort) -> None:
            nonlocal best
            points, evidence = self._search(time, forecasts[index], effort)
            for point, gain in zip(points, evidence.tolist(), strict=True):
                score = self.beam[index].score + gain
                found[index, point.tobytes()] = _Candidate(score, index, point)
                best = max(best, score)

        if time - self.measured_at >= _MEASURE_EVERY:
            self._measure(time, whitener)
        for index in range(len(forecasts)):
            look(index, _GLANCE)
        if best < lead + SURE:
            self._measure(time, whitener)
            for index in range(len(forecasts)):
                if best < lead + SURE:
                    look(index, _LOOK)
        if best < lead + SURE / 2 and fresh_doubt:
            look(0, _STARE)
        if best < lead and fresh_doubt and len(forecasts) == 1:
            # A spike or a step in one source lies far away in every metric but one.
            for source in range(len(whitener)):
                lenient = whitener.copy()
                lenient[:, source] /= 30
                self.search.measure_by(lenient)
                look(0, _GLANCE)
            self.measured_at = -_MEASURE_EVERY
        return sorted(found.values(), key=lambda candidate: -candidate.score)

    def _measure(self, time: int, whitener: Floats) -> None:
        if self.measured_at != time:
            self.search.measure_by(whitener)
            self.measured_at = time

    def _search(self, time: int, forecast: Forecast, effort: _Effort) -> tuple[Floats, Floats]:
        means = forecast.sought + self.centres
        points = self.search.nearest(
            self.solutions[time],
            means,
            most=effort.most,
            gap=effort.gap,
            rivals=effort.rivals,
            budget=effort.budget,
        )
        self.search.charge(STEP_WORK + 100 * len(points))
        order = float(self.search.field.order)
        likelihoods = _log_likelihoods(points, means, forecast.whitener, order, self.stream.top)
        return points, likelihoods + self.search.information


@float_kernel
def _log_likelihoods(
    points: Floats, means: Floats, whitener: Floats, order: float, top: float
) -> Floats:
    """Score (M, u) points, first wrapping them into the field if `top` is finite.

    Whitened errors follow Student's t, each on its own, at a common scale that may jump.
    """
    count = len(means)
    errors, result = np.zeros(count), np.zeros(len(points))
    constant = 0.0
    for i in range(count):
        # A density may exceed 1, but the probability of a whole number may not.
        constant += np.log(min(0.389 * whitener[i, i], 0.97))
    for m in range(len(points)):
        penalty = 0.0
        for i in range(count):
            if top < np.inf:
                points[m, i] -= order * np.floor((points[m, i] + 0.5) / order)
                penalty += 50.0 if points[m, i] > top else 0.0
            error = 0.0
            for j in range(i + 1):
                error += whitener[i, j] * (points[m, j] - means[j])
            errors[i] = error * error / (_FREEDOM - 1)
        best = -1e9
        for jump in range(6):
            scale, product, logs = 1.0 / (1 << 2 * jump), 1.0, 0.0
            for i in range(count):
                product *= 1 + errors[i] * scale
                if product > 1e200:
                    logs, product = logs + np.log(product), 1.0
            fit = -(_FREEDOM + 1) / 2 * (logs + np.log(product))
            best = max(best, fit - jump * (count * np.log(2.0) + 4))
        result[m] = constant + best - penalty
    return result
