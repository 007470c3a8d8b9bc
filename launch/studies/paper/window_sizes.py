"""Fig. 11: 24 frames in windows of 3 to 12, without loss and with one packet in 24 lost."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from gfcore import theory
from gfcore.rlnc import draw_coefficients
from launch.studies.paper import plots
from launch.studies.paper.clips import LONGEST, Cast
from launch.studies.paper.findings import Check, Claim, Finding, Table
from launch.studies.paper.trials import PIXEL_BITS, Seeds, Window, errs_less, pooled_psnr

_SIZES = (3, 4, 6, 8, 12)
#: The paper names no field here. This is GF(32), as in Fig. 10.
_Z = 3
_LOSS = 1 / 24
_PAPERS_BEST = 4


def figure_11(cast: Cast, seeds: Seeds, repeats: int) -> Finding:
    lossless, lossy, model, singular = {}, {}, {}, {}
    for size in _SIZES:
        windows = [Window(part, _Z) for part in np.split(cast.long.frames, LONGEST // size)]
        lossless[size], singular[size] = _send(windows, "exact", 0.0, seeds, 2 * repeats)
        lossy[size], _ = _send(windows, "similarity", _LOSS, seeds, repeats)
        model[size], _ = _send(windows, "model", _LOSS, seeds, 1)
    chance = {size: theory.singular_probability(1 << PIXEL_BITS - _Z, size) for size in _SIZES}

    figure, (left, right) = plots.panels(2)
    for errors, decoder, name in (
        (lossless, "exact", "no loss, elimination alone"),
        (lossy, "similarity", "loss 1/24, similarity"),
        (model, "model", "loss 1/24, model"),
    ):
        curve = [pooled_psnr(errors[size]) for size in _SIZES]
        left.plot(_SIZES, curve, "o-", color=plots.COLOURS[decoder], label=name)
    right.plot(_SIZES, [100 * chance[size] for size in _SIZES], "k-", label="1 − Π(1 − q⁻ⁱ)")
    shares = [100 * singular[size] for size in _SIZES]
    right.plot(_SIZES, shares, "o", color=plots.COLOURS["exact"], label="counted")
    right.set_ylim(0, 1.5 * max(*shares, 100 * chance[_SIZES[-1]]))
    plots.label(left, "Quality", "frames in a window", "PSNR, dB")
    plots.label(right, "Singular matrices without loss", "frames in a window", "%")
    left.set_xticks(_SIZES)
    right.set_xticks(_SIZES)

    columns = ("window", "psnr_no_loss", "psnr_lossy", "psnr_lossy_model")
    rows = [
        (
            size,
            *(pooled_psnr(e[size]) for e in (lossless, lossy, model)),
            singular[size],
            chance[size],
        )
        for size in _SIZES
    ]
    return Finding(
        "fig11",
        "Fig. 11",
        "The size of the window",
        [
            f"Footage: {cast.long}.",
            "Each patch of a window of N frames is sent as N packets, with uniform coefficients "
            "in GF(32) that nobody checks for independence. Without loss, elimination alone "
            f"decodes ({2 * repeats} draws) and a frame that it leaves unsolved is mid-grey. With "
            f"each packet lost at a chance of 1/24, the paper's decoder ({repeats} draws) or "
            "gfmesh's model decoder (one draw) fills in.",
            "Longer windows make fewer matrices, so fewer are singular; but each spoils more "
            "frames.",
        ],
        plots.as_png(figure),
        [Table("fig11", (*columns, "singular_counted", "singular_formula"), rows)],
        [
            Claim(
                "Larger random matrices are less often singular.",
                "1 − Π(1 − q⁻ⁱ) falls from each size to the next.",
                [
                    Check(
                        f"{a} to {b}: it changes by {chance[b] - chance[a]:+.1e}",
                        chance[b] < chance[a],
                    )
                    for a, b in pairwise(_SIZES)
                ],
            ),
            Claim(
                "Without loss, larger windows give better quality.",
                f"Each longer window errs less than that of {_SIZES[0]}.",
                [
                    errs_less(f"{size} and {_SIZES[0]}", lossless[size], lossless[_SIZES[0]])
                    for size in _SIZES[1:]
                ],
                flattered=cast.long.flattering,
            ),
            Claim(
                "With loss, a small window limits the spread of errors.",
                "The shortest window errs less than the longest.",
                [errs_less(f"{_SIZES[0]} and {_SIZES[-1]}", lossy[_SIZES[0]], lossy[_SIZES[-1]])],
                flattered=cast.long.flattering,
            ),
            Claim(
                f"With loss, a window of {_PAPERS_BEST} is best.",
                "It errs less than each other window.",
                [
                    errs_less(f"{_PAPERS_BEST} and {size}", lossy[_PAPERS_BEST], lossy[size])
                    for size in _SIZES
                    if size != _PAPERS_BEST
                ],
                flattered=cast.long.flattering,
            ),
        ],
    )


def _send(
    windows: Sequence[Window], decoder: str, loss: float, seeds: Seeds, repeats: int
) -> tuple[list[float], float]:
    """Each draw's mean squared error, and the share of all systems that fell short of rank."""
    size = len(windows[0].frames)
    errors, short = [], []
    for draw in range(repeats):
        rng, frame_errors = seeds("fig11", size, loss, draw), []
        for window in windows:
            bases = [
                window.mix(patch, draw_coefficients(window.field, rng, int(arrived), size))
                for patch, arrived in enumerate(rng.binomial(size, 1 - loss, window.grid.count))
            ]
            short += [basis.rank < size for basis in bases]
            frame_errors.append(window.decode(decoder, bases).errors)
        errors.append(float(np.mean(frame_errors)))
    return errors, float(np.mean(short))
