import io

import numpy as np
import obspy
import pytest
from obspy.io.mseed.util import get_record_information
from pymseed import MS3Record

from nodes.miniseed import encode_miniseed, integer_gain

START = obspy.UTCDateTime("2019-12-31T23:59:57.999956").ns


def read_back(data):
    return obspy.read(io.BytesIO(data), format="MSEED")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize(
    "rate", [100, 18.8, 75.19, 99.99998, 4000, 44100, 200_000, 65537, 0.1, 0.828125, 1 / 86400]
)
def test_concatenated_windows_read_back_as_one_trace_each(rate, whole):
    rng = np.random.default_rng(0)
    signals = rng.integers(-(2**31), 2**31, (2, 1128)) * (1.0 if whole else 1e-19)
    signals[0, :2] = -(2**31), 2**31 - 1
    ids = ["NN.ABCDE.00.HHZ", ".1..Z"]
    stream = read_back(
        b"".join(
            encode_miniseed(name, START + round(i * 1e9 / rate), rate, row[i : i + 300], whole)
            for i in range(0, 1128, 300)
            for name, row in zip(ids, signals, strict=True)
        )
    )
    assert [trace.id for trace in stream] == ids
    for trace, row in zip(stream, signals, strict=True):
        assert trace.stats.starttime.ns == START
        assert trace.stats.sampling_rate == pytest.approx(
            rate, rel=6e-8 if rate == 99.99998 else 1e-15
        )
        assert trace.data.dtype == (np.int32 if whole else np.float64)
        np.testing.assert_array_equal(trace.data, row)


def test_gaps_are_left_out_and_times_follow():
    samples = np.array([np.nan, 1, 2, np.nan, 4, np.nan])
    stream = read_back(encode_miniseed("NN.A..Z", START, 10.0, samples, True))
    found = [(t.stats.starttime.ns - START, t.data.tolist()) for t in stream]
    assert found == [(100_000_000, [1, 2]), (400_000_000, [4])]
    assert encode_miniseed("NN.A..Z", START, 10.0, np.full(5, np.nan), False) == b""


@pytest.mark.parametrize(
    "time", ["1969-07-21T02:56:15.000049", "1970-01-01", "2024-12-31T12:00:00.00005"]
)
def test_start_times_keep_their_microseconds(time):
    start = obspy.UTCDateTime(time).ns
    (trace,) = read_back(encode_miniseed("NN.A..Z", start, 1.0, np.ones(3), False))
    assert trace.stats.starttime.ns == start


def test_an_id_that_does_not_fit_is_refused():
    with pytest.raises(ValueError, match="does not fit"):
        encode_miniseed("NN.TOOLONG..Z", START, 1.0, np.ones(3), False)


def test_counts_are_steim2_unless_a_difference_passes_30_bits():
    def encodings(samples):
        data = encode_miniseed("NN.A..HHZ", START, 100.0, np.array(samples, float), True)
        (trace,) = read_back(data)
        assert trace.data.tolist() == samples
        return trace.stats.mseed.encoding

    assert encodings([2**31 - 1, 2**31 - 2**29]) == "STEIM2"
    assert encodings([-(2**28), 2**28 - 1]) == "STEIM2"
    assert encodings([-(2**28), 2**28]) == "INT32"


def test_steim2_and_plain_integers_read_back_as_one_trace():
    windows = np.array([[1.0, 2.0], [2e9, -2e9], [3.4, 1e12]])
    (trace,) = read_back(
        b"".join(
            encode_miniseed("NN.A..HHZ", START + 2 * 10**9 * i, 1.0, window, True)
            for i, window in enumerate(windows)
        )
    )
    assert trace.data.tolist() == [1, 2, 2e9, -2e9, 3, 2**31 - 1]


@pytest.mark.parametrize("whole", [True, False])
def test_estimated_samples_are_flagged_and_the_trace_stays_whole(whole):
    estimated = np.repeat([False, True, False], [300, 150, 550])
    data = encode_miniseed("NN.A..HHZ", START, 100.0, np.arange(1000.0), whole, "D", estimated)
    flags = [
        get_record_information(io.BytesIO(data), offset) for offset in range(0, len(data), 512)
    ]
    marked = [r["data_quality_flags"] == 0x10 for r in flags for _ in range(r["npts"])]
    assert marked == estimated.tolist()
    assert [len(trace) for trace in read_back(data)] == [1000]


def test_every_rate_is_written_to_a_float_s_precision():
    for rate in [33333.3, *10 ** np.random.default_rng(0).uniform(-6, 9, 60)]:
        data = encode_miniseed("NN.A..HHZ", 0, rate, np.arange(60.0), False)
        assert MS3Record.parse(data).samprate == pytest.approx(rate, rel=6e-8)
        assert abs(MS3Record.parse(data[512:]).starttime - 1e9 * data[31] / rate) < 1e3 + 1 / rate


@pytest.mark.parametrize("peak", [3e-9, 0.5, 1.0, 99.0, 4e12])
def test_the_integer_gain_keeps_seven_digits(peak):
    assert 1e6 <= peak * integer_gain(peak) < 1e7
