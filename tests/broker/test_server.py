import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import psutil
import pytest

from broker import mosquitto
from broker.errors import BrokerError, SettingsError
from broker.server import PrivateBroker

OWNER = """
import signal, socket, sys
from broker.server import PrivateBroker
signal.signal(signal.SIGINT, signal.default_int_handler)
with PrivateBroker(sys.argv[1]) as broker:
    try:
        print(*broker.pids, flush=True)
        sys.stdin.read()
    except KeyboardInterrupt:
        with socket.create_connection(("127.0.0.1", broker.endpoint.port)) as stream:
            stream.sendall(b"\\x10\\x0d\\0\\4MQTT\\4\\2\\0\\x3c\\0\\1a")
            print(stream.recv(4).hex())
"""


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT])
async def test_nothing_outlives_the_owner(kind, ending, tmp_path, until):
    with subprocess.Popen(
        [sys.executable, "-c", OWNER, kind],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, "TMPDIR": str(tmp_path)},
        start_new_session=True,
    ) as owner:
        pids = [int(pid) for pid in owner.stdout.readline().split()]
        assert pids and all(map(alive, pids))
        os.killpg(owner.pid, ending)
        if ending == signal.SIGINT:
            assert owner.stdout.read().strip() == b"20020000", "Ctrl-C reached the broker"
    await until(lambda: not any(map(alive, pids)))
    assert not list(tmp_path.iterdir())


def test_two_at_once_listen_on_loopback_only(kind):
    with ExitStack() as stack:
        with ThreadPoolExecutor() as threads:
            brokers = list(threads.map(stack.enter_context, [PrivateBroker(kind) for _ in "ab"]))
        for broker in brokers:
            sockets = [
                each for pid in broker.pids for each in psutil.Process(pid).net_connections()
            ]
            listening = [tuple(each.laddr) for each in sockets if each.status == "LISTEN"]
            assert listening == [("127.0.0.1", broker.endpoint.port)]
        pids = [pid for broker in brokers for pid in broker.pids]
    assert brokers[0].endpoint != brokers[1].endpoint
    assert not any(map(alive, pids))
    with pytest.raises(BrokerError, match="inside its"):
        brokers[0].start()


async def test_a_killed_keeper_leaves_nothing_after_stop(kind, until):
    with PrivateBroker(kind) as broker:
        pids = broker.pids
        os.kill(pids[0], signal.SIGKILL)
    await until(lambda: not any(map(alive, pids)))


def test_a_taken_port_is_reported(kind):
    with PrivateBroker(kind) as broker:
        broker.stop()
        with (
            socket.create_server(("127.0.0.1", broker.endpoint.port)),
            pytest.raises(BrokerError, match=r"did not start .* in use"),
        ):
            broker.start()
        assert broker.pids == ()


def test_a_missing_mosquitto_or_unknown_kind_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(mosquitto, "_SYSTEM_FOLDERS", ())
    with pytest.raises(SettingsError, match="not installed"):
        PrivateBroker("mosquitto")
    with pytest.raises(SettingsError, match="rabbit"):
        PrivateBroker("rabbit")
