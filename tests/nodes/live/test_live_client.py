"""The live source's SeedLink client, against real servers."""

import asyncio
import time
from contextlib import asynccontextmanager
from types import SimpleNamespace

import numpy as np
import obspy
import pytest
from obspy.clients.filesystem import sds

from launch.live import discovery
from launch.live.client import find_streams, follow
from launch.live.connection import Client
from launch.live.discovery import Stream
from launch.live.input import InputWriter
from launch.live.manifest import live_manifest
from launch.live.source import LiveSource, Pacer
from launch.network.plan import make_plan
from launch.readers.recording import Codes
from launch.readers.settings import SourceSettings
from launch.scenario.loading import load_scenario
from nodes.errors import SignalError
from nodes.seedlink import protocol

START = "2020-09-13T12:26:40"


@asynccontextmanager
async def taking(array, address, first=0, folder=None):
    """Follow a server in windows of 2 s, from generation `first` on."""
    settings = {"source.channel": ["HHZ", "HHN"], "source.latency": 10, "coding.window": 200}
    scenario = load_scenario({"source": {"seedlink": str(address)}}, settings)
    streams = [Stream(id=name, rate=100, start_ns=array.start_ns) for name in array.ids]
    plan = make_plan(scenario, manifest := live_manifest(scenario, streams)[0])
    rows = {trace.node: array.ids.index(trace.id) for trace in manifest.traces}
    source = LiveSource(
        plan,
        rows,
        Pacer.of(plan).paused(0, 10 + 2 * first),
        time.monotonic(),
        lambda *_: np.full(200, np.nan),
    )
    kept = InputWriter(folder, scenario, manifest, rows, folder / "taken.csv") if folder else None
    windows, said = {}, []

    def on_update(update):
        windows.update(
            {(rows[piece.sensor], piece.first): piece.samples for piece in update.pieces}
        )
        if kept:
            kept.add(update.kept, 0)

    task = asyncio.create_task(follow(address, source, on_update, said.append))
    yield SimpleNamespace(source=source, said=said), windows
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    if kept:
        kept.close()


def joined(windows):
    return np.array([windows[key] for key in sorted(windows)]).reshape(3, -1)


async def test_it_resumes_from_a_server_that_comes_back_with_new_numbers(array, until, tmp_path):
    async with array.serve(array.ring(range(3))) as server:
        context = taking(array, server.address, folder=tmp_path)
        intake, windows = await context.__aenter__()
        await until(lambda: len(windows) == 12)
    await until(lambda: intake.said)
    async with array.serve(array.ring(range(2, 6)), server.address.port):
        await until(lambda: len(windows) == 27)
        heartbeat = intake.source.heartbeat(time.monotonic())
        assert (heartbeat.watermark, heartbeat.flowing) == (18, 3)
        assert len(intake.said) == 2 and "is away" in intake.said[0] and "is back" in intake.said[1]
        await context.__aexit__(None, None, None)
    np.testing.assert_array_equal(joined(windows), array.samples[:, :1800])
    start = obspy.UTCDateTime(START)
    (kept,) = sds.Client(str(tmp_path)).get_waveforms("XX", "B", "00", "HHN", start, start + 99)
    np.testing.assert_array_equal(kept.data, array.samples[2, :1800])


async def test_a_server_without_time_windows_is_resumed_by_number(array, until, monkeypatch):
    monkeypatch.setattr(protocol, "_CAPABILITIES", ("multistation",))
    ring = array.ring()
    async with array.serve(ring) as server, taking(array, server.address) as (intake, windows):
        await until(lambda: any(c._session.phase.name == "STREAMING" for c in server.clients))
        array.fill(ring, range(2))
        server.wake()
        await until(lambda: len(windows) == 9)
        for client in server.clients:
            client.abort()
        array.fill(ring, range(2, 4))
        await until(lambda: len(windows) == 18)
    np.testing.assert_array_equal(joined(windows), array.samples[:, :1200])
    assert [state.repeated for state in intake.source.states().values()] == [0, 0, 0]


@pytest.mark.parametrize("turns", range(4))
async def test_reading_can_be_cancelled_while_records_pour_in(array, turns):
    async def read(address):
        async for _ in Client(address, [Codes("XX", "A")]).records(array.start_ns):
            flowing.set()

    flowing = asyncio.Event()
    async with array.serve(array.ring(range(20))) as server:
        task = asyncio.create_task(read(server.address))
        await flowing.wait()
        for _ in range(turns):
            await asyncio.sleep(0)
        task.cancel()
        await asyncio.wait([task], timeout=10)
        assert task.cancelled()


async def test_version_4(array, until, version_4):
    async with version_4() as server:
        streams = await find_streams(server.address, SourceSettings(channel="*Z"))
        assert [(s.id, s.rate) for s in streams] == [(name, 100) for name in array.ids[:2]]
        async with taking(array, server.address, first=2) as (_, windows):
            await until(lambda: len(windows) == 12)
    np.testing.assert_array_equal(joined(windows), array.samples[:, 400:1200])


@pytest.mark.parametrize(
    "keys, nodes, ids",
    [
        ({}, None, "XX.A..HHZ XX.B.00.HHN XX.B.00.HHZ"),
        ({"station": "b", "channel": "00.HHN"}, None, "XX.B.00.HHN"),
        ({"station": ["XX.A", "XX.B"], "channel": "HHZ"}, ["relay", "B"], "XX.B.00.HHZ"),
        ({"station": ["XX.A", "XX.NEW"], "channel": "HHZ"}, None, "XX.A..HHZ XX.NEW.."),
        ({"station": ["XX.A"]}, ["receiver"], ""),
    ],
)
async def test_streams_are_found(array, monkeypatch, keys, nodes, ids):
    if "NEW" in ids:
        monkeypatch.setattr(discovery, "_SETTLE", (0.2, 0.2))
    async with array.serve(array.ring(range(2))) as server:
        streams = await find_streams(server.address, SourceSettings(start=START, **keys), nodes)
    assert [stream.id for stream in streams] == ids.split()
    assert all(s.start_ns == array.start_ns and s.whole for s in streams if "NEW" not in s.id)


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"station": "XX.AA"}, r'no station XX.AA \(did you mean "XX.A"\?\)'),
        ({"channel": "BHZ"}, "source.channel BHZ matches nothing; the channels are HHZ, HHN"),
    ],
)
async def test_what_the_server_lacks_is_named(array, monkeypatch, keys, message):
    monkeypatch.setattr(discovery, "_DOUBT", 0.0)
    async with array.serve(array.ring([0])) as server:
        with pytest.raises(SignalError, match=message):
            await find_streams(server.address, SourceSettings(**keys))
    monkeypatch.setattr(discovery, "CONNECT_PATIENCE", 0.0)
    with pytest.raises(SignalError, match=f"{server.address}: nothing listens there"):
        await find_streams(server.address, SourceSettings(**keys))
