"""The elastic clock on a hostile machine, beside `simulate`; and on an idle one, beside the wall.

`hostile` pins each bundled scenario to one core beside two busy loops, with an empty kernel cache.
It takes about twenty minutes, most of them to compile. `stopped` stops a relay for 3 s.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from benchmarks.measure import Row
from launch.scenario.bundled import bundled_files


@dataclass(frozen=True)
class Played:
    summary: dict[str, Any]
    #: The bytes of windows.csv, and of each file of decoded samples.
    windows: bytes
    samples: dict[str, bytes]

    def snr_at_timeout(self) -> float:
        receivers = self.summary["receivers"].values()
        scores = ((each.get("at_timeout") or each)["snr_db"] for each in receivers)
        # There is no figure where there is no error.
        return min(1000.0 if score is None else score for score in scores)


def play(
    *words: str, meanwhile: Callable[[psutil.Process], None] | None = None, **options: Any
) -> Played:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "launch", *words, "--out", out]
        process = psutil.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, **options
        )
        if meanwhile and any("nodes are up" in line for line in process.stderr):
            meanwhile(process)
        said = process.communicate()[1]
        if process.returncode:
            raise RuntimeError(said)
        return Played(
            json.loads(Path(out, "summary.json").read_text()),
            Path(out, "windows.csv").read_bytes(),
            {path.name: path.read_bytes() for path in Path(out, "decoded").iterdir()},
        )


def hostile() -> list[Row]:
    pin, rows = partial(os.sched_setaffinity, 0, [min(os.sched_getaffinity(0))]), []
    with ExitStack() as stack:
        for _ in range(2):
            loop = subprocess.Popen([sys.executable, "-c", "while True: pass"], preexec_fn=pin)
            stack.enter_context(loop)
            stack.callback(loop.kill)
        for name in bundled_files():
            with tempfile.TemporaryDirectory() as cache:
                cold = os.environ | {"NUMBA_CACHE_DIR": cache}
                run = play("run", name, preexec_fn=pin, env=cold)
            rows.append(_agreement(f"{name} on a busy core", run, play("simulate", name)))
    return rows


def stopped() -> list[Row]:
    def stop_a_relay(launcher: psutil.Process) -> None:
        relay = next(p for p in launcher.children(recursive=True) if "gf:relay" in p.name())
        time.sleep(2)
        relay.suspend()
        time.sleep(3)
        relay.resume()

    run = play("run", "storm", meanwhile=stop_a_relay)
    return [_agreement("storm with a relay stopped for 3 s", run, play("simulate", "storm"))]


def idle() -> list[Row]:
    def seconds(clock: str) -> float:
        began = time.perf_counter()
        play("run", "--set", f"runtime.clock={clock}")
        return time.perf_counter() - began

    ratios = [seconds("elastic") / seconds("wall") for _ in range(3)]
    return [Row("The demo's time on the elastic clock", "the wall clock", ratios, 1.05, True)]


def _agreement(work: str, run: Played, simulated: Played) -> Row:
    """The ratio is 1 if they agree, and 0 if not."""
    same_windows = run.windows == simulated.windows
    gap = abs(run.snr_at_timeout() - simulated.snr_at_timeout())
    close = gap <= 1 if run.summary["scenario"]["network"]["feedback"] else same_windows
    detail = (
        f"windows.csv {'is the same' if same_windows else 'differs'}, SNR at the timeout "
        f"{gap:.2f} dB apart, slowdown {run.summary['timing']['slowdown']}"
    )
    agrees = close and run.samples == simulated.samples
    return Row(f"{work}, agreement", "simulate", [float(agrees)], 1, detail=detail)
