"""Reads one seismic file into segments, through ObsPy's format plug-ins wherever they can.

`obspy.read` is not used: it downloads what looks like a URL, expands brackets in names, unpacks
archives without limit and, in some versions, unpickles a file just to learn its format.

The rest of this file fills ObsPy's gaps. Each format's own header gives positions, delays and
rates. libmseed reads miniSEED 3, and the time stamp of every record. It also reads miniSEED 2 that
has nothing odd, as it starts sooner than ObsPy and need not hold a whole file. SciPy reads 24-bit,
floating-point, extensible and 64-bit WAV. SEG-Y's gaps are filled in `segy`.
"""

import math
import os
import re
import struct
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymseed import MS3TraceList, PymseedError, get_error_messages, sourceid2nslc

from gfcore.arrays import Ints
from launch.errors import listing, one_line
from launch.readers import paging, segy
from launch.readers.access import MAX_RATE, MAX_SAMPLES_READ, MIN_RATE, blamed_on
from launch.readers.recording import Codes, Position, Segment
from launch.readers.settings import SourceSettings
from nodes.errors import SignalError

_MSEED3_SIGNATURE = b"MS\x03"
#: The header of a usual record of miniSEED 2. The group is the exponent of its length.
_PLAIN_RECORD = re.compile(
    rb"""\d{6}[DRQM]\ [A-Z\d ]{12} .{10}  # It has plain codes,
    (?!\0\0) .{6} [\0-\x0f] .{9}  # some samples, and no leap second.
    \0\x30 (?: \x03\xe9\0\x38.{4} \x03\xe8\0\0  # Its only blockettes are 1001 and 1000,
    | \x03\xe8 (?: \0\0 | \0\x38 (?=.{4}\x03\xe9\0\0) ) )  # or 1000 and perhaps 1001.
    [\x01\x03-\x05\x0a\x0b] \x01 ([\x07-\x10])  # Its samples are big-endian numbers or Steim.""",
    re.DOTALL | re.VERBOSE,
)
#: Its first 64 bytes. A tick is 100 µs, and `rate` is the factor and the multiplier together.
_PLAIN_HEADER = np.dtype([
    ("codes", "V20"), ("year", ">u2"), ("day", ">u2"), ("clock", "u1", 3), ("unused", "V1"),
    ("ticks", ">u2"), ("count", ">u2"), ("rate", ">u4"), ("activity", "u1"), ("flags", "V3"),
    ("correction", ">i4"), ("offsets", "V4"),
    ("blockettes", [("type", ">u2"), ("before", "V3"), ("us", "i1"), ("after", "V2")], 2),
])  # fmt: skip
#: An id that no library would tidy.
_PLAIN_ID = re.compile(r"FDSN:[A-Z\d]*_[A-Z\d]+_[A-Z\d]*(_[A-Z\d]){3}")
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

_SEG2_METRES = {"FEET": 0.3048, "INCHES": 0.0254, "CENTIMETERS": 0.01}
#: SEG-Y coordinate units that are angles, and how many of each make a degree.
_SEGY_PER_DEGREE = {2: 3600.0, 3: 1.0}
_SEGY_DEGREES_MINUTES_SECONDS = 4
_SCALARS = (1, 10, 100, 1000, 10_000)
_SHOT_KEYS = (
    ("original_field_record_number",),
    ("energy_source_point_number",),
    ("source_coordinate_x", "source_coordinate_y"),
)

#: In samples. Below this, every sample is still the nearest to its own time.
_MIN_DRIFT = 0.5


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
    if _PLAIN_RECORD.match(head):
        return "MSEED"
    if is_wav(head):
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
        if format_name == "WAV" and is_wav(head) and not _plugin("WAV", "isFormat")(str(path)):
            return read_wav(path, shown)
        if format_name == "MSEED":
            with suppress(_OddError, PymseedError, ValueError):
                return _read_plain_miniseed(path, shown, settings, notes)
        if format_name.startswith("MSEED") and head.startswith(_MSEED3_SIGNATURE):
            segments = read_miniseed3(path, shown, notes)
        else:
            if format_name == "SEGY" and segy.needs_own_reader(head):
                traces = segy.read_segy(path, notes)
            elif format_name == "SEGY" and segy.has_stray_counts(path, head):
                traces = segy.read_segy(path, notes, fixed_length=True)
            else:
                traces = _read(path, shown, format_name, notes)
            segments = segments_of(traces, shown, format_name in _GATHERS, settings, notes)
        if format_name.startswith("MSEED"):
            return with_drift(segments, _listed_streams(path), settings, notes)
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
    segments = segy.delayed(segments, [header_delay(stats) for stats in kept], settings, notes)
    return segy.by_receiver(segments, header_shots(kept), settings, notes) if gather else segments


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


def header_rate(stats: Any, file_header: Any) -> float | None:
    """The sample rate in Hz, or None if the file does not state it."""
    if "exact_rate" in stats:
        return float(stats.exact_rate)
    if (header := _trace_header(stats)) and header.sample_interval_in_ms_for_this_trace <= 0:
        # ObsPy would say 1 Hz. Despite its name, the field counts microseconds.
        interval = file_header and file_header.sample_interval_in_microseconds
        return float(1e6 / interval) if interval and interval > 0 else None
    if "sac" not in stats or not stats.sac.get("delta", 0) > 0:
        return float(stats.sampling_rate)
    # SAC holds the interval in float32, and ObsPy's rounding of it to microseconds makes 3003 Hz
    # of 3000. Take the shortest rate or interval that float32 cannot tell from the stored one.
    stored = float(stats.sac.delta)
    for digits in range(1, 7):
        for rate in (float(f"{1 / stored:.{digits}g}"), 1 / float(f"{stored:.{digits}g}")):
            if abs(rate * stored - 1) <= float(np.finfo(np.float32).eps):
                return rate
    return 1 / stored


def header_delay(stats: Any) -> float:
    """Seconds from the shot to the first sample, which ObsPy leaves out of the start time."""
    if header := _trace_header(stats):
        # SU keeps something else in the bytes of SEG-Y's scalar.
        scalar = header.scalar_to_be_applied_to_times if "segy" in stats else 1
        return _scaled(header.delay_recording_time, scalar if abs(scalar) in _SCALARS else 1) / 1e3
    try:
        delay = float(stats.get("seg2", {}).get("DELAY", 0))
    except ValueError:
        return 0.0
    return delay if math.isfinite(delay) else 0.0


def header_shots(all_stats: list[Any]) -> list[object]:
    """What tells each trace's shot from the others: its record number, or its source."""
    headers = [_trace_header(stats) for stats in all_stats]
    if not all(headers):
        return [None] * len(headers)
    shots: list[object] = []
    for keys in _SHOT_KEYS:
        shots = [tuple(header[key] for key in keys) for header in headers]
        if len(set(shots)) > 1:
            break
    return shots


def _scaled(value: float, scalar: int) -> float:
    return value * (scalar or 1) if scalar >= 0 else value / -scalar


def _trace_header(stats: Any) -> Any:
    return (stats.get("segy") or stats.get("su") or {}).get("trace_header")


def header_position(stats: Any, file_header: Any) -> Position | None:
    """Where the header puts the sensor, or None if it does not say or makes no sense."""
    try:
        position = _position(stats, file_header)
    except (AttributeError, KeyError, IndexError, TypeError, ValueError):
        return None
    if position is None or not math.isfinite(position.x + position.y):
        return None
    if position.geographic and (abs(position.y) > 90 or abs(position.x) > 360):
        return None
    return position


def _position(stats: Any, file_header: Any) -> Position | None:
    if "seg2" in stats:
        scale = _SEG2_METRES.get(str(stats.seg2.get("UNITS")).upper(), 1.0)
        values = [float(value) * scale for value in stats.seg2.RECEIVER_LOCATION.split()]
        return Position(values[0], values[1] if len(values) > 1 else 0.0)
    if header := _trace_header(stats):
        feet = file_header is not None and file_header.measurement_system == 2
        return _segy_position(header, feet)
    if "ah" in stats:
        return Position(float(stats.ah.station.longitude), float(stats.ah.station.latitude), True)
    if header := stats.get("sac") or stats.get("knet"):
        return Position(float(header.stlo), float(header.stla), True)
    return None


def _segy_position(header: Any, feet: bool) -> Position:
    x, y = (
        _scaled(value, header.scalar_to_be_applied_to_all_coordinates)
        for value in (header.group_coordinate_x, header.group_coordinate_y)
    )
    if per_degree := _SEGY_PER_DEGREE.get(header.coordinate_units):
        return Position(x / per_degree, y / per_degree, True)
    if header.coordinate_units == _SEGY_DEGREES_MINUTES_SECONDS:
        return Position(_degrees(x), _degrees(y), True)
    scale = _SEG2_METRES["FEET"] if feet else 1.0
    return Position(x * scale, y * scale)


def _degrees(packed: float) -> float:
    """Degrees from ±DDDMMSS.ss."""
    degrees, rest = divmod(abs(packed), 10_000)
    minutes, seconds = divmod(rest, 100)
    return math.copysign(degrees + minutes / 60 + seconds / 3600, packed)


class _OddError(Exception):
    """A file has something that ObsPy should judge, or explain."""


def _plain_headers(path: Path) -> NDArray[Any]:
    """The header of each record, if a file is nothing but usual records of one length."""
    first, headers = _PLAIN_RECORD.match(_head(path)), bytearray()
    if not first or path.stat().st_size % (length := 1 << first[1][0]):
        raise _OddError
    with path.open("rb") as file:
        while record := file.read(length):
            if not (match := _PLAIN_RECORD.match(record)) or match[1] != first[1]:
                raise _OddError
            # Without a second blockette, samples may stand in its place.
            headers += record[:64] if record[51] else record[:56] + bytes(8)
    return np.frombuffer(headers, _PLAIN_HEADER)


def _read_plain_miniseed(
    path: Path, shown: Path, settings: SourceSettings, notes: list[str]
) -> list[Segment]:
    """What ObsPy gives for a sound file of plain records, with each stream in order of time."""
    headers = _plain_headers(path)
    streams = MS3TraceList(str(path), record_list=True, split_version=True)
    if get_error_messages() or len({stream.sourceid for stream in streams}) < len(streams):
        raise _OddError
    _check_count(shown, sum(run.samplecnt for stream in streams for run in stream))
    shelf, segments = paging.Shelf(), []
    for stream in sorted(streams, key=lambda stream: stream[0].recordlist[0].fileoffset):
        if not (_PLAIN_ID.fullmatch(stream.sourceid) and _has_clear_runs(stream, headers)):
            raise _OddError
        for run in stream:
            data = run.create_numpy_array_from_recordlist()
            if get_error_messages() or not _EARLIEST_NS < run.starttime < _LATEST_NS:
                raise _OddError
            codes = _codes(stream.sourceid)
            segments.append(Segment(codes, run.starttime, run.samprate, shelf.keep(data), shown))
    return with_drift(segments, streams, settings, notes)


def _has_clear_runs(stream: Any, headers: NDArray[Any]) -> bool:
    """Whether a stream's records are in order and of one rate, and each clearly joins or does not.

    ObsPy has an older libmseed, which differs about a jump of half a sample, a small change of
    rate and a leap second. `headers` are the whole file's.
    """
    rate, length = stream[0].samprate, stream[0].recordlist[0].record.reclen
    runs = [[entry.fileoffset // length for entry in run.recordlist] for run in stream]
    own = headers[order := np.concatenate(runs)]
    if not MIN_RATE <= rate <= MAX_RATE or (np.diff(order) < 0).any() or np.ptp(own["rate"]):
        return False
    # Both in samples. The older library counts whole microseconds.
    jumps, doubt = np.diff(_start_us(own)) * rate / 1e6 - own["count"][:-1], 0.01 + 2e-6 * rate
    breaks = np.isin(order[1:], [run[0] for run in runs])
    return bool(np.where(breaks, jumps > 0.5 + doubt, np.abs(jumps) < 0.5 - doubt).all())


def _start_us(headers: NDArray[Any]) -> Ints:
    """The records' times. Asking libmseed for each would take longer than reading the file."""
    years = (headers["year"].astype(int) - 1970).astype("M8[Y]")
    days = years.astype("M8[D]").astype(int) + headers["day"] - 1
    seconds = 86_400 * days + headers["clock"] @ [3600, 60, 1]
    corrected = headers["activity"] & 2
    ticks = 10_000 * seconds + headers["ticks"] + np.where(corrected, 0, headers["correction"])
    extra = np.where(headers["blockettes"]["type"] == 1001, headers["blockettes"]["us"], 0)
    return np.asarray(100 * ticks + extra.sum(axis=1))


def read_miniseed3(path: Path, shown: Path, notes: list[str]) -> list[Segment]:
    """The file's runs of records. Those of text have no samples."""
    runs = [run for trace in MS3TraceList(str(path)) for run in trace]
    _check_count(shown, sum(run.samplecnt for run in runs))
    segments = []
    for trace in MS3TraceList(str(path), unpack_data=True):
        codes = _codes(trace.sourceid)
        for run in trace:
            if run.sampletype in ("i", "f", "d") and run.samprate > 0:
                data = np.array(run.np_datasamples)
                segments.append(Segment(codes, run.starttime, run.samprate, data, shown))
            else:
                notes.append(f"skipped as a text log or at 0 Hz: {codes}")
    if _is_cut_short(path):
        notes.append(f"{shown.name} may be cut short: it does not end on a whole record")
    return segments


def _is_cut_short(path: Path) -> bool:
    """Whether the last record lacks bytes. Each header gives the lengths of its three parts."""
    size = path.stat().st_size
    with path.open("rb") as file:
        while (header := file.read(40)).startswith(b"MS\3") and len(header) == 40:
            parts = (header[33:34], header[34:36], header[36:40])
            file.seek(sum(int.from_bytes(part, "little") for part in parts), 1)
        return file.tell() > size or 0 < len(header) < 40


def _codes(source_id: str) -> Codes:
    try:
        return Codes(*map(one_line, sourceid2nslc(source_id)))
    except ValueError:
        return Codes(station=one_line(source_id))


def _listed_streams(path: Path) -> Iterator[Any]:
    # The samples are read already, so a file that libmseed refuses only goes unchecked.
    with suppress(PymseedError):
        yield from MS3TraceList(str(path), skip_not_data=True)


def with_drift(
    segments: list[Segment], streams: Iterable[Any], settings: SourceSettings, notes: list[str]
) -> list[Segment]:
    """The file's segments, at the rate of their records' stamps if `source.clock` asks.

    Records are joined while each begins within half a sample of the last one's end, so a clock's
    drift adds up unseen. The stamp of the last record shows it.
    """
    if settings.clock == "steady":
        return segments
    spans = {
        (_codes(stream.sourceid)[1:], run.samplecnt, run.starttime // 1000): (
            run.endtime - run.starttime
        )
        for stream in streams
        for run in stream
    }
    checked, drifts = [], []
    for segment in segments:
        steps = len(segment.data) - 1
        span = spans.get((segment.codes[1:], steps + 1, segment.start_ns // 1000))
        if span and abs(drift := span * segment.rate / 1e9 - steps) >= _MIN_DRIFT:
            drifts.append((abs(drift), drift, segment.codes, rate := steps * 1e9 / span))
            segment = replace(segment, rate=rate) if settings.clock == "stamps" else segment
        checked.append(segment)
    if drifts:
        size, drift, codes, rate = max(drifts)
        outcome = "their rate is used"
        if settings.clock is None:
            early = "early" if drift > 0 else "late"
            outcome = f'its last sample is that much {early} unless source.clock = "stamps"'
        notes.append(
            f"{segments[0].path.name}: the records' time stamps drift from the nominal rate, by "
            f"{size:.1f} samples in {codes} (they imply {rate:.7g} Hz); {outcome}"
        )
    return checked


def is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RIFX", b"RF64") and head[8:12] == b"WAVE"


def read_wav(path: Path, shown: Path) -> list[Segment]:
    """A segment for each channel, of the numbers that the file stores."""
    from scipy.io import wavfile

    with blamed_on(shown, "if it is whole, convert it to PCM or floating-point WAV"):
        rate, data = wavfile.read(path)
        data = data.reshape(len(data), -1)
        if data.dtype.kind == "i":
            # SciPy puts a 24-bit sample at the top of 32 bits.
            data = data >> 8 * (data.itemsize - _frame_bytes(path) // data.shape[1])
    return [Segment(Codes(), 0, float(rate), column, shown, gather=True) for column in data.T]


def _frame_bytes(path: Path) -> int:
    with path.open("rb") as file:
        order = ">" if file.read(12).startswith(b"RIFX") else "<"
        while True:
            name, size = struct.unpack(order + "4sI", file.read(8))
            if name == b"fmt ":
                return int(struct.unpack(order + "12xH", file.read(14))[0])
            file.seek(size + size % 2, 1)
