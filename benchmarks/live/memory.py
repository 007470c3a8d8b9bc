"""The memory of every process of a live run, over a day of signal played fast."""

import asyncio
import tempfile
from contextlib import aclosing
from pathlib import Path

import psutil

from benchmarks.live import rig
from benchmarks.measure import Row
from launch.live.player import Player

TARGET = 1.1
#: Seconds of signal in a step of the stations, and steps by which they lead the decoded output.
_STEP, _LEAD = 15, 4
_KEYS = {
    "speed": "1000",
    "coding.range": "'counts'",
    # Just past the lead, so that no window misses its deadline however slow the machine is.
    "receiver.timeout": str(_STEP * (_LEAD + 1)),
    "receiver.capture_limit": "20",
}


async def _peaks(stations: int, hours: float, folder: Path) -> dict[str, tuple[int, int]]:
    """Each process's greatest resident size in the first hour, and in all."""
    player = Player(rig.demo_counts(stations), rig.START_NS, repeat=True, seconds=_STEP)
    ports, steps = (rig.free_port(), rig.free_port()), round(hours * 3600 / _STEP)
    rig.write_scenario(folder / "live.toml", player.ids, *ports, _KEYS)
    run = rig.Command.gfmesh(folder / "log", "run", folder / "live.toml", "--out", folder / "out")
    peaks: dict[str, tuple[int, int]] = {}

    def look(first_hour: bool) -> None:
        launcher = psutil.Process(run.process.pid)
        for process in [launcher, *launcher.children(recursive=True)]:
            name = "launcher" if process is launcher else f"{process.name()} {process.pid}"
            size, (early, most) = process.memory_info().rss, peaks.get(name, (0, 0))
            peaks[name] = max(early, size * first_hour), max(most, size)

    async with rig.upstream(player.ids, ports[0]) as server:
        for sent in range(_LEAD):
            player.send(server, sent)
        await run.start()
        try:
            async with aclosing(rig.served(ports[1], run)) as blocks:
                async for block in blocks:
                    step = (block.start_ns - rig.START_NS) // (_STEP * 10**9)
                    while sent < step + _LEAD:
                        player.send(server, sent := sent + 1)
                        if sent % 20 == 0:
                            look(step * _STEP < 3600)
                    if step >= steps:
                        break
            await run.finish()
        finally:
            await run.kill()
    return peaks


def measure(stations: int = 30, hours: float = 24) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        peaks = asyncio.run(_peaks(stations, hours, Path(folder)))
    growth = {name: most / early for name, (early, most) in peaks.items() if early}
    worst = max(growth, key=growth.__getitem__)
    shown = [name for name in growth if name == worst or not name.startswith("gf:D")]
    detail = ", ".join(
        f"{name.split()[0]} {peaks[name][0] / 1e6:.0f} to {peaks[name][1] / 1e6:.0f} MB"
        for name in shown
    )
    work = (
        f"Memory over {hours:g} hours of {stations} stations, the worst of {len(growth)} processes"
    )
    return [Row(work, "its first hour", [growth[worst]], TARGET, True, detail)]
