"""Whole commands, as a user gives them: their speed, their delay and their memory."""

import json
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

from benchmarks.measure import Row
from launch.network.plan import make_plan
from launch.results.folder import RunFolder
from launch.results.outputs import write_outputs
from launch.runtime.simulator import simulate
from launch.scenario.loading import BUNDLED, load_scenario
from launch.sources import read_original

MEGABYTE = 1e6
_STAR = {"network.topology": "star", "report.compare": "false"}


@dataclass(frozen=True)
class Finished:
    summary: dict[str, Any]
    seconds: float
    #: The peak proportional set size of all processes together.
    total_memory: int
    #: Each node's private memory, once a second.
    node_memory: dict[str, list[int]]


def gfmesh(command: str, settings: Mapping[str, object], watch: bool = False) -> Finished:
    """Give a command for the demo with some keys changed, perhaps watching its memory."""
    total, nodes = 0, dict[str, list[int]]()
    options = [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]
    with tempfile.TemporaryDirectory() as out:
        start = time.perf_counter()
        words = [sys.executable, "-m", "launch", command, "--out", out, *options]
        process = psutil.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
        if watch:
            # Reading memory maps takes time, which must not count as start-up.
            process.stderr.readline()
        while watch and process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                sizes = [(member.name(), member.memory_full_info()) for member in family]
                total = max(total, sum(size.pss for _, size in sizes))
                for name, size in sizes:
                    if name.startswith("gf:"):
                        nodes.setdefault(name, []).append(size.uss)
            time.sleep(1)
        said = process.communicate()[1]
        seconds = time.perf_counter() - start
        if process.returncode:
            raise RuntimeError(said.decode())
        return Finished(json.loads(Path(out, "summary.json").read_text()), seconds, total, nodes)


def tiled(folder: str, across: int, along: int) -> dict[str, object]:
    """Settings for copies of the demo recording, side by side and (mirrored) end to end."""
    stream, rows = obspy.Stream(), ["station,x,y"]
    for copy in range(across):
        for index, trace in enumerate(obspy.read(BUNDLED / "brady" / "brady.mseed")):
            data = np.roll(trace.data, 313 * copy)
            trace.data = np.concatenate([data[:: (-1) ** lap] for lap in range(along)])
            trace.stats.station = f"D{len(stream):03}"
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
        Row("The demo's bit-exact windows", "all windows", shares, 0.9),
    ]


def scale() -> list[Row]:
    lossy = _STAR | {"network.loss": 0.15}
    with tempfile.TemporaryDirectory() as folder:
        large = gfmesh("run", lossy | tiled(folder, 10, 1) | {"speed": 1}, watch=True)
        short, long = (
            gfmesh("run", lossy | tiled(folder, 1, along) | {"speed": 10}, watch=True).node_memory
            for along in (2, 20)
        )
    receiver = large.summary["receivers"]["receiver"]
    # At speed 1, the run keeps up if every window is out before the next one is due to be decoded.
    behind = receiver["output_delay"]["max"] - receiver["delay"]["max"]
    detail = f"kept_up = {large.summary['kept_up']}, {receiver['bit_exact_share']:.1%} bit-exact"
    # The median of a run's second half, since a decode's scratch memory comes and goes.
    settled = [{n: median(v[len(v) // 2 :]) for n, v in run.items()} for run in (short, long)]
    growth = [settled[1][name] / settled[0][name] for name in short]
    peaks = " and ".join(f"{max(map(max, run.values())) / MEGABYTE:.0f}" for run in (long, short))
    return [
        Row(
            "300 sensors in real time, worst decoding backlog",
            "a window",
            [behind / 3],
            1,
            True,
            detail,
        ),
        _within("300 sensors' memory", [large.total_memory / MEGABYTE], 2000, "MB"),
        Row("Each node's memory in 1,000 s", "100 s", growth, None, detail=f"peaks of {peaks} MB"),
    ]


def _within(work: str, values: list[float], limit: float, unit: str) -> Row:
    ratios = [value / limit for value in values]
    return Row(work, f"{limit:,} {unit}", ratios, 1, True, f"{median(values):,.1f} {unit}")
