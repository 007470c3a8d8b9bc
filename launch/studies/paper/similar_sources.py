"""Property 1 and Fig. 2: decoding with a constraint on the closer pair, or on the farther."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gfcore import make_field, theory
from gfcore.arrays import Ints
from gfcore.decoders.base import Equations
from gfcore.decoders.similarity import solve_with_pairs
from gfcore.digest import Digest
from gfcore.elimination import eliminate
from gfcore.rlnc import draw_independent, encode
from launch.studies.paper import plots
from launch.studies.paper.findings import Check, Claim, Finding, Table
from launch.studies.paper.noise import exceeds, standard_error
from launch.studies.paper.trials import Seeds

_SAMPLES = 50
_NEAR = 0.2
_FAR = (0.2, 0.5, 1.0, 2.0, 5.0, 10.0)
_SINGLE = (1.0, 10.0)
_SHOWN = 50


@dataclass(frozen=True)
class _Trials:
    """Arrays of (pair, trial, sample): first D = [1 1 0], then D = [1 0 1]."""

    #: |s_i − s_j| of the pair that is set equal.
    gaps: Ints
    #: ‖s − ŝ‖₁, and its bound (13).
    errors: Ints
    bounds: Ints

    def means(self, pair: int) -> list[float]:
        return [float(mean) for mean in self.errors[pair].mean(axis=1)]


def figure_2(seeds: Seeds, repeats: int) -> Finding:
    count = 40 * repeats
    sweep = {far: _trials(seeds("fig2", far), count, _NEAR, far) for far in _FAR}
    single = _trials(seeds("fig2"), max(count, _SHOWN), *_SINGLE)
    rows = [
        (_NEAR, far, *trials.errors.mean(axis=(1, 2)), *trials.bounds.mean(axis=(1, 2)))
        for far, trials in sweep.items()
    ]
    shown = single.errors[:, :_SHOWN, 0]

    figure, (left, right) = plots.panels(2)
    for pair, name in enumerate(("D = [1 1 0], more similar", "D = [1 0 1], less similar")):
        left.semilogx(_FAR, [row[2 + pair] for row in rows], "ox"[pair] + "-", label=name)
        right.plot(shown[pair], "ox"[pair], markersize=5)
    left.set_xticks(_FAR, [f"{far:g}" for far in _FAR])
    plots.label(left, "On average, σ₂ = 0.2", "σ₃", "error ‖s − ŝ‖₁")
    plots.label(right, "Single samples, σ₂ = 1 and σ₃ = 10", "experiment", "error ‖s − ŝ‖₁")

    errors, gaps = single.errors.ravel(), single.gaps.ravel()
    columns = ("sigma_2", "sigma_3", "error_near", "error_far", "bound_near", "bound_far")
    return Finding(
        "fig02",
        "Fig. 2",
        "Similar sources decode better",
        [
            "Three sources in GF(2^8): s₁ is uniform on 64..191, and s₂ and s₃ add rounded "
            "Gaussian noise of deviation σ₂ and σ₃. Two of three equations arrive. Each point has "
            f"{count} coefficient matrices of {_SAMPLES} samples; as in the paper's proof, "
            "singular ones are left out.",
            "Similarity makes errors rarer, not smaller. In the right-hand setting the mean error "
            f"is {errors[gaps == 0].mean():.0f} where the pair is equal, "
            f"{errors[gaps == 1].mean():.0f} where it differs by one, and "
            f"{errors[gaps >= 10].mean():.0f} where it differs by ten or more.",
        ],
        plots.as_png(figure, shared_legend=True),
        [
            Table("fig02", columns, rows),
            Table("fig02_single", ("error_near", "error_far"), shown.T.tolist()),
        ],
        _claims(sweep, single),
    )


def _claims(sweep: dict[float, _Trials], single: _Trials) -> list[Claim]:
    def above(case: str, higher: list[float], lower: list[float], paired: bool = False) -> Check:
        sides = (f"{np.mean(side):.1f} ± {standard_error(side):.1f}" for side in (lower, higher))
        return Check(f"{case}: {' against '.join(sides)}", exceeds(higher, lower, paired=paired))

    cases = {(_NEAR, far): trials for far, trials in sweep.items() if far > _NEAR}
    cases[_SINGLE] = single
    beyond = sum(int((trials.errors > trials.bounds).sum()) for trials in cases.values())
    total = sum(trials.errors.size for trials in cases.values())
    return [
        Claim(
            "The error is bounded by (13).",
            "No decoded sample lies beyond its bound.",
            [Check(f"{beyond} of {total:,} samples do", beyond == 0)],
        ),
        Claim(
            "Property 1: the error decreases as the sources are more similar.",
            "With D = [1 0 1], the mean error at each σ₃ is below that at the next.",
            [
                above(f"σ₃ = {a:g} and {b:g}", sweep[b].means(1), sweep[a].means(1))
                for a, b in pairwise(sweep)
            ],
        ),
        Claim(
            "A constraint on the more similar pair gives the smaller error.",
            "The mean error with D = [1 1 0] is below that with D = [1 0 1].",
            [
                above(f"σ₂ = {near:g}, σ₃ = {far:g}", trials.means(1), trials.means(0), True)
                for (near, far), trials in cases.items()
            ],
        ),
    ]


def _trials(rng: np.random.Generator, count: int, near: float, far: float) -> _Trials:
    field = make_field("binary", 8)
    gaps, errors, bounds = np.zeros((3, 2, count, _SAMPLES), np.int64)
    trial = 0
    while trial < count:
        noise = np.rint(rng.normal(0, np.array([[0], [near], [far]]), (3, _SAMPLES))).astype(
            np.int64
        )
        sent = np.clip(rng.integers(64, 192, _SAMPLES) + noise, 0, 255)
        coefficients = draw_independent(field, rng, 2, 3)
        basis = eliminate(field, coefficients, encode(field, coefficients, sent))
        for pair, other in enumerate((1, 2)):
            decoded = solve_with_pairs(Equations.from_basis(basis, Digest()), [(0, other)])
            if decoded is None:
                break
            gaps[pair, trial] = np.abs(sent[0] - sent[other])
            errors[pair, trial] = np.abs(sent - decoded).sum(axis=0)
            bounds[pair, trial] = theory.error_bound(field, coefficients, [(0, other)], sent).sum(0)
        else:
            trial += 1
    return _Trials(gaps, errors, bounds)
