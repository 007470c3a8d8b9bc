"""When a broker cannot be used, the message names the true cause."""

import asyncio
import os
import resource
import shutil
import signal
import socket
import ssl
import subprocess
from contextlib import asynccontextmanager, closing, suppress
from datetime import UTC, datetime

import pytest
import trustme

from broker import endpoint as endpoints
from broker.client import Connection
from broker.endpoint import Endpoint
from broker.errors import BrokerError
from broker.server import PrivateBroker

pytestmark = pytest.mark.usefixtures("quiet_loop")

ACCEPTED = b"\x20\x02\0\0"


@asynccontextmanager
async def answering(answer, tls=None):
    """The port of a server that gives every login the same answer."""

    async def serve(reader, writer):
        with closing(writer), suppress(OSError, asyncio.CancelledError):
            await reader.read(100)
            writer.write(answer)
            await reader.read(1)

    async with await asyncio.start_server(serve, "127.0.0.1", 0, ssl=tls) as server:
        yield server.sockets[0].getsockname()[1]


async def connect(endpoint, patience=1e6):
    with pytest.raises(InterruptedError):
        async with Connection(endpoint, "a", [], print, patience=patience) as connection:
            assert connection.connected
            raise InterruptedError


def serving(authority, *names, **options):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert(*names, **options).configure_cert(context)
    return context


@pytest.mark.parametrize("answer", [b"\x20\x02\0\x01", b"\x20\x03\0\x84\0"], ids=["v3", "v5"])
async def test_a_refused_version_is_named_at_once(answer):
    async with answering(answer) as port:
        with pytest.raises(BrokerError, match=r"refuses MQTT 3\.1\.1"):
            await connect(Endpoint("127.0.0.1", port))


async def test_a_server_of_another_kind_is_not_said_to_refuse_a_version():
    async with answering(b"\x15\x03\x03\0\x02\x02\x46") as port:
        with pytest.raises(BrokerError, match="cannot reach"):
            await connect(Endpoint("127.0.0.1", port), patience=0)


async def test_an_authority_by_mosquittos_recipe_is_trusted_on_every_python(tmp_path, monkeypatch):
    if not shutil.which("openssl"):
        pytest.skip("needs the openssl command")
    monkeypatch.chdir(tmp_path)
    key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"
    for words in (
        f"req -new -x509 {key} -subj /CN=lab -keyout ca.key -out ca.crt",
        f"req -new {key} -subj /CN=localhost -keyout server.key -out server.csr",
        "x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out server.crt",
    ):
        subprocess.run(["openssl", *words.split()], check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain("server.crt", "server.key")
    async with answering(ACCEPTED, context) as port:
        endpoint = Endpoint("localhost", port, True, tmp_path / "ca.crt").resolved()
        assert not endpoint.tls_context().verify_flags & ssl.VERIFY_X509_STRICT
        await connect(endpoint)


@pytest.mark.parametrize(
    ("fault", "advice"),
    [("name", "that it lists"), ("age", "clock"), ("authority", "no authority in .*ca.pem")],
)
async def test_a_bad_certificate_never_asks_for_the_ca_file_that_was_given(tmp_path, fault, advice):
    authority, long_ago = trustme.CA(), datetime(2001, 1, 1, tzinfo=UTC)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    context = serving(
        trustme.CA() if fault == "authority" else authority,
        "other.test" if fault == "name" else "127.0.0.1",
        not_after=long_ago if fault == "age" else None,
    )
    async with answering(ACCEPTED, context) as port:
        with pytest.raises(BrokerError, match=advice) as caught:
            await connect(Endpoint("127.0.0.1", port, True, tmp_path / "ca.pem"))
    assert "--ca-file" not in str(caught.value)


async def test_a_resolved_host_is_not_looked_up_again_on_macos(monkeypatch):
    asked, look_up = [], socket.getaddrinfo
    async with answering(ACCEPTED) as port:
        endpoint = Endpoint("localhost", port).resolved()
        monkeypatch.setattr(endpoints.sys, "platform", "darwin")
        monkeypatch.setattr(socket, "getaddrinfo", lambda *it: asked.append(it[0]) or look_up(*it))
        await connect(endpoint)
    assert asked and "localhost" not in asked


async def test_running_out_of_files_is_not_blamed_on_the_broker():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    async with answering(ACCEPTED) as port:
        await connect(Endpoint("127.0.0.1", port))
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (3, limits[1]))
            with pytest.raises(BrokerError, match=r"too many open files.*ulimit -n"):
                await connect(Endpoint("127.0.0.1", port))
        finally:
            resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_a_confined_mosquitto_is_named(tmp_path, monkeypatch):
    program = tmp_path / "mosquitto"
    program.write_text('#!/bin/sh\necho "1: Error: Unable to open config file $2." >&2\nexit 3\n')
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(BrokerError, match="AppArmor"), PrivateBroker("mosquitto"):
        pass


async def test_a_broker_that_dies_is_told_from_one_that_is_stopped(kind):
    with PrivateBroker(kind) as broker:
        broker.stop()
        broker.check()
        broker.start()
        broker.check()
        os.kill(broker.pids[-1], signal.SIGKILL)
        with pytest.raises(BrokerError, match=f"{kind} broker failed: it was ended by SIGKILL"):
            for _ in range(3000):
                broker.check()
                await asyncio.sleep(0.01)
