"""Section VI: complete each patch's system with rows that equate matched pixels.

Every pixel's solutions are particular + null · t, so a row x_n[b] = x_(n−1)[b′] is linear in the
free symbols t of two pixels of the patch. The system in t is banded, and is solved as such.
"""

from collections.abc import Sequence

import numpy as np

from gfcore.arrays import Ints, Symbols
from gfcore.decoders.base import Decoded, Equations
from gfcore.decoders.coset import null_space, without_spoilt_rows
from gfcore.decoders.similarity import SINGULAR, judge_solution
from gfcore.elimination import _negated_inverse
from gfcore.jit import kernel
from gfcore.video.motion import read_motion
from gfcore.video.patches import PatchGrid

#: Entries in the band of one patch's system. Past this, in a long window far short of rank,
#: elimination would take seconds a patch, so the patch is decoded with zero motion.
_MAX_BAND_ENTRIES = 1 << 20


class SimilarityVideoDecoder:
    """The paper's decoder. A singular patch takes the mean of the others, and says so."""

    def __init__(self, grid: PatchGrid) -> None:
        self._grid = grid

    def decode(self, patches: Sequence[Equations], generation: int) -> list[Decoded]:
        patches = [without_spoilt_rows(equations) for equations in patches]
        solutions = [
            _solve(equations, *self._grid.bounds(patch)[2:]) if equations.rank else None
            for patch, equations in enumerate(patches)
        ]
        found = [solution.ravel() for solution in solutions if solution is not None]
        top = (1 << patches[0].field.bits) - 1
        mean = float(np.minimum(np.concatenate(found), top).mean()) if found else top / 2
        decoded = []
        for equations, solution in zip(patches, solutions, strict=True):
            if solution is not None:
                decoded.append(judge_solution(equations, solution))
            elif equations.rank:
                flat = np.full((equations.sources, equations.length), mean)
                decoded.append(Decoded.judged(equations, equations.particular(), flat, SINGULAR))
            else:
                decoded.append(Decoded.judged(equations, equations.particular()))
        return decoded


def _solve(equations: Equations, height: int, width: int) -> Symbols | None:
    """The patch's (N, pixels) solution, or None if its system stays singular."""
    field, particular = equations.field, equations.particular()
    free = np.setdiff1d(np.arange(equations.sources), equations.pivots)
    if not len(free):
        return particular
    frame, pixel, match = _matches(equations, height, width)
    band = (int(np.abs(pixel - match).max(initial=0)) + 1) * len(free)
    if band * len(free) * equations.length > _MAX_BAND_ENTRIES:
        still = pixel == match
        frame, pixel, match, band = frame[still], pixel[still], match[still], len(free)
    null = null_space(equations, free)
    gaps = field.subtract(particular[frame - 1, match], particular[frame, pixel]).astype(np.int64)
    unknowns = np.zeros((equations.length, len(free)), np.int64)
    rows = np.stack([frame, pixel, match, gaps], axis=1)
    if not _solve_banded(rows, null, band, field.order, field.log, field.exp, unknowns.ravel()):
        return None
    return field.add(particular, field.matmul(null, unknowns.T))


def _matches(equations: Equations, height: int, width: int) -> tuple[Ints, Ints, Ints]:
    """Frames, their pixels, and those pixels' matches in the frame before, best matched first.

    A match outside the patch is no row of its system. Zero motion comes last, and fills in.
    """
    motion = read_motion(equations.digest.notes, equations.sources, height, width)
    frame, y, x = np.mgrid[1 : equations.sources, :height, :width].reshape(3, -1)
    down, right = np.rint(motion.vectors[frame, :, y, x]).astype(np.int64).T
    pixel, match = y * width + x, (y + down) * width + x + right
    inside = (y + down >= 0) & (y + down < height) & (x + right >= 0) & (x + right < width)
    order = np.argsort(motion.mismatch[frame, y, x], kind="stable")
    matched, moved = order[inside[order]], order[((down != 0) | (right != 0))[order]]
    both = np.concatenate([matched, moved])
    return frame[both], pixel[both], np.concatenate([match[matched], pixel[moved]])


@kernel
def _less_product(value: int, a: int, b: int, order: int, log: Ints, exp: Ints) -> int:
    """value − a·b in the field."""
    if len(log):
        return int(value ^ exp[log[a] + log[b]])
    return (value - a * b) % order


@kernel
def _solve_banded(
    rows: Ints, null: Ints, band: int, order: int, log: Ints, exp: Ints, unknowns: Ints
) -> bool:
    """Take rows (frame, pixel, match, gap) in turn, skip dependent ones, and fill `unknowns`.

    A row says null[frame]·t[pixel] − null[frame−1]·t[match] = gap. Returns False if singular.
    """
    count, free = len(unknowns), null.shape[1]
    # Row i of the echelon form starts at unknown i, and ends with its right-hand side.
    echelon = np.zeros((count, band + 1), np.int64)
    widths = np.zeros(count, np.int64)
    row = np.zeros(count, np.int64)
    rank = 0
    for k in range(len(rows)):
        frame, here, there, side = rows[k, 0], rows[k, 1] * free, rows[k, 2] * free, rows[k, 3]
        for f in range(free):
            row[here + f] = null[frame, f]
            row[there + f] = _less_product(
                row[there + f], np.int64(1), null[frame - 1, f], order, log, exp
            )
        lead, end = min(here, there), max(here, there) + free
        while lead < end and (row[lead] == 0 or widths[lead]):
            factor = row[lead]
            if factor:
                for j in range(widths[lead]):
                    entry = echelon[lead, j]
                    row[lead + j] = _less_product(row[lead + j], factor, entry, order, log, exp)
                side = _less_product(side, factor, echelon[lead, band], order, log, exp)
                end = max(end, lead + widths[lead])
            lead += 1
        if lead < end:
            scale = _negated_inverse(row[lead], order, log, exp)
            for j in range(end - lead):
                echelon[lead, j] = _less_product(np.int64(0), scale, row[lead + j], order, log, exp)
                row[lead + j] = 0
            echelon[lead, band] = _less_product(np.int64(0), scale, side, order, log, exp)
            widths[lead] = end - lead
            rank += 1
            if rank == count:
                break
    for i in range(count - 1, -1, -1):
        value = echelon[i, band]
        for j in range(1, widths[i]):
            value = _less_product(value, echelon[i, j], unknowns[i + j], order, log, exp)
        unknowns[i] = value
    return rank == count
