"""Parses the miniSEED records that stations send, and says what is wrong with the others.

A record is intact if it passes the checks that its format has: the checksum of miniSEED 3, and the
last sample that a Steim record states beside its differences. miniSEED 2 has no check of its header
or of uncompressed samples, so damage there shows only as a wrong time, rate or code, if at all.
"""

import json
import math
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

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


@dataclass(frozen=True, eq=False, slots=True)
class DataRecord:
    #: NET.STA.LOC.CHA
    id: str
    start_ns: int
    rate: float
    #: (L,), with NaN for any sample that is not finite.
    samples: Floats
    #: Whether the record holds integers.
    integer: bool = True
    quality: Quality = Quality()  # noqa: RUF009 (it is immutable)
    #: The record as it came.
    payload: bytes = b""
    #: Whether every reader of miniSEED 2 finds these same samples and times in `payload`.
    plain: bool = True
    #: Whether the samples of a leap second were cut out, as POSIX time has no place for them.
    leap: bool = False


@dataclass(frozen=True)
class Unusable:
    """A record without samples to carry. Its `id` is a guess if it is unreadable."""

    fault: Fault
    id: str
    start_ns: int | None = None


def read_record(payload: bytes) -> DataRecord | None:
    """The waveform in a miniSEED 2 or 3 record. If it is None, `diagnose` says why."""
    # It is slow to import, and runs of recordings have no use for it.
    import pymseed

    parsed, tick_ns, third = payload, 0, is_version_3(payload)
    if not third and (ticks := _ONE_TICK_LESS.get(payload[_TICKS])):
        # Some digitisers round a fraction up to a whole second, which libmseed refuses. In the
        # other byte order the same bytes are a valid fraction; the year tells which order it is.
        big_endian = 1900 <= int.from_bytes(payload[20:22]) <= 2100
        if big_endian == (ticks[0] == 0x27):
            parsed, tick_ns = payload[: _TICKS.start] + ticks + payload[_TICKS.stop :], 100_000
    try:
        record = pymseed.MS3Record.parse(parsed, unpack_data=True)
        if any("integrity" in message for message in pymseed.get_error_messages()):
            return None
        name, kind, rate = _stream_id(record.sourceid), record.sampletype, record.samprate
        if kind not in ("i", "f", "d") or not record.numsamples or not MIN_RATE <= rate <= MAX_RATE:
            return None
        samples = record.np_datasamples.astype(float)
        quality, leap = _read_flags(record.flags, record.extra)
    except (pymseed.PymseedError, ValueError):
        return None
    if kind != "i":
        samples[np.isinf(samples)] = math.nan
    start_ns, count = record.starttime + tick_ns, len(samples)
    if (within := payload[_SECOND_3 if third else _SECOND_2] == 60) or leap:
        start_ns, samples = _without_leap_second(start_ns, rate, samples, within)
    leap = len(samples) < count
    plain = not (third or tick_ns or leap) and record.reclen == len(payload)
    return DataRecord(name, start_ns, rate, samples, kind == "i", quality, payload, plain, leap)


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
