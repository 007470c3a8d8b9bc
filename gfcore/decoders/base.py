"""What a decoder is given and what it returns. Only the digest grants `exact` or `verified`."""

from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from gfcore.arrays import Floats, Ints, Mask, Symbols
from gfcore.digest import Digest, digest_length
from gfcore.elimination import Basis
from gfcore.fields import Field


class Status(StrEnum):
    """What is promised of one source's window."""

    #: Solved by elimination, and the digest matches: these are the symbols that were sent.
    EXACT = "exact"
    #: Recovered below full rank, and the digest matches: these too were sent.
    VERIFIED = "verified"
    #: An approximation.
    ESTIMATED = "estimated"
    #: No output.
    LOST = "lost"

    @property
    def bit_exact(self) -> bool:
        return self in _BIT_EXACT


_BIT_EXACT = Status.EXACT, Status.VERIFIED


class SearchTooLargeError(ValueError):
    """An exhaustive decoder was given more candidates than it will list."""


@dataclass(frozen=True)
class Sources:
    """All that a decoder knows of its N sources before any packet arrives."""

    #: Where the sensors stand, in metres: (N, 2).
    positions: Floats
    #: Each source's long-run mean, in symbols: (N,).
    centres: Floats
    #: Set if the sensors keep their symbols about the centres with this deviation, and send them
    #: in no order that could be forecast, as under an adaptive range.
    spread: float | None = None

    def __post_init__(self) -> None:
        for name in ("positions", "centres"):
            object.__setattr__(self, name, np.asarray(getattr(self, name), float))
        if self.centres.ndim != 1 or self.positions.shape != (len(self.centres), 2):
            raise ValueError(
                "centres (N,) need positions (N, 2), "
                f"not {self.centres.shape} and {self.positions.shape}"
            )
        if not (np.isfinite(self.positions).all() and np.isfinite(self.centres).all()):
            raise ValueError("positions and centres must be finite")


@dataclass(frozen=True)
class Equations:
    """One generation's K innovative rows, in reduced row echelon form."""

    field: Field
    #: (K, N)
    coefficients: Symbols
    #: (K, L)
    payload: Symbols
    #: (K, digest_length(field))
    coded_digests: Symbols
    digest: Digest

    @classmethod
    def from_basis(cls, basis: Basis, digest: Digest) -> Self:
        """Read a basis whose bodies are a payload followed by its coded digest."""
        coefficients, bodies = basis.reduced()
        length = basis.width - digest_length(basis.field)
        if length < 1:
            raise ValueError("coded rows are too short to hold samples and a digest")
        payload = np.ascontiguousarray(bodies[:, :length])
        return cls(basis.field, coefficients, payload, bodies[:, length:], digest)

    @property
    def rank(self) -> int:
        return int(self.coefficients.shape[0])

    @property
    def sources(self) -> int:
        return int(self.coefficients.shape[1])

    @property
    def length(self) -> int:
        return int(self.payload.shape[1])

    @cached_property
    def pivots(self) -> Ints:
        """The leading source of each row: (K,)."""
        return np.asarray((self.coefficients != 0).argmax(axis=1), np.int64)

    @cached_property
    def heard(self) -> Mask:
        """Which sources take part in some equation: (N,)."""
        return np.asarray(self.coefficients.any(axis=0))

    @cached_property
    def solved(self) -> Mask:
        """Which sources stand alone in a row, whatever their digest says: (N,)."""
        solved = np.zeros(self.sources, bool)
        solved[self.pivots[(self.coefficients != 0).sum(axis=1) == 1]] = True
        return solved

    def solved_part(self) -> Self:
        """Only the rows in which a source stands alone."""
        rows = self.solved[self.pivots]
        if rows.all():
            return self
        return replace(
            self,
            coefficients=self.coefficients[rows],
            payload=self.payload[rows],
            coded_digests=self.coded_digests[rows],
        )

    def particular(self) -> Symbols:
        """The solution whose free sources are zero, so right for the solved ones: (N, L)."""
        windows = np.zeros((self.sources, self.length), self.field.dtype)
        windows[self.pivots] = self.payload
        return windows

    def vouched(self, candidate: Symbols, among: Mask | None = None) -> Mask:
        """Which sources of an (N, L) candidate a row's coded digest vouches for: (N,).

        Only rows that lie wholly within `among` are checked.
        """
        used = self.coefficients != 0
        rows = slice(None) if among is None else ~used[:, ~among].any(axis=1)
        used = used[rows]
        digests = self.digest.of_rows(self.field, candidate, used.any(axis=0).nonzero()[0].tolist())
        mixed = self.field.matmul(self.coefficients[rows], digests)
        passed = (mixed == self.coded_digests[rows]).all(axis=1)
        return np.asarray(used[passed].any(axis=0))


@dataclass(frozen=True)
class Decoded:
    """A decoder's answer for one generation."""

    #: (N, L), in symbols: whole numbers if bit-exact, any number if estimated, NaN if lost.
    samples: Floats
    status: tuple[Status, ...]
    #: Why the decoder fell short, if it can tell: "singular", say.
    remark: str = ""

    @classmethod
    def judged(
        cls,
        equations: Equations,
        candidate: Symbols,
        estimate: Floats | None = None,
        remark: str = "",
    ) -> Self:
        """Keep the sources of `candidate` that the digest vouches for; `estimate` the others.

        Both are (N, L). A source is lost if there is no estimate or its row holds NaN.
        """
        vouched = equations.vouched(candidate)
        samples = np.full(candidate.shape, np.nan) if estimate is None else estimate.astype(float)
        samples[vouched] = candidate[vouched]
        lost = np.isnan(samples).any(axis=1)
        samples[lost] = np.nan
        status = [Status.LOST if gone else Status.ESTIMATED for gone in lost.tolist()]
        for source in vouched.nonzero()[0].tolist():
            status[source] = Status.EXACT if equations.solved[source] else Status.VERIFIED
        return cls(samples, tuple(status), remark)


class Decoder(Protocol):
    """Decodes the generations of one cluster. It is built from `Sources`, and may learn."""

    def decode(self, equations: Equations, generation: int) -> Decoded:
        """Decode one generation. They may come out of order, and some may never come."""
        ...
