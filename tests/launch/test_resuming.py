"""Where a live run goes on, and what becomes of its folder."""

import fcntl
import json
import os
import shutil

import numpy as np
import pytest

from launch.actions import Request
from launch.errors import ScenarioError
from launch.live.discovery import Stream
from launch.live.input import write_scenario
from launch.live.manifest import live_manifest
from launch.network.plan import make_plan
from launch.readers.settings import to_ns
from launch.results.description import Description, write_json
from launch.results.folder import RunFolder
from launch.results.resuming import Past, starting_at
from launch.runtime.observer import NoDisplay, Observer
from nodes.miniseed import StreamWindow, stretches
from nodes.storage.archive import DAY_NS, Archive, ArchiveReader

#: Midnight comes 200 s into the run.
START = 20_000 * DAY_NS - 200 * 10**9
SCENARIO = {"source": {"seedlink": "127.0.0.1:1"}, "receiver": {"backfill": 60}}


def begin(out, **flags):
    request = Request(SCENARIO, out=out, **flags)
    streams = [Stream(id=f"XX.{name}..HHZ", rate=100, start_ns=START) for name in "AB"]
    scenario = request.load()
    plan = make_plan(scenario, live_manifest(scenario, streams)[0])
    folder = request.claim(plan, Observer(NoDisplay(), bool, 0.0))
    Description.of(plan, "run", "r", list(plan.specs), ()).write(folder.description)
    return folder


def write(folder, name, *spans, estimated=False):
    for since, until in spans:
        place = f"XX.{name}..HHZ", START + since * 10**9, 100.0
        window = StreamWindow(*place, np.zeros(100 * (until - since)), True, estimated)
        Archive(folder.archive("receiver")).write(window)


def day_files(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("*.D.*")}


def test_a_session_starts_before_the_first_sample_that_could_still_have_come(tmp_path):
    def seconds(sensors=None):
        return (Past.of(tmp_path).resume_ns(sensors) - START) / 1e9

    assert Past.of(tmp_path) is None
    folder = begin(tmp_path)
    assert seconds() == 0
    # It goes back by the latency of 15 s, to the start of a window of 3 s.
    write(folder, "A", (0, 30), (33, 240))
    write(folder, "B", (0, 40))
    assert seconds(["B"]) == 24
    assert 120 < seconds() < 240 - 60 - 15
    write(folder, "B", (40, 190), (193, 238))
    write(folder, "B", (190, 193), estimated=True)
    assert seconds() == 174
    write(folder, "B", (190, 193))
    assert seconds() == 222
    write(folder, "A", (3 * 10**9, 3 * 10**9 + 3))
    assert seconds() == 222
    scenario = Request(SCENARIO, {"source.end": 500}).load()
    source = starting_at(scenario, START + 10**9, Past.of(tmp_path)).source
    assert (to_ns(source.start) - START, to_ns(source.end) - START) == (10**9, 500 * 10**9)


def test_no_flag_and_no_failed_start_deletes_an_archive(tmp_path):
    write(begin(tmp_path, resume=True), "A", (0, 240))
    kept = day_files(tmp_path)
    assert len(kept) == 2
    with pytest.raises(ScenarioError, match="add --resume"):
        begin(tmp_path)
    begin(tmp_path, resume=True).release()
    assert day_files(tmp_path / "archive") == kept and Past.of(tmp_path).ends
    for _ in range(2):
        begin(tmp_path, resume=True)
    assert sorted(path.name for path in (tmp_path / "earlier").iterdir()) == ["0001", "0002"]
    said = []
    RunFolder.claim(tmp_path, "", overwrite=True, say=said.append).release()
    (aside,) = tmp_path.iterdir()
    assert day_files(aside) == kept and str(aside) in said[0]


def test_a_run_resumes_after_a_full_disk_has_emptied_the_inputs_scenario(tmp_path):
    (kept := begin(tmp_path).kept).mkdir()
    (kept / "scenario.toml").touch()
    (kept / "stations.csv").write_text("station,x,y")
    assert begin(tmp_path, resume=True).description.exists()


def test_the_input_keeps_the_position_of_a_station_that_has_left(tmp_path):
    scenario = Request(SCENARIO).load()
    for names in ("AB", "AC"):
        streams = [Stream(id=f"XX.{name}..HHZ", rate=100, start_ns=START) for name in names]
        write_scenario(tmp_path, scenario, live_manifest(scenario, streams)[0])
    rows = (tmp_path / "stations.csv").read_text().splitlines()
    assert [row.split(",")[0] for row in rows[1:]] == ["XX.A..HHZ", "XX.B..HHZ", "XX.C..HHZ"]


def test_results_outlast_the_deletion_of_their_capture(tmp_path):
    def session(run):
        summary = dict.fromkeys(["format", "mode", "run", "versions", "receivers"], run)
        write_json(begin(tmp_path, resume=True).summary, summary)

    session("first")
    session("second")
    shutil.rmtree(tmp_path / "earlier/0001/capture")
    session("third")
    shutil.rmtree(tmp_path / "capture")
    with pytest.raises(ScenarioError, match="holds results"):
        session("fourth")
    runs = {json.loads(path.read_text())["run"] for path in tmp_path.rglob("summary.json")}
    assert runs == {"first", "second", "third"}


def test_overwriting_an_earlier_session_leaves_the_runs_input_in_place(tmp_path):
    (kept := begin(tmp_path).kept).mkdir()
    (kept / "XX.A..HHZ.D.2024.001").write_bytes(b"records")
    begin(tmp_path, resume=True)
    RunFolder.claim(tmp_path / "earlier/0001", "", overwrite=True)
    assert day_files(kept) == {"XX.A..HHZ.D.2024.001": b"records"}


def test_only_what_a_wrong_clock_dated_ahead_leaves_the_archive(tmp_path):
    def held(root):
        samples = ArchiveReader(root / "archive/receiver").read("XX.A..HHZ", START, 100.0, 30_000)
        return stretches(samples)

    write(folder := begin(tmp_path), "A", (0, 30), (150, 240))
    folder.ring("receiver").touch()
    assert Past.of(tmp_path).set_aside_after(START + 240 * 10**9) is None
    assert folder.ring("receiver").exists() and not list(tmp_path.glob("replaced*"))
    aside = Past.of(tmp_path).set_aside_after(START + 30 * 10**9)
    assert (held(tmp_path), held(aside)) == ([(0, 3000)], [(15_000, 24_000)])
    assert not folder.ring("receiver").exists()


@pytest.mark.parametrize("flag", ["resume", "overwrite"])
def test_a_folder_in_use_is_refused(tmp_path, flag):
    other = os.open(tmp_path, os.O_RDONLY)
    fcntl.flock(other, fcntl.LOCK_EX)
    with pytest.raises(ScenarioError, match="still going"):
        begin(tmp_path, **{flag: True})
    os.close(other)
