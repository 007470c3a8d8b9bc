import csv
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from launch.studies.sweep.grid import parse_axes
from launch.studies.sweep.plots import interval

GRID = ["--vary", "network.loss=0,0.3", "--vary", "receiver.decoder=exact,model", "--seeds", "2"]


def sweep(project, *options, out="sweep"):
    return project.spawn("sweep", project.scenario, "--out", out, *options)


def table(out="sweep"):
    with Path(out, "sweep.csv").open() as file:
        return list(csv.DictReader(file))


def test_each_row_is_that_points_simulation_locally_and_on_dask(project, free_port):
    address = f"tcp://127.0.0.1:{free_port}"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", address, "--nthreads", "1", "--no-nanny"]
    for words in (["scheduler", "--port", str(free_port)], worker, worker):
        command = [sys.executable, "-m", "dask", *words, *local]
        project.processes.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))
    project.finish(sweep(project, *GRID))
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
    assert Path("sweep/bit_exact_share.png").read_bytes().startswith(b"\x89PNG")
    project.finish(sweep(project, *GRID, "--scheduler", address, out="dask"))
    assert table("dask") == rows


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_sweep_resumes(project, all_gone, number):
    options = ["--vary", "network.loss=0.1,0.2", "--seeds", "30", "--set", "receiver.decoder=exact"]
    process = sweep(project, *options, "--jobs", "1")
    project.wait_for(process, "of 60 simulations")
    workers = psutil.Process(process.pid).children()
    process.send_signal(number)
    project.finish(process, 1 if number == signal.SIGINT else -9)
    assert workers and all_gone(workers)
    assert "from before" in project.finish(sweep(project, *options))
    assert len({(row["network.loss"], row["seed"]) for row in table()}) == len(table()) == 60
    status, said = project.call("sweep", project.scenario, "--out", "sweep", *GRID)
    assert status == 2 and "different sweep" in said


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
