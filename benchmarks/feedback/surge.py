"""An earthquake on a link that was sized for the mean, and a partition."""

from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.feedback import steim2
from benchmarks.feedback.playing import Played, play
from broker.links import LinkSpec
from gfcore.arrays import Floats
from launch.scenario.loading import load_scenario

#: Early warning wants a window out within so many seconds of its middle.
ON_TIME = 3.5
#: The bundled scenario's samples in a second, and so in a window.
_RATE = 100
_SEEDS = range(1, 6)


def surge(picture: Path | None) -> None:
    entry = load_scenario("surge").network.links[0]
    assert entry.rate
    runs = [play("surge", {"seed": seed}) for seed in _SEEDS]
    counts, seconds = runs[0].counts, len(runs[0].first)
    # All that the link carried until every sample was there, repairs included.
    relays = [run.traffic.nodes["relay"] for run in runs]
    need = 8 * np.mean([(r.sent_bytes or 0) - (r.report_bytes or 0) for r in relays]) / seconds
    print(f"The link has {entry.rate:,.0f} bit/s: {entry.rate / need:.3f} times the mean need")
    lags, quality = (
        np.array([_lags(run) for run in runs]),
        np.array([r.snr_at_timeout() for r in runs]),
    )
    final = np.array([[r.ready - r.generation - 0.5 for r in run.last] for run in runs])
    print(
        f"layered: {(lags <= ON_TIME).mean():.1%} on time, longest lag {lags.max():.1f} s, "
        f"least SNR {quality.min():.1f} dB, {np.isinf(quality).mean():.0%} lossless at once and "
        f"all after {final.max():.1f} s; every sample equal: {all(run.equal for run in runs)}"
    )
    curves = {"gfmesh, first out": lags[0].max(axis=0), "gfmesh, lossless": final[0]}
    own = 1.1 * 8 * steim2.ideal_bytes(counts, entry.loss) / seconds
    for name, rate in (("the same link", entry.rate), ("a link 10% over its own need", own)):
        spec = LinkSpec(loss=entry.loss, rate=rate)
        trials = {
            setting: np.array([_baseline_lags(counts, spec, seed, *setting) for seed in _SEEDS])
            for setting in product((None, 200, 250, 300), (False, True))
        }
        for newest_first in (False, True):
            ours = (setting for setting in trials if setting[1] == newest_first)
            best = max(ours, key=lambda setting: (trials[setting] <= ON_TIME).mean())
            order = "newest first" if newest_first else "oldest first"
            print(
                f"Steim2 on {name} ({rate:,.0f} bit/s), {order}, flushed at {best[0]}: "
                f"{(trials[best] <= ON_TIME).mean():.1%} on time, "
                f"longest lag {trials[best].max():.1f} s"
            )
        curves[f"Steim2, {name}"] = trials[None, False][0].max(axis=0)
    if picture:
        _draw(picture, counts, curves, quality[0].min(axis=0))


def partition() -> None:
    """Sixty seconds without the relay's link, in 150 s of a made-up array."""
    cut = [{"at": 30.0, "action": "partition", "nodes": "receiver"}, {"at": 90.0, "action": "heal"}]
    scenario = load_scenario("surge").as_data() | {"source": {"synthetic": "field", "end": 150.0}}
    free = play(scenario, {"network.links.0.rate": "none"}).traffic.nodes["relay"].sent_bytes or 0
    for spare in (1.1, 2.0):
        run = play(scenario, {"timeline": cut, "network.links.0.rate": spare * 8 * free / 150})
        after = _lags(run)[:, 89:]
        print(
            f"A link of {spare:g} times the need: {(after <= ON_TIME).mean():.1%} of the windows "
            f"that end at or after the healing are on time, "
            f"at {run.snr_at_timeout()[:, 89:].min():.1f} dB or more; "
            f"the hole is filled {max(r.ready for r in run.last) - 90:.0f} s later; "
            f"every sample equal: {run.equal}"
        )


def _lags(run: Played) -> Floats:
    """(N, generations): from a window's middle until it was first out; infinite if it was lost."""
    out = [
        np.where(np.isnan(r.samples[:, 0]), np.inf, r.ready - r.generation - 0.5) for r in run.first
    ]
    return np.array(out).T


def _baseline_lags(
    counts: Floats, spec: LinkSpec, seed: int, flush: int | None, newest_first: bool
) -> Floats:
    times = steim2.arrivals(counts, _RATE, spec, seed, flush, newest_first)
    windows = times.reshape(len(counts), -1, _RATE).max(axis=2)
    return np.asarray(windows - np.arange(windows.shape[1]) - 0.5)


def _draw(path: Path, counts: Floats, curves: dict[str, Floats], quality: Floats) -> None:
    figure = Figure(figsize=(8, 6), dpi=110, layout="constrained")
    trace, lag, snr = figure.subplots(3, sharex=True, height_ratios=[1, 3, 1.3])
    middles = np.arange(len(quality)) + 0.5
    trace.plot(np.arange(counts.shape[1]) / _RATE, counts[0], "0.3", linewidth=0.4)
    trace.set(ylabel="counts", title="The surge scenario: the slowest of 30 sensors in each second")
    for (name, curve), style in zip(curves.items(), ("C0-", "C0:", "C3-", "C1-"), strict=True):
        lag.plot(middles, curve, style, label=name)
    lag.axhline(ON_TIME, color="0.5", linestyle="--", linewidth=0.8, label=f"{ON_TIME} s")
    lag.set(ylabel="lag from the window's middle (s)", ylim=(0, None))
    lag.legend(loc="upper left")
    lossless = np.isinf(quality)
    snr.plot(middles[~lossless], quality[~lossless], "C0o", markersize=3, label="least SNR")
    snr.plot(middles[lossless], np.full(lossless.sum(), 50), "C2s", markersize=3, label="lossless")
    snr.set(xlabel="time (s)", ylabel="first out (dB)", ylim=(0, 55))
    snr.legend(loc="lower left", ncols=2)
    figure.savefig(path)
