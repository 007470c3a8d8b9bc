import json
import math
import os
import runpy
import shutil
from pathlib import Path

import numpy as np
import obspy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.fft import dct

from gfcore.sources.embedded import EmbeddedCode
from gfcore.sources.embedded.transform import block_counts, transform

ROOT = Path(__file__).parents[2]
flac_frames = runpy.run_path(str(ROOT / "benchmarks" / "flac.py"))["flac_frames"]
FAMILIES = runpy.run_path(str(Path(__file__).with_name("signal_families.py")))["FAMILIES"]
DEMO = ROOT / "launch" / "bundled" / "brady" / "brady.mseed"
STORED = Path(__file__).with_name("embedded_strings.json")
T = np.arange(300)
NOISE = np.random.default_rng(1).normal(size=300)
COUNTS = {
    "white": NOISE * 1000,
    "faint": NOISE * 0.4,
    "walk with an offset": 2e9 + np.cumsum(NOISE) * 50,
    "full scale": np.random.default_rng(2).integers(-(2**31), 2**31, 300),
    "both ends": T % 2 * (2.0**32 - 1) - 2**31 + (T == 8),
    "tone": 2e9 * np.sin(T * 0.13),
    "parabola": T**2,
    "period of four": np.tile([9e8, -7, 123_456_789, 1e6], 75),
    "spike": NOISE * 3 + (T == 170) * 2e9,
    "onset": NOISE * np.where(T < 150, 1, 1e6),
    "clipped": np.clip(np.cumsum(NOISE) * 3000, -32768, 32767),
    "low bits unused": np.rint(NOISE * 99) * 256,
    "dead": T * 0 + 5,
}

codes = st.builds(
    lambda sizes, counts: EmbeddedCode(tuple(np.cumsum(sizes).tolist()), counts),
    st.lists(st.integers(1, 40), min_size=1, max_size=4),
    st.booleans(),
)
lengths = st.integers(1, 70)


@pytest.fixture(scope="module")
def demo():
    return np.array([trace.data[1200:3000] for trace in obspy.read(DEMO)[::10]], float)


def check_layers(code, window):
    """Every promise about one window. Returns the SNR that each layer stated."""
    string, present = code.encode(window), np.isfinite(window)
    assert len(string) <= code.longest(len(window)) and not string.endswith(b"\0")
    # In units of the peak and about a sample, so that no square overflows or rounds away.
    shift = math.frexp(np.abs(window[present]).max(initial=0))[1]
    true, least, stated = np.ldexp(window[present], -shift), math.inf, []
    for layers in range(1, code.layers + 1):
        decoded = code.decode(string, len(window), layers)
        if decoded is None:
            assert not stated
            continue
        assert (np.isnan(decoded.samples) == ~present).all()
        stated.append(decoded.snr_db)
        if (decoded.samples[present] == window[present]).all():
            assert (decoded.error, decoded.snr_db) == (0, math.inf)
            least = 0
            continue
        error = np.sqrt(np.mean((np.ldexp(decoded.samples[present], -shift) - true) ** 2))
        assert error <= least * (1 + 1e-9)
        assert abs(20 * np.log10(np.std(true - true[0]) / error) - decoded.snr_db) <= 0.51
        if 1e-300 < decoded.error < 1e300:
            assert abs(20 * np.log10(np.ldexp(decoded.error, -shift) / error)) < 0.9
        least = error
    assert least == 0 or not code.counts
    return stated


@pytest.mark.parametrize("samples", [1, 2, 7, 100, 301, 1100])
def test_the_transform_is_reversible_on_counts_and_keeps_energy(samples):
    window = np.rint(np.random.default_rng(0).normal(size=samples) * 1e9)
    for blocks in block_counts(samples):
        cosines = transform(samples, blocks)
        coefficients = cosines.analyse(window, rounded=True)
        assert (coefficients % 1 == 0).all()
        assert (cosines.synthesise(coefficients, rounded=True) == window).all()
        if samples % 2 == 0:
            assert (coefficients**2).sum() == pytest.approx((window**2).sum())


def test_one_block_is_the_dct():
    ours = transform(300, 1).analyse(NOISE, rounded=False)[0]
    assert np.abs(ours) == pytest.approx(np.abs(dct(NOISE, norm="ortho")))


@settings(max_examples=80, deadline=None)
@given(codes, st.data())
def test_any_window_keeps_every_promise(code, data):
    values = st.integers(-(2**31), 2**31 - 1).map(float) if code.counts else st.floats()
    window = data.draw(arrays(float, lengths, elements=values | st.just(np.nan)))
    check_layers(code, window)


@pytest.mark.parametrize("family", FAMILIES)
def test_floats_of_any_shape_are_no_worse_than_white_noise_in_any_layer(family):
    rng = np.random.default_rng(list(FAMILIES).index(family))
    for _ in range(8):
        code = EmbeddedCode(tuple(np.cumsum(rng.integers(12, 100, 3)).tolist()))
        stated = check_layers(code, FAMILIES[family](rng, 300))
        # Each is stated to the nearest dB, and one white window differs from the next.
        assert (np.array(stated) >= np.array(check_layers(code, NOISE)) - 2).all()


@pytest.mark.parametrize("family", FAMILIES)
def test_counts_of_any_shape_keep_every_promise(family):
    rng = np.random.default_rng(list(FAMILIES).index(family))
    for bits in (4, 12, 16, 24, 31):
        code = EmbeddedCode(tuple(np.cumsum(rng.integers(12, 100, 2)).tolist()), True)
        window = FAMILIES[family](rng, 300)
        check_layers(code, np.rint(window / np.abs(window).max() * (2**bits - 1)))


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-300, 0), (1e300, 0), (1, 1e9)])
def test_quality_does_not_depend_on_units(demo, scale, offset):
    window = demo[0, 900:1200] / demo[0, 900:1200].std()
    first, second = check_layers(EmbeddedCode((30, 120)), window * scale + offset)
    assert first >= 5 and second >= first + 15


def test_gaps_stay_gaps_and_cost_little(demo):
    window, code = demo[0, 900:1200].copy(), EmbeddedCode((60,))
    (whole,) = check_layers(code, window)
    window[100:130] = np.nan
    assert check_layers(code, window)[0] >= whole - 4
    window[::2] = np.nan
    assert check_layers(EmbeddedCode((5,)), window) == []


def test_every_prefix_decodes_and_the_error_falls(demo):
    window, code = np.rint(demo[1, 900:1000] / demo[1].std() * 300), EmbeddedCode((20,), True)
    string = code.encode(window) + bytes(8)
    decoded = [code.decode_prefix(string[:size], 100) for size in range(4, len(string))]
    errors = [np.std(one.samples - window) for one in decoded]
    assert errors[-1] == 0 and all(np.diff(errors[:-20:8]) < 0)


@pytest.mark.skipif(not (shutil.which("flac") or os.environ.get("CI")), reason="needs flac")
@pytest.mark.parametrize("name", [*COUNTS, "demo"])
def test_counts_take_no_more_bytes_than_flac(name, demo):
    signal = demo / np.abs(demo).max() * 32767 if name == "demo" else COUNTS[name]
    windows, code = np.rint(signal).reshape(-1, 300).astype(float), EmbeddedCode((25, 90), True)
    for window, frame in zip(windows, flac_frames(windows), strict=True):
        check_layers(code, window)
        assert len(code.encode(window)) <= frame


@settings(max_examples=80, deadline=None)
@given(codes, lengths, st.binary(max_size=300), st.sampled_from([b"", b"\xff" * 400]))
def test_any_bytes_decode(code, samples, start, rest):
    for layers in range(code.layers + 1):
        decoded = code.decode(start + rest, samples, layers)
        if decoded is not None:
            assert decoded.samples.shape == (samples,) and not np.isinf(decoded.samples).any()


@pytest.mark.parametrize("name", ["white", "tone", "parabola", "onset"])
def test_a_damaged_string_decodes(name):
    code = EmbeddedCode((12,), True)
    string = code.encode(np.rint(COUNTS[name][100:200]))
    for place in range(min(len(string), 40)):
        damaged = bytearray(string)
        damaged[place] ^= 1 << place % 8
        samples = code.decode(bytes(damaged), 100, 2).samples
        assert (np.isnan(samples) | (np.abs(samples) <= 2**31)).all()


@pytest.mark.parametrize("stored", json.loads(STORED.read_text()), ids=lambda case: case["way"])
def test_stored_strings_decode_to_the_same_bits_on_every_machine(stored):
    code, samples = EmbeddedCode(tuple(stored["boundaries"]), stored["counts"]), stored["samples"]
    decoded = code.decode(bytes.fromhex(stored["string"]), len(samples), code.layers)
    np.testing.assert_array_equal(decoded.samples, np.array(samples, float))


@pytest.mark.parametrize("sample", [0.5, 2.0**31])
def test_what_is_not_a_count_is_refused(sample):
    with pytest.raises(ValueError, match="not a whole number of 32 bits"):
        EmbeddedCode((), True).encode(np.array([1.0, sample]))
