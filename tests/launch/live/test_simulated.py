"""Whole live runs on the virtual clock, judged by the samples in their decoded files."""

import json
from types import SimpleNamespace

import numpy as np
import obspy
import pytest

from launch.live.discovery import Stream
from launch.live.faults import Kept
from launch.live.input import InputWriter, kept_original
from launch.live.manifest import live_manifest
from launch.network.plan import make_plan
from launch.results.folder import RunFolder
from launch.runtime.live_simulator import simulate_live
from launch.runtime.simulator import describe
from launch.scenario.loading import load_scenario
from nodes.miniseed import encode_miniseed
from nodes.schemes import scheme_of

SECONDS = 10
#: Each range's keys, and the largest error that it may make in a window that arrives in full.
RANGES = {
    "counts": ({"coding.range": "counts"}, 0),
    "layered": ({"coding.range": "counts", "coding.scheme": "layered"}, 0),
    "fixed": ({"coding.range": [-16384, 16384], "coding.bits": 14}, 1.001),
    "adaptive": ({"coding.range": "adaptive"}, 30),
}
FEEDBACK = {"network.feedback": True, "network.loss": 0.2, "receiver.backfill": 30}


@pytest.fixture
def play(tmp_path):
    def run(array, keys, arrivals=None, timeline=()):
        source = {"seedlink": "18000", "station": [f"XX.{name}" for name in array.names]}
        source |= {"channel": "HHZ", "latency": 3, "end": array.samples.shape[1] / 100}
        data = {"source": source, "coding": {"window": 100}, "timeline": list(timeline)}
        scenario = load_scenario(data, {"receiver.decoder": "exact", **keys})
        summary = simulate_live(
            scenario,
            arrivals or array.arrivals(),
            lambda plan: RunFolder.claim(tmp_path / "out", "live"),
        )
        decoded = np.full(array.samples.shape, np.nan)
        for trace in obspy.read(tmp_path / "out" / "decoded" / "receiver.mseed"):
            first = round(100 * (trace.stats.starttime.timestamp - array.start))
            decoded[array.names.index(trace.stats.station), first:][: len(trace)] = trace.data
        return SimpleNamespace(summary=summary, decoded=decoded, folder=tmp_path / "out")

    return run


def outage(node, since, until):
    actions = {"kill": since, "restart": until}
    return [{"at": at, "action": action, "nodes": [node]} for action, at in actions.items()]


def assert_close(decoded, expected, error=0):
    """Gaps must be in the same places."""
    np.testing.assert_allclose(decoded, expected, rtol=0, atol=error)


@pytest.mark.parametrize("count", [1, 2, 7])
@pytest.mark.parametrize("kind", RANGES)
def test_feedback_repairs_every_loss(play, stations, kind, count):
    array, (keys, error) = stations(count, SECONDS, seed=count), RANGES[kind]
    run = play(array, keys | FEEDBACK)
    assert_close(run.decoded, array.samples, error)
    assert sum(link["lost"] for link in run.summary["links"] if not link["feedback"]) > 0
    assert run.summary["complete"] and run.summary["status"]["exact"] == count * SECONDS


def test_staggered_stations_share_a_channel_without_loss(play, stations):
    array, keys = stations(4, 3), {"network.mac": "csma", "network.distance": 5}
    run = play(array, keys | {"coding.range": "counts", "sensor.stagger": 0.4})
    assert_close(run.decoded, array.samples)
    assert run.summary["channels"][0]["frames"]


@pytest.mark.parametrize("kind", RANGES)
def test_without_feedback_loss_costs_whole_windows_and_falsifies_none(play, stations, kind):
    array, (keys, error) = stations(4, SECONDS), RANGES[kind]
    run = play(array, keys | {"network.loss": 0.15})
    missing, status = np.isnan(run.decoded), run.summary["status"]
    assert 0 < missing.sum() == 100 * status["lost"] < missing.size / 2
    errors = np.abs(run.decoded - array.samples).reshape(-1, 100).max(axis=1)
    assert status["exact"] <= np.count_nonzero(errors <= error)


@pytest.mark.parametrize("kind", RANGES)
def test_restarts_of_sensor_relay_and_receiver_lose_nothing_under_backfill(play, stations, kind):
    array, (keys, error) = stations(3, SECONDS), RANGES[kind]
    timeline = outage("S1", 2.5, 5.5) + outage("relay", 4.5, 7.5) + outage("receiver", 6.5, 9.5)
    run = play(array, keys | FEEDBACK, timeline=timeline)
    assert_close(run.decoded, array.samples, error)
    restarted = {name for name, node in run.summary["nodes"].items() if node["restarts"]}
    assert restarted == {"S1", "relay", "receiver"}


@pytest.mark.parametrize(("kind", "gap"), [("counts", ()), ("fixed", range(1, 9))])
def test_rows_from_before_and_after_a_sensors_restart_decode_together(play, stations, kind, gap):
    """The last generations are short of rank when the sensor and the relay both forget them."""
    array, (keys, error) = stations(3, SECONDS), RANGES[kind]
    arrivals = array.arrivals(lambda station, second: None if station == 1 and second in gap else 0)
    links = {5.5: {"loss": 0.4, "delay": 3}, 9.5: {"loss": 1}, 13: {"loss": 0, "delay": 0}}
    timeline = [{"at": at, "to": "receiver", **link} for at, link in links.items()]
    timeline += outage("S1", 12.5, 12.6) + outage("relay", 12.5, 12.6)
    slow = {"receiver.timeout": 4, "receiver.backfill": 2}
    run = play(array, keys | slow | {"network.feedback": True}, arrivals, timeline)
    array.samples[1].reshape(-1, 100)[list(gap)] = np.nan
    assert_close(run.decoded, array.samples, error)
    assert run.summary["status"]["exact"] == 3 * SECONDS


@pytest.mark.parametrize("kind", RANGES)
def test_a_window_is_encoded_alike_whatever_its_sensor_sent_before(stations, kind):
    scenario = load_scenario(
        {"source": {"seedlink": "18000"}}, {"coding.window": 100, **RANGES[kind][0]}
    )
    scheme = scheme_of(live_manifest(scenario, [Stream(id="XX.S0..HHZ", rate=100)])[0], "run")
    windows = stations(1, 4).samples.reshape(4, 100)
    windows[1, 40:], windows[2] = np.nan, np.nan
    encode = scheme.encoder("S0")
    for generation, window in enumerate(windows):
        restarted = scheme.encoder("S0")(window.copy(), generation)
        np.testing.assert_equal(encode(window.copy(), generation), restarted)


@pytest.mark.parametrize(("kind", "count"), list(zip(RANGES, [2, 3, 2, 5], strict=True)))
def test_a_station_that_falls_silent_costs_the_others_nothing(play, stations, kind, count):
    array, (keys, error) = stations(count, 2 * SECONDS), RANGES[kind]
    arrivals = array.arrivals(
        lambda station, second: None if station == 1 and 4 <= second < 15 else 0
    )
    run = play(array, keys, arrivals)
    array.samples[1, 400:1500] = np.nan
    assert_close(run.decoded, array.samples, error)
    assert run.summary["stations"]["S1"]["missing"] == 1100


@pytest.mark.parametrize(("delay", "late"), [(2, 0), (6, 300)])
def test_a_station_is_awaited_for_the_latency_and_then_counted_late(play, stations, delay, late):
    array = stations(3, 2 * SECONDS)
    arrivals = array.arrivals(lambda station, second: delay * (station == 1 and 4 <= second < 7))
    run = play(array, RANGES["counts"][0], arrivals)
    (kept,) = obspy.read(run.folder / "input" / "2020" / "XX" / "S1" / "*" / "*").merge()
    assert_close(kept.data, array.samples[1])
    array.samples[1, 400 : 400 + late] = np.nan
    assert_close(run.decoded, array.samples)
    assert [state["late"] for state in run.summary["stations"].values()] == [0, late, 0]


def test_a_station_that_is_silent_at_the_start_joins_later(play, stations):
    array = stations(3, 2 * SECONDS)
    arrivals = array.arrivals(lambda station, second: None if station == 2 and second < 9 else 0)
    run = play(array, RANGES["counts"][0], arrivals)
    array.samples[2, :900] = np.nan
    assert_close(run.decoded, array.samples)
    assert any("free to join later: XX.S2..HHZ" in note for note in run.summary["notes"])


@pytest.mark.parametrize("count", [1, 2, 5])
def test_an_outage_of_all_stations_lets_no_deadline_pass(play, stations, count):
    array = stations(count, 2 * SECONDS)
    arrivals = [
        one._replace(time=one.time + 60 * (one.time > array.start + 5)) for one in array.arrivals()
    ]
    assert_close(play(array, RANGES["counts"][0], arrivals).decoded, array.samples)


def test_a_run_without_an_end_sends_all_that_came_and_can_be_replayed(play, stations, project):
    array = stations(3, SECONDS)
    keys = RANGES["fixed"][0] | {"source.end": None, "coding.window": 300}
    run = play(array, keys)
    assert_close(run.decoded, array.samples, RANGES["fixed"][1])
    assert project.call("replay", run.folder, "--out", "again")[0] == 0
    again = json.loads((project.folder / "again" / "summary.json").read_text())
    assert again["status"] == run.summary["status"]
    scores = [summary["receivers"]["receiver"]["snr_db"] for summary in (run.summary, again)]
    assert 40 < scores[0] == scores[1] < 70


@pytest.mark.parametrize("count", [1, 5])
def test_auto_protects_live_windows_and_a_restarted_sensor_goes_on(play, stations, count):
    array = stations(count, SECONDS)
    keys = {"auto": True, "network.loss": 0.3, "receiver.timeout": 4, "coding.scheme": "layered"}
    run = play(array, keys, timeline=outage("S0", 4.5, 4.6))
    assert run.summary["status"]["lost"] <= 3
    signal = array.samples - array.samples.mean(axis=1, keepdims=True)
    assert np.nanmean((run.decoded - array.samples) ** 2) < 0.1 * np.mean(signal**2)


def test_each_session_is_scored_against_the_records_that_it_took(stations, tmp_path):
    array, out = stations(1, 4), tmp_path / "out"
    scenario = load_scenario({"source": {"seedlink": "18000"}}, {"coding.window": 400})
    stream = Stream(id="XX.S0..HHZ", rate=100, start_ns=array.start * 10**9)
    plan = make_plan(scenario, manifest := live_manifest(scenario, [stream])[0])
    expected = np.full((3, 400), np.nan)
    # Each puts the second record in another place, and only the last two take the third.
    for session, shift in enumerate([2, 0, 1]):
        folder = RunFolder.claim(out, "live", streams=[stream.id], resume=True)
        describe(plan, ()).write(folder.description)
        writer = InputWriter(folder.kept, scenario, manifest, ["S0"], folder.taken)
        for first, place in [(0, 0), (100, 100 + shift), (300, 300)][: 2 + session]:
            samples, start_ns = array.samples[0, first:][:100], stream.start_ns + place * 10**7
            record = encode_miniseed(stream.id, start_ns, 100.0, samples, True)
            writer.add([Kept(stream.id, start_ns, record)], 0.0)
            expected[session, place:][:100] = samples
        writer.close()
    for path, samples in zip(["earlier/0001", "earlier/0002", "."], expected, strict=True):
        folder = RunFolder(out / path)
        assert_close(kept_original(folder.kept, manifest, folder.taken).windows(0, 0)[0], samples)


def test_a_stop_counts_against_no_station_that_is_sending(play, stations):
    """The run stops in its fourth window, which S1 has yet to reach. S2 has long been silent."""
    array, ends = stations(4, SECONDS), [10, 8, 4, 10]
    arrivals = array.arrivals(lambda station, second: 0 if second < ends[station] else None)
    keys = RANGES["counts"][0] | {"source.end": None, "coding.window": 300}
    summary = play(array, keys, arrivals).summary
    receiver = summary["receivers"]["receiver"]
    assert [each["missing"] for each in summary["stations"].values()] == [0, 0, 600, 0]
    states = [(each["state"], each["completeness"]) for each in receiver["stations"].values()]
    assert states == [("ok", 1), ("ok", 1), ("silent", 0.4), ("ok", 1)]
    assert (receiver["delivery"]["samples"], receiver["delivery"]["gap_samples"]) == (3800, 600)
