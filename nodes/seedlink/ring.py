"""The newest records, by sequence number, in a file of fixed size that outlasts a kill.

Record n is in slot n mod the capacity. A slot holds a byte that is 1 once a better version has
replaced the record, a CRC-32 of the rest, then n, the record's start and end, and the record.

The server holds its newest 65,536 records, or 64 for each stream if that is more, in a file of 541
bytes a record. For 30 stations at 100 Hz in windows of 3 s, that is 18 minutes of floats, or 109
minutes of counts at one record a window. The file and its sequence numbers survive a kill of the
receiver. All stations share one series of numbers, which wraps at 2²⁴.
"""

import struct
import tempfile
import threading
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nodes.miniseed import RECORD_BYTES, StreamWindow, record_headers, start_times

#: Records held at the least: 35 MB, or 18 minutes of 30 streams of floats at 100 Hz.
CAPACITY = 1 << 16
#: Large arrays get this many for each stream.
RECORDS_A_STREAM = 64
#: Before and after every time.
DAWN, DUSK = -(1 << 63), (1 << 63) - 1

_GUARD, _FACTS = struct.Struct("<?I"), struct.Struct("<qqq")
_SLOT = _GUARD.size + _FACTS.size + RECORD_BYTES


def ring_file(path: Path | None = None) -> BinaryIO:
    """Open a ring's file, new or old. With no path it is one that goes when it is closed."""
    if path is None:
        return tempfile.TemporaryFile(buffering=0)
    path.touch()
    return path.open("r+b", buffering=0)


class Entries(NamedTuple):
    """Records that have not been replaced, as four arrays of one length."""

    sequence: NDArray[np.int64]
    stream: NDArray[np.int32]
    start_ns: NDArray[np.int64]
    end_ns: NDArray[np.int64]


class Ring:
    """Holds the records of the streams `ids`. One thread may add while another reads."""

    def __init__(self, ids: Sequence[str], file: BinaryIO, capacity: int | None = None) -> None:
        #: Each stream's network, station, location and channel.
        self.codes = [tuple(name.split(".")) for name in ids]
        #: The streams of each network and station.
        self.stations: dict[tuple[str, str], list[int]] = {}
        for stream, codes in enumerate(self.codes):
            self.stations.setdefault((codes[0], codes[1]), []).append(stream)
        self.capacity = capacity or max(CAPACITY, RECORDS_A_STREAM * len(ids))
        #: The sequence number of the next record. Clients take 0 for "no data".
        self.head = 1
        #: Every window before this time has had its first version, or is lost.
        self.settled_ns = DAWN
        self._numbers = {name: stream for stream, name in enumerate(ids)}
        self._file = file
        self._lock = threading.Lock()
        self._reached = [DAWN] * len(ids)
        # Filled now, so that memory does not grow with the ring.
        self._sequence, self._start, self._end = np.full((3, self.capacity), -1, np.int64)
        self._stream = np.full(self.capacity, -1, np.int32)
        self._current = np.full(self.capacity, False)
        self._recover()

    @property
    def oldest(self) -> int:
        return max(1, self.head - self.capacity)

    def add(self, window: StreamWindow) -> None:
        """Add a window in place of any earlier version. A repeat changes nothing."""
        stream, records = self._numbers[window.id], window.records
        if not records:
            return
        with self._lock:
            earlier = self._slots_of(stream, window)
            if b"".join(map(self._record, earlier)) == records:
                return
            headers = record_headers(records)
            starts = start_times(headers).tolist()
            for index, count in enumerate(headers["count"].tolist()):
                record = records[index * RECORD_BYTES : (index + 1) * RECORD_BYTES]
                end = starts[index] + round(count * 1e9 / window.rate)
                self._append(stream, starts[index], end, record)
            for slot in earlier:
                if self._sequence[slot] < self.head - len(starts):
                    self._current[slot] = False
                    self._write(slot, b"\1")

    def add_new(self, window: StreamWindow) -> None:
        """Add what a window has beyond its stream's newest record."""
        reached = self._reached[self._numbers[window.id]]
        if reached >= window.middle_of_first_sample_ns:
            window = window.split(reached - round(0.5e9 / window.rate))[1]
        self.add(window)

    def settle_all(self) -> None:
        """Note that nothing more will come, so that every time window can end."""
        self.settled_ns = DUSK

    def entries(self, first: int, end: int) -> Entries:
        """What is held of the sequence numbers from `first` up to `end`."""
        with self._lock:
            numbers = np.arange(max(first, self.oldest), min(end, self.head))
            slots = numbers % self.capacity
            slots = slots[self._current[slots] & (self._sequence[slots] == numbers)]
            columns = self._sequence[slots], self._stream[slots], self._start[slots]
            return Entries(*columns, self._end[slots])

    def read(self, sequence: int) -> bytes | None:
        """A record, unless the ring has come round to its slot."""
        slot = sequence % self.capacity
        with self._lock:
            return self._record(slot) if self._sequence[slot] == sequence else None

    def start_of(self, sequence: int) -> int | None:
        """When a record starts, even a replaced one, if it is still held."""
        slot = sequence % self.capacity
        with self._lock:
            return int(self._start[slot]) if self._sequence[slot] == sequence else None

    def _slots_of(self, stream: int, window: StreamWindow) -> list[int]:
        if window.middle_of_first_sample_ns > self._reached[stream]:
            return []
        slots = np.flatnonzero(self._stream == stream)
        slots = slots[self._current[slots] & window.covers(self._start[slots])]
        return sorted(slots.tolist(), key=self._sequence.__getitem__)

    def _append(self, stream: int, start: int, end: int, record: bytes) -> None:
        body = _FACTS.pack(self.head, start, end) + record
        self._write(self.head % self.capacity, _GUARD.pack(False, zlib.crc32(body)) + body)
        self._index(self.head, stream, start, end, True)

    def _index(self, sequence: int, stream: int, start: int, end: int, current: bool) -> None:
        slot = sequence % self.capacity
        self._sequence[slot], self._stream[slot], self._current[slot] = sequence, stream, current
        self._start[slot], self._end[slot] = start, end
        self._reached[stream] = max(self._reached[stream], end)
        self.head = max(self.head, sequence + 1)

    def _write(self, slot: int, data: bytes) -> None:
        self._file.seek(slot * _SLOT)
        while data:
            data = data[self._file.write(data) :]

    def _record(self, slot: int) -> bytes:
        self._file.seek((slot + 1) * _SLOT - RECORD_BYTES)
        return self._file.read(RECORD_BYTES)

    def _recover(self) -> None:
        by_header = {
            f"{station:<5}{location:<2}{channel:<3}{network:<2}".encode(): stream
            for stream, (network, station, location, channel) in enumerate(self.codes)
        }
        self._file.seek(0)
        for slot in range(self.capacity):
            data = self._file.read(_SLOT)
            if len(data) < _SLOT:
                break
            replaced, check = _GUARD.unpack_from(data)
            sequence, start, end = _FACTS.unpack_from(data, _GUARD.size)
            stream = by_header.get(data[-RECORD_BYTES:][8:20])
            intact = zlib.crc32(data[_GUARD.size :]) == check and sequence % self.capacity == slot
            if intact and stream is not None:
                self._index(sequence, stream, start, end, not replaced)
            elif intact:
                # Its stream has left the run, but clients may have had its number.
                self.head = max(self.head, sequence + 1)
