"""One host's assembler, record by record. Whole runs with faults are in `test_rules`."""

import math

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from launch.live.assembly import PATIENCE, Assembler
from launch.live.faults import Ledger
from launch.live.records import DataRecord
from launch.live.windows import Grid
from nodes.wire.manifest import Trace


class Rig:
    """Stations at 10 Hz in windows of 1 s. A sample's value is its index. UTC is years later."""

    def __init__(self, names="A", samples=math.inf, room=30):
        self.sealed, self.windows, self.ledger = 0, {}, Ledger(names)
        keys = {"offset": 0, "step": 1, "x": 0, "y": 0, "first": 0, "length": None, "mean": 0}
        ids = {name: f"XX.{name}..HHZ" for name in names}
        traces = [Trace(id=i, output_id=i, node=n, start_ns=0, **keys) for n, i in ids.items()]
        self.assembler = Assembler(
            [(trace, 0) for trace in traces],
            Grid(10.0, 10, samples, 3.0),
            self.ledger,
            lambda *key: self.windows[key],
        )
        self.assembler.horizon = self.room = room
        self.states = self.ledger.states

    def record(self, name, first, length=10, shift=0.0):
        samples, payload = np.arange(first, first + length, 1.0), f"{'':6}{first, length, shift}"
        start_ns = round((first + shift) * 1e8)
        return DataRecord(f"XX.{name}..HHZ", start_ns, 10.0, samples, payload=payload.encode())

    def send(self, name, first, length=10, shift=0.0, now=0.0):
        self.take(self.assembler.add(self.record(name, first, length, shift), now, now + 1e9))

    def poll(self, now=0.0):
        marks = sorted(self.assembler.watermarks(now))
        self.take(self.assembler.poll(now, marks[len(marks) // 2] if marks else None))

    def seal(self, generations):
        self.sealed, self.assembler.clock = generations, max(self.assembler.clock, generations + 3)
        self.assembler.horizon = generations + self.room
        self.take(self.assembler.seal(generations))

    def take(self, pieces):
        for piece in pieces:
            assert (piece.sensor, piece.first // 10) not in self.windows
            self.windows[piece.sensor, piece.first // 10] = piece.samples

    def row(self, name):
        return np.concatenate([w for (n, _), w in sorted(self.windows.items()) if n == name])


@settings(max_examples=60, deadline=None)
@given(
    st.lists(
        st.tuples(st.integers(0, 110), st.integers(1, 35), st.floats(-0.24, 0.24)), max_size=25
    ),
    st.integers(0, 25),
)
@example([(0, 1, 0.0), (106, 1, 0.0), (46, 14, 0.0)], 3)
def test_records_in_any_order_give_each_sample_once_in_its_place(records, seal_after):
    rig, came, in_time = Rig(samples=95), set(), set()
    rig.assembler.poll(0, 12.0)
    for number, (first, length, jitter) in enumerate(records):
        if number == seal_after:
            rig.seal(4)
        rig.send("A", first, length, jitter)
        rig.take(rig.assembler.poll(9.0, 12.0))
        came |= (new := set(range(first, min(first + length, 95))))
        in_time |= {index for index in new if index >= 10 * rig.sealed}
        whole = {g for g in range(10) if in_time >= set(range(10 * g, min(10 * g + 10, 95)))}
        assert {g for _, g in rig.windows} == whole | set(range(rig.sealed))
    rig.seal(99)
    np.testing.assert_array_equal(rig.row("A"), [i if i in in_time else np.nan for i in range(95)])
    state = rig.states["A"]
    assert (state.taken, state.missing) == (len(in_time), 95 - len(in_time))
    assert state.late == len(came - in_time)


@pytest.mark.parametrize("drift", [0.01, -0.01])
def test_a_drifting_clock_slips_once_for_each_sample_of_drift(drift):
    rig, jitter = Rig(room=999), np.random.default_rng(0).uniform(-0.15, 0.15, 300)
    for record in range(300):
        rig.send("A", 10 * record, shift=record * drift + jitter[record], now=record)
    rig.seal(299)
    state = rig.states["A"]
    assert (state.slips, state.faults, state.missing) == (3, {"slip": 3}, 3 if drift > 0 else 0)
    values = rig.row("A")
    assert np.nanmax(np.abs(values * (1 + drift / 10) - np.arange(len(values)))) < 1


def test_most_of_a_cluster_that_is_silent_holds_the_rest_up_once_and_may_return():
    rig = Rig("ABC")
    for second in range(6):
        rig.send("A", 10 * second, now=second)
    rig.seal(1)
    rig.take(rig.assembler.seal_idle(0) + rig.assembler.seal_idle(0))
    assert np.isnan(rig.row("C")).sum() == 60 and rig.assembler.watermarks(5) == [6]
    rig.send("C", 0, now=6)
    assert (rig.states["C"].condition, rig.states["C"].late) == ("late", 10)
    rig.poll(6)
    rig.send("C", 50, 15, now=6.5)
    rig.send("A", 60, now=7)
    rig.take(rig.assembler.seal_idle(0) + rig.assembler.seal_idle(0))
    rig.send("C", 65, 5, now=7.5)
    assert rig.windows["C", 6].tolist() == list(range(60, 70))
    conditions = []
    for now in 8, 20:
        rig.assembler.clock = now
        rig.assembler.check_stations(now, 0.0)
        conditions.append(rig.states["C"].condition)
    assert conditions == ["flowing", "silent"]


def test_a_silent_station_alone_on_its_host_keeps_up_with_the_other_hosts():
    rig = Rig()
    rig.seal(1)
    rig.take(rig.assembler.seal_idle(4) + rig.assembler.seal_idle(4))
    assert np.isnan(rig.row("A")).sum() == 40
    rig.take(rig.assembler.seal_idle(25) + rig.assembler.seal_idle(25))
    assert np.isnan(rig.row("A")).sum() == 50


def test_a_backlog_waits_for_room_and_a_long_gap_is_crossed():
    rig = Rig("AB", samples=5400, room=10)
    for first in [*range(0, 100, 10), *range(5000, 5400, 10)]:
        for name in "AB":
            while rig.assembler.must_wait(rig.record(name, first)):
                rig.seal(rig.sealed + 1)
                rig.poll()
            rig.send(name, first)
    rig.seal(535)
    rig.poll()
    assert rig.assembler.watermarks(0) == [math.inf, math.inf]
    assert [(state.taken, state.early) for state in rig.states.values()] == [(500, 0)] * 2


@pytest.mark.parametrize("step", [200, 60, -60, -5000])
@pytest.mark.parametrize("joined", [0.0, 70.0])
def test_misdated_records_in_a_backlog_displace_nothing(step, joined):
    """A host may have joined a run that is far ahead of the backlog."""
    rig = Rig("AB", room=999)
    rig.assembler.clock = joined
    rig.assembler.poll(0.0, joined)
    for second in range(60):
        rig.send("B", 10 * second)
        rig.send("A", 10 * second, shift=step * (10 <= second < 25))
        rig.poll()
    rig.seal(60)
    expected = [np.nan if 100 <= index < 250 else index for index in range(600)]
    np.testing.assert_array_equal(rig.row("A"), expected)
    assert sum(rig.states["A"].faults.values()) == 15


def test_a_clock_that_has_stepped_back_is_believed_once_it_lasts():
    rig = Rig(room=999)
    for second in range(60):
        rig.send("A", 10 * second, shift=-50 * (second >= 10), now=second)
    row = rig.row("A")
    assert row[:100].tolist() == list(range(100)) and row[-1] == 599
    assert rig.states["A"].faults == {"overlap": PATIENCE}


def test_a_record_for_a_window_that_is_no_longer_at_hand_is_not_taken_for_a_repeat():
    rig = Rig()
    for first in 0, 10, 20:
        rig.send("A", first)
    rig.windows["A", 0] = np.full(10, np.nan)
    rig.send("A", 10)
    rig.send("A", 30, shift=-30)
    assert rig.states["A"].faults == {"overlap": 1}
    assert [kept.aside for kept in rig.ledger.kept] == ["", "", "", "overlap"]


def test_records_of_a_jittering_clock_that_are_sent_again_are_repeats():
    """There are more of them than a station remembers by their bytes."""
    rig, shifts = Rig(room=999), np.random.default_rng(0).uniform(0.3, 0.7, 300)
    shifts[0] = 0.3
    for again in 0, 1:
        for second, shift in enumerate(shifts):
            rig.send("A", 10 * second, shift=shift, now=300 if again else second)
    assert rig.row("A").tolist() == list(range(3000))
    assert (rig.states["A"].faults, rig.states["A"].repeated) == ({}, 3000)
