"""A lab whose hosts, broker and upstream server are killed at random, with feedback and backfill.

In the end the archive must hold every sample of the input, bit for bit, but for the gaps that
`windows.csv` states.
"""

import asyncio
import csv
import random
import shutil
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from datetime import datetime
from pathlib import Path

import numpy as np
import obspy
from numpy.typing import NDArray
from obspy.clients.filesystem.sds import Client

from benchmarks.live import rig
from benchmarks.measure import Row
from gfcore.arrays import Floats
from launch.live.player import Player
from launch.readers.recording import Recording

STATIONS, SPEED, RATE, WINDOW = 6, 5, 100, 300
#: Wall-clock seconds: between one return and the next kill, and for which a victim stays down.
_CALM, _DOWN = (3.0, 6.0), (0.2, 2.0)
#: Without kills, for the hosts to start and for the last holes to be filled.
_PEACE = 12.0
_KEYS = {
    "speed": str(SPEED),
    "coding.range": "'counts'",
    "network.feedback": "true",
    "network.loss": "0.2",
    "receiver.backfill": "200",
}


class _Stations:
    """An upstream server that comes back with all its data, under new sequence numbers."""

    def __init__(self, player: Player, port: int) -> None:
        self._player, self._port, self._origin = player, port, time.monotonic()

    async def start(self, *_: str) -> None:
        self._task = asyncio.create_task(self._serve())

    async def kill(self) -> None:
        for client in list(self._server.clients):
            client.abort()
        self._task.cancel()
        await asyncio.wait([self._task])

    def check(self) -> None:
        if self._task.done():
            self._task.result()

    async def _serve(self) -> None:
        async with rig.upstream(self._player.ids, self._port) as self._server:
            self._server.ring.head = time.monotonic_ns() % 100_000 + 1
            await self._player.play(self._server, SPEED, self._origin)


async def _soak(recording: Recording, seed: int, seconds: float, folder: Path) -> Counter[str]:
    """Run the lab for `seconds` of signal, and return how often each part was killed."""
    player, chance = Player(recording, rig.START_NS, repeat=True), random.Random(seed)
    upstream, outlet, mqtt = (rig.free_port() for _ in range(3))
    scenario, keys = folder / "live.toml", {"seed": str(seed), "source.end": str(seconds), **_KEYS}
    rig.write_scenario(scenario, player.ids, upstream, outlet, keys)
    parts: dict[str, rig.Command | _Stations] = {"upstream": _Stations(player, upstream)}
    await parts["upstream"].start()
    lab = folder / "lab"
    config = rig.Command.gfmesh(folder / "log", "broker-config", scenario, "--out", lab)
    await config.start("--port", str(mqtt))
    await config.process.wait()
    config.check()
    mosquitto = shutil.which("mosquitto") or "/usr/sbin/mosquitto"
    parts["broker"] = rig.Command(folder / "broker.log", mosquitto, "-c", lab / "mosquitto.conf")
    access = "--broker", f"mqtt://127.0.0.1:{mqtt}", "--credentials", lab / "credentials"
    names = [channel.station for channel in recording.channels]
    hosts = {"west": names[:3], "east": names[3:], "relay": ["relay"], "receiver": ["receiver"]}
    for host, nodes in hosts.items():
        words = "node", scenario, *nodes, *access, "--out", folder / host
        parts[host] = rig.Command.gfmesh(folder / f"{host}.log", *words)
    kills, last = Counter[str](), time.monotonic() + seconds / SPEED - _PEACE
    try:
        for name in ("broker", *hosts):
            await parts[name].start()
        await _until(lambda: any((folder / "receiver").glob("archive/*/*")), parts)
        victims: list[str] = []
        while time.monotonic() < last:
            await asyncio.sleep(chance.uniform(*_CALM))
            victims = victims or chance.sample(sorted(parts), len(parts))
            parts[victim := victims.pop()].check()
            await parts[victim].kill()
            await asyncio.sleep(chance.uniform(*_DOWN))
            await parts[victim].start(*["--resume"] * (victim in ("west", "east", "receiver")))
            kills[victim] += 1
        receiver = parts["receiver"]
        assert isinstance(receiver, rig.Command)
        await _until(lambda: receiver.process.returncode is not None, parts)
    finally:
        for part in parts.values():
            await part.kill()
    return kills


async def _until(condition: Callable[[], bool], parts: dict[str, rig.Command | _Stations]) -> None:
    async with asyncio.timeout(600):
        while True:
            for part in parts.values():
                part.check()
            if condition():
                return
            await asyncio.sleep(0.2)


def _archived(root: Path, ids: list[str], length: int) -> Floats:
    """(N, length), read by ObsPy. Overlaps count as wrong, and are made infinite."""
    start, samples = obspy.UTCDateTime(rig.START), np.full((len(ids), length), np.nan)
    for row, name in zip(samples, ids, strict=True):
        for trace in Client(str(root)).get_waveforms(
            *name.split("."), start, start + length / RATE
        ):
            place = row[round((trace.stats.starttime - start) * RATE) :][: len(trace)]
            place[:] = np.where(np.isnan(place), trace.data, np.inf)
    return samples


def _stated_whole(table: Path, ids: list[str], length: int) -> NDArray[np.int64]:
    """(N, windows): the samples of each window that `windows.csv` says it has, bit for bit."""
    stated = np.zeros((len(ids), length // WINDOW), int)
    with table.open() as file:
        for row in csv.DictReader(file):
            offset = datetime.fromisoformat(row["start"]).timestamp() - rig.START_NS / 1e9
            exact = row["status"] in ("exact", "verified")
            place = ids.index(row["source"]), round(offset * RATE / WINDOW)
            stated[place] = int(row["delivered"]) * exact
    return stated


def measure(seed: int = 1, seconds: int = 390, keep: Path | None = None) -> list[Row]:
    recording, length = rig.demo_counts(STATIONS), seconds * RATE // WINDOW * WINDOW
    ids = [channel.output_id for channel in recording.channels]
    with tempfile.TemporaryDirectory() as temporary:
        folder = keep or Path(temporary)
        kills = asyncio.run(_soak(recording, seed, length / RATE, folder))
        archived = _archived(folder / "receiver" / "archive" / "receiver", ids, length)
        stated = _stated_whole(folder / "receiver" / "windows.csv", ids, length)
    truth = recording.samples.take(np.arange(length), axis=1, mode="wrap")
    equal = (archived == truth).reshape(*stated.shape, WINDOW).sum(axis=2)
    present = (~np.isnan(archived)).reshape(*stated.shape, WINDOW).sum(axis=2)
    # Where the table claims nothing, there may be a gap or an estimate.
    agree = (stated == 0) | ((equal == stated) & (present == stated))
    counts = ", ".join(f"{count} {name}" for name, count in sorted(kills.items()))
    work, share = f"Soak, seed {seed}: ", float(equal.sum() / truth.size)
    return [
        Row(work + "windows archived as windows.csv states", "all", [float(agree.mean())], 1),
        # Every outage is shorter than the backfill, so none has an excuse for a gap.
        Row(work + "samples equal to the input", "all", [share], 1, detail=f"kills: {counts}"),
    ]
