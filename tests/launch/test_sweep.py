import csv
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from launch.errors import RunError
from launch.scenario.loading import load_scenario
from launch.studies.compare.arena import Arena, Equal
from launch.studies.sweep.cluster import PYTHON, cluster
from launch.studies.sweep.grid import parse_axes
from launch.studies.sweep.plots import interval
from launch.studies.sweep.workers import _measure_with

GRID = ["--vary", "network.loss=0,0.3", "--vary", "receiver.decoder=mine,model", "--seeds", "2"]
FAILING = """
import gfmesh, helper
gfmesh.register("decoder", "mine")(lambda sources: helper.fail())
"""


@pytest.fixture(autouse=True)
def _plots_only_in_processes(monkeypatch):
    monkeypatch.setattr("launch.studies.sweep.draw", lambda *arguments: [])
    monkeypatch.setattr(sys, "path", list(sys.path))


def sweep(project, *options, out="sweep"):
    return project.spawn("sweep", project.scenario, "--out", out, *options)


def table(out="sweep"):
    with Path(out, "sweep.csv").open() as file:
        return list(csv.DictReader(file))


def dask(project, *words, **options):
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    command = [sys.executable, "-m", "dask", *map(str, words), *local]
    project.processes.append(subprocess.Popen(command, stderr=subprocess.DEVNULL, **options))


def test_each_row_is_that_points_simulation_locally_and_on_dask(project, free_port):
    address = f"tcp://127.0.0.1:{free_port}"
    dask(project, "scheduler", "--port", free_port)
    dask(project, "worker", address, "--nthreads", 2, "--no-nanny")
    Path("code").mkdir()
    Path("code/helper.py").write_text("def fail():\n    raise OverflowError('too far')")
    Path("code/mine.py").write_text(FAILING)
    said = project.finish(sweep(project, *GRID, "--plugin", "code/mine.py"))
    assert 'warning: in 4 rows of sweep.csv, decoder failed: "mine" raised OverflowError' in said
    rows = table()
    assert len(rows) == 8
    assert [rows[-1][key] for key in ("network.loss", "receiver.decoder", "seed")] == [
        "0.3",
        "model",
        "2",
    ]
    alone = project.simulate("network.loss=0.3", "seed=2").summary["receivers"]["receiver"]
    assert float(rows[-1]["snr_db"]) == alone["snr_db"]
    assert int(rows[-1]["verified"]) == alone["status"]["verified"] > 0
    assert float(rows[-1]["worst_snr_db"]) == alone["worst_snr_db"]
    assert Path("sweep/bit_exact_share.png").read_bytes().startswith(b"\x89PNG")
    on_dask = ["--plugin", "code/mine.py", "--scheduler", address, "--out", "dask"]
    status, said = project.call("sweep", project.scenario, *GRID, *on_dask)
    assert status == 0, said
    assert table("dask") == rows


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_sweep_resumes(project, all_gone, number):
    options = ["--vary", "network.loss=0.1,0.2", "--seeds", "15", "--set", "receiver.decoder=exact"]
    process = sweep(project, *options, "--jobs", "1")
    project.wait_for(process, "of 30 simulations")
    workers = psutil.Process(process.pid).children()
    process.send_signal(number)
    project.finish(process, 1 if number == signal.SIGINT else -9)
    assert workers and all_gone(workers)
    assert "from before" in project.call("sweep", project.scenario, "--out", "sweep", *options)[1]
    assert len({(row["network.loss"], row["seed"]) for row in table()}) == len(table()) == 30
    status, said = project.call("sweep", project.scenario, "--out", "sweep", *GRID[:2])
    assert status == 2 and "different sweep" in said


def test_a_dask_scheduler_without_gfmesh_is_named(project, free_port):
    Path("bare").mkdir()
    Path("bare/launch.py").write_text("raise ImportError('not installed')")
    dask(project, "scheduler", "--port", free_port, cwd="bare")
    address = f"tcp://127.0.0.1:{free_port}"
    for _ in range(6):
        status, said = project.call("sweep", project.scenario, "--scheduler", address)
        if "cannot reach" not in said:
            break
    assert status == 1 and f"the Dask scheduler at {address} has no gfmesh" in said


@pytest.mark.parametrize("part", ["scheduler", "worker"])
def test_no_function_is_sent_to_another_python(part):
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, **options) as local:
        other, sent = local.scheduler if part == "scheduler" else local.workers[0], []
        other.handlers["versions"] = lambda packages: {"host": {"python": "3.99.1.final.0"}}
        for handler in ("run", "run_function"):
            other.handlers[handler] = lambda **message: sent.append(message)
        refusal = pytest.raises(RunError, match=rf"{part} at .* runs Python 3\.99, .* {PYTHON}")
        with refusal, cluster(local.scheduler_address):
            pass
    assert not sent


def test_a_worker_that_joins_later_loads_no_plugin_of_another_python():
    with pytest.raises(RunError, match=r"this sweep runs Python 3\.99"):
        _measure_with("3.99", [("a plug-in", b"bytecode")], None, None)


def test_overwriting_keeps_a_users_files_and_an_edited_plugin_does_not_resume(project):
    code = (
        "import gfmesh, gfcore\ngfmesh.register('decoder', 'x')(lambda s: gfcore.make_decoder({}))"
    )
    command = ["sweep", project.scenario, "--out", "s", "--seeds", 1, "--jobs", 1]
    command += ["--plugin", "mine.py", "--set", "receiver.decoder=x", "--set", "source.end=1"]
    Path("mine.py").write_text(code.format("'exact', s"))
    assert project.call(*command)[0] == 0
    assert "1 from before" in project.call(*command)[1]
    Path("s/points/scratch").mkdir()
    for name in ("s/points/notes.txt", "s/points/scratch/notes.txt"):
        Path(name).write_text("mine")
    Path("mine.py").write_text(code.format("'similarity', s"))
    assert "different sweep" in project.call(*command)[1]
    assert project.call(*command, "--overwrite")[0] == 0
    assert len(list(Path("s").rglob("notes.txt"))) == 2


def test_a_bad_point_is_found_before_anything_runs(project):
    status, said = project.call(
        "sweep", project.scenario, "--out", "s", "--vary", "network.loss=0,2"
    )
    assert status == 2 and "network.loss" in said
    assert not Path("s").exists()


def test_axes_take_numbers_words_and_lists():
    axes = parse_axes(["a=0,0.5", "b=exact, model", "c=[3,1],[2,2]"])
    assert axes == {"a": [0, 0.5], "b": ["exact", "model"], "c": [[3, 1], [2, 2]]}


def test_the_interval_is_students():
    assert interval([1, 2, 3, 4, 5]) == pytest.approx((3, 2.776 * (2.5 / 5) ** 0.5), rel=1e-3)


def test_a_sweep_of_another_version_is_kept_and_not_resumed(project, monkeypatch):
    options = ["--seeds", 1, "--jobs", 1, *project.sets(["source.end=1", "receiver.decoder=exact"])]
    command = ["sweep", project.scenario, "--out", "sweep", *options]
    with monkeypatch.context() as patch:
        patch.setattr("launch.studies.sweep.grid.__version__", "1.1.0")
        assert project.call(*command)[0] == 0
    before = {path: path.read_bytes() for path in Path("sweep").rglob("*.*")}
    status, said = project.call(*command)
    assert status == 2 and "holds a sweep of gfmesh 1.1.0" in said
    assert {path: path.read_bytes() for path in before} == before


def test_studies_tell_of_an_idle_key_and_of_a_sensor_out_of_range(project):
    axes = ["--vary", "coding.rank_share=0.4,0.5", "--vary", "network.bit_error_rate=0,0.1"]
    options = ["--seeds", 1, "--jobs", 1, *project.sets(["source.end=1", "receiver.decoder=exact"])]
    status, said = project.call("sweep", project.scenario, "--out", "sweep", *axes, *options)
    assert status == 0 and "note: coding.rank_share does nothing" in said
    # Once before the simulations, and once with their results.
    assert said.count("warning: at 2 of 4 points, no usable radio path") == 2
    far = load_scenario(str(project.scenario), {"network.bit_error_rate": 0.1})
    assert "no usable radio path" in Arena.of(far, Equal.BYTES).notes[0]
