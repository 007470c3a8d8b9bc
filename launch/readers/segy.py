"""The SEG-Y that ObsPy does not read, and shot records in any format.

The reader covers revision 2, most sample formats, extended headers, and traces of fixed length
whose own headers give another. Offsets are the standard's byte numbers less one.

Shot records need two more steps: their recording delays are applied, and in a file with several
shots each receiver's traces become one sensor.
"""

import io
import struct
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from launch.errors import listing
from launch.readers.recording import Codes, Position, Segment
from launch.readers.sensors import NO_NETWORK, trace_name
from launch.readers.settings import SourceSettings
from nodes.errors import SignalError

_TEXT, _FILE_HEADERS, _TRACE_HEADER = 3200, 3600, 240
#: For each format code, the kind of number and its bytes. 1 is IBM's floating point.
_SAMPLES = {
    **{1: ("ibm", 4), 5: ("f", 4), 6: ("f", 8)},
    **{8: ("i", 1), 3: ("i", 2), 7: ("i", 3), 2: ("i", 4), 9: ("i", 8)},
    **{16: ("u", 1), 11: ("u", 2), 15: ("u", 3), 10: ("u", 4), 12: ("u", 8)},
}
_END_OF_TEXT = tuple("((SEG: EndText))".encode(encoding) for encoding in ("ascii", "cp037"))
_EXTENSION_NAMES = tuple("SEG00001".encode(encoding) for encoding in ("ascii", "cp037"))
#: ObsPy takes larger counts and intervals for negative.
_INT16_MAX = 2**15 - 1


def needs_own_reader(head: bytes) -> bool:
    """Whether a file that begins with these bytes is SEG-Y of a kind that ObsPy lacks."""
    if len(head) < _FILE_HEADERS or (order := _byte_order(head)) is None:
        return False
    interval, count, code = struct.unpack_from(order + "H2xH2xH", head, 3216)
    if _is_revision_2(head):
        return bool(count or any(head[3268:3272]))
    extended = any(head[3500:3502]) and any(head[3504:3506])
    unusual = extended or code not in (1, 2, 3, 5) or max(interval, count) > _INT16_MAX
    return bool(unusual and interval and count and head[3500:3502] in (b"\0\0", b"\1\0", b"\0\1"))


def has_stray_counts(path: Path, head: bytes) -> bool:
    """Whether traces have the binary header's sample count, although their own headers differ.

    ObsPy goes by the trace headers alone. The fixed-length flag overrules those, but revision 0
    has no such flag and some writers set it wrongly, so the size of the file has a say too.
    """
    if len(head) < _FILE_HEADERS or (order := _byte_order(head)) is None:
        return False
    usual, code = struct.unpack_from(order + "H2xH", head, 3220)
    width, size = _SAMPLES[code][1], path.stat().st_size
    place, counts = _FILE_HEADERS, list[int]()
    with path.open("rb") as file:
        while place + _TRACE_HEADER <= size and 0 not in counts[-1:]:
            file.seek(place + 114)
            counts += struct.unpack(order + "H", file.read(2))
            place += _TRACE_HEADER + counts[-1] * width
    if not usual or set(counts) <= {usual}:
        return False
    flagged: bool = struct.unpack_from(order + "h", head, 3502)[0] == 1
    fits: bool = (size - _FILE_HEADERS) % (_TRACE_HEADER + usual * width) == 0
    if place == size and counts[-1]:
        return flagged and fits
    return flagged or fits or counts == [0]


def read_segy(path: Path, notes: list[str], fixed_length: bool = False) -> Any:
    """The file's traces, with headers as ObsPy gives them. `fixed_length` stands for the flag."""
    from obspy.core import AttribDict, Stream
    from obspy.io.segy.segy import SEGYBinaryFileHeader

    with path.open("rb") as file:
        head = file.read(_FILE_HEADERS)
        order = _byte_order(head) or ">"

        def field(code: str, offset: int) -> Any:
            return struct.unpack_from(order + code, head, offset)[0]

        def extended(code: str, offset: int) -> Any:
            return field(code, offset) if _is_revision_2(head) else 0

        kind, width = _SAMPLES[field("H", 3224)]
        usual_count = extended("I", 3268) or field("H", 3220)
        usual_interval = extended("d", 3272) or field("H", 3216)
        # Revision 2.0 has four bytes for this, and 2.1 the first two of them.
        most_blocks = extended("H", 3506) if head[3501] else extended("I", 3506)
        _skip_text(file, field("h", 3504) if any(head[3500:3502]) else 0)
        file.seek(extended("Q", 3520) or file.tell())
        end = path.stat().st_size - _TEXT * max(extended("i", 3528), 0)
        # Many writers leave other bytes where the count of further headers belongs.
        start = file.tell()
        if file.read(2 * _TRACE_HEADER)[-8:] not in _EXTENSION_NAMES and most_blocks > 255:
            most_blocks = 0
        file.seek(start)

        stream, stated = Stream(), extended("Q", 3512)
        while file.tell() < end and not 0 < stated <= len(stream):
            header = file.read(_TRACE_HEADER).ljust(_TRACE_HEADER, b"\0")
            count, interval = struct.unpack_from(order + "HH", header, 114)
            if fixed_length or field("h", 3502) == 1 or extended("I", 3268):
                count = usual_count
            interval, nanoseconds = extended("d", 3272) or interval, 0
            if most_blocks:
                more = file.read(_TRACE_HEADER).ljust(_TRACE_HEADER, b"\0")
                own_count, nanoseconds, own_interval, blocks = struct.unpack_from(
                    order + "Iid4xH", more, 136
                )
                count, interval = own_count or count, own_interval or interval
                file.seek(_TRACE_HEADER * ((blocks or most_blocks) - 1), io.SEEK_CUR)
            size = (count or usual_count) * width
            if file.tell() + size > end:
                notes.append(f"{path.name} is cut short after trace {len(stream)}")
                break
            trace = _trace(header, order, _decoded(file.read(size), kind, width, order))
            trace.stats.starttime += nanoseconds / 1e9
            if interval := interval or usual_interval:
                trace.stats.exact_rate = 1e6 / interval
            stream.append(trace)
    stream.stats = AttribDict(binary_file_header=SEGYBinaryFileHeader(head[_TEXT:], order))
    return stream


def _is_revision_2(head: bytes) -> bool:
    # Some writers swap the two bytes with the rest of a little-endian file.
    return head[3500:3502] in (b"\2\0", b"\2\1", b"\0\2")


def _byte_order(head: bytes) -> str | None:
    return next((o for o in "><" if struct.unpack_from(o + "H", head, 3224)[0] in _SAMPLES), None)


def _skip_text(file: BinaryIO, records: int) -> None:
    """Passes the extended textual headers. A count of -1 means that the last one says so."""
    file.seek(_TEXT * max(records, 0), io.SEEK_CUR)
    while records < 0 and (record := file.read(_TEXT)):
        if any(mark in record for mark in _END_OF_TEXT):
            return


def _decoded(data: bytes, kind: str, width: int, order: str) -> NDArray[Any]:
    if kind == "ibm":
        from obspy.io.segy.unpack import unpack_4byte_ibm

        return np.asarray(unpack_4byte_ibm(io.BytesIO(data), len(data) // width, order))
    if width != 3:
        return np.frombuffer(data, f"{order}{kind}{width}")
    padded = np.zeros((len(data) // 3, 4), np.uint8)
    padded[:, :3] = np.frombuffer(data, np.uint8).reshape(-1, 3)[:, :: 1 if order == ">" else -1]
    return np.asarray(padded.view(f">{kind}4")[:, 0] >> 8)


def _trace(header: bytes, order: str, data: NDArray[Any]) -> Any:
    from obspy.io.segy.segy import SEGYTrace, SEGYTraceHeader

    trace = SEGYTrace(endian=order)
    trace.header, trace.data = SEGYTraceHeader(header, endian=order), data
    return trace.to_obspy_trace()


def delayed(
    segments: list[Segment], delays: list[float], settings: SourceSettings, notes: list[str]
) -> list[Segment]:
    """The segments of one file, with their delays in seconds added if they should be.

    Recorders differ in whether the header's time is the shot's or the first sample's. That
    matters to an array only where its traces have different delays.
    """
    if not any(delays) or settings.recording_delay is False:
        return segments
    stated = f"the headers state a recording delay of {listing(f'{d:g}' for d in delays)} s"
    if not settings.recording_delay and len(set(delays)) == 1:
        notes.append(f"{stated}; as in ObsPy, times leave it out unless source.recording_delay")
        return segments
    notes.append(f"{stated}, which is added to each trace's start (source.recording_delay)")
    return [
        replace(segment, start_ns=segment.start_ns + round(delay * 1e6) * 1000)
        for segment, delay in zip(segments, delays, strict=True)
    ]


def by_receiver(
    segments: list[Segment], keys: list[object], settings: SourceSettings, notes: list[str]
) -> list[Segment]:
    """The segments of one file, named so that each receiver's shots are one sensor.

    Segments with equal `keys` are one shot.
    """
    grouped: dict[object, list[Segment]] = defaultdict(list)
    for key, segment in zip(keys, segments, strict=True):
        grouped[key].append(segment)
    shots = list(grouped.values())
    if settings.shot and shots:
        if settings.shot > len(shots):
            raise SignalError(
                f"{segments[0].path}: source.shot is {settings.shot}, and it holds {len(shots)}"
            )
        return shots[settings.shot - 1]
    # A section, in which each trace has a record number of its own, is one spread too.
    if len(shots) in (1, len(segments)) or not shots:
        return segments
    placed = any(len({segment.position for segment in shot}) > 1 for shot in shots)
    receivers = [_receivers(shot, placed) for shot in shots]
    distinct = dict.fromkeys(receiver for spread in receivers for receiver in spread)
    if len(distinct) == len(segments):
        return segments

    numbers = {receiver: number for number, receiver in enumerate(distinct, 1)}
    timed = _one_after_another(shots)
    notes.append(
        f"{segments[0].path.name} holds {len(shots)} shots on {len(numbers)} receivers, "
        f"{'each at its own time' if timed == shots else 'laid end to end as their times overlap'}"
        "; source.shot picks one"
    )
    return [
        replace(segment, codes=Codes(NO_NETWORK, trace_name(number)), number=number, gather=False)
        for shot, spread in zip(timed, receivers, strict=True)
        for segment, number in zip(shot, map(numbers.__getitem__, spread), strict=True)
    ]


def _receivers(shot: list[Segment], placed: bool) -> list[tuple[Position | None, int]]:
    """Each trace's receiver: its place, as spreads roll along, and its turn among those there."""
    seen: Counter[Position | None] = Counter()
    receivers = []
    for segment in shot:
        place = segment.position if placed else None
        seen[place] += 1
        receivers.append((place, seen[place]))
    return receivers


def _one_after_another(shots: list[list[Segment]]) -> list[list[Segment]]:
    """The shots, each moved to the end of the one before it if the two overlap."""
    starts = [min(segment.start_ns for segment in shot) for shot in shots]
    timed, end = list(shots), min(starts)
    for index in sorted(range(len(shots)), key=starts.__getitem__):
        if (shift := end - starts[index]) > 0:
            timed[index] = [replace(s, start_ns=s.start_ns + shift) for s in shots[index]]
        end = max(segment.end_ns for segment in timed[index])
    return timed
