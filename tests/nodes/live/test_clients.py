"""The server against the three clients that users have, over real sockets."""

import asyncio
import io
import socket

import numpy as np
import obspy
import pytest
from obspy.clients.seedlink.basic_client import Client
from obspy.clients.seedlink.easyseedlink import EasySeedLinkClient
from seedlink_client import SeedLink

from nodes.seedlink import server as server_module
from nodes.seedlink.protocol import Phase
from nodes.seedlink.ring import ring_file


class Enough(Exception):
    pass


def easy(server, samples, sequence=None):
    client = EasySeedLinkClient(str(server.address), autoconnect=False)
    client.conn.timeout = 60
    client.connect()
    client.select_stream("XX", "A", "HHZ")
    if sequence:
        client.conn.streams[0].seqnum = sequence
    stream = obspy.Stream()

    def on_data(trace):
        if sum(map(len, stream.append(trace))) >= samples:
            raise Enough

    client.on_data = on_data
    with pytest.raises(Enough):
        client.run()
    last = client.conn.streams[0].seqnum
    client.close()
    return stream.merge()[0].data, last


def earthscope(server, samples, sequence=None):
    data = []
    with SeedLink(server.address.host, server.address.port, timeout=60) as client:
        client.add_stream("XX_A", "HHZ", seqnum=sequence)
        for packet in client.collect(reconnect=False):
            data += obspy.read(io.BytesIO(packet.payload))[0].data.tolist()
            if len(data) >= samples:
                break
    return data, packet.seqnum


def streaming(server):
    return sum(client._session.phase is Phase.STREAMING for client in server.clients)


@pytest.mark.parametrize("client", [easy, earthscope])
async def test_a_live_stream_resumes_after_the_server_has_restarted(array, until, tmp_path, client):
    with ring_file(tmp_path / "ring") as file:
        async with array.serve(array.ring([0], file)) as server:
            reading = asyncio.create_task(asyncio.to_thread(client, server, 600))
            await until(lambda: streaming(server))
            array.fill(server.ring, range(1, 5))
            server.wake()
            first, sequence = await reading
    with ring_file(tmp_path / "ring") as file:
        async with array.serve(array.ring([5], file), server.address.port) as server:
            rest, _ = await asyncio.to_thread(client, server, 900, sequence)
    np.testing.assert_array_equal([*first, *rest], array.samples[0, 300:1800])


async def test_time_windows(array):
    start = obspy.UTCDateTime(ns=array.start_ns)

    def with_obspy(address):
        client = Client(address.host, address.port, timeout=60)
        assert client.get_info(level="station") == [("XX", "A"), ("XX", "B")]
        return client.get_waveforms("XX", "*", "*", "HH?", start + 4.5, start + 20)

    def with_earthscope(address):
        with SeedLink(address.host, address.port, timeout=60, batch=True) as client:
            client.add_stream("XX_*")
            client.set_timewindow(str(start + 4), str(start + 20))
            data = b"".join(packet.payload for packet in client.collect(reconnect=False))
        return obspy.read(io.BytesIO(data)).trim(start + 4.5, start + 20)

    async with array.serve(array.ring(range(10))) as server:
        for fetch in (with_obspy, with_earthscope):
            stream = await asyncio.to_thread(fetch, server.address)
            for name, row in zip(array.ids, array.samples, strict=True):
                (trace,) = stream.select(id=name)
                np.testing.assert_array_equal(trace.data, row[450:2001])


@pytest.mark.parametrize(
    "cause, sent",
    [("slow", b"INFO STREAMS\r" * 400), ("garbled", b"\x16\x03\x01" * 200), ("idle", b"HELLO\r")],
    ids=["slow", "garbled", "idle"],
)
async def test_a_bad_client_is_dropped_and_another_gets_all(array, until, cause, sent):
    ring = array.ring(capacity=4096)
    async with array.serve(ring) as server:
        address = server.address.host, server.address.port
        reader, writer = await asyncio.open_connection(*address)
        writer.write(b"DATA\r")
        await until(lambda: streaming(server))
        with socket.socket() as bad:
            bad.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            bad.connect(address)
            bad.sendall(sent)
            server.patience = 0.3
            array.fill(ring, range(20))
            server.wake()
            await reader.readexactly(520 * (ring.head - 1))
            await until(lambda: getattr(server.counts, cause) and len(server.clients) == 1)
        writer.close()


async def test_one_client_too_many_is_turned_away(array, monkeypatch):
    monkeypatch.setattr(server_module, "MAX_CLIENTS", 1)
    async with array.serve(array.ring()) as server:
        address = server.address.host, server.address.port
        (first, writer), (second, other) = [await asyncio.open_connection(*address) for _ in "12"]
        assert await second.read() == b""
        writer.write(b"HELLO\rBYE\r")
        assert (await first.read()).startswith(b"SeedLink v3.1 ")
        writer.close()
        other.close()


async def test_a_port_in_use_is_named(array):
    async with array.serve(array.ring()) as server:
        with pytest.raises(OSError, match=f"SeedLink on {server.address}: Address already in use"):
            async with array.serve(array.ring(), server.address.port):
                pass
