"""What `init` prints and writes, and what it and `broker-config` leave alone."""

import re
import tomllib

import pytest

TABLE = "TIMESTAMP,RECORD,A1,A2,note\n" + "".join(
    f"2024-03-05 10:00:0{n},{n},{n * n},{-n % 3},ok\n" for n in range(5)
)


def test_init_says_what_it_understood(project):
    (project.folder / "a.csv").write_text(TABLE)
    (project.folder / "s.csv").write_text("station,x,y,depth\nA1,0,0,1\nA2,3,40,1\n")
    status, said = project.call("init", "a.csv", "--stations", "s.csv", "--out", "a.toml")
    assert status == 0
    for words in (
        "2 sensors at 1 Hz, 5 s.",
        "5 samples from 2024-03-05T10:00:00Z",
        "XX.A2.. 3.0 40.0 5 0, 2, 1",
        *(f'"{column}"' for column in ("TIMESTAMP", "RECORD", "note", "depth")),
    ):
        assert words in " ".join(said.split())


@pytest.mark.parametrize(
    ("options", "written"),
    [
        ([], "adaptive"),
        (["--set", "coding.range=counts"], "counts"),
        (["--set", "coding.scheme=compressed"], None),
    ],
)
def test_a_new_scenario_has_the_adaptive_range(project, options, written):
    assert project.call("init", "array.mseed", "--out", "a.toml", *options)[0] == 0
    assert tomllib.loads((project.folder / "a.toml").read_text())["coding"].get("range") == written


def test_init_takes_the_working_folder(project):
    assert project.call("init", ".", "--stations", "stations.csv", "--out", "a.toml")[0] == 0
    assert tomllib.loads((project.folder / "a.toml").read_text())["source"]["waveforms"] == "."


@pytest.mark.parametrize("out", ["array.mseed", "stations.csv"])
def test_init_replaces_neither_an_input_nor_other_data(project, out):
    before = (project.folder / out).read_bytes()
    assert project.call("init", "array.mseed", "--out", out, "--overwrite")[0] == 2
    assert (project.folder / out).read_bytes() == before


@pytest.mark.parametrize("name", ["mosquitto.conf", "acl", "passwords", "credentials"])
def test_broker_config_replaces_nothing(project, name):
    (own := project.folder / name).write_text("mine")
    before = set(project.folder.iterdir())
    assert project.call("broker-config", project.scenario, "--out", ".")[0] == 2
    assert (own.read_text(), set(project.folder.iterdir())) == ("mine", before)


def test_a_new_scenario_names_a_command_that_lists_every_key(project):
    assert project.call("init", "array.mseed", "--out", "a.txt")[0] == 0
    (command,) = re.findall("`gfmesh (.*?)`", (project.folder / "a.txt").read_text())
    status, said = project.call(*command.split())
    assert status == 0 and "| `rank_share` |" in said
    assert project.call("init", "array.mseed", "--out", "a.txt", "--overwrite")[0] == 0


def test_the_manual_lists_its_pages_and_takes_their_links(project):
    assert "scenario Scenario keys" in " ".join(project.call("docs")[1].split())
    assert project.call("docs", "sweeps.md#resuming")[1].startswith("# Sweeps")
    status, said = project.call("docs", "senario")
    assert status == 2 and 'did you mean "scenario"' in said


def test_no_text_for_users_points_to_a_file_that_only_a_clone_has(repository):
    """The docstring of an inner module is for those who have the clone."""
    for package in ("gfcore", "broker", "nodes", "launch", "gfmesh"):
        for path in (repository / package).rglob("*.*"):
            text = path.read_text() if path.suffix in (".py", ".toml", ".html") else ""
            if path != repository / package / "__init__.py":
                text = re.sub(r'(?s)\A""".*?"""', "", text)
            assert not re.search(r"docs/[\w-]+\.md", text), path
