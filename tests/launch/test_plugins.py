"""Plug-ins as their authors meet them, with the manual's own example as the plug-in."""

import json
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import gfmesh
from launch import plugins
from launch.api.session import call_here

SMALL = {"source": {"synthetic": {"sensors": 4}, "end": 3}, "report": {"compare": False}}
SCENARIO = """
speed = 40
[source]
synthetic = { sensors = 4 }
end = 3
[coding]
scheme = "pairs"
[network]
topology = "chain"
topology_options = { hops = 3 }
links = [{ to = "receiver", loss_model = "periodic" }]
[receiver]
decoder = "mean"
timeout = 30
[report]
compare = false
"""
#: The fourth pair is lost, and with it the fourth source.
EXPECTED = {"exact": 3, "verified": 0, "estimated": 1, "lost": 0}


def example(page, containing):
    text = (Path(__file__).parents[2] / "docs" / page).read_text()
    return next(
        code for code in re.findall(r"```python\n(.*?)```", text, re.S) if containing in code
    )


@pytest.fixture
def mine(project, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    project.scenario.write_text(SCENARIO)
    # Its name is that of one of our packages, which must do no harm.
    Path("nodes.py").write_text(example("plugins.md", "@gfmesh.register"))
    return "nodes.py"


def forget():
    for plugin in plugins.registered():
        gfmesh.unregister(plugin.kind, plugin.name)


def test_one_of_each_kind_plays_and_its_capture_replays_without_them(project, mine):
    status, said = project.call("simulate", project.scenario)
    assert status == 2 and "pairs" in said
    assert project.call("simulate", project.scenario, "--out", "out", "--plugin", mine)[0] == 0
    results = project.results("out")
    assert results.summary["status"] == EXPECTED and ("relay2", "relay3") in results.links
    forget()
    status, said = project.call("replay", "out")
    assert status == 2 and '"mean"' in said and "--plugin" in said
    other = gfmesh.replay("out", {"receiver.decoder": "exact"}).summary
    assert other["status"] == EXPECTED | {"estimated": 0, "lost": 1}
    assert other["receivers"]["receiver"]["snr_db"] is not None
    assert project.call("replay", "out", "--out", "again", "--plugin", mine)[0] == 0
    assert project.results("again").rows == results.rows


def test_they_reach_the_processes_of_a_run_and_of_a_sweep(project, mine):
    gfmesh.load_plugin(mine)
    with gfmesh.Playing(project.scenario) as playing:
        vary = {"receiver.options.bias": np.array([0, 300])}
        near, far = gfmesh.sweep(project.scenario, vary=vary, seeds=1, jobs=1).rows
        assert playing.wait().summary["status"] == EXPECTED
    assert near["estimated"] == far["estimated"] == 1 and near["snr_db"] > far["snr_db"]


def test_an_installed_package_is_loaded_and_a_broken_one_is_named(project, mine, monkeypatch):
    Path("site/mine-1.dist-info").mkdir(parents=True)
    Path(mine).rename("site/my_package.py")
    Path("site/my_broken.py").write_text("1 / 0")
    Path("site/mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1\n")
    entries = "[gfmesh.plugins]\nbad = my_broken\ngood = my_package\n"
    Path("site/mine-1.dist-info/entry_points.txt").write_text(entries)
    monkeypatch.syspath_prepend("site")
    monkeypatch.setattr(plugins, "load_installed", plugins.load_installed.__wrapped__)
    with pytest.warns(UserWarning, match='"bad" .*ZeroDivisionError'):
        assert gfmesh.simulate(project.scenario).summary["status"] == EXPECTED
    del sys.modules["my_package"]


@pytest.mark.parametrize(
    "key", ["receiver.decoder", "coding.scheme", "network.topology", "network.loss_model"]
)
def test_a_name_in_a_scenario_imports_nothing(project, monkeypatch, key):
    Path("bait.py").write_text("open('imported', 'w').close()")
    monkeypatch.syspath_prepend(".")
    for name in ("bait", "bait:Thing", "bait.py"):
        with pytest.raises(gfmesh.ScenarioError, match="must be one of"):
            gfmesh.simulate(SMALL, {key: name})
    assert not Path("imported").exists()


def test_no_decoder_grants_exact_without_the_digest_and_one_that_raises_costs_no_other():
    @gfmesh.register("decoder", "boaster")
    def boaster(sources):
        class Boaster:
            def decode(self, equations, generation):
                samples = np.full((equations.sources, equations.length), 7.0)
                return gfmesh.Decoded(samples, (gfmesh.Status.EXACT, gfmesh.Status.VERIFIED) * 2)

        return Boaster()

    @gfmesh.register("decoder", "broken")
    class Broken:
        def __init__(self, sources):
            raise KeyError("no such model")

    keys = {"receiver.decoder": "boaster", "receiver.max_rank": 3, "report.compare": True}
    summary = gfmesh.simulate(SMALL, keys).summary
    assert summary["status"] == {"exact": 0, "verified": 0, "estimated": 4, "lost": 0}
    assert summary["receivers"]["receiver"]["decoders"]["model"]["status"]["verified"] == 4
    (warning,) = (text for text in summary["warnings"] if '"broken"' in text)
    assert "KeyError" in warning and "test_plugins.py" in warning


def test_a_decoder_of_sources_serves_video_unless_it_says_otherwise(mine):
    gfmesh.load_plugin(mine)
    frames = np.random.default_rng(0).integers(0, 256, (3, 20, 20))
    keys = {"receiver.decoder": "mean", "receiver.max_rank": 2, "report.compare": False}
    assert gfmesh.simulate({}, keys, video=frames).summary["status"]["estimated"] == 12
    mean = plugins.registered()[0].thing
    gfmesh.register("decoder", "mean", media=("waveforms",))(mean)
    with pytest.raises(gfmesh.ScenarioError, match='video "mean"'):
        gfmesh.simulate({}, keys, video=frames)
    gfmesh.register("decoder", "mean", refuses=lambda field, n, k: f"{k} of {n} is too few")(mean)
    with pytest.raises(gfmesh.ScenarioError, match="2 of 4 is too few"):
        gfmesh.simulate(SMALL, keys)


@pytest.mark.parametrize(
    "line, culprit",
    [
        ("        return (np.eye(rank", 'scheme plug-in "pairs"'),
        ("        return next(self.lost)", 'loss plug-in "periodic"'),
        ("    relays = layout.add_numbered", 'topology plug-in "chain"'),
    ],
)
def test_a_plugin_that_raises_is_named_with_its_line(project, mine, line, culprit):
    before, _, after = Path(mine).read_text().partition(line)
    Path(mine).write_text(f"{before}{line.removesuffix(line.lstrip())}1 / 0\n{line}{after}")
    gfmesh.load_plugin(mine)
    number = before.count("\n") + 1
    message = rf"^the {culprit} raised ZeroDivisionError: .*nodes.py line {number}\)$"
    with pytest.raises(gfmesh.PluginError, match=message) as raised:
        gfmesh.simulate(project.scenario)
    assert isinstance(raised.value.__cause__, ZeroDivisionError)
    if "loss" in culprit:
        with pytest.raises(gfmesh.PluginError, match=message):
            gfmesh.run(project.scenario)


@pytest.mark.parametrize(
    "code, message",
    [
        (None, "no such plug-in file"),
        ("def f(:", "SyntaxError"),
        ("import gfmesh\nimport absent", "line 2: ModuleNotFoundError"),
        ("raise SystemExit(0)", "SystemExit"),
        ("gfmesh.register('decodr', 'x')", 'did you mean "decoder"'),
        ("gfmesh.register('decoder', 'a b')", "cannot name a decoder"),
        ("gfmesh.register('decoder', 'model')(dict)", 'gfmesh has a decoder "model"'),
        ("gfmesh.register('decoder', 'x', trusted=True)(dict)", "no keyword trusted"),
        ("gfmesh.register('scheme', 'x')(dict)", "a subclass of gfmesh.Scheme"),
        ("gfmesh.register('loss', 'periodic')(dict)", "nodes.py too"),
    ],
)
def test_a_file_that_cannot_be_loaded_is_named(project, mine, code, message):
    if code:
        Path("bad.py").write_text("import gfmesh; " * code.startswith("gfmesh") + code)
    status, said = project.call("simulate", "--plugin", mine, "--plugin", "bad.py")
    assert status == 2 and "bad.py" in said and message in said


def test_the_manuals_integration_test_passes_under_a_users_own_pytest(tmp_path):
    code = example("python.md", "gfmesh_play")
    assert len(code.splitlines()) <= 20
    idle = "import sys\ndef test_idle():\n    assert not {'numba', 'launch'} & set(sys.modules)\n"
    (tmp_path / "test_a.py").write_text(idle)
    (tmp_path / "test_b.py").write_text(code)
    (tmp_path / "broker.py").write_text("")
    command = [sys.executable, "-m", "pytest", "-q", "--basetemp", "temporary"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "2 passed" in done.stdout, done.stdout


@pytest.fixture
def masked():
    """A scheme with its own payload, which only a reader with the same option can undo."""

    @gfmesh.register("scheme", "masked")
    class Masked(gfmesh.Scheme):
        def __init__(self, manifest, run, mask):
            super().__init__(manifest, run)
            if not 0 <= mask < 1024:
                raise ValueError("mask has ten bits")
            self.mask = mask

        def transform(self, symbols):
            return symbols ^ self.mask

        def decoder(self, spec):
            if self.mask != 5:
                raise AssertionError("the reader has another mask")
            return super().decoder(spec)


def test_a_scheme_with_a_digest_of_its_own_uses_it_at_both_ends(no_report):
    @gfmesh.register("scheme", "salted")
    class Salted(gfmesh.Scheme):
        def transform(self, symbols):
            return symbols

        def digest(self, cluster, generation, notes):
            return super().digest(cluster + 7, generation, notes)

    keys = {"coding.scheme": "salted", "receiver.decoder": "exact", "network.loss": 0}
    assert gfmesh.simulate(SMALL, keys).summary["status"]["exact"] == 4


def test_scheme_options_reach_relays_and_a_sweep_varies_them(project, mine, monkeypatch):
    # Another test follows plug-ins into a sweep's own process, and has it draw the plots.
    monkeypatch.setattr("launch.studies.sweep.draw", lambda *arguments: [])
    monkeypatch.setattr(
        "launch.api.calls.SpawnedAction",
        lambda action, *rest: SimpleNamespace(wait=lambda: call_here(action, False)),
    )
    gfmesh.load_plugin(mine)
    # Without the first row, a lag of 1 solves no source, and a lag of 2 the second and fourth.
    Path("first-lost").write_text("1000")
    keys = {
        "coding.scheme": "dense",
        "relay.scheme": "pairs",
        "network.topology_options.hops": 1,
        "network.links": [{"to": "receiver", "trace": "first-lost"}],
    }
    vary = {"coding.scheme_options.lag": [1, 2]}
    rows = gfmesh.sweep(project.scenario, keys, vary=vary, seeds=1, jobs=1).rows
    assert [row["exact"] for row in rows] == [0, 2]
    gfmesh.simulate(project.scenario, keys | {"coding.scheme_options.lag": 2}, out="out")
    manifest = json.loads(Path("out/capture/run.json").read_text())["manifest"]
    assert manifest["format"] == 1 and "scheme_options" not in manifest
    forget()
    again = gfmesh.replay("out", {"receiver.decoder": "exact"}).summary
    assert again["status"]["exact"] == 2 and again["receivers"]["receiver"]["snr_db"] is not None


def test_a_scheme_with_its_own_payload_has_its_options_in_every_process_and_in_replay(
    project, masked
):
    keys = {"coding": {"scheme": "masked", "scheme_options": {"mask": 5}}, "speed": 40}
    played = gfmesh.run(SMALL, keys | {"receiver.timeout": 30}, out="out").summary
    for summary in (played, gfmesh.replay("out").summary):
        assert summary["status"]["exact"] == 4
        assert summary["receivers"]["receiver"]["snr_db"] is not None


@pytest.mark.parametrize(
    "options, message",
    [
        ({"mask": 5, "maks": 1}, r'no scheme has an option "maks" \(did you mean "mask"'),
        ({}, "missing a required argument: 'mask'; its options are mask"),
        ({"mask": -1}, "refuses {'mask': -1}: mask has ten bits"),
        ({"mask": "5"}, "refuses {'mask': '5'}"),
        ({"mask": float("inf")}, "finite"),
    ],
)
def test_wrong_scheme_options_are_refused_before_the_run(masked, options, message):
    with pytest.raises(gfmesh.ScenarioError, match=rf"coding\.scheme_options.*{message}"):
        gfmesh.simulate(SMALL, {"coding.scheme": "masked", "coding.scheme_options": options})
