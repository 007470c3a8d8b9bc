"""The manifest: what every node knows of the sources, and how they are cut into generations.

It holds no samples, so a receiver's host needs nothing else. It travels over the broker and is
stored in captures, which makes it a format, and untrusted.
"""

import hashlib
import json
import math
from abc import abstractmethod
from functools import cached_property
from typing import Annotated, Any, Literal, Self, TypeAlias

import pydantic
from pydantic import (
    BaseModel,
    ConfigDict,
    JsonValue,
    SerializerFunctionWrapHandler,
    TypeAdapter,
    model_serializer,
    model_validator,
)

from gfcore.clustering import MAX_CLUSTER
from gfcore.fields import Field, make_field
from gfcore.sources.quantiser import Quantiser
from gfcore.video.motion import note_limit
from gfcore.video.patches import PatchGrid
from nodes.wire import gaps

MAX_SENSORS = 4096
#: Frames times height times width.
MAX_PIXELS = 2**30
MAX_WINDOW = 65536
#: Samples or pixels in a whole recording: what the launcher will hold in memory to score.
MAX_SAMPLES = MAX_PIXELS
#: Rows of windows.csv for one receiver, which the launcher holds in memory too.
MAX_WINDOWS = 5_000_000
#: The model decoder of video holds about 56 bytes for each.
MAX_GENERATION_PIXELS = 1 << 26
#: The node that sends a video.
CAMERA = "camera"
#: The generations of a live run with no end: all that a digest's context can number.
ENDLESS = (1 << 32) - 1
MAX_LAYERS = 8
#: The most rounds over which a window is interleaved, and its most coded pieces in GF(2^8).
MAX_SPREAD, MAX_PIECES = 7, 255
#: The keys that format 1 lacks. A manifest in which all have their defaults is of format 1.
_FORMAT_2 = ("latency", "feedback", "scheme", "layers", "packets", "scaling", "rank_share")

Name: TypeAlias = Annotated[str, pydantic.Field(min_length=1, max_length=200)]
Count: TypeAlias = Annotated[int, pydantic.Field(ge=1, le=MAX_SAMPLES)]
Length: TypeAlias = Annotated[int, pydantic.Field(ge=1, le=1 << 48)]
Index: TypeAlias = Annotated[int, pydantic.Field(ge=0, le=MAX_SAMPLES)]


def _check_windows(count: int, key: str) -> None:
    if count > MAX_WINDOWS:
        raise ValueError(
            f"it makes {count:,} windows, and a run has at most {MAX_WINDOWS:,}; "
            f"raise {key}, or set source.end"
        )


class Record(BaseModel):
    """Checked, immutable data that is stored or sent. Keys it does not know are ignored."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Scale(Record):
    """A quantiser's two numbers: see `gfcore.Quantiser`."""

    offset: float
    step: float


class Trace(Scale):
    """One sensor's trace."""

    id: Name
    node: Name
    #: The id under which it is written, cut to miniSEED's lengths.
    output_id: str = pydantic.Field(pattern=r"^[ -\-/-~]{0,2}(\.[ -\-/-~]{0,5}){3}$")
    x: float
    y: float
    #: The index of its first sample on the run's sample clock, and that sample's true time.
    first: Index
    start_ns: int = pydantic.Field(gt=-(1 << 63), lt=1 << 63)
    #: None if it is live and has no end.
    length: Length | None
    #: Over the whole recording, for scoring. Decoders get it only under a `fixed` scaling.
    mean: float
    #: Whether its output is written as 32-bit integers.
    whole: bool = False
    has_gaps: bool = False
    #: A live station's timing quality when the run began. The key is written only if it is set.
    timing_quality: Annotated[int, pydantic.Field(ge=0, le=100)] | None = None

    @property
    def end(self) -> float:
        """The index after its last sample."""
        return math.inf if self.length is None else self.first + self.length


class Layer(Record):
    """A byte range of every sensor's embedded string."""

    #: It decodes from this many packets, which is the most sources in one of its lanes.
    packets: int = pydantic.Field(ge=1, le=MAX_CLUSTER)
    #: Bytes of each string; None for all the rest, which is lossless.
    size: Annotated[int, pydantic.Field(ge=1, le=1 << 19)] | None


class Protection(Record):
    """How sensors send their windows as coded pieces: see `nodes.pieces`."""

    #: The packets of a round, and the rounds that carry a window.
    packets: int = pydantic.Field(ge=1, le=MAX_PIECES)
    spread: int = pydantic.Field(ge=1, le=MAX_SPREAD)
    #: For each layer that has a size, the pieces from which it decodes.
    pieces: tuple[Annotated[int, pydantic.Field(ge=1)], ...] = pydantic.Field(max_length=MAX_LAYERS)
    #: The bytes of a piece of the lossless layer, if there is one.
    rest: Annotated[int, pydantic.Field(ge=2, le=1 << 19)] | None = None

    @model_validator(mode="after")
    def _decodable(self) -> Self:
        if not max(self.pieces, default=1) <= self.packets * self.spread <= MAX_PIECES:
            raise ValueError(
                f"packets × spread must cover every layer, and be at most {MAX_PIECES}"
            )
        return self


class _Manifest(Record):
    format: Literal[1, 2, 3] = 1
    field_kind: Literal["prime", "binary"]
    bits: int = pydantic.Field(ge=1, le=32)
    discard_bits: int = pydantic.Field(0, ge=0)
    polynomial: int | None = None
    #: Samples or frames in a window, in the whole recording, and in a second.
    window: int = pydantic.Field(ge=1, le=MAX_WINDOW)
    samples: Length | None
    rate: float = pydantic.Field(ge=1e-6, le=1e9)
    #: Whether windows are compressed before they are coded.
    compressed: bool = False
    #: For a live source, how long after a window's end its samples are waited for; otherwise 0.
    latency: float = pydantic.Field(0.0, ge=0, le=1e7)
    feedback: bool = False
    #: The scheme whose payload the packets carry, if it has one of its own.
    scheme: Name | None = None
    #: That scheme's keyword arguments. The key is written only if there are any.
    scheme_options: dict[str, JsonValue] = pydantic.Field(default_factory=dict)
    layers: tuple[Layer, ...] = pydantic.Field((), max_length=MAX_LAYERS)
    #: The packets of a cluster's generation for which the layers were designed.
    packets: Annotated[int, pydantic.Field(ge=1, le=4096)] | None = None
    #: The one key of format 3. It is written only if it is set.
    protection: Protection | None = None

    @model_validator(mode="before")
    @classmethod
    def _least_format(cls, data: Any) -> Any:
        """Unless it is given, the format is the oldest that can express these keys."""
        if not isinstance(data, dict) or "format" in data:
            return data
        if data.get("protection") is not None:
            return data | {"format": 3}
        fields = cls.model_fields
        new = (key for key in _FORMAT_2 if key in data and key in fields)
        return data | {"format": 1 + any(data[key] != fields[key].default for key in new)}

    @model_serializer(mode="wrap")
    def _as_released(self, serialise: SerializerFunctionWrapHandler) -> dict[str, Any]:
        data = serialise(self)
        for key in ("scheme_options", "protection"):
            if not getattr(self, key):
                data.pop(key, None)
        for trace in data.get("traces", ()):
            if trace.get("timing_quality") is None:
                trace.pop("timing_quality", None)
        return {key: data[key] for key in data if self.format > 1 or key not in _FORMAT_2}

    @model_validator(mode="after")
    def _field_exists(self) -> Self:
        make_field(self.field_kind, self.bits - self.discard_bits, self.polynomial)
        if self.samples is None and not self.live:
            raise ValueError("only a live source may have no length")
        if protection := self.protection:
            kinds = [False] * len(protection.pieces) + [True] * (protection.rest is not None)
            if self.format < 3 or not kinds or kinds != [one.size is None for one in self.layers]:
                raise ValueError("protection needs format 3, and an entry for each layer")
        return self

    @property
    def interleaving(self) -> float:
        """How long after a generation is due sensors send the last of it."""
        return (self.protection.spread - 1) * self.window / self.rate if self.protection else 0.0

    @property
    def live(self) -> bool:
        return self.latency > 0

    @property
    def field(self) -> Field:
        return make_field(self.field_kind, self.bits - self.discard_bits, self.polynomial)

    @property
    def generations(self) -> int:
        return ENDLESS if self.samples is None else -(-self.samples // self.window)

    @property
    def duration(self) -> float:
        return math.inf if self.samples is None else self.samples / self.rate

    def fingerprint(self) -> str:
        """A short hash that ignores the last digits, in which hosts' arithmetic may differ."""
        rounded = json.loads(
            self.model_dump_json(
                exclude={"full_range": True, "traces": {"__all__": {"timing_quality"}}}
            ),
            parse_float=lambda text: f"{float(text):.8g}",
        )
        return hashlib.sha256(json.dumps(rounded).encode()).hexdigest()[:16]

    def span(self, generation: int) -> range:
        """The samples or frames that a generation's windows cover. The last may be short."""
        stop = (generation + 1) * self.window
        return range(generation * self.window, min(stop, self.samples or stop))

    def window_end(self, generation: int) -> float:
        """The signal time at which a generation is complete."""
        stop = (generation + 1) * self.window
        return min(stop, self.samples or stop) / self.rate

    def due(self, generation: int) -> float:
        """The latest that sensors send a generation. Every wait and timeout counts from here."""
        stop, samples = (generation + 1) * self.window, self.samples
        return (samples if samples and stop > samples else stop) / self.rate + self.latency

    @property
    def shortfall(self) -> float:
        """The seconds by which a recording's last window is shorter than the others."""
        return -(self.samples or 0) % self.window / self.rate

    def ended(self, time: float) -> int:
        """How many generations have their window's end at or before a signal time."""
        if time >= self.duration:
            return self.generations
        count = max(0, int(time * self.rate / self.window) - 1)
        while self.window_end(count) <= time:
            count += 1
        return count

    def quantiser(self, scale: Scale) -> Quantiser:
        return Quantiser(self.bits, self.discard_bits, scale.offset, scale.step)

    @property
    @abstractmethod
    def cluster_count(self) -> int: ...

    @abstractmethod
    def sources(self, cluster: int, generation: int) -> int:
        """N: how many sources are coded together."""

    @abstractmethod
    def length(self, cluster: int, generation: int) -> int:
        """L: the samples or pixels in one source's window."""

    @abstractmethod
    def decoded_with(self, cluster: int) -> range:
        """The clusters that are decoded together with this one, itself included."""

    @property
    @abstractmethod
    def side_info_limit(self) -> int:
        """The most bytes of side information for one source."""


class ArrayManifest(_Manifest):
    """A sensor array. A cluster is a group of sensors, and a source is one sensor's window."""

    kind: Literal["waveforms"] = "waveforms"
    traces: tuple[Trace, ...] = pydantic.Field(min_length=1, max_length=MAX_SENSORS)
    #: For each cluster, its sources as indices into `traces`.
    clusters: tuple[tuple[int, ...], ...]
    #: "fixed": each trace's own quantiser. "adaptive": each window carries its gains. "offset":
    #: counts, less an offset that each window's side information gives.
    scaling: Literal["fixed", "adaptive", "offset"] = "fixed"
    rank_share: Annotated[float, pydantic.Field(gt=0, le=1)] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if sorted(i for cluster in self.clusters for i in cluster) != list(range(len(self.traces))):
            raise ValueError("every trace must be in exactly one cluster")
        if not all(1 <= len(cluster) <= MAX_CLUSTER for cluster in self.clusters):
            raise ValueError(f"a cluster has 1 to {MAX_CLUSTER} sources")
        if len({trace.node for trace in self.traces}) < len(self.traces):
            raise ValueError("two traces have the same node name")
        if any(trace.end > (self.samples or math.inf) or not trace.step for trace in self.traces):
            raise ValueError("a trace ends after the recording, or has a step of zero")
        if (self.scaling == "adaptive") != (self.rank_share is not None):
            raise ValueError(
                "rank_share must be set under the adaptive scaling, and under no other"
            )
        if self.samples is None or self.live:
            return self
        if self.samples * len(self.traces) > MAX_SAMPLES:
            raise ValueError(f"a recording has at most {MAX_SAMPLES:,} samples in all")
        _check_windows(self.generations * len(self.traces), "coding.window")
        return self

    @cached_property
    def source_indices(self) -> dict[str, tuple[int, int]]:
        """Each sensor's cluster, and its source index in that cluster."""
        return {
            self.traces[member].node: (cluster, source)
            for cluster, members in enumerate(self.clusters)
            for source, member in enumerate(members)
        }

    def trace(self, cluster: int, source: int) -> Trace:
        return self.traces[self.clusters[cluster][source]]

    def time_ns(self, trace: Trace, sample: int) -> int:
        """The true time of a trace's sample, given by its index on the sample clock."""
        return trace.start_ns + round((sample - trace.first) * 1e9 / self.rate)

    @property
    def cluster_count(self) -> int:
        return len(self.clusters)

    def sources(self, cluster: int, generation: int) -> int:
        return len(self.clusters[cluster])

    def length(self, cluster: int, generation: int) -> int:
        return len(self.span(generation))

    def decoded_with(self, cluster: int) -> range:
        return range(cluster, cluster + 1)

    @property
    def offset_bytes(self) -> int:
        """The bytes of side information that come before the list of gaps."""
        return 4 * (self.scaling == "offset")

    @property
    def side_info_limit(self) -> int:
        # A live window may end in its quality: see `nodes.wire.quality`.
        return self.offset_bytes + gaps.size_limit(self.window) + 8 * self.live


class ClipManifest(_Manifest):
    """A video. A cluster is a patch, and a source is that patch in one frame."""

    kind: Literal["video"] = "video"
    window: int = pydantic.Field(ge=1, le=MAX_CLUSTER)
    samples: Count
    height: int = pydantic.Field(ge=1, le=16384)
    width: int = pydantic.Field(ge=1, le=16384)
    patch: int = pydantic.Field(ge=1, le=256)
    #: The frame rate as a fraction.
    frame_rate: tuple[Count, Count]
    scale: Scale
    motion: bool
    #: Whether luma spans 0 to 255, as in pictures, or 16 to 235.
    full_range: bool = False

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.samples * self.height * self.width > MAX_SAMPLES:
            raise ValueError(f"a video has at most {MAX_SAMPLES:,} pixels in all")
        if min(self.window, self.samples) * self.height * self.width > MAX_GENERATION_PIXELS:
            raise ValueError(
                f"a generation has at most {MAX_GENERATION_PIXELS:,} pixels; lower coding.window"
            )
        patches = -(-self.height // self.patch) * -(-self.width // self.patch)
        _check_windows(self.samples * patches, "coding.patch")
        return self

    @cached_property
    def grid(self) -> PatchGrid:
        return PatchGrid(self.height, self.width, self.patch)

    @property
    def cluster_count(self) -> int:
        return self.grid.count

    def sources(self, cluster: int, generation: int) -> int:
        return len(self.span(generation))

    def length(self, cluster: int, generation: int) -> int:
        return self.grid.pixels(cluster)

    def decoded_with(self, cluster: int) -> range:
        # Motion and smoothness reach across the borders of patches.
        return range(self.grid.count)

    @property
    def side_info_limit(self) -> int:
        return note_limit(self.grid)


Manifest: TypeAlias = Annotated[ArrayManifest | ClipManifest, pydantic.Field(discriminator="kind")]
MANIFEST: TypeAdapter[Manifest] = TypeAdapter(Manifest)
