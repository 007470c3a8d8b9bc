import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gfcore.sources.compression import compress, compressed_length, expand


@settings(derandomize=True, deadline=None)
@given(st.integers(1, 31), st.integers(1, 200), st.floats(0, 1), st.integers(0, 99))
def test_any_window_comes_back_and_fits_the_field(bits, length, roughness, seed):
    steps = np.random.default_rng(seed).standard_cauchy(length) * 2 ** (bits * roughness)
    window = np.clip(2 ** (bits - 1) + steps.cumsum(), 0, 2**bits - 1).astype(np.int64)
    packed = compress(window, bits)
    assert len(packed) == compressed_length(length, bits)
    assert packed.min() >= 0 and packed.max() < 2**bits
    assert expand(packed, length, bits).tolist() == window.tolist()


def test_a_resonance_compresses_to_within_half_a_bit_of_its_entropy():
    window = np.zeros(300)
    for t, kick in enumerate(np.random.default_rng(0).normal(0, 8, 298), 2):
        window[t] = 1.6 * window[t - 1] - 0.9 * window[t - 2] + kick
    packed = compress(np.rint(window).astype(int) + 512, 10)
    entropy = np.log2(8 * np.sqrt(2 * np.pi * np.e))
    assert 10 * len(np.trim_zeros(packed, "b")) / 300 < entropy + 0.5


def test_a_stream_that_was_never_compressed_is_refused():
    with pytest.raises(ValueError):
        expand(np.zeros(301, int), 300, 10)
