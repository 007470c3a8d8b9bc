"""`auto` and feedback, on networks in which every link loses packets.

Only the planner's time depends on the machine. The exit status is 1 if a target is missed.
"""

import argparse
import math
import os
import random
import sys
import tempfile
import time
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

# As the command line does, and before NumPy loads.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

from benchmarks.recovery_data import load
from gfcore.arrays import Floats
from launch.errors import ScenarioError
from launch.network.auto import outages, resolve
from launch.network.plan import make_plan
from launch.scenario.bundled import BUNDLED
from launch.scenario.loading import load_scenario
from launch.sources import read_original
from launch.studies.sweep.workers import measure
from nodes.wire.manifest import ArrayManifest

Keys = Mapping[str, Any]

RECORDINGS = ("brady", "forge", "soda", "rutford", "opto")
BUDGET = 465
#: The loss, the mean burst and the timeout; and the least SNR for each recording.
TARGETS = {
    (0.1, None, 2): (34, 30, 40, 20, 19),
    (0.2, None, 2): (28, 24, 33, 15, 14),
    (0.5, None, 2): (15, 13, 18, 6, 6),
    (0.2, None, 10): (37, 32, 48, 22, 20),
    (0.2, 3.0, 10): (24, 21, 27, 12, 11),
    (0.5, None, 10): (22, 19, 25, 10, 9),
}
#: The decibels that `auto` may lie under a search on average, and that feedback may cost.
MOST_UNDER_SEARCH, MOST_HARM = 3.0, 1.0
#: The fewest windows in a cell of the table. A cell has enough once the error from its outages has
#: a standard deviation of at most this share of the error that its target allows.
LEAST_WINDOWS, _MOST_DEVIATION = 4000, 1 / 3
#: Stands for a run without any error, so that decibels can be averaged.
_PERFECT_DB = 100.0


class Score(NamedTuple):
    """Over several seeds: the SNR of the pooled errors, the mean SNR, and the mean bytes."""

    pooled: float
    mean: float
    sent: float
    windows: int


def score(scenario: str | Keys, keys: Keys, seeds: Iterable[int]) -> Score:
    """Under backfill the SNR is that at the timeout. A lost window counts in full."""
    loaded = load_scenario(scenario, keys)
    original, rows = read_original(loaded), []
    for seed in seeds:
        rows += measure(
            make_plan(loaded.model_copy(update={"seed": seed}), original.manifest), original
        )
    decibels = [row.get("timeout_snr_db", row["snr_db"]) for row in rows]
    snr = np.array([_PERFECT_DB if one is None else min(one, _PERFECT_DB) for one in decibels])
    sent = float(np.mean([row["sent_bytes"] for row in rows]))
    windows = sum(row["windows"] for row in rows)
    return Score(-10 * math.log10(np.mean(10 ** (-snr / 10))), float(snr.mean()), sent, windows)


def outage(scenario: Keys, keys: Keys) -> float:
    """The calculated chance that a window is lost altogether."""
    loaded = load_scenario(scenario, keys)
    manifest = read_original(loaded).manifest
    assert isinstance(manifest, ArrayManifest)
    return outages(loaded, manifest)[0]


def enough_windows(signals: Floats, chance: float, target: float) -> int:
    """How many windows make it unlikely that luck with outages decides a cell.

    An outage costs its window's energy E. Over N windows, outages of chance q add q to the relative
    error, with a variance of q · mean(E²) / mean(E)² / N.
    """
    centred = signals - signals.mean(axis=1, keepdims=True)
    energies = np.add.reduceat(centred**2, range(0, signals.shape[1], 300), axis=1)
    variance = chance * float(np.mean(energies**2) / np.mean(energies) ** 2)
    return max(math.ceil(variance / (_MOST_DEVIATION * 10 ** (-target / 10)) ** 2), LEAST_WINDOWS)


def table(data: Path, names: Iterable[str], most: int) -> Iterator[bool]:
    """A star without feedback, with the same loss on every link and the same bytes on each hop.

    Where that takes over `most` windows, a short run's error has the chance of an outage added.
    """
    for name in names:
        signals = load(data, name).signals
        in_a_run = len(signals) * math.ceil(signals.shape[1] / 300)
        with tempfile.TemporaryDirectory() as scratch:
            np.save(path := Path(scratch, "array.npy"), signals.T)
            source = {
                "waveforms": str(path),
                "rate": 100.0,
                "time_column": False,
                "sensors_in": "columns",
            }
            base = {"auto": True, "source": source, "sensor.budget_bytes": BUDGET}
            base["relay.budget_bytes"] = BUDGET * len(signals)
            for (loss, burst, timeout), targets in TARGETS.items():
                keys = {"network.loss": loss, "network.burst": burst, "receiver.timeout": timeout}
                target, chance = targets[RECORDINGS.index(name)], outage(base, keys)
                enough = enough_windows(signals, chance, target)
                windows = enough if enough <= most else LEAST_WINDOWS
                seeds = range(1, 1 + math.ceil(windows / in_a_run))
                found = score(base, keys, seeds)
                snr, each = found.pooled, found.sent * len(seeds) / found.windows / 2
                remark = ""
                if found.windows < enough:
                    remark = f"; {snr:.1f} dB before outages are added, as it needs {enough:,}"
                    snr = -10 * math.log10(10 ** (-snr / 10) + chance)
                print(
                    f"{name}, loss {loss:.0%}, bursts of {burst or 1:g}, timeout {timeout} s: "
                    f"{snr:.1f} dB (target {target}) in {each:.0f} bytes a window and hop, with an "
                    f"outage chance of {chance:.1e}, over {found.windows:,} windows{remark}",
                    flush=True,
                )
                yield snr >= target and each <= BUDGET


def storm() -> Iterator[bool]:
    """The bundled scenario, and the same with `auto` in place of its hand-picked keys."""
    auto: dict[str, Any] = tomllib.loads((BUNDLED / "storm.toml").read_text()) | {"auto": True}
    del auto["source"], auto["coding"], auto["sensor"], auto["network"]["nodes"]
    by_hand, chosen = (score(scenario, {}, range(1, 11)) for scenario in ("storm", auto))
    for label, found in (("by hand", by_hand), ("auto", chosen)):
        print(f"storm, {label}: {found.pooled:.1f} dB in {found.sent:,.0f} bytes")
    yield chosen.pooled >= by_hand.pooled and chosen.sent <= by_hand.sent


def planning() -> Iterator[bool]:
    mesh: dict[str, Any] = {"network.topology": "mesh"}
    shapes: dict[str, dict[str, Any]] = {
        "star": {},
        "mesh with frames": mesh | {"network.mtu": 127},
        "mesh without relays": mesh | {"network.relays": []},
    }
    for label, keys in shapes.items():
        keys = keys | {"network.loss": 0.2, "network.burst": 3.0, "receiver.timeout": 10}
        scenario = load_scenario({"auto": True, "source.synthetic.sensors": 30}, keys)
        manifest = read_original(load_scenario({"source.synthetic.sensors": 30})).manifest
        start = time.process_time()
        resolve(scenario, manifest)
        print(
            f"planning a {label} of 30 sensors takes {(taken := time.process_time() - start):.2f} s"
        )
        yield taken < 1


def random_network(rng: random.Random) -> dict[str, Any]:
    """A mesh or a line of relays, with some sensors, loss, bursts and delay."""
    sensors = {"sensors": rng.randint(4, 9), "layout": "grid", "seed": rng.randrange(1000)}
    network: dict[str, Any] = {"loss": rng.choice([0.05, 0.1, 0.2, 0.3, 0.4])}
    network |= {"burst": rng.choice([None, None, 3.0]), "delay": rng.choice([0.0, 0.1])}
    if rng.random() < 0.6:
        network |= {"topology": "mesh", "relays": rng.choice([[], [1], [2, 1], [2, 2]])}
    else:
        relays = [f"relay{hop}" for hop in range(rng.randint(2, 4))]
        ends = zip(["@sensors", *relays], [*relays, "receiver"], strict=True)
        network |= {"topology": "explicit", "links": [{"from": a, "to": b} for a, b in ends]}
        network["nodes"] = [{"name": name, "role": "relay"} for name in relays]
    source = {"synthetic": sensors, "end": 30}
    return {"source": source, "network": network, "receiver.timeout": rng.choice([2, 2, 8])}


def _rivals(loss: float) -> Iterator[Keys]:
    """Settings that a user might try: other schemes, and the planner under other assumptions."""
    for assumed in (loss / 2, loss * 0.8, loss * 1.25):
        yield {"coding.design_loss": assumed}
        yield {"coding.design_loss": assumed, "sensor.budget": 1}
        yield {"auto": False, "coding.scheme": "layered", "coding.design_loss": assumed}
    yield from ({"sensor.packets": packets} for packets in (3, 6))
    yield from ({"sensor.budget": 1}, {"sensor.spread": 1}, {"coding.scheme": "dense"})


def _mutated(keys: Keys, rng: random.Random) -> Keys:
    """Chosen keys with the protection of one layer changed, and its size changed to fit."""
    layers, pieces = [list(layer) for layer in keys["coding.layers"]], list(keys["sensor.pieces"])
    layer = rng.randrange(len(layers))
    count = max(pieces[layer] + rng.choice([-1, 1, 1, 2]), 1)
    layers[layer][1] = layers[layer][1] // pieces[layer] * count - 6 * (count < pieces[layer])
    pieces[layer] = count
    free = {key: value for key, value in keys.items() if key.startswith(("sensor.", "coding."))}
    return free | {"coding.layers": layers, "sensor.pieces": pieces}


def search(networks: range) -> Iterator[bool]:
    """A search by simulation, within the bytes of `auto` or of the defaults, whichever are more."""
    gaps, trials, others = [], range(1, 4), range(101, 113)
    for number in networks:
        rng = random.Random(number)
        scenario: dict[str, Any] = random_network(rng) | {"auto": True}
        default = score(scenario, {"auto": False, "receiver.decoder": "exact"}, trials[:1])
        start = score(scenario, {}, trials)
        most, best, highest = 1.02 * max(default.sent, start.sent), dict[str, Any](), start.pooled

        def chosen(keys: Keys, scenario: Keys = scenario) -> Keys:
            loaded = load_scenario(scenario, keys)
            return {**keys, **make_plan(loaded, read_original(loaded).manifest).chosen}

        for keys in [*_rivals(scenario["network"]["loss"]), *[None] * 8]:
            try:
                if keys is None:
                    around = chosen(best)
                    keys = _mutated(around if "sensor.pieces" in around else chosen({}), rng)
                found = score(scenario, keys, trials)
            except ScenarioError:
                continue
            if found.sent <= most and found.pooled > highest:
                best, highest = dict(keys), found.pooled
        ours, theirs = (score(scenario, keys, others).pooled for keys in ({}, best))
        gaps.append(max(theirs - ours, 0.0))
        shape = scenario["network"].get("relays", "line")
        print(
            f"network {number} ({shape}): auto {ours:.1f} dB, search {theirs:.1f} dB with {best}",
            flush=True,
        )
    print(
        f"auto is {np.mean(gaps):.1f} dB under the search on average, and {max(gaps):.1f} at most"
    )
    yield float(np.mean(gaps)) <= MOST_UNDER_SEARCH


def tight_network(rng: random.Random) -> dict[str, Any]:
    """A small network whose rates barely carry its packets, with few round trips to spare."""
    sensors, timeout = rng.choice([1, 2, 4, 6]), rng.choice([1, 2, 4])
    keys = random_network(rng)
    keys["source"] = {"synthetic": keys["source"]["synthetic"] | {"sensors": sensors}, "end": 10}
    redundancy = rng.choice([0, 0, 0.5, 1])
    rate = sensors * 170 * 8 * (1 + redundancy) * rng.choice([0.9, 1, 1.1, 1.5, 3])
    return keys | {
        "coding.scheme": rng.choice(["dense", "layered", "layered", "systematic", "uncoded"]),
        "coding.window": 100,
        "network.loss": rng.choice([0, 0, 0.05, 0.1, 0.3, 0.5]),
        "network.delay": timeout * rng.choice([0, 0.02, 0.08, 0.15]),
        rng.choice(["network.rate", "network.radio_rate"]): rng.choice([rate, rate, None]),
        "relay.redundancy": redundancy,
        "sensor.repeats": rng.choice([1, 1, 2]),
        "receiver.decoder": "exact",
        "receiver.timeout": timeout,
        "receiver.backfill": rng.choice([0, 0, 0, 10]),
    }


def feedback(networks: range) -> Iterator[bool]:
    """What feedback gains on each network. A close call gets more seeds."""
    gains = []
    for number in networks:
        scenario = tight_network(random.Random(number))
        for seeds in (range(1, 3), range(1, 25)):
            without, with_it = (
                score(scenario, {"network.feedback": on}, seeds) for on in (False, True)
            )
            if (gain := with_it.mean - without.mean) > -MOST_HARM / 4:
                break
        gains.append(gain)
        if gain < -MOST_HARM:
            print(
                f"network {number}: {without.mean:.1f} dB without feedback, {with_it.mean:.1f} with"
            )
    print(f"feedback gains {np.mean(gains):.1f} dB on average, and {min(gains):.1f} at the least")
    yield min(gains) >= -MOST_HARM


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.auto", description=__doc__)
    parser.add_argument("data", type=Path, help="holds NAME/NAME.mseed for each recording")
    parser.add_argument(
        "parts", nargs="+", choices=["table", "storm", "planning", "search", "feedback"]
    )
    parser.add_argument("--recordings", nargs="+", choices=RECORDINGS, default=RECORDINGS)
    parser.add_argument(
        "--windows", type=int, default=30_000, help="the most in a cell of the table"
    )
    parser.add_argument(
        "--networks", type=int, help="by default 12 for search, and 150 for feedback"
    )
    parser.add_argument("--first", type=int, default=0, help="the seed of the first network")
    options = parser.parse_args()
    first = options.first
    parts = {
        "table": table(options.data, options.recordings, options.windows),
        "storm": storm(),
        "planning": planning(),
        "search": search(range(first, first + (options.networks or 12))),
        "feedback": feedback(range(first, first + (options.networks or 150))),
    }
    held = [holds for part in options.parts for holds in parts[part]]
    return int(not all(held))


if __name__ == "__main__":
    sys.exit(main())
