"""The report's bitmaps, as data URLs."""

import base64
import io
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageColor

from gfcore.decoders.base import Status
from launch.results.report.charts import RANKS_WIDTH, ticks
from launch.results.scoring import Score
from nodes.wire.manifest import ArrayManifest

#: From the Okabe-Ito palette, which colour-blind readers can tell apart.
COLOURS = {
    Status.EXACT: "#0072b2",
    Status.VERIFIED: "#009e73",
    Status.ESTIMATED: "#e69f00",
    Status.LOST: "#555555",
}
MAX_FRAMES, MAX_FRAME_SIDE, MAX_LABELS = 5, 480, 10


def status_grid(score: Score) -> dict[str, Any]:
    """A pixel for each window: sensors by generations, or patches by frames."""
    manifest = score.manifest
    if isinstance(manifest, ArrayManifest):
        rows = {trace.id: index for index, trace in enumerate(manifest.traces)}
        cells = [(rows.get(window.source, 0), window.generation) for window in score.windows]
        names, columns = [trace.node for trace in manifest.traces], manifest.generations
    else:
        cells = [
            (w.cluster, int(w.source.removeprefix("frame").split(".")[0])) for w in score.windows
        ]
        names, columns = [f"patch {c}" for c in range(manifest.cluster_count)], manifest.samples
    palette = {status: ImageColor.getrgb(colour) for status, colour in COLOURS.items()}
    pixels = np.full((len(names), columns, 3), 255, np.uint8)
    pixels[tuple(np.array(cells).T)] = [palette[window.status] for window in score.windows]
    every = -(-len(names) // MAX_LABELS)
    return {
        "url": _data_url(Image.fromarray(pixels)),
        "labels": [((row + 0.5) / len(names), names[row]) for row in range(0, len(names), every)],
        "axis": "generation" if isinstance(manifest, ArrayManifest) else "frame",
        "x_ticks": [
            (x + RANKS_WIDTH / columns / 2, label)
            for x, label in ticks(columns, RANKS_WIDTH)
            if "." not in label and x < RANKS_WIDTH
        ],
    }


def frames(original: NDArray[Any] | None, decoded: NDArray[Any]) -> list[dict[str, Any]]:
    """Evenly chosen frames, each beside its original and with its PSNR."""
    shown = []
    for index in np.unique(np.linspace(0, len(decoded) - 1, MAX_FRAMES).round().astype(int)):
        frame: dict[str, Any] = {"index": index, "decoded": _frame_url(decoded[index])}
        if original is not None:
            error = np.mean((original[index].astype(float) - decoded[index]) ** 2)
            frame["original"] = _frame_url(original[index])
            frame["psnr"] = f"PSNR {10 * np.log10(255**2 / error):.1f} dB" if error else "no error"
        shown.append(frame)
    return shown


def _frame_url(pixels: NDArray[Any]) -> str:
    image = Image.fromarray(pixels)
    image.thumbnail((MAX_FRAME_SIDE, MAX_FRAME_SIDE))
    return _data_url(image)


def _data_url(image: Image.Image) -> str:
    buffer = io.BytesIO()
    image.save(buffer, "PNG")
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
