"""The tables that say how samples become packets: `[alignment]` and `[coding]`."""

from typing import Annotated, ClassVar, Literal, TypeAlias

from pydantic import (
    AfterValidator,
    Field,
)

from gfcore.clustering import MAX_CLUSTER
from gfcore.rlnc import DEFAULT_DENSITY
from launch.scenario.tables import Options, Pair, Positive, Seconds, Table, key, one_of
from launch.scenario.usage import Watched
from nodes.schemes import SCHEMES
from nodes.wire.manifest import MAX_LAYERS, MAX_WINDOW

SchemeName: TypeAlias = Annotated[str, AfterValidator(lambda name: one_of(name, SCHEMES))]
Loss: TypeAlias = Annotated[float, Field(ge=0, lt=1)]


class Alignment(Watched, Table):
    """A time shift and gain per sensor, applied before coding and undone after."""

    shifts: dict[str, Annotated[float, Field(ge=-1e7, le=1e7)]] = key(
        {}, "Seconds by which each named sensor sees the signal late."
    )
    gains: dict[str, Positive] = key(
        {}, 'A factor for each named sensor, where coding.range is "peak" or [lo, hi].'
    )
    back_azimuth: float | None = key(
        None, "Take shifts from a plane wave that comes from here, in degrees from north."
    )
    velocity: Positive | None = key(None, "That wave's apparent velocity, in m/s.")
    calibration: Pair | None = key(
        None, "Measure shifts and gains on this stretch: [from, to] in seconds from the start."
    )
    max_shift: Seconds = key(1.0, "The largest shift that calibration looks for.")


class Coding(Watched, Table):
    """How samples become symbols, and how those are mixed."""

    #: The keys that the plan hands to nodes. The others go into the manifest.
    OF_NODES: ClassVar = ("density", "scheme_options")

    field: Literal["prime", "binary"] = key(
        "prime",
        '"binary": GF(2^r). "prime": GF(p), the least prime above 2^r. "layered" always '
        "has GF(2^8).",
    )
    bits: Annotated[int, Field(ge=1, le=32)] | None = key(
        None,
        "The quantiser's bits; r = bits - discard_bits. "
        'By default 10; 8 for video; with "counts", as many as the data need. Under '
        '"layered" they only size the packets of a design that has no budget_bytes.',
    )
    discard_bits: int = key(
        0, "The lowest of those bits, which the quantiser drops: the paper's z.", ge=0, le=31
    )
    range: Literal["peak", "adaptive", "counts"] | Pair | None = key(
        None,
        '"adaptive": each sensor picks its resolution as it goes. "peak": one gain, fitted to the '
        'whole recording. [lo, hi]: round and clip. "counts": whole numbers, lossless. By default '
        '"peak"; "adaptive" for live sources; [0, 255] for video. "layered" heeds only "counts".',
    )
    rank_share: Annotated[float, Field(gt=0, le=1)] | None = key(
        None,
        'Under "adaptive", the share of full rank from which every window must return; by default '
        "2/3.",
    )
    window: Annotated[int, Field(ge=1, le=MAX_WINDOW)] | None = key(
        None, "Samples in a generation, by default 300; frames for video, by default 3."
    )
    polynomial: Annotated[int, Field(ge=2)] | None = key(
        None, "A binary field's irreducible polynomial, such as 0x11B; by default a primitive one."
    )
    scheme: SchemeName = key(
        "dense",
        '"dense", "sparse" or "systematic" RLNC, "layered", "uncoded", "forward", "compressed" '
        "then coded, or a plug-in's name.",
    )
    scheme_options: Options = key({}, "Keyword arguments of a plug-in scheme, as a table.")
    design_loss: Loss | Annotated[list[Loss], Field(min_length=2, max_length=2)] | None = key(
        None, 'Under "layered", the loss that layers are designed for, or its range [least, most].'
    )
    layers: (
        list[Annotated[list[Annotated[int, Field(ge=1)]], Field(min_length=2, max_length=2)]] | None
    ) = key(
        None,
        'Under "layered", in place of a design: [packets, bytes] for each layer, which has so many '
        "bytes of each sensor and decodes from so many packets.",
        min_length=1,
        max_length=MAX_LAYERS - 1,
    )
    density: float = key(
        DEFAULT_DENSITY, 'The share of rows in each mix under "sparse".', gt=0, le=1
    )
    cluster_size: int = key(
        MAX_CLUSTER, "The most sensors of an array that are mixed together.", ge=1, le=MAX_CLUSTER
    )
    patch: int = key(16, "The side of a video patch, in pixels.", ge=1, le=256)
    motion: bool = key(True, "Whether a camera sends motion vectors.")
