"""A sweep's plots: means over seeds, with 95% Student-t intervals, against the first axis."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PLOTS = {
    "delivered_share": "share of samples delivered",
    "bit_exact_share": "share of windows exact or verified",
    "snr_db": "SNR, dB",
    "psnr_db": "PSNR, dB",
    "loudest_snr_db": "SNR of the loudest window, dB",
    "worst_snr_db": "SNR of the worst window, dB",
    "triggers_missed": "STA/LTA triggers missed",
    "triggers_false": "false STA/LTA triggers",
    "mean_rank": "mean rank",
    "median_delay": "median delay, s",
    "sent_bytes": "bytes sent by all nodes",
    "energy": "energy of all radios, J",
    "max_sensor_energy": "energy of the sensor that drew most, J",
    "busy_share": "share of the time for which the channel was busy",
}
_BESIDE_A_SHARE = ("snr_db", "psnr_db")
_MARKERS = "osD^v<>PX"


def interval(values: Sequence[float]) -> tuple[float, float]:
    """The mean, and the half-width of its 95% confidence interval; NaN for a single value."""
    from scipy.special import stdtrit

    count = len(values)
    if count < 2:
        return float(np.mean(values)), float("nan")
    error = np.std(values, ddof=1) / np.sqrt(count)
    return float(np.mean(values)), float(stdtrit(count - 1, 0.975) * error)


def draw(folder: Path, axes: list[str], rows: list[dict[str, Any]]) -> list[str]:
    """Write a PNG for each metric that has values, and return their names."""
    # Not at the top: the workers are forked before anything is drawn, and start sooner without it.
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    measured = [metric for metric in PLOTS if any(row.get(metric) is not None for row in rows)]
    for metric in measured:
        panels = [metric]
        if metric.endswith("_share"):
            # A high share of windows can hide the loss of the one that matters.
            panels += [name for name in _BESIDE_A_SHARE if name in measured]
        with rc_context({"text.parse_math": False}):
            figure = Figure(figsize=(3.5 + 4 * len(panels), 4.5), layout="constrained")
            for number, name in enumerate(panels, 1):
                _plot(figure.add_subplot(1, len(panels), number), name, axes, rows)
            figure.suptitle("Means over seeds, with 95% confidence intervals", fontsize=10)
            figure.savefig(folder / f"{metric}.png", dpi=120)
    return [f"{metric}.png" for metric in measured]


def _plot(plot: "Axes", metric: str, axes: list[str], rows: list[dict[str, Any]]) -> None:
    """The first axis runs across, and each further one multiplies the lines."""
    across, *others = axes or ["receiver"]
    if axes and len({row["receiver"] for row in rows}) > 1:
        others.append("receiver")
    levels = list(dict.fromkeys(row[across] for row in rows))
    numeric = all(type(level) in (int, float) for level in levels)
    lines: dict[str, dict[Any, list[float | None]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        label = ", ".join(f"{key} = {row[key]}" for key in others)
        lines[label][row[across] if numeric else levels.index(row[across])].append(row.get(metric))
    for index, (label, points) in enumerate(lines.items()):
        # A seed with no error has no finite SNR, and a mean of the others would mislead.
        whole = {x: v for x, v in sorted(points.items()) if None not in v}
        stats = np.array([interval(np.array(v).tolist()) for v in whole.values()])
        style = _MARKERS[index % len(_MARKERS)] + "-" * numeric
        means, errors = stats.reshape(-1, 2).T
        plot.errorbar(list(whole), means, errors, fmt=style, capsize=3, label=label)
    if not numeric:
        plot.set_xticks(range(len(levels)), [str(level) for level in levels])
    plot.set(xlabel=across, ylabel=PLOTS[metric])
    plot.grid(alpha=0.3)
    if others:
        plot.legend(fontsize=8)
