"""What passes between the launcher and its workers. Packets never do: they take the broker."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple, Protocol

from broker.endpoint import Credentials, Endpoint
from gfcore.arrays import Floats
from gfcore.decoders.base import Status
from launch.results.folder import RunFolder
from launch.results.traffic import Outage
from nodes.clock import Pace
from nodes.media import Signal
from nodes.seedlink.address import Address
from nodes.specs import Life, NodeSpec
from nodes.tally import Tally
from nodes.wire.manifest import Manifest


class Signals(Protocol):
    """Where a worker's sensors read their samples, which scoring takes for the original."""

    @property
    def clipped(self) -> int | None: ...

    def signal(self, sensor: str) -> Signal: ...

    def windows(self, cluster: int, generation: int) -> Floats: ...


@dataclass(frozen=True)
class Setting:
    """What all workers of one launcher share."""

    run: str
    manifest: Manifest
    endpoint: Endpoint
    folder: RunFolder | None
    signals: Signals | None
    credentials: Mapping[str, Credentials | None] = field(default_factory=dict)
    #: A broker's ACL denies in silence, so on one that is not ours every topic is tried first.
    probe: bool = False
    #: Where receivers serve SeedLink.
    outlets: Mapping[str, Address] = field(default_factory=dict)


@dataclass(frozen=True)
class Job:
    specs: tuple[NodeSpec, ...]
    life: Life
    sequence: int
    pace: Pace | None


class Order(Enum):
    PROBE = auto()
    REPORT = auto()
    STOP = auto()


@dataclass
class News:
    """All that a worker has yet to be told. It piles up here while the worker is not reading."""

    pace: Pace | None = None
    #: Its sensors for which a live window is ready.
    ready: set[str] = field(default_factory=set)
    orders: set[Order] = field(default_factory=set)

    def __bool__(self) -> bool:
        return bool(self.pace or self.ready or self.orders)


@dataclass(frozen=True)
class Progress:
    """How far a worker is. It is sent whenever it changes."""

    subscribed: bool = False
    finished: bool = False
    decoded: Counter[Status] = field(default_factory=Counter)
    #: Generations that wait for the decoder.
    undecoded: int = 0
    #: Whether any of its nodes is without the broker.
    cut_off: bool = False
    #: Where its receiver serves SeedLink.
    serving: str | None = None
    #: The first kernel that it had to compile or load while the clock ran.
    late_kernel: str | None = None


class Unheard(NamedTuple):
    """A neighbour's topic on which nothing has come yet, not even a probe."""

    speaker: str
    hearer: str
    topic: str


@dataclass(frozen=True)
class Account:
    """A worker's counts. They are sent when asked for, and as its last word."""

    tallies: dict[str, Tally] = field(default_factory=dict)
    unheard: tuple[Unheard, ...] = ()
    outages: tuple[Outage, ...] = ()
    #: The worker is about to stop, or to be killed as the timeline says.
    final: bool = False
