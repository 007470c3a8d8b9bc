"""Ordinary RLNC: the sources that elimination solves, and nothing else."""

from gfcore.decoders.base import Decoded, Equations, Sources


class ExactDecoder:
    """Returns solved sources whose digest matches; all others are lost."""

    def __init__(self, sources: Sources) -> None:
        del sources

    def decode(self, equations: Equations, generation: int) -> Decoded:
        return Decoded.judged(equations.solved_part(), equations.particular())
