"""Stations that send when they are told to, and commands that run beside them."""

import asyncio
import os
import signal
import socket
import sys
from collections.abc import AsyncGenerator, AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from seedlink_client import AsyncSeedLink, SeedLinkError

from launch.live.records import DataRecord, read_record
from launch.readers.recording import Recording
from launch.scenario.loading import load_scenario
from nodes.seedlink.address import LOOPBACK, Address
from nodes.seedlink.ring import Ring, ring_file
from nodes.seedlink.server import SeedLinkServer

#: The time of the first sample, ten minutes before a midnight.
START, START_NS = "2023-12-31T23:50:00", 1_704_066_600 * 10**9
# Below those that the system gives to outgoing connections, of which a run makes dozens.
_PORTS = iter(range(20_000 + os.getpid() % 1000 * 10, 32_000))


def demo_counts(stations: int) -> Recording:
    """The first stations of the demo recording, as counts of 16 bits."""
    recording = load_scenario(None).source.recording()
    samples = recording.samples[:stations]
    counts = np.rint(samples * 32767 / np.abs(samples).max())
    return replace(recording, channels=recording.channels[:stations], samples=counts)


def free_port() -> int:
    for port in _PORTS:
        with suppress(OSError), socket.socket() as probe:
            probe.bind((LOOPBACK, port))
            return port
    raise RuntimeError("no port is free")


def write_scenario(
    path: Path, ids: Sequence[str], upstream: int, outlet: int, keys: Mapping[str, str]
) -> None:
    """A star between two ports. The values of `keys` are TOML."""
    keys = {
        "source.seedlink": str(upstream),
        "source.station": str([".".join(name.split(".")[:2]) for name in ids]),
        "source.channel": repr(ids[0].split(".")[3]),
        "source.start": START,
        "network.topology": "'star'",
        "receiver.seedlink": str(outlet),
        "report.compare": "false",
        **keys,
    }
    path.write_text("".join(f"{key} = {value}\n" for key, value in keys.items()))


@asynccontextmanager
async def upstream(ids: Sequence[str], port: int) -> AsyncIterator[SeedLinkServer]:
    with ring_file() as file:
        async with SeedLinkServer(Address(LOOPBACK, port), Ring(ids, file)) as server:
            yield server


class Command:
    """A process and its children, with what they print in a file."""

    def __init__(self, log: Path, *words: object) -> None:
        self._log = log
        self._words = [str(word) for word in words]

    @classmethod
    def gfmesh(cls, log: Path, *words: object) -> "Command":
        return cls(log, sys.executable, "-m", "launch", *words)

    async def start(self, *more: str) -> None:
        with self._log.open("ab") as log:
            self.process = await asyncio.create_subprocess_exec(
                *self._words, *more, stdout=log, stderr=log, start_new_session=True
            )

    async def kill(self) -> None:
        if self.process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            await self.process.wait()

    def check(self) -> None:
        if self.process.returncode:
            raise RuntimeError(f"{' '.join(self._words)}: {self._log.read_text()[-2000:]}")

    async def finish(self) -> None:
        """End it as Ctrl-C does."""
        if self.process.returncode is None:
            self.process.send_signal(signal.SIGINT)
        await self.process.wait()
        self.check()


async def served(port: int, command: Command) -> AsyncGenerator[DataRecord, None]:
    """All that a command's receiver serves, once it listens."""
    client = AsyncSeedLink(LOOPBACK, port, timeout=60)
    client.set_timewindow(START)
    while not client.is_connected:
        command.check()
        with suppress(SeedLinkError):
            await client.connect()
        await asyncio.sleep(0.1)
    try:
        async for packet in client.collect(reconnect=False):
            if record := read_record(packet.payload):
                yield record
    except SeedLinkError:
        await command.process.wait()
        command.check()
    finally:
        await client.close()
