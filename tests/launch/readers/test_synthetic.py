import numpy as np
import pytest

from launch.errors import ScenarioError
from launch.readers.synthetic import Synthetic, synthesise
from launch.scenario.loading import load_scenario
from nodes.errors import SignalError


def test_a_fields_correlation_falls_with_distance_as_stated():
    settings = Synthetic(sensors=9, layout="grid", correlation_length=300.0, noise=0.0)
    recording = synthesise(settings, 100, 600)
    assert recording.positions[5].tolist() == [200, 100]
    distances = np.linalg.norm(recording.positions[:, None] - recording.positions, axis=2)
    assert np.corrcoef(recording.samples) == pytest.approx(np.exp(-distances / 300), abs=0.04)
    assert recording.samples.std(axis=1) == pytest.approx(1000, rel=0.04)


@pytest.mark.parametrize("velocity", [2500.0, 3000.0])
def test_copies_are_delayed_and_scaled_by_their_way(velocity):
    settings = Synthetic(kind="copies", sensors=5, velocity=velocity, noise=0.0, amplitude=1e6)
    first, *_, last = synthesise(settings, 100, 30).samples
    turns = np.exp(-2j * np.pi * np.fft.rfftfreq(len(first), 0.01) * 400 / velocity)
    expected = np.fft.irfft(np.fft.rfft(first) * turns) * (1000 / 1400) ** 0.5
    assert last[300:-300] == pytest.approx(expected[300:-300], abs=3e3)


@pytest.mark.parametrize("kind", ["field", "copies"])
def test_a_longer_recording_begins_with_a_shorter_one(kind):
    short, long = (synthesise(Synthetic(kind=kind), 100, end).samples for end in (2, 5))
    assert np.array_equal(short, long[:, :200])
    assert not np.array_equal(short, synthesise(Synthetic(kind=kind, seed=2), 100, 2).samples)


def test_settings_can_replace_a_scenarios_files():
    source = load_scenario("demo", {"source.end": 2, "source.synthetic.sensors": 3}).source
    assert source.recording().samples.shape == (3, 200)
    source = load_scenario({"source": {"synthetic": "copies"}}, {"source.synthetic.seed": 4}).source
    assert (source.synthetic.kind, source.synthetic.seed) == ("copies", 4)


@pytest.mark.parametrize(
    "source, message",
    [
        ({"synthetic": "feild"}, "source.synthetic.kind must be 'field' or 'copies'"),
        ({"synthetic": {"sensor": 3}}, 'did you mean "sensors"'),
        ({"synthetic": {}, "waveforms": "a.mseed"}, "both set"),
        ({"synthetic": {}, "channel": "*Z"}, "but not channel"),
        ({"synthetic": {"frequency": 40}}, "between 0.01 and 25 Hz"),
        ({"synthetic": {}, "end": 1e9}, "past the limit"),
        ({"synthetic": {"kind": "copies", "velocity": 1e-9}}, "cross the array"),
        ({"latency": 3}, "need seedlink"),
    ],
)
def test_a_bad_source_is_explained(source, message):
    with pytest.raises((ScenarioError, SignalError), match=message):
        load_scenario({"source": source}).source.recording()
