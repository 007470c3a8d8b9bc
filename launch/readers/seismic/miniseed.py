"""What libmseed adds to ObsPy: miniSEED 3, and the time stamps of every record."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from pymseed import MS3TraceList, PymseedError, sourceid2nslc

from launch.errors import one_line
from launch.readers.limits import MAX_SAMPLES_READ
from launch.readers.segments import Codes, Segment
from launch.readers.settings import SourceSettings
from nodes.errors import SignalError

#: In samples. Below this, every sample is still the nearest to its own time.
_MIN_DRIFT = 0.5


def read_miniseed3(path: Path, shown: Path, notes: list[str]) -> list[Segment]:
    """The file's runs of records. Those of text have no samples."""
    runs = [run for trace in MS3TraceList(str(path)) for run in trace]
    if (count := sum(run.samplecnt for run in runs)) > MAX_SAMPLES_READ:
        raise SignalError(
            f"{shown}: {count:,} samples is past the limit of {MAX_SAMPLES_READ:,} for one file; "
            "give source.waveforms a part of it"
        )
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


def with_drift(
    segments: list[Segment], path: Path, settings: SourceSettings, notes: list[str]
) -> list[Segment]:
    """The file's segments, at the rate of their records' stamps if `source.clock` asks.

    Records are joined while each begins within half a sample of the last one's end, so a clock's
    drift adds up unseen. The stamp of the last record shows it.
    """
    if settings.clock == "steady":
        return segments
    spans = {}
    # The samples are read already, so a file that libmseed refuses only goes unchecked.
    with suppress(PymseedError):
        spans = {
            (_codes(trace.sourceid)[1:], run.samplecnt, run.starttime // 1000): (
                run.endtime - run.starttime
            )
            for trace in MS3TraceList(str(path), skip_not_data=True)
            for run in trace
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
