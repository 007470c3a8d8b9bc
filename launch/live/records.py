"""Parses the miniSEED records that stations send, and says what is wrong with the others.

A record is intact if it passes the checks that its format has: the checksum of miniSEED 3, and the
last sample that a Steim record states beside its differences. miniSEED 2 has no check of its header
or of uncompressed samples, so damage there shows only as a wrong time, rate or code, if at all.

`read_records` calls libmseed's own functions, which pymseed exposes. pymseed's record objects cost
ten times as much as the parsing, and thousands of stations send thousands of records a second.
"""

import json
import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from gfcore.arrays import Floats
from launch.live.faults import Fault
from launch.readers.access import MAX_RATE, MIN_RATE
from nodes.wire.quality import Quality

#: Rates this close are one rate: digitisers write the rate that they measure against GPS.
RATE_TOLERANCE = 1e-4

_DAY_NS = 86_400 * 10**9
#: FDSN's names for SEED's data-quality flags, from the lowest bit on. The eighth is not among them.
_FLAGS = (
    *("AmplifierSaturation", "DigitizerClipping", "Spikes", "Glitches"),
    *("MissingData", "TelemetrySyncError", "FilterCharging"),
)
#: The flag of a doubtful time, in SEED and in libmseed.
_DOUBTFUL_TIME, _LIBMSEED_DOUBTFUL_TIME = 0x80, 0x02
#: The place of the time's second in the headers of miniSEED 2 and 3, and of its fraction in 2.
_SECOND_2, _SECOND_3, _TICKS = 26, 14, slice(28, 30)
#: 10,000 ticks of 0.1 ms, and 9,999, in both byte orders.
_ONE_TICK_LESS = {b"\x27\x10": b"\x27\x0f", b"\x10\x27": b"\x0f\x27"}
#: libmseed's letters for the types of samples, other than text.
_SAMPLE_TYPES = {letter.encode(): np.dtype(letter) for letter in "ifd"}


class DataRecord(NamedTuple):
    #: NET.STA.LOC.CHA
    id: str
    start_ns: int
    rate: float
    #: (L,), with NaN for any sample that is not finite.
    samples: Floats
    #: Whether the record holds integers.
    integer: bool = True
    quality: Quality = Quality()
    #: The record as it came.
    payload: bytes = b""
    #: Whether every reader of miniSEED 2 finds these same samples and times in `payload`.
    plain: bool = True
    #: Whether the samples of a leap second were cut out, as POSIX time has no place for them.
    leap: bool = False
    #: The records that it was joined from, if any. It then has no payload of its own.
    parts: Sequence["DataRecord"] = ()


@dataclass(frozen=True)
class Unusable:
    """A record without samples to carry. Its `id` is a guess if it is unreadable."""

    fault: Fault
    id: str
    start_ns: int | None = None


def read_record(payload: bytes) -> DataRecord | None:
    """The waveform in a miniSEED 2 or 3 record. If it is None, `diagnose` says why."""
    record = read_records([payload])[0]
    return record if isinstance(record, DataRecord) else None


def read_records(payloads: Iterable[bytes]) -> list[DataRecord | bytes]:
    """Each record's waveform, or the record itself if it has none."""
    # It is slow to import, and runs of recordings have no use for it.
    import pymseed

    # libmseed keeps its messages by thread, and only once it is told to.
    pymseed.configure_logging()
    pymseed.get_error_messages()
    pointer = pymseed.ffi.new("MS3Record **")
    try:
        return [_read(pymseed, pointer, payload) or payload for payload in payloads]
    finally:
        pymseed.clibmseed.msr3_free(pointer)


def join(records: Sequence[DataRecord]) -> DataRecord:
    """One record for several that differ only in their samples, and follow each other."""
    if len(records) == 1:
        return records[0]
    samples = np.concatenate([record.samples for record in records])
    return records[0]._replace(samples=samples, payload=b"", parts=records)


def _read(pymseed: ModuleType, pointer: Any, payload: bytes) -> DataRecord | None:
    """Parse into the `MS3Record` of libmseed at `pointer`, whose memory is used again."""
    ffi, libmseed = pymseed.ffi, pymseed.clibmseed
    parsed, tick_ns, third = payload, 0, is_version_3(payload)
    if not third and (ticks := _ONE_TICK_LESS.get(payload[_TICKS])):
        # Some digitisers round a fraction up to a whole second, which libmseed refuses. In the
        # other byte order the same bytes are a valid fraction; the year tells which order it is.
        big_endian = 1900 <= int.from_bytes(payload[20:22]) <= 2100
        if big_endian == (ticks[0] == 0x27):
            parsed, tick_ns = payload[: _TICKS.start] + ticks + payload[_TICKS.stop :], 100_000
    options = libmseed.MSF_UNPACKDATA | libmseed.MSF_VALIDATECRC
    failed = libmseed.msr3_parse(parsed, len(parsed), pointer, options, 0)
    record = pointer[0]
    integer = not failed and record.sampletype == b"i"
    # Only Steim's samples have a check, and libmseed merely warns if they fail it.
    messages = pymseed.get_error_messages() if failed or integer else ()
    if failed or "integrity" in "".join(messages):
        return None
    kind, count = _SAMPLE_TYPES.get(record.sampletype), record.numsamples
    rate = libmseed.msr3_sampratehz(record)
    if kind is None or count <= 0 or not MIN_RATE <= rate <= MAX_RATE:
        return None
    try:
        name = _stream_id(ffi.string(record.sid).decode())
        extra = ffi.string(record.extra, record.extralength).decode() if record.extra else ""
    except ValueError:
        return None
    quality, leap = _read_flags(record.flags, extra)
    data = ffi.buffer(record.datasamples, count * kind.itemsize)
    samples = np.frombuffer(data, kind).astype(float)
    if not integer:
        samples[np.isinf(samples)] = math.nan
    start_ns = record.starttime + tick_ns
    if (within := payload[_SECOND_3 if third else _SECOND_2] == 60) or leap:
        start_ns, samples = _without_leap_second(start_ns, rate, samples, within)
    leap = len(samples) < count
    plain = not (third or tick_ns or leap) and record.reclen == len(payload)
    return DataRecord(name, start_ns, rate, samples, integer, quality, payload, plain, leap)


def diagnose(payload: bytes) -> Unusable:
    """Why `read_record` finds no waveform in a record, and whose record it is."""
    import pymseed

    try:
        header = pymseed.MS3Record.parse(payload, validate_crc=False)
        wordy = header.encoding == 0 or not header.samplecnt
        fault = Fault.TEXT if wordy else Fault.DAMAGED
        return Unusable(fault, _stream_id(header.sourceid), header.starttime)
    except (pymseed.PymseedError, ValueError):
        return Unusable(Fault.UNREADABLE, label(payload))


def label(payload: bytes) -> str:
    """NET.STA.LOC.CHA from the bytes where a header has its codes, whatever else is wrong."""
    if is_version_3(payload):
        with suppress(ValueError, IndexError):
            return _stream_id(payload[40 : 40 + payload[33]].decode())
        return "..."
    return _label_2(payload[8:20])


def is_version_3(payload: bytes | bytearray) -> bool:
    return payload.startswith(b"MS\x03")


def same_rate(one: float, other: float) -> bool:
    return abs(one / other - 1) <= RATE_TOLERANCE


@lru_cache(maxsize=16384)
def _label_2(codes: bytes) -> str:
    text = codes.decode("latin-1")
    return _joined(text[10:12], text[:5], text[5:7], text[7:10])


@lru_cache(maxsize=16384)
def _stream_id(source_id: str) -> str:
    import pymseed

    network, station, location, channel = pymseed.sourceid2nslc(source_id)
    # A channel code of fewer than three letters comes back with the separators of a source id.
    return _joined(network, station, location, channel.replace("_", ""))


def _joined(*codes: str) -> str:
    """An id of four codes that can be printed, and can name a file."""
    return ".".join(re.sub(r"[^ -~]|\.", "?", code.strip(" \0"))[:20] for code in codes)


@lru_cache(maxsize=1024)
def _read_flags(flags: int, extra: str) -> tuple[Quality, bool]:
    """A record's quality, and whether it says that it holds a leap second."""
    bits, timing, leap = _DOUBTFUL_TIME * bool(flags & _LIBMSEED_DOUBTFUL_TIME), None, False
    # The extra headers of miniSEED 3 are any JSON that a station likes.
    with suppress(ValueError, AttributeError):
        headers = json.loads(extra or "{}").get("FDSN", {})
        named, time = headers.get("Flags", {}), headers.get("Time", {})
        bits |= sum(1 << bit for bit, name in enumerate(_FLAGS) if named.get(name))
        timing, leap = time.get("Quality"), time.get("LeapSecond") == 1
    return Quality(bits, timing if type(timing) is int and 0 <= timing <= 100 else None), leap


def _without_leap_second(
    start_ns: int, rate: float, samples: Floats, starts_within: bool
) -> tuple[int, Floats]:
    """libmseed reads 23:59:60 as the next day's first second. The samples after that move up."""
    second_ns = start_ns // 10**9 * 10**9 if starts_within else -(-start_ns // _DAY_NS) * _DAY_NS
    if second_ns % _DAY_NS or (second_ns == start_ns and not starts_within):
        return start_ns, samples
    first, stop = (
        max(math.ceil((time_ns - start_ns) * rate / 1e9 - 1e-6), 0)
        for time_ns in (second_ns, second_ns + 10**9)
    )
    if starts_within:
        start_ns += round(stop * 1e9 / rate) - 10**9
    return start_ns, np.concatenate((samples[:first], samples[stop:]))
