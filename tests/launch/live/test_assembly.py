import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from launch.live.assembly import MAX_PARKED, Assembler, Grid
from launch.live.records import DataRecord, read_record
from nodes.miniseed import encode_miniseed, encode_text


class Rig:
    """Stations at 10 Hz in windows of 1 s. A sample's value is its index."""

    def __init__(self, names="A", samples=math.inf, room=30):
        self.sealed, self.windows, self.late = 0, {}, []
        self.assembler = Assembler(
            {name: (name, 0) for name in names},
            Grid(10.0, 10, samples, 3.0),
        )
        self.assembler.horizon = self.room = room

    def send(self, name, first, length=10, shift=0.0, now=0.0, rate=10.0):
        record = DataRecord(
            name, round((first + shift) * 1e8), rate, np.arange(first, first + length, 1.0)
        )
        self.take(self.assembler.add(record, now, now))
        return record

    def seal(self, generations):
        pieces, self.sealed = self.assembler.seal(generations), generations
        self.assembler.horizon = generations + self.room
        self.take(pieces)

    def take(self, pieces):
        for piece in pieces:
            if piece.late:
                self.late += piece.samples.tolist()
            else:
                assert (piece.sensor, piece.first // 10) not in self.windows
                self.windows[piece.sensor, piece.first // 10] = piece.samples

    def row(self, name):
        return np.concatenate([w for (n, _), w in sorted(self.windows.items()) if n == name])

    def state(self, name="A", now=0.0):
        return self.assembler.states(now)[name]


@settings(max_examples=60, deadline=None)
@given(
    st.lists(
        st.tuples(st.integers(-20, 110), st.integers(1, 35), st.floats(-0.24, 0.24)), max_size=25
    ),
    st.integers(0, 25),
)
def test_records_in_any_order_give_each_sample_once_in_its_place(records, seal_after):
    rig, came, in_time = Rig(samples=95), set(), set()
    for number, (first, length, jitter) in enumerate(records):
        if number == seal_after:
            rig.seal(4)
        rig.send("A", first, length, jitter)
        came |= (new := set(range(max(first, 0), min(first + length, 95))))
        in_time |= {index for index in new if index >= 10 * rig.sealed}
        whole = {g for g in range(10) if in_time >= set(range(10 * g, min(10 * g + 10, 95)))}
        assert {g for _, g in rig.windows} == whole | set(range(rig.sealed))
    rig.seal(99)
    np.testing.assert_array_equal(rig.row("A"), [i if i in in_time else np.nan for i in range(95)])
    assert sorted(rig.late) == sorted(came - in_time)
    state = rig.state()
    assert (state.taken, state.missing, state.late) == (
        len(in_time),
        95 - len(in_time),
        len(rig.late),
    )


@pytest.mark.parametrize("drift", [0.01, -0.01])
def test_a_drifting_clock_slips_once_for_each_sample_of_drift(drift):
    rig, jitter = Rig(room=999), np.random.default_rng(0).uniform(-0.15, 0.15, 300)
    for record in range(300):
        rig.send("A", 10 * record, shift=record * drift + jitter[record])
    rig.seal(299)
    assert rig.state().slips == 3 and rig.state().missing == (3 if drift > 0 else 0)
    values = rig.row("A")
    assert np.nanmax(np.abs(values * (1 + drift / 10) - np.arange(len(values)))) < 1


def test_a_silent_station_holds_the_others_up_once_and_may_return():
    rig = Rig("ABC")
    for second in range(6):
        rig.send("A", 10 * second, now=second)
        rig.send("B", 10 * second, now=second)
    rig.take(rig.assembler.poll() + rig.assembler.poll())
    assert ("A", 5) in rig.windows and ("C", 0) not in rig.windows
    rig.seal(1)
    rig.take(rig.assembler.poll() + rig.assembler.poll())
    assert np.isnan(rig.row("C")).sum() == 60 and rig.assembler.watermarks(5) == [6, 6]
    rig.send("C", 0, now=6)
    assert (rig.state("C", 6).condition, rig.state("C").late) == ("late", 10)
    rig.send("C", 50, 15, now=6.5)
    for name in "AB":
        rig.send(name, 60, now=7)
    rig.take(rig.assembler.poll() + rig.assembler.poll())
    rig.send("C", 65, 5, now=7.5)
    assert rig.windows["C", 6].tolist() == list(range(60, 70))
    assert [rig.state("C", now).condition for now in (8, 20)] == ["flowing", "silent"]


def test_a_silent_station_alone_on_its_host_keeps_up_with_the_other_hosts():
    rig = Rig()
    rig.seal(1)
    rig.assembler.array_completed = 4
    rig.take(rig.assembler.poll() + rig.assembler.poll())
    assert np.isnan(rig.row("A")).sum() == 40
    rig.assembler.array_completed = 25
    rig.take(rig.assembler.poll() + rig.assembler.poll())
    assert np.isnan(rig.row("A")).sum() == 50


def test_a_wrong_clock_or_rate_costs_only_its_station():
    rig = Rig("ABC")
    for second in range(20):
        rig.send("A", 10 * second)
        rig.send("B", 10 * second)
        rig.seal(max(second - 2, 0))
        assert not rig.assembler.must_wait(rig.send("C", 5000 + 10 * second), 0)
    assert (rig.state("C").condition, rig.state("C").early) == ("early", 10 * (20 - MAX_PARKED))
    rig.send("C", 200, rate=20.0)
    rig.send("C", 200, rate=10.0002)
    assert rig.state("C").unusable == 1 and rig.windows["C", 20][0] == 200


def test_a_backlog_waits_for_room_and_a_long_gap_is_crossed():
    rig = Rig("AB", samples=5040, room=10)
    for first in [*range(0, 100, 10), *range(5000, 5040, 10)]:
        for name in "AB":
            record = DataRecord(name, first * 10**8, 10.0, np.zeros(10))
            while rig.assembler.must_wait(record, 0):
                rig.seal(rig.sealed + 1)
            rig.send(name, first)
    rig.seal(503)
    rig.take(rig.assembler.poll())
    assert rig.assembler.watermarks(0) == [math.inf, math.inf]
    assert [(rig.state(name).taken, rig.state(name).early) for name in "AB"] == [(140, 0)] * 2


def test_only_waveforms_are_read():
    data = encode_miniseed("XX.A..Z", 10**9, 5.0, np.array([1.5, 2.0]), False)
    record = read_record(data)
    assert (record.id, record.start_ns, record.integer) == ("XX.A..Z", 10**9, False)
    for other in (data[:100], b"", b"x" * 512, *encode_text("XX.A..LOG", 0, b"GPS locked")):
        assert read_record(other) is None
