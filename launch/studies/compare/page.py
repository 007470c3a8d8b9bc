"""A comparison on disk: one page, with its picture and its table beside it; and as text."""

from base64 import b64encode
from collections.abc import Iterator
from dataclasses import fields
from itertools import cycle
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from launch.results.pages import Filters, render_page
from launch.results.tables import write_csv
from launch.results.wording import share
from launch.studies.compare.contenders import Setting, sees_the_future
from launch.studies.compare.search import LOSSLESS_DB, Cell
from launch.studies.compare.verdict import Comparison, Table, assignments, decibels

PAGE = "compare.html"
WITH_FEEDBACK = "With feedback"
#: Colours that the colour-blind can tell apart, each with a marker for print.
STYLES = {
    "layered": ("#0072b2", "o"),
    "dense, adaptive": ("#d55e00", "s"),
    "dense, fixed gain": ("#e69f00", "D"),
    "compressed": ("#009e73", "^"),
    "systematic": ("#cc79a7", "v"),
    "uncoded": ("#666666", "x"),
}
#: For any other schemes, in turn.
FURTHER_STYLES = (("#000000", "P"), ("#56b4e9", "*"), ("#882255", "<"), ("#999933", ">"))


def views(comparison: Comparison) -> dict[str, Table]:
    tables = {"Tuned to each loss": comparison.tuned, "One setting": comparison.usual}
    return {title: table for title, table in tables.items() if table}


def write_page(out: Path, comparison: Comparison, name: str) -> None:
    """Write compare.html, compare.png, compare.csv and feedback.csv into the folder `out`."""
    tables = views(comparison)
    figure = Figure(figsize=(6, 3.4 * len(tables) + 0.6), layout="constrained")
    panels = figure.subplots(len(tables), sharey=True, squeeze=False)[:, 0]
    for panel, (title, table) in zip(panels, tables.items(), strict=True):
        draw(panel, title, table)
    figure.legend(panels[0].lines, comparison.usual, loc="outside lower center", ncols=3)
    figure.savefig(out / "compare.png", dpi=120, bbox_inches="tight")
    _write_cells(out / "compare.csv", tables)
    _write_cells(out / "feedback.csv", _apart(comparison))
    tables |= _apart(comparison)
    filters: Filters = {"decibels": decibels, "inline": inline, "percent": _percent, "mark": _mark}
    picture = b64encode((out / "compare.png").read_bytes()).decode()
    values = {"comparison": comparison, "tables": tables, "picture": picture, "name": name}
    html = render_page("launch.studies.compare", "page.html", filters, **values)
    (out / PAGE).write_text(html, encoding="utf-8")


def _apart(comparison: Comparison) -> dict[str, Table]:
    """The table that is not at equal cost, and so is in no picture."""
    return {WITH_FEEDBACK: {"this scenario": comparison.feedback}} if comparison.feedback else {}


def _write_cells(path: Path, tables: dict[str, Table]) -> None:
    numbers = [field.name for field in fields(Cell) if field.name != "setting"]
    rows = (
        [title, scheme, inline(cell.setting), *(getattr(cell, number) for number in numbers)]
        for title, table in tables.items()
        for scheme, cells in table.items()
        for cell in cells
    )
    write_csv(path, ["table", "scheme", "setting", *numbers], rows)


def draw(panel: Axes, title: str, table: Table) -> None:
    further = cycle(FURTHER_STYLES)
    for name, cells in table.items():
        colour, marker = STYLES.get(name) or next(further)
        points = [cell.loss for cell in cells], [min(cell.snr_db, LOSSLESS_DB) for cell in cells]
        panel.plot(*points, color=colour, marker=marker, label=name)
    lossless = any(cell.snr_db > LOSSLESS_DB for cells in table.values() for cell in cells)
    label = "SNR, dB" + f" (lossless at {LOSSLESS_DB:g})" * lossless
    panel.set(title=title, xlabel="loss", ylabel=label)
    panel.xaxis.set_major_formatter(PercentFormatter(1, 0))
    panel.spines[["top", "right"]].set_visible(False)
    panel.grid(alpha=0.25)


def markdown(title: str, table: Table) -> Iterator[str]:
    """Each cell is the SNR in dB, and the percentage of windows that were bit-exact."""
    losses = [f"{cell.loss:.0%}" for cell in next(iter(table.values()))]
    yield f"| {' | '.join([title, *losses])} |"
    yield "|---" * (len(losses) + 1) + "|"
    for name, cells in table.items():
        yield f"| {' | '.join([name, *map(_figures, cells)])} |"


def summary_text(comparison: Comparison) -> str:
    legend = "SNR in dB / % of windows bit-exact; † has a gain fitted to the whole recording."
    lines, width = [*comparison.delivered(), legend], max(18, *map(len, comparison.usual))
    if comparison.arena.own:
        where = "every link" if comparison.arena.first_loss is None else "the relays' links"
        lines.append(f"The loss is on {where}, and all schemes have the same budget on each hop.")
    if comparison.feedback:
        lines.append("With feedback, senders keep to no budget, so that row is not at equal cost.")
    for title, table in (views(comparison) | _apart(comparison)).items():
        lines += [
            "",
            f"{title:{width + 2}}" + "".join(f"{loss:>11.0%}" for loss in comparison.losses),
        ]
        for name, cells in table.items():
            lines.append(f"  {name:{width}}" + "".join(f"{_figures(cell):>11}" for cell in cells))
    for advice in comparison.advice():
        lines += ["", f"{advice.question}, use {advice.scheme}: {advice.evidence}."]
        lines += [f"  {line}" for line in advice.toml.splitlines()]
    return "\n".join([*lines, *(f"note: {note}" for note in comparison.notes)])


def inline(setting: Setting) -> str:
    return ", ".join(assignments(setting))


def _percent(value: float) -> str:
    return share(value, 0)


def _mark(cell: Cell) -> str:
    return "†" * sees_the_future(cell.setting)


def _figures(cell: Cell) -> str:
    return f"{decibels(cell.snr_db)}{_mark(cell)} / {_percent(cell.bit_exact_share)[:-1]}"
