import io
import os
import signal
import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import obspy
import pytest
from obspy.clients.filesystem.sds import Client

from nodes.miniseed import StreamWindow, record_headers, record_samples, start_times
from nodes.storage import archive as module
from nodes.storage.archive import DAY_NS, Archive, ArchiveReader, day_file

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def read(root, start_ns, seconds=1e4):
    start = obspy.UTCDateTime(ns=start_ns)
    return Client(str(root)).get_waveforms("XX", "A", "", "HHZ", start, start + seconds)


@pytest.mark.parametrize("restart", [False, True])
def test_a_backfilled_window_replaces_its_estimate(array, tmp_path, restart):
    archive = Archive(tmp_path)
    for generation, estimated in [(0, True), (1, False), (3, True), (4, False)]:
        archive.write(array.window(0, generation, estimated))
    assert read(tmp_path, array.start_ns)[0].data[0] == array.samples[0, 0] + 1
    archive = Archive(tmp_path) if restart else archive
    for generation, estimated in [(3, False), (0, False), (2, False), (2, False), (1, False)]:
        archive.write(array.window(0, generation, estimated))
    (trace,) = read(tmp_path, array.start_ns)
    np.testing.assert_array_equal(trace.data, array.samples[0, :1500])
    path = day_file(tmp_path, array.ids[0], array.start_ns // DAY_NS)
    assert set(record_headers(path.read_bytes())["quality"]) == {b"D"}


def test_days_are_cut_at_midnight(array, tmp_path):
    midnight = obspy.UTCDateTime("2021-01-01").ns
    start = midnight - 7_123_456_000
    archive = Archive(tmp_path)
    for generation in (1, 2, 3, 0, 4, 5, 6):
        archive.write(replace(array.window(0, generation), start_ns=start + generation * 3 * 10**9))
    old, new = (record_headers(p.read_bytes()) for p in sorted(tmp_path.rglob("XX.A..HHZ.D.*")))
    assert old["count"].sum() == 713 and start_times(new)[0] == midnight + 6_544_000
    assert start_times(old)[0] == start and (np.diff(start_times(old)) > 0).all()
    (trace,) = read(tmp_path, start)
    np.testing.assert_array_equal(trace.data, array.samples[0, :2100])
    ours = ArchiveReader(tmp_path).read(array.ids[0], start + 45 * 10**8, 100.0, 1700)
    np.testing.assert_array_equal(ours, [*array.samples[0, 450:2100], *[np.nan] * 50])


def test_an_id_cannot_lead_out_of_the_archive(array, tmp_path):
    Archive(tmp_path / "sds").write(replace(array.window(0, 0), id="/./tmp..HHZ"))
    (path,) = (path for path in tmp_path.rglob("*") if path.is_file())
    assert path.relative_to(tmp_path).parts[:3] == ("sds", "2020", "%2F")


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_it_can_be_read_while_it_is_written_and_after_a_kill(array, tmp_path):
    def window(generation, estimated):
        one = array.window(0, generation % 20, estimated)
        return replace(one, start_ns=array.start_ns + generation * 3 * 10**9)

    archive = Archive(tmp_path)
    archive.write(window(0, True))
    if not (writer := os.fork()):
        try:
            for generation in range(1, 3000):
                archive.write(window(generation, True))
                archive.write(window(generation - 1, False))
                time.sleep(0.002)
        finally:
            os._exit(0)

    def check():
        reached = 0
        for trace in read(tmp_path, array.start_ns):
            first = round((trace.stats.starttime.ns - array.start_ns) / 1e7)
            truth = array.samples[0, np.arange(first, first + len(trace)) % 6000]
            assert set(trace.data - truth) <= {0, 1}
            reached = max(reached, first + len(trace))
        return reached

    try:
        while check() < 9000:
            pass
    finally:
        os.kill(writer, signal.SIGKILL)
        os.waitpid(writer, 0)
    generations = check() // 300
    archive = Archive(tmp_path)
    for generation in range(generations - 2, generations + 1):
        archive.write(window(generation, False))
    (trace,) = read(tmp_path, array.start_ns)
    np.testing.assert_array_equal(trace.data, np.resize(array.samples[0], 300 * generations + 300))


START, ID = 10**18, "XX.A..HHZ"


def as_seiscomp_reads(data):
    """The samples by index, and which are exact. A record older than the last is dropped."""
    headers, found, latest = record_headers(data), {}, -1
    assert headers["count"].all() and len(data) % 512 == 0
    for number, first in enumerate(((start_times(headers) - START) // 10**7).tolist()):
        if first > latest:
            latest, exact = first, headers["quality"][number] == b"D"
            samples = record_samples(data[512 * number :][:512]).tolist()
            found |= {index: (value, exact) for index, value in enumerate(samples, first)}
    return found


@pytest.mark.parametrize("seed", range(3))
def test_after_every_single_write_no_sample_is_hidden_or_changed(tmp_path, monkeypatch, seed):
    rng, held, overwrite = np.random.default_rng(seed), {}, module._overwrite
    truth, path = rng.integers(0, 99, 4000) * 1.0, day_file(tmp_path, ID, START // DAY_NS)

    def watched(file, first, records):
        def flush():
            file.flush()
            seen = as_seiscomp_reads(path.read_bytes())
            assert all(seen.get(i) == held[i] for i in held if not start - 400 <= i < stop + 400)

        overwrite(SimpleNamespace(seek=file.seek, write=file.write, flush=flush), first, records)

    monkeypatch.setattr(module, "_overwrite", watched)
    archive = Archive(tmp_path)
    for _ in range(25):
        # Windows lie on no common grid, and estimates take more records than the truth.
        start, estimated = int(rng.integers(3600)), bool(rng.random() < 0.5)
        stop = start + int(rng.integers(1, 400))
        samples = truth[start:stop] + estimated * rng.integers(1, 1 << 25, stop - start)
        archive.write(StreamWindow(ID, START + start * 10**7, 100.0, samples, True, estimated))
        for index, value in enumerate(samples.tolist(), start):
            if not held.get(index, (0, False))[1]:
                held[index] = value, not estimated
        assert as_seiscomp_reads(path.read_bytes()) == held
        assert record_headers(path.read_bytes())["count"].sum() == len(held)


def test_a_late_window_costs_the_same_in_a_longer_file(tmp_path, monkeypatch):
    moved = []

    class Counting(io.FileIO):
        def read(self, size):
            moved[-1] += size
            return super().read(size)

        def write(self, data):
            moved[-1] += len(data)
            return super().write(data)

    def window(number):
        return StreamWindow(ID, START + number * 10**9, 100.0, np.zeros(100), True)

    for length in (104, 1000):
        archive = Archive(tmp_path / str(length))
        for number in sorted({*range(length)} - {length - 9}):
            archive.write(window(number))
        moved.append(0)
        with monkeypatch.context() as patch:
            patch.setattr("pathlib.Path.open", lambda path, mode: Counting(path, "r+"))
            archive.write(window(length - 9))
    assert 0 < moved[0] == moved[1]


def test_a_file_that_release_1_1_left_unsorted_is_mended(array, tmp_path):
    blanked = bytearray(array.window(0, 1, True).records[:512])
    blanked[30:32] = bytes(2)
    path = day_file(tmp_path, array.ids[0], array.start_ns // DAY_NS)
    path.parent.mkdir(parents=True)
    windows = [array.window(0, generation).records for generation in range(5)]
    path.write_bytes(windows[0] + blanked + windows[3] + windows[1] + windows[1] + b"torn")
    reader = ArchiveReader(tmp_path)
    assert reader.newest(array.ids[0], 100.0, 1 << 62) == array.start_ns + 12 * 10**9
    assert reader.exact_until(array.ids[0], 100.0, array.start_ns) == array.start_ns + 6 * 10**9
    Archive(tmp_path).write(array.window(0, 4))
    assert path.read_bytes() == b"".join(windows[number] for number in (0, 1, 3, 4))


@pytest.mark.parametrize("length", [256, 4096])
def test_another_programs_file_is_refused_and_not_changed(tmp_path, length):
    (path := day_file(tmp_path, ID, START // DAY_NS)).parent.mkdir(parents=True)
    trace = obspy.Trace(np.arange(3000, dtype=np.int32) ** 2, {"starttime": START / 1e9})
    trace.write(path, "MSEED", reclen=length)
    before = path.read_bytes()
    with pytest.raises(OSError, match=f"did not write.*{ID}"):
        Archive(tmp_path).write(StreamWindow(ID, START, 100.0, np.zeros(100), True))
    assert path.read_bytes() == before


def test_a_file_that_a_power_cut_left_blank_begins_anew(tmp_path):
    (path := day_file(tmp_path, ID, START // DAY_NS)).parent.mkdir(parents=True)
    path.write_bytes(bytes(4096))
    Archive(tmp_path).write(window := StreamWindow(ID, START, 100.0, np.zeros(100), True))
    assert path.read_bytes() == window.records
