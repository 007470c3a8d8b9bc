"""Finite fields behind one interface."""

from functools import lru_cache

from gfcore.fields.base import Field
from gfcore.fields.binary import BinaryField
from gfcore.fields.prime import PrimeField

__all__ = ["BinaryField", "Field", "PrimeField", "make_field"]


@lru_cache(maxsize=64)
def make_field(kind: str, bits: int, polynomial: int | None = None) -> Field:
    """Return GF(2^bits) for "binary", or GF(p) with the least p above 2^bits for "prime".

    >>> make_field("prime", 10), make_field("binary", 8)
    (GF(1031), GF(2^8))
    """
    if kind == "binary":
        return BinaryField(bits, polynomial)
    if kind != "prime":
        raise ValueError(f'a field is "binary" or "prime", not "{kind}"')
    if polynomial is not None:
        raise ValueError("only a binary field has a polynomial")
    return PrimeField(bits)
