"""Signals and positions that a Python caller gives in place of files.

A scenario stays plain data: it names each by the hash of its content, as `memory://HASH`. The name
is good in this process for as long as someone holds the `Supplied`.
"""

import copy
import csv
import hashlib
import io
import os
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from launch.errors import ScenarioError
from nodes.errors import SignalError

if TYPE_CHECKING:
    from launch.readers.settings import SourceSettings

Settings = TypeVar("Settings", bound="SourceSettings")

PREFIX = "memory://"
#: The `[source]` keys that take such data.
KEYS = ("waveforms", "stations", "video")


@dataclass(frozen=True, eq=False)
class Supplied:
    """A copy of the caller's data, which later changes to the caller's own do not reach."""

    name: str
    #: For waveforms, a Stream or an array. For stations and video, a file's name and bytes.
    data: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return _keep, (self.name, self.data)


_held: WeakValueDictionary[str, Supplied] = WeakValueDictionary()


def is_data(value: object) -> bool:
    """Whether a value of one of the `KEYS` is data, and not a path or a list of paths."""
    items = value if isinstance(value, list | tuple) else [value]
    return not all(isinstance(item, str | int | float | os.PathLike | None) for item in items)


def supply(key: str, value: Any, waveforms: Any = None) -> Supplied:
    """Take the data of one key. An array of positions follows the order of `waveforms`."""
    if key == "waveforms":
        data = _waveforms(value)
        content = b"".join(_content(data))
    else:
        data = _stations(value, waveforms) if key == "stations" else _video(value)
        content = data[1]
    return _keep(PREFIX + hashlib.sha256(content).hexdigest()[:16], data)


def find(name: object) -> Supplied | None:
    """The data that a key's value names, or None if it names a file."""
    if not (isinstance(name, str) and name.startswith(PREFIX)):
        return None
    if (found := _held.get(name)) is None:
        raise SignalError(
            "the source was given from Python, and not as a file; give gfmesh.replay the Result, "
            "or the same data again"
        )
    return found


@contextmanager
def as_file(settings: Settings, key: str) -> Iterator[Settings]:
    """The settings, with a file in place of the key's data, so that the same reader checks both."""
    if (found := find(getattr(settings, key))) is None:
        yield settings
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, found.data[0])
        path.write_bytes(found.data[1])
        try:
            yield settings.model_copy(update={key: str(path)})
        except SignalError as error:
            raise SignalError(str(error).replace(str(path), key)) from None


def _keep(name: str, data: Any) -> Supplied:
    return _held.setdefault(name, Supplied(name, data))


def _is_obspy(value: object, *classes: str) -> bool:
    # Whoever has such an object has imported ObsPy, which is too slow to import just to ask.
    obspy = sys.modules.get("obspy")
    return obspy is not None and isinstance(value, tuple(getattr(obspy, c) for c in classes))


def _numbers(value: object, key: str, wanted: str) -> Any:
    try:
        array = np.ma.array(value, copy=True) if np.ma.isMaskedArray(value) else np.array(value)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "iuf":
        raise ScenarioError(f"{key} must be {wanted}; this {type(value).__name__} is not")
    return array


def _waveforms(value: Any) -> Any:
    traces = (
        list(value) if isinstance(value, list | tuple) or _is_obspy(value, "Stream") else [value]
    )
    if _is_obspy(value, "Stream") or all(_is_obspy(trace, "Trace") for trace in traces):
        return sys.modules["obspy"].Stream(copy.deepcopy(traces))
    return _numbers(value, "waveforms", "a path, an ObsPy Stream or an array of real numbers")


def _content(data: Any) -> Iterator[bytes]:
    if isinstance(data, np.ndarray):
        yield f"{data.dtype.str}{data.shape}".encode() + np.ma.filled(data).tobytes()
        return
    for trace in data:
        yield repr(sorted(trace.stats.items())).encode()
        yield from _content(trace.data)


def _stations(value: Any, waveforms: Any) -> tuple[str, bytes]:
    if _is_obspy(value, "Inventory"):
        inventory, file = value.copy(), io.BytesIO()
        inventory.created = type(inventory.created)(0)
        inventory.write(file, format="STATIONXML")
        return "stations.xml", file.getvalue()
    wanted = "a path, an ObsPy Inventory, {station: (x, y)} or an (N, 2) array, in metres"
    by_name = isinstance(value, Mapping)
    points = _numbers(list(value.values()) if by_name else value, "stations", wanted)
    if points.ndim != 2 or points.shape[1] != 2:
        raise ScenarioError(f"stations must be {wanted}, not of shape {points.shape}")
    names = list(value) if by_name else list(range(1, len(points) + 1))
    if not by_name and _is_obspy(waveforms, "Stream") and all(t.stats.station for t in waveforms):
        names = list(dict.fromkeys(trace.stats.station for trace in waveforms))
        if len(names) != len(points):
            raise ScenarioError(
                f"stations has {len(points)} positions, but the Stream has {len(names)} stations"
            )
    text = io.StringIO()
    rows = ([name, *point] for name, point in zip(names, points.tolist(), strict=True))
    csv.writer(text).writerows([["station", "x", "y"], *rows])
    return "stations.csv", text.getvalue().encode()


def _video(value: Any) -> tuple[str, bytes]:
    wanted = "a path, or a (frames, height, width) array of integers from 0 to 255"
    frames = _numbers(value, "video", wanted)
    if frames.ndim != 3 or not frames.size or not np.isin(frames, np.arange(256)).all():
        raise ScenarioError(f"video must be {wanted}; this one has the shape {frames.shape}")
    header = f"YUV4MPEG2 W{frames.shape[2]} H{frames.shape[1]} Cmono XCOLORRANGE=FULL\n".encode()
    pictures = (b"FRAME\n" + frame.astype(np.uint8).tobytes() for frame in frames)
    return "video.y4m", header + b"".join(pictures)
