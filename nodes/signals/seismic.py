"""Reads one file through ObsPy's format plug-ins.

`obspy.read` is not used: it downloads what looks like a URL, expands brackets in names, unpacks
archives without limit and, in some versions, unpickles a file just to learn its format.
"""

import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from obspy.core.util.base import ENTRY_POINTS
from obspy.core.util.misc import buffered_load_entry_point

from nodes.signals.errors import SignalError, blamed_on, listing, one_line
from nodes.signals.headers import header_position, header_rate
from nodes.signals.limits import MAX_RATE, MIN_RATE
from nodes.signals.segments import Codes, Segment

FORMATS: tuple[str, ...] = tuple(name for name in ENTRY_POINTS["waveform"] if name != "PICKLE")

_GATHERS = ("SEG2", "SEGY", "SU")
# Warnings that say nothing about this file, or whose subject is dealt with here.
_ROUTINE = re.compile(
    r"custom defined SEG2|'DELAY' field|Sample spacing read from SAC|deprecat", re.IGNORECASE
)
# 1800 to 2200. A time outside comes from a damaged header.
_EARLIEST_NS, _LATEST_NS = -5_364_662_400 * 10**9, 7_258_118_400 * 10**9


def detect_format(path: Path) -> str | None:
    """ObsPy's name for the file's format, or None."""
    for name in FORMATS:
        try:
            if _plugin(name, "isFormat")(str(path)):
                return name
        except Exception:  # Some detectors trip over files of other formats.
            continue
    return None


def read_seismic(path: Path, shown: Path, format_name: str, notes: list[str]) -> list[Segment]:
    """The traces of the file at `path`, which messages call `shown`."""
    advice = f"it is damaged, or is not {format_name} and needs source.format"
    with warnings.catch_warnings(record=True) as caught, blamed_on(shown, advice):
        warnings.simplefilter("always")
        traces = _plugin(format_name, "readFormat")(str(path))
    complaints = [
        one_line(warning.message)
        for warning in caught
        if issubclass(warning.category, UserWarning) and not _ROUTINE.search(str(warning.message))
    ]
    if complaints:
        more = f" (and {len(complaints) - 1} more)" if len(complaints) > 1 else ""
        notes.append(f"{shown.name}: ObsPy warns: {complaints[0]}{more}")

    file_header = getattr(traces, "stats", {}).get("binary_file_header")
    segments, logs = [], []
    for trace in traces:
        stats = trace.stats
        codes = Codes(*(one_line(stats[key] or "") for key in Codes._fields))
        data = trace.data
        if data.dtype.kind not in "iuf" or stats.sampling_rate == 0:
            logs.append(str(codes))
            continue
        rate, start_ns = header_rate(stats), int(stats.starttime.ns)
        if not MIN_RATE <= rate <= MAX_RATE or not _EARLIEST_NS < start_ns < _LATEST_NS:
            raise SignalError(
                f"{shown}: trace {codes} claims {rate:g} Hz from about the year "
                f"{1970 + start_ns // 31_556_952_000_000_000}; its header is damaged, so repair "
                "the file or leave it out of source.waveforms"
            )
        if stats.npts != len(data):
            notes.append(f"{shown.name}: {codes} has {len(data)} of {stats.npts} stated samples")
        if np.ma.isMaskedArray(data):
            data = data.astype(np.float64).filled(np.nan)
        position = header_position(stats, file_header)
        segments.append(
            Segment(codes, start_ns, rate, data, shown, format_name in _GATHERS, position)
        )
    if logs:
        notes.append(f"skipped as text logs or at 0 Hz: {listing(logs)}")
    return segments


def _plugin(format_name: str, function: str) -> Callable[..., Any]:
    package = ENTRY_POINTS["waveform"][format_name].dist.name
    group = f"obspy.plugin.waveform.{format_name}"
    plugin: Callable[..., Any] = buffered_load_entry_point(package, group, function)
    return plugin
