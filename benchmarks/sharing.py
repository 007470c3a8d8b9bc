"""`auto` on one shared CSMA/CA channel, and what each scheme gives there.

All runs play brady at 100 Hz in windows of 300, with a timeout of 6 s. Nothing depends on the
machine. The exit status is 1 if a target is missed.
"""

import argparse
import math
import os
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

# As the command line does, and before NumPy loads.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

from launch.network.plan import make_plan
from launch.scenario.bundled import BUNDLED
from launch.scenario.loading import load_scenario
from launch.sources import read_original
from launch.studies.sweep.workers import measure

Keys = Mapping[str, Any]

CHANNEL = {"auto": True, "network.mac": "csma", "receiver.timeout": 6, "report.compare": False}
COUNTS = {
    "source.waveforms": str(BUNDLED / "brady" / "counts.mseed"),
    "source.stations": str(BUNDLED / "brady" / "stations.csv"),
}
LOSSLESS = {"network.feedback": True, "coding.range": "counts", "receiver.backfill": 30}
ONE_HOP = {
    "network.topology": "explicit",
    "network.links": [{"from": "@sensors", "to": "receiver"}],
    "network.distance": 10,
}
LEAST_SNR, LEAST_ON_TIME, LEAST_SENSORS = 40.0, 0.98, 80
#: Arrays are tried in steps of so many sensors.
STEP = 5

_NO_RETRIES = {"network.mac_options.retries": 0}
#: The best that was found for plain packets: turns over a whole window, and no first backoff.
_PLAIN = {
    "auto": False,
    "coding.range": "counts",
    "sensor.stagger": 3.0,
    "network.mac_options": {"retries": 7, "min_be": 0},
}
#: For each way to be lossless: its keys, and the array at which the search starts.
ARRAYS: dict[str, tuple[Keys, int]] = {
    "auto": (LOSSLESS, 105),
    "uncoded packets with retries": (_PLAIN | {"coding.scheme": "uncoded"}, 90),
    "compressed packets with retries": (_PLAIN | {"coding.scheme": "compressed"}, 105),
}
_EXACT: dict[str, Any] = {"receiver.decoder": "exact"}
_ONCE: dict[str, Any] = {"sensor.repeats": 1}
_BY_HAND = [_EXACT, _ONCE, *(_EXACT | _ONCE | {"coding.bits": bits} for bits in (8, 10, 13))]
#: A relay that forwards each window once, between the sensors' packets.
_ROOM = {"sensor.stagger": 3.0, "relay.redundancy": 0.0}
#: For each row: its keys, and settings that are tried beside the planner's. The best counts.
SCHEMES: dict[str, tuple[Keys, Sequence[Keys]]] = {
    "layered": ({}, []),
    "layered, with feedback": ({"network.feedback": True}, []),
    "layered, no retries": (_NO_RETRIES, []),
    "layered, sensors code what they overhear": ({"sensor.budget": 1}, []),
    "dense": ({"coding.scheme": "dense"}, _BY_HAND),
    "systematic": ({"coding.scheme": "systematic"}, _BY_HAND),
    "compressed": ({"coding.scheme": "compressed"}, _BY_HAND),
    "uncoded": ({"coding.scheme": "uncoded"}, [_EXACT, *(keys | _ROOM for keys in _BY_HAND[1:])]),
}


def play(keys: Keys, seed: int = 1) -> dict[str, Any]:
    scenario = load_scenario({"seed": seed}, {**CHANNEL, **keys})
    original = read_original(scenario)
    return measure(make_plan(scenario, original.manifest), original)[0]


def relay(seeds: range) -> Iterator[bool]:
    """brady's 30 sensors and a relay, without shadowing and with the default, which a seed draws.

    Both count, although shadowing puts a sensor out of the relay's range on about half the seeds.
    """
    for shadowing, seed in product((0, 4), seeds):
        keys = {"network.loss_options.shadowing": shadowing}
        case = f"shadowing of {shadowing} dB, seed {seed}"
        row = play(keys, seed)
        found, missed = row["triggers_found"], row["triggers_missed"]
        print(
            f"{case}, no feedback: {row['snr_db']:.1f} dB, {row['lost']} windows lost, "
            f"{found} of {found + missed} triggers, and {row['triggers_false']} false ones",
            flush=True,
        )
        yield row["snr_db"] >= LEAST_SNR and not missed
        row = play(keys | COUNTS | LOSSLESS, seed)
        on_time, in_the_end = row["timeout_bit_exact_share"], row["bit_exact_share"]
        print(
            f"{case}, feedback: {on_time:.1%} lossless on time, {in_the_end:.1%} in the end",
            flush=True,
        )
        yield on_time >= LEAST_ON_TIME and row["mse"] == 0


def keeps_up(keys: Keys, sensors: int) -> bool:
    """Whether every window is lossless by its timeout. The sensors play brady's 30 in turn."""
    samples = read_original(load_scenario({}, COUNTS)).samples
    with tempfile.TemporaryDirectory() as scratch:
        np.save(path := Path(scratch, "array.npy"), samples[np.arange(sensors) % len(samples)].T)
        source = {"waveforms": str(path), "rate": 100.0, "time_column": False}
        row = play({"source": source | {"sensors_in": "columns"}, **ONE_HOP, **keys})
    share = row.get("timeout_bit_exact_share", row["bit_exact_share"])
    delay = row.get("max_final_delay", row["max_delay"])
    print(f"  {sensors} sensors: {share:.1%} on time, longest delay {delay:.1f} s", flush=True)
    return bool(share == 1 and row["mse"] == 0)


def largest() -> Iterator[bool]:
    """The most sensors that one hop carries without loss."""
    for label, (keys, sensors) in ARRAYS.items():
        if keeps_up(keys, sensors):
            while keeps_up(keys, sensors + STEP):
                sensors += STEP
        else:
            while (sensors := sensors - STEP) and not keeps_up(keys, sensors):
                pass
        print(f"{label}: {sensors} sensors", flush=True)
        yield label != "auto" or sensors >= LEAST_SENSORS


def pooled(keys: Keys, seeds: range) -> tuple[float, float]:
    """The SNR of the pooled errors, and the mean share of the time on air."""
    rows = [play(keys, seed) for seed in seeds]
    error = np.mean([10 ** (-row["snr_db"] / 10) for row in rows])
    return -10 * math.log10(error), float(np.mean([row["busy_share"] for row in rows]))


def schemes(seeds: range) -> None:
    """`auto` plans each scheme within the same turns. A cell is the SNR and the time on air."""
    cases = [(topology, loss) for topology in ("star", "mesh") for loss in (0.0, 0.2)]
    print("| Scheme |", " | ".join(f"{name}, {loss:.0%}" for name, loss in cases), "|")
    for label, (keys, tuned) in SCHEMES.items():
        cells = []
        for topology, loss in cases:
            if topology == "star" and "sensor.budget" in keys:
                cells.append("")
                continue
            network = {"network.topology": topology, "network.loss": loss}
            tried = ({**network, **keys, **more} for more in ({}, *tuned))
            snr, busy = max(pooled(one, seeds) for one in tried)
            cells.append(f"{snr:.0f} / {100 * busy:.0f}")
        print(f"| {label} |", " | ".join(cells), "|", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=("relay", "largest", "schemes"))
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    seeds, met = range(1, arguments.seeds + 1), list[bool]()
    if "relay" in arguments.parts:
        met += relay(seeds)
    if "largest" in arguments.parts:
        met += largest()
    if "schemes" in arguments.parts:
        schemes(seeds)
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
