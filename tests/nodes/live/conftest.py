import asyncio
import io
import json
import struct
from contextlib import asynccontextmanager
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pytest
from pymseed import MS3Record, nslc2sourceid

from nodes.miniseed import StreamWindow
from nodes.seedlink.address import Address
from nodes.seedlink.ring import Ring
from nodes.seedlink.server import SeedLinkServer


class Array:
    """Three streams of counts at 100 Hz, in windows of 3 s."""

    ids = ("XX.A..HHZ", "XX.B.00.HHZ", "XX.B.00.HHN")
    start_ns = 1_600_000_000 * 10**9
    samples = np.random.default_rng(0).integers(-9000, 9000, (3, 6000)).astype(float)

    def window(self, stream, generation, estimated=False):
        samples = self.samples[stream, 300 * generation :][:300] + estimated
        start = self.start_ns + 3 * 10**9 * generation
        return StreamWindow(self.ids[stream], start, 100.0, samples, True, estimated)

    def ring(self, generations=(), file=None, capacity=512):
        return self.fill(Ring(self.ids, file or io.BytesIO(), capacity), generations)

    def fill(self, ring, generations):
        for generation in generations:
            for stream in range(3):
                ring.add(self.window(stream, generation))
            ring.settled_ns = self.window(0, generation).end_ns
        return ring

    def serve(self, ring, port=0, **options):
        return SeedLinkServer(Address("127.0.0.1", port), ring, **options)


@pytest.fixture(scope="session")
def array():
    return Array()


@pytest.fixture(scope="session")
def until():
    async def wait(condition):
        async with asyncio.timeout(60):
            while not condition():
                await asyncio.sleep(0.005)

    return wait


@pytest.fixture
def version_4(array):
    """A SeedLink 4 server that sends the array's first 12 s, as miniSEED 3, from the time asked."""

    def frame(kind, station, payload, sequence=0):
        head = struct.pack("<2s2sIQB", b"SE", kind, len(payload), sequence, len(station))
        return head + station.encode() + payload

    def frames(stations, start_ns):
        for second in range(12):
            for name, row in zip(array.ids, array.samples, strict=True):
                record, station = MS3Record(4096, 11), "_".join(name.split(".")[:2])
                record.sourceid, record.samprate = nslc2sourceid(*name.split(".")), 100
                record.starttime = array.start_ns + second * 10**9
                values = row[100 * second :][:100].astype(np.int32)
                if station in stations and record.starttime + 10**9 > start_ns:
                    yield frame(b"3D", station, next(record.generate(values, "i")), second)

    async def talk(reader, writer):
        stations, start_ns = set(), 0
        try:
            while words := (await reader.readuntil(b"\r")).decode().split():
                reply = b"OK\r\n"
                match words:
                    case ["HELLO"]:
                        reply = b"SeedLink v4.0 (test) :: SLPROTO:4.0\r\ntest\r\n"
                    case ["INFO", _]:
                        listed = [{"id": n, "stream": [{"id": "_H_H_Z"}]} for n in ("XX_A", "XX_B")]
                        reply = frame(b"JI", "", json.dumps({"station": listed}).encode())
                    case ["STATION", name]:
                        stations.add(name)
                    case ["DATA", "ALL", time]:
                        start_ns = round(datetime.fromisoformat(time).timestamp()) * 10**9
                    case ["END"]:
                        reply = b"".join(frames(stations, start_ns))
                writer.write(reply)
        except (asyncio.IncompleteReadError, ConnectionError):
            writer.close()

    @asynccontextmanager
    async def serve():
        async with await asyncio.start_server(talk, "127.0.0.1", 0) as server:
            yield SimpleNamespace(address=Address(*server.sockets[0].getsockname()))

    return serve
