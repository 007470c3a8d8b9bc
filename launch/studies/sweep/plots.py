"""A sweep's plots: means over seeds, with 95% Student-t intervals, against the first axis."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from scipy.special import stdtrit

PLOTS = {
    "bit_exact_share": "share of windows exact or verified",
    "snr_db": "SNR, dB",
    "psnr_db": "PSNR, dB",
    "mean_rank": "mean rank",
    "median_delay": "median delay, s",
    "sent_bytes": "bytes sent by all nodes",
}
_MARKERS = "osD^v<>PX"


def interval(values: Sequence[float]) -> tuple[float, float]:
    """The mean, and the half-width of its 95% confidence interval; NaN for a single value."""
    count = len(values)
    if count < 2:
        return float(np.mean(values)), float("nan")
    error = np.std(values, ddof=1) / np.sqrt(count)
    return float(np.mean(values)), float(stdtrit(count - 1, 0.975) * error)


def draw(folder: Path, axes: list[str], rows: list[dict[str, Any]]) -> None:
    """Write a PNG for each metric that has values. Each further axis multiplies the lines."""
    across, *others = axes or ["receiver"]
    if axes and len({row["receiver"] for row in rows}) > 1:
        others.append("receiver")
    levels = list(dict.fromkeys(row[across] for row in rows))
    numeric = all(type(level) in (int, float) for level in levels)
    for metric, title in PLOTS.items():
        lines: dict[str, dict[Any, list[float | None]]] = defaultdict(lambda: defaultdict(list))
        for row in rows:
            label = ", ".join(f"{key} = {row[key]}" for key in others)
            lines[label][row[across] if numeric else levels.index(row[across])].append(
                row.get(metric)
            )
        if all(row.get(metric) is None for row in rows):
            continue
        with rc_context({"text.parse_math": False}):
            figure = Figure(figsize=(7.5, 4.5), layout="constrained")
            plot = figure.subplots()
            for index, (label, points) in enumerate(lines.items()):
                # A seed with no error has no finite SNR, and a mean of the others would mislead.
                whole = {x: v for x, v in sorted(points.items()) if None not in v}
                stats = np.array([interval(np.array(v).tolist()) for v in whole.values()])
                style = _MARKERS[index % len(_MARKERS)] + "-" * numeric
                means, errors = stats.reshape(-1, 2).T
                plot.errorbar(list(whole), means, errors, fmt=style, capsize=3, label=label)
            if not numeric:
                plot.set_xticks(range(len(levels)), [str(level) for level in levels])
            plot.set(xlabel=across, ylabel=title)
            plot.set_title("Means over seeds, with 95% confidence intervals", fontsize=10)
            plot.grid(alpha=0.3)
            if others:
                plot.legend(fontsize=8)
            figure.savefig(folder / f"{metric}.png", dpi=120)
