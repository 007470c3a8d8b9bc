"""Loss traces on disk."""

import re
from pathlib import Path

from broker.errors import SettingsError
from broker.text import read_lines

_WORD = re.compile(r"""[^\s,;"']+""")
_FLAGS = re.compile(r"([01]+)(?:\.0*)?(?:[eE][+-]?0+)?")
#: A spreadsheet's error values, such as #N/A and #DIV/0!, are no comments.
_COMMENT = re.compile(r"#(?!N/A\b|[A-Z/0]{3,}[!?]).*")
_ONE_COLUMN = "save one link's column alone, with one 0 or 1 on each line"


def read_loss_trace(path: Path | str, notes: list[str] | None = None) -> tuple[bool, ...]:
    """Read a text file of 0 (delivered) and 1 (lost), a digit for each packet.

    Digits may be run together or parted by spaces, commas, semicolons or line ends, and may be
    written as floats (`1.0`). `#` starts a comment. A table of several columns is refused, and a
    file that might be a ragged one adds to `notes`.
    """
    lines = enumerate(read_lines(Path(path), "loss trace"), 1)
    rows = {n: row for n, line in lines if _WORD.search(row := _COMMENT.sub("", line).strip())}
    if not rows:
        raise SettingsError(f"{path}: no packets; write 0 for each one delivered, 1 for each lost")
    layouts = [_layout(row) for row in rows.values()]
    if len(layouts) > 1 and len(set(layouts)) == 1 and (columns := layouts[0][0]) > 1:
        raise SettingsError(
            f"{path} line {min(rows)}: it has {columns} columns, and a trace has one; {_ONE_COLUMN}"
        )
    trace: list[bool] = []
    for number, row in rows.items():
        for word in _WORD.findall(row):
            flags = _FLAGS.fullmatch(word)
            if flags is None:
                raise SettingsError(
                    f"{path} line {number}: {word[:20]!r} is neither 0 (delivered) nor 1 (lost); "
                    "start a heading or comment with #"
                )
            trace.extend(digit == "1" for digit in flags[1])
    if notes is not None and sum(count > 1 for count, _ in layouts) > 1:
        notes.append(
            f"{path} has several values on a line, which are read as one packet after another; "
            f"if they are columns, {_ONE_COLUMN}"
        )
    return tuple(trace)


def _layout(row: str) -> tuple[int, str]:
    """How many values a line has, and the mark that parts them."""
    return len(_WORD.findall(row)), next((mark for mark in ";,\t" if mark in row), " ")
