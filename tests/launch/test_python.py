"""`import gfmesh`, as a script, a notebook and a test suite use it."""

import asyncio
import gc
import os
import pickle
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import psutil
import pytest

import gfmesh

SMALL = {
    "source": {"synthetic": {"sensors": 4}, "end": 2},
    "coding": {"range": "counts", "window": 50},
    "receiver": {"decoder": "exact"},
    "report": {"compare": False},
}
LOSSLESS = {"coding.range": "counts", "receiver.decoder": "exact", "report.compare": False}


def surroundings():
    handlers = [signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)]
    return handlers, threading.enumerate(), dict(os.environ), psutil.Process().children()


def test_importing_loads_nothing_else():
    code = "import sys; was = set(sys.modules); import gfmesh; print(*set(sys.modules) - was)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {name.partition(".")[0] for name in loaded} - sys.stdlib_module_names == {"gfmesh"}


def test_every_public_name_exists_and_is_documented(repository):
    manual = "".join((repository / "docs" / f"{n}.md").read_text() for n in ("python", "plugins"))
    assert sorted([*gfmesh.__all__, "__version__"]) == sorted(
        " ".join(gfmesh._HOMES.values()).split()
    )
    for name in gfmesh.__all__:
        assert getattr(gfmesh, name).__doc__ and name in manual, name


def test_simulate_gives_what_the_command_does_and_leaves_no_trace(project, capfd):
    command = project.simulate("network.loss=0.3", "receiver.decoder=exact")
    capfd.readouterr()
    before, files = surroundings(), sorted(Path().iterdir())
    overrides = {"network": {"loss": np.float64(0.3)}, "receiver.decoder": "exact"}
    result = gfmesh.simulate(project.scenario, overrides)
    assert capfd.readouterr() == ("", "")
    assert (surroundings(), sorted(Path().iterdir())) == (before, files)
    assert result.summary == command.summary
    assert [(row["rank"], row["status"]) for row in result.windows] == [
        (int(row["rank"]), row["status"]) for row in command.rows
    ]
    assert [t.data.tolist() for t in result.stream()] == [
        t.data.tolist() for t in command.decoded()
    ]
    temporary = result._place.path
    del result
    gc.collect()
    assert not temporary.exists()


def test_a_stream_takes_the_place_of_files_and_a_replay_is_scored(project):
    positions = [[10 * i, 5] for i in range(6)]
    stream = project.stream.copy()
    result = gfmesh.simulate(
        "demo", LOSSLESS | {"network.loss": 0}, waveforms=stream, stations=positions
    )
    assert stream == project.stream
    assert [(t.id, t.stats.starttime, t.data.tolist()) for t in result.stream()] == [
        (t.id, t.stats.starttime, t.data.tolist()) for t in stream
    ]
    assert '"x": 50.0' in (result.folder / "capture" / "run.json").read_text()
    stream[0].data[:] = 0
    quiet = {"report.compare": False}
    assert gfmesh.replay(result, quiet).summary["receivers"]["receiver"]["mse"] == 0
    folder = result.folder
    del result
    gc.collect()
    assert "given from Python" in " ".join(gfmesh.replay(folder, quiet).summary["notes"])


def test_arrays_take_the_place_of_files():
    samples = np.arange(600).reshape(3, 200) % 37
    scenario = {"source": {"waveforms": samples, "rate": 50, "stations": np.eye(3, 2)}}
    assert np.array_equal(gfmesh.simulate(scenario, LOSSLESS).stream(), samples)
    frames = np.arange(3 * 5 * 7, dtype=np.uint8).reshape(3, 5, 7)
    result = gfmesh.simulate(
        {"report": {"compare": False}, "receiver.decoder": "exact"}, video=frames
    )
    assert np.array_equal(result.frames(), frames)
    with pytest.raises(gfmesh.ScenarioError, match=r"frames\(\) for video"):
        result.stream()


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: gfmesh.simulate("dmeo"), "the bundled ones are"),
        (lambda: gfmesh.simulate(3), "a name, a path or a dict"),
        (lambda: gfmesh.simulate(SMALL, ["seed=2"]), "overrides are a dict"),
        (lambda: gfmesh.simulate(SMALL, {"network.los": 0.1}), 'did you mean "loss"'),
        (lambda: gfmesh.simulate({"source": {"waveforms": "gone.mseed"}}), "gone.mseed"),
        (lambda: gfmesh.simulate(np.zeros((2, 100))), "source.rate"),
        (lambda: gfmesh.simulate(waveforms=np.array([["a"]])), "an array of real numbers"),
        (lambda: gfmesh.simulate(video=np.full((2, 4, 4), 0.5)), "from 0 to 255"),
        (lambda: gfmesh.simulate(stations=np.zeros(3)), r"\(N, 2\)"),
        (lambda: gfmesh.simulate(SMALL, out="array.mseed"), "choose another out"),
        (lambda: gfmesh.run(SMALL, {"receiver.decoder": dict}), "register it"),
        (lambda: gfmesh.replay("."), "a run's folder"),
        (lambda: gfmesh.sweep(SMALL, vary={"network.loss": 0.1}), "a list of values"),
        (lambda: gfmesh.sweep(SMALL, seeds=0), "seeds is a count"),
    ],
)
def test_bad_input_raises_our_error(project, call, message):
    with pytest.raises(gfmesh.ScenarioError, match=message):
        call()


async def test_a_run_shares_the_callers_loop_and_can_be_cancelled(gfmesh_broker, tmp_path, capfd):
    before, url = surroundings(), gfmesh_broker.url
    slow = asyncio.create_task(
        gfmesh.run_async(SMALL, {"speed": 1, "source.end": 600}, broker=url, out=tmp_path)
    )
    result = await gfmesh.run_async(SMALL, {"receiver.timeout": 20, "speed": 40}, broker=url)
    assert result.summary["mode"] == "run" and result.summary["status"]["exact"] == 16
    while not any(path.stat().st_size for path in tmp_path.glob("capture/*.capture")):
        assert not slow.done(), slow.result()
        await asyncio.sleep(0.02)
    slow.cancel()
    with pytest.raises(asyncio.CancelledError):
        await slow
    assert '"complete": false' in (tmp_path / "summary.json").read_text()
    assert capfd.readouterr() == ("", "")
    assert surroundings() == before


def test_nested_overrides_merge_and_a_result_survives_pickling():
    keys = {"source": {"synthetic": {"kind": "copies"}}, "alignment": {"gains": {"SY.S2..HHZ": 1}}}
    result = pickle.loads(pickle.dumps(gfmesh.simulate(SMALL, keys | {"coding.range": "peak"})))
    gc.collect()
    assert result.summary["scenario"]["source"]["synthetic"]["kind"] == "copies"
    assert len(result.stream()) == 4
    shutil.rmtree(result.folder)


def test_a_users_modules_of_our_names_do_no_harm(tmp_path):
    for name in ("nodes", "broker"):
        (tmp_path / f"{name}.py").write_text("MINE = True")
    (tmp_path / "launch.py").write_text(f"""
import nodes, gfmesh
assert __name__ == "__main__"
@gfmesh.register("decoder", "mine")
class Mine:
    def __init__(self, sources): pass
    def decode(self, equations, generation):
        return gfmesh.Decoded.judged(equations, equations.particular())
result = gfmesh.run({SMALL}, {{"receiver.decoder": "mine", "receiver.timeout": 20, "speed": 40}})
import broker
print(nodes.MINE, broker.MINE, result.summary["status"]["exact"], len(result.windows))
""")
    done = subprocess.run(
        [sys.executable, "launch.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout == "True True 16 16\n", done.stderr
    command = [sys.executable, "-m", "gfmesh", "scenarios"]
    assert "demo" in subprocess.check_output(command, cwd=tmp_path, text=True)


def test_a_notebook_shows_the_report_and_runs_inside_its_loop(tmp_path):
    # Here, so that only one worker pays for them.
    import nbclient
    import nbformat

    cells = [
        f"import gfmesh\ngfmesh.run({SMALL})",
        "import asyncio\nawait asyncio.sleep(0)\nasyncio.get_running_loop().is_running()",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    resources = {"metadata": {"path": tmp_path}}
    nbclient.NotebookClient(notebook, timeout=120, resources=resources).execute()
    (shown,), (after,) = (cell.outputs for cell in notebook.cells)
    assert "<iframe" in shown.data["text/html"] and "&lt;table" in shown.data["text/html"]
    assert shown.data["text/plain"].startswith("<gfmesh.Result of run")
    assert after.data["text/plain"] == "True"
