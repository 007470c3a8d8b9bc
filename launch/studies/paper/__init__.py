"""`gfmesh paper`: the paper's experiments, redrawn, with a verdict on each of its claims.

A check on random draws passes or fails only if the 99% confidence interval of the difference
excludes zero. The test is Student's t, paired where both sides share their draws, and otherwise
Welch's. Video and seismic points have ten draws or more.

The verdicts in docs/paper.md are for seed 1, with raw Foreman and heavily compressed copies of
Silent and Container. In those copies 64% to 90% of pixels equal the previous frame's. The seismic
verdicts use the bundled real array, and two synthetic arrays of shifted, scaled copies of a real
trace, 100 m apart.

The video verdicts depend on the footage. On the generated scene, which has a camera's noise, z* is
not best and small windows do limit errors. There, the gain over ordinary decoding is clearly above
1 dB in none of ten cases.

gfmesh reads the paper as follows.

- The paper's "window" of frames is a generation here.
- Its "normalized MSE" is higher where quality is better, so we draw PSNR or SNR. QCIF is 176×144,
  "BSC" is independent packet loss, and the left side of (14) is |s_i − s_j|.
- Appendix II defines P̂ as a conditional probability, but computes the joint one.
- (25) is derived for a(z) > 0. With |a(z)| it holds for every z.
- We skip a constraint that depends on earlier rows, so fewer systems are singular than the paper
  shows.
- The paper leaves open the field of Figs. 2, 11 and 12, the likelihood of Fig. 9 and the network of
  Fig. 12. `paper.html` states each choice.
"""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from launch.studies.paper import formulas, seismic, three_frames
from launch.studies.paper.clips import QCIF, cast, read_footage
from launch.studies.paper.findings import Finding
from launch.studies.paper.lossy_network import figure_12
from launch.studies.paper.page import write_page
from launch.studies.paper.similar_sources import figure_2
from launch.studies.paper.trials import seeds
from launch.studies.paper.window_sizes import figure_11

__all__ = ["run_paper"]

#: Draws of the coefficients for each point. A standard error needs two.
_REPEATS, _QUICK_REPEATS = 10, 2
_QUICK_SIZE = (32, 32)


def run_paper(
    out: Path,
    clips: Sequence[Path],
    *,
    seed: int = 1,
    size: str | None = None,
    quick: bool = False,
    progress: Callable[[str], None],
) -> Path:
    """Run every experiment, write plots, tables and a page into `out`, and return the page.

    `clips` are files or folders, and `size` is that of raw ones, as "176x144". A clip that
    cannot be used raises `SignalError` before any work is done.
    """
    crop, repeats = (_QUICK_SIZE, _QUICK_REPEATS) if quick else (QCIF, _REPEATS)
    parts = cast(read_footage(clips, size, crop), crop)
    arrays, draws = seismic.arrays(), seeds(seed)
    experiments: dict[str, Callable[[], Finding]] = {
        "Fig. 2, similar sources": partial(figure_2, draws, repeats),
        "Section IV, the field size in theory": formulas.field_size_theory,
        "Fig. 3, seismic traces": partial(seismic.figure_3, arrays, draws, repeats),
        "Fig. 5, the field size on seismic data": partial(seismic.figure_5, arrays, draws, repeats),
        "Fig. 7, the field size on video": partial(three_frames.figure_7, parts, draws, repeats),
        "Fig. 8, decoded frames": partial(three_frames.figure_8, parts, draws, repeats),
        "Fig. 9, maximum likelihood": partial(three_frames.figure_9, parts, draws, repeats),
        "Fig. 10, zero motion": partial(three_frames.figure_10, parts, draws, repeats),
        "Fig. 11, window sizes": partial(figure_11, parts, draws, repeats),
        "Fig. 12, a lossy network": partial(figure_12, parts, draws, repeats),
        "Fig. 13, the XOR of two symbols": formulas.figure_13,
    }
    findings = []
    for number, (name, experiment) in enumerate(experiments.items(), 1):
        progress(f"[{number}/{len(experiments)}] {name}")
        findings.append(experiment())
    return write_page(out, findings, parts, seed, quick)
