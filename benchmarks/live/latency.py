"""From a window's last record leaving its station to a SeedLink client holding the window."""

import asyncio
import tempfile
import time
from collections.abc import Mapping
from contextlib import aclosing
from pathlib import Path

import numpy as np

from benchmarks.live import rig
from benchmarks.measure import Row
from launch.live.player import Player
from nodes.seedlink.server import SeedLinkServer

TARGET = 0.1
#: Windows of 3 s that are timed, once one has come with no backlog before it.
WINDOWS = 8
CASES = {
    "adaptive": {},
    "counts": {"coding.range": "'counts'"},
    "layered counts": {"coding.range": "'counts'", "coding.scheme": "'layered'"},
}


async def _delays(keys: Mapping[str, str], folder: Path) -> list[float]:
    """Seconds until the client has a window of all 30 stations, in real time and without loss."""
    player, sent = Player(rig.demo_counts(30), rig.START_NS, repeat=True), dict[int, float]()
    ports = rig.free_port(), rig.free_port()
    rig.write_scenario(folder / "live.toml", player.ids, *ports, keys)
    run = rig.Command.gfmesh(folder / "log", "run", folder / "live.toml", "--out", folder / "out")

    async def play(server: SeedLinkServer) -> None:
        began = time.monotonic()
        for step in range(10**6):
            await asyncio.sleep(began + step + 1 - time.monotonic())
            player.send(server, step)
            sent[step] = time.monotonic()

    delays, held = list[float](), dict[int, int]()
    async with rig.upstream(player.ids, ports[0]) as server:
        playing = asyncio.create_task(play(server))
        await run.start()
        try:
            async with aclosing(rig.served(ports[1], run)) as blocks:
                caught_up = False
                async for block in blocks:
                    window = (block.start_ns - rig.START_NS) // (3 * 10**9)
                    held[window] = held.get(window, 0) + len(block.samples)
                    if held[window] == 30 * 300:
                        delays += [time.monotonic() - sent[3 * window + 2]] * caught_up
                        caught_up |= 3 * window + 3 not in sent
                    if len(delays) == WINDOWS:
                        break
            await run.finish()
        finally:
            playing.cancel()
            await run.kill()
    return delays


def measure() -> list[Row]:
    rows = []
    for name, keys in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            delays = np.array(asyncio.run(_delays(keys, Path(folder))))
        work, detail = (
            f"SeedLink in to out, 30 stations, {name}",
            f"{1000 * np.median(delays):.0f} ms",
        )
        rows.append(Row(work, "100 ms", (delays / TARGET).tolist(), 1, True, detail))
    return rows
