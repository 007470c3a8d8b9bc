"""Section VI-C, Fig. 12: three sources reach three receivers through shared, lossy coding nodes."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from broker.links import Link, LinkSpec
from gfcore.elimination import Basis
from gfcore.rlnc import recode
from launch.studies.paper import plots
from launch.studies.paper.clips import Cast
from launch.studies.paper.findings import Claim, Finding, Table
from launch.studies.paper.trials import Seeds, Window, errs_less, pooled_psnr

_PAIRS, _WINDOW, _HOPS = 3, 4, 2
#: The paper names no field here. This is GF(32), as in Fig. 10.
_Z = 3
_LOSSES = (0.0, 0.025, 0.05, 0.1, 0.2, 0.3)
_BURSTS = {"independent loss": None, "Gilbert-Elliott, bursts of 9": 9.0}
_DECODERS = ("exact", "similarity")
_NOTICEABLE_DB = 1.0


def figure_12(cast: Cast, seeds: Seeds, repeats: int) -> Finding:
    windows = [Window(part, _Z) for part in np.split(cast.steady.frames, _PAIRS)]
    figure, axes = plots.panels(len(_BURSTS))
    axes[1].sharey(axes[0])
    rows: list[tuple[object, ...]] = []
    worsens, gains = [], []
    for panel, (channel, burst) in zip(axes, _BURSTS.items(), strict=True):
        errors = {
            loss: _errors(windows, LinkSpec(loss=loss, burst=burst), seeds, repeats)
            for loss in _LOSSES
        }
        psnr = {name: [pooled_psnr(errors[loss][name]) for loss in _LOSSES] for name in _DECODERS}
        for name, curve in psnr.items():
            panel.plot(100 * np.array(_LOSSES), curve, "o-", color=plots.COLOURS[name], label=name)
        plots.label(panel, channel, "loss on each link, %", "PSNR, dB")
        rows += [(channel, *row) for row in zip(_LOSSES, *psnr.values(), strict=True)]
        worsens += [
            errs_less(
                f"{channel}, {a:.1%} and {b:.1%}", errors[a]["similarity"], errors[b]["similarity"]
            )
            for a, b in pairwise(_LOSSES)
        ]
        gains += [
            errs_less(
                f"{channel}, {loss:.1%}",
                by["similarity"],
                by["exact"],
                paired=True,
                by_db=_NOTICEABLE_DB,
            )
            for loss, by in errors.items()
            if loss
        ]
    return Finding(
        "fig12",
        "Fig. 12",
        "Across a lossy network",
        [
            f"Footage: {cast.steady}.",
            "The paper does not draw its network. Here three sources each send four of the frames "
            "to a receiver of their own, in GF(32), through three coding nodes in a line. Only "
            "the two links between those nodes lose packets. A node sends four recoded packets "
            "for each patch, and the three flows take turns on a link, packet by packet. What a "
            f"decoder loses is scored as mid-grey. Each point has {repeats} draws.",
        ],
        plots.as_png(figure, shared_legend=True),
        [Table("fig12", ("channel", "loss", *(f"psnr_{name}" for name in _DECODERS)), rows)],
        [
            Claim(
                "Quality worsens as the loss rate increases.",
                "The paper's decoder errs less at each rate than at the next.",
                worsens,
                flattered=cast.steady.flattering,
            ),
            Claim(
                "Approximate decoding gains noticeably over ordinary network decoding.",
                f"It is at least {_NOTICEABLE_DB:g} dB above elimination alone, on the same "
                "packets.",
                gains,
                flattered=cast.steady.flattering,
            ),
        ],
    )


def _errors(
    windows: Sequence[Window], spec: LinkSpec, seeds: Seeds, repeats: int
) -> dict[str, list[float]]:
    """Each decoder's mean squared error over the three receivers, draw by draw."""
    errors: dict[str, list[float]] = {name: [] for name in _DECODERS}
    for draw in range(repeats):
        rng = seeds("fig12", spec.loss, spec.burst, draw)
        flows = [window.innovative(rng, _WINDOW) for window in windows]
        for hop in range(_HOPS):
            link = Link(spec, int(rng.integers(1 << 32)), f"coder{hop}", f"coder{hop + 1}")
            patches = [_cross(link, held, rng) for held in zip(*flows, strict=True)]
            flows = [list(flow) for flow in zip(*patches, strict=True)]
        for name in _DECODERS:
            outcomes = [w.decode(name, flow) for w, flow in zip(windows, flows, strict=True)]
            errors[name].append(float(np.mean([outcome.errors for outcome in outcomes])))
    return errors


def _cross(link: Link, held: Sequence[Basis], rng: np.random.Generator) -> list[Basis]:
    """Recode one patch of each flow over a link, and return what the next node holds."""
    arrived = [Basis(basis.field, basis.sources, basis.width) for basis in held]
    packets = {flow: recode(basis, rng, _WINDOW) for flow, basis in enumerate(held) if basis.rank}
    for turn in range(_WINDOW):
        for flow, (coefficients, bodies) in packets.items():
            if link.carry(bodies[turn].tobytes(), now=0.0):
                arrived[flow].add(coefficients[turn], bodies[turn])
    return arrived
