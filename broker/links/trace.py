"""Loss traces on disk: text files of 0 (delivered) and 1 (lost), a digit for each packet.

A file is a sequence or a table. In a sequence the digits may be run together, or parted by spaces,
commas, semicolons or line ends. A table has a row for each packet and a column for each listener.
It is told by its headings, or by lines that all have the same number of values. Its other columns,
such as a counter or a time, are left out. In both, a digit may be written as a float (`1.0`), and
`#` starts a comment.
"""

import csv
import re
from itertools import pairwise
from pathlib import Path
from typing import TypeAlias

from broker.errors import SettingsError
from broker.text import read_lines

Trace: TypeAlias = tuple[bool, ...]

_WORD = re.compile(r"""[^\s,;"']+""")
_FLAGS = re.compile(r"([01]+)(?:\.0*)?(?:[eE][+-]?0+)?")
_FLAG = re.compile(r"([01])(?:[.,]0*)?(?:[eE][+-]?0+)?")
_NUMBER = re.compile(r"[-+]?[\d.,]+(?:[eE][+-]?\d+)?")
_MISSING = re.compile(r"-?(nan|inf|infinity|n/?a|null|none|#.*)", re.IGNORECASE)
#: A spreadsheet's error values, such as #N/A and #DIV/0!, are no comments.
_COMMENT = re.compile(r"#(?!N/A\b|[A-Z/0]{3,}[!?]).*")
_SAYS_LOST = re.compile(r"lost|loss|drop", re.IGNORECASE)
#: Under such a heading, 1 most likely means the opposite of lost.
_SAYS_DELIVERED = re.compile(
    r"(?<![a-z])(received|delivered|success|ok|acked|pdr|prr)(?![a-z])", re.IGNORECASE
)


def read_loss_traces(path: Path | str, notes: list[str] | None = None) -> dict[str, Trace]:
    """Each column of losses, by its heading or else its number. Doubts are added to `notes`."""
    lines = enumerate(read_lines(Path(path), "loss trace"), 1)
    rows = {n: row for n, line in lines if _WORD.search(row := _COMMENT.sub("", line).strip(" "))}
    if not rows:
        raise SettingsError(f"{path}: no packets; write 0 for each one delivered, 1 for each lost")
    if "{" in next(iter(rows.values()))[:3]:
        raise SettingsError(
            f"{path} begins like a .k7 connectivity file, which describes a whole network; name it "
            'in network.trace, and set network.topology = "k7"'
        )
    notes = [] if notes is None else notes
    marks = {number: _mark(row) for number, row in rows.items()}
    mark = marks[max(rows)]
    above = _headings(list(rows.values()), mark)
    body = dict(list(rows.items())[len(above) :])
    if len(above) > 1:
        notes.append(f"{path}: all before line {min(body)} is taken for titles and headings")
    layouts = [(len(_WORD.findall(row)), marks[number]) for number, row in body.items()]
    several = sum(count > 1 for count, _ in layouts)
    headings = max(above, key=lambda cells: sum(map(bool, cells)), default=[])
    # A title of several words is no row of headings, unless the values stand in as many columns.
    headed = several and len(headings) > 1 and (mark != " " or len(headings) == layouts[0][0])
    if headed or (several > 1 and len(set(layouts)) == 1):
        columns = _columns(path, headings, body, mark)
        headings = list(columns)
    else:
        if several > 1:
            notes.append(
                f"{path} has several values on a line, which are read as one packet after another; "
                "if they are columns, give them headings"
            )
        columns = {" ".join(above[-1] if above else ()).strip() or "1": _sequence(path, body)}
        # A row of units may stand between the heading and the values.
        headings = [" ".join(cell for cells in above for cell in cells).strip()]
    for heading in headings:
        if _SAYS_DELIVERED.search(heading) and not _SAYS_LOST.search(heading):
            raise SettingsError(
                f'{path}: the heading "{heading}" suggests that 1 means delivered, and in a trace '
                '1 means lost; swap 0 and 1 if so, and put "lost" in the heading'
            )
    return columns


def _mark(row: str) -> str:
    """What parts the values of a line."""
    return next((mark for mark in ";\t," if mark in row), " ")


def split_cells(row: str, mark: str) -> list[str]:
    """The values of one line. A stray quote does not reach into the next."""
    row = " ".join(row.split()) if mark == " " else row
    # The csv module limits a field's length, and a sequence may be one long word.
    cells = (
        next(csv.reader([row], delimiter=mark, skipinitialspace=True))
        if '"' in row[:1000]
        else row.split(mark)
    )
    return [cell.strip().strip("'") for cell in cells]


def _headings(lines: list[str], mark: str) -> list[list[str]]:
    """The cells of the lines before the first packet: titles, headings and units."""
    found: list[list[str]] = []
    for line, following in pairwise(lines):
        cells, below = split_cells(line, mark), split_cells(following, mark)
        words = [word for word in _WORD.findall(line) if not _NUMBER.fullmatch(word)]
        if not words or any(map(_MISSING.fullmatch, words)):
            break
        # Listeners may be numbered, as in "time,0,1". Such a line has a word above a number.
        numbered = len(set(cells)) == len(cells) and all(len(f) < len(cells) for f in found)
        above = zip(cells, below, strict=False)
        numbered &= any(cell in words and _NUMBER.fullmatch(value) for cell, value in above)
        if any(map(_FLAG.fullmatch, cells)) and not numbered:
            break
        found.append(cells)
    return found


def _sequence(path: Path | str, rows: dict[int, str]) -> Trace:
    trace: list[bool] = []
    for number, row in rows.items():
        for word in _WORD.findall(row):
            if (flags := _FLAGS.fullmatch(word)) is None:
                raise _not_a_flag(f"{path} line {number}", word)
            trace.extend(digit == "1" for digit in flags[1])
    return tuple(trace)


def _columns(
    path: Path | str, headings: list[str], rows: dict[int, str], mark: str
) -> dict[str, Trace]:
    table = {number: split_cells(row, mark) for number, row in rows.items()}
    width = len(next(iter(table.values())))
    for number, cells in table.items():
        if len(cells) != width:
            raise SettingsError(
                f"{path} line {number}: it has {len(cells)} values, and line {min(table)} has "
                f"{width}; give every packet a value in each column"
            )
    if len(headings) < width:
        # R writes no heading above its row names. Any shorter line is a title.
        headings = ["", *headings] if 1 < len(headings) == width - 1 else [""] * width
    names = [heading or str(number) for number, heading in enumerate(headings[:width], 1)]
    cells_of = list(zip(names, zip(*table.values(), strict=True), strict=True))
    candidates = [(name, cells) for name, cells in cells_of if _holds_flags(cells)]
    # Where some headings say "lost", other columns of 0 and 1 are something else.
    chosen = [(name, cells) for name, cells in candidates if _SAYS_LOST.search(name)] or candidates
    if not chosen:
        raise SettingsError(
            f"{path} line {min(table)}: none of its {width} columns holds 0 (delivered) and "
            "1 (lost); give each listener such a column"
        )
    columns: dict[str, Trace] = {}
    for name, column in chosen:
        if name in columns:
            raise SettingsError(f'{path}: two columns are headed "{name}"; rename one')
        for number, cell in zip(table, column, strict=True):
            if not _FLAG.fullmatch(cell):
                raise _not_a_flag(f'{path} line {number}, column "{name}"', cell)
        columns[name] = tuple(cell[0] == "1" for cell in column)
    return columns


def _holds_flags(cells: tuple[str, ...]) -> bool:
    """Whether a column is meant for losses, so that a stray value in it is an error."""
    filled = [cell for cell in cells if cell]
    counter = len(set(filled)) == len(filled) > 2 and all(map(_NUMBER.fullmatch, filled))
    return not counter and 2 * sum(bool(_FLAG.fullmatch(cell)) for cell in filled) > len(filled)


def _not_a_flag(place: str, word: str) -> SettingsError:
    return SettingsError(
        f"{place}: {word[:20]!r} is neither 0 (delivered) nor 1 (lost); correct it, or start a "
        "comment with #"
    )
