"""Real processes and real brokers."""

import filecmp
import io
import json
import os
import resource
import signal
import socket
import time
from pathlib import Path

import obspy
import paho.mqtt.client as mqtt
import psutil
import pytest

from broker.server import PrivateBroker

FAST = "speed=1000"
FILES = ["windows.csv", "decoded/receiver.mseed"]


@pytest.fixture(params=["embedded", "mosquitto"])
def broker(request):
    if request.param == "mosquitto":
        request.getfixturevalue("mosquitto")
    return request.param


def start(project, *settings, **options):
    """A slow run, once its nodes are up, with all its descendants."""
    arguments = [
        "run",
        project.scenario,
        "--out",
        "out",
        "--broker",
        options.pop("broker", "embedded"),
    ]
    process = project.spawn(*arguments, *project.sets(["speed=4", *settings]), **options)
    project.wait_for(process, "nodes are up")
    return process, psutil.Process(process.pid).children(recursive=True)


def named(processes, node):
    return next(process for process in processes if process.name() == f"gf:{node}")


def test_without_loss_the_output_is_the_input(project, broker):
    results = project.run(FAST, broker=broker)
    project.assert_lossless(results)
    project.assert_honest(results)
    assert not any(link["broker_lost"] for link in results.links.values())


def test_a_run_agrees_with_its_simulation_and_its_replay_though_a_node_stands_still(project):
    settings = ["network.topology=mesh", "network.loss=0.3", "network.burst=2", "network.delay=0.1"]
    process, children = start(project, *settings, "runtime.nodes_per_process=3")
    named(children, "S0").suspend()
    time.sleep(1.5)
    named(children, "S0").resume()
    project.finish(process)
    results, simulated = project.results("out"), project.simulate(*settings, out="simulated")
    project.assert_honest(results)
    assert min(results.ranks) < 6 and results.links == simulated.links
    assert results.summary["kept_up"] and results.summary["timing"]["slowdown"] > 1.1
    assert project.call("replay", "out", "--out", "again")[0] == 0
    for other in ("again", "simulated"):
        assert filecmp.cmpfiles("out", other, FILES, shallow=False)[0] == FILES


@pytest.mark.parametrize("clock", ["elastic", "wall"])
def test_a_node_that_hangs_fails_the_run_with_its_name(project, all_gone, clock):
    process, children = start(project, "runtime.patience=1", f"runtime.clock={clock}", "speed=5")
    named(children, "relay").suspend()
    assert 'node "relay" has made no progress for 1 s' in project.finish(process, 1)
    assert all_gone(children) and not project.results("out").summary["complete"]


def test_two_runs_on_one_broker_do_not_meet_and_publish_live_miniseed(project):
    windows, subscribed = [], []
    with PrivateBroker("embedded") as broker:
        viewer = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        viewer.on_message = lambda _client, _data, message: windows.append(message.payload)
        viewer.on_subscribe = lambda *_: subscribed.append(True)
        viewer.connect(broker.endpoint.host, broker.endpoint.port)
        viewer.subscribe("gfmesh/+/decoded/receiver")
        viewer.loop_start()
        runs = {
            out: project.spawn(
                *("run", project.scenario, "--out", out, "--broker", broker.endpoint),
                *project.sets([FAST, f"seed={seed}"]),
            )
            for seed, out in enumerate("ab")
        }
        for out, process in runs.items():
            project.finish(process)
            project.assert_lossless(project.results(out))
            assert project.results(out).summary["nodes"]["receiver"]["packets"]["foreign"] == 0
        viewer.loop_stop()
    assert subscribed and len(windows) == 2 * 66
    live = obspy.read(io.BytesIO(b"".join(windows))).merge(1).sort()
    assert [t.data.tolist() for t in live] == [t.data.tolist() for t in project.stream]


def test_garbage_on_the_topics_is_counted_and_the_run_goes_on(project):
    with PrivateBroker("embedded") as broker:
        process, _ = start(project, "speed=5", "run_id=t", broker=broker.endpoint)
        stranger = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        stranger.connect(broker.endpoint.host, broker.endpoint.port)
        stranger.loop_start()
        for size in [*range(1, 500), 1 << 18]:
            sent = stranger.publish("gfmesh/t/data/relay", os.urandom(size))
        sent.wait_for_publish(10)
        project.finish(process)
        stranger.loop_stop()
    results = project.results("out")
    project.assert_lossless(results)
    packets = results.summary["nodes"]["receiver"]["packets"]
    assert (packets["corrupt"], packets["oversized"]) == (499, 1)


def test_a_killed_receiver_loses_no_window_and_writes_none_twice(project, all_gone):
    project.extend("""
        [[timeline]]
        at = 4.6
        action = "kill"
        nodes = ["receiver", "S1"]
        [[timeline]]
        at = 6.5
        action = "restart"
        nodes = ["receiver", "S1"]
        """)
    # Two clusters, so that the receiver has decoders in processes of their own.
    settings = ["coding.cluster_size=3", "receiver.max_rank=2", "receiver.timeout=1.8"]
    process, children = start(project, *settings)
    first_life = [child for child in children if child.name() == "gf:receiver"]
    assert len(first_life) == (3 if len(os.sched_getaffinity(0)) > 1 else 1)
    project.finish(process)
    assert all_gone(first_life)
    results = project.results("out")
    project.assert_honest(results)
    assert results.ranks[:4] == [2] * 4 and results.ranks[4] == 0 and results.ranks[-3:] == [2] * 3
    assert results.summary["nodes"]["receiver"]["restarts"] == 1
    assert results.links["relay", "receiver"]["offline"] > 0
    assert results.decoded().get_gaps() and all(gap[6] > 0 for gap in results.decoded().get_gaps())
    assert project.call("replay", "out", "--out", "again")[0] == 0
    project.simulate(*settings, out="simulated")
    for other in ("again", "simulated"):
        assert filecmp.cmpfiles("out", other, FILES, shallow=False)[0] == FILES


def test_nodes_come_back_after_the_broker_restarts(project, broker):
    project.extend('[[timeline]]\nat = 1.5\naction = "restart_broker"\ndown = 1.5\n')
    results = project.run(FAST, "receiver.timeout=3", broker=broker)
    project.assert_honest(results)
    assert results.ranks == [6, 0, *[6] * 9]
    (outage,) = json.loads(Path("out/capture/traffic.json").read_text())["outages"]
    assert outage == {"since": 1.5, "until": 3.0, "node": None}
    assert all(node["reconnects"] == 1 for node in results.summary["nodes"].values())
    assert results.links["S0", "relay"]["broker_lost"] > 0 == results.links["S0", "relay"]["lost"]


def test_a_run_on_the_wall_clock_that_cannot_keep_up_says_so(project):
    summary = project.run("speed=1e6", "runtime.clock=wall").summary
    assert not summary["kept_up"] and "could not keep up" in summary["warnings"][0]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_process_outlives_the_launcher_and_what_was_decoded_is_kept(project, all_gone, number):
    process, children = start(project, start_new_session=True)
    assert len([child for child in children if child.name().startswith("gf:")]) == 8
    project.wait_for(process, " exact", times=2)
    # A terminal sends Ctrl-C to the whole process group.
    (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
    project.finish(process, -9 if number == signal.SIGKILL else 1)
    assert all_gone(children)
    if number == signal.SIGKILL:
        assert project.call("replay", "out", "--out", "again")[0] == 0
    results = project.results("again" if number == signal.SIGKILL else "out")
    assert not results.summary["complete"] and results.summary["status"]["lost"] == 0
    trace = results.decoded()[0]
    assert 100 <= len(trace) < 1050
    assert trace.data.tolist() == project.stream[0].data[: len(trace)].tolist()


def test_a_node_that_dies_unplanned_fails_the_run_with_its_name(project, all_gone):
    process, children = start(project)
    time.sleep(0.2)
    named(children, "relay").kill()
    assert 'node "relay" failed: it was ended by SIGKILL' in project.finish(process, 1)
    assert all_gone(children)
    links = project.results("out").links
    assert links["S0", "relay"]["delivered"] is None is links["S0", "relay"]["broker_lost"]
    assert links["relay", "receiver"]["broker_lost"] == 0


def test_our_own_broker_dying_fails_the_run(project, all_gone):
    process, children = start(project)
    project.wait_for(process, " exact", times=2)
    next(child for child in children if "broker.keeper" in " ".join(child.cmdline())).kill()
    assert "the embedded broker failed: it was ended by SIGKILL" in project.finish(process, 1)
    assert all_gone(children) and not project.results("out").summary["complete"]


def test_too_few_open_files_are_named_before_anything_starts(project):
    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (30, 30))

    process = project.spawn("run", project.scenario, "--out", "out", preexec_fn=limit)
    assert "too many open files: a process may have 30" in project.finish(process, 1)
    assert not Path("out").exists()


def test_a_node_that_cannot_connect_fails_the_run_with_its_reason(project, free_port):
    url = f"mqtt://127.0.0.1:{free_port}"
    process = project.spawn("run", project.scenario, "--out", "out", "--broker", url)
    assert f"cannot reach the broker at {url}" in project.finish(process, 1)
    assert not Path("out").exists()


def test_a_taken_seedlink_port_is_named_before_the_clock_starts(project):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"localhost:{taken.getsockname()[1]}"
        options = ["--out", "out", "--set", f"receiver.seedlink={address}"]
        said = project.finish(project.spawn("run", project.scenario, *options), 2)
    assert address.removeprefix("localhost") in said and not Path("out").exists()


def test_a_bad_scenario_ends_with_status_2_and_one_line(project):
    process = project.spawn("run", project.scenario, "--set", "source.waveforms=gone.mseed")
    said = project.finish(process, 2)
    assert "gone.mseed" in said and said.count("\n") == 1


def test_a_disk_that_takes_no_more_is_a_clear_error(project):
    project.simulate(out="warm")

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))

    process = project.spawn("simulate", project.scenario, "--out", "out", preexec_fn=limit)
    assert "File too large" in project.finish(process, 1)
