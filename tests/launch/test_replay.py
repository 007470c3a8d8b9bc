import filecmp
import json
import shutil
from pathlib import Path

import pytest

from launch.plugins import register, unregister

OUTPUTS = ["windows.csv", "decoded/receiver.mseed"]
FIXTURE = Path(__file__).parents[1] / "format1"


def replay(project, *settings, run="out"):
    status, said = project.call("replay", run, "--out", "again", *project.sets(settings))
    assert status == 0, said
    return project.results("again")


@pytest.mark.parametrize("last", ["restart", "kill"])
def test_the_same_settings_give_the_same_output(project, last):
    events = [(3.3, "restart"), (8.2, last)]
    events = ",".join(f"{{at={at}, action='{action}', nodes='receiver'}}" for at, action in events)
    first = project.simulate("network.loss=0.35", "coding.bits=10", f"timeline=[{events}]")
    assert first.summary["status"]["estimated"] > 0
    again = replay(project)
    assert filecmp.cmpfiles("out", "again", OUTPUTS, shallow=False)[0] == OUTPUTS
    assert again.summary["receivers"] == first.summary["receivers"]
    assert again.summary["links"] == first.summary["links"]


def test_another_decoder_sees_the_same_packets(project):
    first = project.simulate("receiver.max_rank=5")
    again = replay(project, "receiver.decoder=exact")
    assert again.ranks == first.ranks
    assert again.summary["status"]["lost"] == first.summary["status"]["verified"] == 66


def test_a_shorter_timeout_makes_packets_late(project):
    assert project.simulate("network.delay=0.4").ranks == [6] * 11
    again = replay(project, "receiver.timeout=0.5")
    assert again.ranks == [0] * 11
    assert again.summary["nodes"]["receiver"]["packets"]["late"] == 66


def test_the_capture_alone_is_enough(project):
    project.simulate()
    Path("array.mseed").unlink()
    shutil.copytree("out/capture", "moved/capture")
    again = replay(project, run="moved")
    project.assert_lossless(again)
    assert again.summary["receivers"]["receiver"]["mse"] is None
    assert "not scored" in again.summary["notes"][-1]


def test_a_changed_original_is_not_scored_against(project):
    project.simulate()
    project.stream[0].data[5] += 1
    project.stream.write("array.mseed", format="MSEED")
    assert "differ" in replay(project).summary["notes"][-1]


def test_a_cut_capture_reads_up_to_the_cut(project):
    project.simulate()
    capture = Path("out/capture/receiver.capture")
    capture.write_bytes(capture.read_bytes()[:-30])
    again = replay(project)
    assert again.ranks == [6] * 10 + [5]
    assert "cut off" in again.summary["notes"][-1]


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["out", "--set", "network.loss=0.1"], "only receiver.*"),
        (["out", "--set", "receiver.decodr=exact"], 'did you mean "decoder"'),
        (
            ["out", "--set", "receiver.decoder=mle", "--set", "receiver.max_rank=2"],
            "max_candidates",
        ),
        (["out", "--out", "out", "--overwrite"], "being replayed"),
        (["nowhere"], "run.json"),
    ],
)
def test_bad_requests_are_refused_and_the_run_is_kept(project, arguments, message):
    project.simulate()
    status, said = project.call("replay", *arguments)
    assert status == 2 and message in said
    project.assert_lossless(project.results("out"))


@pytest.mark.parametrize(
    "damage, message",
    [
        (lambda run: run.update(format=2), "upgrade gfmesh"),
        (lambda run: run.update(format=3), "upgrade gfmesh"),
        (lambda run: run["manifest"].update(samples=10**15), "samples"),
        (lambda run: run["manifest"].update(clusters=[[0, 0]]), "exactly one cluster"),
        (lambda run: run["manifest"].update(bits=40), "bits"),
        (lambda run: run["scenario"].update(seed=float("nan")), "cannot be read"),
        (lambda run: run.update(links=[["a", "b"]]), "no node"),
    ],
)
def test_a_damaged_description_is_named(project, damage, message):
    project.simulate()
    path = Path("out/capture/run.json")
    description = json.loads(path.read_text())
    damage(description)
    path.write_text(json.dumps(description))
    status, said = project.call("replay", "out")
    assert status == 2 and message in said


def test_a_stored_run_of_format_1_opens_whole(project):
    again = replay(project, run=FIXTURE)
    expected = json.loads((FIXTURE / "expected.json").read_text())
    assert again.ranks == expected["ranks"]
    assert {row["status"] for row in again.rows} == {"exact", "verified"}
    assert [[t.id, str(t.stats.starttime), t.data.tolist()] for t in again.decoded()] == expected[
        "traces"
    ]


def test_a_stored_scenario_of_format_1_still_runs(project):
    assert project.call("simulate", FIXTURE / "scenario.toml", "--out", "out")[0] == 0
    expected = json.loads((FIXTURE / "expected.json").read_text())
    assert project.results("out").ranks == expected["ranks"]


def test_feedback_and_backfill_replay_exactly_and_under_another_decoder(project):
    settings = ["network.feedback=true", "receiver.backfill=5", "receiver.timeout=0.2"]
    first = project.simulate(*settings, "network.loss=0.4", "network.delay=0.05")
    assert first.summary["receivers"]["receiver"]["backfilled"] > 0
    (back,) = (link for link in first.summary["links"] if link["sender"] == "receiver")
    assert back["feedback"] and 0 < back["lost"] < back["sent"]
    assert first.summary["nodes"]["receiver"]["sent_bytes"] == back["sent_bytes"] > 0
    replay(project)
    assert filecmp.cmpfiles("out", "again", OUTPUTS, shallow=False)[0] == OUTPUTS
    shutil.rmtree("again")
    project.assert_honest(replay(project, "receiver.decoder=exact"))


def test_a_rotated_capture_replays_what_is_whole_in_it(project):
    project.regrow(6, 6000)
    first = project.simulate("receiver.decoder=exact", "receiver.capture_limit=0.04")
    again = replay(project)
    assert 6 <= len(again.rows) < len(first.rows) / 2
    assert again.rows == first.rows[-len(again.rows) :]
    assert "has lost its start" in again.summary["notes"][-1]


def test_a_decoder_that_raises_is_named_and_its_capture_replays_without_it(project):
    class Broken:
        def __init__(self, sources):
            raise KeyError("oops")

    register("decoder", "broken")(Broken)
    try:
        settings = ["receiver.max_rank=5", "source.end=2"]
        compared = project.simulate(*settings, "report.compare=true", out="compared").summary
        project.simulate(*settings, "receiver.decoder=broken")
    finally:
        unregister("decoder", "broken")
    assert compared["status"]["verified"] == 12
    assert set(compared["receivers"]["receiver"]["decoders"]) > {"exact", "model", "broken"}
    assert '"broken" raised KeyError' in compared["warnings"][0]
    status, said = project.call("replay", "out")
    assert status == 2 and "broken" in said and "damaged" not in said
    assert replay(project, "receiver.decoder=model").summary["status"] == compared["status"]
