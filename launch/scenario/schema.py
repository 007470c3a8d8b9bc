"""A whole scenario: every key, with its default, its range and the sentence that documents it.

Each class is one table of the TOML file. Times are signal seconds, and distances are metres. The
descriptions are shown to users: in docs/scenario.md, in the file that `init` writes, and in the
note on a key that has no effect.

Three groups of keys are defined beside the code that uses them, and are inherited here: those for
reading files (`SourceSettings`), for links (`LinkSpec`) and for receivers (`DecodeSpec`).
"""

from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self, TypeAlias, get_type_hints

from pydantic import (
    AfterValidator,
    Field,
    create_model,
    field_validator,
    model_validator,
)

from broker.links.spec import KEYS, LinkSpec
from gfcore.clustering import MAX_CLUSTER
from gfcore.decoders import DECODERS
from gfcore.decoders.registry import known_options
from gfcore.rlnc import DEFAULT_DENSITY
from launch.readers.recording import Recording
from launch.readers.settings import SourceSettings
from launch.readers.synthetic import Synthetic, synthesise
from launch.scenario import supplied
from launch.scenario.tables import (
    Budget,
    Bytes,
    Entry,
    Metres,
    Name,
    Names,
    Options,
    Pair,
    Positive,
    Redundancy,
    Seconds,
    Table,
    Watched,
    key,
    one_of,
)
from nodes.schemes import SCHEMES
from nodes.seedlink.address import Address
from nodes.specs import DEFAULT_KEEP_BYTES, DecodeSpec
from nodes.wire.manifest import MAX_LAYERS, MAX_SPREAD, MAX_WINDOW

if TYPE_CHECKING:
    from launch.readers.video import Clip


#: The keys that say where the signal comes from. A run has one of them.
ORIGINS = ("waveforms", "video", "synthetic", "seedlink")
#: Of a synthetic source, in Hz and seconds.
_RATE, _DURATION = 100.0, 30.0

SchemeName: TypeAlias = Annotated[str, AfterValidator(lambda name: one_of(name, SCHEMES))]
Loss: TypeAlias = Annotated[float, Field(ge=0, lt=1)]

Range: TypeAlias = Annotated[float, Field(ge=0)]


class SyntheticKeys(Watched, Synthetic):
    """The `[source.synthetic]` table."""


class Source(Watched, SourceSettings):
    """Where the signals come from, which part of them to use, and how to read them."""

    synthetic: SyntheticKeys | None = key(
        None,
        'A synthetic array in place of files: "field", "copies", or a [source.synthetic] table.',
    )
    seedlink: str | None = key(
        None,
        "A SeedLink server to take live streams from, as `host:port`; with "
        '`station = ["NET.STA", ...]` and `channel`.',
    )
    latency: Annotated[float, Field(strict=True, gt=0, le=1e7)] | None = key(
        None,
        "How long sensors wait for a live window's samples; by default the longest of 10 s, 1,500 "
        "samples, and two of the longest records expected at the start. A run prints its value.",
    )
    keep: Annotated[bool, Field(strict=True)] = key(
        True,
        "Whether live sensors store the records that they receive, in the run folder's input/.",
    )

    @field_validator("synthetic", mode="before")
    @classmethod
    def _kind_alone(cls, value: Any) -> Any:
        return {"kind": value} if isinstance(value, str) else value

    @field_validator("seedlink", mode="before")
    @classmethod
    def _address(cls, value: Any) -> Any:
        if type(value) not in (str, int):
            return value
        Address.parse(value)
        return str(value)

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        origins = [name for name in ORIGINS if getattr(self, name) is not None]
        if len(origins) > 1:
            raise ValueError(f"{origins[0]} and {origins[1]} are both set; a run has one of them")
        if self.seedlink is None and (self.latency is not None or not self.keep):
            raise ValueError("latency and keep are for live streams, and need seedlink")
        if self.synthetic is not None:
            for name, field in SourceSettings.model_fields.items():
                if name not in ("rate", "end") and getattr(self, name) != field.default:
                    raise ValueError(f"a synthetic source takes rate and end, but not {name}")
            if not isinstance(self.end, float | None):
                raise ValueError("the end of a synthetic source is its length, in seconds")
        return self

    def recording(self) -> Recording:
        """The waveforms, wherever they come from."""
        if self.synthetic is not None:
            duration = self.end if isinstance(self.end, float) else _DURATION
            return synthesise(self.synthetic, self.rate or _RATE, duration)
        # The readers are slow to import, and nodes, which are forked before this, never use them.
        from launch.readers.waveforms import read_recording, recording_from

        waveforms = supplied.find(self.waveforms)
        with supplied.as_file(self, "stations") as settings:
            if waveforms is None:
                return read_recording(settings)
            return recording_from(waveforms.data, settings)

    def clip(self) -> "Clip":
        """The video, wherever it comes from."""
        from launch.readers.video import read_clip

        with supplied.as_file(self, "video") as settings:
            return read_clip(settings)


class Alignment(Watched, Table):
    """A time shift and gain per sensor, applied before coding and undone after."""

    shifts: dict[str, Annotated[float, Field(ge=-1e7, le=1e7)]] = key(
        {}, "For each named sensor, the seconds by which the signal reaches it late."
    )
    gains: dict[str, Positive] = key(
        {}, 'A gain for each named sensor. It applies if coding.range is "peak" or [lo, hi].'
    )
    back_azimuth: float | None = key(
        None,
        "Take the shifts from a plane wave that comes from this direction, in degrees from north.",
    )
    velocity: Positive | None = key(None, "The plane wave's apparent velocity, in m/s.")
    calibration: Pair | None = key(
        None, "Measure shifts and gains on this stretch: [from, to] in seconds from the start."
    )
    max_shift: Seconds = key(1.0, "The largest shift that calibration looks for.")


class Coding(Watched, Table):
    """How samples become symbols, and how those are coded."""

    #: The keys that the plan hands to nodes. The others go into the manifest.
    OF_NODES: ClassVar = ("density", "scheme_options")

    field: Literal["prime", "binary"] = key(
        "prime",
        'The finite field. "binary" is GF(2^r), and "prime" is GF(p) for the least prime above '
        '2^r. The scheme "layered" always uses GF(2^8).',
    )
    bits: Annotated[int, Field(ge=1, le=32)] | None = key(
        None,
        "The quantiser's bits, so that r = bits - discard_bits. The default is 10, or 8 for "
        'video, or as many as the data need with "counts". Under "layered" it only sizes the '
        "packets of a design that has no budget_bytes.",
    )
    discard_bits: int = key(
        0, "How many of the lowest bits the quantiser drops: the paper's z.", ge=0, le=31
    )
    range: Literal["peak", "adaptive", "counts"] | Pair | None = key(
        None,
        'How samples are scaled to symbols. "adaptive": each sensor picks its resolution for each '
        'window. "peak": one gain, fitted to the whole recording. [lo, hi]: round, and clip to '
        'this range. "counts": integers, without loss. The default is "peak", or "adaptive" for '
        'live sources, or [0, 255] for video. Under "layered" only "counts" has an effect.',
    )
    rank_share: Annotated[float, Field(gt=0, le=1)] | None = key(
        None,
        'Under the range "adaptive", the share of full rank from which every window must be '
        "recoverable; by default 2/3.",
    )
    window: Annotated[int, Field(ge=1, le=MAX_WINDOW)] | None = key(
        None,
        "The samples in a window, by default 300. For video, the frames in a generation, by "
        "default 3.",
    )
    polynomial: Annotated[int, Field(ge=2)] | None = key(
        None, "A binary field's irreducible polynomial, such as 0x11B; by default a primitive one."
    )
    scheme: SchemeName = key(
        "dense",
        'The coding scheme: "dense", "sparse" or "systematic" RLNC, "layered", "uncoded", '
        '"forward", "compressed" (and then coded), or a plug-in\'s name.',
    )
    scheme_options: Options = key({}, "Keyword arguments of a plug-in scheme, as a table.")
    design_loss: Loss | Annotated[list[Loss], Field(min_length=2, max_length=2)] | None = key(
        None, 'Under "layered", the loss that layers are designed for, or its range [least, most].'
    )
    layers: (
        list[Annotated[list[Annotated[int, Field(ge=1)]], Field(min_length=2, max_length=2)]] | None
    ) = key(
        None,
        'Under "layered", explicit layers in place of a design. Each is [packets, bytes]: it '
        "decodes from that many packets, and holds that many bytes of each window.",
        min_length=1,
        max_length=MAX_LAYERS - 1,
    )
    density: float = key(
        DEFAULT_DENSITY,
        'Under "sparse", the share of the sender\'s rows that each coded packet combines.',
        gt=0,
        le=1,
    )
    cluster_size: int = key(
        MAX_CLUSTER,
        "The most sensors of an array that are coded together, in one generation.",
        ge=1,
        le=MAX_CLUSTER,
    )
    patch: int = key(16, "The side of a video patch, in pixels.", ge=1, le=256)
    motion: bool = key(True, "Whether a camera sends motion vectors.")


class SensorKeys(Table):
    """What sensors send."""

    repeats: int = key(
        1,
        "How many times a sensor sends its own window. It does not apply to a camera.",
        ge=1,
        le=100,
    )
    budget: Budget | None = key(
        None,
        "The coded packets that a sensor sends of what it overhears; by default one, plus one for "
        "each sensor that it relays. For a camera, the packets for each patch; by default one "
        "for each frame.",
    )
    stagger: Seconds = key(
        0.0,
        "The seconds after a window's end over which sensors take turns to send, evenly and in "
        "their order. It comes out of the timeout.",
    )


class Sensors(SensorKeys):
    """The `[sensor]` table. The keys that it adds hold for all sensors, and not for single ones."""

    budget_bytes: Bytes | None = key(
        None,
        'Under "layered", the bytes that a sensor spends on each of its windows, headers included. '
        "It sends them as several short packets of coded pieces, so that the first layers arrive "
        "from any few. The next three keys are then designed for the network, unless they are set.",
    )
    packets: Annotated[int, Field(ge=1, le=128)] | None = key(
        None, "With budget_bytes, the packets that a sensor sends each time a window ends."
    )
    spread: Annotated[int, Field(ge=1, le=MAX_SPREAD)] | None = key(
        None,
        "With budget_bytes, over how many windows' packets each window is interleaved. Each after "
        "the first takes one window's time out of the timeout.",
    )
    pieces: list[Annotated[int, Field(ge=1, le=128)]] | None = key(
        None,
        "With budget_bytes, for each of coding.layers, the number of its packets × spread from "
        "which the layer decodes.",
        min_length=1,
        max_length=MAX_LAYERS - 1,
    )


class RelayKeys(Table):
    """What relays send, for each cluster and generation."""

    budget: Budget | None = key(
        None,
        "The packets that a relay sends for each generation; by default the highest rank that can "
        "reach it, times 1 + redundancy.",
    )
    redundancy: Redundancy = key(
        0.0,
        "Extra packets, as a share of the highest rank that can reach the relay. It applies if "
        "budget is not set.",
    )
    budget_bytes: Bytes | None = key(
        None,
        "The bytes that a relay sends for each generation, headers included. It sends as many "
        "packets as fit.",
    )
    hold: Annotated[float, Field(gt=0, le=1e7)] | None = key(
        None,
        "How long a node waits for missing packets before it sends; by default an even share of "
        "the timeout for each hop.",
    )
    scheme: SchemeName | None = key(
        None, "The scheme by which a relay recodes; by default `coding.scheme`."
    )
    redraw: bool = key(
        True,
        "Whether a coded packet is drawn again if it is linearly dependent on the node's earlier "
        "ones.",
    )
    keep_bytes: int = key(
        DEFAULT_KEEP_BYTES,
        "Under feedback, the most bytes of memory in which a relay or sensor keeps generations "
        "for repair.",
        ge=0,
        le=1 << 40,
    )


class ReceiverKeys(Table, DecodeSpec):
    """How receivers decode, and what they write."""

    model_config = Table.model_config

    @field_validator("decoder")
    @classmethod
    def _decoder_exists(cls, name: str) -> str:
        return one_of(name, DECODERS)

    @field_validator("options")
    @classmethod
    def _options_exist(cls, options: dict[str, Any]) -> dict[str, Any]:
        try:
            return known_options(options)
        except TypeError as error:
            raise ValueError(str(error)) from None

    @field_validator("seedlink")
    @classmethod
    def _is_an_address(cls, address: str | int | None) -> str | int | None:
        if address is not None:
            Address.parse(address)
        return address


def _link_keys() -> dict[str, Any]:
    """Each setting of a link as a key: its type and its field."""
    types = get_type_hints(LinkSpec) | {"trace": str | None}
    types |= dict.fromkeys(("loss_options", "mac_options"), Options)
    return {
        name: (types[name], key(getattr(LinkSpec(), name), meaning, ge=least, le=most))
        for name, (meaning, least, most) in KEYS.items()
    }


if TYPE_CHECKING:

    class LinkKeys(Table):
        def __getattr__(self, name: str) -> Any: ...

else:
    LinkKeys = create_model("LinkKeys", __base__=Table, __module__=__name__, **_link_keys())


class LinkEntry(Entry, LinkKeys):
    """Links to make, in an explicit topology, or to change. It also takes every link key."""

    senders: Names = key("*", "The nodes at which the links start.", alias="from")
    receivers: Names = key("*", "The nodes at which the links end.", alias="to")
    both_ways: bool = key(False, "Whether the entry also applies in the opposite direction.")


class Event(LinkEntry):
    """Something that happens in mid-run. A "link" event takes the keys of a link entry."""

    at: Seconds = key(0.0, "When the event happens, in seconds from the start.")
    action: Literal["link", "partition", "heal", "kill", "restart", "restart_broker"] = key(
        "link", 'What happens: "link", "partition", "heal", "kill", "restart" or "restart_broker".'
    )
    nodes: Names = key([], "The nodes to kill, to restart, or to cut off from all others.")
    down: Seconds = key(1.0, 'Under "restart_broker", how long the broker stays down.')


class NodeEntry(Entry, SensorKeys, RelayKeys, ReceiverKeys):
    """A relay or receiver to add, or settings for one node. It takes the keys of its role."""

    name: Name = key("receiver", "The node's name.")
    role: Literal["sensor", "relay", "receiver"] | None = key(
        None, '"relay" or "receiver" adds the node. Sensors come from the recording.'
    )
    x: Metres | None = key(None, "The node's position, in metres east.")
    y: Metres | None = key(None, "The node's position, in metres north.")
    radio_range: Range | None = key(None, "In a mesh, how far this node's packets reach.")
    radio_rate: Annotated[float, Field(ge=KEYS["radio_rate"].least)] | None = key(
        None, "The link key radio_rate, for every link from this node."
    )


class Network(Watched, LinkKeys):
    """The topology, and the link keys that hold on every link unless it says otherwise."""

    topology: str = key(
        "star",
        '"star": sensors send to one relay, and the relay to the receivers. "mesh": links follow '
        'from radio range. "explicit": links are listed. "k7": links and losses are those of the '
        "connectivity file that trace names. It may also be a plug-in's name.",
    )
    topology_options: Options = key({}, 'The options of "k7" or of a plug-in topology, as a table.')
    feedback: bool = key(
        False,
        "Whether each link has a reverse link, on which the next hop reports what it still needs "
        "(ARQ).",
    )
    receivers: int = key(1, "How many receivers there are, if none is listed.", ge=1, le=64)
    relays: list[Annotated[int, Field(ge=1, le=1024)]] | None = key(
        None,
        "The number of relays in each hop of a mesh, if none is listed; by default one for every "
        "10 sensors, and then one for every 30. With [], sensors relay for each other.",
        max_length=32,
    )
    radio_range: Range | None = key(
        None, "In a mesh, how far a sensor's packets reach; by default a little past its own relay."
    )
    relay_range: Range | None = key(
        None, "In a mesh, how far a relay's packets reach; by default well past the next hop."
    )
    nodes: list[NodeEntry] = key([], "See [[network.nodes]].", max_length=8192)
    links: list[LinkEntry] = key([], "See [[network.links]].")


class Energy(Table):
    """The power that a radio draws, in milliwatts. The defaults are the CC2420's at 0 dBm."""

    sending: float = key(57.4, "The milliwatts that a radio draws while it sends.", ge=0, le=1e9)
    listening: float = key(62.0, "The milliwatts while it listens or receives.", ge=0, le=1e9)
    idle: float = key(1.4, "The milliwatts at all other times.", ge=0, le=1e9)


class Runtime(Table):
    """How `run` keeps time, and lays nodes on processes."""

    clock: Literal["elastic", "wall"] | None = key(
        None,
        '"elastic" waits for a slow machine, which then changes no result. "wall" keeps '
        'its pace, and shows real-time behaviour. By default "elastic", or "wall" if a receiver '
        "serves SeedLink. Live runs follow their data, and lab mode keeps to the wall clock.",
    )
    patience: Annotated[float, Field(ge=1, le=1e7)] = key(
        30.0,
        "The wall-clock seconds, at least 1, for which the run of a recording waits for a node "
        "that makes no progress, before it fails.",
    )
    nodes_per_process: Annotated[int, Field(ge=1, le=256)] | None = key(
        None,
        "How many sensors or relays share a process; by default 1 up to 64 nodes, and 32 above "
        "that.",
    )


class Report(Table):
    """What report.html holds."""

    compare: bool = key(True, "Whether to decode the same packets with every other decoder too.")
    sta: Positive | None = key(
        None, "The short-term average of the STA/LTA trigger, in seconds; by default 50 samples."
    )
    lta: Positive | None = key(
        None, "The trigger's long-term average, in seconds; by default ten times sta."
    )
    trigger_on: Positive = key(4.0, "The STA/LTA ratio at which the trigger turns on.")
    trigger_off: Positive = key(1.5, "The STA/LTA ratio below which the trigger turns off.")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.sta and self.lta and self.lta <= self.sta:
            raise ValueError(f"lta ({self.lta:g}) must be longer than sta ({self.sta:g})")
        if self.trigger_off > self.trigger_on:
            raise ValueError(
                f"trigger_off ({self.trigger_off:g}) must not exceed trigger_on "
                f"({self.trigger_on:g})"
            )
        return self


#: The keys that `auto` reads or chooses, and whose defaults must not pass for the user's choice.
_OPEN_UNDER_AUTO = (
    ("sensor", "stagger"),
    *(("coding", name) for name in ("scheme", "field", "discard_bits")),
    *(("sensor", "repeats"), ("relay", "redundancy"), ("receiver", "decoder")),
)


class Scenario(Table):
    auto: bool = key(
        False,
        "Whether the scheme, layers, bits, budgets and turns that the scenario leaves out are "
        "chosen for its network. The choice never depends on the samples.",
    )
    seed: int = key(
        1,
        "The seed of all random coefficients and of every link's losses and delays.",
        ge=0,
        lt=1 << 63,
    )
    speed: Annotated[float, Field(ge=1e-6, le=1e6)] | None = key(
        None,
        "Signal seconds per wall-clock second; by default 10, or less for heavy traffic. With "
        "source.seedlink it is how fast the data arrive: by default 1, and up to 10 while the run "
        "catches up.",
    )
    run_id: Name | None = key(
        None, 'The run\'s name in topics and packets; by default random, and "lab" in lab mode.'
    )
    source: Source = Source()
    alignment: Alignment = Alignment()
    coding: Coding = Coding()
    network: Network = Network()
    sensor: Sensors = Sensors()
    relay: RelayKeys = RelayKeys()
    receiver: ReceiverKeys = ReceiverKeys()
    energy: Energy = Energy()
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
        data = self.model_dump(mode="json", by_alias=True)
        for table, name in _OPEN_UNDER_AUTO if self.auto else ():
            if name not in getattr(self, table).model_fields_set:
                del data[table][name]
        return data
