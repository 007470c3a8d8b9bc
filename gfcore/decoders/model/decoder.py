"""The model decoder: splits a generation into blocks, recovers each, and estimates the rest."""

from dataclasses import replace

import numpy as np

from gfcore.arrays import Floats, Ints, Mask, Symbols
from gfcore.decoders.base import Decoded, Equations, Sources
from gfcore.decoders.model.block import BlockRecovery, Handover
from gfcore.decoders.model.estimation import estimate
from gfcore.decoders.model.memory import Memory, Surroundings
from gfcore.decoders.model.memoryless import recover_columns
from gfcore.decoders.model.search import Search
from gfcore.decoders.model.stream import Stream

#: Search work allowed for each sample of a window. More recovers a little more near the
#: threshold, and makes hopeless windows slower.
_WORK_PER_SAMPLE = 40_000
#: The same after a window in which a search failed, so that a hopeless run falls behind less.
_WORK_AFTER_FAILURE = 24_000
#: Short windows get the work of this many samples, since a cold start costs the same in them.
_LEAST_SAMPLES = 150
#: Known sources that join a block for each of its own. Each costs as much to learn as those do.
_INFORMANTS = 2


class ModelDecoder:
    """Recovers windows below full rank, by finding the solution that looks like the signal.

    It learns from its own output only, and the same calls always give the same answers.
    """

    def __init__(self, sources: Sources) -> None:
        self._positions, self._centres = sources.positions, sources.centres
        self._spread = sources.spread
        self._memory = Memory(len(self._centres))
        self._work_per_sample = _WORK_PER_SAMPLE
        # What the latest window left, by the generation and the sources that it is for.
        self._ready: dict[tuple[int, bytes], Handover] = {}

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
        field = equations.field
        for block in _blocks(equations):
            rows = np.isin(equations.pivots, block)
            own = replace(
                equations,
                coefficients=equations.coefficients[rows],
                payload=equations.payload[rows],
                coded_digests=equations.coded_digests[rows],
            )

            def check(samples: Floats, block: Ints = block, own: Equations = own) -> bool:
                trial = np.zeros_like(candidate)
                trial[block] = samples.T % field.order
                return bool(own.vouched(trial)[block].all())

            limit = _WORK_PER_SAMPLE * max(equations.length, _LEAST_SAMPLES)
            search = Search(field, own.coefficients[:, block], limit)
            solutions = np.ascontiguousarray(candidate[block].T, float)
            found = recover_columns(solutions, self._centres[block], spread, search, check)
            if found is not None:
                candidate[block] = found.T % field.order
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
        ready, self._ready = self._ready, {}
        blocks = _blocks(equations)
        allowance = self._work_per_sample * max(equations.length, _LEAST_SAMPLES)
        for number, block in enumerate(blocks):
            members = np.concatenate([self._informants(block, np.flatnonzero(right)), block])
            limit = allowance * len(block) // sum(map(len, blocks[number:]))
            recovery = self._recovery(equations, candidate, members, block, around, limit)
            recovery.run(ready.get((generation, members.tobytes()), Handover()))
            allowance -= recovery.work
            likely[:, block] = recovery.samples
            trusted[:, block] = np.where(
                recovery.trusted[:, None] | recovery.verified, recovery.samples, np.nan
            )
            if not np.isnan(recovery.samples).any():
                candidate[block] = recovery.samples.T % equations.field.order
            right[block] = recovery.verified
            self._ready[generation + 1, members.tobytes()] = recovery.handover
        if blocks:
            failed = not right[np.concatenate(blocks)].all()
            self._work_per_sample = _WORK_AFTER_FAILURE if failed else _WORK_PER_SAMPLE
        self._memory.keep(generation, likely, np.array_equal(likely, trusted, equal_nan=True))
        if right.all():
            return Decoded.judged(equations, candidate)
        history = np.vstack([around.before, around.after]) - self._centres
        guess = estimate(trusted - self._centres, history, self._positions) + self._centres
        return Decoded.judged(equations, candidate, guess.T, _remark(equations, right))

    def _informants(self, block: Ints, known: Ints) -> Ints:
        """The known sources that stand nearest to a block's, and so help to predict them."""
        distances = np.linalg.norm(self._positions[block, None] - self._positions[known], axis=2)
        return np.unique(known[np.argsort(distances, axis=1, kind="stable")[:, :_INFORMANTS]])

    def _recovery(
        self,
        equations: Equations,
        candidate: Symbols,
        members: Ints,
        block: Ints,
        around: Surroundings,
        limit: int,
    ) -> BlockRecovery:
        """Set up the recovery of `block`, which is the end of `members`; the others are known."""
        field = equations.field
        rows = np.isin(equations.pivots, block)
        own = replace(
            equations,
            coefficients=equations.coefficients[rows],
            payload=equations.payload[rows],
            coded_digests=equations.coded_digests[rows],
        )

        def check(samples: Floats) -> bool:
            trial = np.zeros_like(candidate)
            trial[block] = samples.T % field.order
            return bool(own.vouched(trial)[block].all())

        stream = Stream(
            known=np.ascontiguousarray(candidate[members[: -len(block)]].T, float),
            solutions=np.ascontiguousarray(candidate[block].T, float),
            centres=self._centres[members],
            positions=self._positions[members],
            top=float((1 << field.bits) - 1),
        )
        near = replace(around, before=around.before[:, members], after=around.after[:, members])
        return BlockRecovery(stream, near, Search(field, own.coefficients[:, block], limit), check)


def _blocks(equations: Equations) -> list[Ints]:
    """Group the unsolved sources that are linked by sharing rows, the smallest group first."""
    labels = np.arange(equations.sources)
    for row in equations.coefficients != 0:
        labels[np.isin(labels, labels[row])] = labels[row].min()
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    return sorted((group for group in groups if len(group) > 1), key=len)


def _remark(equations: Equations, right: Mask) -> str:
    if (equations.solved & ~right).any():
        return "digest mismatch"
    return "search failed" if (equations.heard & ~right).any() else ""
