import os
import signal
import time
from dataclasses import replace

import numpy as np
import obspy
import pytest
from obspy.clients.filesystem.sds import Client

from nodes.miniseed import record_headers, start_times
from nodes.storage.archive import DAY_NS, Archive, ArchiveReader, day_file

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def read(root, start_ns, seconds=1e4):
    start = obspy.UTCDateTime(ns=start_ns)
    return Client(str(root)).get_waveforms("XX", "A", "", "HHZ", start, start + seconds)


@pytest.mark.parametrize("restart", [False, True])
def test_a_backfilled_window_replaces_its_estimate(array, tmp_path, restart):
    archive = Archive(tmp_path, reach=60)
    for generation, estimated in [(0, True), (1, False), (3, True), (4, False)]:
        archive.write(array.window(0, generation, estimated))
    assert read(tmp_path, array.start_ns)[0].data[0] == array.samples[0, 0] + 1
    archive = Archive(tmp_path, reach=60) if restart else archive
    for generation, estimated in [(3, False), (0, False), (2, False), (2, False), (1, False)]:
        archive.write(array.window(0, generation, estimated))
    (trace,) = read(tmp_path, array.start_ns)
    np.testing.assert_array_equal(trace.data, array.samples[0, :1500])
    archive.close()
    path = day_file(tmp_path, array.ids[0], array.start_ns // DAY_NS)
    assert path.read_bytes() == b"".join(array.window(0, g).records for g in range(5))


def test_days_are_cut_at_midnight_and_sorted_once_they_are_over(array, tmp_path):
    midnight = obspy.UTCDateTime("2021-01-01").ns
    start = midnight - 7_123_456_000
    archive = Archive(tmp_path, reach=9)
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

    archive = Archive(tmp_path, reach=30)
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
    archive = Archive(tmp_path, reach=30)
    for generation in range(generations - 2, generations + 1):
        archive.write(window(generation, False))
    (trace,) = read(tmp_path, array.start_ns)
    np.testing.assert_array_equal(trace.data, np.resize(array.samples[0], 300 * generations + 300))
