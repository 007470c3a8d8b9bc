"""Whole commands, as a user gives them: their speed, their delay and their memory.

These are the last figures of this module and of `relay`, on the machine of docs/benchmarks.md. They
are medians, with the least and greatest round in brackets.

- One recoding relay on the embedded broker: 6,300 packets/s, 0.79× (0.71–0.89) beside a bare
  forwarder on the same client.
- Model decoder, 7 of 10: 428× (399–553) beside real time at 100 Hz.
- Model decoder, 20 of 30: 279× (251–288) beside real time at 100 Hz.
- Model decoder, 40 of 60: 93× (75–102) beside real time at 100 Hz.
- `simulate` on the demo, the whole command: 2.3 s, 22× (21–28) beside signal time.
- Its time for ten times the signal, start-up left out: 8.1× (7.1–8.2) beside the demo.
- Window end to decoded output, at full rank: 26 ms, 0.99× (0.99–1.20) beside the same star,
  `uncoded`.

The decoder rows use a synthetic wavefield, and include the first generation. Most of the 26 ms goes
to thirty sensor processes sharing two cores. From 2,000 windows on, the `simulate` command scores
in a second process, while `gfmesh.simulate` and a sweep's points use one.

The demo over MQTT, with 35 node processes:

- All nodes subscribed: 1.7 s (1.6–1.9).
- Finished, report included: 17 s.
- Memory of all processes (PSS): 629 MB.
- Mean rank: 22.1 of 30.
- Windows bit-exact, and SNR, with a gain fitted to the coming peak: 100%, 41.5 dB.
"""

import asyncio
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import obspy
import psutil

from benchmarks.live import rig
from benchmarks.measure import Row
from launch.live.player import Player
from launch.network.plan import make_plan
from launch.results.folder import RunFolder
from launch.results.outputs import write_outputs
from launch.runtime.simulator import simulate
from launch.scenario.bundled import BUNDLED
from launch.scenario.loading import load_scenario
from launch.sources import read_original
from nodes.wire.manifest import MAX_SENSORS

MEGABYTE = 1e6
_STAR = {"network.topology": "star", "report.compare": "false"}
#: The largest array there can be, with a quarter of the relay's packets lost.
_ACROSS = -(-MAX_SENSORS // 30)
_LAST_HOP = _STAR | {
    "network.loss": 0,
    "network.burst": "none",
    "network.links": '[{from = "relay", to = "receiver", loss = 0.25}]',
    "receiver.timeout": 2,
    "speed": 1,
    "runtime.clock": "wall",
}
#: Enough packets for full rank, so that few windows need a search, and time to carry them.
_PROVISIONED = {"relay.redundancy": 0.5, "receiver.timeout": 4}


@dataclass(frozen=True)
class Finished:
    summary: dict[str, Any]
    seconds: float
    #: The peak proportional set size of all processes together.
    total_memory: int
    #: The private memory of each node, the launcher and the broker, once a second.
    memory: dict[str, list[int]]
    #: The greatest resident size that any one process ever had.
    peak: int


def gfmesh(command: str, settings: Mapping[str, object], watch: bool = False) -> Finished:
    """Give a command for the demo with some keys changed, perhaps watching its memory."""
    total, peak, nodes = 0, 0, dict[str, list[int]]()
    with tempfile.TemporaryDirectory() as out:
        start = time.perf_counter()
        words = [sys.executable, "-m", "launch", command, "--out", out, *_options(settings)]
        process = psutil.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
        if watch:
            # Reading memory maps takes time, which must not count as start-up.
            process.stderr.readline()
        while watch and process.poll() is None:
            with suppress(psutil.Error, OSError):
                family = [process, *process.children(recursive=True)]
                sizes = [(_part(each, process), each.memory_full_info()) for each in family]
                total = max(total, sum(size.pss for _, size in sizes))
                peak = max(peak, *map(_peak_size, family))
                for name, size in sizes:
                    if name:
                        nodes.setdefault(name, []).append(size.uss)
            time.sleep(1)
        said = process.communicate()[1]
        seconds = time.perf_counter() - start
        if process.returncode:
            raise RuntimeError(said.decode())
        summary = json.loads(Path(out, "summary.json").read_text())
        return Finished(summary, seconds, total, nodes, peak)


def _peak_size(process: psutil.Process) -> int:
    found = re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{process.pid}/status").read_text())
    return 1024 * int(found[1]) if found else 0


def _part(process: psutil.Process, launcher: psutil.Process) -> str | None:
    if process.pid == launcher.pid:
        return "launcher"
    if process.name().startswith("gf:"):
        return str(process.name())
    return "broker" if any("keeper" in word for word in process.cmdline()) else None


def tiled(folder: str, across: int, along: int) -> dict[str, object]:
    """Settings for copies of the demo recording, side by side and (mirrored) end to end."""
    stream, rows = obspy.Stream(), ["station,x,y"]
    demo = obspy.read(BUNDLED / "brady" / "brady.mseed")
    for number in range(min(across * len(demo), MAX_SENSORS)):
        copy, index = divmod(number, len(demo))
        trace = demo[index].copy()
        data = np.roll(trace.data, 313 * copy)
        trace.data = np.concatenate([data[:: (-1) ** lap] for lap in range(along)])
        trace.stats.station = f"D{number:04}"
        rows.append(f"{trace.stats.station},{5 * index},{200 * copy}")
        stream += trace
    waveforms, stations = (Path(folder, f"{across}x{along}.{kind}") for kind in ("mseed", "csv"))
    stream.write(waveforms, format="MSEED")
    stations.write_text("\n".join(rows))
    return {"source.waveforms": str(waveforms), "source.stations": str(stations)}


def simulation() -> list[Row]:
    def in_process(settings: Mapping[str, object]) -> float:
        with tempfile.TemporaryDirectory() as out:
            start = time.perf_counter()
            scenario = load_scenario(None, settings)
            original, folder = read_original(scenario), RunFolder.claim(Path(out), "")
            description, traffic = simulate(
                make_plan(scenario, original.manifest), original, folder
            )
            write_outputs(folder, description, traffic, original, compare=True)
            return time.perf_counter() - start

    gfmesh("simulate", {})
    runs = [gfmesh("simulate", {}) for _ in range(5)]
    speeds = [run.summary["source"]["duration"] / run.seconds for run in runs]
    with tempfile.TemporaryDirectory() as folder:
        short, long = tiled(folder, 1, 1), tiled(folder, 1, 10)
        in_process(short)
        growth = [in_process(long) / in_process(short) for _ in range(3)]
    return [
        Row("simulate on the demo, the whole command", "signal time", speeds, 20),
        Row("simulate, ten times the length, start-up left out", "the demo", growth, 11, True),
    ]


def delay() -> list[Row]:
    def seconds(scheme: str) -> float:
        settings = _STAR | {"network.loss": 0, "speed": 10, "coding.scheme": scheme}
        settings |= {"runtime.clock": "wall"}
        receiver = gfmesh("run", settings).summary["receivers"]["receiver"]
        assert receiver["bit_exact_share"] == 1
        return float(receiver["output_delay"]["median"]) / 10

    pairs = [(seconds("dense"), seconds("uncoded")) for _ in range(5)]
    ratios = [coded / uncoded for coded, uncoded in pairs]
    detail = f"{1000 * median(coded for coded, _ in pairs):.1f} ms"
    return [Row("Window end to decoded output", "no coding", ratios, 2, True, detail)]


def demo() -> list[Row]:
    runs = [gfmesh("run", {}, watch=True) for _ in range(3)]
    receivers = [run.summary["receivers"]["receiver"] for run in runs]
    ranks = [receiver["mean_rank"] / 30 for receiver in receivers]
    shares = [receiver["bit_exact_share"] for receiver in receivers]
    return [
        _within("The demo, to the end", [run.seconds for run in runs], 30, "s"),
        _within(
            "The demo, until all nodes are up",
            [r.summary["timing"]["startup"] for r in runs],
            3,
            "s",
        ),
        _within("The demo's memory", [run.total_memory / MEGABYTE for run in runs], 700, "MB"),
        Row("The demo's mean rank", "full rank", ranks, 0.75, True),
        Row("The demo's bit-exact windows", "all windows", shares, 0.9, detail=_quality(runs[0])),
    ]


def scale() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        run = gfmesh("run", _LAST_HOP | _PROVISIONED | tiled(folder, _ACROSS, 1))
    return _in_real_time("recorded", run)


def scale_below_rank() -> list[Row]:
    """With no redundancy, so that every window needs a search."""
    with tempfile.TemporaryDirectory() as folder:
        run = gfmesh("run", _LAST_HOP | tiled(folder, _ACROSS, 1))
    return _in_real_time("recorded", run)


def live_scale() -> list[Row]:
    """The stations send records of 3 s, all at once. Their server shares the machine."""

    async def play(files: dict[str, object]) -> Finished:
        recording, port = load_scenario(None, files).source.recording(), rig.free_port()
        player = Player(recording, rig.START_NS, repeat=True, seconds=3)
        live = {"source.waveforms": "none", "source.seedlink": port, "source.end": 60}
        # An adaptive range would take more than a core to encode.
        peak = float(np.abs(recording.samples).max())
        live |= {"source.latency": 6, "coding.range": [-peak, peak]}
        async with rig.upstream(player.ids, port) as server:
            playing = asyncio.create_task(player.play(server, 1.0))
            try:
                return await asyncio.to_thread(
                    gfmesh, "run", _LAST_HOP | _PROVISIONED | files | live
                )
            finally:
                playing.cancel()

    with tempfile.TemporaryDirectory() as folder:
        run = asyncio.run(play(tiled(folder, _ACROSS, 1)))
    timing = run.summary["timing"]
    # A live clock waits for a slow receiver, so falling behind shows in the time that it takes.
    taken = (timing["elapsed"] - timing["startup"]) / run.summary["source"]["duration"]
    row = Row(f"{MAX_SENSORS:,} live sensors, time taken", "signal time", [taken], 1.1, True)
    return [*_in_real_time("live", run), row]


def memory() -> list[Row]:
    lossy = _STAR | {"network.loss": 0.15, "speed": 20}
    with tempfile.TemporaryDirectory() as folder:
        runs = [gfmesh("run", lossy | tiled(folder, 1, laps), watch=True) for laps in (3, 30)]
    # The median of a run's second half, since a decode's scratch memory comes and goes.
    short, long = ({n: median(v[len(v) // 2 :]) for n, v in r.memory.items()} for r in runs)
    nodes = [long[name] / short[name] for name in short if name.startswith("gf:")]
    rows = [Row("Each node's memory in a recording of 1,500 s", "150 s", nodes, None)]
    for name in ("launcher", "broker"):
        detail, ratio = f"{long[name] / MEGABYTE:.0f} MB", long[name] / short[name]
        rows.append(Row(f"The {name}'s memory in 1,500 s", "150 s", [ratio], None, detail=detail))
    return rows


def long_recording() -> list[Row]:
    """The largest process of each command, for 2.7 hours of 30 sensors at 100 Hz."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        keys = _STAR | {"receiver.decoder": "exact", "speed": 200} | tiled(folder, 1, 195)
        for command in ("simulate", "run"):
            peak = gfmesh(command, keys, watch=True).peak / MEGABYTE
            rows.append(_within(f"Peak memory of {command} for 2.7 hours", [peak], 300, "MB"))
    return rows


def _in_real_time(kind: str, run: Finished) -> list[Row]:
    summary, work = run.summary, f"{MAX_SENSORS:,} {kind} sensors in real time"
    receiver = summary["receivers"]["receiver"]
    # It keeps up if every window is out before the next one is due to be decoded.
    behind = receiver["output_delay"]["max"] - receiver["delay"]["max"]
    late = sum(node["overdue"] for node in summary["nodes"].values()) / summary["sent"]
    detail = f"kept_up = {summary['kept_up']}, {_quality(run)}"
    return [
        Row(f"{work}, worst decoding backlog", "a window", [behind / 3], 1, True, detail),
        Row(f"{work}, packets that the machine made late", "all packets", [late], 0, True),
    ]


def _quality(run: Finished) -> str:
    receiver = run.summary["receivers"]["receiver"]
    return f"{receiver['bit_exact_share']:.1%} bit-exact, SNR {receiver['snr_db']:.1f} dB"


def _options(settings: Mapping[str, object]) -> list[str]:
    return [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]


def _within(work: str, values: list[float], limit: float, unit: str) -> Row:
    ratios = [value / limit for value in values]
    return Row(work, f"{limit:,} {unit}", ratios, 1, True, f"{median(values):,.1f} {unit}")
