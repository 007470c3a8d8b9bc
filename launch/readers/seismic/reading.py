"""Reads one seismic file, through ObsPy's format plug-ins wherever they can.

`obspy.read` is not used: it downloads what looks like a URL, expands brackets in names, unpacks
archives without limit and, in some versions, unpickles a file just to learn its format.
"""

import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from launch.errors import listing, one_line
from launch.readers.errors import blamed_on
from launch.readers.limits import MAX_RATE, MAX_SAMPLES_READ, MIN_RATE
from launch.readers.segments import Codes, Segment
from launch.readers.seismic import miniseed, segy, shots, wav
from launch.readers.seismic.headers import header_delay, header_position, header_rate, header_shots
from launch.readers.settings import SourceSettings
from nodes.errors import SignalError

_MSEED3_SIGNATURE = b"MS\x03"
#: SEG-Y's file headers, the longest that any format is told by.
_HEAD_BYTES = 3600
_GATHERS = ("SEG2", "SEGY", "SU", "WAV")
_GSE = ("GSE1", "GSE2")
# 80 characters and CR LF.
_GSE_LINE_BYTES = 82
# Warnings that say nothing about this file, or whose subject is dealt with here.
_ROUTINE = re.compile(
    r"custom defined SEG2|'DELAY' field|Sample spacing read from SAC|deprecat", re.IGNORECASE
)
# The most that Steim-2 compression packs.
_SAMPLES_PER_BYTE = 7 / 4
# 1800 to 2200. A time outside comes from a damaged header.
_EARLIEST_NS, _LATEST_NS = -5_364_662_400 * 10**9, 7_258_118_400 * 10**9


def formats() -> tuple[str, ...]:
    return "MSEED3", *_obspy_formats()


def _obspy_formats() -> list[str]:
    # Here and below, as tables and miniSEED 3 have no use for ObsPy, which is slow to import.
    from obspy.core.util.base import ENTRY_POINTS

    return [name for name in ENTRY_POINTS["waveform"] if name != "PICKLE"]


def detect_format(path: Path) -> str | None:
    """The name of the file's format among `formats()`, or None."""
    head = _head(path)
    if head.startswith(_MSEED3_SIGNATURE):
        return "MSEED3"
    if wav.is_wav(head):
        return "WAV"
    for name in _obspy_formats():
        try:
            if _plugin(name, "isFormat")(str(path)):
                return name
        except Exception:  # Some detectors trip over files of other formats.
            continue
    # Last, as SEG-Y has no signature.
    return "SEGY" if segy.needs_own_reader(head) else None


def read_seismic(
    path: Path, shown: Path, format_name: str, settings: SourceSettings, notes: list[str]
) -> list[Segment]:
    """The traces of the file at `path`, which messages call `shown`."""
    head, advice = _head(path), f"it is damaged, or is not {format_name} and needs source.format"
    with blamed_on(shown, advice):
        if format_name == "WAV" and wav.is_wav(head) and not _plugin("WAV", "isFormat")(str(path)):
            return wav.read_wav(path, shown)
        if format_name.startswith("MSEED") and head.startswith(_MSEED3_SIGNATURE):
            segments = miniseed.read_miniseed3(path, shown, notes)
        else:
            if format_name == "SEGY" and segy.needs_own_reader(head):
                traces = segy.read_segy(path, notes)
            elif format_name == "SEGY" and segy.has_stray_counts(path, head):
                traces = segy.read_segy(path, notes, fixed_length=True)
            else:
                traces = _read(path, shown, format_name, notes)
            segments = segments_of(traces, shown, format_name in _GATHERS, settings, notes)
        if format_name.startswith("MSEED"):
            return miniseed.with_drift(segments, path, settings, notes)
        return segments


def _head(path: Path) -> bytes:
    with blamed_on(path), path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def segments_of(
    traces: Any, shown: Path, gather: bool, settings: SourceSettings, notes: list[str]
) -> list[Segment]:
    """The traces of an ObsPy stream that hold samples."""
    file_header = getattr(traces, "stats", {}).get("binary_file_header")
    segments, kept, logs = [], [], []
    for trace in traces:
        stats = trace.stats
        codes = Codes(*(one_line(stats[key] or "") for key in Codes._fields))
        data = trace.data
        if data.dtype.kind not in "iuf" or stats.sampling_rate == 0:
            logs.append(str(codes))
            continue
        rate, start_ns = header_rate(stats, file_header) or settings.rate, int(stats.starttime.ns)
        if rate is None:
            raise SignalError(f"{shown}: does not state its sample rate; set source.rate, in Hz")
        if not MIN_RATE <= rate <= MAX_RATE or not _EARLIEST_NS < start_ns < _LATEST_NS:
            raise SignalError(
                f"{shown}: trace {codes} claims {rate:g} Hz from about the year "
                f"{1970 + start_ns // 31_556_952_000_000_000}; its header is damaged, so repair "
                "the file or leave it out of source.waveforms"
            )
        if stats.npts != len(data):
            notes.append(f"{shown.name}: {codes} has {len(data)} of {stats.npts} stated samples")
        if np.ma.isMaskedArray(data):
            data = np.where(np.ma.getmaskarray(data), np.nan, np.asarray(data))
        kept.append(stats)
        position = header_position(stats, file_header)
        segments.append(Segment(codes, start_ns, rate, data, shown, gather, position))
    if logs:
        notes.append(f"skipped as text logs or at 0 Hz: {listing(logs)}")
    segments = shots.delayed(segments, [header_delay(stats) for stats in kept], settings, notes)
    return shots.by_receiver(segments, header_shots(kept), settings, notes) if gather else segments


def _read(path: Path, shown: Path, format_name: str, notes: list[str]) -> Any:
    format_name = format_name.replace("MSEED3", "MSEED")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        read = _plugin(format_name, "readFormat")
        if format_name == "MSEED" and path.stat().st_size > MAX_SAMPLES_READ / _SAMPLES_PER_BYTE:
            _check_count(shown, sum(trace.stats.npts for trace in read(str(path), headonly=True)))
        if format_name in _GSE:
            _check_gse_lines(path, shown)
        with _muted_stderr() if format_name in _GSE else nullcontext():
            traces = read(str(path))
    complaints = [
        one_line(warning.message)
        for warning in caught
        if issubclass(warning.category, UserWarning) and not _ROUTINE.search(str(warning.message))
    ]
    if complaints:
        more = f" (and {len(complaints) - 1} more)" if len(complaints) > 1 else ""
        notes.append(f"{shown.name}: ObsPy warns: {complaints[0]}{more}")

    # ObsPy passes over these two signs of a broken copy without a word.
    if format_name == "MSEED" and traces:
        if path.stat().st_size % min(trace.stats.mseed.record_length for trace in traces):
            notes.append(f"{shown.name} may be cut short: it does not end on a whole record")
    elif format_name in _GATHERS and len(traces) > 1 and len(traces[-1]) < len(traces[-2]):
        notes.append(f"{shown.name} may be cut short: its last trace is shorter than the others")
    return traces


def _check_gse_lines(path: Path, shown: Path) -> None:
    """ObsPy copies each line of compressed data into a fixed buffer, and a long one crashes it."""
    compressed = in_data = False
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            if line.startswith((b"WID1", b"WID2")):
                compressed = b"CM6" in line or b"CMP6" in line
            in_data = compressed and (in_data or line.startswith((b"DAT1", b"DAT2")))
            if in_data and len(line) > _GSE_LINE_BYTES:
                raise SignalError(
                    f"{shown} line {number}: longer than the 80 characters of GSE data; "
                    "repair the file or leave it out of source.waveforms"
                )
            in_data = in_data and not line.startswith((b"CHK1 ", b"CHK2 "))


@contextmanager
def _muted_stderr() -> Iterator[None]:
    """ObsPy's GSE library prints from C, beside the exception that says the same."""
    saved = os.dup(2)
    try:
        with Path(os.devnull).open("wb") as null:
            os.dup2(null.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


def _check_count(path: Path, samples: int) -> None:
    if samples > MAX_SAMPLES_READ:
        raise SignalError(
            f"{path}: {samples:,} samples is past the limit of {MAX_SAMPLES_READ:,} for one file; "
            "give source.waveforms a part of it"
        )


def _plugin(format_name: str, function: str) -> Callable[..., Any]:
    from obspy.core.util.base import ENTRY_POINTS
    from obspy.core.util.misc import buffered_load_entry_point

    package = ENTRY_POINTS["waveform"][format_name].dist.name
    group = f"obspy.plugin.waveform.{format_name}"
    plugin: Callable[..., Any] = buffered_load_entry_point(package, group, function)
    return plugin
