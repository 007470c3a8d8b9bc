"""What one node is told before it starts. Times are in signal seconds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from broker.links import LinkSpec, RadioSpec
from gfcore.decoders.mle import MAX_CANDIDATES
from gfcore.rlnc import DEFAULT_DENSITY

#: The most packets that one node sends for one cluster's generation.
MAX_BUDGET = 4096
DEFAULT_KEEP_BYTES = 64 << 20


class Role(StrEnum):
    SENSOR = "sensor"
    RELAY = "relay"
    RECEIVER = "receiver"


@dataclass(frozen=True)
class SendSpec:
    """How a node codes and sends what it holds. Budgets are for one cluster and generation."""

    #: A name in `nodes.schemes.SCHEMES`.
    scheme: str = "dense"
    density: float = DEFAULT_DENSITY
    #: Packets; by default the highest rank that can reach the node, times 1 + `redundancy`.
    budget: int | None = None
    redundancy: float = 0.0
    #: Bytes, headers included. If set, the node sends as many packets as fit.
    budget_bytes: int | None = None
    #: Whether to send before the deadline once nothing more can be learnt.
    eager: bool = True
    #: Whether a coded packet that depends on the node's earlier ones is drawn again.
    redraw: bool = True
    #: Whether no next hop has another sender, so that rows sent as they are cannot come twice.
    alone: bool = False
    #: Under feedback, the most memory that generations kept for repair may take.
    keep_bytes: int = DEFAULT_KEEP_BYTES
    #: The keyword arguments of `scheme`.
    scheme_options: Mapping[str, Any] = field(default_factory=dict, hash=False)

    def packets(self, rank: int) -> int:
        """The packet budget of a node that `rank` equations can reach."""
        if self.budget is not None:
            return self.budget
        return math.ceil(round(rank * (1 + self.redundancy), 9))


class DecodeSpec(BaseModel):
    """A receiver's settings: the scenario's `[receiver]`, and what a capture records of it."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    decoder: str = Field(
        default="model",
        max_length=200,
        description='"exact", "similarity" (the paper\'s), "mle", "model", or a plug-in\'s name. '
        'The scheme "layered" needs none.',
    )
    timeout: float = Field(
        default=2.0,
        ge=0,
        le=1e7,
        description="How long after a window's end a receiver decodes the packets that it has.",
    )
    max_rank: Annotated[int, Field(ge=0)] | None = Field(
        default=None, description="Keep only this many innovative packets of each generation."
    )
    max_candidates: int = Field(
        default=MAX_CANDIDATES,
        ge=1,
        le=1 << 26,
        description='The largest solution set that "mle" will list.',
    )
    options: dict[str, bool | int | float | str] = Field(
        default={}, description="Keyword arguments for a decoder of your own."
    )
    backfill: float = Field(
        default=0.0,
        ge=0,
        le=1e7,
        description="How long after the timeout a receiver goes on improving a window with late "
        "packets.",
    )
    seedlink: str | int | None = Field(
        default=None,
        description="Serve the decoded streams over SeedLink at HOST:PORT, or at a loopback port.",
    )
    in_order: bool = Field(
        default=False,
        description="Whether SeedLink serves each stream in time order and each window once, as "
        "SeisComP needs. A window then waits until those before it are bit-exact or final.",
    )
    capture_limit: Annotated[float, Field(gt=0, le=1e9)] | None = Field(
        default=None,
        description="The megabytes that a receiver's capture may take before its oldest part is "
        "deleted; by default 1024 for live sources, and no limit for recordings.",
    )
    integer_gain: Annotated[float, Field(gt=0, le=1e300)] | None = Field(
        default=None,
        description="Multiply the output samples by this and round them to integers, for viewers "
        "that cannot read floats.",
    )

    @property
    def decoder_options(self) -> dict[str, object]:
        return {"max_candidates": self.max_candidates, **self.options}


@dataclass(frozen=True)
class LinkPlan:
    """One direction of a link through the whole run. Only a node's transport may read it."""

    link: LinkSpec = field(default_factory=LinkSpec)
    #: Its later settings, each with the time it takes effect, in order.
    changes: tuple[tuple[float, LinkSpec], ...] = ()


@dataclass(frozen=True)
class Neighbour:
    """A node at the other end of a link: a sender to this one, or a next hop."""

    #: The link that carries data, and under feedback the one that carries reports.
    forward: LinkPlan = LinkPlan()
    reverse: LinkPlan = LinkPlan()
    #: The neighbour's own `NodeSpec.wait`.
    wait: float = 0.0
    #: Under feedback, whether the link is a step towards a receiver. Others carry only detours.
    nearer: bool = True
    #: Whether all that it sends queues for one radio, and so may leave long after its slot.
    shared_radio: bool = False
    #: The neighbour's own `NodeSpec.offset`.
    offset: float = 0.0
    #: Under feedback, how many other senders contend for the link's next hop.
    rivals: int = 0


@dataclass(frozen=True)
class Attachment:
    """How a node is on shared channels. A channel of None stands for its links without a MAC."""

    #: By channel: the nodes that get its packets, and those that get its reports.
    next_hops: Mapping[int | None, tuple[str, ...]]
    senders: Mapping[int | None, tuple[str, ...]]
    #: For each channel on which it has a radio, how many packets may wait there.
    queues: Mapping[int, int]
    #: The bytes of a packet that one frame holds, and the radio of its links without a MAC.
    frame_size: int | None = None
    other_radio: RadioSpec | None = None


@dataclass(frozen=True)
class FeedbackSpec:
    """The times by which all nodes of a network with feedback go, after a generation is due."""

    #: The earliest release at any receiver, and the latest drop.
    timeout: float = 2.0
    keep: float = 2.0
    #: Whether sensors take turns to send their windows.
    staggered: bool = False

    @property
    def detour(self) -> float:
        """When a window that is still needed goes by every link that there is."""
        return min(3 * self.timeout, (self.timeout + self.keep) / 2)


@dataclass(frozen=True)
class Slot:
    """A transmission slot: one of the times at which a node codes all it holds of a generation."""

    #: After the generation is due.
    wait: float
    #: For each cluster, the highest rank that the node can hold by then.
    reach: Mapping[int, int]
    #: For each cluster, the packets of this slot; None for all that is left of the budget.
    packets: Mapping[int, int] | None = None


@dataclass(frozen=True)
class Incarnation:
    """A stretch from a node's start or restart to its kill. It does nothing outside it."""

    since: float = 0.0
    until: float = math.inf


@dataclass(frozen=True)
class NodeSpec:
    name: str
    role: Role
    seed: int = 0
    senders: Mapping[str, Neighbour] = field(default_factory=dict)
    #: The deadline of a generation, after it is due: a sender's last slot.
    wait: float = 0.0
    #: For each cluster that it carries, the highest rank that can reach it.
    reach: Mapping[int, int] = field(default_factory=dict)
    send: SendSpec = SendSpec()
    decode: DecodeSpec = field(default_factory=DecodeSpec)
    #: How many times a sensor sends its own window.
    repeats: int = 1
    #: How long after it is due a sensor takes its window, so that sensors do not send together.
    offset: float = 0.0
    #: How much later than usual it sends a recording's last generation, so as to keep its turn.
    last_lag: float = 0.0
    #: In order of time. Without any, a sender has one slot, at `wait`.
    slots: tuple[Slot, ...] = ()
    #: The one radio through which all that it sends must pass, if that has a rate.
    radio: RadioSpec | None = None
    #: Set for every node of a network with feedback, as `next_hops` is for those that send.
    feedback: FeedbackSpec | None = None
    next_hops: Mapping[str, Neighbour] = field(default_factory=dict)
    #: Set for a node that has any link with a MAC.
    air: Attachment | None = None
