"""Live sources under `run` and `node`, from a SeedLink server that the test feeds by hand."""

import asyncio
import json
import signal
import threading
import time
from contextlib import AsyncExitStack

import obspy
import psutil
import pytest
from obspy.clients.filesystem.sds import Client

from broker.server import PrivateBroker
from nodes.miniseed import StreamWindow
from nodes.seedlink.address import Address
from nodes.seedlink.ring import Ring, ring_file
from nodes.seedlink.server import SeedLinkServer

SCENARIO = """
speed = 20

[source]
seedlink = "127.0.0.1:1"
station = ["XX.S0", "XX.S1", "XX.S2"]
channel = "HHZ"
start = 2024-05-01T12:00:00.123456Z
latency = 8

[coding]
range = "counts"
window = 100

[receiver]
timeout = 20

[report]
compare = false
"""
SECONDS = 40


class Stations:
    """A server in a thread of its own, for some traces, in records of 0.7 s."""

    def __init__(self, traces):
        self.traces, self.port = traces, 0
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)
        self._thread.start()
        self._files, self._serving = AsyncExitStack(), AsyncExitStack()
        self._ring = Ring([t.id for t in traces], self._files.enter_context(ring_file()))
        self.start()

    def start(self):
        server = SeedLinkServer(Address("127.0.0.1", self.port), self._ring)
        self._server = self._do(self._serving.enter_async_context(server))
        self.port = self._server.address.port

    def stop(self):
        self._do(self._serving.aclose())

    def send(self, since, until, without=()):
        for first in range(100 * since, 100 * until, 70):
            for trace in (t for t in self.traces if t.stats.station not in without):
                samples = trace.data[first : min(first + 70, 100 * until)].astype(float)
                start = trace.stats.starttime.ns + first * 10**7
                self._ring.add(StreamWindow(trace.id, start, 100.0, samples, True))
        self._server.wake()

    def close(self):
        self.stop()
        self._do(self._files.aclose())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _do(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()


@pytest.fixture
def serve(project):
    project.regrow(3, 100 * SECONDS)
    project.scenario.write_text(SCENARIO)
    servers = []

    def start(traces=project.stream):
        servers.append(Stations(traces))
        return servers[-1]

    yield start
    for server in servers:
        server.close()


def taking(port, *settings):
    return [word for each in (f"source.seedlink={port}", *settings) for word in ("--set", each)]


def archived(project, folder):
    if not (project.folder / folder).is_dir():
        return {}
    start = project.stream[0].stats.starttime
    stream = Client(str(project.folder / folder)).get_waveforms(*"****", start, start + SECONDS)
    return {trace.stats.station: trace.data.tolist() for trace in stream.merge().sort()}


def recorded(project, seconds=SECONDS):
    return {trace.stats.station: trace.data[: 100 * seconds].tolist() for trace in project.stream}


def until(project, condition):
    deadline = time.monotonic() + 60
    while not condition():
        if time.monotonic() > deadline or any(each.poll() for each in project.processes):
            for process in project.processes:
                process.kill()
            pytest.fail("\n".join(process.stdout.read() for process in project.processes))
        time.sleep(0.2)


def test_one_gfmesh_feeds_another_through_an_outage_and_ctrl_c_is_a_normal_end(project, serve):
    stations = serve()
    stations.send(0, 10)
    options = taking(stations.port, "receiver.seedlink=0")
    first = project.spawn("run", project.scenario, "--out", "a", *options)
    line = next(line for line in first.stdout if "over SeedLink at" in line)
    port = int(line.strip(".\n").rpartition(":")[2])
    second = project.spawn("run", project.scenario, "--out", "b", *taking(port, "source.end=30"))
    until(project, lambda: archived(project, "b/archive/receiver") == recorded(project, 10))
    stations.stop()
    project.wait_for(first, "is away")
    # Longer than every deadline, had the clock gone on.
    time.sleep(1.5)
    stations.start()
    stations.send(10, SECONDS)
    project.finish(second)
    assert archived(project, "b/archive/receiver") == recorded(project, 30)
    until(project, lambda: archived(project, "a/archive/receiver") == recorded(project))
    first.send_signal(signal.SIGINT)
    project.finish(first)
    summary = project.results("a").summary
    assert summary["complete"] and summary["status"] == {
        "exact": 3 * SECONDS,
        "verified": 0,
        "estimated": 0,
        "lost": 0,
    }
    assert archived(project, "a/input") == recorded(project)
    assert project.call("simulate", "a/input/scenario.toml", "--out", "again")[0] == 0
    project.assert_lossless(project.results("again"))


def test_lab_hosts_need_only_their_own_stations_and_may_resume_or_join_late(project, serve):
    near, far = serve(project.stream[:2]), serve(project.stream[2:])
    near.send(0, 20)
    with PrivateBroker("embedded") as broker:

        def host(port, out, *names):
            options = taking(port, f"source.end={SECONDS}", "receiver.timeout=6")
            words = "--broker", broker.endpoint, "--out", out
            return project.spawn("node", project.scenario, *names, *words, *options)

        centre, field = host(1, "out", "relay", "receiver"), host(near.port, "near", "S0", "S1")
        until(project, lambda: len(archived(project, "out/archive/receiver").get("S0", ())) >= 500)
        far.send(0, 20)
        latecomer = host(far.port, "far", "S2")
        project.wait_for(latecomer, "Joined a run under way")

        def send(since, end, folder):
            for server in (far, near):
                server.send(since, end)
            newest = recorded(project, end)["S2"][-100:]
            until(project, lambda: archived(project, folder).get("S2", [])[-100:] == newest)

        send(20, 26, "out/archive/receiver")
        assert 600 <= len(archived(project, "out/archive/receiver")["S2"]) < 2600
        # Without feedback, only a new session can bring what the centre misses while it is away.
        centre.send_signal(signal.SIGTERM)
        project.finish(centre)
        send(26, 30, "far/input")
        centre = host(1, "out", "relay", "receiver", "--resume")
        project.wait_for(centre, "Resuming from")
        send(30, SECONDS, "out/archive/receiver")
        said = [project.finish(process) for process in (field, latecomer, centre)]
    assert "exact" not in said[0] and "packets" in said[0]
    assert archived(project, "out/archive/receiver") == recorded(project)


def test_a_silent_station_holds_up_nobody_and_a_resumed_run_fetches_the_rest(project, serve):
    stations = serve()
    stations.send(0, 2)
    stations.send(2, 30, without=["S1"])
    process = project.spawn("run", project.scenario, "--out", "out", *taking(stations.port))
    until(project, lambda: len(archived(project, "out/archive/receiver").get("S0", ())) == 3000)
    stations.send(2, 10, without=["S0", "S2"])
    summary = project.folder / "out" / "summary.json"

    def late():
        return summary.exists() and json.loads(summary.read_text())["stations"]["S1"]["late"]

    until(project, lambda: late() == 800)
    # As systemd ends a service.
    for each in (main := psutil.Process(process.pid), *main.children(recursive=True)):
        each.terminate()
    assert "receiver: 6,200 of 9,000 samples delivered (68.9%)" in project.finish(process)
    assert archived(project, "out/archive/receiver")["S1"] == recorded(project, 2)["S1"]
    assert archived(project, "out/input")["S1"] == recorded(project, 10)["S1"]
    decoded = obspy.read("out/decoded/receiver.mseed").select(station="S0")
    assert decoded.merge()[0].data.tolist() == recorded(project, 30)["S0"]
    stations.send(10, 30, without=["S0", "S2"])
    stations.send(30, SECONDS)
    options = taking(stations.port, f"source.end={SECONDS}", "coding.window=130")
    project.finish(project.spawn("run", project.scenario, "--out", "out", "--resume", *options))
    assert archived(project, "out/archive/receiver") == recorded(project)
    assert archived(project, "out/input") == recorded(project)
    assert json.loads((project.folder / "out/earlier/0001/summary.json").read_text())["complete"]


def test_peak_is_refused_before_any_connection(project, serve):
    process = project.spawn("run", project.scenario, "--out", "out", "--set", "coding.range=peak")
    assert "largest sample of the whole recording" in project.finish(process, 2)
    assert not (project.folder / "out").exists()
