"""What happens to samples, times, rates and ids once the files are open."""

import io

import numpy as np
import obspy
import pytest
from numpy.testing import assert_array_equal

from nodes.miniseed import encode_miniseed

NAN = np.nan
START = obspy.UTCDateTime(2020, 1, 1).ns


def noted(recording, words):
    return any(words in note for note in recording.notes)


def test_gaps_and_nan_stay_missing(trace, save, read):
    pieces = [trace([NAN, 1, NAN, 3, np.inf]), trace([7.0, 8, NAN], offset=0.07)]
    recording = read(save("a.mseed", pieces))
    assert_array_equal(recording.samples, [[1, NAN, 3, NAN, NAN, NAN, 7, 8]])
    assert recording.channels[0].start_ns == START + 10_000_000
    assert noted(recording, "NN.A..HHZ (4)")


@pytest.mark.parametrize(
    ("overlap", "middle"), [("gap", [3, NAN]), ("first", [3, 4]), ("last", [3, 40])]
)
def test_overlaps_merge_where_they_agree(trace, save, read, overlap, middle):
    path = save("a.mseed", [trace([3, 40, 5, 6], offset=0.02), trace([1, 2, 3, 4])])
    recording = read(path, overlap=overlap)
    assert_array_equal(recording.samples, [[1, 2, *middle, 5, 6]])
    assert noted(recording, "source.overlap")


def test_late_early_and_fractional_starts(trace, save, read):
    traces = [
        trace([1, 2, 3, 4]),
        trace([5, 6], "NN.B..HHZ", 0.0103),
        trace([7], "NN.C..HHZ", 0.0397),
    ]
    recording = read(save("a.mseed", traces))
    assert_array_equal(
        recording.samples, [[1, 2, 3, 4, NAN], [NAN, 5, 6, NAN, NAN], [NAN, NAN, NAN, NAN, 7]]
    )
    places = [(c.first, c.length, c.start_ns - START) for c in recording.channels]
    assert places == [(0, 4, 0), (1, 2, 10_300_000), (4, 1, 39_700_000)]


def test_18_8_hz_in_many_files_has_no_gaps(trace, save, read, tmp_path):
    data = np.arange(1128)
    for i in range(0, 1128, 100):
        save(f"part{i}.sac", [trace(data[i : i + 100], offset=i / 18.8, rate=18.8)], "SAC")
    recording = read(tmp_path / "part*.sac")
    assert recording.rate == 18.8
    assert_array_equal(recording.samples, [data])


@pytest.mark.parametrize("rate", [3000.0, 75.19, 0.1])
def test_sac_rates_are_not_rounded_to_microseconds(trace, save, read, rate):
    assert read(save("a.sac", [trace([1, 2], rate=rate)], "SAC")).rate == rate


def test_nearly_equal_rates_are_one_rate(trace, save, read):
    traces = [trace(np.arange(500), rate=99.99998), trace(np.arange(500), "NN.B..HHZ")]
    recording = read(save("a.mseed", traces))
    assert recording.rate == 100
    assert_array_equal(recording.samples, [np.arange(500)] * 2)


def test_rates_that_drift_apart_are_not(trace, save, refusal):
    traces = [trace(np.arange(20_000), rate=99.995), trace(np.arange(9), "NN.B..HHZ")]
    assert "source.resample" in refusal(save("a.mseed", traces))


@pytest.mark.parametrize("target", [50, 100, 75.19])
def test_resampling_keeps_times_and_gaps(trace, save, read, target):
    def wave(seconds):
        return 1e6 + np.sin(2 * np.pi * 3 * seconds)

    fast, slow = wave(np.arange(2000) / 100), wave(0.004 + np.arange(1000) / 50)
    fast[901:1003] = NAN
    traces = [trace(fast), trace(slow, "NN.B..HHZ", 0.004, 50)]
    recording = read(save("a.mseed", traces), resample=target)
    assert recording.rate == target
    for channel, row in zip(recording.channels, recording.samples, strict=True):
        seconds = (channel.start_ns - START) / 1e9 + np.arange(channel.length) / target
        own = row[channel.first : channel.first + channel.length]
        in_gap = (seconds > 9.001) & (seconds < 10.029) & (channel.station == "A")
        assert_array_equal(np.isnan(own), in_gap)
        assert seconds[-1] > 19.95
        assert np.nanmax(abs(own - wave(seconds))) < 0.01


def test_resampling_down_does_not_alias(trace, save, read):
    tone = np.sin(2 * np.pi * 30 * np.arange(2000) / 100)
    samples = read(save("a.mseed", [trace(tone)]), resample=50).samples
    assert abs(samples[0, 50:-50]).max() < 1e-3


def test_selection_by_code_and_time(trace, save, read, refusal):
    codes = ["NN.D01..HHZ", "NN.D01..HHE", "NN.D02..HHZ", "NN.XYZ..HHE"]
    path = save("a.mseed", [trace(np.arange(100) + i, code) for i, code in enumerate(codes)])

    def names(**keys):
        return [channel.station for channel in read(path, **keys).channels]

    assert 'source.channel = "*Z"' in refusal(path)
    assert names(channel="*z") == ["D01", "D02"]
    assert names(channel="*", station="D0?") == ["D01_HHZ", "D01_HHE", "D02"]
    assert names(station=["NN.XYZ", "D02"]) == ["D02", "XYZ"]
    assert '"D2" matches nothing (did you mean "D02"?)' in refusal(path, station=["D01", "D2"])
    assert "matches both" in refusal(path, station="XYZ", channel="HHZ")

    cut = read(path, station="D02", start=0.1, end="2020-01-01T00:00:00.13")
    assert_array_equal(cut.samples, [[12, 13, 14]])
    assert cut.channels[0].start_ns == START + 100_000_000
    assert "2020-01-01T00:00:01Z" in refusal(path, channel="HHZ", start=5)


def test_files_years_apart_are_refused_until_one_is_selected(trace, save, read, refusal):
    paths = [save("a.mseed", [trace([1, 2])]), save("b.mseed", [trace([3, 4], offset=1e8)])]
    assert "source.start" in refusal(paths)
    assert_array_equal(read(paths, start="2021-01-01").samples, [[3, 4]])


def test_one_id_twice_is_two_sensors_only_if_the_samples_differ(trace, save, read):
    recording = read(save("a.mseed", [trace([1, 2, 3]), trace([4, 5, 6]), trace([1, 2, 3])]))
    assert [channel.id for channel in recording.channels] == ["NN.A.01.HHZ", "NN.A.02.HHZ"]
    assert_array_equal(recording.samples, [[1, 2, 3], [4, 5, 6]])


def test_unnamed_files_side_by_side_are_sensors_in_natural_order(trace, save, read, tmp_path):
    for number, offset in [(1, 0.001), (2, 0), (10, 0)]:
        save(f"g{number}.sac", [trace([number] * 4, "...", offset)], "SAC")
    recording = read(tmp_path)
    assert [channel.station for channel in recording.channels] == ["g1", "g2", "g10"]
    assert recording.samples[:, 0].tolist() == [1, 2, 10]


def test_long_and_odd_codes_get_output_ids_that_fit(save, read):
    names = [
        "NN.OK..Z",
        "GEO1001",
        "GEO1002",
        "S0001",
        "Zürich",
        "北",
        "a.b",
        "NET.B.LOC.LONGZ",
        "S0001",
    ]
    path = save("a.csv", ",".join(names) + "\n" + ",".join("123456789"))
    channels = read(path, rate=1).channels
    for key in ("id", "station", "output_id"):
        assert len({getattr(channel, key) for channel in channels}) == len(names)
    assert (channels[0].output_id, channels[1].id) == ("NN.OK..Z", "XX.GEO1001..")
    data = b"".join(encode_miniseed(c.output_id, 0, 1.0, np.ones(2), True) for c in channels)
    assert [t.id for t in obspy.read(io.BytesIO(data))] == [c.output_id for c in channels]


def test_extreme_values_are_kept_and_empty_channels_noted(trace, save, read):
    rows = [[-(2**31), 2**31 - 1], [1e-9, -3e-9], [1e12 + 0.5, 1e12], [0, 0], [NAN, NAN]]
    paths = [save(f"{i}.mseed", [trace(row, f"NN.S{i}..Z")]) for i, row in enumerate(rows)]
    recording = read(paths)
    assert_array_equal(recording.samples, rows[:4])
    assert noted(recording, "constant value: NN.S3..Z")
    assert noted(recording, "no samples in the time used: NN.S4..Z")


def test_too_many_sensors(tmp_path, read, refusal):
    np.save(path := tmp_path / "a.npy", np.zeros((2, 4097)))
    keys = {"rate": 1, "sensors_in": "columns"}
    assert "limit of 4,096" in refusal(path, **keys)
    assert len(read(path, station="T00?", **keys).channels) == 9


def test_a_stated_rate_does_not_override_the_file(trace, save, refusal):
    assert "source.resample" in refusal(save("a.mseed", [trace([1, 2])]), rate=50)


@pytest.mark.parametrize(
    ("module", "name", "channel", "sensors", "rate"),
    [
        ("io/mseed", "gaps.mseed", None, 1, 200),
        ("io/mseed", "qualityflags.mseed", None, 1, 200),
        ("io/mseed", "encoding/float64_*", None, 1, 1),
        ("io/mseed", "fullseed.mseed", "*Z", 1, 20),
        ("core", "ffbx_unrotated_gaps.mseed", "HHZ", 3, 200),
        ("signal", "BW.UH*.cut.slist.gz", "SHZ", 3, 50),
        ("io/seisan", "9701-30-1048-54S.MVO_21_1", "*", 21, 75.19),
    ],
)
def test_real_files_match_obspy(obspy_file, read, module, name, channel, sensors, rate):
    path = obspy_file(module, name)
    recording = read(path, channel=channel)
    assert (len(recording.channels), recording.rate) == (sensors, rate)
    expected = {trace.id: trace for trace in obspy.read(str(path)).merge()}
    for found, row in zip(recording.channels, recording.samples, strict=True):
        trace = expected[found.id]
        assert found.start_ns == trace.stats.starttime.ns
        own = row[found.first : found.first + found.length]
        assert_array_equal(own, np.ma.filled(trace.data.astype(float), NAN))


def test_real_logs_and_traces_with_one_id(obspy_file, read, refusal):
    log = obspy_file("io/mseed", "rt130_sr0_cropped.mseed")
    assert "0 Hz" in refusal(log)
    assert noted(read([log, obspy_file("io/mseed", "gaps.mseed")]), "0 Hz: GR.FUR..LOG")
    shot = read(obspy_file("io/seg2", "20130107_103041000.CET.3c.cont.0.seg2.gz"))
    assert shot.samples.shape == (3, 2000)
