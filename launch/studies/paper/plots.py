"""Figures as PNG bytes. Users' names stay out of them, so no font or mathtext can trip."""

import io
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gfcore.arrays import Floats

#: Inches. At `_DPI` this is a little wider than the page's column.
_WIDTH, _DPI = 10.0, 110
#: A decoder has one colour throughout, from a set that colour-blind readers can tell apart.
COLOURS = {
    "similarity": "#0072b2",
    "mle": "#e69f00",
    "model": "#009e73",
    "exact": "#d55e00",
    "other": "#666666",
}


def panels(columns: int, rows: int = 1, height: float = 3.4) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row."""
    figure = Figure(figsize=(_WIDTH, height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
        panel.tick_params(labelsize=9)
    return figure, axes


def label(panel: Axes, title: str, across: str, up: str) -> None:
    panel.set_title(title, fontsize=10)
    panel.set_xlabel(across, fontsize=9)
    panel.set_ylabel(up, fontsize=9)


def mark_optimum(panel: Axes, optimum: tuple[int, int]) -> None:
    """Shade the z* of Property 3."""
    panel.axvspan(optimum[0] - 0.2, optimum[1] + 0.2, color="0.9", zorder=0, label="the paper's z*")


def as_png(figure: Figure, shared_legend: bool = False) -> bytes:
    """Draw the figure, with a legend in each panel or the first panel's below them all."""
    for panel in figure.axes[: 1 if shared_legend else None]:
        handles, labels = panel.get_legend_handles_labels()
        if shared_legend:
            figure.legend(
                handles, labels, loc="outside lower center", ncols=5, fontsize=9, frameon=False
            )
        elif handles:
            panel.legend(fontsize=8)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI)
    return buffer.getvalue()


def frame_sheet(columns: Sequence[str], rows: Sequence[tuple[str, Sequence[Floats]]]) -> bytes:
    """Labelled rows of (height, width) frames in grey levels."""
    shape = np.shape(rows[0][1][0])
    height = _WIDTH / len(columns) * min(max(shape[0] / shape[1], 0.4), 1.5) + 0.1
    figure, axes = panels(len(columns), len(rows), height)
    for row, (name, frames) in enumerate(rows):
        for column, frame in enumerate(frames):
            panel = axes[row * len(columns) + column]
            panel.imshow(frame, cmap="gray", vmin=0, vmax=255, interpolation="nearest")
            panel.set(xticks=[], yticks=[], frame_on=False)
            label(panel, "" if row else columns[column], "", "" if column else name)
    return as_png(figure)
