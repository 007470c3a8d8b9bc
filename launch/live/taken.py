"""Which parts of `input/` hold the records that one session took.

Sessions share `input/`, and they overlap in time. Each may judge a record in its own way, or put a
jittering one in another place. So a session lists its byte ranges beside its capture, in rows of
file, start and stop. Files only grow, so the range that a session appends needs just one row, and
no stop until the next session begins. A record that an earlier session wrote has a row of its own.
"""

import csv
import sys
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

#: The stop of a range that reaches to the end of its file.
OPEN = sys.maxsize


def add_ranges(index: Path, name: str, ranges: Iterable[range]) -> None:
    with index.open("a", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(
            (name, each.start, "" if each.stop == OPEN else each.stop) for each in ranges
        )


def read_ranges(index: Path) -> dict[str, list[range]]:
    """By a file's path within `input/`. A row that a power cut has torn is passed over."""
    ranges = defaultdict(list)
    for row in csv.reader(index.read_text(encoding="utf-8", errors="replace").splitlines()):
        if len(row) == 3 and row[1].isdecimal() and (row[2] or "0").isdecimal():
            ranges[row[0]].append(range(int(row[1]), int(row[2] or OPEN)))
    return dict(ranges)


def close_ranges(index: Path, folder: Path) -> None:
    """End a session's ranges where the files in `folder` end now."""
    if not index.is_file():
        return
    (draft := index.with_name(f".{index.name}.partial")).write_text("")
    for name, ranges in read_ranges(index).items():
        size = (folder / name).stat().st_size if (folder / name).is_file() else OPEN
        add_ranges(draft, name, (range(each.start, min(each.stop, size)) for each in ranges))
    draft.replace(index)
