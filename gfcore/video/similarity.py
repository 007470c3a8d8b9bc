"""Section VI: complete each patch's system with rows that equate matched pixels.

Every pixel's solutions are particular + null · t, so a row x_n[b] = x_(n−1)[b′] is linear in the
free symbols t of two pixels of the patch. The system in t is banded, and is solved as such.

The best-matched block goes first. Dependent rows and matches outside the patch are skipped, and
zero motion fills the rest.
"""

from collections.abc import Sequence

import numpy as np

from gfcore.arrays import Ints, Symbols
from gfcore.decoders.base import Decoded, Equations
from gfcore.decoders.coset import null_space, without_spoilt_rows
from gfcore.decoders.similarity import SINGULAR, judge_solution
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
    rows = np.stack([frame, pixel, match, gaps], axis=1)
    # Row i of the echelon form starts at unknown i, and ends with its right-hand side.
    echelon = np.zeros((equations.length * len(free), band + 1), np.int64)
    if not _triangulate(rows, null, echelon, field.order, field.log, field.exp):
        return None
    inverses = field.inverse(echelon[:, 0]).astype(np.int64)
    unknowns = _substitute(echelon, inverses, field.order, field.log, field.exp)
    return field.add(particular, field.matmul(null, unknowns.reshape(-1, len(free)).T))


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
def _cross(a: int, b: int, c: int, d: int, order: int, log: Ints, exp: Ints) -> int:
    """a·b − c·d in the field."""
    if len(log):
        return int(exp[log[a] + log[b]] ^ exp[log[c] + log[d]])
    return (a * b - c * d) % order


@kernel
def _triangulate(rows: Ints, null: Ints, echelon: Ints, order: int, log: Ints, exp: Ints) -> bool:
    """Fill `echelon` from rows (frame, pixel, match, gap), skipping dependent ones.

    A row says null[frame]·t[pixel] − null[frame−1]·t[match] = gap. Returns False if singular.
    """
    count, free, one = len(echelon), null.shape[1], int(np.int64(1))
    widths, row = np.zeros(count, np.int64), np.zeros(count, np.int64)
    rank = 0
    for k in range(len(rows)):
        frame, here, there, side = rows[k, 0], rows[k, 1] * free, rows[k, 2] * free, rows[k, 3]
        for f in range(free):
            row[here + f] = null[frame, f]
            row[there + f] = _cross(row[there + f], one, null[frame - 1, f], one, order, log, exp)
        lead, end = min(here, there), max(here, there) + free
        while lead < end and (row[lead] == 0 or widths[lead]):
            factor, pivot = row[lead], echelon[lead, 0]
            if factor:
                end = max(end, lead + widths[lead])
                for j in range(lead, end):
                    row[j] = _cross(row[j], pivot, echelon[lead, j - lead], factor, order, log, exp)
                side = _cross(side, pivot, echelon[lead, -1], factor, order, log, exp)
            lead += 1
        if lead < end:
            for j in range(lead, end):
                echelon[lead, j - lead], row[j] = row[j], 0
            echelon[lead, -1], widths[lead] = side, end - lead
            rank += 1
            if rank == count:
                return True
    return False


@kernel
def _substitute(echelon: Ints, inverses: Ints, order: int, log: Ints, exp: Ints) -> Ints:
    """Solve a full echelon form from its last row up, given the inverses of its pivots."""
    count, band, one = len(echelon), echelon.shape[1] - 1, int(np.int64(1))
    unknowns = np.zeros(count, np.int64)
    for i in range(count - 1, -1, -1):
        value = echelon[i, band]
        for j in range(1, min(band, count - i)):
            value = _cross(value, one, echelon[i, j], unknowns[i + j], order, log, exp)
        unknowns[i] = _cross(value, inverses[i], one - 1, one, order, log, exp)
    return unknowns
