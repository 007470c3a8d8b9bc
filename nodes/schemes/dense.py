"""Dense RLNC, as in the paper."""

from nodes.schemes.base import Scheme


class Dense(Scheme):
    """Every packet is a uniformly random mix of all that its sender holds."""

    rateless = True
