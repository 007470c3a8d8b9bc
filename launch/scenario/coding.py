"""The tables that say how samples become packets: `[alignment]` and `[coding]`."""

from typing import Annotated, Literal

from pydantic import (
    Field,
)

from gfcore.clustering import MAX_CLUSTER
from gfcore.rlnc import DEFAULT_DENSITY
from launch.scenario.tables import Pair, Positive, Seconds, Table, key
from nodes.wire.manifest import MAX_WINDOW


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
