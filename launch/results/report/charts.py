"""The report's charts: status, rank, quality and delay over time, and the signal itself.

Each function returns the data for one macro of figures.html. Positions are percentages of a chart's
width and height, so the browser can stretch a chart to any size.
"""

import base64
import io
import math
from collections.abc import Iterator, Sequence
from itertools import groupby, repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfcore.arrays import Floats, Mask
from launch.results.scoring import history as kept
from launch.results.scoring.history import History
from launch.results.scoring.scored import STATUSES
from launch.results.scoring.sums import decibels

Ticks = list[tuple[float, str]]

#: The columns of a trace's path, and the longest side of a frame's picture.
COLUMNS, MAX_FRAME_SIDE = 640, 480


def ticks(start: float, end: float, most: int = 5, least_step: float = 0.0) -> Ticks:
    """Round values from `start` to `end`, each with its place."""
    rough = max((end - start) / most, least_step)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    steps = range(math.ceil(start / step - 1e-9), math.floor(end / step + 1e-9) + 1)
    return [(round(100 * (n * step - start) / (end - start), 2), f"{n * step:.9g}") for n in steps]


def spells(
    statuses: Floats, edges: Sequence[float], pale: Mask | None = None
) -> list[tuple[str, float, float]]:
    """Runs of like cells as (classes, left, width), with the worst last so that none hides it."""
    cells = np.nan_to_num(statuses, nan=-1).astype(int).tolist()
    runs, column = [], 0
    for cell, run in groupby(
        zip(cells, repeat(False) if pale is None else pale.tolist(), strict=False)
    ):
        first, column = column, column + len(list(run))
        if cell[0] >= 0:
            runs.append((cell, edges[first], round(edges[column] - edges[first], 2)))
    return [
        (STATUSES[status] + " few" * few, left, width)
        for (status, few), left, width in sorted(runs)
    ]


def _edges(history: History) -> list[float]:
    seconds = np.array(history.seconds)
    edges: list[float] = (100 * (seconds - seconds[0]) / np.ptp(seconds)).round(2).tolist()
    return edges


def _time_axis(history: History) -> Ticks:
    return ticks(history.seconds[0], history.seconds[-1])


def status(history: History) -> dict[str, Any]:
    """A band for each source, or group of them. A cell has the worst status of its windows."""
    edges, bands = _edges(history), []
    windows, short = np.split(history.windows.values, 2)
    few = (short > 0) & (short < windows / 2)
    for index, statuses in enumerate(history.worst.values):
        names = history.names[index * history.band : (index + 1) * history.band]
        name = " – ".join(dict.fromkeys((names[0], names[-1])))
        bands.append({"name": name, "spells": spells(statuses, edges, few[index])})
    merged = bool(np.nanmax(windows) > 1)
    return {"bands": bands, "merged": merged, "x_ticks": _time_axis(history)}


def ranks(history: History) -> dict[str, Any]:
    """A bar for each generation, or run of them: its mean rank, coloured by its statuses."""
    sums, edges, full = history.sums.values, _edges(history), history.full_rank
    gap = 0.85 if len(edges) < 100 else 1.0
    bars = [
        {
            "x": edges[column],
            "width": round(gap * (edges[column + 1] - edges[column]), 2),
            "height": round(100 * mean / full, 1),
            "status": STATUSES[counts.argmax()] if counts.any() else "empty",
            "label": f"generation {(history.sums.first + column) * history.sums.step}: "
            f"rank {mean:.3g}",
        }
        for column, mean in enumerate((sums[kept.RANKS] / sums[kept.DECODES]).tolist())
        if mean == mean
        for counts in [sums[kept.COUNTS :, column]]
    ]
    return {
        "bars": bars,
        "full": full,
        "averaged": bool(np.nanmax(sums[kept.DECODES]) > 1),
        "x_ticks": _time_axis(history),
        "y_ticks": ticks(0, full, least_step=1),
    }


def quality(history: History, backfill: bool) -> dict[str, Any] | None:
    """The score over time. What has no error stands at the top."""
    sums = history.sums.values
    errors = {"final": kept.ERROR} | ({"timeout": kept.FIRST_ERROR} if backfill else {})
    series = {
        name: decibels(sums[kept.REFERENCE], sums[row], sums[kept.SAMPLES])
        for name, row in errors.items()
    }
    values = np.concatenate(list(series.values()))
    if not len(finite := values[np.isfinite(values)]):
        return None
    perfect = bool(np.isposinf(values).any())
    low, high = min(0.0, finite.min()), max(10.0, finite.max())
    chart = _lines(history, series, low, high + (high - low) * (0.3 if perfect else 0.05))
    if perfect:
        chart["y_ticks"] = [*(tick for tick in chart["y_ticks"] if tick[0] < 85), (100, "∞")]
    return chart


def delays(history: History) -> dict[str, Any] | None:
    """How long after a window's end it was first out, and when it was final."""
    first, final = history.delays.values
    if np.isnan(final).all():
        return None
    high = max(1.05 * np.nanmax(final), 0.001)
    return _lines(history, {"final": final, "timeout": first}, 0.0, high)


def busy(channel: dict[str, Any]) -> dict[str, Any]:
    """The share of the time for which a frame was on a shared channel, in percent."""
    shares = np.array(channel["busy"])
    edges = np.linspace(0, 100, len(shares) + 1).round(2).tolist()
    return {
        "lines": {"final": "".join(_steps(edges, 100 * (1 - shares)))},
        "x_ticks": ticks(0, len(shares) * channel["step"]),
        "y_ticks": ticks(0, 100),
    }


def _lines(history: History, series: dict[str, Floats], low: float, high: float) -> dict[str, Any]:
    edges = _edges(history)
    return {
        "lines": {
            name: "".join(_steps(edges, 100 * np.clip((high - values) / (high - low), 0, 1)))
            for name, values in series.items()
        },
        "x_ticks": _time_axis(history),
        "y_ticks": ticks(low, high),
    }


def _steps(edges: list[float], heights: Floats) -> Iterator[str]:
    """An SVG path that is level over each column, and broken where there is no value."""
    joined = False
    for column, y in enumerate(heights.round(1).tolist()):
        if y == y:
            yield (f"V{y:g}" if joined else f"M{edges[column]:g} {y:g}") + f"H{edges[column + 1]:g}"
        joined = y == y


def signal(sketch: dict[str, Any]) -> dict[str, Any]:
    """From a medium's sketch to what the macro of its `figure` takes."""
    return sketch | {"traces": _traces, "frames": _frames}[sketch["figure"]](sketch)


def _traces(sketch: dict[str, Any]) -> dict[str, Any]:
    """Both panels of a lane have the same scale."""
    bins = sketch["status"].shape[1]
    starts = np.unique(np.linspace(0, bins, COLUMNS, endpoint=False).astype(int))
    lows = np.fmin.reduceat(sketch["lows"], starts, axis=2)
    highs = np.fmax.reduceat(sketch["highs"], starts, axis=2)
    scored = not np.isnan(lows[0]).all()
    true, decoded = np.fmax.reduce(np.fmax(-lows, highs), axis=2, initial=0)
    edges = np.linspace(0, 100, bins + 1).round(2).tolist()
    panels = {
        panel: [
            {
                "name": name,
                "path": _envelope(lows[index, lane] / peak, highs[index, lane] / peak),
                "spells": spells(sketch["status"][lane], edges) if index else [],
            }
            for lane, name in enumerate(sketch["names"])
            for peak in [true[lane] or decoded[lane] or 1.0]
        ]
        for index, panel in enumerate(("original", "decoded"))
        if index or scored
    }
    return {"panels": panels, "columns": len(starts), "x_ticks": ticks(*sketch["seconds"])}


def _envelope(lows: Floats, highs: Floats) -> str:
    """An SVG path through the least and greatest sample of each column, broken at gaps."""
    tops, bottoms = ((50 - 46 * np.clip(y, -1.05, 1.05)).round().tolist() for y in (highs, lows))
    parts, pen = [], "M"
    for x, (top, bottom) in enumerate(zip(tops, bottoms, strict=True)):
        if top != top:
            pen = "M"
        else:
            parts.append(f"{pen}{x} {bottom:.0f}V{top:.0f}")
            pen = "L"
    return "".join(parts)


def _frames(sketch: dict[str, Any]) -> dict[str, Any]:
    """Each frame beside its original, and with its PSNR."""
    shown = []
    for frame in sketch["frames"]:
        pictures = {
            panel: _url(frame[panel]) for panel in ("original", "decoded") if panel in frame
        }
        caption = f"frame {frame['index']}"
        if "original" in frame:
            error = np.mean((frame["original"].astype(float) - frame["decoded"]) ** 2)
            caption += f": PSNR {10 * np.log10(255**2 / error):.1f} dB" if error else ": no error"
        shown.append({"index": frame["index"], "pictures": pictures, "caption": caption})
    return {"frames": shown}


def _url(pixels: NDArray[Any]) -> str:
    # Only video needs it, and every run would pay for the import.
    from PIL import Image

    image, buffer = Image.fromarray(pixels), io.BytesIO()
    image.thumbnail((MAX_FRAME_SIDE, MAX_FRAME_SIDE))
    image.save(buffer, "PNG")
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
