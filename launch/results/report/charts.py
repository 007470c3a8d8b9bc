"""The geometry of the report's line and bar charts, in the units of their SVG view boxes."""

from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfcore.arrays import Floats
from gfcore.decoders.base import Status
from launch.results.scoring import Score
from nodes.wire.manifest import ArrayManifest

#: A panel of traces: its width, the height of one lane, and the most lanes that stay legible.
PANEL, LANE, MAX_LANES = 470, 44, 8
#: The bar chart, and the most bars in it.
RANKS_WIDTH, RANKS_HEIGHT, MAX_BARS = 440, 170, 220


def ticks(end: float, width: float) -> list[tuple[float, str]]:
    """Round values from 0 to `end`, each with its place on an axis of `width`."""
    power = 10 ** np.floor(np.log10(end / 6))
    step = next(power * factor for factor in (1, 2, 5, 10) if end / (power * factor) <= 6)
    return [(round(v / end * width, 1), f"{v:g}") for v in np.arange(0, end * 1.000001, step)]


def traces(
    manifest: ArrayManifest, original: NDArray[Any] | None, decoded: Floats, score: Score
) -> dict[str, Any]:
    """Evenly chosen sensors. Both panels of a lane have the same scale."""
    count = len(manifest.traces)
    chosen = np.unique(np.linspace(0, count - 1, min(count, MAX_LANES)).round().astype(int))
    lanes = []
    for index in chosen:
        trace = manifest.traces[index]
        rows = {"decoded": decoded[index] - trace.mean}
        if original is not None:
            rows["original"] = original[index] - trace.mean
        peak = np.nanmax(np.abs(rows.get("original", rows["decoded"])), initial=0) or 1.0
        shades = []
        own = (window for window in score.windows if window.source == trace.id)
        for status, run in groupby(own, key=lambda window: window.status):
            spans = [manifest.span(window.generation) for window in run]
            left, right = (PANEL * s / manifest.samples for s in (spans[0].start, spans[-1].stop))
            shades.append((status, round(left, 1), round(right - left, 1)))
        paths = {panel: _envelope(row / peak) for panel, row in rows.items()}
        lanes.append({"name": trace.node, "paths": paths, "shades": shades})
    return {
        "lanes": lanes,
        "of": count,
        "panels": ["original", "decoded"] if original is not None else ["decoded"],
        "width": PANEL,
        "lane": LANE,
        "ticks": ticks(manifest.duration, PANEL),
    }


def _envelope(samples: Floats) -> str:
    """An SVG path through the least and greatest sample of each column, broken at gaps."""
    starts = np.unique(np.linspace(0, len(samples), PANEL, endpoint=False).astype(int))
    xs = (starts * PANEL / len(samples)).round(1).tolist()
    lows, highs = (
        (np.clip(extreme.reduceat(samples, starts), -1.05, 1.05) * -0.46 * LANE).round(1).tolist()
        for extreme in (np.fmin, np.fmax)
    )
    parts, pen = [], "M"
    for x, low, high in zip(xs, lows, highs, strict=True):
        if low != low:
            pen = "M"
        else:
            parts.append(f"{pen}{x:g} {low:g}V{high:g}")
            pen = "L"
    return "".join(parts)


def ranks(score: Score) -> dict[str, Any]:
    """A bar for each generation, or run of them: its mean rank, coloured by its statuses."""
    manifest = score.manifest
    span = -(-manifest.generations // MAX_BARS)
    count = -(-manifest.generations // span)
    full = max(manifest.sources(cluster, 0) for cluster in range(manifest.cluster_count))
    heights: list[list[int]] = [[] for _ in range(count)]
    for (_, generation), rank in score.ranks.items():
        heights[generation // span].append(rank)
    shares = np.zeros((count, len(Status)))
    columns = {status: column for column, status in enumerate(Status)}
    for window in score.windows:
        shares[window.generation // span, columns[window.status]] += 1
    width = RANKS_WIDTH / count
    bars = [
        {
            "x": round(index * width, 2),
            "height": round(mean / full * RANKS_HEIGHT, 1),
            "status": list(Status)[int(shares[index].argmax())],
            "label": f"generation {index * span}: rank {mean:.3g}",
        }
        for index, values in enumerate(heights)
        if values
        for mean in [float(np.mean(values))]
    ]
    return {
        "bars": bars,
        "bar": round(width * (0.85 if width > 4 else 1), 2),
        "width": RANKS_WIDTH,
        "height": RANKS_HEIGHT,
        "full": full,
        "averaged": span > 1 or manifest.cluster_count > 1,
        "y_ticks": [tick for tick in ticks(full, RANKS_HEIGHT) if "." not in tick[1]],
        "x_ticks": [
            (x + width / span / 2, label)
            for x, label in ticks(manifest.generations, RANKS_WIDTH)
            if "." not in label and x < RANKS_WIDTH
        ],
    }
