"""Every scenario key, with its default, its range and the line that documents it.

Times are signal seconds and distances are metres. TOML has no null, so "none" stands for it.
"""

from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    field_validator,
    model_serializer,
    model_validator,
)

from gfcore.clustering import MAX_CLUSTER
from gfcore.decoders import DECODERS
from gfcore.decoders.mle import MAX_CANDIDATES
from gfcore.rlnc import DEFAULT_DENSITY
from launch.errors import suggestion
from nodes.manifest import MAX_WINDOW
from nodes.mixer import MAX_BUDGET
from nodes.signals.settings import SourceSettings


def _known_decoder(name: str) -> str:
    if name not in DECODERS:
        raise ValueError(f"must be one of {', '.join(DECODERS)}{suggestion(name, DECODERS)}")
    return name


Share: TypeAlias = Annotated[float, Field(ge=0, le=1)]
Seconds: TypeAlias = Annotated[float, Field(ge=0, le=1e7)]
Positive: TypeAlias = Annotated[float, Field(gt=0, le=1e9)]
Metres: TypeAlias = Annotated[float, Field(ge=-1e9, le=1e9)]
Budget: TypeAlias = Annotated[int, Field(ge=0, le=MAX_BUDGET)]
Bytes: TypeAlias = Annotated[int, Field(ge=0, le=1 << 30)]
Redundancy: TypeAlias = Annotated[float, Field(ge=0, le=50)]
Rank: TypeAlias = Annotated[int, Field(ge=0)]
Pair: TypeAlias = Annotated[list[float], Field(min_length=2, max_length=2)]
#: Short enough to be a file name in any script.
Name: TypeAlias = Annotated[str, Field(min_length=1, max_length=50)]
Names: TypeAlias = str | list[str]
DecoderName: TypeAlias = Annotated[str, AfterValidator(_known_decoder)]


def key(default: Any, description: str, **checks: Any) -> Any:
    return Field(default, description=description, **checks)


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _none_is_null(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        return {name: None if value == "none" else value for name, value in data.items()}

    def under(self, entry: BaseModel | None) -> Self:
        """These keys, with those of them that an entry writes laid over."""
        written = entry.model_fields_set & set(type(self).model_fields) if entry else ()
        return self.model_copy(update={name: getattr(entry, name) for name in written})


class Entry(Table):
    """An entry of a list, in which only the keys that are written count."""

    @model_serializer(mode="wrap")
    def _only_written(self, serialise: SerializerFunctionWrapHandler) -> dict[str, Any]:
        fields = type(self).model_fields
        written = self.model_fields_set | {fields[name].alias for name in self.model_fields_set}
        return {name: value for name, value in serialise(self).items() if name in written}


class Alignment(Table):
    """A time shift and gain per sensor, applied before coding and undone after."""

    shifts: dict[str, Annotated[float, Field(ge=-1e7, le=1e7)]] = key(
        {}, "Seconds by which each named sensor sees the signal late."
    )
    gains: dict[str, Positive] = key({}, "A factor for each named sensor.")
    back_azimuth: float | None = key(
        None, "Take shifts from a plane wave that comes from here, in degrees from north."
    )
    velocity: Positive | None = key(None, "That wave's apparent velocity, in m/s.")
    calibration: Pair | None = key(
        None, "Measure shifts and gains on this stretch: [from, to] in seconds from the start."
    )
    max_shift: Seconds = key(1.0, "The largest shift that calibration looks for.")


class Coding(Table):
    """How samples become symbols, and how those are mixed."""

    field: Literal["prime", "binary"] = key(
        "prime", '"binary": GF(2^r). "prime": GF(p), the least prime above 2^r.'
    )
    bits: Annotated[int, Field(ge=1, le=32)] | None = key(
        None,
        "The quantiser's bits; r = bits - discard_bits. "
        'By default 10; 8 for video; with "counts", as many as the data need.',
    )
    discard_bits: int = key(0, "The lowest bits, which are dropped: the paper's z.", ge=0, le=31)
    range: Literal["peak", "counts"] | Pair | None = key(
        None,
        '"peak": means removed, one gain for all, no clipping. [lo, hi]: round and clip. '
        '"counts": whole numbers unscaled, lossless. By default "peak"; [0, 255] for video.',
    )
    window: Annotated[int, Field(ge=1, le=MAX_WINDOW)] | None = key(
        None, "Samples in a generation, by default 300; frames for video, by default 3."
    )
    polynomial: Annotated[int, Field(ge=2)] | None = key(
        None, "A binary field's irreducible polynomial, such as 0x11B; by default a primitive one."
    )
    scheme: Literal["dense", "sparse", "systematic", "uncoded", "compressed"] = key(
        "dense", '"dense", "sparse" or "systematic" RLNC, "uncoded", or "compressed" then coded.'
    )
    density: float = key(
        DEFAULT_DENSITY, 'The share of rows in each mix under "sparse".', gt=0, le=1
    )
    cluster_size: int = key(
        MAX_CLUSTER, "The most sensors that are mixed together.", ge=1, le=MAX_CLUSTER
    )
    patch: int = key(16, "The side of a video patch, in pixels.", ge=1, le=256)
    motion: bool = key(True, "Whether a camera sends motion vectors.")


class LinkKeys(Table):
    loss: Share = key(0.0, "The mean share of packets lost.")
    burst: Annotated[float, Field(ge=1)] | None = key(
        None, "The mean length of a run of losses (Gilbert-Elliott); by default independent loss."
    )
    trace: str | None = key(None, "A file of 0 and 1 (lost), replayed in a cycle in place of loss.")
    delay: Seconds = key(0.0, "The delay of each packet.")
    jitter: Seconds = key(0.0, "Delays are uniform in delay ± jitter; order is kept.")
    rate: Annotated[float, Field(ge=0)] | None = key(None, "Bits a second; by default no limit.")
    queue: int = key(100, "Packets that may wait under a rate limit.", ge=0, le=1_000_000)
    duplicate: Share = key(0.0, "The share of packets delivered twice.")
    reorder: Share = key(0.0, "The share of packets held back, so that later ones overtake.")
    reorder_delay: Seconds = key(0.1, "How long those are held back.")
    corrupt: Share = key(0.0, "The share of packets with one bit flipped.")
    cut: bool = key(False, "Whether the link passes nothing.")


class LinkEntry(Entry, LinkKeys):
    """Links to make, in an explicit topology, or to change. It also takes every link key."""

    senders: Names = key("*", "The sending nodes.", alias="from")
    receivers: Names = key("*", "The hearing nodes.", alias="to")
    both_ways: bool = key(False, "Whether the opposite direction is meant too.")


class Event(LinkEntry):
    """Something that happens in mid-run. A "link" event takes the keys of a link entry."""

    at: Seconds = key(0.0, "When.")
    action: Literal["link", "partition", "heal", "kill", "restart", "restart_broker"] = key(
        "link", '"link", "partition", "heal", "kill", "restart" or "restart_broker".'
    )
    nodes: Names = key([], "The nodes to kill, to restart, or to cut off from all others.")
    down: Seconds = key(1.0, "How long the broker stays away.")


class SensorKeys(Table):
    """What sensors send."""

    repeats: int = key(1, "How many times a sensor sends its own window.", ge=1, le=100)
    budget: Budget | None = key(
        None,
        "Mixes that a sensor sends of what it overhears; by default one, and one for each "
        "sensor that it relays. For a camera, packets for each patch; by default one a frame.",
    )


class RelayKeys(Table):
    """What relays send, for each cluster and generation."""

    budget: Budget | None = key(
        None, "Packets; by default the highest rank that can reach it, times 1 + redundancy."
    )
    redundancy: Redundancy = key(0.0, "Extra packets, as a share of the rank that can reach it.")
    budget_bytes: Bytes | None = key(None, "Bytes, headers included: it sends as many as fit.")
    hold: Annotated[float, Field(gt=0, le=1e7)] | None = key(
        None, "How long a hop waits for missing packets; by default an even share of the timeout."
    )


class ReceiverKeys(Table):
    """How receivers decode."""

    decoder: DecoderName = key("model", '"exact", "similarity" (the paper\'s), "mle" or "model".')
    timeout: Seconds = key(2.0, "How long after a window's end it decodes what it has.")
    max_rank: Rank | None = key(None, "Keep only the first K innovative packets.")
    max_candidates: int = key(
        MAX_CANDIDATES, 'The largest solution set that "mle" will list.', ge=1, le=1 << 26
    )


class NodeEntry(Entry, SensorKeys, RelayKeys, ReceiverKeys):
    """A relay or receiver to add, or settings for one node. It takes the keys of its role."""

    name: Name = key("receiver", "The node's name.")
    role: Literal["sensor", "relay", "receiver"] | None = key(
        None, '"relay" or "receiver" adds the node. Sensors come from the recording.'
    )
    x: Metres | None = key(None, "Its position, east.")
    y: Metres | None = key(None, "Its position, north.")


class Network(LinkKeys):
    """The topology, and the link keys that hold on every link unless it says otherwise."""

    topology: str = key(
        "star",
        '"star": sensors, one relay, a receiver. "mesh": by radio range. "explicit": listed.',
    )
    receivers: int = key(1, "How many receivers there are, if none is listed.", ge=1, le=64)
    relays: list[Annotated[int, Field(ge=1, le=1024)]] | None = key(
        None,
        "Relays in each hop of a mesh, if none is listed; by default one for every 10 sensors, "
        "then one for every 30.",
        min_length=1,
        max_length=32,
    )
    radio_range: Annotated[float, Field(ge=0)] | None = key(
        None, "How far a sensor is heard in a mesh; by default a little past its own relay."
    )
    relay_range: Annotated[float, Field(ge=0)] | None = key(
        None, "How far a relay is heard in a mesh; by default well past the next hop."
    )
    nodes: list[NodeEntry] = key([], "See [[network.nodes]].", max_length=8192)
    links: list[LinkEntry] = key([], "See [[network.links]].")


class Runtime(Table):
    """How nodes are laid on processes."""

    nodes_per_process: Annotated[int, Field(ge=1, le=256)] | None = key(
        None, "Sensors or relays in a process; by default 1 up to 64 nodes, and 32 above."
    )


class Report(Table):
    """What report.html holds."""

    compare: bool = key(True, "Whether to decode the same packets with every other decoder too.")


class Scenario(Table):
    seed: int = key(1, "Seeds all coefficients and links.", ge=0, lt=1 << 63)
    speed: Annotated[float, Field(ge=1e-6, le=1e6)] | None = key(
        None, "Signal seconds per wall-clock second; by default 10, or less for heavy traffic."
    )
    run_id: Name | None = key(
        None, 'The run\'s name in topics and packets; by default random, and "lab" in lab mode.'
    )
    source: SourceSettings = SourceSettings()
    alignment: Alignment = Alignment()
    coding: Coding = Coding()
    network: Network = Network()
    sensor: SensorKeys = SensorKeys()
    relay: RelayKeys = RelayKeys()
    receiver: ReceiverKeys = ReceiverKeys()
    runtime: Runtime = Runtime()
    report: Report = Report()
    timeline: list[Event] = key([], "See [[timeline]].", max_length=10_000)

    @field_validator("run_id")
    @classmethod
    def _printable(cls, name: str | None) -> str | None:
        if name is not None and not name.isprintable():
            raise ValueError("must be printable text")
        return name

    def as_data(self) -> dict[str, Any]:
        """Plain data that validates into an equal scenario."""
        return self.model_dump(mode="json", by_alias=True)
