"""Stations whose records have faults, and a check of a run folder against the three rules.

The soak and the property test share them. A station's samples all differ from those near them, so
that one in the wrong place cannot pass for the right one.
"""

import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import obspy

from gfcore.arrays import Floats
from nodes.miniseed import RECORD_BYTES, encode_miniseed, encode_text
from nodes.wire.quality import Quality

RATE = 100


@dataclass(frozen=True)
class Sent:
    """One record. `first` is the index of its first sample, and `time` the second when it comes."""

    id: str
    first: int
    samples: Floats
    time: float
    #: Seconds by which its date is wrong, the rate that it states, and a change to its bytes.
    shift: float = 0.0
    rate: float = RATE
    damage: Callable[[bytes], bytes] = bytes
    stated: Quality | None = None
    #: The fault under which it must be counted, if it is not to be carried.
    faults: tuple[str, ...] = ()

    def payload(self, start_ns: int) -> bytes:
        time_ns = start_ns + round((self.first / RATE + self.shift) * 1e6) * 1000
        whole = not (self.samples % 1).any()
        record = encode_miniseed(
            self.id, time_ns, self.rate, self.samples, whole, stated=self.stated
        )
        return self.damage(record[:RECORD_BYTES])


def _patched(at: int, new: bytes) -> Callable[[bytes], bytes]:
    return lambda record: record[:at] + new + record[at + len(new) :]


def _flipped(at: int) -> Callable[[bytes], bytes]:
    return lambda record: _patched(at, bytes([record[at] ^ 1]))(record)


def _spoil(kind: str, stretch: list[Sent], rng: np.random.Generator) -> list[Sent]:
    """What a station sends in place of a stretch of its records."""

    def each(**changes: Any) -> list[Sent]:
        return [replace(sent, **changes) for sent in stretch]

    name, back = stretch[0].id, stretch[-1].time
    step = float(rng.choice([6, 9, 20, 180, 3600, 1024 * 7 * 86400]))
    if kind == "clock behind" and stretch[0].first > SLOT * RATE:
        # In the gap that an earlier fault has left, they could not be told from late records.
        step = max(step, 180.0)
    spoilt: dict[str, Callable[[], list[Sent]]] = {
        "unreadable": lambda: each(damage=_patched(24, b"\x63"), faults=("unreadable",)),
        "no blockette": lambda: each(
            damage=_patched(46, b"\0\0"), faults=("unreadable", "damaged")
        ),
        "flipped bit": lambda: each(
            damage=_flipped(int(rng.integers(83, 100)) | 3), faults=("damaged",)
        ),
        "wrong count": lambda: each(damage=_patched(30, struct.pack(">H", 7)), faults=("damaged",)),
        "text": lambda: each(damage=lambda _: encode_text(name, 0, b"GPS")[0], faults=("text",))[
            :1
        ],
        "new location": lambda: each(id=name.replace("..", ".10."), faults=("stream",)),
        "new rate": lambda: each(rate=200.0, faults=("rate",)),
        "floats": lambda: [
            replace(s, samples=s.samples[:50] + 0.5, faults=("floats",)) for s in stretch
        ],
        "clock ahead": lambda: each(shift=step, faults=("early",)),
        "clock behind": lambda: each(shift=-step, faults=("overlap", "stale")),
        "jitter": lambda: [
            replace(sent, shift=(-1) ** k * rng.uniform(0.011, 0.02))
            for k, sent in enumerate(stretch)
        ],
        "silence": list,
        "outage": lambda: [replace(s, time=back + 1e-4 * k) for k, s in enumerate(stretch)],
        "newest first": lambda: [
            replace(s, time=back + 4 - 1e-3 * k) for k, s in enumerate(stretch)
        ],
        "repeats": lambda: stretch + each(time=back + 1),
    }
    return spoilt[kind]()


KINDS = (
    *("unreadable", "no blockette", "flipped bit", "wrong count", "text", "new location"),
    *("new rate", "floats", "clock ahead", "clock behind", "jitter", "silence", "outage"),
    *("newest first", "repeats"),
)
#: The kinds whose records come late, and are carried only under backfill.
LATE_KINDS = ("outage", "newest first")
#: Seconds: the least and most for which a fault lasts, and the time that each has to itself.
_LASTING, SLOT = (2, 14), 22


@dataclass
class Feed:
    """Stations XX.S0..HHZ and on. `kinds` has each station's faults, in the order of their time."""

    kinds: Sequence[Sequence[str]]
    seconds: int
    start_ns: int
    seed: int
    ids: list[str] = field(init=False)
    #: (N, T): what the ground did.
    truth: Floats = field(init=False)
    sent: list[Sent] = field(init=False)

    def __post_init__(self) -> None:
        rng, length = np.random.default_rng(self.seed), self.seconds * RATE
        self.ids = [f"XX.S{number}..HHZ" for number in range(len(self.kinds))]
        self.truth = rng.integers(1, 20, (len(self.ids), length)).cumsum(axis=1) % 9973.0
        self.sent = []
        for name, row, kinds in zip(self.ids, self.truth, self.kinds, strict=True):
            ends = rng.integers(60, 140, length // 60).cumsum()
            edges = [0, *ends[ends < length - 40].tolist(), length]
            records = [
                Sent(name, first, row[first:stop], stop / RATE + rng.uniform(0.05, 0.35))
                for first, stop in pairwise(edges)
            ]
            for slot, kind in reversed(list(enumerate(kinds))):
                first = int(np.searchsorted(edges, RATE * (SLOT * slot + rng.uniform(6, 9))))
                stop = int(np.searchsorted(edges, edges[first] + RATE * rng.uniform(*_LASTING)))
                records[first:stop] = _spoil(kind, records[first:stop], rng)
            self.sent += records
        self.sent.sort(key=lambda sent: sent.time)

    def read(self, files: Iterator[Path]) -> Floats:
        """(N, T), read by ObsPy. An overlap, or a sample outside, makes its row infinite."""
        found = np.full(self.truth.shape, np.nan)
        for trace in (trace for path in files for trace in obspy.read(path, "MSEED")):
            row = found[self.ids.index(trace.id)]
            first = round((trace.stats.starttime.ns - self.start_ns) * RATE / 1e9)
            place = row[max(first, 0) :][: len(trace)]
            if first < 0 or len(place) < len(trace) or not np.isnan(place).all():
                row[:] = np.inf
            else:
                place[:] = trace.data
        return found

    def owed(self, late_too: bool) -> Floats:
        """(N, T): the samples that came in sound records, with NaN for the others."""
        owed = np.full(self.truth.shape, np.nan)
        for sent in self.sent:
            prompt = sent.time < (sent.first + len(sent.samples)) / RATE + 0.5
            if not sent.faults and (prompt or late_too):
                owed[self.ids.index(sent.id), sent.first :][: len(sent.samples)] = sent.samples
        return owed

    def not_kept(self, inputs: Sequence[Path]) -> list[Sent]:
        """The records that are in none of these `input/` folders, byte for byte."""
        files = (path for folder in inputs for path in folder.rglob("XX.*") if path.is_file())
        data = [path.read_bytes() for path in files]
        kept = {d[at : at + RECORD_BYTES] for d in data for at in range(0, len(d), RECORD_BYTES)}
        return [sent for sent in self.sent if sent.payload(self.start_ns) not in kept]

    def not_told(self, warnings: Sequence[str], words: Mapping[str, str]) -> list[Sent]:
        """The faulty records for which no warning names the station and the reason's `words`."""
        return [
            sent
            for sent in self.sent
            if sent.faults
            and not any(
                sent.id.split(".")[1] in line and words[fault] in line
                for line in warnings
                for fault in sent.faults
            )
        ]
