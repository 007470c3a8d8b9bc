"""Decoding in one call, with no network."""

import numpy as np
from numpy.typing import ArrayLike

from gfcore.decoders import make_decoder
from gfcore.decoders.base import Decoded, Decoder, Equations, Sources
from gfcore.digest import Digest
from gfcore.elimination import eliminate
from gfcore.fields import Field


def decode(
    field: Field,
    coefficients: ArrayLike,
    coded: ArrayLike,
    *,
    decoder: str | Decoder = "model",
    positions: ArrayLike | None = None,
    digest: Digest | None = None,
    generation: int = 0,
) -> Decoded:
    """Decode K rows of `encode`, mixed by (K, N) coefficients, into samples and a status each.

    A decoder given by name starts afresh. It takes the sensors to stand at (N, 2) `positions`, by
    default in order on a line, with means near the middle of the field. To let it learn from one
    window for the next, pass the same `make_decoder` object each time, and count `generation` up.

    >>> from gfcore import encode, make_field
    >>> field, windows = make_field("prime", 8), [[1, 2, 3], [4, 5, 6]]
    >>> decoded = decode(field, [[0, 1]], encode(field, [[0, 1]], windows), decoder="exact")
    >>> [str(status) for status in decoded.status], decoded.samples[1].tolist()
    (['lost', 'exact'], [4.0, 5.0, 6.0])
    """
    basis = eliminate(field, field.symbols(coefficients), field.symbols(coded))
    equations = Equations.from_basis(basis, digest or Digest())
    if isinstance(decoder, str):
        count = equations.sources
        places = (
            np.column_stack([np.arange(count), np.zeros(count)]) if positions is None else positions
        )
        middle = np.full(count, float(1 << field.bits - 1))
        decoder = make_decoder(decoder, Sources(np.asarray(places, float), middle))
    elif positions is not None:
        raise ValueError("a decoder object has its positions already")
    return decoder.decode(equations, generation)
