"""A small integer array, and ways to put it through the command line."""

import csv
import json
import os
import select
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import obspy
import psutil
import pytest
from typer.testing import CliRunner

from gfcore.sources.embedded import EmbeddedCode
from launch.cli import app
from launch.failures import explain

SENSORS, SAMPLES, RATE = 6, 1050, 100.0
START = obspy.UTCDateTime("2024-05-01T12:00:00.123456")
SCENARIO = """
[source]
waveforms = "array.mseed"
stations = "stations.csv"

[coding]
range = "counts"
bits = 16
window = 100

[report]
compare = false
"""


def write_array(folder, sensors=SENSORS, samples=SAMPLES):
    """A resonance that crosses the array, with noise and an offset of each sensor's own."""
    rng = np.random.default_rng(5)
    wave = np.zeros(samples + sensors)
    for t, kick in enumerate(rng.normal(0, 6, len(wave) - 2), 2):
        wave[t] = 1.8 * wave[t - 1] - 0.9 * wave[t - 2] + kick
    stream = obspy.Stream()
    for i in range(sensors):
        data = np.rint(wave[i : i + samples] + rng.normal(0, 1, samples) + 1000 * i)
        header = {"network": "XX", "station": f"S{i}", "channel": "HHZ", "sampling_rate": RATE}
        stream += obspy.Trace(data.astype(np.int32), header | {"starttime": START})
    stream.write(folder / "array.mseed", format="MSEED")
    rows = "".join(f"S{i},{10 * i},0\n" for i in range(sensors))
    (folder / "stations.csv").write_text("station,x,y\n" + rows)
    return stream


@cache
def starter():
    """The socket of this worker's `starter.py`, which ends when the worker does."""
    ours, theirs = socket.socketpair()
    with theirs:
        command = [sys.executable, Path(__file__).with_name("starter.py"), str(theirs.fileno())]
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()])
    return ours, process


class Forked:
    """A command from the starter, with as much of `subprocess.Popen` as the tests use."""

    def __init__(self, arguments):
        (output, their_output), (status, their_status) = os.pipe(), os.pipe()
        request = json.dumps([arguments, str(Path.cwd()), dict(os.environ)]).encode()
        socket.send_fds(starter()[0], [request], [their_output, their_status])
        os.close(their_output)
        os.close(their_status)
        self.stdout, self._status = os.fdopen(output), os.fdopen(status, "rb", 0)
        self.pid, self.returncode = int(self._status.readline()), None

    def poll(self):
        ended = self.returncode is not None or select.select([self._status], [], [], 0)[0]
        return self.wait() if ended else None

    def wait(self, timeout=None):
        """The limit on each test's time takes the place of `timeout`."""
        if self.returncode is None:
            with self._status:
                self.returncode = int(self._status.readline())
        return self.returncode

    def communicate(self, timeout=None):
        said = "" if self.stdout.closed else self.stdout.read()
        self.stdout.close()
        self.wait()
        return said, None

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def terminate(self):
        self.send_signal(signal.SIGTERM)


class Project:
    """A folder with the array and its scenario, which is also the working folder."""

    def __init__(self, folder):
        self.folder = folder
        self.stream = write_array(folder)
        self.scenario = folder / "scenario.toml"
        self.scenario.write_text(SCENARIO)
        self.processes = []

    def regrow(self, sensors, samples=SAMPLES):
        self.stream = write_array(self.folder, sensors, samples)

    def extend(self, toml):
        self.scenario.write_text(self.scenario.read_text() + toml)

    def call(self, *arguments):
        """The command in this process: its exit status and all that it printed."""
        result = CliRunner().invoke(app, list(map(str, arguments)))
        if result.exception is None or isinstance(result.exception, SystemExit):
            return result.exit_code, result.output
        if (ours := explain(result.exception)) is None:
            raise result.exception
        return ours.status, result.output + str(ours)

    def simulate(self, *settings, out="out"):
        status, said = self.call("simulate", self.scenario, "--out", out, *self.sets(settings))
        assert status == 0, said
        return self.results(out)

    def spawn(self, *arguments, prefix=(), **options):
        """The command as a process of its own, with stderr merged into stdout."""
        words = list(map(str, arguments))
        if prefix or options:
            command = [*prefix, sys.executable, "-m", "launch", *words]
            process = subprocess.Popen(
                command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
            )
        else:
            process = Forked(words)
        self.processes.append(process)
        return process

    def finish(self, process, status=0):
        said = process.communicate(timeout=150)[0]
        assert process.returncode == status, said
        assert "Traceback" not in said
        assert "after the clock started" not in said, "a warm-up leaves out a kernel"
        return said

    def run(self, *settings, out="out", broker="embedded"):
        options = ["--out", out, "--broker", broker, *self.sets(settings)]
        self.finish(self.spawn("run", self.scenario, *options))
        return self.results(out)

    @staticmethod
    def sets(settings):
        return [word for setting in settings for word in ("--set", setting)]

    @staticmethod
    def wait_for(process, text, times=1):
        """Read a process's output until `text` has come so many times."""
        seen = []
        for line in process.stdout:
            seen.append(line)
            if sum(text in earlier for earlier in seen) == times:
                return
        raise AssertionError(f"{text!r} never came:\n{''.join(seen)}")

    def results(self, out):
        folder = self.folder / out
        with (folder / "windows.csv").open(encoding="utf-8") as file:
            rows = list(csv.DictReader(file))
        summary = json.loads((folder / "summary.json").read_text())
        return SimpleNamespace(
            folder=folder,
            rows=rows,
            summary=summary,
            ranks=list({row["generation"]: int(row["rank"]) for row in rows}.values()),
            links={(link["sender"], link["receiver"]): link for link in summary["links"]},
            decoded=lambda name="receiver": obspy.read(folder / "decoded" / f"{name}.mseed"),
        )

    def assert_lossless(self, results, receiver="receiver"):
        decoded = results.decoded(receiver)
        assert [trace.id for trace in decoded] == [trace.id for trace in self.stream]
        for ours, theirs in zip(decoded, self.stream, strict=True):
            assert ours.stats.starttime == theirs.stats.starttime
            assert ours.stats.sampling_rate == theirs.stats.sampling_rate
            assert ours.data.tolist() == theirs.data.tolist()

    def assert_honest(self, results):
        """Every window has one row, and every one called bit-exact is."""
        keys = [(row["generation"], row["source"]) for row in results.rows]
        generations = results.summary["source"]["generations"]
        assert len(keys) == len(set(keys)) == generations * len(self.stream)
        decoded = results.decoded().merge()
        for row in results.rows:
            if row["status"] in ("exact", "verified"):
                start = obspy.UTCDateTime(row["start"])
                span = start, start + (int(row["samples"]) - 1) / RATE
                ours, theirs = (s.select(id=row["source"])[0] for s in (decoded, self.stream))
                assert ours.slice(*span).data.tolist() == theirs.slice(*span).data.tolist()
        for link in results.summary["links"]:
            gone = sum(link[k] for k in ("broker_lost", "offline", "cut", "overflowed", "lost"))
            assert link["sent"] == gone + link["delivered"] - link["duplicated"]


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("GFMESH_")]:
        monkeypatch.delenv(name)
    project = Project(tmp_path)
    yield project
    for process in project.processes:
        process.kill()
        process.communicate()


@pytest.fixture
def no_report(monkeypatch):
    """Leave report.html out of this process's runs, for tests that never open it."""
    monkeypatch.setattr("launch.results.outputs.write_report", lambda *arguments: None)


@cache
def _string(code, samples, encode=EmbeddedCode.encode):
    return encode(code, np.frombuffer(samples))


@pytest.fixture
def coded_once(monkeypatch):
    """Have the embedded code encode each window once, for tests that play one signal many times."""

    def encode(code, window):
        return _string(code, np.asarray(window, float).tobytes())

    monkeypatch.setattr(EmbeddedCode, "encode", encode)


@pytest.fixture
def all_gone():
    """Whether some psutil processes have all ended, or do within a few seconds."""

    def running(process):
        with suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    def check(processes):
        deadline = time.monotonic() + 10
        while any(map(running, processes)) and time.monotonic() < deadline:
            time.sleep(0.05)
        return not any(map(running, processes))

    return check


@pytest.fixture
def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture
def repository():
    return Path(__file__).parents[2]
