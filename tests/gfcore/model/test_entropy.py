import numpy as np
import pytest
from scipy.signal import lfilter

from gfcore import Sources
from gfcore.entropy import entropy

SOURCES = Sources(np.arange(12.0).reshape(6, 2), np.zeros(6))


def gaussian_bits(deviation):
    return np.log2(deviation * np.sqrt(2 * np.pi * np.e))


def measured(signals):
    return entropy(np.rint(signals).astype(int), SOURCES)[500:].mean()


@pytest.mark.parametrize("poles", [[1], [1, -1.8, 0.95]], ids=["white", "resonant"])
def test_it_lies_just_above_the_entropy_of_the_innovations(poles):
    signals = lfilter([1], poles, np.random.default_rng(0).normal(0, 10, (6, 2000)))
    assert 0 < measured(signals) - gaussian_bits(10) < 0.15


def test_what_sources_share_is_counted_once():
    rng = np.random.default_rng(0)
    signals = rng.normal(0, 200, 2000) + rng.normal(0, 5, (6, 2000))
    joint = (gaussian_bits(np.sqrt(6 * 200**2 + 5**2)) + 5 * gaussian_bits(5)) / 6
    assert 0 < measured(signals) - joint < 0.25


def test_a_constant_holds_next_to_nothing():
    assert 0 <= measured(np.full((6, 600), 7.0)) < 0.2
