"""The report's view of the signal itself: traces, or frames."""

import base64
import io
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfcore.arrays import Floats
from launch.results.report.charts import spells, ticks

#: The columns of a trace's path, and the longest side of a frame's picture.
COLUMNS, MAX_FRAME_SIDE = 640, 480


def draw(sketch: dict[str, Any]) -> dict[str, Any]:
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
