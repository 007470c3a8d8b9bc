"""The adaptive range: SNR and bit-exact windows at each share, rare failures, and speed.

    python -m benchmarks.adaptive DATA_DIR [SECTION]... [--seeds 5]

DATA_DIR is as for benchmarks.recovery. `table` and `others` play scenarios: a star at 10 bits with
windows of 300, whose receiver keeps as many equations as `rank_share` names. Every array is played
at 100 Hz, which matters only to the triggers. The exit status is 1 if a target is missed.

The last figures are from `table others failures --seeds 1` and from `speed`.

The table gives the SNR in dB on the recordings, at 10 bits and with windows of 300. The network is
a star with a lossless first hop, and `max_rank` is the rank that `rank_share` names. Each cell is
one run, in which every window was `verified`, the first included.

    Field                      Rank, of 30 (of 16)  brady  forge  soda  rutford  opto
    prime                      20 (10)              56.3   48.4   74.4  42.2     38.3
    prime                      15 (8)               44.1   37.9   64.2  24.5     28.2
    prime                      12 (6)               36.3   31.2   57.9  16.0     22.1
    binary                     15 (8)               44.1   37.9   64.2  24.5     28.2
    prime, the loudest window  15 (8)               46.3   56.6   73.7  27.0     42.1
    prime, the worst window    15 (8)               31.4   26.7   28.3  21.9     23.3

On brady, all 62 STA/LTA triggers are found at each rank, and none is false. The nine other arrays
are all `verified` too: at 37.9 to 69.6 dB from two thirds of full rank, 22.7 to 59.5 dB from half,
and 13.4 to 51.4 dB from two fifths. The constants were chosen with these recordings in view, but
success depends on little but the rank. In a trial on 6 to 64 sensors in both fields, none of 2,342
generations failed at the named rank. One rank short, 3 of 124 failed; two short, 29 of 30 failed.

Smooth signals are easier to predict. The next table uses the first 48 s of brady after a
zero-phase, four-pole Butterworth low-pass, in the prime field. Every window was bit-exact. A cell
gives the SNR in dB of the run and of its worst window.

    Corner  Rank 12  Rank 15  Rank 20
    15 Hz   51 / 37  63 / 42  77 / 63
    10 Hz   59 / 46  69 / 55  82 / 68
    5 Hz    61 / 53  80 / 65  92 / 77

One sensor encodes brady at about 890 times real time at 100 Hz, which misses the target of 1,000. A
receiver decodes 15 of 30 at 190 times real time in the prime field, and 150 times in the binary
field. These are medians of five runs, in CPU time on one core of the idle test machine.
"""

import os

# As the command line does, and before NumPy loads.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import sys
import time
from collections.abc import Iterator, Sequence
from itertools import cycle, islice

import numpy as np

import gfmesh
from benchmarks import recovery_data
from benchmarks.measure import Row
from benchmarks.recovery import RATE, Lines, run_sections, verdict
from benchmarks.recovery_curve import BITS, WINDOW
from benchmarks.recovery_data import NAMES, Array
from gfcore import Equations, make_field
from gfcore.arrays import Ints
from gfcore.decoders import model
from gfcore.sources import adaptive
from gfcore.sources.adaptive import AdaptiveDecoder, AdaptiveRange
from launch.studies.tune.trials import coded_windows, dense_rows

#: The least SNR in a prime field, in dB, at each share of full rank, in the order of NAMES.
TARGETS = {
    2 / 3: (44, 40, 48, 25, 29),
    1 / 2: (34, 30, 37, 17, 19),
    2 / 5: (26, 23, 32, 9, 13),
}
LEAST_BIT_EXACT = 0.99
KINDS = "prime", "binary"


def _played(array: Array, kind: str, share: float, seeds: int, least_db: float) -> tuple[str, bool]:
    count = len(array.signals)
    rank = int(share * count)
    keys = {
        "source.rate": RATE,
        "coding": {"range": "adaptive", "field": kind, "bits": BITS, "rank_share": rank / count},
        "network.topology": "star",
        "receiver.max_rank": rank,
        "report.compare": False,
    }
    runs = []
    for seed in range(1, seeds + 1):
        result = gfmesh.simulate(
            keys, {"seed": seed}, waveforms=array.signals, stations=array.positions
        )
        runs += result.summary["receivers"].values()
    recovery = np.mean([run["bit_exact_share"] for run in runs])
    snr, loudest, worst = (
        _pooled([run[key] for run in runs]) for key in ("snr_db", "loudest_snr_db", "worst_snr_db")
    )
    found, missed, false = (
        sum(run[f"triggers_{kind}"] for run in runs) for kind in ("found", "missed", "false")
    )
    holds = bool(recovery >= LEAST_BIT_EXACT and snr >= least_db)
    target = f"≥ {LEAST_BIT_EXACT:.0%}" + (f" and {least_db} dB" if least_db else "")
    cells = (
        f"{kind}, {rank} of {count} | {array.name} | {recovery:.1%} bit-exact",
        f"SNR {snr:.1f} dB ({loudest:.1f} in the loudest window, {worst:.1f} in the worst)",
        f"triggers: {found} found, {missed} missed, {false} false",
        verdict(target, holds),
    )
    return " | ".join(cells), holds


def _pooled(decibels: Sequence[float | str]) -> float:
    """The SNR of several runs' errors together."""
    with np.errstate(divide="ignore"):
        return float(-10 * np.log10(np.mean(10 ** (-np.array(decibels, float) / 10))))


def _table(options: argparse.Namespace) -> Lines:
    arrays = [recovery_data.load(options.data, name) for name in NAMES]
    for share, targets in TARGETS.items():
        for array, least_db in zip(arrays, targets, strict=True):
            yield _played(array, "prime", share, options.seeds, least_db)
    for array in arrays:
        yield _played(array, "binary", 1 / 2, options.seeds, 0)


def _others(options: argparse.Namespace) -> Lines:
    for array in recovery_data.other_arrays(options.data):
        for share in TARGETS:
            yield _played(array, "prime", share, options.seeds, 0)


def _encoded(scale: AdaptiveRange, array: Array) -> Ints:
    """The symbols of every whole window, end to end: (N, windows · L)."""
    starts = range(0, array.signals.shape[1] - WINDOW + 1, WINDOW)
    return np.array(
        [
            np.concatenate([scale.encode(source, row[start : start + WINDOW]) for start in starts])
            for source, row in enumerate(array.signals)
        ]
    )


def _coded(scale: AdaptiveRange, symbols: Ints, rank: int) -> Iterator[Equations]:
    """The windows of `symbols` again and again, with new coefficients each time."""
    draw = dense_rows(scale.field, rank, scale.sources, 1)
    for each in cycle([symbols]):
        yield from coded_windows(scale.field, each, scale.payload_length(WINDOW), draw)


def _failures(options: argparse.Namespace) -> Lines:
    """Enough generations to see rare failures, at the rank that the share names and just below."""
    brady, forge, _, rutford, _ = (recovery_data.load(options.data, name) for name in NAMES)
    rows = np.vstack([array.signals[:, 1500:4500] for array in (brady, rutford, forge)])
    for kind in KINDS:
        for count in (6, 9, 16, 30, 64):
            array = Array.on_a_line("", rows[:count])
            scale = AdaptiveRange(make_field(kind, BITS), 1 / 2, count)
            symbols = _encoded(scale, array)
            decoder = model.ModelDecoder(scale.prior(array.positions))
            cells, shares = [f"{kind}, {count} sensors"], []
            for short, generations in enumerate((3000, 150, 30)):
                rank, generations = scale.rank - short, generations * options.seeds // count + 1
                answers = (decoder.decode(each, 0) for each in _coded(scale, symbols, rank))
                right = sum(answer.status[0].bit_exact for answer in islice(answers, generations))
                cells.append(f"rank {rank}: {right} of {generations}")
                shares.append(right / generations)
            holds = shares[0] >= LEAST_BIT_EXACT
            yield " | ".join([*cells, verdict(f"≥ {LEAST_BIT_EXACT:.0%}", holds)]), holds


def _speed(options: argparse.Namespace) -> Lines:
    brady = recovery_data.load(options.data, "brady")
    count, windows = len(brady.signals), brady.signals.shape[1] // WINDOW
    seconds = windows * WINDOW / RATE
    for kind in KINDS:
        scale = AdaptiveRange(make_field(kind, BITS), 1 / 2, count)
        adaptive.warm_up(scale.field)
        model.warm_up(scale.field)
        encoding, decoding = [], []
        coded = _coded(scale, _encoded(scale, brady), scale.rank)
        for _ in range(options.seeds):
            start = time.process_time()
            _encoded(scale, brady)
            encoding.append(count * seconds / (time.process_time() - start))
            decoder = AdaptiveDecoder(scale, brady.positions, model.ModelDecoder)
            received, start = list(islice(coded, windows)), time.process_time()
            for generation, equations in enumerate(received):
                decoder.decode(equations, generation)
            decoding.append(seconds / (time.process_time() - start))
        for row in (
            Row(f"Encoding one sensor, {kind}", "real time at 100 Hz", encoding, 1000),
            Row(f"Decoding {scale.rank} of {count}, {kind}", "real time at 100 Hz", decoding, 100),
        ):
            yield str(row), row.holds


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.adaptive", description="Measure the adaptive range."
    )
    sections = {"table": _table, "others": _others, "failures": _failures, "speed": _speed}
    return run_sections(parser, sections, arguments)


if __name__ == "__main__":
    sys.exit(main())
