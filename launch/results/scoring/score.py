"""A receiver's totals under one decoder."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from launch.results.scoring.scored import ESTIMATED, LOST, STATUSES, Cause, Output, Quality, Scored
from launch.results.scoring.sums import Distortion, Spread, finite
from launch.results.scoring.triggers import Trigger
from launch.results.scoring.versions import RECEIVER_DOWN
from nodes.media.guard import FAILED
from nodes.wire.manifest import Manifest

#: The different remarks that are counted one by one.
MAX_REMARKS = 8
#: Sums over empty windows are kept apart, in a place after those of the statuses.
_EMPTY = len(STATUSES)


@dataclass(frozen=True)
class Window:
    """One that stands out."""

    source: str
    generation: int
    start: str
    status: str
    distortion: Distortion

    @classmethod
    def of(cls, scored: Scored, quality: Quality, place: int) -> "Window":
        source, start, _ = scored.labels[place]
        sums = scored.distortion(quality, slice(place, place + 1))
        return cls(source, scored.index, start, STATUSES[quality.status[place]].value, sums)

    def as_data(self) -> dict[str, Any]:
        named = {key: value for key, value in vars(self).items() if key != "distortion"}
        return named | {"mse": self.distortion.mse}


class Fidelity:
    """How good one version of the windows is: that at the timeout, or the final one."""

    def __init__(self) -> None:
        #: By status: all windows, and the empty ones among them.
        self._counts, self._empty = np.zeros((2, len(STATUSES)), int)
        #: By status: reference, error and samples.
        self._sums = np.zeros((3, _EMPTY + 1))
        self._loudest: Window | None = None
        self._worst: Window | None = None
        self._most_energy, self._most_error = 0.0, -1.0

    def add(self, scored: Scored, quality: Quality) -> None:
        self._counts += quality.counts()
        self._empty += quality.counts(scored.empty)
        places = np.where(scored.empty, _EMPTY, quality.status)
        columns = scored.reference, quality.error, scored.scored
        self._sums += [np.bincount(places, values, _EMPTY + 1) for values in columns]
        if (energy := scored.reference.max()) > self._most_energy:
            self._most_energy = energy
            self._loudest = Window.of(scored, quality, int(scored.reference.argmax()))
        # A window that is flat has no ratio.
        shares = np.full(len(quality.error), -1.0)
        with np.errstate(over="ignore", invalid="ignore"):
            np.divide(quality.error, scored.reference, out=shares, where=scored.reference > 0)
        if (share := shares.max()) > self._most_error:
            self._most_error = share
            self._worst = Window.of(scored, quality, int(shares.argmax()))

    def as_data(self, measure: str) -> dict[str, Any]:
        filled = (self._counts - self._empty).tolist()
        overall, exact = self._distortion(slice(None)), self._distortion(slice(ESTIMATED))
        data = {
            "status": dict(zip(map(str, STATUSES), self._counts.tolist(), strict=True)),
            "empty": dict(zip(map(str, STATUSES), self._empty.tolist(), strict=True)),
            "bit_exact_share": sum(filled[:ESTIMATED]) / sum(filled) if any(filled) else None,
            "bit_exact_energy_share": (
                finite(exact.reference / overall.reference) if overall.reference else None
            ),
            measure: finite(overall.decibels),
            f"delivered_{measure}": finite(self._distortion(slice(LOST)).decibels),
            f"estimated_{measure}": finite(self._distortion(slice(ESTIMATED, LOST)).decibels),
            "mse": overall.mse,
        }
        # Video is scored against its peak, so no window of it is louder than another.
        notable = {"loudest": self._loudest} if measure == "snr_db" else {}
        for name, window in (notable | {"worst": self._worst}).items():
            data[f"{name}_{measure}"] = finite(window.distortion.decibels) if window else None
            data[f"{name}_window"] = window.as_data() if window else None
        return data

    def _distortion(self, statuses: slice) -> Distortion:
        reference, error, samples = self._sums[:, statuses].sum(axis=1).tolist()
        return Distortion(reference, error, int(samples))


@dataclass
class Shortfall:
    """The windows that fell short for one cause."""

    windows: int = 0
    least_rank: float = math.inf
    most_rank: int = 0
    sources: int = 0
    #: Those in generations of which every equation was solved, so that none had what they lack.
    unmixed: int = 0


class Score:
    def __init__(
        self, manifest: Manifest, output: Output, trigger: Trigger | None, backfill: bool
    ) -> None:
        """Without the original there is no `trigger`."""
        self.remarks: Counter[str] = Counter()
        self.shortfalls: dict[Cause, Shortfall] = {}
        #: By row of the status chart: its windows that were in no equation.
        self.unheard: Counter[int] = Counter()
        #: The longest from a generation's being ready until it was decoded.
        self.backlog = 0.0
        self.windows = 0
        self._manifest, self._measure = manifest, output.words.measure
        self._judges = output.judges(trigger) if trigger else []
        self._first, self._final = Fidelity() if backfill else None, Fidelity()
        self.generations = self._ranks = self._short = self._improved = 0
        self._delay, self._output_delay, self._final_delay = Spread(), Spread(), Spread()

    def add(self, scored: Scored) -> None:
        if self._first is not None:
            self._first.add(scored, scored.first)
        self._final.add(scored, scored.best)
        self.windows += len(scored.delivered)
        improved = [c.versions.improved > c.versions.first.ready for c in scored.clusters]
        self._improved += int((np.concatenate(improved) & ~scored.empty).sum())
        for judge in self._judges:
            judge.add(scored)
        end = self._manifest.window_end(scored.index)
        for cluster in scored.clusters:
            first, best = cluster.versions.first, cluster.versions.best
            self.generations += 1
            self._ranks += best.rank
            self._short += best.rank < len(best.status)
            if best.remark:
                self._note(best.remark)
            if first.remark != RECEIVER_DOWN:
                self._delay.add(round(first.ready - end, 6))
                self._final_delay.add(round(float(cluster.versions.improved.max()) - end, 6))
            if first.decoded is not None:
                self._output_delay.add(first.decoded - end)
                self.backlog = max(self.backlog, first.decoded - first.ready)
        if scored.best.status.max() >= ESTIMATED:
            self._add_causes(scored)

    def close(self) -> dict[str, Any]:
        """This receiver's part of summary.json."""
        totals = {"windows": self.windows} | self._final.as_data(self._measure)
        for judge in self._judges:
            totals |= judge.close()
        totals |= {
            "mean_rank": self._ranks / self.generations if self.generations else None,
            "generations": self.generations,
            "generations_below_full_rank": self._short,
            "delay": self._delay.as_data(),
            "output_delay": self._output_delay.as_data(),
            "remarks": dict(self.remarks),
        }
        if self._first is not None:
            totals["at_timeout"] = self._first.as_data(self._measure)
            totals |= {"backfilled": self._improved, "final_delay": self._final_delay.as_data()}
        return totals

    def _note(self, remark: str) -> None:
        # A plug-in's remarks could all differ, so past a limit they are lumped together.
        if len(self.remarks) >= MAX_REMARKS and remark not in self.remarks:
            remark = f"{FAILED}…" if remark.startswith(FAILED) else "other"
        self.remarks[remark] += 1

    def _add_causes(self, scored: Scored) -> None:
        start = 0
        for result in scored.results:
            causes = scored.causes[start : start + len(result.status)]
            start += len(causes)
            for cause, windows in Counter(filter(None, causes)).items():
                shortfall = self.shortfalls.setdefault(cause, Shortfall())
                shortfall.windows += windows
                shortfall.unmixed += windows * (result.rank == causes.count(None))
                shortfall.least_rank = min(shortfall.least_rank, result.rank)
                shortfall.most_rank = max(shortfall.most_rank, result.rank)
                shortfall.sources = max(shortfall.sources, len(causes))
        rows = zip(scored.rows.tolist(), scored.causes, strict=True)
        self.unheard.update(row for row, cause in rows if cause is Cause.UNHEARD)
