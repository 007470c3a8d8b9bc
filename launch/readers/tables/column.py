"""One column of a table, with what its messages need."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from gfcore.arrays import Floats
from launch.errors import listing, one_line
from launch.readers.errors import loose_suggestion
from launch.readers.tables.table import Table, is_missing, is_number, key
from nodes.errors import SignalError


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

    @cached_property
    def is_text(self) -> bool:
        return not any(map(is_number, self.cells)) and not all(map(is_missing, self.cells))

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


def absent(place: object, setting: str, name: str, names: list[str]) -> SignalError:
    """The error of a key that names no column."""
    return SignalError(
        f'{place}: source.{setting} "{name}" matches nothing{loose_suggestion(name, names)}; '
        f"it has {listing(filter(None, names), 12) or 'no headings'}"
    )


def named_column(columns: list[Column], setting: str, name: str) -> Column:
    for column in columns:
        if name.casefold() in (column.name.casefold(), key(column.name)):
            return column
    raise absent(columns[0].table.path, setting, name, [column.name for column in columns])
