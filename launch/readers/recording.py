"""What reading waveforms gives: sensors on one sample grid."""

from dataclasses import dataclass

from gfcore.arrays import Floats


@dataclass(frozen=True)
class Channel:
    """One sensor's place in a `Recording`."""

    #: Unique trace id: the input's own, where it has one.
    id: str
    #: Unique short name, used as the node's name.
    station: str
    #: Unique NET.STA.LOC.CHA that fits miniSEED; equal to `id` when that fits.
    output_id: str
    #: Grid index of the first sample.
    first: int
    #: Samples from the first to the last, gaps included.
    length: int
    #: True time of the first sample, which may lie a fraction of a sample off the grid.
    start_ns: int


@dataclass(frozen=True, eq=False)
class Recording:
    """N channels on a grid of T samples."""

    channels: tuple[Channel, ...]
    #: (N, T), NaN wherever there is no sample.
    samples: Floats
    rate: float
    #: (N, 2), in metres.
    positions: Floats
    #: What the reader skipped, assumed or changed, for the user to see.
    notes: tuple[str, ...]
    #: Which columns gave the times and the positions, and the like.
    details: tuple[str, ...] = ()
