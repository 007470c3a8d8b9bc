"""A lab whose stations have faults, and whose hosts, broker and server are killed at random.

It runs in real time, with loss, feedback and backfill. In the end the three rules of `launch.live`
must hold in the archive, in the hosts' `input/`, and in what the hosts have said.
"""

import asyncio
import random
import shutil
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from benchmarks.live import rig
from benchmarks.live.faults import KINDS, RATE, SLOT, Feed, Sent
from benchmarks.measure import Row
from launch.live.faults import WORDS
from nodes.seedlink.address import LOOPBACK, Address
from nodes.seedlink.ring import Ring, ring_file
from nodes.seedlink.server import SeedLinkServer

#: The first station of each of the two hosts has no fault.
STATIONS, _SOUND = 6, (0, 3)
#: Seconds: between one return and the next kill, and for which a victim stays down.
_CALM, _DOWN = (5.0, 10.0), (0.2, 2.0)
#: Seconds at the end without kills or faults, for the last holes to be filled.
_PEACE = 20
_KEYS = {
    "coding.range": "'counts'",
    "network.feedback": "true",
    "network.loss": "0.2",
    "receiver.backfill": "200",
}


class _Uncritical(Ring):
    """A ring that holds whatever a station sends, under the time at which it was recorded."""

    def put(self, feed: Feed, sent: Sent) -> None:
        stream = int(sent.id.split(".")[1].removeprefix("S"))
        edges = sent.first, sent.first + len(sent.samples)
        start_ns, end_ns = (feed.start_ns + index * 10**9 // RATE for index in edges)
        self._append(stream, start_ns, end_ns, sent.payload(feed.start_ns))


class _Stations:
    """An upstream server that comes back with all its data, under new sequence numbers."""

    def __init__(self, feed: Feed, port: int) -> None:
        self._feed, self._address = feed, Address(LOOPBACK, port)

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
        with ring_file() as file:
            ring = _Uncritical(self._feed.ids, file)
            ring.head = time.monotonic_ns() % 100_000 + 1
            async with SeedLinkServer(self._address, ring) as self._server:
                for sent in self._feed.sent:
                    if (wait := self._feed.start_ns / 1e9 + sent.time - time.time()) > 0:
                        await asyncio.sleep(wait)
                    ring.put(self._feed, sent)
                    self._server.wake()
                await asyncio.Event().wait()


async def _soak(feed: Feed, seed: int, folder: Path) -> Counter[str]:
    """Run the lab to the feed's end, and return how often each part was killed."""
    chance, seconds = random.Random(seed), feed.seconds
    upstream, outlet, mqtt = (rig.free_port() for _ in range(3))
    scenario, keys = folder / "live.toml", {"seed": str(seed), "source.end": str(seconds), **_KEYS}
    keys["source.start"] = datetime.fromtimestamp(feed.start_ns / 1e9, UTC).isoformat()
    rig.write_scenario(scenario, feed.ids, upstream, outlet, keys)
    parts: dict[str, rig.Command | _Stations] = {"upstream": _Stations(feed, upstream)}
    await parts["upstream"].start()
    lab = folder / "lab"
    config = rig.Command.gfmesh(folder / "log", "broker-config", scenario, "--out", lab)
    await config.start("--port", str(mqtt))
    await config.process.wait()
    config.check()
    mosquitto = shutil.which("mosquitto") or "/usr/sbin/mosquitto"
    parts["broker"] = rig.Command(folder / "broker.log", mosquitto, "-c", lab / "mosquitto.conf")
    access = "--broker", f"mqtt://127.0.0.1:{mqtt}", "--credentials", lab / "credentials"
    names = [name.split(".")[1] for name in feed.ids]
    hosts = {"west": names[:3], "east": names[3:], "relay": ["relay"], "receiver": ["receiver"]}
    for host, nodes in hosts.items():
        words = "node", scenario, *nodes, *access, "--out", folder / host
        parts[host] = rig.Command.gfmesh(folder / f"{host}.log", *words)
    kills, last = Counter[str](), time.monotonic() + seconds - _PEACE - _CALM[1]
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


def measure(seed: int = 1, seconds: int = 390, keep: Path | None = None) -> list[Row]:
    rng, slots = np.random.default_rng(seed), (seconds - _PEACE) // SLOT
    # Every kind comes once before any comes twice.
    kinds = iter(np.concatenate([rng.permutation(KINDS) for _ in range(slots)]).tolist())
    chosen = [[next(kinds) for _ in range(slots * (n not in _SOUND))] for n in range(STATIONS)]
    feed = Feed(chosen, seconds, (time.time_ns() // 10**9 + 1) * 10**9, seed)
    with tempfile.TemporaryDirectory() as temporary:
        folder = keep or Path(temporary)
        kills = asyncio.run(_soak(feed, seed, folder))
        archived = feed.read((folder / "receiver" / "archive").rglob("XX.*"))
        unkept = feed.not_kept([folder / host / "input" for host in ("west", "east")])
        said = "".join((folder / f"{host}.log").read_text() for host in ("west", "east"))
    untold = feed.not_told(said.splitlines(), {fault: WORDS[fault][1] for fault in WORDS})
    # Every outage is shorter than the backfill, so none has an excuse for a gap.
    owed, present = ~np.isnan(feed.owed(late_too=True)), ~np.isnan(archived)
    equal, faulty = archived == feed.truth, sum(bool(sent.faults) for sent in feed.sent)
    counts = ", ".join(f"{count} {name}" for name, count in sorted(kills.items()))
    shares = {
        "rule 1, samples of sound records that are archived": (
            equal[owed].mean(),
            f"kills: {counts}",
        ),
        "rule 2, archived samples that are true": (
            equal[present].mean(),
            f"{present.sum():,} samples",
        ),
        "rule 3, records kept as they came": (
            1 - len(unkept) / len(feed.sent),
            f"{len(feed.sent):,} records",
        ),
        "rule 3, faulty records with a warning": (
            1 - len(untold) / max(faulty, 1),
            f"{faulty:,} records, of {sum(map(len, chosen))} faults",
        ),
    }
    return [
        Row(f"Soak, seed {seed}: {what}", "all", [float(share)], 1, detail=detail)
        for what, (share, detail) in shares.items()
    ]
