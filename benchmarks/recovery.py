"""The model decoder: recovery below full rank, safety, the quality of estimates, and speed.

    python -m benchmarks.recovery DATA_DIR [SECTION]... [--seeds 5] [--picture FILE]

DATA_DIR holds brady/, forge/, soda/, rutford/ and opto/, each with NAME.mseed and, but for opto,
stations.csv; and soda/shot.sg2.
Every run starts with no history, and has windows of 300 and K dense random rows in each.
The exit status is 1 if a target is missed.

The last figures are from `foresight table others safety speed`, which takes about five minutes.
They rest on a gain that is fitted to the coming peak.

A cell gives the share of bit-exact windows, the first included, and the SNR in dB over all windows.
It pools five runs on one of the recordings, at 10 bits and with windows of 300. Each generation has
K dense random rows, as a star with a lossless first hop and `max_rank = K` delivers. Wherever the
share is under 100% the event is lost: the loudest generation's SNR is 0 dB.

    Field   Rank, of 30 (of 16)  brady       forge       soda        rutford     opto
    prime   20 (10)              100%, 41.5  100%, 40.5  100%, 48.8  85%, 5.3    76%, 2.1
    prime   18 (9)               100%, 41.5  100%, 40.5  100%, 48.8  0%, 0.0     5%, 0.1
    prime   15 (8)               100%, 41.5  100%, 40.5  100%, 48.8  0%, 0.0     0%, 0.0
    binary  24 (12)              100%, 41.5  100%, 40.5  100%, 48.8  100%, 33.9  100%, 40.3
    binary  20 (10)              100%, 41.5  100%, 40.5  100%, 48.8  84%, 5.1    39%, 0.6

- prime, bits as `tune` recommends, at rank 15 (8): brady 12 bits: 100%, 53.6; forge 10 bits: 100%,
  40.5; soda 14 bits: 100%, 72.9; rutford 6 bits: 96%, 5.3; opto 6 bits: 100%, 16.2.
- prime, `"counts"` at 24 bits, at rank 20 (10): brady not integers; forge 100%, lossless; soda
  100%, lossless; rutford 100%, lossless; opto not measured.

The Montserrat record is also lossless at 14 of 21. The nine other arrays are all 100% bit-exact at
10 bits, at 40 to 53 dB, from two thirds of full rank in a prime field and four fifths in a binary
one.

The table gives multiples of real time at 100 Hz for the decoder alone, its first generation
included. They are medians of five runs, in CPU time on one core of the test machine while the other
was busy. The first use also compiles the kernels, in 10 to 20 seconds.

    Case                                                        Prime  Binary
    brady, 20 of 30                                             222×   166×
    Every window fails: noise, 20 of 30                         23×    28×
    Every window fails: forge, 13 (prime) or 15 (binary) of 30  23×    23×
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from benchmarks import recovery_curve, recovery_data, recovery_safety
from benchmarks.measure import Row
from benchmarks.recovery_curve import BITS, WINDOW
from benchmarks.recovery_data import NAMES, Array
from gfcore import make_field
from gfcore.decoders.model import ModelDecoder, warm_up
from gfcore.sources.quantiser import Range
from launch.results.scoring import Distortion
from launch.studies.tune import tune
from launch.studies.tune.trials import (
    Quantised,
    coded_windows,
    dense_rows,
    loudest_window,
    run_trial,
)

#: Speeds are multiples of real time at this sampling rate.
RATE = 100.0

#: The recordings whose event the equations carry at 10 bits. Only they have targets.
_CARRIED = NAMES[:3]
#: The field, the share of full rank, and the share of source-windows that must be bit-exact.
_CASES = (
    ("prime", 2 / 3, 0.98),
    ("prime", 3 / 5, 0.9),
    ("prime", 1 / 2, None),
    ("binary", 4 / 5, 0.9),
    ("binary", 2 / 3, None),
)

#: A line to print, and whether its target holds.
Lines = Iterator[tuple[str, bool]]


def time_decoder(
    sources: int, rank: int, *, kind: str = "prime", array: Array | None = None, rounds: int = 5
) -> tuple[list[float], float]:
    """Time the decoder alone, in CPU time, on `array` or else a made-up wavefield.

    Returns each round's speed as a multiple of real time at 100 Hz, cold start included, and the
    share of source-windows that were bit-exact.
    """
    array = array or recovery_data.wavefield(sources, 20 * WINDOW)
    field = make_field(kind, BITS)
    coded = Quantised(array.signals[:sources], array.positions[:sources], BITS)
    warm_up(field)
    speeds, recovered = [], []
    for seed in range(rounds):
        draw = dense_rows(field, rank, sources, seed)
        windows = list(coded_windows(field, coded.symbols, WINDOW, draw))
        decoder, start = ModelDecoder(coded.sources), time.process_time()
        results = [decoder.decode(window, generation) for generation, window in enumerate(windows)]
        speeds.append(coded.symbols.shape[1] / RATE / (time.process_time() - start))
        recovered += [status.bit_exact for result in results for status in result.status]
    return speeds, float(np.mean(recovered))


def speed_row(
    sources: int, rank: int, target: float | None, kind: str = "prime", array: Array | None = None
) -> Row:
    """`time_decoder` as a row of the benchmark table."""
    speeds, recovery = time_decoder(sources, rank, kind=kind, array=array)
    work = f"Model decoder, {kind}, {rank} of {sources}, {array.name if array else 'wavefield'}"
    return Row(work, "real time at 100 Hz", speeds, target, detail=f"{recovery:.0%} bit-exact")


def _recovery(
    array: Array,
    kind: str,
    rank: int,
    seeds: int,
    least: float | None,
    setting: tuple[int, int, Range] = (BITS, 0, "peak"),
    least_db: float = -np.inf,
) -> tuple[str, bool]:
    bits, discard_bits, scale = setting
    coded = Quantised(array.signals, array.positions, *setting)
    field, count = make_field(kind, bits - discard_bits), len(array.signals)
    bit_exact, distortion, event = [], Distortion(), Distortion()
    loudest = loudest_window(array.signals, WINDOW)
    # Seeds from 1 up, so that none repeats a draw that `tune` made.
    for seed in range(1, seeds + 1):
        draw = dense_rows(field, rank, count, seed)
        trial = run_trial(field, coded.symbols, coded.sources, WINDOW, draw)
        bit_exact.append(trial.bit_exact)
        distortion.add(coded.distortion(trial.samples))
        event.add(coded.distortion(trial.samples, loudest))
    recovery, first = np.mean(bit_exact), np.mean(np.array(bit_exact)[:, :, 0])
    decibels = distortion.decibels or 0.0
    holds = least is None or bool(recovery >= least and decibels >= least_db)
    cells = [
        f"{kind}, {scale}, {bits} bits less {discard_bits}, {rank} of {count}",
        array.name,
        f"{recovery:.1%} bit-exact ({first:.0%} in the first window)",
        f"SNR {decibels:.1f} dB ({event.decibels or 0.0:.1f} in the loudest window)",
    ]
    return " | ".join(cells + ([] if least is None else [verdict(f"≥ {least:.0%}", holds)])), holds


def verdict(target: str, holds: bool) -> str:
    return f"target {target}: {'holds' if holds else 'MISSED'}"


def _main_arrays(options: argparse.Namespace) -> list[Array]:
    return [recovery_data.load(options.data, name) for name in NAMES]


def _table(options: argparse.Namespace) -> Lines:
    arrays, seeds = _main_arrays(options), options.seeds
    for kind, share, least in _CASES:
        for array in arrays:
            rank, target = (
                int(share * len(array.signals)),
                least if array.name in _CARRIED else None,
            )
            yield _recovery(array, kind, rank, seeds, target)
    for array in arrays:
        rank = len(array.signals) // 2
        best = tune(
            array.signals, array.positions, field="prime", window=WINDOW, rank=rank, bits=BITS
        ).recommended
        target = 0.9 if array.name in _CARRIED else None
        line, holds = _recovery(
            array, "prime", rank, seeds, target, (best.bits, best.discard_bits, "peak"), 15
        )
        yield f"tuned: {line}", holds
    for array in (recovery_data.montserrat(), *map(recovery_data.in_counts, arrays[1:4])):
        yield _recovery(array, "prime", 2 * len(array.signals) // 3, seeds, 0.95, (24, 0, "counts"))


def _foresight(options: argparse.Namespace) -> Lines:
    """The demo's first 6 s, with a gain fitted to the whole recording and to those seconds."""
    brady, start = recovery_data.load(options.data, "brady"), slice(2 * WINDOW)
    field = make_field("prime", BITS)
    for name, signals in (("all 50 s", brady.signals), ("those 6 s", brady.signals[:, start])):
        coded = Quantised(signals, brady.positions, BITS, times=start)
        trial = run_trial(field, coded.symbols, coded.sources, WINDOW, dense_rows(field, 20, 30, 1))
        share, decibels = trial.bit_exact.mean(), coded.distortion(trial.samples).decibels
        yield f"gain fitted to {name} | {share:.0%} bit-exact | SNR {decibels:.1f} dB", True


def _others(options: argparse.Namespace) -> Lines:
    for array in recovery_data.other_arrays(options.data):
        count = len(array.signals)
        yield _recovery(array, "prime", 2 * count // 3, options.seeds, None)
        yield _recovery(array, "binary", 4 * count // 5, options.seeds, None)


def _safety(options: argparse.Namespace) -> Lines:
    for kind in recovery_safety.KINDS:
        tally = recovery_safety.check(kind, source_windows=1500)
        statuses = ", ".join(f"{n} {status}" for status, n in sorted(tally.statuses.items()))
        counted = f"{tally.wrong} wrong in {tally.statuses.total()} source-windows ({statuses})"
        yield f"{kind} | {counted} | {verdict('0', not tally.wrong)}", not tally.wrong


def _ranks(options: argparse.Namespace) -> Lines:
    arrays, curves = _main_arrays(options), {}
    for array in arrays:
        least = recovery_curve.bounds(array)
        yield (
            f"{array.name} | entropy bound: rank {least.mean():.1f}, {least.max():.1f} at most",
            True,
        )
        for coding in ("prime", "binary", "uncoded"):
            curve = curves[array.name, coding] = recovery_curve.sweep(array, coding, options.seeds)
            if coding != "uncoded":
                points = enumerate(zip(curve.recovery, curve.snr_db, strict=True), 1)
                rising = ", ".join(
                    f"{rank}: {share:.0%} ({decibels:.0f} dB)"
                    for rank, (share, decibels) in points
                    if 0 < share < 0.9999
                )
                whole = np.flatnonzero(curve.recovery < 0.9999).max(initial=-1) + 2
                rest = f"all from {whole} ({curve.snr_db[-1]:.0f} dB)"
                yield f"{array.name}, {coding} | bit-exact at rank {rising}; {rest}", True
            worst, best = np.nanmin(curve.gain_db), np.nanmax(curve.gain_db)
            gains = f"estimates beat the mean by {worst:+.2f} to {best:+.2f} dB, over the ranks"
            holds = bool(worst >= -0.5)
            yield f"{array.name}, {coding} | {gains} | {verdict('≥ −0.5', holds)}", holds
    recovery_curve.draw(arrays, curves, options.picture)
    yield f"The curve: {options.picture}", True


def _speed(options: argparse.Namespace) -> Lines:
    brady, forge, *_ = _main_arrays(options)
    noise = Array.on_a_line("noise", np.random.default_rng(0).uniform(size=(30, 10 * WINDOW)))
    # Just below the threshold cold starts begin and lead nowhere: the slowest way to fail.
    near = Array(forge.name, forge.signals[:, : 10 * WINDOW], forge.positions)
    cases: list[tuple[int, int, float | None, str, Array | None]] = [
        (10, 7, None, "prime", None),
        (30, 20, 100, "prime", None),
        (60, 40, 20, "prime", None),
    ]
    for kind in ("prime", "binary"):
        cases += [(30, 20, 100, kind, brady), (30, 20, 10, kind, noise)]
    for case in (*cases, (30, 13, 10, "prime", near), (30, 15, 10, "binary", near)):
        row = speed_row(*case)
        yield str(row), row.holds


_SECTIONS: dict[str, Callable[[argparse.Namespace], Lines]] = {
    "table": _table,
    "foresight": _foresight,
    "others": _others,
    "safety": _safety,
    "speed": _speed,
    "ranks": _ranks,
}


def run_sections(
    parser: argparse.ArgumentParser,
    sections: Mapping[str, Callable[[argparse.Namespace], Lines]],
    arguments: Sequence[str] | None,
) -> int:
    """Print the lines of the `sections` that `arguments` name. Returns 1 if a target is missed."""
    parser.add_argument("data", type=Path, help=f"the folder that holds {', '.join(NAMES)}")
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(sections)}; all by default")
    parser.add_argument("--seeds", type=int, default=5, help="runs of each case")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.sections if name not in sections]:
        parser.error(f'no section "{unknown[0]}"; choose from {", ".join(sections)}')
    if absent := [name for name in NAMES if not (options.data / name).is_dir()]:
        parser.error(f"{options.data} has no folder {absent[0]}; see docs/recordings.md")
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    missed = False
    for name in options.sections or sections:
        print(f"\n{name}")
        for line, holds in sections[name](options):
            print(f"  {line}", flush=True)
            missed |= not holds
    return int(missed)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.recovery", description="Measure the model decoder."
    )
    parser.add_argument("--picture", type=Path, default=Path("recovery.png"), help="the curve")
    return run_sections(parser, _SECTIONS, arguments)


if __name__ == "__main__":
    sys.exit(main())
