"""Section V, Figs. 3 and 5: sensors 1, 2 and 30, windows of 300, 10 bits, 2 of 3 equations."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gfcore import make_field, theory
from gfcore.alignment import calibrate
from gfcore.arrays import Floats
from gfcore.decoders.base import Decoder, Equations, Sources
from gfcore.decoders.mle import MleDecoder
from gfcore.decoders.similarity import SimilarityDecoder
from gfcore.digest import Digest
from gfcore.elimination import eliminate
from gfcore.rlnc import draw_independent, encode
from gfcore.sources.quantiser import fit_quantisers
from launch.readers.settings import SourceSettings
from launch.readers.waveforms import read_recording
from launch.studies.paper import plots
from launch.studies.paper.findings import Check, Claim, Finding, Table
from launch.studies.paper.noise import all_of, exceeds
from launch.studies.paper.trials import Seeds, decibels, least_at, quality, reaches

_RECORDING = Path(__file__).parents[2] / "bundled" / "brady"
_BITS, _WINDOW, _RANK = 10, 300, 2
_SENSORS = (1, 2, 30)
#: Metres between the synthetic sensors, and from the source to the first.
_SPACING, _RANGE = 100.0, 1000.0
#: At 100 Hz the first is 4 samples a sensor, which shifting undoes exactly. The second is 3⅓.
_VELOCITIES = {"whole-sample": 2500.0, "fractional": 3000.0}
_MAX_SHIFT = 150
#: The z of Fig. 3.
_SHOWN_Z = 5
#: The SNR that counts as accurate: a tenth of the signal's power in error.
_ACCURATE_DB = 10.0
#: The least loss of SNR that counts as more distortion.
_WORSE_DB = 1.0
_DECODERS = {"similarity": SimilarityDecoder, "mle": MleDecoder}


@dataclass(frozen=True)
class Array:
    """The three sensors, as recorded and as the model of V-A aligns them."""

    name: str
    positions: Floats
    recorded: Floats
    #: (3, T): shifted, with the means removed, and cut to whole windows.
    shifted: Floats
    gains: Floats


def arrays() -> list[Array]:
    """Two synthetic arrays made from one real trace, and the real array."""
    files = {"waveforms": _RECORDING / "brady.mseed", "stations": _RECORDING / "stations.csv"}
    real = read_recording(SourceSettings.model_validate(files))
    trace = real.samples[0] - real.samples[0].mean()
    offsets = _SPACING * np.arange(max(_SENSORS))
    line = np.column_stack([offsets, np.zeros_like(offsets)])
    frequencies = np.fft.rfftfreq(len(trace), 1 / real.rate)
    found = []
    for name, velocity in _VELOCITIES.items():
        delays = np.exp(-2j * np.pi * np.outer(offsets / velocity, frequencies))
        copies = np.fft.irfft(np.fft.rfft(trace) * delays, len(trace))
        spreading = np.sqrt(_RANGE / (_RANGE + offsets))[:, None]
        found.append(_aligned(f"synthetic, {name} delays", line, copies * spreading))
    return [*found, _aligned("real (Brady)", real.positions, real.samples)]


def figure_3(cases: Sequence[Array], seeds: Seeds, repeats: int) -> Finding:
    figure, axes = plots.panels(len(cases), len(_SENSORS), height=1.9)
    rows: list[tuple[object, ...]] = []
    similar, accurate, worst = [], [], []
    for column, array in enumerate(cases):
        runs = _deliver(array, _SHOWN_Z, "similarity", seeds, repeats)
        # Each draw's error, as a share of the sensor's power.
        *close, far = (((runs - array.shifted) ** 2).mean(axis=2) / array.shifted.var(axis=1)).T
        similar.append(_more_correlated(array))
        pair = f"{array.name}: {quality(close[0], 1)} and {quality(close[1], 1)} dB"
        accurate.append(Check(pair, all_of(*(reaches(_ACCURATE_DB, one, 1) for one in close))))
        worse = (exceeds(far, one * 10 ** (_WORSE_DB / 10), paired=True) for one in close)
        worst.append(Check(f"{pair} against {quality(far, 1)} dB", all_of(*worse)))
        start = int(np.abs(array.shifted[0]).argmax()) // _WINDOW * _WINDOW
        for row, sensor in enumerate(_SENSORS):
            sent, got = (x[row, start : start + _WINDOW] for x in (array.shifted, runs[0]))
            panel = axes[row * len(cases) + column]
            panel.plot(got, linewidth=0.7, color=plots.COLOURS["similarity"], label="decoded")
            panel.plot(sent, linewidth=0.9, color="black", label="measured")
            across = "sample" if sensor == _SENSORS[-1] else ""
            plots.label(
                panel, "" if row else array.name, across, "" if column else f"sensor {sensor}"
            )
            rows += [(array.name, sensor, start + i, sent[i], got[i]) for i in range(_WINDOW)]
    return Finding(
        "fig03",
        "Fig. 3",
        "Seismic traces, measured and decoded",
        [
            "The paper's recording is not at hand. The two synthetic arrays are 30 sensors "
            f"{_SPACING:g} m apart, each a delayed copy of one real trace, falling with the root "
            f"of its distance from a source {_RANGE:g} m before the first. The wave runs at "
            + " or ".join(f"{velocity:g} m/s ({name})" for name, velocity in _VELOCITIES.items())
            + ". The real array is the bundled one: 30 fibre-optic channels 5 m apart, from the "
            "PoroTomo experiment at Brady Hot Springs by way of daspy-toolbox.",
            "Sensors 1, 2 and 30 apply the model of V-A, a whole-sample shift and a gain measured "
            f"on the entire record, and code {_BITS} bits in windows of {_WINDOW}. Two of three "
            f"equations arrive, and z = {_SHOWN_Z}. The plot has the window with the largest "
            f"sample; the checks have every window, with {repeats} draws of the coefficients.",
        ],
        plots.as_png(figure, shared_legend=True),
        [Table("fig03", ("array", "sensor", "sample", "measured", "decoded"), rows)],
        [
            Claim(
                "Sensor 1 is more correlated with sensor 2 than with sensor 30.",
                "As recorded, its correlation with sensor 2 is the larger in size. The noise "
                "is found by leaving out one window at a time.",
                similar,
                divisible=True,
            ),
            Claim(
                "Sensors 1 and 2 are recovered quite accurately in GF(2^5).",
                f"Both have an SNR of at least {_ACCURATE_DB:g} dB.",
                accurate,
                divisible=True,
            ),
            Claim(
                "Sensor 30 is recovered with more distortion than they are.",
                f"Its SNR is at least {_WORSE_DB:g} dB below both of theirs.",
                worst,
                divisible=True,
            ),
        ],
    )


def figure_5(cases: Sequence[Array], seeds: Seeds, repeats: int) -> Finding:
    optimum = theory.optimal_discard_bits(_BITS)
    figure, axes = plots.panels(len(cases))
    rows: list[tuple[object, ...]] = []
    checks = []
    for panel, array in zip(axes, cases, strict=True):
        power = float((array.shifted**2).mean())
        errors = {}
        for decoder in _DECODERS:
            runs = (_deliver(array, z, decoder, seeds, repeats) for z in range(_BITS))
            errors[decoder] = np.array([((run - array.shifted) ** 2).mean((1, 2)) for run in runs])
            means = errors[decoder].mean(axis=1).tolist()
            curve = [decibels(error, power**0.5) for error in means]
            style = "x--" if decoder == "mle" else "o-"
            panel.plot(curve, style, color=plots.COLOURS[decoder], label=decoder)
            rows += [(array.name, decoder, z, means[z], curve[z]) for z in range(_BITS)]
        panel.axhline(
            0, color=plots.COLOURS["other"], linestyle=":", label="no better than silence"
        )
        plots.mark_optimum(panel, optimum)
        panel.set_xticks(range(_BITS))
        plots.label(panel, array.name, "discarded bits z", "SNR, dB" if panel is axes[0] else "")
        checks.append(least_at(array.name, errors["similarity"], optimum, power**0.5))
    return Finding(
        "fig05",
        "Fig. 5",
        "The field size, on seismic data",
        [
            f"The set-up of Fig. 3 in GF(2^({_BITS}−z)), over all three sensors. A singular window "
            "is scored as silence. The exhaustive search, which the paper does not run here, has "
            "the same equations."
        ],
        plots.as_png(figure, shared_legend=True),
        [Table("fig05", ("array", "decoder", "z", "mse", "snr_db"), rows)],
        [
            Claim(
                "On seismic data the error is least at z* = 4 or 5.",
                "The paper's decoder has its highest SNR at one of these.",
                checks,
                divisible=True,
            )
        ],
    )


def _more_correlated(array: Array) -> Check:
    """Sensor 1 with 2 against sensor 1 with 30, by the jackknife's pseudo-values over windows."""

    def lead(signals: Floats) -> float:
        near, far = np.abs(np.corrcoef(signals))[0, 1:]
        return float(near - far)

    length = array.recorded.shape[1]
    windows = np.array_split(np.arange(length), length // _WINDOW)
    without = np.array([lead(np.delete(array.recorded, window, axis=1)) for window in windows])
    pseudo_values = len(windows) * lead(array.recorded) - (len(windows) - 1) * without
    near, far = np.asarray(np.corrcoef(array.recorded))[0, 1:]
    evidence = f"{array.name}: {near:.2f} against {far:.2f}"
    return Check(evidence, exceeds(pseudo_values, 0.0, paired=True))


def _aligned(name: str, positions: Floats, signals: Floats) -> Array:
    chosen = np.array(_SENSORS) - 1
    recorded = signals[chosen]
    shifts, gains = calibrate(recorded, _MAX_SHIFT)
    length = (recorded.shape[1] - int(shifts.max())) // _WINDOW * _WINDOW
    shifted = np.array([row[at : at + length] for row, at in zip(recorded, shifts, strict=True)])
    return Array(name, positions[chosen], recorded, shifted - shifted.mean(1, keepdims=True), gains)


def _deliver(array: Array, z: int, name: str, seeds: Seeds, repeats: int) -> Floats:
    """What a receiver makes of the array in each of several runs: (repeats, 3, T)."""
    field, rng = make_field("binary", _BITS - z), seeds("seismic", z)
    quantisers = fit_quantisers(array.shifted, _BITS, z, "peak", array.gains.tolist())
    symbols = np.array(
        [q.quantise(row)[0] for q, row in zip(quantisers, array.shifted, strict=True)]
    )
    centres = np.array([quantiser.locate(0.0) for quantiser in quantisers])
    decoder: Decoder = _DECODERS[name](Sources(array.positions, centres))
    runs = np.empty((repeats, *symbols.shape))
    for run in runs:
        for start in range(0, symbols.shape[1], _WINDOW):
            coefficients = draw_independent(field, rng, _RANK, len(symbols))
            coded = encode(field, coefficients, symbols[:, start : start + _WINDOW])
            equations = Equations.from_basis(eliminate(field, coefficients, coded), Digest())
            run[:, start : start + _WINDOW] = decoder.decode(equations, start // _WINDOW).samples
        run[:] = [q.reconstruct(row) for q, row in zip(quantisers, run, strict=True)]
    return np.nan_to_num(runs)
