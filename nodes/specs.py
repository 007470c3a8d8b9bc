"""What one node is told before it starts. Times are in signal seconds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from broker.links import LinkSpec
from gfcore.rlnc import DEFAULT_DENSITY


class Role(StrEnum):
    SENSOR = "sensor"
    RELAY = "relay"
    RECEIVER = "receiver"


class Scheme(StrEnum):
    """What the network does with the windows that it carries."""

    DENSE = "dense"
    SPARSE = "sparse"
    SYSTEMATIC = "systematic"
    #: No mixing: each window is forwarded as it comes, and spare budget repeats them.
    UNCODED = "uncoded"
    #: Each window is compressed without loss at its sensor, and then mixed densely.
    COMPRESSED = "compressed"


@dataclass(frozen=True)
class SendSpec:
    """How a node mixes and sends what it holds. Budgets are for one cluster and generation."""

    scheme: Scheme = Scheme.DENSE
    density: float = DEFAULT_DENSITY
    #: Packets; by default the highest rank that can reach the node, times 1 + `redundancy`.
    budget: int | None = None
    redundancy: float = 0.0
    #: Bytes, headers included. If set, the node sends as many packets as fit.
    budget_bytes: int | None = None
    #: Whether to send before the deadline once nothing more can be learnt.
    eager: bool = True

    def packets(self, rank: int) -> int:
        """The packet budget of a node that `rank` equations can reach."""
        if self.budget is not None:
            return self.budget
        return math.ceil(round(rank * (1 + self.redundancy), 9))


@dataclass(frozen=True)
class DecodeSpec:
    """How a receiver decodes."""

    decoder: str = "model"
    timeout: float = 2.0
    max_rank: int | None = None
    max_candidates: int | None = None


@dataclass(frozen=True)
class Neighbour:
    """A node that this one hears, and the link from it."""

    link: LinkSpec = field(default_factory=LinkSpec)
    #: The latest that it sends a generation, after the window's end.
    wait: float = 0.0
    #: The link's later settings, each with the time it takes effect, in order.
    changes: tuple[tuple[float, LinkSpec], ...] = ()


@dataclass(frozen=True)
class Life:
    """A stretch from a node's start or restart to its kill. It does nothing outside it."""

    since: float = 0.0
    until: float = math.inf


@dataclass(frozen=True)
class NodeSpec:
    name: str
    role: Role
    seed: int = 0
    hears: Mapping[str, Neighbour] = field(default_factory=dict)
    #: The deadline of a generation, after its window's end.
    wait: float = 0.0
    #: For each cluster that it carries, the highest rank that can reach it.
    reach: Mapping[int, int] = field(default_factory=dict)
    send: SendSpec = SendSpec()
    decode: DecodeSpec = DecodeSpec()
    #: How many times a sensor sends its own window.
    repeats: int = 1
