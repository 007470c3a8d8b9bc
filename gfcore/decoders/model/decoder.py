"""The model decoder: splits a generation into blocks, recovers each, and estimates the rest."""

from dataclasses import replace

import numpy as np

from gfcore.arrays import Ints, Mask, Symbols
from gfcore.decoders.base import Decoded, Equations, Sources
from gfcore.decoders.model.block import recover
from gfcore.decoders.model.estimation import estimate
from gfcore.decoders.model.memory import Memory, Surroundings
from gfcore.decoders.model.memoryless import recover_columns
from gfcore.decoders.model.progress import Problem, Progress
from gfcore.decoders.model.splitting import Block, split
from gfcore.decoders.model.stream import Stream

#: Search work allowed for each sample of a window. More recovers a little more near the
#: threshold, and makes hopeless windows slower.
_WORK_PER_SAMPLE = 40_000
#: The same after a window in which a search failed, so that a hopeless run falls behind less.
_WORK_AFTER_FAILURE = 24_000
#: Short windows get the work of this many samples, since a cold start costs the same in them.
_LEAST_SAMPLES = 150
#: Known sources that join a block for each of its own. Each costs as much to learn as those do.
_SIDE_SOURCES = 2


class ModelDecoder:
    """Recovers windows below full rank, by finding the solution that looks like the signal.

    It learns from its own output only, and the same calls always give the same answers.
    """

    def __init__(self, sources: Sources) -> None:
        self._positions, self._centres = sources.positions, sources.centres
        self._spread = sources.spread
        self._memory = Memory(len(self._centres))
        self._work_per_sample = _WORK_PER_SAMPLE
        # What the latest window left, by its generation and each block's sources.
        self._latest: dict[tuple[int, bytes], Progress] = {}

    def decode(self, equations: Equations, generation: int) -> Decoded:
        """Decode one generation. They may come out of order, and some may never come."""
        if equations.sources != len(self._centres):
            raise ValueError(
                f"the equations mix {equations.sources} sources, but this decoder was built for "
                f"{len(self._centres)}: use one decoder for each cluster"
            )
        candidate = equations.particular()
        if equations.rank == 0:
            return Decoded.judged(equations, candidate)
        if self._spread is not None:
            return self._decode_memoryless(equations, candidate, self._spread)
        if equations.rank == equations.sources:
            decoded = Decoded.judged(equations, candidate)
            if all(status.bit_exact for status in decoded.status):
                self._memory.keep(generation, decoded.samples.T.copy())
                return decoded
        return self._decode_short(equations, generation, candidate)

    def _decode_memoryless(
        self, equations: Equations, candidate: Symbols, spread: float
    ) -> Decoded:
        limit = _WORK_PER_SAMPLE * max(equations.length, _LEAST_SAMPLES)
        for block in split(equations):
            found = recover_columns(block, self._centres[block.sources], spread, limit)
            if found is not None:
                candidate[block.sources] = found.T % equations.field.order
        guess = np.repeat(self._centres[:, None], equations.length, axis=1)
        decoded = Decoded.judged(equations, candidate, guess)
        right = np.array([status.bit_exact for status in decoded.status])
        return replace(decoded, remark=_remark(equations, right))

    def _decode_short(self, equations: Equations, generation: int, candidate: Symbols) -> Decoded:
        right = equations.vouched(candidate, among=equations.solved)
        around = self._memory.around(generation)
        # The likeliest samples are worth learning from; only the trusted ones are output.
        likely = np.where(right, candidate.T, np.nan)
        trusted = likely.copy()
        earlier, self._latest = self._latest, {}
        blocks = split(equations)
        allowance = self._work_per_sample * max(equations.length, _LEAST_SAMPLES)
        for number, block in enumerate(blocks):
            sought = block.sources
            known = self._side_sources(sought, np.flatnonzero(right))
            limit = allowance * len(block) // sum(map(len, blocks[number:]))
            problem = self._problem(block, known, candidate[known], around, limit)
            key = known.tobytes() + sought.tobytes()
            if previous := earlier.get((generation - 1, key)):
                problem = replace(problem, predictor=previous.predictor, tail=previous.tail)
            found = self._latest[generation, key] = recover(problem)
            allowance -= problem.search.work
            likely[:, sought], right[sought] = found.samples, found.verified
            safe = found.trusted[:, None] | found.verified
            trusted[:, sought] = np.where(safe, found.samples, np.nan)
            if not found.gaps:
                candidate[sought] = found.samples.T % equations.field.order
        if blocks:
            failed = not all(right[block.sources].all() for block in blocks)
            self._work_per_sample = _WORK_AFTER_FAILURE if failed else _WORK_PER_SAMPLE
        self._memory.keep(generation, likely, np.array_equal(likely, trusted, equal_nan=True))
        if right.all():
            return Decoded.judged(equations, candidate)
        history = np.vstack([around.before, around.after]) - self._centres
        guess = estimate(trusted - self._centres, history, self._positions) + self._centres
        return Decoded.judged(equations, candidate, guess.T, _remark(equations, right))

    def _side_sources(self, sought: Ints, known: Ints) -> Ints:
        """The known sources that stand nearest to the sought ones, and so help to predict them."""
        distances = np.linalg.norm(self._positions[sought, None] - self._positions[known], axis=2)
        return np.unique(known[np.argsort(distances, axis=1, kind="stable")[:, :_SIDE_SOURCES]])

    def _problem(
        self, block: Block, known: Ints, windows: Symbols, around: Surroundings, limit: int
    ) -> Problem:
        """Set up the recovery of `block`, given the (k, T) `windows` of the `known` sources."""
        members = np.concatenate([known, block.sources])
        stream = Stream(
            known=np.ascontiguousarray(windows.T, float),
            solutions=block.solutions(),
            centres=self._centres[members],
            positions=self._positions[members],
            top=float((1 << block.equations.field.bits) - 1),
        )
        near = replace(around, before=around.before[:, members], after=around.after[:, members])
        return Problem(stream, near, block.search(limit), block.check)


def _remark(equations: Equations, right: Mask) -> str:
    if (equations.solved & ~right).any():
        return "digest mismatch"
    return "search failed" if (equations.heard & ~right).any() else ""
