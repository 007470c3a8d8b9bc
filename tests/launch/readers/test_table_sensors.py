"""Which of a table's columns and rows are sensors, and which of its values are samples."""

from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

NAN = np.nan
DATA = np.random.default_rng(0).integers(-50, 50, (3, 40))


def named(recording):
    rows = zip(recording.channels, recording.samples, strict=True)
    return {channel.station: row.tolist() for channel, row in rows}


def said(recording):
    return " ".join(recording.notes)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("RECORD", "100 101 102 103 104"),
        ("seq", "254 255 0 1 2"),
        ("Sample No.", "1 2 3 4 5"),
        ("#", "1 2 3 4 5"),
        ("n", "0 1 2 3 4"),
        ("uptime_ms", "70 80 90 100 110"),
        ("received", "1709632800 1709632801 1709632802 1709632803 1709632804"),
        ("fs", "100 100 100 100 100"),
        ("status", "0x1F 0x1F 0x20 0x1F 0x1F"),
        ("site", "B7 B7 B7 B7 B7"),
    ],
)
def test_what_is_no_sensor_is_left_out_by_name(save, read, name, cells):
    rows = [f"0.0{n},{cell},{n * n},{-n % 3}\n" for n, cell in enumerate(cells.split())]
    path = save("a.csv", f"time,{name},A,B\n" + "".join(rows))
    assert list(named(recording := read(path))) == ["A", "B"]
    assert f'(source.columns): "{name}"' in said(recording)
    if cells[0] != "B" and "x" not in cells:
        assert list(named(read(path, columns=[name, "B"]))) == [name, "B"]


def test_sensors_with_the_names_of_counters_stay(save, read):
    path = save("a.csv", "time,N,NS,ID,MS\n0,3,1,5,2\n0.5,1,9,0,-7\n1,4,2,5,1\n1.5,1,6,-3,8\n")
    assert list(named(read(path))) == ["N", "NS", "ID", "MS"]


def test_a_counter_alone_shows_the_missing_rows(save, read):
    recording = read(save("a.csv", "seq,A\n0,5\n1,2\n3,7\n4,1\n5,0\n"), rate=10)
    assert_array_equal(recording.samples, [[5, 2, NAN, 7, 1, 0]])


def test_a_title_gives_the_rate(save, read):
    assert read(save("a.csv", "Sample rate: 2 kHz\n\nA,B\n1,2\n0,5\n")).rate == 2000


@pytest.mark.parametrize(
    "text",
    [
        "time,station,value\n0,A1,1\n0,A2,4\n0.01,A1,-2\n0.01,A2,0\n",
        "station,time,value\nA1,0,1\nA1,0.01,-2\nA2,0,4\nA2,0.01,0\n",
        "time station value\n1970-01-01 00:00:00 A1 1\n1970-01-01 00:00:00 A2 4\n"
        "1970-01-01 00:00:00.01 A1 -2\n1970-01-01 00:00:00.01 A2 0\n",
        "time,who,value\n0,A1,1\n0,A2,4\n0.01,A1,-2\n0.01,A2,0\n",
        "time,DeviceID,z\n0,A1,1\n0.001,A2,4\n0.01,A1,-2\n0.011,A2,0\n",
        "network,station,channel,time,counts\nZZ,A1,HHZ,0,1\nZZ,A2,HHZ,0,4\n"
        "ZZ,A1,HHZ,0.01,-2\nZZ,A2,HHZ,0.01,0\n",
    ],
)
def test_a_row_for_each_sample_and_sensor(save, read, text):
    recording = read(save("a.csv", text))
    assert (named(recording), recording.rate) == ({"A1": [1, -2], "A2": [4, 0]}, 100)


def test_numbered_devices_with_components(save, read):
    path = save("a.csv", "t,node,x,y\n0,7,1,2\n0,8,3,4\n0.5,7,5,6\n0.5,8,7,8\n")
    assert named(read(path)) == {"7_x": [1, 5], "7_y": [2, 6], "8_x": [3, 7], "8_y": [4, 8]}
    assert named(read(path, channel="y")) == {"7": [2, 6], "8": [4, 8]}


def test_a_file_for_each_station(save, read):
    north, south = (
        save(f"{name}.csv", f"time,x,z\n0,{n},2\n0.5,3,{n}\n") for n, name in enumerate("NS")
    )
    stations = save("s.txt", "station,x,y\nN,0,100\nS,0,0\n")
    recording = read([north, south], stations=stations)
    assert list(named(recording)) == ["N_x", "N_z", "S_x", "S_z"]
    assert recording.positions[:, 1].tolist() == [100, 100, 0, 0]
    assert named(read([north, south], channel="z", station="S")) == {"S": [2, 1]}
    assert list(named(read(north, components=True, channel="x"))) == ["N"]
    # Files that follow each other are the same sensors.
    later = save("later.csv", "time,x,z\n1,8,9\n1.5,8,9\n")
    assert named(read([north, later])) == {"x": [0, 3, 8, 8], "z": [2, 0, 9, 9]}


def geocsv(station, second, body):
    return (
        f"# dataset: GeoCSV 2.0\n# delimiter: ,\n# SID: ZZ_{station}__HHZ\n# sample_rate_hz: 2\n"
        f"# start_time: 2024-03-05T10:00:0{second}Z\n# latitude_deg: 47.00{station[1]}\n"
        f"# longitude_deg: 8\n# field_unit: UTC, counts\n{body}"
    )


@pytest.mark.parametrize("timed", [True, False])
def test_geocsv_in_several_blocks(save, read, timed):
    def block(station, second):
        body = f"Time, Sample\n2024-03-05T10:00:0{second}Z, 5\n2024-03-05T10:00:0{second}.5Z, 6\n"
        return geocsv(station, second, body if timed else "Sample\n5\n6\n")

    recording = read(save("a.csv", block("A1", 0) + block("A1", 2) + block("A2", 0)))
    assert [channel.id for channel in recording.channels] == ["ZZ.A1..HHZ", "ZZ.A2..HHZ"]
    assert_array_equal(recording.samples[0], [5, 6, NAN, NAN, 5, 6])
    assert recording.channels[0].start_ns == 1_709_632_800 * 10**9
    assert np.ptp(recording.positions[:, 1]) == pytest.approx(111.2, abs=0.1)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize(
    ("variables", "names"),
    [
        ({"data": DATA, "fs": 50.0, "x": [0, 5, 10]}, ["T001", "T002", "T003"]),
        ({"data": DATA.T, "dt": 0.02, "names": ["A", "B", "C"]}, ["A", "B", "C"]),
        ({"t": np.arange(40) / 50, "d": DATA, "gain": 2}, ["T001", "T002", "T003"]),
        ({"A": DATA[0], "B": DATA[1], "C": DATA[2], "n": np.arange(40), "Fs": 50}, ["A", "B", "C"]),
        (
            {"A": DATA[0], "B": DATA[1], "C": DATA[2], "time_ms": np.arange(40) * 20},
            ["A", "B", "C"],
        ),
    ],
)
def test_variables_beside_the_data(tmp_path, read, suffix, variables, names):
    path = tmp_path / f"a.{suffix}"
    savemat(path, variables) if suffix == "mat" else np.savez(path, **variables)
    recording = read(path)
    assert (named(recording), recording.rate) == (dict(zip(names, DATA.tolist(), strict=True)), 50)


def test_a_matlab_structure_and_a_choice_of_variable(tmp_path, read):
    savemat(path := tmp_path / "a.mat", {"rec": {"raw": DATA, "filtered": -DATA, "fs": 50}})
    recording = read(path, columns="rec.raw")
    assert_array_equal(recording.samples, DATA)
    assert '"rec.filtered"' in said(recording)


def test_a_workbook(tmp_path, read):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("data")
    sheet.append(["time", "A"])
    for n in range(3):
        sheet.append([datetime(2024, 3, 5) + timedelta(seconds=n / 2), n * n / 4])
    book.save(path := tmp_path / "a.xlsx")
    recording = read(path)
    assert (named(recording), recording.rate) == ({"A": [0, 0.25, 1]}, 2)


@pytest.mark.parametrize("fill", ["-9999", "-999.25", "-99999.0", "9.96921e36"])
def test_fill_values_are_gaps_unless_told(save, read, fill):
    path = save("a.csv", f"A,B\n1,4\n{fill},0\n3,-1\n0,2\n")
    assert_array_equal((recording := read(path, rate=1)).samples[0], [1, NAN, 3, 0])
    assert "source.missing" in said(recording)
    assert read(path, rate=1, missing=[]).samples[0, 1] == float(fill)


def test_a_fill_value_that_could_be_signal_is_kept_and_named(save, read):
    path = save("a.csv", "A\n8000\n-9999\n-7000\n")
    assert "source.missing = -9999" in said(recording := read(path, rate=1))
    assert recording.samples[0, 1] == -9999
    assert np.isnan(read(path, rate=1, missing=-9999).samples[0, 1])


def test_a_spike_is_named_and_can_be_ruled_out(trace, save, read):
    data = DATA[0].copy()
    assert not read(save("a.mseed", [trace(data)])).notes
    data[7] = 8_388_607
    path = save("a.mseed", [trace(data)])
    assert "spike (8388607 in NN.A..HHZ)" in said(read(path))
    assert np.flatnonzero(np.isnan(read(path, valid=[-1000, 1000]).samples[0])).tolist() == [7]


def test_a_logger_that_starts_again_and_is_cut_off(save, read):
    recording = read(save("a.csv", "t,A,B\n0,1,2\n0.5,3,4\n# reset\nt,A,B\n1.5,5,6\n2,7"))
    assert_array_equal(recording.samples, [[1, 3, NAN, 5], [2, 4, NAN, 6]])
    assert "line 4, 5, 7" in said(recording)
