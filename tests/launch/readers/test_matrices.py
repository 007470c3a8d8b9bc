"""Waveforms in CSV and .npy."""

import gzip

import numpy as np
import pytest
from numpy.testing import assert_array_equal

NAN = np.nan


@pytest.mark.parametrize(
    "text",
    [
        "A,B\n0.5,1200\n-1.25,\n3,4e-9\n",
        "A;B\r\n0,5;1.200\r\n-1,25;NaN\r\n3;4E-9\r\n;\r\n",
        "A\tB\t\n0.5\t1200\t\n-1.25\t#N/A\t\n3\t4e-9\t\n",
        "# A B\n  0.5   1200\n -1.25  nan\n  3  4e-9\n",
        'Survey 7,\nrate,2\n\nA,B\nm/s,m/s\n"0.5","1,200"\n\n−1.25,NA\n3,4e-9',
        "A,B,remark\n0.5,1200,checked\n-1.25,,\n3,4e-9,ok\n",
        ",A,B\n0,0.5,1200\n1,-1.25,\n2,3,4e-9\n",
        "A,Time (ms),B\n0.5,0,1200\n-1.25,500,\n3,1000,4e-9\n",
        "Date,Time,A,B\n1970-01-01,00:00:00,0.5,1200\n1970-01-01,00:00:00.5,-1.25,\n"
        "1970-01-01,00:00:01,3,4e-9\n",
    ],
)
def test_one_table_saved_many_ways(save, read, text):
    recording = read(save("a.csv", text), rate=2)
    assert [(c.station, c.start_ns) for c in recording.channels] == [("A", 0), ("B", 0)]
    assert_array_equal(recording.samples, [[0.5, -1.25, 3], [1200, NAN, 4e-9]])


@pytest.mark.parametrize(
    ("text", "key", "value", "samples"),
    [
        ("A;B\n1,234;2\n", "decimal", ",", [[1.234], [2]]),
        ("A;B\n1.234;2\n", "decimal", ",", [[1234], [2]]),
        ("1,5\n-2,05\n", "decimal", ",", [[1.5, -2.05]]),
        ("A\n1,5\n-2,05\n", "decimal", ",", [[1.5, -2.05]]),
        ("101,100\n0.5,1\n", "header", True, [[0.5], [1]]),
        ("A1,100\n5,1.5\n", "header", True, [[5], [1.5]]),
        ("1,2,3\n4,5,6\n7,8,8\n", "header", False, [[1, 4, 7], [2, 5, 8], [3, 6, 8]]),
        ("Shot 3\n0.5,1\n2,3\n", "header", False, [[0.5, 2], [1, 3]]),
        ("0.0,5\n0.5,6\n1.0,4\n1.5,7\n", "time_column", True, [[5, 6, 4, 7]]),
        ("A,B\n1,2\n,\n3,4\n", "empty_rows", "gap", [[1, NAN, 3], [2, NAN, 4]]),
        ("A\n\n1\n3\n", "empty_rows", "gap", [[1, 3]]),
        ("A\n1\n\n3\n", "empty_rows", "skip", [[1, 3]]),
        ("0.5,2,1\n4,6,5\n", "sensors_in", "rows", [[0.5, 2, 1], [4, 6, 5]]),
    ],
)
def test_an_ambiguity_names_the_key_that_settles_it(save, read, refusal, text, key, value, samples):
    path = save("a.csv", text)
    assert f"source.{key}" in refusal(path, rate=2)
    assert_array_equal(read(path, rate=2, **{key: value}).samples, samples)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("A,B\n1,2\n3,oops\n", 'line 3: "oops" is not a number'),
        ("A,B\n#DIV/0!,2\n3,4\n", 'line 2: "#DIV/0!" is not a number'),
        ("x,2.5\n3,4\n5,6\n", 'line 1: "x" is not a number'),
        ("A\n#REF!\n3\n", 'line 2: "#REF!" is not a number'),
        ("A\n(0.5)\n3\n", 'line 2: "(0.5)" is not a number'),
        ("A,B\n1,2\n3\n", "line 3: 1 cells"),
        ("A;B\n1,5;2.5\n", "line 2"),
        ("A,B\n", "no rows of numbers"),
        ("A\n1e200\n", "limit"),
        ("t,A\n0,1\n0.5,1\n0.5,1\n", "line 4"),
        ("t,A\n0,1\n1,1\n2,1\n", "imply 1 Hz"),
        ("t,A\n01/02/2024 10:00:00,1\n", "source.date_order"),
        ("t,A\n0,1\n0.5,1\n1,1\n1000000000,1\n", "limit"),
    ],
)
def test_faults_are_placed(save, refusal, text, cause):
    assert cause in refusal(save("a.csv", text), rate=2)


def test_codes_that_look_like_values_or_times(save, read):
    for names in (["NA", "007"], ["Z", "T"]):
        recording = read(save("a.csv", ",".join(names) + "\n1,2\n3,1\n"), rate=1)
        assert [channel.station for channel in recording.channels] == names


def test_leading_missing_rows_keep_their_time(save, read):
    recording = read(save("a.csv.gz", gzip.compress(b"nan,nan\n1.5,2\n3,4\n")), rate=2)
    assert recording.channels[0].start_ns == 500_000_000


@pytest.mark.parametrize("rate", [100, 300, 18.8])
def test_rounded_times_give_the_rate_and_the_gaps(save, read, rate):
    rows = [f"{1.6e9 + i / rate:.3f},{i}" for i in range(400) if not 50 <= i < 53]
    recording = read(save("a.csv", "\n".join(["time,A", *rows])))
    assert (recording.rate, recording.channels[0].start_ns) == (rate, 16 * 10**17)
    assert_array_equal(recording.samples[0, 49:54], [49, NAN, NAN, NAN, 53])


def test_npy_lies_either_way(tmp_path, read, refusal):
    data, path = np.random.default_rng(0).normal(size=(3, 40)).astype(">f4"), tmp_path / "a.npy"
    for stored, expected in [(data, data), (data.T, data), (data[0], data[:1])]:
        np.save(path, stored)
        assert_array_equal(read(path, rate=5).samples, expected)
    assert "source.rate" in refusal(path)
    np.save(path, data[:, :5])
    assert "source.sensors_in" in refusal(path, rate=5)
    assert_array_equal(read(path, rate=5, sensors_in="rows").samples, data[:, :5])
    np.save(path, np.c_[np.arange(40) / 5, data.T])
    assert "source.time_column" in refusal(path, rate=5)
    assert_array_equal(read(path, time_column=True).samples, data)
    for wrong in (np.zeros((2, 2, 2)), np.zeros(4, complex), np.zeros(0)):
        np.save(path, wrong)
        assert "save real numbers" in refusal(path, rate=5)


def test_a_file_for_each_sensor_is_named_after_the_file(save, read, tmp_path):
    save("north.csv", "time,value\n0,1\n0.5,2\n")
    save("south.csv", "time,value\n0,3\n0.5,4\n1,5\n")
    recording = read(tmp_path, stations=save("s.csv", "station,x,y\nsouth,0,0\nnorth,0,9\n"))
    assert recording.positions.tolist() == [[0, 9], [0, 0]]
    assert_array_equal(recording.samples, [[1, 2, NAN], [3, 4, 5]])
