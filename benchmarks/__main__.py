"""Measure gfmesh beside its peers and its targets, side by side in one run.

Each line is a ratio: the median, and the least and greatest of its rounds. Run it on an idle
machine. The exit status is 1 if a target is missed.
"""

import argparse
import os
import sys
from collections.abc import Callable

# As the command line does, and before NumPy loads.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

from benchmarks import clock, fields, recovery, relay, simulator, system
from benchmarks.measure import Row


def _decoder() -> list[Row]:
    return [recovery.speed_row(*case) for case in ((10, 7, None), (30, 20, 100), (60, 40, 20))]


SECTIONS: dict[str, Callable[[], list[Row]]] = {
    "relay": relay.measure,
    "fields": fields.measure,
    "decoder": _decoder,
    "simulate": system.simulation,
    "release": simulator.measure,
    "delay": system.delay,
    "demo": system.demo,
    "clock": clock.idle,
    "stopped-node": clock.stopped,
    "busy-core": clock.hostile,
    "scale": system.scale,
    "scale-below-rank": system.scale_below_rank,
    "live-scale": system.live_scale,
    "recording-memory": system.memory,
    "long-recording": system.long_recording,
}


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    names = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"no section {min(unknown)}; choose from {', '.join(SECTIONS)}")
    missed = False
    for name in names:
        for row in SECTIONS[name]():
            print(row, flush=True)
            missed |= not row.holds
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
