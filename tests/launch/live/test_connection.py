"""The client against made-up servers that have the habits of real ones."""

import asyncio
import json
import struct
from contextlib import aclosing, asynccontextmanager
from datetime import UTC, datetime
from fnmatch import fnmatch

import numpy as np
import pytest

from launch.live import client as following
from launch.live import connection
from launch.live.connection import Client
from launch.live.discovery import Stream
from launch.live.manifest import live_manifest
from launch.live.source import LiveSource, Pacer
from launch.network.plan import make_plan
from launch.readers.recording import Codes
from launch.scenario.loading import load_scenario
from nodes.miniseed import encode_miniseed
from nodes.seedlink.address import Address

START = 1_600_000_000
RINGSERVER = "SeedLink v4.0 (RingServer/4.3.1) :: SLPROTO:4.0 SLPROTO:3.1 CAP"
SEISCOMP_3, SEISCOMP_4 = "SeedLink v3.3 (2023.001)", "SeedLink v4.0 (2024.001) :: SLPROTO:4.0"


class Server:
    """Records of a second. Only ringserver numbers all stations' records in one sequence."""

    def __init__(self, hello, first_number=1):
        self.hello, self.first_number, self.ring = hello, first_number, []

    def add(self, stations, seconds):
        for second in seconds:
            for name in stations:
                before = [one for one in self.ring if self.hello == RINGSERVER or one[0] == name]
                start_ns = (START + second) * 10**9
                record = encode_miniseed(f"XX.{name}..HHZ", start_ns, 10.0, np.ones(10), True)
                self.ring.append((name, self.first_number + len(before), second, record))
        return [entry[3] for entry in self.ring[-len(stations) * len(seconds) :]]

    @asynccontextmanager
    async def serving(self):
        async with await asyncio.start_server(self._talk, "127.0.0.1", 0) as server:
            yield Address(*server.sockets[0].getsockname())

    async def _talk(self, reader, writer):
        asked, fourth, batch = {}, self.hello != SEISCOMP_3, False
        try:
            while words := (await reader.readuntil(b"\r")).decode().split():
                reply = b"" if batch else b"OK\r\n"
                match words:
                    case ["HELLO"]:
                        reply = self.hello.encode() + b"\r\ntest\r\n"
                    case ["BATCH"]:
                        batch = True
                    case ["INFO", _] if fourth:
                        ends = {f"XX_{name}": number for name, number, _, _ in self.ring}
                        listed = [{"id": name, "end_seq": end} for name, end in ends.items()]
                        reply = self._frame(b"JI", "", 0, json.dumps({"station": listed}).encode())
                    case ["INFO", _]:
                        reply = b"ERROR\r\n"
                    case ["STATION", name, *_]:
                        station = name.removeprefix("XX_")
                    case ["DATA", "ALL", time] if "." not in time:
                        reply = b"ERROR ARGUMENTS\r\n"
                    case ["DATA", "ALL", time] if self.hello != RINGSERVER:
                        asked[station] = 2, int(datetime.fromisoformat(time).timestamp()) - START
                    case ["TIME", time]:
                        when = datetime(*map(int, time.split(",")), tzinfo=UTC)
                        asked[station] = 2, when.timestamp() - START
                    case ["DATA", number]:
                        asked[station] = 1, int(number, 10 if fourth else 16)
                    case ["END"]:
                        reply = b"".join(self._held(asked, fourth))
                writer.write(reply)
        except (asyncio.IncompleteReadError, ConnectionError):
            writer.close()

    def _held(self, asked, fourth):
        for entry in self.ring:
            name, number, _, record = entry
            patterns = (p for p in asked if p == name or (fourth and fnmatch(name, p)))
            key, least = asked.get(next(patterns, None), (1, 1e99))
            if entry[key] >= least and (key == 2 or least >= self.first_number):
                yield (
                    self._frame(b"2D", f"XX_{name}", number, record)
                    if fourth
                    else b"SL%06X%b" % (number, record)
                )

    def _frame(self, kind, station, number, payload):
        head = struct.pack("<2s2sIQB", b"SE", kind, len(payload), number, len(station))
        return head + station.encode() + payload


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(connection, "AT_ONCE", 0.8)
    monkeypatch.setattr(connection, "_SEARCH_MARGIN", 2.0)


async def fetch(client, second, last):
    """The records of one connection, up to a certain one."""
    got = []
    async with asyncio.timeout(20), aclosing(client.records((START + second) * 10**9)) as records:
        async for payload in records:
            got.append(payload)
            if payload == last:
                break
    return got


@pytest.mark.parametrize("hello", [RINGSERVER, SEISCOMP_3, SEISCOMP_4])
async def test_nothing_is_lost_at_the_start_on_reconnecting_or_when_numbers_change(hello):
    server = Server(hello)
    server.add("AB", range(40))
    async with server.serving() as address:
        client, wanted = (
            Client(address, [Codes("XX", "A"), Codes("XX", "B")]),
            server.add("AB", range(40, 50)),
        )
        got = await fetch(client, 40, wanted[-1])
        assert got[-20:] == wanted and len(got) < 30
        wanted = server.add("AB", range(50, 55))
        assert await fetch(client, 45, wanted[-1]) == wanted
        # The old numbers now stand for later records.
        server.ring = []
        server.add("AB", range(50, 55))
        wanted = server.add("AB", range(55, 130))
        assert (await fetch(client, 55, wanted[-1]))[-150:] == wanted


@pytest.mark.parametrize("hello", [SEISCOMP_3, SEISCOMP_4])
async def test_hundreds_of_stations_are_asked_for_as_the_server_allows(hello):
    server, names = Server(hello), [f"S{number}" for number in range(260)]
    wanted = server.add(names, [0])
    async with server.serving() as address:
        client = Client(address, [Codes("XX", name, "", "HHZ") for name in names])
        assert await fetch(client, 0, wanted[-1]) == wanted


async def test_no_damage_to_a_record_costs_the_next_one():
    server, rng = Server(SEISCOMP_3), np.random.default_rng(0)
    sound = server.add("AB", range(60))[1::2]
    for place in range(0, 120, 2):
        *entry, record = server.ring[place]
        spoilt = [
            record[: rng.integers(1, 512)],
            record + rng.bytes(100),
            record[:54] + bytes([rng.choice([7, 8, 12, 16, 200])]) + record[55:],
            record[:46] + bytes(18) + record[64:],
            rng.bytes(512),
        ]
        server.ring[place] = *entry, spoilt[place // 2 % 5]
    async with server.serving() as address:
        got = await fetch(Client(address, [Codes("XX", "A"), Codes("XX", "B")]), 0, sound[-1])
    assert [record for record in got if record in sound] == sound
    assert b"".join(got) == b"".join(entry[3] for entry in server.ring)


async def test_a_connection_by_time_is_left_so_that_a_wrong_clock_is_seen(monkeypatch):
    monkeypatch.setattr(connection, "_FRESH", 1e12)
    monkeypatch.setattr(connection, "_PAUSE", -1.0)
    server = Server(SEISCOMP_3)
    wanted = server.add("A", [0]) + server.add("A", [-(10**8)])
    async with server.serving() as address:
        assert await fetch(Client(address, [Codes("XX", "A")]), 0, wanted[-1]) == wanted


def source_of(address):
    scenario = load_scenario({"source": {"seedlink": str(address), "channel": "HHZ"}})
    streams = [Stream(id="XX.A..HHZ", rate=10, start_ns=START * 10**9)]
    plan = make_plan(scenario, live_manifest(scenario, streams)[0])
    return LiveSource(plan, ["A"], Pacer.of(plan).paused(0, 0), 0, lambda *_: np.full(300, np.nan))


async def test_an_error_of_ours_is_not_taken_for_an_absent_server(monkeypatch):
    monkeypatch.setattr(connection, "_station_of", lambda record: {}[record])
    server = Server(SEISCOMP_3)
    server.add("A", [0])
    async with server.serving() as address, asyncio.timeout(20):
        with pytest.raises(KeyError):
            await following.follow(address, source_of(address), print, print)


async def test_a_new_station_that_a_pattern_selects_is_counted_and_kept(monkeypatch):
    monkeypatch.setattr(following, "LISTING_INTERVAL", 0.0)
    monkeypatch.setattr(connection, "IDLE", 0.1)
    server, kept = Server(SEISCOMP_4), asyncio.Queue()
    server.add("A", [0])
    async with server.serving() as address, asyncio.timeout(20):
        source = source_of(address)
        keep = lambda update: [kept.put_nowait(one) for one in update.kept]  # noqa: E731
        task = asyncio.create_task(following.follow(address, source, keep, print))
        await kept.get()
        (record,) = server.add("N", [1])
        assert (await kept.get())[2:] == (record, "stream")
        task.cancel()
    assert source.states()["XX.N"].faults == {"stream": 1}
