"""Random linear network coding: drawing coefficients, encoding and recoding."""

from enum import StrEnum

import numpy as np
from numpy.typing import ArrayLike

from gfcore.arrays import Symbols
from gfcore.digest import Digest
from gfcore.elimination import Basis, rank_of
from gfcore.fields import Field

DEFAULT_DENSITY = 0.3


class Mixing(StrEnum):
    """How coefficients are drawn."""

    #: Uniform over the field, as in the paper.
    DENSE = "dense"
    #: Non-zero with probability `density`, and at least one in every row.
    SPARSE = "sparse"
    #: Each source once on its own, then dense rows.
    SYSTEMATIC = "systematic"


def draw_coefficients(
    field: Field,
    rng: np.random.Generator,
    rows: int,
    sources: int,
    mixing: Mixing = Mixing.DENSE,
    density: float = DEFAULT_DENSITY,
) -> Symbols:
    """Draw a (rows, sources) coefficient matrix. Its rows may be dependent."""
    if mixing is Mixing.DENSE:
        return field.random(rng, (rows, sources))
    mixing = Mixing(mixing)
    if mixing is Mixing.SPARSE:
        used = rng.random((rows, sources)) < density
        empty = np.flatnonzero(~used.any(axis=1))
        used[empty, rng.integers(0, sources, len(empty))] = True
        return (rng.integers(1, field.order, used.shape) * used).astype(field.dtype)
    matrix = field.random(rng, (rows, sources))
    if mixing is Mixing.SYSTEMATIC:
        matrix[:sources] = np.eye(min(rows, sources), sources, dtype=field.dtype)
    return matrix


def draw_independent(
    field: Field,
    rng: np.random.Generator,
    rows: int,
    sources: int,
    mixing: Mixing = Mixing.DENSE,
    density: float = DEFAULT_DENSITY,
) -> Symbols:
    """Like `draw_coefficients`, but the first min(rows, sources) rows are independent.

    A sender can see that a row would tell nobody anything new, and draws it again.
    """
    matrix = draw_coefficients(field, rng, rows, sources, mixing, density)
    leading = matrix[:sources]
    if rank_of(field, leading) < len(leading):
        basis, no_body = Basis(field, sources, 0), np.zeros(0, field.dtype)
        for row in leading:
            while not basis.add(row, no_body):
                row[:] = draw_coefficients(field, rng, 1, sources, mixing, density)[0]
                # A fully dense binary row has one possible value; this makes every row possible.
                row[rng.integers(sources)] = rng.integers(field.order)
    return matrix


def encode(
    field: Field, coefficients: ArrayLike, windows: ArrayLike, digest: Digest | None = None
) -> Symbols:
    """Mix (N, L) windows by (K, N) coefficients into K coded rows, digest included."""
    symbols = field.symbols(windows)
    if symbols.ndim != 2:
        raise ValueError(f"windows must have the shape (sources, samples), not {symbols.shape}")
    return field.matmul(field.symbols(coefficients), (digest or Digest()).append(field, symbols))


def recode(
    basis: Basis,
    rng: np.random.Generator,
    rows: int,
    mixing: Mixing = Mixing.DENSE,
    density: float = DEFAULT_DENSITY,
) -> tuple[Symbols, Symbols]:
    """Make new rows in the span of `basis`, at any rank from 1: (rows, N) and (rows, width)."""
    if basis.rank == 0:
        raise ValueError("an empty basis has nothing to recode")
    return basis.combine(draw_independent(basis.field, rng, rows, basis.rank, mixing, density))
