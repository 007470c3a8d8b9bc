"""The three rules of `launch.live`, and each fault's outcome, in runs on the virtual clock."""

import json
import os
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import obspy
import pytest
from pymseed import MS3Record

from benchmarks.live.faults import KINDS, SLOT, Feed, Sent
from launch.live.faults import WORDS
from launch.live.records import read_record
from launch.results.description import Description, read_stored
from launch.results.folder import RunFolder
from launch.runtime.live_simulator import Arrival, simulate_live
from launch.scenario.loading import load_scenario
from nodes.driver import topic_messages
from nodes.miniseed import StreamWindow
from nodes.storage.recorder import read_journal
from nodes.wire.quality import Quality

#: 30 s before the leap second at the end of 2016.
START = 1_483_228_800 - 30
BACKFILL = {"network.feedback": True, "receiver.backfill": 60}
#: More of them make a longer search for a fault.
SEEDS = int(os.environ.get("GFMESH_FAULT_SEEDS", 9))
WEEKS = 1024 * 7 * 86400


def feed_of(*kinds, seconds=30, seed=0):
    return Feed(kinds, seconds, START * 10**9, seed)


@pytest.fixture
def play(tmp_path, monkeypatch):
    monkeypatch.setattr("launch.live.source._INTERVAL", 0.1)

    def run(feed, keys=(), utc=START):
        """`utc` is what the host's clock reads at the first sample."""
        source = {"seedlink": "18000", "channel": "HHZ", "latency": 5}
        source["station"] = [name.rsplit(".", 2)[0] for name in feed.ids]
        data = {"source": source, "coding": {"range": "counts", "window": 200}}
        scenario = load_scenario(data, {"receiver.decoder": "exact", **dict(keys)})
        arrivals = [Arrival(utc + sent.time, sent.payload(feed.start_ns)) for sent in feed.sent]
        out, said = tmp_path / "out", []
        summary = simulate_live(
            scenario,
            arrivals,
            lambda plan: RunFolder.claim(out, "live", resume=out.exists()),
            said.append,
        )
        decoded = feed.read(out.glob("decoded/*.mseed"))
        faults = {name: state["faults"] for name, state in summary["stations"].items()}
        return SimpleNamespace(summary=summary, decoded=decoded, said=said, faults=faults, out=out)

    return run


def places(mask):
    """By station, the first and last sample of an (N, T) mask."""
    return {row: np.flatnonzero(m)[[0, -1]].tolist() for row, m in enumerate(mask) if m.any()}


def assert_rules(feed, run, backfill):
    # 1. No sound record is lost, even of a station that has a fault at another time.
    owed = feed.owed(late_too=backfill)
    # Without backfill, a station that returns may find that the others have gone ahead.
    owed[
        [
            bool(feed.kinds[row]) and "late" in run.faults[f"S{row}"] and not backfill
            for row in range(len(owed))
        ]
    ] = np.nan
    assert places(~np.isnan(owed) & np.isnan(run.decoded)) == {}, (feed.kinds, run.faults)
    # 2. What goes out is what the ground did then.
    assert places(~np.isnan(run.decoded) & (run.decoded != feed.truth)) == {}, feed.kinds
    # 3. Every record is kept, and every other one is counted and told.
    assert feed.not_kept([run.out / "input"]) == []
    words = {fault: wrong for fault, (_, wrong, _) in WORDS.items()}
    assert feed.not_told(run.said, words) == feed.not_told(run.summary["warnings"], words) == []
    sent = Counter(one.id.split(".")[1] for one in feed.sent)
    for row, (name, state) in enumerate(run.summary["stations"].items()):
        own = [one for one in feed.sent if f".{name}." in one.id and one.faults]
        reasons = {fault for one in own for fault in one.faults}
        assert sum(state["faults"].get(fault, 0) for fault in reasons) == len(own)
        assert state["records"] == sent[name]
        came = np.count_nonzero(~np.isnan(feed.owed(late_too=True)[row]))
        assert np.count_nonzero(~np.isnan(run.decoded[row])) + state["late"] == came
        assert feed.kinds[row] or not state["faults"]


@pytest.mark.parametrize("seed", range(SEEDS))
def test_the_three_rules_hold_under_random_faults(play, project, seed):
    rng, count, backfill = np.random.default_rng(seed), (1, 2, 7)[seed % 3], seed % 2 == 0
    kinds = [rng.choice(KINDS, 2, replace=False).tolist() for _ in range(count)]
    if count > 1:
        kinds[rng.integers(count)] = []
    feed = feed_of(*kinds, seconds=2 * SLOT + 8, seed=seed)
    keys = BACKFILL | {"network.loss": 0.1} if backfill else {}
    # A host's clock need not be right.
    run = play(
        feed,
        keys | {"source.end": feed.seconds if seed % 4 < 2 else None},
        START + int(rng.choice([0, 0, -4, 3])),
    )
    assert_rules(feed, run, backfill)
    if seed % 3 == 1:
        assert project.call("replay", run.out, "--out", "again")[0] == 0
        again = json.loads((project.folder / "again" / "summary.json").read_text())
        delivery = [s["receivers"]["receiver"]["delivery"] for s in (run.summary, again)]
        assert delivery[0]["delivered_samples"] == delivery[1]["delivered_samples"]
        # It scores against input/, in which every sample must be found in its place.
        assert not any("leave out" in line for line in again["warnings"])
        late = any(state["late"] for state in run.summary["stations"].values())
        assert late or again["receivers"]["receiver"]["delivered_snr_db"] is None


def changed(feed, station, since, until=1e9, **changes):
    """Change a station's records between two seconds. A change may be a function of the record."""
    feed.sent = [
        replace(
            sent, **{k: v(sent) if callable(v) and k != "damage" else v for k, v in changes.items()}
        )
        if f".S{station}." in sent.id and since <= sent.first / 100 < until
        else sent
        for sent in feed.sent
    ]
    return feed


@pytest.mark.parametrize(("shift", "count"), [(3600, 2), (-WEEKS, 2), (40, 3)])
def test_a_sound_station_outvotes_any_number_of_wrong_clocks(play, shift, count):
    feed = feed_of(*[[]] * count, seconds=20)
    for station in range(1, count):
        changed(feed, station, 0, shift=shift, faults=("early", "stale"))
    feed.kinds = [[], *[["clock"]] * (count - 1)]
    assert_rules(feed, play(feed), backfill=False)


def test_a_clock_that_is_a_minute_slow_does_not_date_the_run(play):
    feed = changed(feed_of([], [], seconds=8), 1, 0, shift=-60)
    run = play(feed, {"source.end": 8})
    np.testing.assert_array_equal(run.decoded[0], feed.truth[0])
    assert np.isnan(run.decoded[1]).all()
    assert "dated behind the others, at the start: XX.S1..HHZ" in json.dumps(run.summary)
    # Only its first records pass for those with which any server begins.
    outside = run.summary["stations"]["S1"]["outside"]
    assert len(feed.not_kept([run.out / "input"])) == outside <= 4
    assert run.faults["S1"]["stale"] == sum(".S1." in sent.id for sent in feed.sent) - outside


def test_records_before_a_start_in_the_future_are_no_fault(play):
    feed = feed_of([], seconds=134)
    feed.sent = [sent for sent in feed.sent if not 600 < sent.first < 12_000]
    run = play(feed, {"source.start": 130})
    assert run.faults == {"S0": {"silent": 1}}
    np.testing.assert_array_equal(run.decoded[0, 13_000:], feed.truth[0, 13_000:])


def test_a_sound_station_goes_on_when_most_fall_silent(play):
    feed = feed_of([], [], [], seconds=40)
    feed.sent = [sent for sent in feed.sent if ".S0." in sent.id or sent.first < 500]
    run = play(feed)
    np.testing.assert_array_equal(run.decoded[0], feed.truth[0])
    assert any("S1, S2: spells of silence" in line for line in run.said)


@pytest.mark.parametrize("shift", [-WEEKS, -3600, 3600, 60])
def test_a_run_that_has_followed_a_wrong_clock_comes_back(play, shift):
    feed = changed(feed_of([], seconds=30), 0, 0, 10, shift=shift)
    run = play(feed)
    true = min(sent.first for sent in feed.sent if not sent.shift)
    np.testing.assert_array_equal(run.decoded[0, true:], feed.truth[0, true:])
    assert feed.not_kept([run.out / "input"]) == []
    assert sum("a new session starts there" in line for line in run.said) == 1


def test_a_glitch_in_a_recording_with_old_dates_costs_only_itself(play):
    feed = changed(feed_of([], seconds=30), 0, 8, 20, shift=3600, faults=("early",))
    feed.kinds = [["clock"]]
    assert_rules(feed, play(feed, utc=START + WEEKS), backfill=False)


@pytest.mark.parametrize(("delay", "keys"), [(3, {}), (25, BACKFILL)])
def test_the_end_waits_for_a_slow_stations_tail_and_its_latency_is_its_own(play, delay, keys):
    feed = changed(feed_of([], [], [], seconds=12), 2, 2, time=lambda sent: sent.time + delay)
    run = play(feed, keys | {"source.end": 12})
    np.testing.assert_array_equal(run.decoded, feed.truth)
    latencies = [s["latency"] for s in run.summary["receivers"]["receiver"]["stations"].values()]
    assert max(latencies[:2]) < 2.5 < latencies[2]


@pytest.mark.parametrize(("shift", "fault"), [(1, "early"), (-1, "overlap")])
def test_one_record_that_is_a_second_off_costs_only_itself(play, shift, fault):
    feed = feed_of([], seconds=10)
    feed.sent[5], feed.kinds = replace(feed.sent[5], shift=shift, faults=(fault,)), [["clock"]]
    assert_rules(feed, play(feed), backfill=False)


@pytest.mark.parametrize("count", [1, 2])
def test_a_gap_of_all_stations_in_a_backlog_is_crossed(play, count):
    feed = feed_of(*[[]] * count, seconds=50)
    feed.sent = [replace(sent, time=0.0) for sent in feed.sent if not 500 < sent.first < 4500]
    run = play(feed, utc=START + 3600)
    np.testing.assert_array_equal(run.decoded, feed.owed(late_too=True))


def test_a_drift_is_not_taken_for_jitter(play):
    run = play(changed(feed_of([], seconds=20), 0, 0, shift=lambda sent: sent.first * 1e-5))
    assert run.faults == {"S0": {"slip": 2}}


def test_a_small_gap_is_not_taken_for_jitter(play):
    feed = feed_of([], seconds=8)
    short = feed.sent[3] = replace(feed.sent[3], samples=feed.sent[3].samples[:-3])
    feed.truth[0, short.first + len(short.samples) :][:3] = np.nan
    np.testing.assert_array_equal(play(feed).decoded, feed.truth)


def test_counts_that_the_bits_cannot_hold_are_told(play):
    feed = feed_of([], seconds=8)
    feed.sent[3].samples[5] = 1e6
    run = play(feed, {"coding.bits": 16})
    assert np.isnan(run.decoded).sum() == 1 and run.faults == {"S0": {"range": 1}}


def test_a_station_with_a_long_code_is_carried_and_kept(tmp_path):
    template = MS3Record(4096, 11)
    template.sourceid, template.samprate = "FDSN:XX_LONGNAME__H_H_Z", 100
    template.starttime = START * 10**9
    payload = bytes(next(template.generate(np.arange(600, dtype=np.int32), "i")))
    scenario = load_scenario({"source": {"seedlink": "18000", "channel": "HHZ"}})
    simulate_live(scenario, [Arrival(START + 6, payload)], lambda _: RunFolder.claim(tmp_path, ""))
    assert obspy.read(tmp_path / "input/2016/XX/LONGN/*/*")[0].data.tolist() == list(range(600))
    assert next(tmp_path.glob("input/aside/**/*.mseed3")).read_bytes() == payload


@pytest.mark.parametrize("scheme", ["dense", "layered", "compressed"])
def test_flags_and_timing_quality_reach_the_receivers_records(play, scheme, monkeypatch):
    monkeypatch.setattr(RunFolder, "remove_journals", lambda *_, **__: None)
    stated = {0: Quality(0, 90), 4: Quality(0x82, 40), 6: Quality(0, 90), 8: Quality()}
    feed, start_ns = feed_of([], [], seconds=10), START * 10**9 + 123_000
    feed.sent = [
        Sent(name, first, row[first:][:100], first / 100 + 1.2, stated=stated[since])
        for first in range(0, 1000, 100)
        for since in [max(second for second in stated if 100 * second <= first)]
        for name, row in zip(feed.ids, feed.truth, strict=True)
    ]
    feed.start_ns = start_ns
    run = play(feed, {"coding.scheme": scheme})
    assert run.summary["status"]["exact"] == 10
    versions = (
        v for record in read_journal(RunFolder(run.out).journal("receiver")) for v in record
    )
    written, manifest = {}, read_stored(RunFolder(run.out).description, Description).manifest
    for version in versions:
        window = StreamWindow(
            "XX.A..Z", start_ns, 100.0, version.samples[0], True, False, version.qualities[0]
        )
        written[version.generation] = read_record(window.records).quality
        for message in topic_messages(version, manifest, None):
            assert read_record(message).quality == written[version.generation]
    assert list(written.values()) == [stated[0], stated[0], stated[4], stated[6], Quality()]
    data = (run.out / "decoded/receiver.mseed").read_bytes()
    for record in (read_record(data[at:][:512]) for at in range(0, len(data), 512)):
        first = round((record.start_ns - start_ns) / 1e7)
        last = first + len(record.samples) - 1
        assert record.quality == written[first // 200] == written[last // 200]
