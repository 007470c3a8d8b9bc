import numpy as np
import pytest

from gfcore.sources.quantiser import fit_quantisers, lossless_bits

SIGNALS = np.random.default_rng(0).normal(size=(3, 500)) * [[1], [5], [0]] + [[1e6], [-3], [7]]


@pytest.mark.parametrize("bits, discard", [(1, 0), (2, 1), (10, 0), (10, 4), (24, 0)])
def test_peak_clips_nothing_and_errs_by_half_a_step_at_most(bits, discard):
    quantisers = fit_quantisers(SIGNALS, bits, discard)
    assert len({quantiser.step for quantiser in quantisers}) == 1
    for quantiser, signal in zip(quantisers, SIGNALS, strict=True):
        symbols, clipped = quantiser.quantise(signal)
        assert clipped == 0
        assert symbols.min() >= 0 and symbols.max() < 2 ** (bits - discard)
        error = np.abs(quantiser.reconstruct(symbols) - signal).max()
        assert error <= quantiser.step * 2**discard / 2 + 1e-9


def test_the_papers_range_is_the_identity_and_counts_what_it_clips():
    samples = np.array([-4.0, 0, 1, 511.4, 1023, 1024])
    (quantiser,) = fit_quantisers(samples[None], 10, range=(0, 1023))
    symbols, clipped = quantiser.quantise(samples)
    assert (symbols.tolist(), clipped) == ([0, 0, 1, 511, 1023, 1023], 2)


def test_counts_are_lossless_even_when_the_mean_is_far_from_the_middle():
    signal = np.array([2.0e9] * 99 + [2.0e9 + 1023])
    assert lossless_bits(signal[None]) == 10
    (quantiser,) = fit_quantisers(signal[None], 10, range="counts")
    assert quantiser.reconstruct(quantiser.quantise(signal)[0]).tolist() == signal.tolist()


@pytest.mark.parametrize(
    "signal, message", [([0, 0.5], "whole numbers"), ([0, np.nan, 1024], "need 11 bits")]
)
def test_counts_refuse_what_they_cannot_keep(signal, message):
    with pytest.raises(ValueError, match=message):
        fit_quantisers(np.array([signal]), 10, range="counts")


def test_gains_make_scaled_copies_equal_and_are_undone():
    signals = np.array([SIGNALS[1], SIGNALS[1] / 4])
    first, second = fit_quantisers(signals, 10, gains=[1, 4])
    symbols = second.quantise(signals[1])[0]
    assert symbols.tolist() == first.quantise(signals[0])[0].tolist()
    assert np.abs(second.reconstruct(symbols) - signals[1]).max() <= first.step / 8 + 1e-12


def test_locate_is_the_inverse_of_reconstruct():
    quantiser = fit_quantisers(SIGNALS, 10, 3)[1]
    assert quantiser.reconstruct(np.array([quantiser.locate(-2.7)])) == pytest.approx(-2.7)
