"""From the streams that were found to the manifest of a live run."""

import json
import math
import re
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Iterable
from datetime import datetime
from pathlib import Path

import numpy as np

from launch.errors import ScenarioError, listing
from launch.live.discovery import Stream
from launch.live.records import same_rate
from launch.readers.recording import Channel, Codes, Segment, Sensor, show_time
from launch.readers.sensors import check_components, output_ids, short_names
from launch.readers.settings import as_tuple, to_ns
from launch.scenario.schema import Scenario, Source
from launch.scenario.tables import watching
from launch.sources.manifests import causal_manifest, unused_source_keys, with_choices
from nodes.wire.manifest import ArrayManifest

#: The default latency is the longer of these: seconds, and twice the fullest record of 512 bytes.
LATENCY, LATENCY_SAMPLES = 10.0, 1500
#: Seconds by which a station may begin before most others. More is a stale record or a wrong clock.
_EARLIEST = 120.0
#: The rates in Hz for which SEED's band codes stand, with room for stations that stretch them.
_BANDS = {
    **dict.fromkeys("FG", (500, math.inf)),
    **dict.fromkeys("DC", (200, 1000)),
    **dict.fromkeys("EH", (50, 500)),
    **dict.fromkeys("SB", (10, 80)),
    **dict.fromkeys("M", (1.5, 10)),
    **dict.fromkeys("L", (0.5, 2)),
    **dict.fromkeys("VURPTQ", (0, 0.5)),
}
#: In Hz, where the true rate is not known yet and does not matter.
_STAND_IN_RATE = 100.0


def check_live(scenario: Scenario) -> None:
    """Refuse, before any connection is made, what cannot be done with live streams."""
    if scenario.source.resample is not None:
        raise ScenarioError(
            "source.resample is for recordings; choose live streams of one rate with source.channel"
        )
    stand_in = Channel("XX.S..HHZ", "S", "XX.S..HHZ", 0, 1, 0)
    causal_manifest(scenario, [stand_in], np.zeros((1, 2)), _STAND_IN_RATE, None, LATENCY)


@watching()
def live_manifest(scenario: Scenario, streams: Iterable[Stream]) -> tuple[ArrayManifest, list[str]]:
    """The manifest for the streams of all hosts together, and notes for the user."""
    # It needs ObsPy, which is slow to import, and which nodes have no use for.
    from launch.readers.positions import locate

    source, notes = scenario.source, list[str]()
    place, streams = f"source.seedlink {source.seedlink}", list(streams)
    heard = {stream.codes: stream for stream in streams if stream.rate}
    if not heard:
        raise ScenarioError(f"{place}: no station has sent a record, so the rate is unknown")
    rate = _common_rate(streams, place)
    floats = [codes for codes, stream in heard.items() if not stream.whole]
    if floats and scenario.coding.range == "counts":
        raise ScenarioError(
            f'coding.range = "counts": {listing(floats, 3)} sends floats; use "adaptive"'
        )
    all_codes = sorted({*heard, *_silent(streams, heard, notes)})
    origin_ns, samples = _extent(source, list(heard.values()), rate, notes)
    starts = [_nearest(heard.get(codes), origin_ns, rate) for codes in all_codes]
    sensors = [
        Sensor(codes, (Segment(codes, start, rate, np.zeros(1), Path(place)),))
        for codes, start in zip(all_codes, starts, strict=True)
    ]
    check_components(sensors, source, place, notes)
    names = zip(
        all_codes, short_names(all_codes), output_ids(all_codes, notes), starts, strict=True
    )
    channels = [Channel(str(codes), node, out, 0, 1, start) for codes, node, out, start in names]
    longest = max(LATENCY_SAMPLES, *(2 * stream.length for stream in streams))
    latency = source.latency or max(LATENCY, longest / rate)
    positions = locate(sensors, source, notes)
    chosen = with_choices(scenario, channels, positions, rate, samples, latency)
    manifest = causal_manifest(chosen, channels, positions, rate, samples, latency)
    if not manifest.protection:
        # Pieces have no side information, in which a later timing quality could follow.
        timings = {stream.id: stream.timing_quality for stream in heard.values()}
        traces = (
            t.model_copy(update={"timing_quality": timings.get(t.id)}) for t in manifest.traces
        )
        manifest = ArrayManifest.model_validate(dict(manifest, traces=tuple(traces)))
    return manifest, notes + unused_source_keys(scenario, ("station", "channel", "keep"))


def as_before(streams: list[Stream], earlier: ArrayManifest | None, counts: bool) -> list[Stream]:
    """The streams for a session that follows an `earlier` one.

    A station that has changed its rate, or now sends floats, must not keep the others from going
    on. It counts as silent, and a new stream of another rate is left out.
    """

    def fits(stream: Stream) -> bool:
        assert earlier is not None
        return bool(stream.rate and same_rate(stream.rate, earlier.rate)) and stream.whole >= counts

    if earlier is None or not any(map(fits, streams)):
        return streams
    known = {trace.id for trace in earlier.traces}
    bands = {stream.codes.channel[:1] for stream in streams if fits(stream)} | {""}
    return [
        stream if fits(stream) or not stream.rate else Stream(id=stream.id)
        for stream in streams
        if fits(stream)
        or stream.id in known
        or (not stream.rate and stream.codes.channel[:1] in bands)
    ]


def named_streams(source: Source, now_ns: int) -> list[Stream] | None:
    """Stand-ins that give a run its nodes and clusters, but not its times, without a server.

    None if the source's patterns leave the nodes open.
    """
    stations, channels = as_tuple(source.station), as_tuple(source.channel) or ("*Z",)
    # One pattern that ends in a component picks one stream of each station.
    channel_form = r"[\w?*]*\w" if len(channels) == 1 else r"\w+"
    if not (
        stations
        and all(re.fullmatch(r"[\w-]+\.[\w-]+", station) for station in stations)
        and all(re.fullmatch(channel_form, channel) for channel in channels)
    ):
        return None
    start_ns = to_ns(source.start) if isinstance(source.start, datetime) else now_ns
    ids = (f"{station}..{channel}".upper() for station in stations for channel in channels)
    return [Stream(id=name, rate=_STAND_IN_RATE, start_ns=start_ns) for name in ids]


def _common_rate(streams: list[Stream], place: str) -> float:
    """The run's rate. A silent stream's band code may show that it has another."""
    heard = [stream for stream in streams if stream.rate]
    rates = Counter(stream.rate or 0.0 for stream in heard)
    # The nominal rate is the one with the fewest digits: 100 rather than 99.99998.
    nominal = sorted(rates, key=lambda one: (len(f"{one:.12g}"), -rates[one], one))
    alike = {rate: next(one for one in nominal if same_rate(rate, one)) for rate in rates}
    bands = {stream.codes.channel[:1]: alike[stream.rate or 0.0] for stream in heard}
    groups: dict[float | str, list[Codes]] = {}
    for stream in sorted(streams, key=lambda stream: -(stream.rate or 0.0)):
        band = stream.codes.channel[:1]
        low, high = _BANDS.get(band, (0, math.inf))
        fitting = next((rate for rate in nominal if low <= rate <= high), band)
        kind = alike[stream.rate] if stream.rate else bands.get(band, fitting)
        groups.setdefault(kind, []).append(stream.codes)
    if len(groups) == 1:
        return nominal[0]
    found = [
        f"{f'band {kind}' if isinstance(kind, str) else f'{kind:.9g} Hz'} ({listing(codes, 3)})"
        for kind, codes in groups.items()
    ]
    rate = max(set(alike.values()), key=lambda rate: (len(groups[rate]), rate))
    others = [c for kind, codes in groups.items() if kind != rate for c in codes if c.channel]
    raise ScenarioError(
        f"{place}: the sample rates differ: {'; '.join(found[:6])}. A run has one rate: for "
        f"{rate:.9g} Hz, set {_selection_of([c for c in groups[rate] if c.channel], others)}"
    )


def _selection_of(wanted: list[Codes], others: list[Codes]) -> str:
    """The shortest setting that selects some streams and none of the others."""
    forms: list[tuple[str, Callable[[Codes], str]]] = [
        ("channel", lambda codes: codes.channel),
        ("channel", lambda codes: f"{codes.location}.{codes.channel}"),
        ("station", lambda codes: f"{codes.network}.{codes.station}"),
        ("station", str),
    ]
    key, form = next(
        (key, form) for key, form in forms if not {*map(form, wanted)} & {*map(form, others)}
    )
    names = sorted({*map(form, wanted)})
    return f"source.{key} = {json.dumps(names[0] if len(names) == 1 else names)}"


def _silent(streams: list[Stream], heard: dict[Codes, Stream], notes: list[str]) -> set[Codes]:
    """The streams of stations that have sent nothing. If unlisted, they are as most others'."""
    kinds: dict[tuple[str, ...], list[tuple[str, ...]]] = {}
    for codes in sorted(heard):
        kinds.setdefault(codes[:2], []).append(codes[2:])
    ((usual, _),) = Counter(map(tuple, kinds.values())).most_common(1)
    quiet = {s.codes for s in streams if s.codes.channel or s.codes[:2] not in kinds} - set(heard)
    silent = {codes for codes in quiet if codes.channel}
    unlisted = {codes[:2] for codes in quiet} - {codes[:2] for codes in silent}
    silent |= {Codes(*station, *kind) for station in unlisted for kind in usual}
    if silent:
        notes.append(f"silent at the start, and free to join later: {listing(sorted(silent))}")
    return silent


def _extent(
    source: Source, heard: list[Stream], rate: float, notes: list[str]
) -> tuple[int, int | None]:
    """The time of sample 0, and the samples until `source.end`."""
    # Slow streams' records begin minutes apart.
    spread = (_EARLIEST + max(stream.length for stream in heard) / rate) * 1e9
    anchor = _anchor(source, heard, spread)
    near = [s for s in heard if abs(s.start_ns - anchor.start_ns) <= spread]
    if strays := [s.id for s in heard if abs(s.start_ns - anchor.start_ns) > spread]:
        notes.append(f"dated minutes or more from the run's start: {listing(strays)}")

    def is_behind(stream: Stream) -> bool:
        return (stream.lag or 0.0) > max(source.latency or 0.0, LATENCY) + stream.length / rate

    # A run that began with a slow clock would keep the stations that agree with UTC waiting.
    if not isinstance(source.start, datetime) and not is_behind(anchor):
        if behind := [s.id for s in near if is_behind(s)]:
            notes.append(f"delayed, or dated behind the others, at the start: {listing(behind)}")
        near = [s for s in near if not is_behind(s)]
    first = min(s.start_ns for s in near)
    if not isinstance(source.start, datetime) and abs(anchor.lag or 0.0) > spread / 1e9:
        notes.append(
            f"the streams begin at {show_time(first)}, far from this host's time; unless they are "
            "a recording, check the stations' clocks and this host's"
        )

    def moment(value: datetime | float) -> int:
        return to_ns(value) if isinstance(value, datetime) else first + round(value * 1e9)

    origin = max(first, moment(source.start or 0.0))
    if source.end is None:
        return origin, None
    samples = round((moment(source.end) - origin) * rate / 1e9)
    if samples < 1:
        raise ScenarioError(
            f"source.end is past: the streams begin at {show_time(origin)}; set a later end, or "
            "source.start to a time that the server holds"
        )
    return origin, samples


def _anchor(source: Source, heard: list[Stream], spread: float) -> Stream:
    """The stream whose date the run takes: one that is dated as expected, or else as most are."""
    starts = sorted(stream.start_ns for stream in heard)

    def merit(stream: Stream) -> tuple[bool, int, float]:
        off = (stream.lag or 0.0) * 1e9
        if isinstance(source.start, datetime):
            off = stream.start_ns - to_ns(source.start)
        near = bisect_right(starts, stream.start_ns + spread)
        return abs(off) <= spread, near - bisect_left(starts, stream.start_ns - spread), -abs(off)

    return max(heard, key=merit)


def _nearest(stream: Stream | None, origin_ns: int, rate: float) -> int:
    """The time of a stream's sample that is nearest to the origin."""
    if stream is None:
        return origin_ns
    return stream.start_ns + round(round((origin_ns - stream.start_ns) * rate / 1e9) * 1e9 / rate)
