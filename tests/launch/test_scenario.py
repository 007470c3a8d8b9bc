import errno
import re
import subprocess
import sys
from pathlib import Path

import pytest

from gfcore.jit import require_compiler
from launch.failures import explain
from launch.readers.access import blamed_on
from launch.scenario.bundled import BUNDLED
from launch.scenario.loading import load_scenario
from launch.scenario.schema import Scenario
from nodes.errors import SignalError

BAD = [
    ("network.los=0.1", 'unknown key "network.los" (did you mean "loss"?)'),
    ("recevier.timeout=1", 'did you mean "receiver"'),
    ("coding.timeout=1", 'did you mean "receiver.timeout"'),
    ("source.wavefroms=x", 'did you mean "waveforms"'),
    ("network.loss=1.5", "network.loss must be less than or equal to 1, not 1.5"),
    ("network.loss=true", "network.loss must be a valid number"),
    ("network.loss=nan", "network.loss must be a finite number"),
    ("network=3", "network must be a table"),
    ("seed=-1", "seed must be"),
    ("seed.x=1", "seed must be"),
    ("speed=0", "speed must be greater than or equal to 0.000001"),
    ("loss", "not KEY=VALUE"),
    ("coding.window=0", "coding.window must be"),
    ("coding.range=paek", "coding.range must be 'peak', 'adaptive' or 'counts' or a valid list"),
    ("coding.range=[5, 5]", "lo < hi"),
    ("coding.bits=4", "the samples need"),
    ("coding.discard_bits=16", "less than coding.bits"),
    ("coding.polynomial=7", "coding.polynomial: only a binary field"),
    ("coding.field=binary coding.bits=17", "coding.bits: a binary field has 1 to 16 bits"),
    ("coding.field=binary coding.polynomial=0x10000", "not an irreducible"),
    ("receiver.decoder=modle", 'did you mean "model"'),
    ("receiver.decoder=mle receiver.max_rank=3", "max_candidates"),
    ("network.topology=msh", 'did you mean "mesh"'),
    ("network.loss=0.9 network.burst=2", "network: bursts of 2 cannot lose 0.9"),
    ("network.trace=gone.txt", "gone.txt"),
    ("source.waveforms=gone.mseed", "gone.mseed"),
    ("source.video=clip.y4m", "both set"),
    ("network.topology=explicit", 'nothing reaches the receiver "receiver"'),
    ("network.topology=mesh network.radio_range=0", "nothing reaches"),
    ("network.links=[{to='relya'}]", 'network.links.0.to: no node "relya" (did you mean "relay"?)'),
    ("network.links=[{from='S0',to='receiver'}]", "there is no link"),
    ("network.links=[{frm='S0'}]", 'unknown key "network.links.0.frm" (did you mean "from"?)'),
    ("network.nodes=[{name='S0',role='relay'}]", '"S0" is the name of a sensor and of a relay'),
    ("network.nodes=[{name='relay',timeout=1}]", 'takes no key "timeout"'),
    ("timeline=[{action='kill'}]", "needs nodes"),
    ("timeline=[{action='heal'}]", "no such partition"),
    ("timeline=[{action='kill',nodes='S0',loss=1}]", 'takes no key "loss"'),
    ("alignment.gains={S9=2}", 'no sensor "S9"'),
    ("alignment.velocity=300", "back_azimuth"),
    ("alignment.calibration=[50,60]", "holds no samples"),
]


@pytest.mark.parametrize("settings, message", BAD)
def test_bad_input_gets_one_message_and_makes_nothing(project, settings, message):
    words = [settings] if "[5" in settings else settings.split()
    status, said = project.call("simulate", project.scenario, "--out", "out", *project.sets(words))
    assert status == 2
    said = "\n".join(line for line in said.split("\n") if not line.startswith("Compiling kernel"))
    assert message in said and "\n" not in said.strip()
    assert not Path("out").exists()


def test_a_syntax_error_names_its_line(project):
    project.scenario.write_text("seed = 1\nspeed = \n")
    status, said = project.call("simulate", project.scenario)
    assert status == 2 and "line 2" in said


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_scenario_saved_on_windows_is_the_same(project, encoding):
    plain = load_scenario("scenario.toml")
    project.scenario.write_text(project.scenario.read_text(), encoding=encoding, newline="\r\n")
    assert load_scenario("scenario.toml") == plain


def test_paths_are_relative_to_the_file_whatever_its_folder_is_called(project, monkeypatch):
    folder = Path("résumé [1] x").absolute()
    folder.mkdir()
    for name in ("scenario.toml", "array.mseed", "stations.csv"):
        Path(name).rename(folder / name)
    project.scenario = folder / "scenario.toml"
    project.assert_lossless(project.simulate())


def test_a_resolved_scenario_reads_back_equal(project):
    project.extend('[[timeline]]\nat = 1\nfrom = "S0"\nburst = "none"\n')
    scenario = load_scenario("scenario.toml")
    again = Scenario.model_validate(scenario.as_data())
    assert again.as_data() == scenario.as_data()
    assert again.timeline[0].model_fields_set == {"at", "senders", "burst"}


def test_earlier_results_are_replaced_only_when_asked(project):
    project.simulate()
    Path("out/notes.txt").write_text("mine")
    lossy = ["simulate", project.scenario, "--out", "out", "--set", "network.loss=1"]
    status, said = project.call(*lossy)
    assert status == 2 and "--overwrite" in said
    assert project.call(*lossy, "--overwrite", "--set", "network.los=1")[0] == 2
    project.assert_lossless(project.results("out"))
    assert project.call(*lossy, "--overwrite")[0] == 0
    assert project.results("out").summary["status"]["lost"] == 66
    assert Path("out/notes.txt").read_text() == "mine"


def test_runs_without_out_get_folders_of_their_own(project):
    for _ in range(2):
        assert project.call("simulate", project.scenario)[0] == 0
    assert len(list(Path("runs").glob("scenario-*/report.html"))) == 2


@pytest.mark.parametrize("out", ["array.mseed", "array.mseed/below"])
def test_a_folder_that_cannot_be_made_is_named(project, out):
    status, said = project.call("simulate", project.scenario, "--out", out)
    assert status == 2 and f"cannot write to {out}" in said


def test_init_writes_a_scenario_that_runs_and_keeps_an_old_one(project):
    command = ["init", "array.mseed", "--stations", "stations.csv", "--out", "sub/mine.toml"]
    status, said = project.call(*command, "--set", "coding.range=counts")
    assert status == 0 and "6 sensors at 100 Hz" in said
    project.scenario = Path("sub/mine.toml")
    project.assert_lossless(project.simulate("network.loss=0"))
    assert project.call(*command)[0] == 2
    text = project.scenario.read_text()
    project.scenario.write_text(
        "\n".join(
            line.removeprefix("#") if line[1:2].isalpha() else line for line in text.splitlines()
        )
    )
    assert load_scenario("sub/mine.toml").receiver.max_rank == 20


def test_help_loads_neither_numba_nor_obspy():
    command = [sys.executable, "-X", "importtime", "-m", "launch", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "simulate" in done.stdout and "typer" in done.stderr
    assert "numba" not in done.stderr and "obspy" not in done.stderr


def test_running_out_of_files_is_named_even_when_a_reader_blames_the_file():
    with pytest.raises(SignalError) as raised, blamed_on("array.mseed", "it is damaged"):
        raise OSError(errno.EMFILE, "Too many open files")
    for error in (raised.value, raised.value.__cause__):
        ours = explain(error)
        assert ours.status == 1 and "ulimit -n" in str(ours) and "damaged" not in str(ours)


def test_a_disabled_compiler_is_named(project, monkeypatch):
    def check():
        # Only for the check, or kernels that a command imports would stay uncompiled for good.
        with monkeypatch.context() as patch:
            patch.setattr("numba.config.DISABLE_JIT", 1)
            require_compiler()

    monkeypatch.setattr("launch.compiling.require_compiler", check)
    for command in (["simulate"], ["sweep"], ["replay", "."], ["tune"], ["paper"]):
        status, said = project.call(*command)
        assert status == 2 and "NUMBA_DISABLE_JIT" in said


def test_every_bundled_scenario_is_listed_with_a_sentence(project):
    status, said = project.call("scenarios")
    listed = re.findall(r"^(\S+) +[A-Z]\w*[ ',]", said, re.M)
    assert status == 0 and listed == sorted(path.stem for path in BUNDLED.glob("*.toml"))
