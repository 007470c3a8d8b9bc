"""Compress, then code."""

import numpy as np

from gfcore.arrays import Ints, Symbols
from gfcore.decoders.base import Equations
from gfcore.digest import Digest
from gfcore.elimination import eliminate
from gfcore.rlnc import encode
from gfcore.sources.compression import compress, compressed_length, expand
from nodes.buffer import Buffer
from nodes.schemes.base import Scheme


class Compressed(Scheme):
    """Each window is compressed without loss at its sensor, and then mixed densely."""

    repairs_plainly = True

    def width(self, symbols: int) -> int:
        return compressed_length(symbols, self.field.bits)

    def transform(self, symbols: Symbols | Ints) -> Symbols | Ints:
        return compress(symbols, self.field.bits)

    def equations(self, buffer: Buffer, cluster: int, generation: int) -> Equations:
        """The solved sources, expanded. Mixes of compressed windows tell nothing of the others."""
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
