"""`gfmesh simulate` beside version 1.1.0, which is taken from this clone's history.

Both are given the same command, in turns, and timed from start to exit. Both score in a second
process, so they need two idle cores. The first case has about 20,000 packets. A last row shows
what a dead sensor costs under backfill.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Mapping
from pathlib import Path
from statistics import median
from time import perf_counter

import gfmesh
from benchmarks.measure import Row, time_side_by_side
from benchmarks.system import tiled

#: The commit that was released as 1.1.0.
RELEASE = "172a8a2"
_ROOT = Path(__file__).parents[1]
_EXACT = {"receiver.decoder": "exact", "report.compare": "false"}
_LEAST_PACKETS = 20_000


def measure() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        release = _unpack_release(Path(folder, "release"))
        star = {"network.topology": "star"}
        cases = [
            ("a star, 20 times as long", tiled(folder, 1, 20) | star, 1.5),
            ("the demo's mesh, 11 times as long", tiled(folder, 1, 11), 1.0),
            ("a star, 100 times as long", tiled(folder, 1, 100) | star, 1.0),
        ]
        rows = [_compare(name, _EXACT | keys, release, target) for name, keys, target in cases]
    return [*rows, _dead_sensor()]


def _dead_sensor() -> Row:
    """Every generation stays open to the end, since the dead sensor's window never comes."""
    scenario = {"source": {"synthetic": {"sensors": 4}, "end": 600}, "report.compare": False}
    scenario |= {"coding": {"window": 100, "scheme": "systematic"}, "network.feedback": True}
    scenario |= {"receiver": {"decoder": "exact", "backfill": 3600}}
    kill = {"timeline": [{"at": 0.5, "action": "kill", "nodes": "S1"}]}
    timings = time_side_by_side(
        lambda: gfmesh.simulate(scenario),
        lambda: gfmesh.simulate(scenario, kill),
        rounds=3,
        seconds=0,
    )
    work = "simulate, 600 s with a dead sensor under backfill"
    return Row(work, "the same run with no sensor dead", timings.speedups, target=2, at_most=True)


def _unpack_release(folder: Path) -> Path:
    done = subprocess.run(["git", "archive", RELEASE], cwd=_ROOT, capture_output=True)
    if done.returncode:
        sys.exit(f"This needs a clone with its history: {done.stderr.decode().strip()}")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return folder


def _compare(name: str, settings: Mapping[str, object], release: Path, target: float) -> Row:
    sent: dict[Path, int] = {}

    def simulate(tree: Path) -> None:
        options = [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]
        with tempfile.TemporaryDirectory() as out:
            command = [sys.executable, "-m", "launch", "simulate", "--out", out, *options]
            environment = os.environ | {"PYTHONPATH": str(tree)}
            # Both start from compiled bytecode, as an installed package does.
            environment.pop("PYTHONDONTWRITEBYTECODE", None)
            subprocess.run(command, cwd=tree, env=environment, capture_output=True, check=True)
            sent[tree] = json.loads(Path(out, "summary.json").read_text())["sent"]

    timings = time_side_by_side(
        lambda: simulate(_ROOT), lambda: simulate(release), rounds=5, seconds=0, clock=perf_counter
    )
    assert min(sent.values()) >= _LEAST_PACKETS, sent
    return Row(
        f"simulate, exact decoder, {name}",
        "1.1.0",
        [speedup * sent[_ROOT] / sent[release] for speedup in timings.speedups],
        target=target,
        detail=f"{sent[_ROOT] / median(timings.ours):,.0f} packets a second against "
        f"{sent[release] / median(timings.theirs):,.0f}; {sent[_ROOT]:,} packets",
    )


if __name__ == "__main__":
    print(*measure(), sep="\n")
