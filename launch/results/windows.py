"""windows.csv: a row for each receiver, generation and source, written as the run goes."""

import csv
import io
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from gfcore.arrays import Floats
from launch.results.scoring.scored import STATUSES, Scored, per_source
from launch.results.scoring.versions import RECEIVER_DOWN
from launch.results.tables import inert, restored

#: Each column, with the type of its cells. "{}" stands for the name of the medium's score.
COLUMNS: dict[str, Callable[[str], Any]] = {
    "receiver": str,
    "generation": int,
    "source": str,
    "start": str,
    "samples": int,
    "rank": int,
    "status": str,
    "delivered": int,
    "cluster": int,
    "sources": int,
    "delay": float,
    "{}": float,
    "remark": str,
    "cause": str,
    "error_bound": float,
    "layers": int,
    "stated_{}": float,
    "timeout_status": str,
    "timeout_{}": float,
    "final_delay": float,
}
_NAMES = np.array([status.value for status in STATUSES], object)


class WindowTable:
    """The file: rows that are settled, and after them any that may still change."""

    def __init__(self, path: Path, measure: str, size: int = 0) -> None:
        """The first `size` bytes are kept, from a run that is resumed."""
        self._path, self._file = path, path.open("r+b" if size else "wb")
        self._file.seek(size)
        self._file.truncate()
        self._settled = io.StringIO()
        self._writer = csv.writer(self._settled)
        if not size:
            self.add([[column.format(measure) for column in COLUMNS]])
        #: The bytes of settled rows in the file.
        self.size = size
        self.flush()

    def add(self, rows: Iterable[Iterable[object]]) -> None:
        self._writer.writerows(rows)

    def flush(self, provisional: Iterable[Iterable[object]] = ()) -> None:
        """Write the settled rows, and these in place of the earlier provisional ones."""
        settled = self._take()
        self.add(provisional)
        self._file.seek(self.size)
        self._file.write(settled + self._take())
        self._file.truncate()
        self.size += len(settled)

    @property
    def held(self) -> int:
        """Characters that wait to be written."""
        return self._settled.tell()

    def close(self) -> None:
        self._file.close()

    def group(self, receivers: list[str]) -> None:
        """Put each receiver's rows together, in this order."""
        with ExitStack() as stack:
            file = stack.enter_context(self._path.open("r+", newline="", encoding="utf-8"))
            parts = {
                str(inert(name)): stack.enter_context(
                    tempfile.TemporaryFile(
                        "w+", newline="", encoding="utf-8", dir=self._path.parent
                    )
                )
                for name in receivers
            }
            heading, writers = file.readline(), {name: csv.writer(f) for name, f in parts.items()}
            for row in csv.reader(file):
                writers[row[0]].writerow(row)
            file.seek(0)
            file.write(heading)
            for part in parts.values():
                part.seek(0)
                shutil.copyfileobj(part, file)

    def _take(self) -> bytes:
        text = self._settled.getvalue()
        self._settled.seek(0)
        self._settled.truncate()
        return text.encode()


def read_windows(path: Path) -> list[dict[str, Any]]:
    """The rows of a windows.csv, with numbers as numbers, and None where one is missing."""
    kinds = {name.format(m): kind for name, kind in COLUMNS.items() for m in ("snr_db", "psnr_db")}

    def value(column: str, cell: str) -> object:
        kind = kinds.get(column, str)
        return restored(cell) if kind is str else kind(cell) if cell else None

    with path.open(newline="", encoding="utf-8") as file:
        return [{c: value(c, cell) for c, cell in row.items()} for row in csv.DictReader(file)]


def rows(receiver: str, scored: Scored, end: float) -> Iterator[tuple[object, ...]]:
    """`end` is the signal time of the generation's end."""
    count = len(scored.labels)
    shared, improved = [], []
    for cluster in scored.clusters:
        first, best = cluster.versions.first, cluster.versions.best
        down = first.remark == RECEIVER_DOWN
        delay = None if down else round(first.ready - end, 6)
        shared += [(best.rank, best.cluster, len(best.status), delay, inert(best.remark))] * len(
            best.status
        )
        improved.append(cluster.versions.improved - (np.nan if down else end))
    ranks, clusters, sources, delays, remarks = zip(*shared, strict=True)
    ids, starts, samples = zip(*scored.labels, strict=True)
    bounds = _cells(np.concatenate([per_source(r, r.bounds) for r in scored.results]))
    layers = [count for r in scored.results for count in r.layers or [None] * len(r.status)]
    return zip(
        *([inert(receiver)] * count, [scored.index] * count, map(inert, ids), starts, samples),
        *(ranks, _NAMES[scored.best.status], scored.delivered.tolist(), clusters, sources),
        *(delays, _cells(scored.best.decibels.round(3)), remarks, scored.causes, bounds),
        layers,
        _cells(scored.stated_decibels.round(3)),
        _NAMES[scored.first.status],
        _cells(scored.first.decibels.round(3)),
        _cells(np.concatenate(improved).round(6)),
        strict=True,
    )


def _cells(values: Floats) -> list[float | None]:
    return [None if value != value else value for value in values.tolist()]
