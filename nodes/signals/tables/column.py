"""One column of a table, with what its messages need."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from gfcore.arrays import Floats
from nodes.signals.errors import SignalError, one_line
from nodes.signals.tables.table import Table


@dataclass(frozen=True, eq=False)
class Column:
    table: Table
    #: From 0, in the file.
    place: int
    name: str
    #: What a row of units under the headings says.
    unit: str
    cells: list[str]
    lines: list[int]
    #: The table's decimal mark.
    mark: str = "."

    @property
    def label(self) -> str:
        return f'"{self.name}"' if self.name else f"column {self.place + 1}"

    @property
    def title(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def numbers(self) -> Floats:
        """The values, with NaN for missing ones. Any other cell is refused."""
        return self._numbers

    @cached_property
    def _numbers(self) -> Floats:
        return self.table.numbers(self.lines, self.cells, self.mark)

    def take(self, rows: Sequence[int]) -> Self:
        cells = [self.cells[row] for row in rows]
        return replace(self, cells=cells, lines=[self.lines[row] for row in rows])

    def error(self, row: int, fault: str) -> SignalError:
        return self.table.error(self.lines[row], f'"{one_line(self.cells[row], 40)}" {fault}')
