"""Waveforms before and after assembly.

Every format is read into `Segment`s: runs of samples, each with its codes, start and rate. The
segments of one sensor are gathered into a `Sensor`, and the selected sensors are put on one sample
grid, as a `Recording`.
"""

from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple, Self

from numpy.typing import NDArray

from gfcore.arrays import Floats
from launch.readers.settings import EPOCH


class Codes(NamedTuple):
    """The four parts of a trace id. Any may be empty."""

    network: str = ""
    station: str = ""
    location: str = ""
    channel: str = ""

    def __str__(self) -> str:
        return ".".join(self)


@dataclass(frozen=True)
class Position:
    """Metres east and north, or longitude and latitude if `geographic`."""

    x: float
    y: float
    geographic: bool = False
    #: The UTM zone of the metres, negative in the south, if the file states one.
    zone: int | None = None


@dataclass(frozen=True, eq=False)
class Segment:
    """Evenly spaced samples from one file, of the type that the file has. They may hold NaN."""

    codes: Codes
    start_ns: int
    rate: float
    data: NDArray[Any]
    path: Path
    #: The file holds one trace for each sensor, so two of its traces are never the same sensor.
    gather: bool = False
    position: Position | None = None
    #: Its trace or channel number, where the reader made its station code of that.
    number: int | None = None

    @property
    def end_ns(self) -> int:
        """One sample after the last."""
        return self.time_of(len(self.data))

    def time_of(self, index: int) -> int:
        return self.start_ns + round(index * 1e9 / self.rate)

    def index_of(self, time_ns: int) -> int:
        """The sample nearest a time, which may lie outside the segment."""
        # Not round(): ties to even would move half-way offsets back and forth.
        return int(((time_ns - self.start_ns) * self.rate / 1e9 + 0.5) // 1)

    def cut(self, start: int, stop: int) -> Self:
        start = min(max(start, 0), len(self.data))
        return replace(self, start_ns=self.time_of(start), data=self.data[start : max(stop, 0)])


@dataclass(frozen=True)
class Sensor:
    """The segments of one channel, earliest first."""

    codes: Codes
    segments: tuple[Segment, ...]
    #: Its place in the files, or its channel number, if they give it no station code.
    number: int | None = None

    @property
    def start_ns(self) -> int:
        return self.segments[0].start_ns

    @property
    def end_ns(self) -> int:
        return max(segment.end_ns for segment in self.segments)


def show_time(time_ns: int) -> str:
    """ISO 8601, as `source.start` takes it."""
    return (EPOCH + timedelta(microseconds=time_ns // 1000)).isoformat().replace("+00:00", "Z")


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
