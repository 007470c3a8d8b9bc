"""Measure live runs. The exit status is 1 if a target is missed."""

import argparse
import signal
import sys
from pathlib import Path

from benchmarks.live import latency, memory, soak


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.live", description=__doc__)
    sections = parser.add_subparsers(required=True)
    sections.add_parser("latency", help=latency.__doc__).set_defaults(measure=latency.measure)
    section = sections.add_parser("memory", help=memory.__doc__)
    section.add_argument("--stations", type=int, default=30, help="up to 30")
    section.add_argument("--hours", type=float, default=24)
    section.set_defaults(measure=memory.measure)
    section = sections.add_parser("soak", help="A lab with faulty stations, killed at random.")
    section.add_argument("--seed", type=int, default=1)
    section.add_argument("--seconds", type=int, default=390, help="of signal")
    section.add_argument("--keep", type=Path, help="an empty folder in which to leave its files")
    section.set_defaults(measure=soak.measure)
    # So that the commands which it has started are ended too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    options = vars(parser.parse_args())
    rows = options.pop("measure")(**options)
    print(*rows, sep="\n")
    return int(not all(row.holds for row in rows))


if __name__ == "__main__":
    sys.exit(main())
