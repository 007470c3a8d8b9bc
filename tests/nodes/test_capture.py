import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nodes.events import Heard
from nodes.storage.capture import Restart, as_record, read_capture
from nodes.storage.recorder import Recorder, read_journal
from nodes.storage.records import RecordReader, RecordWriter, frame
from nodes.wire import gaps

ENTRIES = [Heard(1.0, b"one"), Restart(1.5, 0), Heard(2.0, b"two" * 9), Heard(3.0, b"")]
RECORDS = [frame(as_record(entry)) for entry in ENTRIES]
WHOLE = b"".join(RECORDS)
SEEDED = settings(derandomize=True, deadline=None, max_examples=300)


@pytest.mark.parametrize("length", range(len(WHOLE) + 1))
def test_a_capture_cut_anywhere_reads_up_to_the_cut(length):
    complete = int((np.cumsum(list(map(len, RECORDS))) <= length).sum())
    assert list(read_capture(RecordReader(WHOLE[:length]))) == ENTRIES[:complete]


@SEEDED
@given(st.integers(0, len(RECORDS[1]) - 1), st.integers(1, 255))
def test_damage_costs_only_its_own_record_and_is_counted(offset, flip):
    damaged = bytearray(WHOLE)
    damaged[len(RECORDS[0]) + offset] ^= flip
    records = RecordReader(bytes(damaged))
    assert list(read_capture(records)) == [ENTRIES[0], *ENTRIES[2:]]
    assert records.damaged == 1


@SEEDED
@given(
    st.lists(
        st.binary(max_size=30) | st.lists(st.integers(0, 3) | st.floats() | st.binary()).map(frame)
    )
)
def test_any_bytes_give_entries_in_order_of_time(pieces):
    entries = read_capture(RecordReader(b"".join(pieces)))
    times = [entry.time for entry in entries if isinstance(entry, Heard)]
    assert times == sorted(times) and np.isfinite(times).all()


def test_writing_goes_on_after_a_cut_record(tmp_path):
    path = tmp_path / "capture"
    path.write_bytes(WHOLE[:-3])
    writer = RecordWriter(path)
    writer.write(as_record(ENTRIES[-1]))
    writer.close()
    assert (path.read_bytes(), writer.count) == (WHOLE, 4)


def test_a_kill_in_mid_decode_is_made_up_for_once(network, tmp_path):
    files = tmp_path / "capture", tmp_path / "journal"
    net = network()
    recorder = Recorder(net.receiver, *files)
    for now in (1.0, 2.0, 3.0):
        for data in net.relayed(now):
            for ready in recorder.record(net.receiver.on_message("relay", data, now)):
                recorder.decode(ready)
    recorder.close()
    files[1].write_bytes(files[1].read_bytes()[:-10])
    recorder = Recorder(network().receiver, *files)
    for ready in recorder.resume():
        recorder.decode(ready)
    recorder.close()
    assert [(r.generation, r.rank) for (r,) in read_journal(files[1])] == [(0, 3), (1, 3), (2, 3)]


@SEEDED
@given(st.lists(st.booleans(), min_size=1, max_size=40), st.integers(1, 30))
def test_a_gap_note_round_trips_within_its_limit(pattern, stretch):
    missing = np.repeat(pattern, stretch)
    note = gaps.encode_mask(missing)
    assert len(note) <= gaps.size_limit(len(missing))
    assert (gaps.decode_mask(note, len(missing)) == missing).all()


def test_gaps_are_filled_without_a_jump():
    window = np.array([np.nan, 2, np.nan, np.nan, 8, np.nan])
    assert gaps.fill(window, 0).tolist() == [2, 2, 4, 6, 8, 8]
    # A live stream may hold any number.
    with np.errstate(all="raise"):
        assert gaps.Bridge(0)(np.array([1e200, 1.0]))[1] == b""
