"""Windows as miniSEED 2 records of 512 bytes, which can be concatenated in any number.

libmseed packs them, through pymseed. The codes and a few rates are then written over its header,
as it refuses some that the format holds: a channel code of two letters, or 33333.3 Hz.
"""

import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gfcore.arrays import Floats, Mask
from nodes.wire.quality import Quality

#: Longest network, station, location and channel codes.
CODE_LENGTHS = (2, 5, 2, 3)
#: Record times count microseconds. Above this rate a reader may take their rounding for gaps.
MAX_SEAMLESS_RATE = 250_000.0
#: The only length that SeedLink 3 carries.
RECORD_BYTES = 512
#: SEED's data-quality flag "missing or padded data present", which marks estimated samples.
ESTIMATED_FLAG = 0x10
#: Up to this rate, a time in the fixed header's steps of 0.1 ms is within a tenth of a sample.
_MAX_COARSE_RATE = 2000.0

# SEED's encoding numbers, and libmseed's letter for the samples that each takes.
_TEXT, _INT32, _FLOAT64, _STEIM2 = (0, "t"), (3, "i"), (5, "d"), (11, "i")
#: Steim2 holds differences of 30 bits.
_STEIM2_LIMIT = 1 << 29
_INT32_RANGE = -(2.0**31), 2.0**31 - 1
# Places in the fixed header.
_QUALITY_AND_CODES, _RATE, _FLAGS = slice(6, 20), slice(32, 36), 38
SAMPLE_COUNT = slice(30, 32)
_BLOCKETTES, _DATA_OFFSET = 39, slice(44, 46)
# Places in the first two blockettes.
_FIRST_LINK, _SECOND_TYPE, _SECOND_LINK = slice(50, 52), slice(56, 58), slice(58, 60)
# The fixed header, blockette 1000, and blockette 1001 where a time needs microseconds.
_HEADER = np.dtype(
    [
        *[("sequence", "V6"), ("quality", "S1"), ("space", "V1"), ("codes", "S12")],
        *[("year", ">u2"), ("day", ">u2"), ("clock", "u1", 3), ("unused", "V1"), ("ticks", ">u2")],
        *[("count", ">u2"), ("rate_and_flags", "V7"), ("blockettes", "u1"), ("offsets", "V8")],
        *[("first_type", ">u2"), ("coding", "V4"), ("length_power", "u1"), ("reserved", "V1")],
        *[("second_type", ">u2"), ("link", "V3"), ("micros", "i1"), ("data", "V450")],
    ]
)
#: No ratio of 16-bit integers comes near this rate, so libmseed adds blockette 100 for it.
_STAND_IN_RATE = 20_000.25
#: More samples than a record holds.
_MOST = 1024
_DAY_NS = 86_400 * 10**9


@dataclass(frozen=True, eq=False)
class StreamWindow:
    """One stream's window, on its way to an archive or a SeedLink client."""

    #: NET.STA.LOC.CHA, within miniSEED's lengths.
    id: str
    start_ns: int
    rate: float
    #: (L,), with NaN for gaps.
    samples: Floats
    #: Whether it is written as integers.
    whole: bool
    estimated: bool = False
    #: What its live station said of it.
    stated: Quality | None = None

    @cached_property
    def records(self) -> bytes:
        # libmseed ranks R below D, so software that holds both versions keeps the bit-exact one.
        quality = "R" if self.estimated else "D"
        place = self.id, self.start_ns, self.rate
        return encode_miniseed(
            *place, self.samples, self.whole, quality, self.estimated, self.stated
        )

    @property
    def end_ns(self) -> int:
        """The time of the first sample after it."""
        return self._time(len(self.samples))

    @property
    def middle_of_first_sample_ns(self) -> int:
        """A time that is safely after the window before, however record times were rounded."""
        return self._time(0.5)

    def covers(self, times_ns: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Which of these times are those of its samples."""
        return (times_ns >= self._time(-0.5)) & (times_ns < self._time(len(self.samples) - 0.5))

    def split(self, time_ns: int) -> tuple[Self, Self]:
        """The samples before a time, and the others."""
        cut = max(math.ceil((time_ns - self.start_ns) * self.rate / 1e9), 0)
        return self.part(0, cut), self.part(cut, len(self.samples))

    def part(self, start: int, stop: int) -> Self:
        return replace(self, start_ns=self._time(start), samples=self.samples[start:stop])

    def _time(self, sample: float) -> int:
        return self.start_ns + round(sample * 1e9 / self.rate)


def encode_miniseed(
    output_id: str,
    start_ns: int,
    rate: float,
    samples: Floats,
    whole: bool,
    quality: str = "D",
    estimated: bool | Mask = False,
    stated: Quality | None = None,
) -> bytes:
    """Records for the stretches of (L,) `samples` between NaN gaps.

    `start_ns` is the time of `samples[0]`, gap or not. If `whole`, samples are rounded and clipped
    to 32-bit integers, and written as Steim2 where that holds them; otherwise as 64-bit floats.
    `quality` is SEED's letter. `estimated` marks all samples, or some by an (L,) mask: those get
    records of their own, with `ESTIMATED_FLAG`.

    The records have the flags and the timing quality that a station has `stated`. Blockette 1001
    cannot hold microseconds without a timing quality, so if the station gave none it is left out.
    """
    label, (flags, timing) = _label(output_id, quality), stated or Quality()
    coarse = stated is not None and timing is None and rate <= _MAX_COARSE_RATE
    records = []
    for start, stop, flagged in _pieces(samples, estimated):
        time = start_ns + round(start * 1e9 / rate)
        piece = samples[start:stop]
        packed = (
            _pack(time, rate, *_as_counts(piece), timing)
            if whole
            else _fill(time, rate, piece, timing)
        )
        for record in packed:
            record[_QUALITY_AND_CODES] = label
            record[_FLAGS] = ESTIMATED_FLAG * flagged | flags
            if coarse and record[_SECOND_TYPE] == (1001).to_bytes(2):
                record[_BLOCKETTES] -= 1
                record[_FIRST_LINK], record[_SECOND_TYPE] = record[_SECOND_LINK], b"\0\0"
            records.append(record)
    return b"".join(records)


def encode_text(output_id: str, time_ns: int, text: bytes) -> list[bytes]:
    """Log records that hold `text`."""
    records = _libmseed_records(time_ns, 0.0, text, _TEXT)
    label = _label(output_id, "D")
    return [
        bytes(r[: _QUALITY_AND_CODES.start] + label + r[_QUALITY_AND_CODES.stop :]) for r in records
    ]


def record_samples(record: bytes) -> Floats:
    """The (L,) samples of one record. A damaged record has none."""
    from pymseed import MS3Record, PymseedError

    try:
        parsed = MS3Record.parse(record, unpack_data=True)
        return np.array(parsed.np_datasamples, float)
    except (PymseedError, ValueError):
        return np.empty(0)


def record_headers(records: bytes) -> NDArray[np.void]:
    """The fields of `_HEADER` for each whole record that was written here."""
    return np.frombuffer(records, _HEADER, len(records) // RECORD_BYTES)


def has_our_layout(headers: NDArray[np.void]) -> Mask:
    """Which of these are truly headers of records like those written here."""
    return np.asarray((headers["first_type"] == 1000) & (headers["length_power"] == 9))


def start_times(headers: NDArray[np.void]) -> NDArray[np.int64]:
    """The time of each record's first sample, in nanoseconds."""
    years = (headers["year"].astype(np.int64) - 1970).astype("datetime64[Y]")
    days = years.astype("datetime64[D]").astype(np.int64) + headers["day"] - 1
    seconds = days * 86400 + headers["clock"] @ (3600, 60, 1)
    finer = headers["micros"] * (headers["blockettes"] > 1) * (headers["second_type"] == 1001)
    times: NDArray[np.int64] = ((seconds * 10_000 + headers["ticks"]) * 100 + finer) * 1000
    return times


def integer_gain(peak: float) -> float:
    """The power of ten that gives a signal of this largest magnitude seven digits as integers."""
    return 10.0 ** min(6 - math.floor(math.log10(peak)), 300) if 0 < peak < math.inf else 1.0


@lru_cache(maxsize=8192)
def _label(output_id: str, quality: str) -> bytes:
    network, station, location, channel = output_id.split(".")
    codes = f"{station:<5}{location:<2}{channel:<3}{network:<2}"
    if len(codes) != sum(CODE_LENGTHS):
        raise ValueError(f"{output_id} does not fit a miniSEED header")
    return f"{quality} {codes}".encode("ascii")


def _pieces(samples: Floats, estimated: bool | Mask) -> Iterator[tuple[int, int, bool]]:
    """(start, stop, estimated) of each run of samples that can share records."""
    for start, stop in stretches(samples):
        if isinstance(estimated, np.ndarray):
            changes = start + 1 + np.flatnonzero(np.diff(estimated[start:stop]))
            for first, end in pairwise([start, *changes.tolist(), stop]):
                yield first, end, bool(estimated[first])
        else:
            yield start, stop, bool(estimated)


def _fill(start_ns: int, rate: float, samples: Floats, timing: int | None) -> Iterator[bytearray]:
    """Records of 64-bit floats. All windows of one time have the same headers, but for codes."""
    data = samples.astype(">f8").tobytes()
    for head, part, padding in _float_layout(start_ns, rate, len(samples), timing):
        yield bytearray(head + data[part] + padding)


@lru_cache(maxsize=8)
def _float_layout(
    start_ns: int, rate: float, count: int, timing: int | None
) -> list[tuple[bytes, slice, bytes]]:
    """For each record: what precedes its samples, which of the data's bytes they are, the rest."""
    layout, done = [], 0
    for record in map(bytes, _pack(start_ns, rate, np.zeros(count), _FLOAT64, timing)):
        offset, size = (
            int.from_bytes(record[_DATA_OFFSET]),
            8 * int.from_bytes(record[SAMPLE_COUNT]),
        )
        layout.append((record[:offset], slice(done, done + size), record[offset + size :]))
        done += size
    return layout


def _as_counts(samples: Floats) -> tuple[NDArray[Any], tuple[int, str]]:
    counts = np.rint(samples, dtype=np.float64)
    if np.abs(counts).max() < _STEIM2_LIMIT / 2:
        return counts.astype(np.int32), _STEIM2
    counts = counts.clip(*_INT32_RANGE)
    fits = np.abs(np.diff(counts)).max(initial=0) < _STEIM2_LIMIT
    return counts.astype(np.int32), _STEIM2 if fits else _INT32


def _pack(
    start_ns: int, rate: float, values: NDArray[Any], encoding: tuple[int, str], timing: int | None
) -> Iterator[bytearray]:
    kept, end_ns = _libmseed_keeps(rate), start_ns + round(len(values) * 1e9 / rate)
    # After a midnight that had a leap second, libmseed would date its records a second earlier.
    if kept and start_ns // _DAY_NS == end_ns // _DAY_NS:
        yield from _libmseed_records(start_ns, rate, values, encoding, timing)
        return
    done, written = 0, rate if kept else _STAND_IN_RATE
    while done < len(values):
        time = start_ns + round(done * 1e9 / rate)
        record = next(_libmseed_records(time, written, values[done:][:_MOST], encoding, timing))
        if not kept:
            place = record.index(struct.pack(">f", _STAND_IN_RATE), 48)
            record[place : place + 4] = struct.pack(">f", rate)
            record[_RATE] = _nominal_rate(rate)
        done += int.from_bytes(record[SAMPLE_COUNT])
        yield record


def _libmseed_records(
    start_ns: int,
    rate: float,
    values: NDArray[Any] | bytes,
    encoding: tuple[int, str],
    timing: int | None = None,
) -> Iterator[bytearray]:
    # Sensors and relays import this module, and write no records.
    from pymseed import MS3Record

    template = MS3Record(RECORD_BYTES, encoding[0])
    template.formatversion = 2
    template.sourceid = "FDSN:XX_X__X_X_X"
    template.starttime = (start_ns + 500) // 1000 * 1000
    template.samprate = rate
    if timing is not None:
        template.extra = f'{{"FDSN":{{"Time":{{"Quality":{timing}}}}}}}'
    return map(bytearray, template.generate(values, encoding[1]))


@lru_cache(maxsize=16)
def _libmseed_keeps(rate: float) -> bool:
    """Whether libmseed writes this rate as closely as blockette 100's 32-bit float would."""
    from pymseed import MiniSEEDError, MS3Record

    try:
        written: float = MS3Record.parse(next(_libmseed_records(0, rate, b" ", _TEXT))).samprate
    except MiniSEEDError:
        return False
    return abs(written - rate) <= abs(float(np.float32(rate)) - rate) + 1e-15 * rate


def _nominal_rate(rate: float) -> bytes:
    """The fixed header's factor and multiplier, for readers that pass over blockette 100."""
    # A negative factor or multiplier divides, so a slow rate is its period with the signs turned.
    sign, value = (1, rate) if rate >= 1 else (-1, 1 / rate)
    most = 32767
    if value <= most:
        divisor = int(most / value)
        return struct.pack(">hh", sign * round(value * divisor), -sign * divisor)
    multiplier = math.ceil(value / most)
    return struct.pack(">hh", sign * round(value / multiplier), sign * multiplier)


def stretches(samples: Floats) -> list[tuple[int, int]]:
    """(start, stop) of each run of (L,) samples between gaps."""
    finite = np.isfinite(samples)
    if 0 < len(samples) == np.count_nonzero(finite):
        return [(0, len(samples))]
    present = np.zeros(len(samples) + 2, dtype=bool)
    present[1:-1] = finite
    edges = np.flatnonzero(present[1:] != present[:-1]).tolist()
    return list(zip(edges[0::2], edges[1::2], strict=True))
