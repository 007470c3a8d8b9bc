"""Section IV and the appendices: the paper's formulas beside direct counts."""

from itertools import pairwise

import numpy as np

from gfcore import theory
from launch.studies.paper import plots
from launch.studies.paper.findings import Check, Claim, Finding, Table

#: Small enough to count every triple (s, ŝ_r, ŝ_R).
_SMALL_BITS = 5
_LARGER_BITS = range(_SMALL_BITS + 1, _SMALL_BITS + 6)
_BITS = (8, 10)
_XOR_BITS = 9
_CLOSE, _DISTANT = (0, 1, 2), (50, 100, 150, 256)
#: The largest XOR that counts as near zero.
_NEAR_ZERO = 15


def field_size_theory() -> Finding:
    chances = [_chances(larger) for larger in _LARGER_BITS]
    errors = [
        (bits, z, theory.expected_error(bits, z), _convolved_error(bits, z))
        for bits in _BITS
        for z in range(bits)
    ]
    figure, (left, right) = plots.panels(2)
    for column, style, name in ((3, "o-", "true"), (2, "s--", "as the paper states it")):
        left.plot(_LARGER_BITS, [row[column] for row in chances], style, label=name)
    left.axhline(0.5, color=plots.COLOURS["other"], linestyle=":", label="one half")
    left.set_xticks(_LARGER_BITS)
    plots.label(
        left, f"Property 2, r = {_SMALL_BITS}", "R", "chance that the larger field errs more"
    )
    for bits in _BITS:
        curve = [row[2] for row in errors if row[0] == bits]
        right.semilogy(curve, "o-", label=f"r = {bits}", color=f"C{bits // 2 - 2}")
    plots.label(right, "Property 3, formula (25)", "discarded bits z", "expected error")

    columns = ("r", "R", "stated_18", "true_18", "stated_p_hat", "true_p_hat", "counted_p_hat")
    return Finding(
        "theory",
        "Section IV",
        "The field size, in theory",
        [
            "Both properties take the decoding error to be uniform. The checks here grant that, "
            "and test the mathematics; Figs. 5 and 7 test the assumption.",
            "Appendix II defines P̂ as a conditional chance, but computes the joint one. The "
            "printed values are therefore too low, and the conclusion stands.",
        ],
        plots.as_png(figure),
        [
            Table("property2", columns, chances),
            Table("property3", ("r", "z", "formula_25", "convolution"), errors),
        ],
        [
            Claim(
                "Property 2: a larger field more likely than not gives the larger error.",
                "The chance (18) is above one half.",
                [Check(f"R = {row[1]}: {row[3]:.3f}", row[3] > 0.5) for row in chances],
            ),
            Claim(
                "Appendix II gives P̂ in closed form.",
                "The printed formula equals a count of all cases, to six places.",
                [
                    Check(
                        f"R = {larger}: {stated:.6f} against {count:.6f}",
                        abs(stated - count) < 1e-6,
                    )
                    for _, larger, _, _, stated, _, count in chances
                ],
            ),
            Claim(
                "Property 3: under uniform errors, (25) is the expected error and is least at z*.",
                "(25) equals a direct convolution at every z, whose least values are at z*.",
                [_check_optimum(bits, [row for row in errors if row[0] == bits]) for bits in _BITS],
            ),
        ],
    )


def figure_13() -> Finding:
    chances = {gap: theory.xor_distribution(_XOR_BITS, gap) for gap in (*_CLOSE, *_DISTANT)}
    values = np.arange(1 << _XOR_BITS)
    figure, axes = plots.panels(2)
    for panel, gaps, title in zip(axes, (_CLOSE, _DISTANT), ("Close", "Distant"), strict=True):
        for gap in gaps:
            seen = np.flatnonzero(chances[gap])
            panel.semilogy(seen, chances[gap][seen], "o", markersize=4, label=f"|sᵢ − sⱼ| = {gap}")
        panel.set(xlim=(-10, len(values) + 10), ylim=(1e-3, 1.5))
        plots.label(panel, f"{title} symbols", "xᵢ ⊕ xⱼ", "probability")
    means = {gap: float(values @ chance) for gap, chance in chances.items()}
    near = {gap: float(chances[gap][: _NEAR_ZERO + 1].sum()) for gap in _CLOSE}
    peaks = {gap: float(chances[gap].max()) for gap in _DISTANT}
    columns = ("xor", *(f"difference_{gap}" for gap in chances))
    return Finding(
        "fig13",
        "Fig. 13",
        "The XOR of two symbols",
        [f"Every pair of symbols of GF({len(values)}) at each of the paper's differences."],
        plots.as_png(figure),
        [Table("fig13", columns, list(zip(values.tolist(), *chances.values(), strict=True)))],
        [
            Claim(
                "A smaller difference gives a smaller XOR.",
                "The mean XOR rises from each difference to the next.",
                [
                    Check(f"{a} and {b}: {means[a]:.1f} and {means[b]:.1f}", means[a] < means[b])
                    for a, b in pairwise(means)
                ],
            ),
            Claim(
                "The XOR of close symbols is concentrated near zero.",
                f"It is at most {_NEAR_ZERO} for more than half of the pairs.",
                [
                    Check(f"difference {gap}: {share:.0%}", share > 0.5)
                    for gap, share in near.items()
                ],
            ),
            Claim(
                "The XOR of distant symbols is spread over the field.",
                "No one value takes half of the pairs.",
                [
                    Check(f"difference {gap}: the commonest takes {peak:.0%}", peak < 0.5)
                    for gap, peak in peaks.items()
                ],
            ),
        ],
    )


def _chances(larger: int) -> tuple[int, int, float, float, float, float, float]:
    s, small, large = np.mgrid[: 1 << _SMALL_BITS, : 1 << _SMALL_BITS, : 1 << larger]
    return (
        _SMALL_BITS,
        larger,
        theory.stated_larger_field_probability(_SMALL_BITS, larger),
        theory.larger_field_probability(_SMALL_BITS, larger),
        theory.stated_midpoint_probability(_SMALL_BITS, larger),
        theory.midpoint_probability(_SMALL_BITS, larger),
        float((2 * s <= large + small)[large >= small].mean()),
    )


def _convolved_error(bits: int, z: int) -> float:
    """E|e| from the uniform errors (20) and (21) themselves."""
    counts = np.convolve(np.ones((1 << bits - z) - 1), np.ones((2 << z) - 1))
    return float(np.abs(np.arange(len(counts)) - len(counts) // 2) @ counts / counts.sum())


def _check_optimum(bits: int, rows: list[tuple[int, int, float, float]]) -> Check:
    _, _, formula, direct = np.array(rows).T
    least = np.flatnonzero(np.isclose(direct, direct.min())).tolist()
    agrees = bool(np.allclose(formula, direct))
    return Check(
        f"r = {bits}: they {'agree' if agrees else 'differ'}; least at z = "
        + " and ".join(map(str, least)),
        agrees and (least[0], least[-1]) == theory.optimal_discard_bits(bits),
    )
