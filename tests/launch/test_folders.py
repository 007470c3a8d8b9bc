"""No command removes or replaces what gfmesh did not write, or what it reads."""

import shutil
from pathlib import Path

import pytest

from launch.errors import ScenarioError
from launch.results.folder import RunFolder, claim_scenario_file, claim_sweep, staged

FIXTURE = Path(__file__).parents[1] / "format1"
PAGE = "<!doctype html><title>gfmesh: a study</title>"


def plant(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("mine")
    return {folder / name: b"mine" for name in names}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_an_earlier_runs_files_go_and_all_others_stay(project):
    project.simulate("network.receivers=2")
    out = project.folder / "out"
    mine = plant(out, "decoded/mine.mseed", "decoded/receiver1.y4m", "capture/a/b", ".journal/c")
    RunFolder.claim(out, "", overwrite=True).release()
    assert contents(out) == mine


def test_a_folder_of_format_1_is_known(tmp_path):
    shutil.copytree(FIXTURE / "capture", tmp_path / "capture")
    plant(tmp_path, "decoded/receiver.mseed")
    mine = plant(tmp_path, "decoded/other.mseed", "capture/other.capture")
    with pytest.raises(ScenarioError, match="--overwrite"):
        RunFolder.claim(tmp_path, "")
    RunFolder.claim(tmp_path, "", overwrite=True).release()
    assert contents(tmp_path) == mine


@pytest.mark.parametrize(
    "name",
    ["summary.json", "windows.csv", "report.html", "capture/run.json", "decoded/receiver.mseed"],
)
def test_a_users_file_with_the_name_of_an_output_is_never_replaced(tmp_path, name):
    mine = plant(tmp_path, name)
    with pytest.raises(ScenarioError, match="did not write it") as refusal:
        RunFolder.claim(tmp_path, "", overwrite=True, receivers=["receiver"])
    assert contents(tmp_path) == mine and "--overwrite" not in str(refusal.value)


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("source", ["out/decoded/receiver.mseed", "out/decoded", "link.mseed"])
def test_an_earlier_output_that_is_now_an_input_is_spared(project, source, overwrite):
    project.simulate()
    Path("link.mseed").symlink_to("out/decoded/receiver.mseed")
    before = contents(Path("out"))
    with pytest.raises(ScenarioError, match="input") as refusal:
        RunFolder.claim(Path("out"), "", overwrite, inputs=[Path(source)])
    assert contents(Path("out")) == before and "--overwrite" not in str(refusal.value)


def test_a_sweep_spares_what_else_is_in_points(tmp_path):
    mine = plant(tmp_path, "points/mine.csv", "points/scratch/mine")
    claim_sweep(tmp_path, "", False, ["snr_db.png"], ())
    plant(tmp_path, "points/lock", "points/done.records", "snr_db.png")
    claim_sweep(tmp_path, "", False, ["snr_db.png"], ())
    assert (tmp_path / "points/done.records").exists()
    claim_sweep(tmp_path, "", True, ["snr_db.png"], ())
    assert contents(tmp_path) == mine
    plant(tmp_path, "sweep.csv")
    with pytest.raises(ScenarioError, match="did not write it"):
        claim_sweep(tmp_path, "", True, [], ())


def test_a_study_replaces_its_own_files_and_no_others(tmp_path):
    def study(*names, overwrite=True):
        with staged(tmp_path, "", "page.html", overwrite) as (stage, _):
            (stage / "page.html").write_text(PAGE)
            for name in names:
                (stage / name).write_text("ours")

    mine = plant(tmp_path, ".partial/mine", "b.png")
    (tmp_path / "page.html").write_text(f'{PAGE}<h2 id="fig02"><a download="fig02.csv">')
    plant(tmp_path, "fig02.png", "fig02.csv", "verdicts.csv")
    with pytest.raises(ScenarioError, match="--overwrite"):
        study("a.png", overwrite=False)
    study("a.png")
    study("c.png")
    assert set(contents(tmp_path)) == {*mine, tmp_path / "page.html", tmp_path / "c.png"}
    with pytest.raises(ScenarioError, match=r"b\.png exists.*The results are in"):
        study("b.png")
    assert contents(tmp_path).items() >= mine.items()


def test_a_scenario_is_not_written_over_data(tmp_path):
    plant(tmp_path, "a.csv", "b.csv", "old.toml")
    for name, overwrite, reason in [
        ("a.csv", False, "is an input"),
        ("b.csv", True, "did not write it"),
        ("old.toml", False, "--overwrite"),
    ]:
        with pytest.raises(ScenarioError, match=reason):
            claim_scenario_file(tmp_path / name, overwrite, [tmp_path / "a.csv"])
    claim_scenario_file(tmp_path / "old.toml", True, [])


def test_the_commands_spare_a_recording_that_lies_where_they_write(project):
    Path("capture").mkdir()
    recording = Path("array.mseed").rename("capture/array.mseed")
    before, source = recording.read_bytes(), f"source.waveforms={recording}"
    options = [project.scenario, "--out", ".", "--overwrite", "--set", "receiver.decoder=exact"]
    for _ in range(2):
        assert project.call("simulate", *options, "--set", source)[0] == 0
    for refused in (
        ["simulate", *options, "--set", "source.waveforms=decoded/receiver.mseed"],
        ["init", recording, "--out", recording, "--overwrite"],
    ):
        status, said = project.call(*refused)
        assert status == 2 and "is an input of this command" in said
    assert recording.read_bytes() == before
    project.assert_lossless(project.results("."))
