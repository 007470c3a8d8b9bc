"""Shot records: their recording delays, and files that hold several shots."""

from collections import Counter, defaultdict
from dataclasses import replace

from launch.errors import listing
from launch.readers.assembly.sensors import NO_NETWORK, trace_name
from launch.readers.segments import Codes, Position, Segment
from launch.readers.settings import SourceSettings
from nodes.errors import SignalError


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
