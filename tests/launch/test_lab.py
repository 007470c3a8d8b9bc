"""`gfmesh node` as several hosts against a real Mosquitto."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import trustme

from broker.server import PrivateBroker

ROOMY = ["--set", "speed=10", "--set", "receiver.timeout=15"]


@pytest.fixture
def lab(project, mosquitto, free_port):
    """Starts Mosquitto from `broker-config`, and returns the options that reach it."""

    def start(address="127.0.0.1", tls=False, edit_acl=lambda acl: acl, prefix=()):
        config = ["broker-config", project.scenario, "--out", "lab", "--port", free_port]
        options = ["--broker", f"mqtt{'s' * tls}://{address}:{free_port}"]
        if tls:
            authority = trustme.CA()
            authority.cert_pem.write_to_path("ca.pem")
            certificate = authority.issue_cert(address)
            certificate.cert_chain_pems[0].write_to_path("cert.pem")
            certificate.private_key_pem.write_to_path("key.pem")
            config += ["--cert-file", "cert.pem", "--key-file", "key.pem"]
        status, said = project.call(*config, "--bind", address)
        assert status == 0, said
        Path("lab/acl").write_text(edit_acl(Path("lab/acl").read_text()))
        command = [*prefix, mosquitto, "-c", "lab/mosquitto.conf"]
        project.processes.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        while not prefix and socket.socket().connect_ex((address, free_port)):
            assert project.processes[-1].poll() is None
            time.sleep(0.02)
        return [*options, "--credentials", "lab/credentials"]

    return start


@pytest.fixture
def namespaces():
    """Command prefixes for two hosts on one cable, or for this host twice where not allowed."""
    names = [f"gfmesh{os.getpid()}{side}" for side in "ab"]

    def ip(*words):
        subprocess.run(["ip", *words], check=True, capture_output=True)

    try:
        for name in names:
            ip("netns", "add", name)
        ip("-n", names[0], "link", "add", "wire", "type", "veth", "peer", "wire", "netns", names[1])
        for number, name in enumerate(names, 1):
            ip("-n", name, "address", "add", f"192.0.2.{number}/30", "dev", "wire")
            for device in ("wire", "lo"):
                ip("-n", name, "link", "set", device, "up")
    except (OSError, subprocess.CalledProcessError):
        yield "127.0.0.1", (), ()
    else:
        yield "192.0.2.1", *(("ip", "netns", "exec", name) for name in names)
    for name in names if shutil.which("ip") else ():
        subprocess.run(["ip", "netns", "delete", name], capture_output=True, check=False)


def skewed(prefix):
    """Put a host's monotonic clock a day ahead, where time namespaces are allowed."""
    command = ("unshare", "--time", "--monotonic", "86400", "--fork", "--kill-child")
    allowed = shutil.which("unshare") and subprocess.run([*command, "true"], capture_output=True)
    return (*prefix, *command) if allowed and allowed.returncode == 0 else prefix


def test_hosts_join_in_any_order_over_tls_and_the_receiver_needs_no_recording(
    project, namespaces, lab
):
    address, near, far = namespaces
    options = [*lab(address, tls=True, prefix=near), "--ca-file", "ca.pem", *ROOMY]
    Path("bare").mkdir()
    shutil.copy(project.scenario, "bare")
    receiver = project.spawn(
        "node", "bare/scenario.toml", "receiver", "--out", "out", *options, prefix=skewed(far)
    )
    project.wait_for(receiver, "Waiting for a sensor's host")
    hosts = [
        project.spawn("node", project.scenario, *names, *options, prefix=near)
        for names in (["S[0-2]", "relay"], ["S3", "S4", "S5"])
    ]
    said = "".join(project.finish(process) for process in [receiver, *hosts])
    results = project.results("out")
    project.assert_lossless(results)
    project.assert_honest(results)
    written = b"".join(path.read_bytes() for path in results.folder.rglob("*") if path.is_file())
    for line in Path("lab/credentials").read_text().splitlines():
        password = line.rpartition(":")[2]
        assert line.startswith("#") or (password not in said and password.encode() not in written)


def test_an_unknown_certificate_and_a_wrong_password_are_named(project, lab):
    options = lab(tls=True)
    untrusted = project.spawn("node", project.scenario, "relay", *options)
    wrong = project.spawn(
        *("node", project.scenario, "relay", *options[:2], "--ca-file", "ca.pem"),
        env=os.environ | {"GFMESH_PASSWORD": "hunter2"},
    )
    assert "failed verification" in project.finish(untrusted, 1)
    said = project.finish(wrong, 2)
    assert 'refused the password of user "relay"' in said and "hunter2" not in said


@pytest.mark.parametrize("rule", ["readwrite gfmesh/lab/data/S2", "read gfmesh/lab/data/S2"])
def test_a_denied_topic_is_named(project, lab, rule):
    options = lab(edit_acl=lambda acl: acl.replace(f"topic {rule}\n", ""))
    said = project.finish(project.spawn("node", project.scenario, "*", *options), 2)
    assert "gfmesh/lab/data/S2" in said and "ACL" in said


def test_a_newcomer_with_another_scenario_or_a_taken_name_is_turned_away(project, lab):
    options = [*lab(), *ROOMY]
    first = project.spawn("node", project.scenario, "@sensors", "relay", *options)
    project.wait_for(first, "waiting for the other nodes")
    other = project.spawn("node", project.scenario, "receiver", *options, "--set", "coding.bits=17")
    assert 'different scenario: "coding" differs' in project.finish(other, 2)
    # One at a time, since each newcomer would be right to object to the other.
    twin = project.spawn("node", project.scenario, "relay", *options)
    assert '"relay" is already running' in project.finish(twin, 2)
    project.finish(project.spawn("node", project.scenario, "receiver", "--out", "out", *options))
    assert "ignoring a host" in project.finish(first)
    project.assert_lossless(project.results("out"))


def test_waiting_ends_with_the_names_of_the_absent(project):
    with PrivateBroker("embedded") as broker:
        options = ["--broker", broker.endpoint, "--wait", "1"]
        process = project.spawn("node", project.scenario, "@sensors", *options)
        assert "gave up on receiver, relay" in project.finish(process, 1)


def test_a_killed_receivers_host_resumes(project):
    project.regrow(3, 3000)
    with PrivateBroker("embedded") as broker:
        options = ["--broker", broker.endpoint, "--set", "speed=2.5", "--out", "out"]
        field = project.spawn("node", project.scenario, "@sensors", "relay", *options)
        receiver = project.spawn("node", project.scenario, "receiver", *options)
        project.wait_for(receiver, " exact")
        receiver.kill()
        project.wait_for(field, 'nothing has come from the host of "receiver"')
        again = project.spawn("node", project.scenario, "receiver", *options, "--resume")
        assert "Joined a run under way" in project.finish(again)
        project.finish(field)
    results = project.results("out")
    # The first life took its counts with it.
    assert results.summary["links"].pop()["delivered"] is None
    project.assert_honest(results)
    assert results.ranks[0] == results.ranks[-1] == 3 and 0 in results.ranks
    assert not any("broker" in warning for warning in results.summary["warnings"])


def test_an_outage_of_the_broker_is_warned_of_at_once_and_in_the_summary(project):
    with PrivateBroker("embedded") as broker:
        options = ["--broker", broker.endpoint, "--set", "speed=3", "--out", "out"]
        host = project.spawn("node", project.scenario, "*", *options)
        project.wait_for(host, " exact")
        broker.stop()
        project.wait_for(host, "nothing has come from the broker")
        broker.start()
        project.finish(host)
    results = project.results("out")
    project.assert_honest(results)
    (outage,) = json.loads((results.folder / "capture" / "traffic.json").read_text())["outages"]
    assert outage["node"] is None and 0 < outage["since"] < 4 and 0 in results.ranks
    assert any("broker" in warning for warning in results.summary["warnings"])


def test_feedback_crosses_the_acl_and_senders_stay_until_the_backfill_is_done(project, lab):
    project.regrow(3, 400)
    project.extend("""
        [network]
        feedback = true
        loss = 0.3
        [receiver]
        backfill = 1e5
        [[timeline]]
        at = 2.5
        action = "link"
        loss = 1
        [[timeline]]
        at = 12
        action = "link"
        loss = 0.3
        """)
    options = [*lab(), "--set", "speed=10"]
    field = project.spawn("node", project.scenario, "@sensors", "relay", *options)
    project.finish(project.spawn("node", project.scenario, "receiver", "--out", "out", *options))
    project.finish(field)
    project.assert_lossless(project.results("out"))
    assert project.call("replay", "out", "--out", "again")[0] == 0
    project.assert_lossless(project.results("again"))


def test_a_stranger_joins_with_only_paho_and_msgpack(project):
    project.scenario.write_text('speed = 2\n[source]\nwaveforms = "elsewhere.mseed"\n')
    with PrivateBroker("embedded") as broker:
        script, endpoint = Path(__file__).with_name("stranger.py"), broker.endpoint
        stranger = subprocess.Popen([sys.executable, script, endpoint.host, str(endpoint.port)])
        project.processes.append(stranger)
        options = ["--broker", endpoint, "--out", "out"]
        project.finish(project.spawn("node", project.scenario, "relay", "receiver", *options))
        assert stranger.wait(10) == 0
    results = project.results("out")
    assert results.summary["status"]["exact"] == 12
    expected = [[100 * source + t % 37 for t in range(200)] for source in range(3)]
    assert [trace.data.tolist() for trace in results.decoded()] == expected


def test_the_air_serves_every_host_under_the_generated_acl(project, lab):
    project.regrow(2, 200)
    project.extend('[network]\nmac = "tdma"\nreceivers = 2\n')
    options = [*lab(), *ROOMY]
    # The air runs beside the first receiver, and must stay for the second.
    hosts = [
        project.spawn("node", project.scenario, *names, "--out", out, *options)
        for out, names in (("first", ["receiver1"]), ("second", ["S*", "relay", "receiver2"]))
    ]
    for process in hosts:
        project.finish(process)
    project.assert_lossless(project.results("first"), "receiver1")
    project.assert_lossless(project.results("second"), "receiver2")
    assert project.results("first").summary["channels"][0]["frames"]
