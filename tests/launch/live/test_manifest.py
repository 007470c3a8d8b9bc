import numpy as np
import pytest

from launch.errors import ScenarioError
from launch.live.client import outline_manifest
from launch.live.discovery import Stream
from launch.live.input import kept_original, write_scenario
from launch.live.manifest import as_before, check_live, live_manifest
from launch.network.plan import make_plan
from launch.runtime.simulator import describe
from launch.scenario.loading import load_scenario
from launch.sources import read_original
from nodes.errors import SignalError
from nodes.miniseed import StreamWindow
from nodes.storage.archive import Archive

T0 = 1_600_000_000 * 10**9


def stream(name, seconds=0.0, rate=100.0, **keys):
    return Stream(id=name, rate=rate, start_ns=T0 + round(seconds * 1e9), length=400, **keys)


def scenario(**settings):
    keys = {key.replace("__", "."): value for key, value in settings.items()}
    return load_scenario({"source": {"seedlink": "18000"}}, keys)


def test_each_station_gets_a_sensor_and_keeps_its_own_sample_times():
    streams = [
        stream("XX.B.00.HHZ", 2.003, 99.99998),
        stream("XX.A.00.HHZ"),
        stream("XX.OLD.00.HHZ", -9e8),
        *(Stream(id=name) for name in ("XX.A..", "XX.NEW..", "XX.LISTED..EHZ")),
    ]
    manifest, notes = live_manifest(scenario(source__end=7.5), streams)
    assert [(t.node, t.id[-6:], t.start_ns - T0) for t in manifest.traces] == [
        ("A", "00.HHZ", 0),
        ("B", "00.HHZ", 3_000_000),
        ("LISTED", "D..EHZ", 0),
        ("NEW", "00.HHZ", 0),
        ("OLD", "00.HHZ", 0),
    ]
    assert (manifest.rate, manifest.samples, manifest.latency) == (100, 750, 15)
    assert "XX.NEW.00.HHZ" in notes[0] and "XX.OLD.00.HHZ" in notes[1]
    assert live_manifest(scenario(), streams)[0].samples is None


@pytest.mark.parametrize(
    "other, settings, message",
    [
        (stream("XX.B..BHZ", rate=20), {}, 'rates differ.* 100 Hz, set source.channel = "HHZ"'),
        (Stream(id="XX.A..LHZ"), {}, r'band L \(XX.A..LHZ\).* source.channel = "HHZ"'),
        (stream("XX.B..HHZ", rate=200), {}, '200 Hz, set source.station = "XX.B"'),
        (stream("XX.A..HHN"), {}, "has 2 channels"),
        (stream("XX.B..HHZ", whole=False), {"coding__range": "counts"}, "XX.B..HHZ sends floats"),
        (stream("XX.B..HHZ"), {"source__end": "2020-01-01"}, "source.end is past"),
    ],
)
def test_streams_that_make_no_run_are_refused(other, settings, message):
    with pytest.raises((ScenarioError, SignalError), match=message):
        live_manifest(scenario(**settings), [stream("XX.A..HHZ"), other])


@pytest.mark.parametrize(
    "channel, nodes", [("*Z", "A B"), (["HHZ", "HHN"], "A_HHN A_HHZ B_HHN B_HHZ")]
)
def test_listed_stations_name_their_nodes_with_no_server(channel, nodes):
    manifest = outline_manifest(scenario(source__station=["XX.B", "xx.a"], source__channel=channel))
    assert [trace.node for trace in manifest.traces] == nodes.split()


@pytest.mark.parametrize("wrong", [3600.0, -6e8])
@pytest.mark.parametrize("count", [1, 2])
def test_the_run_takes_the_date_of_a_station_that_agrees_with_utc(wrong, count):
    streams = [stream(f"XX.B{n}..HHZ", wrong, lag=-wrong) for n in range(count)]
    manifest, notes = live_manifest(scenario(), [*streams, stream("XX.A..HHZ", lag=0.3)])
    assert {trace.start_ns for trace in manifest.traces} == {T0} and "XX.B0..HHZ" in notes[0]


def test_the_latency_allows_for_a_stream_whose_records_may_be_long():
    streams = [stream("XX.A..HHZ"), Stream(id="XX.B..", length=3600)]
    assert live_manifest(scenario(), streams)[0].latency == 72


def test_a_station_that_has_changed_does_not_keep_a_run_from_resuming():
    names, counts = [f"XX.{name}..HHZ" for name in "ABC"], scenario(coding__range="counts")
    earlier = live_manifest(counts, map(stream, names))[0]
    streams = [stream(names[0]), stream(names[1], rate=200), stream(names[2], whole=False)]
    manifest, _ = live_manifest(
        counts, as_before([*streams, Stream(id="XX.A..LHZ")], earlier, True)
    )
    assert (manifest.rate, [trace.id for trace in manifest.traces]) == (100, names)


def test_peak_is_refused_before_connecting():
    check_live(scenario())
    with pytest.raises(ScenarioError, match="has yet to bring"):
        check_live(scenario(coding__range="peak"))


def test_kept_input_is_an_original_and_a_scenario(tmp_path):
    live = scenario(network__loss=0.25, receiver__seedlink=0, coding__window=200)
    manifest, _ = live_manifest(live, [stream("XX.A..HHZ"), stream("XX.B..HHZ", 0.002)])
    samples = np.arange(800.0).reshape(2, 400)
    samples[1, 250:260] = np.nan
    assert kept_original(tmp_path, manifest, tmp_path / "taken.csv") is None
    for trace, row in zip(manifest.traces, samples, strict=True):
        Archive(tmp_path).write(StreamWindow(trace.id, trace.start_ns, 100.0, row, True))
    write_scenario(tmp_path, live, manifest)
    np.testing.assert_array_equal(
        kept_original(tmp_path, manifest, tmp_path / "taken.csv").windows(0, 1), samples[:, 200:]
    )
    again = load_scenario(str(tmp_path / "scenario.toml"))
    assert (again.network.loss, again.coding.range, again.receiver.seedlink) == (
        0.25,
        "adaptive",
        None,
    )
    original = read_original(again)
    np.testing.assert_array_equal(original.samples, samples)
    assert [(t.node, t.x) for t in original.manifest.traces] == [("A", 0), ("B", 100)]


def test_the_description_has_the_latency_that_the_scenario_left_open():
    scenario = load_scenario({"source": {"seedlink": "18000"}})
    manifest, _ = live_manifest(scenario, [Stream(id="XX.A..HHZ", rate=100, length=900)])
    shown = describe(make_plan(scenario, manifest), ()).resolved_scenario()
    assert shown["source"]["latency"] == 18
