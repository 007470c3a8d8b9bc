"""A long simulation is scored by a second process, with the same results."""

import filecmp
import json
import os

import pytest

from launch.runtime import scorer

OUTPUTS = ["windows.csv", "decoded/receiver.mseed", "summary.json"]
# The test runner's own thread only waits.
pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


def test_it_writes_what_one_process_writes(project, monkeypatch):
    restart = "timeline=[{at=4.2, action='restart', nodes='receiver'}]"
    settings = ("network.loss=0.3", "receiver.decoder=exact", "relay.redundancy=0.5", restart)
    project.simulate(*settings, out="one")
    monkeypatch.setattr(scorer, "LEAST_WINDOWS", 1)
    project.simulate(*settings, out="two")
    assert filecmp.cmpfiles("one", "two", OUTPUTS, shallow=False)[0] == OUTPUTS


def test_its_death_fails_the_run_and_the_capture_still_replays(project, monkeypatch):
    monkeypatch.setattr(scorer, "LEAST_WINDOWS", 1)
    with monkeypatch.context() as patch:
        patch.setattr(scorer, "_score", lambda *_: os._exit(1))
        status, said = project.call("simulate", project.scenario, "--out", "out")
    assert status == 1 and "the process that writes the results has ended" in said
    assert project.call("replay", "out", "--out", "again")[0] == 0
    assert json.loads((project.folder / "again/summary.json").read_text())["status"]["exact"] == 66
