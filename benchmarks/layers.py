"""The figures of docs/layers.md.

Usage: python -m benchmarks.layers DATA_DIR [table] [mesh] [curve] [lossless] [speed] [headline]
DATA_DIR holds NAME/NAME.mseed for each recording. `lossless` needs the flac program, and `headline`
writes runs/headline.png.

Last figures follow. Every network has a lossless first hop.

A cell gives the SNR in dB of brady / forge, with 14,000 bytes for each relay and generation. The
mesh has a hop of three relays and a hop of one. Links from relays lose packets independently.
Errors are pooled over the seeds, and a lost window counts in full. Seeds miss rare outages, so the
calculated rows weigh each layer's measured error by the binomial chance that it is the last to
decode. They count a sub-generation with fewer than K packets as lost.

    design_loss      Network           10%      30%      50%      70%
    The actual loss  Star, 10 seeds    61 / 54  46 / 39  33 / 28  22 / 19
                     Star, calculated  60 / 54  45 / 39  33 / 28  21 / 18
                     Mesh, 3 seeds     61 / 54  46 / 39  33 / 28  22 / 19
    [0.1, 0.7]       Star, 10 seeds    36 / 31  36 / 31  30 / 26  10 / 12
                     Star, calculated  36 / 31  36 / 31  26 / 23  10 / 10
                     Mesh, 3 seeds     36 / 31  36 / 31  30 / 26  14 / 11

The table gives the SNR in dB from a string of floats, header included, for windows of 300.

    Bytes  brady  forge  soda  rutford  opto
    24     13.6   12.6   35.1  4.2      6.6
    36     17.7   15.7   40.6  5.7      8.2
    75     26.5   22.8   47.6  11.8     13.5
    150    42.0   35.9   60.2  24.5     25.4

A cell gives the bits a sample of our three-layer strings / FLAC 1.4.2's frames, at `-8 -e -p -l 32
-r 8` and the narrowest sample width. Our digest is not counted, but FLAC's frame header and
checksum are. None of these 10,200 strings is longer than its frame. A contrived window can be, as
the encoder only estimates FLAC's size.

    Window  brady         forge        soda         rutford      opto
    300     8.57 / 9.18   7.78 / 8.52  7.38 / 7.96  4.26 / 4.93  8.46 / 8.90
    100     9.11 / 10.58  8.20 / 9.46  7.88 / 8.85  4.60 / 5.72  8.75 / 9.66

On one core, with brady in windows of 300 and three layers, one sensor encodes floats at 1,900 times
real time at 100 Hz, and counts at 1,600 times. A receiver decodes 30 sensors at 300 and 250 times
real time.
"""

import os
import sys
import tempfile
import time
from itertools import accumulate
from pathlib import Path
from typing import Any

# As the command line does, and before NumPy loads.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import obspy
from matplotlib.figure import Figure
from scipy.stats import binom

from benchmarks.flac import flac_frames
from benchmarks.recovery_data import Array, in_counts
from gfcore.arrays import Floats
from gfcore.sources.embedded import EmbeddedCode
from launch.network.plan import make_plan
from launch.scenario.loading import load_scenario
from launch.scenario.schema import Scenario
from launch.sources import read_original
from launch.studies.sweep.workers import measure

NAMES = ("brady", "forge", "soda", "rutford", "opto")
LOSSES, WIDE, BUDGET = (0.1, 0.3, 0.5, 0.7), [0.1, 0.7], 14_000
STAR = {"topology": "star"}
MESH = {"topology": "mesh", "relays": [3, 1]}
PACKETS = 30
#: The headline's curves: the `[coding]` of each, and its colour.
CURVES: dict[str, tuple[dict[str, Any], str]] = {
    "layered": ({"scheme": "layered", "design_loss": WIDE}, "#0072b2"),
    "adaptive, from 20 packets": ({"range": "adaptive", "rank_share": 2 / 3}, "#d55e00"),
    "adaptive, from 12 packets": ({"range": "adaptive", "rank_share": 0.4}, "#e69f00"),
    "no coding": ({"scheme": "uncoded", "range": "adaptive", "rank_share": 1.0}, "#666666"),
}


def _row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def _scenario(data: Path, name: str, tables: dict[str, Any]) -> Scenario:
    source = {"waveforms": str(data / name / f"{name}.mseed")}
    if (stations := data / name / "stations.csv").exists():
        source["stations"] = str(stations)
    return load_scenario({"source": source, **tables})


def _pooled(scenario: Scenario, seeds: int) -> float:
    """The SNR in dB, with errors pooled over the seeds."""
    original, noise = read_original(scenario), []
    for seed in range(1, seeds + 1):
        plan = make_plan(scenario.model_copy(update={"seed": seed}), original.manifest)
        noise.append(10 ** (-measure(plan, original)[0]["snr_db"] / 10))
    return float(-10 * np.log10(np.mean(noise)))


def _expected(scenario: Scenario, loss: float) -> float:
    """The SNR over all seeds, from the binomial, if a layer short of its K packets gave nothing."""
    original = read_original(scenario)
    manifest, windows = original.manifest, _windows(np.asarray(original.samples, float), 300)
    code = EmbeddedCode(tuple(accumulate(layer.size or 0 for layer in manifest.layers)))
    errors = [np.var(original.samples, axis=1).mean(), *_errors(code, windows)]
    needs = np.array([layer.packets for layer in manifest.layers])
    arrive = binom(manifest.packets, 1 - loss)
    failures = arrive.cdf(needs - 1) + arrive.pmf(needs) / 255
    return float(10 * np.log10(errors[0] / (np.diff(failures, prepend=0, append=1) @ errors)))


def _errors(code: EmbeddedCode, windows: Floats) -> Floats:
    """The mean square error after each layer."""
    errors = np.zeros(code.layers)
    for window in windows:
        string = code.encode(window)
        for layer in range(code.layers):
            decoded = code.decode(string, len(window), layer + 1)
            errors[layer] += np.mean((window - (decoded.samples if decoded else 0)) ** 2)
    return errors / len(windows)


def _samples(data: Path, name: str) -> Floats:
    return np.array([trace.data for trace in obspy.read(data / name / f"{name}.mseed")], float)


def _counts(data: Path, name: str) -> Floats:
    """The recorder's counts, or the samples scaled to 16 bits where they never were any."""
    samples = _samples(data, name)
    if name == "brady":
        return np.asarray(np.rint(samples / np.abs(samples).max() * 32767))
    return in_counts(Array.on_a_line(name, samples)).signals if (samples % 1).any() else samples


def _windows(samples: Floats, length: int) -> Floats:
    return samples[:, : samples.shape[1] // length * length].reshape(-1, length)


def _losses(data: Path, network: dict[str, Any], seeds: int) -> None:
    _row("design_loss", *(f"{loss:.0%}" for loss in LOSSES))
    for label in ("the loss", WIDE):
        simulated, calculated = [], []
        for loss in LOSSES:
            tables = {
                "coding": {"scheme": "layered", "design_loss": WIDE if label is WIDE else loss},
                "network": network | {"links": [{"from": "relay*", "loss": loss}]},
                "relay": {"budget_bytes": BUDGET},
            }
            scenarios = [_scenario(data, name, tables) for name in NAMES[:2]]
            simulated.append(" / ".join(f"{_pooled(one, seeds):.1f}" for one in scenarios))
            if network is STAR:
                calculated.append(" / ".join(f"{_expected(one, loss):.1f}" for one in scenarios))
        _row(f"{label}, {seeds} seeds", *simulated)
        if calculated:
            _row(f"{label}, calculated", *calculated)


def table(data: Path) -> None:
    _losses(data, STAR, 10)


def mesh(data: Path) -> None:
    _losses(data, MESH, 3)


def curve(data: Path) -> None:
    sizes = (24, 36, 75, 150)
    _row("Bytes", *NAMES)
    recordings = [_samples(data, name) for name in NAMES]
    for size in sizes:
        errors = (_errors(EmbeddedCode((size,)), _windows(one, 300))[0] for one in recordings)
        ratios = (one.var(axis=1).mean() / e for one, e in zip(recordings, errors, strict=True))
        _row(size, *(f"{10 * np.log10(ratio):.1f}" for ratio in ratios))


def lossless(data: Path) -> None:
    _row("Window", *NAMES, "windows longer than FLAC's")
    for length in (300, 100):
        cells, longer, code = [], [], EmbeddedCode((length // 5, length // 2), counts=True)
        for name in NAMES:
            windows = _windows(_counts(data, name), length)
            ours, theirs = np.array([len(code.encode(w)) for w in windows]), flac_frames(windows)
            cells.append(f"{8 * ours.mean() / length:.2f} / {8 * np.mean(theirs) / length:.2f}")
            longer += (ours - theirs).tolist()
        over = [excess for excess in longer if excess > 0]
        _row(length, *cells, f"{len(over)} of {len(longer):,}, by at most {max(over, default=0)}")


def speed(data: Path) -> None:
    """Times real time at 100 Hz, for windows of 300."""
    _row("", "encoding, one sensor (target 1,000)", "decoding, 30 sensors (target 100)")
    for label, code, samples in (
        ("floats, 3 layers", EmbeddedCode((31, 64, 111)), _samples(data, "brady")),
        ("counts, 3 layers", EmbeddedCode((60, 160), counts=True), _counts(data, "brady")),
    ):
        windows, rounds = _windows(samples, 300), []
        for _ in range(3):
            start = time.process_time()
            strings = [code.encode(window) for window in windows]
            middle = time.process_time()
            for string in strings:
                code.decode(string, 300, code.layers)
            rounds.append((middle - start, 30 * (time.process_time() - middle)))
        _row(
            label, *(f"{3 * len(windows) / seconds:,.0f}" for seconds in np.median(rounds, axis=0))
        )


def _from_packets(data: Path, name: str, coding: dict[str, Any], received: int) -> float:
    """The SNR when exactly so many of each generation's packets arrive, drawn at random."""
    lost = np.tile(np.arange(PACKETS) >= received, (64, 1))
    with tempfile.NamedTemporaryFile("w") as trace:
        np.savetxt(trace.name, np.random.default_rng(received).permuted(lost, axis=1).ravel(), "%d")
        network = STAR | {"links": [{"from": "relay", "trace": trace.name}]}
        tables = {"coding": coding, "network": network, "relay": {"budget": PACKETS}}
        return _pooled(_scenario(data, name, tables), 1)


def headline(data: Path) -> None:
    counts = [2, 4, 5, 6, 8, 10, 11, 12, 14, 15, 16, 18, 19, 20, 24, 28, 29, 30]
    figure = Figure(figsize=(9, 3.7), layout="constrained")
    titles = {"brady": "An earthquake on fibre (brady)", "opto": "A noisy fibre (opto)"}
    for panel, (name, title) in zip(
        figure.subplots(1, 2, sharey=True), titles.items(), strict=True
    ):
        _row(name, *counts)
        for label, (coding, colour) in CURVES.items():
            snrs = [_from_packets(data, name, coding, count) for count in counts]
            _row(label, *(round(snr) for snr in snrs))
            panel.plot(counts, snrs, color=colour, marker="o", markersize=3, label=label)
        panel.set(title=title, xlabel="packets received, of 30 for 30 sensors", ylabel="SNR, dB")
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
        panel.label_outer()
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    Path("runs").mkdir(exist_ok=True)
    figure.savefig("runs/headline.png", dpi=100)


SECTIONS = {one.__name__: one for one in (table, mesh, curve, lossless, speed, headline)}

if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(SECTIONS):
        sys.exit(__doc__.partition("\n\nLast figures")[0])
    for section in sys.argv[2:] or SECTIONS:
        print()
        SECTIONS[section](Path(sys.argv[1]).absolute())
