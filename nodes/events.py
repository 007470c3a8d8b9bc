"""What comes out of a node, for whoever drives it."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import TypeAlias

from nodes.buffer import Buffer


@dataclass(frozen=True, slots=True)
class Feedback:
    """A report to publish on the node's feedback topic."""

    data: bytes


@dataclass(frozen=True, slots=True)
class AirRequest:
    """Bytes for the air, to publish on the node's radio topic."""

    data: bytes


@dataclass(frozen=True, slots=True)
class AirWord:
    """Bytes from the air, to publish on a node's air topic."""

    node: str
    data: bytes


@dataclass(frozen=True, slots=True)
class Heard:
    """Bytes that reached a receiver, valid or not: a record for its capture."""

    time: float
    data: bytes


@dataclass(frozen=True, slots=True)
class Settled:
    """A receiver learnt that a generation had decoded bit for bit at `rank`: for its capture.

    Decoding takes real time, so only the capture can tell a replay when that was.
    """

    time: float
    cluster: int
    generation: int
    rank: int


class Stage(Enum):
    """Why a receiver releases a generation. Each is released as `FINAL` once, and last."""

    #: To see whether this rank is enough already. Only a bit-exact answer counts.
    TRIAL = auto()
    #: As the best that there is, while backfill may still improve it.
    INTERIM = auto()
    FINAL = auto()


@dataclass(frozen=True)
class ReadyGeneration:
    """All that arrived of the clusters that are decoded together."""

    generation: int
    #: When it reached this rank, or its deadline.
    time: float
    buffers: Mapping[int, Buffer]
    stage: Stage = Stage.FINAL


#: Bytes are a packet to publish.
Event: TypeAlias = bytes | Feedback | AirRequest | AirWord | Heard | Settled | ReadyGeneration
