"""Feedback beside Steim2 with retransmission. Nothing here depends on the machine's speed."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.feedback import steim2
from benchmarks.feedback.playing import Played, play
from benchmarks.feedback.surge import partition, surge
from benchmarks.recovery_data import in_counts, load
from launch.scenario.bundled import BUNDLED

LOSSES = (0.1, 0.3, 0.5, 0.7)
BURST = 5.0
#: Seeds are added until this many windows have been sent, so that a short recording is no luckier.
#: Losses that come in bursts take longer to even out.
_WINDOWS, _WINDOWS_IN_BURSTS = 2500, 8000


def recordings(data: Path, scratch: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    yield "brady", {"waveforms": str(BUNDLED / "brady" / "counts.mseed")}
    for name in ("forge", "soda", "rutford"):
        signals = (array := load(data, name)).signals
        np.save(
            path := scratch / f"{name}.npy",
            (in_counts(array).signals if (signals % 1).any() else signals).T,
        )
        yield (
            name,
            {"waveforms": str(path), "rate": 100.0, "time_column": False, "sensors_in": "columns"},
        )


def runs(source: dict[str, Any], coding: dict[str, Any], **link: float) -> list[Played]:
    scenario = {
        "source": source,
        "coding": {"range": "counts"} | coding,
        "network": {"feedback": True, "links": [{"from": "relay", "to": "receiver"} | link]},
        "receiver": {"backfill": 600.0},
    }
    first = play(scenario, {})
    windows = _WINDOWS_IN_BURSTS if "burst" in link else _WINDOWS
    seeds = -(-windows // (len(first.last) * len(first.counts))) if link else 1
    return [first, *(play(scenario, {"seed": seed + 1}) for seed in range(1, seeds))]


def mean_bytes(played: list[Played]) -> float:
    assert all(run.equal for run in played), "a sample differs from the input"
    return float(np.mean([run.last_hop_bytes for run in played]))


def against_steim2(name: str, source: dict[str, Any]) -> None:
    for label, design in (("default layers", {}), ("design_loss = 0", {"design_loss": 0.0})):
        played = runs(source, {"scheme": "layered"} | design, loss=0.3)
        counts, total = played[0].counts, np.mean([run.total_bytes for run in played])
        theirs = steim2.ideal_bytes(counts, 0.3)
        print(
            f"{name}, {label}, 30% loss: {mean_bytes(played) / theirs:.3f} of Steim2's bytes from "
            f"relay and receiver; {total / (theirs + steim2.ideal_bytes(counts, 0)):.3f} from all"
        )


def against_loss(name: str, source: dict[str, Any]) -> None:
    free = mean_bytes(runs(source, {"scheme": "layered"}))
    for label, burst in (("independent", {}), (f"bursts of {BURST:g}", {"burst": BURST})):
        sizes = (mean_bytes(runs(source, {"scheme": "layered"}, loss=p, **burst)) for p in LOSSES)
        ratios = (
            f"{p:.0%} {size * (1 - p) / free:.3f}" for p, size in zip(LOSSES, sizes, strict=True)
        )
        print(f"{name}, {label}: bytes over the loss-free figure / (1 − loss):", ", ".join(ratios))


def rateless(name: str, source: dict[str, Any]) -> None:
    (played,) = runs(source, {"bits": 24})
    print(
        f"{name}, dense in 24 bits: stopped at a mean rank of "
        f"{np.mean([result.rank for result in played.last]):.1f} of {len(played.counts)}, in "
        f"{mean_bytes([played]) / steim2.ideal_bytes(played.counts, 0):.2f} of Steim2's bytes"
    )


def main() -> None:
    by_recording = {"bytes": against_steim2, "losses": against_loss, "rateless": rateless}
    parser = argparse.ArgumentParser("python -m benchmarks.feedback", description=__doc__)
    parser.add_argument("data", type=Path, help="holds NAME/NAME.mseed for forge, soda and rutford")
    parser.add_argument("parts", nargs="+", choices=[*by_recording, "surge", "partition"])
    parser.add_argument("--picture", type=Path, help="where to draw the surge")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for part in options.parts:
            if part in by_recording:
                for name, source in recordings(options.data, Path(scratch)):
                    by_recording[part](name, source)
            else:
                surge(options.picture) if part == "surge" else partition()


if __name__ == "__main__":
    main()
