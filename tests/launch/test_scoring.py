"""The streaming scores, against the same figures computed on whole arrays."""

import numpy as np
import pytest

from launch.results.scoring import triggers
from launch.results.scoring.strip import Strip
from launch.results.scoring.sums import Spread
from launch.results.scoring.triggers import Onsets, Trigger, Triggers


def bursts(onsets, length=6000, seed=0):
    """Noise, with a decaying burst at each onset."""
    gain = np.ones(length)
    for onset in onsets:
        gain[onset:] += 30 * np.exp(-np.arange(length - onset) / 60)
    return np.random.default_rng(seed).normal(size=length) * gain


@pytest.mark.parametrize("window", [7, 300, 6000])
def test_onsets_are_those_of_obspy_however_the_trace_is_cut(window, monkeypatch):
    from obspy.signal.trigger import classic_sta_lta, trigger_onset

    monkeypatch.setattr(triggers, "_BLOCK", 700)
    trigger = Trigger(10, 200, 2.2, 1.1)
    traces = np.array([bursts([100, 900, 2500, 2700, 5990], seed=seed) for seed in range(3)])
    onsets = Onsets(trigger, len(traces))
    for start in range(0, 6000, window):
        onsets.add(traces[:, start : start + window])
    onsets.search()
    for source, trace in enumerate(traces):
        expected = trigger_onset(classic_sta_lta(trace, 10, 200), 2.2, 1.1)[:, 0]
        assert list(onsets.found[source]) == expected.tolist() and len(expected) > 5


def test_triggers_are_found_missed_or_false(monkeypatch):
    monkeypatch.setattr(triggers, "_BLOCK", 100)
    quiet = np.ones(6000)
    original, decoded = quiet.copy(), quiet.copy()
    original[[1000, 3000]] = decoded[[1030, 5000]] = 100
    pairs = Triggers(Trigger(), 1, rate=100)
    for start in range(0, 6000, 20):
        pairs.add(original[None, start : start + 20], decoded[None, start : start + 20])
    assert list(pairs.close().values()) == [1, 1, 1, 0.3, 0.3]


def test_the_end_of_a_gap_is_no_onset():
    trace = bursts([])
    trace[1000:3000] = np.nan
    onsets = Onsets(Trigger(), 1)
    onsets.add(trace[None])
    onsets.search()
    assert not onsets.found[0]


@pytest.mark.parametrize("count, tolerance", [(1, 0), (1000, 0), (1001, 0), (20_000, 0.005)])
def test_a_spread_has_the_median_and_the_greatest(count, tolerance):
    values, spread = np.random.default_rng(0).exponential(size=count).round(5), Spread()
    for value in values.tolist():
        spread.add(value)
    assert spread.as_data()["max"] == values.max()
    assert spread.as_data()["median"] == pytest.approx(np.median(values), rel=tolerance + 1e-9)


def test_a_strip_keeps_the_newest_bins():
    strip = Strip(1, length=8, most_bins=4)
    for index in [*range(12), 40]:
        strip.bins(index, index + 1)[:] = index
        if index == 11:
            assert (strip.first, strip.values.tolist()) == (2, [[5, 7, 9, 11]])
    np.testing.assert_equal(strip.values, [[np.nan, np.nan, np.nan, 40]])
