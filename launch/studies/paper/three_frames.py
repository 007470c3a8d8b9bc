"""Section VI-B, Figs. 7 to 10: three frames from two equations a patch."""

import numpy as np

from gfcore import theory
from gfcore.arrays import Floats
from launch.studies.paper import plots
from launch.studies.paper.clips import Cast, Footage
from launch.studies.paper.findings import Check, Claim, Finding, Table
from launch.studies.paper.trials import (
    PIXEL_BITS,
    Outcome,
    Seeds,
    Window,
    decibels,
    errs_less,
    least_at,
    pooled_psnr,
    quality,
    reaches,
)

_RANK = 2
_ALL_Z = range(PIXEL_BITS)
_OPTIMUM = theory.optimal_discard_bits(PIXEL_BITS)
#: GF(32), as in Fig. 10.
_MOTION_Z = 3
#: A generous reading of "acceptable": 30 dB is the usual one.
_ACCEPTABLE_DB = 25.0


def figure_7(cast: Cast, seeds: Seeds, repeats: int) -> Finding:
    runs = [_decode(cast.calm, z, "similarity", seeds, repeats) for z in _ALL_Z]
    errors = np.array([[outcome.errors for outcome in run] for run in runs])
    curves = np.vectorize(decibels)(errors.mean(axis=1)).T
    figure, (panel,) = plots.panels(1)
    for frame, curve in enumerate(curves, 1):
        panel.plot(curve, "os^"[frame - 1] + "-", label=f"frame {frame}")
    plots.mark_optimum(panel, _OPTIMUM)
    plots.label(panel, "The paper's decoder, with motion", "discarded bits z", "PSNR, dB")
    rows = [
        (
            z,
            *curves[:, z],
            np.mean([outcome.singular / len(outcome.patches) for outcome in runs[z]]),
        )
        for z in _ALL_Z
    ]
    columns = ("z", "psnr_frame_1", "psnr_frame_2", "psnr_frame_3", "singular_share")
    checks = [least_at(f"frame {n + 1}", errors[:, :, n], _OPTIMUM) for n in range(len(curves))]
    return Finding(
        "fig07",
        "Fig. 7",
        "The field size, on video",
        [
            f"Footage: {cast.calm}.",
            "Patches of 16×16 are coded across three frames in GF(2^(8−z)), and two equations of "
            "each arrive. The missing rows equate the pixels of the best-matched 8×8 blocks. A "
            f"singular patch takes the mean. Each point has {repeats} draws of the coefficients.",
        ],
        plots.as_png(figure),
        [Table("fig07", columns, rows)],
        [
            Claim(
                "On video the error is least at z* = 3 or 4.",
                "Each frame has its highest PSNR at one of these.",
                checks,
                flattered=cast.calm.flattering,
            )
        ],
    )


def figure_8(cast: Cast, seeds: Seeds, repeats: int) -> Finding:
    cases = [("similarity", 0), ("similarity", _OPTIMUM[1]), ("model", _OPTIMUM[1])]
    runs = [_decode(cast.calm, z, decoder, seeds, repeats) for decoder, z in cases]
    names = [f"{decoder}, GF({1 << PIXEL_BITS - z})" for decoder, z in cases]
    shown = [cast.calm.frames.astype(float), *(run[0].frames for run in runs)]
    sheet = [(f"frame {n + 1}", [frames[n] for frames in shown]) for n in range(3)]
    rows = [
        (decoder, z, _psnr(run), np.mean([outcome.singular for outcome in run]))
        for (decoder, z), run in zip(cases, runs, strict=True)
    ]
    return Finding(
        "fig08",
        "Fig. 8",
        "Decoded frames in two fields",
        [
            f"Footage: {cast.calm}.",
            "The first draw of Fig. 7, and gfmesh's own decoder on the same equations. The paper "
            "shows many singular patches. They are rare here, because a constraint that depends on "
            "the rows before it is skipped for the next best.",
        ],
        plots.frame_sheet(["original", *names], sheet),
        [Table("fig08", ("decoder", "z", "psnr_db", "singular_patches"), rows)],
        [
            Claim(
                "The smaller field gives the better picture.",
                "The paper's decoder errs less in GF(16) than in GF(256).",
                [_better("GF(16) and GF(256)", runs[1], runs[0], paired=False)],
                flattered=cast.calm.flattering,
            )
        ],
    )


def figure_9(cast: Cast, seeds: Seeds, repeats: int) -> Finding:
    curves = {
        "similarity, zero motion": ("similarity", False, repeats, "o-"),
        "similarity, with motion": ("similarity", True, repeats, "o:"),
        "mle": ("mle", False, repeats, "s-"),
        "model": ("model", True, 2, "^-"),
    }
    figure, axes = plots.panels(2)
    rows: list[tuple[object, ...]] = []
    results = []
    parts = (
        ("(a) Calm footage: Silent, in the paper", cast.calm),
        ("(b) Moving footage: Foreman, in the paper", cast.moving),
    )
    for panel, (title, footage) in zip(axes, parts, strict=True):
        runs = {}
        for name, (decoder, motion, count, style) in curves.items():
            runs[name] = [_decode(footage, z, decoder, seeds, count, motion) for z in _ALL_Z]
            psnr = [_psnr(run) for run in runs[name]]
            panel.plot(psnr, style, color=plots.COLOURS[decoder], label=name)
            rows += [(footage.name, name, z, psnr[z]) for z in _ALL_Z]
        plots.label(panel, title, "discarded bits z", "PSNR, dB")
        results.append(list(zip(runs["similarity, zero motion"], runs["mle"], strict=True)))
    return Finding(
        "fig09",
        "Fig. 9",
        "Beside maximum likelihood",
        [
            f"Footage: (a) {cast.calm}; (b) {cast.moving}.",
            "The set-up of Fig. 7. The exhaustive search keeps, for each pixel, the solution "
            "whose frames differ least. The checks compare it with the paper's decoder under zero "
            "motion, which knows exactly as much. gfmesh's model decoder has two draws, and no "
            "part in them.",
        ],
        plots.as_png(figure, shared_legend=True),
        [Table("fig09", ("footage", "decoder", "z", "psnr_db"), rows)],
        [
            Claim(
                "On Silent, approximate decoding beats maximum likelihood at every z.",
                "In (a) it errs less.",
                [_better(f"z = {z}", ours, mle) for z, (ours, mle) in enumerate(results[0])],
                flattered=cast.calm.flattering,
            ),
            Claim(
                "On Foreman, maximum likelihood beats approximate decoding.",
                "In (b) it errs less. The paper allows that some z are level.",
                [_better(f"z = {z}", mle, ours) for z, (ours, mle) in enumerate(results[1])],
                divisible=True,
                flattered=cast.moving.flattering,
            ),
            Claim(
                "Approximate decoding takes less work than maximum likelihood.",
                "By the paper's own counts for y = 3 and x = 2, y³ is below q^(y−x) x³.",
                [
                    Check(f"GF({q}): {3**3} against {q * _RANK**3}", q * _RANK**3 > 3**3)
                    for q in (1 << PIXEL_BITS - z for z in _ALL_Z)
                ],
                divisible=True,
            ),
        ],
    )


def figure_10(cast: Cast, seeds: Seeds, repeats: int) -> Finding:
    parts = {"calm": cast.calm, "busy": cast.busy}
    still, moved = (
        {
            part: _decode(footage, _MOTION_Z, "similarity", seeds, repeats, motion)
            for part, footage in parts.items()
        }
        for motion in (False, True)
    )
    sheet: list[tuple[str, list[Floats]]] = [
        (f"{part} frames", [footage.frames[1].astype(float), *still[part][0].frames])
        for part, footage in parts.items()
    ]
    rows = [(part, parts[part].name, _psnr(still[part]), _psnr(moved[part])) for part in parts]
    calm, flattered = _errors(still["calm"]), cast.calm.flattering or cast.busy.flattering
    return Finding(
        "fig10",
        "Fig. 10",
        "Without motion information",
        [
            f"Footage: calm, {cast.calm}; busy, {cast.busy}.",
            "The set-up of Fig. 7 in GF(32), with rows that take consecutive frames to be equal. "
            "Motion information gives the vectors, and also tells which pair of frames matches "
            "best.",
        ],
        plots.frame_sheet(["original, frame 2", "decoded, frame 1", "frame 2", "frame 3"], sheet),
        [Table("fig10", ("part", "footage", "psnr_zero_motion", "psnr_with_motion"), rows)],
        [
            Claim(
                "Without motion information, calm frames are still acceptable.",
                f"They reach {_ACCEPTABLE_DB:g} dB.",
                [Check(f"{quality(calm)} dB", reaches(_ACCEPTABLE_DB, calm))],
                flattered=cast.calm.flattering,
            ),
            Claim(
                "Without motion information, busy frames are worse than calm ones.",
                "The calm frames have the smaller error.",
                [_better("calm and busy", still["calm"], still["busy"])],
                flattered=flattered,
            ),
            Claim(
                "Accurate motion information improves the result.",
                "The error is smaller with matched blocks than with zero motion.",
                [_better(f"{part} frames", moved[part], still[part]) for part in parts],
                divisible=True,
                flattered=flattered,
            ),
        ],
    )


def _decode(
    footage: Footage, z: int, decoder: str, seeds: Seeds, repeats: int, motion: bool = True
) -> list[Outcome]:
    """Every decoder gets the same coefficients for the same z and draw."""
    window = Window(footage.frames, z, motion=motion)
    draws = (window.innovative(seeds("three frames", z, draw), _RANK) for draw in range(repeats))
    return [window.decode(decoder, bases) for bases in draws]


def _psnr(run: list[Outcome]) -> float:
    return pooled_psnr(_errors(run))


def _errors(run: list[Outcome]) -> list[float]:
    return [float(outcome.errors.mean()) for outcome in run]


def _better(case: str, first: list[Outcome], second: list[Outcome], paired: bool = True) -> Check:
    """Runs in one field share their coefficients, and so are paired."""
    return errs_less(case, _errors(first), _errors(second), paired=paired)
