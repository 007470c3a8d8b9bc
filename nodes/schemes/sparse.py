"""Sparse RLNC."""

from gfcore.rlnc import Mixing
from nodes.schemes.base import Scheme


class Sparse(Scheme):
    """Every packet mixes a random `density` share of the rows that its sender holds."""

    mixing = Mixing.SPARSE
    repairs_plainly = True
