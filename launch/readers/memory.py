"""Waveforms that the caller holds already: an ObsPy stream, or a NumPy array."""

from pathlib import Path
from typing import Any

import numpy as np

from launch.readers.recording import Recording
from launch.readers.segments import Segment
from launch.readers.settings import SourceSettings
from launch.readers.waveforms import assemble
from nodes.errors import SignalError


def recording_from(data: Any, settings: SourceSettings) -> Recording:
    """What `read_recording` would make of `data` in a file. `data` is left unchanged.

    It is a `Stream`, a `Trace`, or an array of (samples,), (samples, sensors) or (sensors,
    samples), in which NaN and masked values are gaps. Raises only `SignalError`.
    """
    place = Path("the array" if isinstance(data, np.ndarray) else "the stream")
    return assemble(lambda notes: _segments(data, place, settings, notes), settings, str(place))


def _segments(data: Any, place: Path, settings: SourceSettings, notes: list[str]) -> list[Segment]:
    if isinstance(data, np.ndarray):
        from launch.readers.tables.arrays import read_array

        if np.ma.isMaskedArray(data):
            data = np.where(np.ma.getmaskarray(data), np.nan, np.asarray(data))
        return read_array(np.asarray(data), place, settings, notes)

    from obspy import Stream, Trace

    from launch.readers.seismic.reading import segments_of

    if not isinstance(data, Stream | Trace):
        raise SignalError(
            f"waveforms are an ObsPy Stream or Trace or a NumPy array, not {type(data).__name__}"
        )
    traces = [data] if isinstance(data, Trace) else data
    # Traces with no codes, as those of a shot, are one sensor each.
    gather = not any(trace.stats.station for trace in traces)
    return segments_of(traces, place, gather, settings, notes)
