"""Store and forward, for comparing recoding with end-to-end coding."""

from nodes.buffer import Buffer
from nodes.schemes.base import Draw, Scheme
from nodes.specs import MAX_BUDGET, SendSpec
from nodes.wire.messages import Fate, Row


class Forward(Scheme):
    """Each packet is passed on once as it came, innovative or not, and nothing is added."""

    forwards = frozenset({Fate.INNOVATIVE, Fate.REDUNDANT})
    repairs_plainly = True
    repairs_by_mixing = False
    # A camera hears nothing, so it would send nothing.
    media = ("waveforms",)

    def budget(self, send: SendSpec, rank: int) -> int:
        return MAX_BUDGET if send.budget is None else send.budget

    def mix(self, buffer: Buffer, draw: Draw) -> list[tuple[Row, ...]]:
        return []
