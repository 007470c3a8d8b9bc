"""A live source and its clock, on made-up time."""

import math
import os
from collections import deque
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.live.faults import KINDS, SLOT, Feed
from launch.live.discovery import Stream
from launch.live.manifest import live_manifest
from launch.live.records import read_records
from launch.live.source import Heartbeat, LiveSource, Pacer, array_watermark
from launch.network.plan import make_plan
from launch.scenario.loading import load_scenario, scenario_from
from nodes.clock import Pace
from nodes.wire.quality import Quality

PACER = Pacer(speed=1.0, catch_up_rate=10.0, slack=5.0, end=math.inf)


def follow(watermarks, seconds, pacer=PACER, busy=lambda moment: False):
    """The clock's reading after so many seconds, and how many paces that took."""
    pace, paces = pacer.paused(0.0, 0.0), 0
    for step in range(50 * seconds):
        moment = step / 50
        own = Heartbeat.of(pace.reading(moment), watermarks(moment), busy(moment))
        if revised := pacer.revised(pace, moment, [own]):
            assert revised.reading(moment) == pytest.approx(pace.reading(moment))
            pace, paces = revised, paces + 1
    return pace.reading(seconds), paces


def test_it_runs_evenly_with_records_in_real_time():
    reading, paces = follow(lambda moment: [3 * (moment // 3)] * 5, 60)
    assert reading == pytest.approx(60) and paces < 25


def test_it_follows_data_that_are_played_fast():
    assert 480 - 1 <= follow(lambda moment: [8 * moment], 60)[0] <= 480 + 5


@pytest.mark.parametrize(("speed", "speeds"), [(None, (1, 10)), (1, (1, 10)), (40, (40, 50))])
def test_it_can_always_outrun_the_data(speed, speeds):
    data = {"source": {"seedlink": "127.0.0.1:1"}} | ({"speed": speed} if speed else {})
    scenario = scenario_from(data, Path(), "test")
    manifest, _ = live_manifest(scenario, [Stream(id="XX.A..HHZ", rate=100)])
    pacer = Pacer.of(make_plan(scenario, manifest))
    assert (pacer.speed, pacer.catch_up_rate) == speeds


def test_it_pauses_through_an_outage_and_then_catches_up():
    def watermarks(moment):
        return [10.0 if 10 < moment < 100 else moment]

    assert follow(watermarks, 99)[0] == pytest.approx(15, abs=0.1)
    assert follow(watermarks, 115)[0] == pytest.approx(115, abs=0.2)


@pytest.mark.parametrize("odd", [-1e6, 0.0, 1e6])
def test_no_single_station_sets_the_pace(odd):
    assert follow(lambda moment: [moment, odd, moment], 30)[0] == pytest.approx(30, abs=0.2)


def test_it_waits_for_a_busy_receiver_and_runs_past_the_end():
    assert follow(lambda _: [1000.0], 20, busy=lambda moment: moment >= 2)[0] == pytest.approx(20)
    assert follow(lambda _: [9.99], 60, Pacer(1.0, 10.0, 5.0, end=10.0))[0] > 60


def test_hosts_count_by_their_stations_and_jump_to_the_latest_clock():
    hosts = [
        Heartbeat(watermark=10, flowing=3),
        Heartbeat(watermark=99, flowing=1),
        Heartbeat(clock=7),
    ]
    assert array_watermark(hosts) == 10 and array_watermark(hosts[2:]) is None
    assert PACER.revised(PACER.paused(0.0, 0.0), 1.0, hosts).reading(1.0) == 7


@given(*[st.floats(0, 100)] * 4)
def test_a_pace_reaches_a_time_at_the_moment_that_it_names(start, watermark, limit, wanted):
    pace = Pace(5.0, 2.0, start, 7.0, watermark, limit)
    if (moment := pace.moment(wanted)) == math.inf:
        assert pace.reading(1e9) < wanted
    else:
        assert pace.reading(moment) == pytest.approx(max(wanted, start), abs=1e-9)


def connected(array, **keys):
    keys = {"source.latency": 3, "coding.window": 100} | keys
    scenario = load_scenario({"source": {"seedlink": "18000"}}, keys)
    streams = [
        Stream(id=f"XX.{name}..HHZ", rate=100, start_ns=array.start * 10**9) for name in array.names
    ]
    plan = make_plan(scenario, live_manifest(scenario, streams)[0])
    source = LiveSource(
        plan, array.names, Pacer.of(plan).paused(0.0, 0.0), 0.0, lambda *_: np.full(100, np.nan)
    )
    source.on_connected(0.0)
    return source


def take(source, payload, now, utc):
    return source.take(deque(read_records([payload])), now, utc)


def test_a_backlog_blocks_the_source_until_the_clock_makes_room(stations, monkeypatch):
    monkeypatch.setattr("launch.live.source.SPARE_BYTES", 0)
    array, now, windows = stations(2, 80), 0.0, []
    source = connected(array)
    for first in range(0, 8000, 100):
        for station in range(2):
            windows += take(source, array.record(station, first), now, array.start + 80).pieces
            while source.blocked:
                now += source.interval
                windows += source.tick(now, array.start + 80, source.heartbeat(now)).pieces
            assert windows[-1].first / 100 < source.pace.reading(now) + 26
    taken = [[w.samples for w in windows if w.sensor == name] for name in array.names]
    np.testing.assert_array_equal(np.reshape(taken, (2, -1)), array.samples)


def outcome(feed, together):
    """All that a source makes of records that come in bursts, and the steps that it takes."""
    keys = {"seedlink": "18000", "latency": 8, "end": feed.seconds - 3}
    scenario = load_scenario({"source": keys, "coding": {"range": "counts", "window": 200}})
    streams = [Stream(id=name, rate=100, start_ns=feed.start_ns) for name in feed.ids]
    plan, windows, kept, steps = make_plan(scenario, live_manifest(scenario, streams)[0]), {}, [], 0

    def recall(sensor, generation):
        return np.frombuffer(windows[sensor, 200 * generation][0])

    def apply(update):
        windows.update(
            {piece[:2]: (piece.samples.tobytes(), piece.quality) for piece in update.pieces}
        )
        kept.extend(update.kept)

    sensors = [trace.node for trace in plan.manifest.traces]
    source = LiveSource(plan, sensors, Pacer.of(plan).paused(0.0, 0.0), 0.0, recall)
    for now in range(4, feed.seconds + 12, 4):
        utc, burst = feed.start_ns / 1e9 + now, [s for s in feed.sent if now - 4 <= s.time < now]
        payloads = [sent.payload(feed.start_ns) for sent in sorted(burst, key=lambda s: s.id)]
        for read in [payloads] if together else [[payload] for payload in payloads]:
            pending = deque(read_records(read))
            while pending:
                apply(source.take(pending, now, utc))
                steps += 1
        apply(source.tick(now, utc, source.heartbeat(now)))
    return (windows, kept, source.states()), steps


@pytest.mark.parametrize("seed", range(int(os.environ.get("GFMESH_FAULT_SEEDS", 3))))
def test_records_that_come_together_fare_as_they_would_one_by_one(seed):
    rng = np.random.default_rng(seed)
    kinds = rng.permutation(KINDS)[:14].reshape(-1, 2).tolist()
    feed = Feed([[], *kinds], 2 * SLOT + 8, 1_600_000_000 * 10**9, seed)
    for place in rng.choice(len(feed.sent), 20):
        feed.sent[place] = replace(feed.sent[place], stated=Quality(2, 50))
    (joined, few), (apart, many) = outcome(feed, True), outcome(feed, False)
    assert joined == apart and few < 0.8 * many


def test_it_subscribes_again_for_a_silent_station_less_and_less_often(stations):
    array = stations(2, 1)
    source, times = connected(array), []
    for now in range(1, 100):
        take(source, array.record(0, 0), now, array.start + now)
        if source.should_resubscribe(now):
            times.append(now)
            source.on_disconnected(now)
            source.on_connected(now)
    assert times == [14, 38, 82]


@pytest.mark.parametrize(
    ("missing", "still_open"),
    [
        (range(2), []),
        (range(450), []),
        (range(498, 503), []),
        (range(498, 560), [4, 5]),
        (range(440, 502), [4, 5]),
    ],
)
def test_backfill_keeps_a_window_open_only_for_a_gap_that_a_record_can_fill(
    stations, missing, still_open
):
    array, sent = stations(3, 16), set()
    source = connected(array, **{"network.feedback": True, "receiver.backfill": 600})
    records = [(station, first, 100) for station in (1, 2) for first in range(0, 1600, 100)]
    for start, stop in (0, missing.start), (missing.stop, 1600):
        edges = np.linspace(start, stop, (stop - start) // 80 + 1).astype(int).tolist()
        records += [(0, first, end - first) for first, end in pairwise(edges)]
    for station, first, length in sorted(records, key=lambda record: record[1] + record[2]):
        utc = array.start + (now := (first + length) / 100)
        pieces = [*take(source, array.record(station, first, length), now, utc).pieces]
        pieces += source.tick(now, utc, source.heartbeat(now)).pieces
        sent |= {piece.first // 100 for piece in pieces if piece.sensor == "S0"}
    assert sorted(set(range(16)) - sent) == still_open
