"""Outputs that follow a journal while it is written: versions, live pages, and resuming."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from gfcore.decoders.base import Status
from launch.network.plan import make_plan
from launch.results import outputs
from launch.results.description import Description
from launch.results.folder import RunFolder
from launch.results.outputs import Outputs
from launch.results.traffic import Traffic
from launch.results.windows import read_windows
from launch.scenario.loading import load_scenario
from launch.sources import read_original
from nodes.results import Merge, Result, as_journal_record
from nodes.storage.records import RecordWriter, segments


class Receiver:
    """Writes the journal of a receiver with backfill, a version at a time."""

    def __init__(self, out, live=False):
        scenario = load_scenario("scenario.toml", {"receiver.backfill": 3, "receiver.timeout": 0.5})
        self.original = read_original(scenario)
        plan = make_plan(scenario, self.original.manifest)
        self.description = Description.of(plan, "node", "run", list(plan.specs), ())
        if live:
            manifest = plan.manifest.model_copy(update={"latency": 0.1})
            self.description = self.description.model_copy(update={"manifest": manifest})
        self.folder = RunFolder.claim(Path(out), "")
        self.merge = Merge()
        self.journal = RecordWriter(self.folder.journal("receiver"))

    def follow(self):
        return Outputs(self.folder, self.description, self.original)

    def decode(self, generation, delay, rough=(), silent=(), final=True):
        samples = self.original.windows(0, generation).copy()
        samples[list(rough)] += 10
        samples[list(silent)] = np.nan
        kinds = dict.fromkeys(rough, Status.ESTIMATED) | dict.fromkeys(silent, Status.LOST)
        status = tuple(kinds.get(source, Status.EXACT) for source in range(6))
        ready = self.original.manifest.window_end(generation) + delay
        result = Result(0, generation, 6 - len(kinds), ready, status, samples)
        self.journal.write(as_journal_record(self.merge.add([replace(result, final=final)])))


@pytest.fixture(autouse=True)
def at_once(monkeypatch):
    monkeypatch.setattr(outputs, "READ_INTERVAL", 0)
    monkeypatch.setattr(outputs, "PAGE_INTERVAL", 0)
    monkeypatch.setattr(outputs, "PAGE_SHARE", 1e9)


def test_the_best_version_is_written_once_and_the_first_is_scored_too(project):
    receiver = Receiver("out")
    receiver.decode(0, 0.5, rough=[0, 1], silent=[2], final=False)
    receiver.decode(1, 0.1)
    receiver.decode(0, 1.5, rough=[1], silent=[2], final=False)
    # As after a restart, this one is worse for one source.
    receiver.decode(0, 1.75, silent=[3])
    for generation in range(2, 11):
        receiver.decode(generation, 0.1)
    totals = receiver.follow().finish(Traffic(), compare=False)["receivers"]["receiver"]
    project.assert_lossless(project.results("out"))
    rows = read_windows(receiver.folder.windows)
    assert len(rows) == 66 and {row["status"] for row in rows} == {"exact"}
    assert [(row["timeout_status"], row["delay"], row["final_delay"]) for row in rows[:4]] == [
        ("estimated", 0.5, 1.5),
        ("estimated", 0.5, 1.75),
        ("lost", 0.5, 1.75),
        ("exact", 0.5, 0.5),
    ]
    assert rows[0]["timeout_snr_db"] < 30 and rows[0]["snr_db"] == np.inf
    assert totals["at_timeout"]["status"] == {"exact": 63, "verified": 0, "estimated": 2, "lost": 1}
    assert (totals["backfilled"], totals["final_delay"]["max"], totals["mse"]) == (3, 1.75, 0)


def test_a_live_runs_pages_show_what_may_still_change(project):
    receiver = Receiver("out", live=True)
    following = receiver.follow()
    following.update()
    receiver.decode(0, 0.1)
    receiver.decode(1, 0.6, silent=[4], final=False)
    receiver.decode(2, 0.6, rough=[3], silent=[4], final=False)
    following.update()
    summary = json.loads(receiver.folder.summary.read_text())
    stations = summary["receivers"]["receiver"]["stations"]
    assert summary["running"] and not summary["complete"]
    assert not any("ended early" in warning for warning in summary["warnings"])
    assert [station["state"] for station in stations.values()][2:5] == ["ok", "estimated", "silent"]
    silent = {"state": "silent", "latency": 0.1, "silent_for": 2, "completeness": 1 / 3}
    assert stations["S4"] == silent
    assert [row["status"] for row in read_windows(receiver.folder.windows)].count("lost") == 2
    assert "still running" in receiver.folder.report.read_text()
    receiver.decode(1, 2.0)
    following.update()
    assert [row["status"] for row in read_windows(receiver.folder.windows)].count("lost") == 1
    summary = following.finish(Traffic(), compare=True)
    assert summary["complete"] and summary["source"]["generations"] == 3
    assert summary["status"] == {"exact": 16, "verified": 0, "estimated": 1, "lost": 1}


def test_journals_are_dropped_as_they_are_read_and_a_killed_host_resumes(project, monkeypatch):
    monkeypatch.setattr("launch.results.media._TRACE_BLOCK", 300)
    plain, killed = Receiver("plain"), Receiver("killed")
    following = killed.follow()
    for generation in range(11):
        for receiver in (plain, killed):
            receiver.decode(generation, 0.1, rough=[generation % 6])
        killed.journal.rotate()
        if generation < 8:
            following.update()
    # Six generations are written, but the receiver has dropped only four.
    assert segments(killed.folder.journal("receiver"))[0].first == 4
    # Stopped, and then begun again in the same folder.
    following.finish(Traffic(complete=False), compare=False)
    summary = killed.follow().finish(Traffic(), compare=False)
    plain.follow().finish(Traffic(), compare=False)
    for name in ("windows.csv", "decoded/receiver.mseed"):
        assert Path("killed", name).read_bytes() == Path("plain", name).read_bytes()
    assert "totals begin at generation 6" in summary["notes"][-1]
    assert not killed.folder.journals.exists()
