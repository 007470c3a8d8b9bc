"""A sweep's results as a table of text: a line for each point and receiver."""

from collections import defaultdict
from statistics import fmean
from typing import Any

from launch.results import wording

Rows = list[dict[str, Any]]

#: The most points that are shown.
MAX_LINES = 40


def results_text(axes: list[str], rows: Rows) -> list[str]:
    if not rows:
        return []
    keys = [*axes, "receiver"] if len({row["receiver"] for row in rows}) > 1 else axes
    points: dict[tuple[str, ...], Rows] = defaultdict(list)
    for row in rows:
        points[tuple(str(row[key]) for key in keys)].append(row)
    measure = wording.measure_of(rows[0])
    name = measure.removesuffix("_db").upper()
    table = [[*keys, "seeds", "delivered", "bit-exact", f"{name}, dB (worst to best seed)"]]
    for labels, seeds in list(points.items())[:MAX_LINES]:
        shares = (_mean_share(seeds, key) for key in ("delivered_share", "bit_exact_share"))
        table.append([*labels, str(len(seeds)), *shares, _scores(seeds, measure)])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ["  ".join(map(str.rjust, cells, widths)) for cells in table]
    if len(points) > MAX_LINES:
        lines.append(f"({len(points) - MAX_LINES:,} more in sweep.csv)")
    return [*delivered(rows), *lines]


def delivered(rows: Rows) -> list[str]:
    return wording.delivery_range(_known(rows, "delivered_share"), "by simulation")


def _known(rows: Rows, key: str) -> list[float]:
    return [row[key] for row in rows if row.get(key) is not None]


def _mean_share(rows: Rows, key: str) -> str:
    shares = _known(rows, key)
    return wording.share(fmean(shares) if shares else None)


def _scores(rows: Rows, measure: str) -> str:
    """The range over seeds, since a mean would hide a bad one and has no place for "no error"."""
    scores = [f"{round(score, 1) + 0:.1f}" for score in sorted(_known(rows, measure))]
    scores += ["no error" for row in rows if row[measure] is None and row["mse"] == 0]
    return " to ".join(dict.fromkeys(scores[:1] + scores[-1:])) or "not scored"
