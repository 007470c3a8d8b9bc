"""What a table's time columns mean."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from launch.readers.settings import parse_time, to_ns

SAMPLES = [[1, -2, 3, 0], [4, 0, -1, 2]]
TEN = "2024-03-05T10:00:00"


@pytest.fixture
def timed(save):
    """A table of two sensors under these headings, with times set apart by bars."""

    def make(headings, times):
        rows = zip(times.split("|"), *SAMPLES, strict=True)
        return save("a.csv", f"{headings},A1,A2\n" + "".join(f"{t},{a},{b}\n" for t, a, b in rows))

    return make


def each(pattern, *values):
    return "|".join(pattern.format(value) for value in values or range(4))


def check(recording, start, rate):
    assert [channel.station for channel in recording.channels] == ["A1", "A2"]
    assert_array_equal(recording.samples, SAMPLES)
    start_ns = to_ns(parse_time(start)) if isinstance(start, str) else round(start * 1e9)
    assert (recording.channels[0].start_ns, recording.rate) == (start_ns, rate)


@pytest.mark.parametrize(
    ("headings", "times", "start", "rate"),
    [
        *((name, each("52{}0"), 5.2, 100) for name in ("millis", "TimeMs", "t_ms", "ms", "t/ms")),
        ("Time", each("0.0{} sec"), 0, 100),
        ("timems", each("52{}0"), 5.2, 100),
        ("ms_since_boot", each("52{}0"), 5.2, 100),
        ("time", "100059800|100059900|100100000|100100100", 36059.8, 10),
        ("Date,Time", each("05.03.2024,10:00:0{}"), TEN, 1),
        ("date,time", each("2024-03-05,10000{}"), TEN, 1),
        ("date,time,half", each("2024-03-05,10:00:0{},PM"), "2024-03-05T22:00:00", 1),
        ("date,time", "|".join(f"45356,{(36000 + n) / 86400:.10f}" for n in range(4)), TEN, 1),
        ("gps_week,gps_seconds", each("2304,208818.{}"), TEN, 10),
        ("local_time,utc_time", each("2024-03-05 12:00:0{0},2024-03-05 10:00:0{0}"), TEN, 1),
        ("Times in UTC+2\ntime", each("2024-03-05 12:00:0{}"), TEN, 1),
        ("time", each("2024-03-05T1{}"), TEN, 1 / 3600),
        ("micros", each("52{}0000"), 5.2, 100),
        ("elapsed_time [min]", "0|1|2|3", 0, 1 / 60),
        ("millis", "4294967276|4294967286|0|10", 4294967.276, 100),
        ("timestamp", each("1709632800.0{}"), TEN, 100),
        ("timestamp", each("17096328000{}0"), TEN, 100),
        ("unix_time", each("17096328000{}0000"), TEN, 100),
        ("ts", each("17096328000{}0000000"), TEN, 100),
        ("GPS time", each("1393668018.{}"), TEN, 10),
        ("time (s since 2024-03-05 10:00)", "0|1|2|3", TEN, 1),
        ("time", "|".join(f"{45356 + (36000 + n) / 86400:.10f}" for n in range(4)), TEN, 1),
        ("time", "|".join(f"{739316 + (600 + n) / 1440:.9f}" for n in range(4)), TEN, 1 / 60),
        ("time", each("36000.0{}"), 36000, 100),
        ("time", "100058|100059|100100|100101", 36058, 1),
        ("time", "235958|235959|000000|000001", 86398, 1),
        ("time", each("09000{}"), 32400, 1),
        ("time", each("2024030510000{}"), TEN, 1),
        ("time", each("2024030510000{}000"), TEN, 1),
        ("time", each("20240305100{}"), TEN, 1 / 60),
        ("time", each("20240305T10000{}Z"), TEN, 1),
        ("time", each("2024-065T10:00:0{}"), TEN, 1),
        ("time", each("2024.03.05 10:00:0{}"), TEN, 1),
        ("time", each("2024/3/5 10:0:{}"), TEN, 1),
        ("time", each("05-Mar-2024 10:00:00.{}"), TEN, 10),
        ("time", each('"Mar 5, 2024 10:00:0{} AM"'), TEN, 1),
        ("time", each("Tue Mar  5 10:00:0{} 2024"), TEN, 1),
        ("time", each("25/03/2024 10:00:0{}"), "2024-03-25T10:00:00", 1),
        ("time", each("3/25/2024 12:00:0{} AM"), "2024-03-25T00:00:00", 1),
        ("date", each("0{}/03/2024", 5, 6, 7, 8), "2024-03-05", 1 / 86400),
        ("time", "23:59:58|23:59:59|00:00:00|00:00:01", 86398, 1),
        ("time", each("00:58.{}"), 58, 10),
        ("time", each("0 days 00:00:0{}"), 0, 1),
        ("time", each("2024-03-05T12:00:0{}+02:00"), TEN, 1),
        ("time", each("2024-03-05 11:00:0{} CET"), TEN, 1),
        ("time (UTC+2)", each("2024-03-05 12:00:0{}"), TEN, 1),
        ('"Date Time, GMT-05:00"', each("2024-03-05 05:00:0{}"), TEN, 1),
        ("time_JST", each("2024-03-05 19:00:0{}"), TEN, 1),
        ("time,tz", each("2024-03-05 11:00:0{},Europe/Zurich"), TEN, 1),
        ("time,utc_offset", each("2024-03-05 15:30:0{},5.5"), TEN, 1),
        ("# time zone: UTC-3\ntime", each("2024-03-05 07:00:0{}"), TEN, 1),
        ("time,date", each("10:00:0{},2024-03-05"), TEN, 1),
        ("date,time (CET)", each("2024-03-05,11:00:0{}"), TEN, 1),
        ("date,time", each("20240305,3600{}"), TEN, 1),
        ("date,hhmmss", each("2024-03-05,10000{}"), TEN, 1),
        ("year,month,day,hour,minute,second", each("2024,3,5,10,0,0.{}"), TEN, 10),
        ("Year,DOY,Hour,Min,Sec", each("2024,65,10,0,{}"), TEN, 1),
        ("time,ms", each(TEN + ",{}00"), TEN, 10),
        (
            "sec,nsec",
            "|".join(f"{1709632800 + n // 2},{n % 2 * 5}00000000" for n in range(4)),
            TEN,
            2,
        ),
        ("elapsed (s),datetime", each("0.{}," + TEN), TEN, 10),
        ("TIMESTAMP,RECORD", each("2024-03-05 10:00:0{0},10{0}"), TEN, 1),
        ("seq,time", each("{0},0.0{0}"), 0, 100),
        ("time (ms)", "998|1012|1020|1030", 1, 100),
    ],
)
def test_times_are_understood(timed, read, headings, times, start, rate):
    recording = read(timed(headings, times))
    check(recording, start, pytest.approx(rate, rel=1e-12))


@pytest.mark.parametrize(
    ("times", "keys", "start", "rate"),
    [
        (each("52{}0"), {"time_format": "ms"}, 5.2, 100),
        (each("10000{}"), {"time_format": "hhmmss"}, 36000, 1),
        (each("379247760{}"), {"time_format": "labview"}, TEN, 1),
        (each("05/03/2024 10:00:0{}"), {"date_order": "dmy"}, TEN, 1),
        (each("03/05/24 10:00:0{}"), {"date_order": "mdy"}, TEN, 1),
        (each("2024-03-05 04:00:0{} CST"), {"time_zone": "America/Chicago"}, TEN, 1),
        (each("2024-03-05 10h00m0{}"), {"time_format": "%Y-%m-%d %Hh%Mm%S"}, TEN, 1),
    ],
)
def test_a_doubt_names_the_key_that_settles_it(timed, read, times, keys, start, rate):
    path = timed("time", times)
    try:
        said = " ".join(read(path).notes)
    except ValueError as error:
        said = str(error)
    assert f"source.{next(iter(keys))}" in said
    check(read(path, **keys), start, rate)


def test_a_stated_rate_settles_the_unit(timed, read):
    check(read(timed("timestamp", each("52{}0")), rate=100), 5.2, 100)


def test_a_row_of_units_gives_the_unit(save, read):
    assert read(save("a.csv", "time,A\nms,mV\n0,1\n10,-2\n20,3\n")).rate == 100


def test_a_campbell_logger_file(save, read):
    head = '"TOA5","s","CR1000","12","Std","CPU:a","1","T"\n"TIMESTAMP","RECORD","A","B"\n'
    head += '"TS","RN","Volts","Deg C"\n"","","Smp","Avg"\n'
    rows = [f'"2024-03-05 10:00:0{n}",{n},{n * n},"NAN"\n' for n in range(3)]
    recording = read(save("a.dat", head + "".join(rows)))
    assert_array_equal(recording.samples, [[0, 1, 4]])
    assert recording.channels[0].station == "A"


def test_a_leap_second_keeps_its_samples(timed, read):
    times = "2016-12-31T23:59:59|2016-12-31T23:59:60|2017-01-01T00:00:00|2017-01-01T00:00:01"
    check(recording := read(timed("time", times)), "2016-12-31T23:59:59", 1)
    assert "leap second" in recording.notes[0]


@pytest.mark.parametrize(
    ("day", "times", "start"),
    [
        ("2024-03-31", ("01:59:58", "01:59:59", "03:00:00", "03:00:01"), "00:59:58"),
        ("2024-10-27", ("02:59:58", "02:59:59", "02:00:00", "02:00:01"), "00:59:58"),
    ],
)
def test_summer_time_makes_no_gap_or_overlap(timed, read, day, times, start):
    path = timed("time", each(day + " {}", *times))
    check(read(path, time_zone="Europe/Zurich"), f"{day}T{start}", 1)


def table(times):
    return "time,A\n" + "".join(f"{time},{n % 7}\n" for n, time in enumerate(times))


@pytest.mark.parametrize(("jitter", "lost"), [(0.2, []), (0.4, []), (0.3, [50, 51, 200])])
def test_jitter_is_not_taken_for_gaps_nor_gaps_for_jitter(save, read, jitter, lost):
    numbers = np.delete(np.arange(500), lost)
    times = (numbers + np.random.default_rng(0).uniform(-jitter, jitter, len(numbers))) / 100
    recording = read(save("a.csv", table(10 + times)))
    assert recording.rate == 100
    assert np.flatnonzero(np.isnan(recording.samples[0])).tolist() == lost
    assert "stray" in recording.notes[0]


@pytest.mark.parametrize("length", range(4, 9))
def test_one_missing_row_of_a_short_table_is_a_gap(save, read, length):
    for lost in range(1, length - 1):
        samples = read(save("a.csv", table(np.delete(np.arange(length), lost) / 8))).samples
        assert np.flatnonzero(np.isnan(samples[0])).tolist() == [lost]


def test_uneven_times_wait_for_a_choice_of_clock(save, read, refusal):
    # A host that stamps rows as they arrive, five at a time.
    path = save("a.csv", table(n // 5 * 0.05 + n % 5 * 1e-4 for n in range(400)))
    assert "source.clock" in refusal(path)
    steady = read(path, clock="steady")
    assert (steady.rate, steady.samples.tolist()) == (100, [[n % 7 for n in range(400)]])
    stamped = read(path, clock="stamps", rate=20)
    assert stamped.samples.tolist() == [[n % 7 for n in range(0, 400, 5)]]


def test_stamps_of_whole_seconds_are_shared_out(save, read):
    recording = read(save("a.csv", table(f"2024-03-05 10:00:0{n // 4}" for n in range(1, 14))))
    assert (recording.rate, recording.samples.shape) == (4, (1, 13))
    assert recording.channels[0].start_ns == to_ns(parse_time(TEN + ".25"))


def test_the_newest_row_may_come_first(save, read):
    assert read(save("a.csv", table([0.2, 0.1, 0.0]))).samples.tolist() == [[2, 1, 0]]


def test_the_time_column_can_be_named(timed, read):
    check(read(timed("when", each("0.{}")), time_column="when"), 0, 10)
