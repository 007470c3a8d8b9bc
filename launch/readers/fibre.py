"""Fibre-optic (DAS) recordings, through DASCore: a sensor for each channel along the fibre.

Each channel is a sensor, named by its index in the file (`00100`) and placed at its distance along
the fibre. A station list with `channel,x,y` gives true positions. Only the chosen stretch is read.
DASCore's pickle and H5Simple formats are refused, because opening them can run code.
"""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from launch.readers.access import MAX_SAMPLES_READ, Detail, blamed_on
from launch.readers.recording import Codes, Position, Segment
from launch.readers.sensors import NO_NETWORK
from launch.readers.settings import SourceSettings
from nodes.errors import SignalError
from nodes.wire.manifest import MAX_SENSORS

_SIGNATURES = (b"\x89HDF\r\n\x1a\n", b"TDSm")
# Left to find a format itself, DASCore would unpickle a file to see whether it is one of its own.
# Its H5Simple is read through PyTables, which unpickles attributes.
_FORMATS = (
    *("PRODML", "TDMS", "OptoDAS", "Terra15", "Silixa_H5", "febus", "APSensing", "GDR_DAS"),
    *("DASHDF5", "DASDAE", "NeubrexDAS", "Uptech_H5", "Sintela_Binary", "sentek"),
)
_SELECT = "select with source.fibre_channels = [first, stop, stride]"


def is_fibre(head: bytes) -> bool:
    return head.startswith(_SIGNATURES)


def read_fibre(
    path: Path, shown: Path, settings: SourceSettings, notes: list[str]
) -> Iterator[Segment]:
    """The channels that `source.fibre_channels` selects. Only their stretch of fibre is read."""
    try:
        import dascore
    except ImportError as error:
        raise SignalError(
            f"{shown}: fibre-optic files (HDF5, PRODML, TDMS) need DASCore; "
            'run pip install "gfmesh[das]"'
        ) from error

    name, version = _format(dascore, path, shown)
    with blamed_on(shown, f"DASCore takes it for {name} {version}; check that it is complete"):
        summary = dascore.scan(path, file_format=name, file_version=version, progress=None)[0]
        along = _axis(summary.coords, summary.dim_tuple, shown)
        limits, first = _limits(summary.coords, along, shown, settings)
        for patch in dascore.read(path, file_format=name, file_version=version, **limits):
            yield from _segments(patch.transpose(along, "time"), first, shown, settings, notes)


def _format(dascore: Any, path: Path, shown: Path) -> tuple[str, str]:
    for candidate in _FORMATS:
        with suppress(dascore.exceptions.UnknownFiberFormatError):
            name, version = dascore.get_format(path, file_format=candidate)
            return name, version
    raise SignalError(
        f"{shown}: is incomplete, or laid out as no fibre-optic recorder that DASCore knows; "
        "save its samples as .npy, and set source.rate"
    )


def _axis(coordinates: Any, dimensions: tuple[str, ...], shown: Path) -> str:
    """The name of the dimension that runs along the fibre."""
    if len(dimensions) != 2 or "time" not in dimensions or "time" not in coordinates:
        raise SignalError(
            f"{shown}: holds {' by '.join(dimensions)}; give source.waveforms channels by time"
        )
    return next(name for name in dimensions if name != "time")


def _limits(
    coordinates: Any, along: str, shown: Path, settings: SourceSettings
) -> tuple[dict[str, tuple[float, float]], int]:
    """The stretch to ask DASCore for, and the number of its first channel."""
    axis, time = coordinates[along], coordinates["time"]
    if along != "distance" or not (axis.step and axis.step > 0):
        return {}, 0
    count = round((axis.max - axis.min) / axis.step) + 1
    wanted = _wanted(count, shown, settings)
    steps = (time.max - time.min) / time.step if time.step else 0
    if steps * (wanted[-1] - wanted[0]) > MAX_SAMPLES_READ:
        raise SignalError(f"{shown}: is past the limit of {MAX_SAMPLES_READ:,} samples; {_SELECT}")
    low, high = (axis.min + axis.step * at for at in (wanted[0] - 0.5, wanted[-1] + 0.5))
    return {along: (max(low, axis.min), high)} if settings.fibre_channels else {}, wanted[0]


def _wanted(count: int, shown: Path, settings: SourceSettings) -> range:
    wanted = range(count)[slice(*settings.fibre_channels or (None,))]
    if not wanted:
        raise SignalError(f"{shown}: has channels 0 to {count - 1}; check source.fibre_channels")
    if len(wanted) > MAX_SENSORS and not settings.station:
        raise SignalError(
            f"{shown}: {len(wanted):,} channels is past the limit of {MAX_SENSORS:,}; {_SELECT}"
        )
    return wanted


def _segments(
    patch: Any, first: int, shown: Path, settings: SourceSettings, notes: list[str]
) -> Iterator[Segment]:
    axis, times = patch.get_coord(patch.dims[0]), patch.get_array("time")
    start_ns, rate = _timing(times, shown, settings, notes)
    in_metres = patch.dims[0] == "distance"
    distances = (axis.convert_units("m") if in_metres and axis.units else axis).values
    if in_metres:
        notes.append(Detail("positions are distances along the fibre, as if it were straight"))
    for number in _wanted(first + len(distances), shown, settings):
        position = Position(float(distances[number - first]), 0.0) if in_metres else None
        # A copy, so that the channels between those of a stride are not kept.
        data = np.array(patch.data[number - first])
        codes = Codes(NO_NETWORK, f"{number:05d}")
        yield Segment(codes, start_ns, rate, data, shown, position=position, number=number)


def _timing(
    times: Any, shown: Path, settings: SourceSettings, notes: list[str]
) -> tuple[int, float]:
    """The start in nanoseconds, and the roundest rate that a step of whole ones allows."""
    ns = times.astype(f"{times.dtype.kind}8[ns]") if times.dtype.kind in "Mm" else times * 1e9
    ns = ns.astype(np.int64)
    if len(ns) < 2 or ns[-1] <= ns[0]:
        raise SignalError(f"{shown}: its times do not rise; leave it out of source.waveforms")
    step = (ns[-1] - ns[0]) / (len(ns) - 1)
    if (stray := np.abs(ns - ns[0] - step * np.arange(len(ns))).max() / step) > 0.5:
        if settings.clock != "steady":
            raise SignalError(
                f"{shown}: its times stray {stray:.1f} samples from an even rate; if no sample "
                'is missing, set source.clock = "steady"'
            )
        notes.append(f"{shown.name}: times stray {stray:.1f} samples from the even rate used")
    rates = (float(f"{1e9 / step:.{digits}g}") for digits in range(1, 17))
    return int(ns[0]), next((rate for rate in rates if abs(1e9 / rate - step) < 1), 1e9 / step)
