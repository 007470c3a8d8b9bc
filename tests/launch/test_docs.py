"""Every command and example in the README and the manual, run as written but on less signal."""

import glob
import re
import shlex
import shutil
import subprocess
import tomllib
from pathlib import Path

import obspy
import pytest

from launch import plugins
from launch.network.plan import make_plan
from launch.scenario.bundled import BUNDLED
from launch.scenario.loading import scenario_from
from launch.sources import read_original

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SHORTER = dict.fromkeys(("run", "simulate", "sweep", "tune", "node"), ("--set", "source.end=3"))
SHORTER["paper"] = ("--quick",)


def blocks(language):
    return [
        pytest.param(text, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, text in enumerate(
            re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)
        )
    ]


@pytest.mark.parametrize("text", blocks("python"))
def test_python_examples_run(text):
    exec(text, {})
    # An example that is copied into a file for --plugin must leave its plug-ins in place.
    shown = re.findall(r'@gfmesh.register\("(\w+)", "(.+?)"', text)
    assert set(shown) <= {(plugin.kind, plugin.name) for plugin in plugins.registered()}


@pytest.mark.parametrize("text", blocks("toml"))
def test_scenario_examples_are_valid_and_fit_the_demo_recording(text):
    data = tomllib.loads(text)
    scenario = scenario_from(data, ROOT, "example")
    if "source" not in data:
        assert not make_plan(scenario, read_original(scenario).manifest).notes


def leave_out_figures_without_video(monkeypatch):
    """They do not depend on the clips, so `test_paper` has drawn just the same ones."""
    from launch.studies import paper

    stand_in = paper.formulas.field_size_theory()
    for name in ("figure_2", "seismic.figure_3", "seismic.figure_5", "formulas.figure_13"):
        monkeypatch.setattr(f"{paper.__name__}.{name}", lambda *arguments: stand_in)


@pytest.mark.parametrize("text", blocks("sh"))
def test_commands_run(project, request, free_port, monkeypatch, text):
    if "gfmesh paper" in text:
        leave_out_figures_without_video(monkeypatch)
    Path("array").mkdir()
    shutil.copy(BUNDLED / "brady" / "stations.csv", ".")
    for trace in obspy.read(BUNDLED / "brady" / "brady.mseed"):
        trace.write(f"array/{trace.id}.mseed")
    project.scenario.unlink()
    background = []
    for line in text.replace("1883", str(free_port)).splitlines():
        program, *words = shlex.split(line.removesuffix("&"), comments=True)
        words = [match for word in words for match in sorted(glob.glob(word)) or [word]]  # noqa: PTH207
        if program == "mosquitto":
            command = [request.getfixturevalue("mosquitto"), *words]
            project.processes.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        elif program != "gfmesh":
            # Installing and benchmarking are too slow for a test: what they name must exist.
            assert program in ("python", "python3", "pip", "source")
            names = [word.replace(".", "/") for word in words if word.startswith("benchmarks")]
            for path in [*names, *(word.removesuffix(".py") for word in words if ".py" in word)]:
                assert (ROOT / path).is_dir() or (ROOT / f"{path}.py").is_file()
        elif words[0] in ("run", "node"):
            background.append(project.spawn(*words, *SHORTER[words[0]]))
        else:
            status, said = project.call(*words, *SHORTER.get(words[0], ()))
            assert status == 0, said
    for process in background:
        project.finish(process)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
