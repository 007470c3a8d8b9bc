"""Systematic RLNC."""

from gfcore.rlnc import Mixing
from nodes.schemes.base import Scheme


class Systematic(Scheme):
    """Each row that the sender holds goes once as it is, and dense mixes follow."""

    mixing = Mixing.SYSTEMATIC
    repairs_plainly = True
