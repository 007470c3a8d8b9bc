"""A lab's Mosquitto: passwords, the ACL and TLS."""

import socket
import subprocess
from contextlib import AsyncExitStack
from dataclasses import replace

import pytest
import trustme

from broker.client import Connection
from broker.endpoint import Credentials, Endpoint, find_credentials
from broker.errors import AccessError, BrokerError, SettingsError
from broker.mosquitto import write_lab_config
from broker.topics import VIEWER, Topics

pytestmark = pytest.mark.usefixtures("quiet_loop")

TOPICS = Topics("run #1")
SENSOR, RELAY, RECEIVER = "hut: 1\ntopic readwrite #", "viewer", "+"
HEARS = {SENSOR: [], RELAY: [SENSOR], RECEIVER: [RELAY]}


def write(folder, **changes):
    settings = {"port": 1883, "bind": "127.0.0.1", **changes}
    return write_lab_config(folder, TOPICS, HEARS, [RECEIVER], **settings)


@pytest.fixture(scope="module")
def lab(mosquitto, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab") / "the lab #2 é"
    folder.mkdir()
    authority = trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    both = folder / "server.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(both)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    config = write(folder, port=port, cert_file=both, key_file=both)
    with subprocess.Popen([mosquitto, "-c", config], stderr=subprocess.PIPE, text=True) as process:
        try:
            assert any(line.endswith(" running\n") for line in process.stderr)
            url = f"mqtts://127.0.0.1:{port}"
            yield Endpoint.parse(url, ca_file=folder / "ca.pem"), folder / "credentials"
        finally:
            process.kill()


async def test_the_acl_follows_the_topology(lab):
    endpoint, file = lab
    logins = {node: find_credentials(node, file) for node in HEARS}
    passwords = dict(line.split(":") for line in file.read_text().splitlines())
    logins[VIEWER] = Credentials(VIEWER, passwords[VIEWER])
    kinds = (TOPICS.data, TOPICS.presence, TOPICS.manifest, TOPICS.decoded, TOPICS.feedback)
    heard = {user: set() for user in logins}
    async with AsyncExitStack() as stack:
        connections = {}
        for user, login in logins.items():

            def keep(topic, payload, user=user):
                heard[user].add((topic, payload.decode()))

            connection = Connection(endpoint, user, ["gfmesh/#"], keep, login)
            connections[user] = await stack.enter_async_context(connection)
        for user, connection in connections.items():
            for topic in (kind(node) for kind in kinds for node in HEARS):
                connection.publish(topic, user.encode())
            await connection.flush()
        for connection in connections.values():
            await connection.flush()
    shared = {(kind(node), node) for kind in kinds[1:3] for node in HEARS}
    for node, senders in HEARS.items():
        next_hops = [next_hop for next_hop in HEARS if node in HEARS[next_hop]]
        data = {(TOPICS.data(each), each) for each in [node, *senders]}
        reports = {(TOPICS.feedback(each), each) for each in [node, *next_hops]}
        assert heard[node] == shared | data | reports
    assert heard[VIEWER] == {(TOPICS.decoded(RECEIVER), RECEIVER)}


async def test_tls_carries_small_and_large_messages(lab, inbox):
    endpoint, file = lab
    topic, payloads = TOPICS.data(RELAY), [b"a"] * 200 + [bytes(5 << 20), b""]
    async with Connection(endpoint, RELAY, [topic], inbox, find_credentials(RELAY, file)) as relay:
        assert all(relay.publish(topic, payload) for payload in payloads)
        await inbox.holds(len(payloads))
    assert inbox == [(topic, payload) for payload in payloads]


@pytest.mark.parametrize(
    ("login", "message"),
    [(None, "wants a password"), (Credentials(RELAY, "hunter2"), "refused the password")],
)
async def test_a_bad_login_fails_without_retrying(lab, login, message):
    with pytest.raises(AccessError, match=message) as caught:
        async with Connection(lab[0], RELAY, [], print, login, patience=1e6):
            pass
    assert "hunter2" not in str(caught.value)


async def test_tls_is_verified_unless_switched_off(lab):
    endpoint, file = lab
    login = find_credentials(RELAY, file)
    for doubtful in (replace(endpoint, ca_file=None), replace(endpoint, host="localhost")):
        with pytest.raises(BrokerError, match="failed verification"):
            async with Connection(doubtful, RELAY, [], print, login, patience=1e6):
                pass
        async with Connection(replace(doubtful, verify=False), RELAY, [], print, login) as relay:
            assert relay.connected


async def test_plain_mqtt_to_a_tls_port_gets_a_hint(lab):
    with pytest.raises(BrokerError, match="mqtts://"):
        async with Connection(replace(lab[0], tls=False), RELAY, [], print, patience=0):
            pass


def test_passwords_are_fresh_private_and_in_one_file(tmp_path):
    passwords = []
    for folder in (tmp_path / "one", tmp_path / "two"):
        write(folder)
        passwords += [find_credentials(node, folder / "credentials").password for node in HEARS]
        for file in folder.iterdir():
            assert file.stat().st_mode & 0o777 == 0o600
            assert (passwords[-1] in file.read_text()) == (file.name == "credentials")
    assert len(set(passwords)) == 6


def test_nothing_is_overwritten_or_left_half_written(tmp_path):
    (tmp_path / "credentials").write_text("mine")
    with pytest.raises(SettingsError, match="credentials"):
        write(tmp_path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


def test_bad_settings_are_refused(tmp_path):
    missing = tmp_path / "missing.pem"
    for changes, message in [
        ({"port": 0}, "port"),
        ({"bind": "127.0.0.1\nallow_anonymous true"}, "one address"),
        ({"cert_file": missing}, "both"),
        ({"cert_file": missing, "key_file": missing}, "missing.pem"),
    ]:
        with pytest.raises(SettingsError, match=message):
            write(tmp_path, **changes)
    with pytest.raises(SettingsError, match="rename"):
        write(tmp_path / "two\nlines")
    assert not list(tmp_path.iterdir())
