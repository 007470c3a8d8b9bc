"""A long recording is kept in files and read a part at a time, and comes out the same."""

import errno
import io
import re
import shutil
import tempfile
from types import SimpleNamespace

import numpy as np
import obspy
import psutil
import pytest
from numpy.testing import assert_array_equal

from launch.readers import paging, seismic
from launch.readers.settings import SourceSettings


@pytest.fixture
def mixed(trace, save):
    """Gaps, several types of sample, and a sensor whose only samples are disputed."""
    rng = np.random.default_rng(3)
    files = {
        "a.mseed": [trace(rng.integers(-99, 99, 501)), trace([4, 5, 6], offset=7)],
        "b.mseed": [trace([1, 2], "NN.B..HHZ")],
        "c.mseed": [trace([3, 4], "NN.B..HHZ")],
        "d.mseed": [trace(rng.normal(size=333).astype(np.float32), "NN.C..HHZ", 1)],
        "e.mseed": [trace(np.arange(77, dtype=np.int16), "NN.D..HHZ", 2)],
    }
    return [str(save(name, traces)) for name, traces in files.items()]


def full_disk():
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("disk", [tempfile.TemporaryFile, full_disk])
def test_a_recording_in_files_is_the_one_in_memory(mixed, read, monkeypatch, disk):
    expected = read(mixed, overlap="gap")
    monkeypatch.setattr(paging, "IN_MEMORY", 64)
    monkeypatch.setattr(paging, "_RESIDENT", 1)
    monkeypatch.setattr(tempfile, "TemporaryFile", disk)
    paged = read(mixed, overlap="gap")
    assert paging._is_mapped(paged.samples) == (disk is not full_disk)
    assert (paged.channels, paged.notes) == (expected.channels, expected.notes)
    assert_array_equal(paged.samples, expected.samples)


def test_a_recording_leaves_room_on_the_disk_for_the_spool_of_a_run(monkeypatch):
    monkeypatch.setattr(paging, "IN_MEMORY", 64)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=8000))
    assert [paging._is_mapped(paging.gaps(count)) for count in (300, 600)] == [True, False]


def test_rows_that_were_used_leave_the_memory():
    samples, process = paging.gaps(64, 1 << 17), psutil.Process()
    before = process.memory_info().rss
    for number, row in enumerate(paging.Rows(samples)):
        row[:] = number
    assert process.memory_info().rss - before < samples.nbytes / 4
    assert samples[:, -1].tolist() == list(range(64))


@pytest.mark.parametrize("seed", range(12))
def test_miniseed_reads_the_same_with_obspy_and_without(seed, trace, save, read, monkeypatch):
    rng, records = np.random.default_rng(seed), []
    rate, kind = rng.choice([0.1, 40, 99.99998]), rng.choice([np.int32, np.float32])
    for offset in (0, 900.0001, 1800):
        for station in "CAB":
            data = rng.integers(-999, 999, 900).astype(kind)
            piece = trace(data, f"NN.{station}.00.HHZ", offset * 100 / rate, rate)
            obspy.Stream([piece]).write(file := io.BytesIO(), format="MSEED", reclen=512)
            records += [file.getvalue()[at : at + 512] for at in range(0, file.tell(), 512)]
    if shuffled := seed % 3 == 1:
        records.reverse()
    path = save("a.mseed", b"".join(records))
    with monkeypatch.context() as patch:
        # The odd rate needs a blockette of its own.
        if not shuffled and rate != 99.99998:
            patch.delattr(seismic, "_plugin")
        ours = read(str(path))
    monkeypatch.setattr(seismic, "_PLAIN_RECORD", re.compile(b"(?!)"))
    theirs = read(str(path))
    assert (ours.channels, ours.rate, ours.notes) == (theirs.channels, theirs.rate, theirs.notes)
    assert_array_equal(ours.samples, theirs.samples)


#: Seconds from the start of 2020 back to the leap second at the end of 2016.
LEAP = -1095 * 86_400


@pytest.mark.parametrize(
    "pieces",
    [
        [(0, 0.3), (20.5 / 0.3, 0.3)],
        [(0, 100.005), (20.5 / 100.005, 100)],
        [(LEAP - 10, 1), (LEAP + 10, 1)],
        [(LEAP - 10, 1), (LEAP + 9, 1)],
    ],
    ids=["half a sample", "two rates", "a leap second ignored", "a leap second kept"],
)
def test_records_that_may_or_may_not_join_are_joined_as_obspy_does(pieces, trace, save):
    path = save("a.mseed", [trace(np.arange(20), offset=at, rate=rate) for at, rate in pieces])
    ours = seismic.read_seismic(path, path, "MSEED", SourceSettings(), [])
    theirs = [(each.stats.starttime.ns, len(each)) for each in obspy.read(path)]
    assert [(each.start_ns, len(each.data)) for each in ours] == theirs


def test_a_broken_chain_of_blockettes_is_refused(trace, save, refusal):
    data = bytearray(save("a.mseed", [trace(np.arange(20))]).read_bytes())
    data[50:52] = len(data).to_bytes(2, "big")
    assert "a.mseed" in refusal(str(save("a.mseed", bytes(data))))
