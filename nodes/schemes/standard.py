"""The standard schemes: three kinds of RLNC, and the baselines that they are compared with.

Dense, sparse and systematic random linear network coding (RLNC) differ only in their coefficients.
`Uncoded` and `Forward` do not recode at all, and `Compressed` puts lossless compression before the
code. Each overrides only the hooks of `Scheme` in which it differs.
"""

import numpy as np

from gfcore.arrays import Ints, Symbols
from gfcore.decoders.base import Equations
from gfcore.digest import Digest
from gfcore.elimination import eliminate
from gfcore.rlnc import Mixing, encode
from gfcore.sources.compression import compress, compressed_length, expand
from nodes.buffer import Buffer
from nodes.schemes.base import Draw, Scheme
from nodes.specs import MAX_BUDGET, SendSpec
from nodes.wire.messages import ReceiveStatus, Row


class Dense(Scheme):
    """Dense RLNC, as in the paper: each packet combines all rows, with uniformly random weights."""

    rateless = True


class Sparse(Scheme):
    """Sparse RLNC: each packet combines a random `density` share of its sender's rows."""

    mixing = Mixing.SPARSE
    repairs_plainly = True


class Systematic(Scheme):
    """Systematic RLNC: each of the sender's rows goes once uncoded, and dense packets follow."""

    mixing = Mixing.SYSTEMATIC
    repairs_plainly = True


class Uncoded(Scheme):
    """No coding: each window is forwarded as it comes, and spare budget repeats them round-robin.

    Under feedback this is selective repeat.
    """

    forwards = frozenset({ReceiveStatus.INNOVATIVE})
    repairs_plainly = True
    repairs_by_mixing = False

    def weights(self, rank: int, draw: Draw) -> Symbols:
        rows = (draw.rng.integers(rank) + np.arange(draw.packets)) % rank
        return np.eye(rank, dtype=self.field.dtype)[rows]


class Forward(Scheme):
    """Store and forward: each packet is passed on once, innovative or not, and none is added.

    It serves to compare recoding with end-to-end coding.
    """

    forwards = frozenset({ReceiveStatus.INNOVATIVE, ReceiveStatus.REDUNDANT})
    repairs_plainly = True
    repairs_by_mixing = False
    # A camera receives nothing, so it would send nothing.
    media = ("waveforms",)

    def budget(self, send: SendSpec, rank: int) -> int:
        return MAX_BUDGET if send.budget is None else send.budget

    def mix(self, buffer: Buffer, draw: Draw) -> list[tuple[Row, ...]]:
        return []


class Compressed(Scheme):
    """Each window is compressed without loss at its sensor, and then coded densely."""

    repairs_plainly = True

    def width(self, symbols: int) -> int:
        return compressed_length(symbols, self.field.bits)

    def transform(self, symbols: Symbols | Ints) -> Symbols | Ints:
        return compress(symbols, self.field.bits)

    def equations(self, buffer: Buffer, cluster: int, generation: int) -> Equations:
        """The solved sources, expanded. Equations on compressed windows say nothing of the rest."""
        compressed = super().equations(buffer, cluster, generation)
        field, candidate = self.field, compressed.particular()
        length = self.medium.symbols(cluster, generation)
        solved = compressed.solved_part().vouched(candidate)
        windows = np.zeros((compressed.sources, length), np.int64)
        for source in np.flatnonzero(solved):
            try:
                windows[source] = expand(candidate[source], length, field.bits)
            except ValueError:
                solved[source] = False
        units = np.eye(compressed.sources, dtype=field.dtype)[solved]
        digest = Digest(notes=compressed.digest.notes)
        basis = eliminate(field, units, encode(field, units, windows, digest))
        return Equations.from_basis(basis, digest)
