"""Tables of cells, before they have any meaning.

CSV is read as spreadsheets save it: with any delimiter, either decimal mark, padding and stray
rows. Each sheet of an `.xlsx` workbook becomes the table that it would be saved as. A `Column` is
one column of a table, with what messages about it need.
"""

import csv
import io
import math
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, time, timedelta
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from gfcore.arrays import Floats
from launch.errors import listing, one_line
from launch.readers.access import MAX_TEXT_BYTES, blamed_on, loose_suggestion, read_text
from launch.readers.settings import SourceSettings
from nodes.errors import SignalError

# Earlier ones win a tie, as the later ones also turn up inside cells. " " is any run of blanks.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_SNIFFED_LINES = 200
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_MINUS = {ord("−"): "-", ord("–"): "-"}
_MISSING = frozenset(("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "--", "<na>"))
#: Where the words of `TimeMs`, `GPSTime` and `timems` meet.
_JOINT = re.compile(
    r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})|(?i:(?<=time|tamp)(?=[mun]s\b|sec|utc))"
)
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '’][0-9]{{3}})+)(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+)(?:[eEdD][+-]?[0-9]+)?"
    )
    for mark, group in (".,", ",.")
}
_PLAIN = {
    ".": str.maketrans("dD", "ee", ", '’"),
    ",": str.maketrans("dD,", "ee.", ". '’"),
}

#: A sheet's XML takes about this many times the bytes of its CSV.
_XML_BYTES = 4


class Row(NamedTuple):
    """The trimmed cells of a line, counted from 1."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Table:
    """Every row of a file, the empty ones included."""

    path: Path
    rows: list[Row]
    delimiter: str
    #: The last line has no line end, so it may have been cut short.
    unfinished: bool = False

    def error(self, line: int, message: str) -> SignalError:
        return SignalError(f"{self.path} line {line}: {message}")

    def decimal_mark(
        self, cells: Iterable[tuple[int, str]], stated: str | None, thousands: bool = True
    ) -> str:
        """The decimal mark of (line, text) cells. Without `thousands`, no number reaches 1,000."""
        if stated:
            return stated
        doubtful = None
        for line, text in cells:
            if "." in text or "," in text:
                marks = [mark for mark in ".," if _NUMBER[mark].fullmatch(text.translate(_MINUS))]
                if len(marks) == 1:
                    return marks[0]
                if marks and not doubtful:
                    doubtful = line, text
        if doubtful is None:
            return "."
        line, text = doubtful
        mark = "." if "." in text else ","
        # Where the comma is the decimal mark, cells are not separated by commas or blanks.
        if not thousands or (mark == "." and self.delimiter in ", |"):
            return mark
        raise self.error(
            line,
            f'"{text}" could be {text.replace(",", ".")} or {text.replace(mark, "")}; '
            'set source.decimal = "." or ","',
        )

    def numbers(self, lines: list[int], cells: list[str], mark: str) -> Floats:
        """A column's values."""
        if mark == "." and "_" not in "".join(cells):
            with suppress(ValueError):
                return np.array(list(map(float, cells)))
        return np.array([self.number(*pair, mark) for pair in zip(lines, cells, strict=True)])

    def number(self, line: int, text: str, mark: str) -> float:
        """A cell's value; NaN if it is empty or says that it is missing."""
        text = text.translate(_MINUS)
        if _NUMBER[mark].fullmatch(text):
            return float(text.translate(_PLAIN[mark]))
        if is_missing(text):
            return math.nan
        if is_number(text):
            raise self.error(
                line,
                f'"{one_line(text, 40)}" is not a number with the decimal mark "{mark}"; use one '
                "mark throughout, and check source.decimal",
            )
        raise self.error(
            line, f'"{one_line(text, 40)}" is not a number; correct it, or remove its row or column'
        )


def is_number(text: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return any(pattern.fullmatch(text.translate(_MINUS)) for pattern in _NUMBER.values())


def is_missing(text: str) -> bool:
    """Whether a cell stands for no value."""
    return text.casefold() in _MISSING or bool(_INFINITE.fullmatch(text))


def heading(text: str) -> tuple[str, str]:
    """A column's name and unit, lower case: `"Easting (km)"` gives `("easting", "km")`."""
    match = re.fullmatch(r"(.*?)(?:[(\[/](.*?)[)\]]?)?", text.casefold().replace("\n", " "))
    name, unit = match.groups("") if match else (text, "")
    return " ".join(re.findall(r"[^\W_]+", name)), unit.strip()


def words(text: str) -> list[str]:
    """The words of a heading, lower case: `"TimeMs [UTC]"` gives time, ms and utc."""
    return re.findall(r"[^\W_]+", _JOINT.sub(" ", text).casefold())


def name_words(text: str) -> list[str]:
    """The words of a heading, less a unit in brackets or after a slash."""
    return heading(_JOINT.sub(" ", text))[0].split()


def key(name: str) -> str:
    """A heading without its unit, case and punctuation."""
    return " ".join(name_words(name))


def names_in(text: str) -> frozenset[str]:
    """The keys in a list such as `"fs,sample_rate"`."""
    return frozenset(text.replace("_", " ").split(","))


def tidied(text: str) -> str:
    """The text without invisible characters, and with one kind of blank."""
    if text.isascii():
        return text
    text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return re.sub("[\xa0\u2009\u202f]", " ", text)


def read_table(path: Path, shown: Path, settings: SourceSettings, notes: list[str]) -> Table:
    """The rows of the file at `path`, which messages call `shown`."""
    text = tidied(read_text(path, settings.encoding, notes))
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = _delimiter(text, settings.decimal)
    if delimiter == " ":
        text = "\n".join(" ".join(line.split()) for line in text.split("\n"))
        # The mark before commented headings is no column.
        text = re.sub(r"(?m)^# +", "#", text)
        # A date and a time under one heading are one cell.
        if len(text.partition("\n")[0].split()) + 1 == len(
            text.rstrip().rpartition("\n")[2].split()
        ):
            text = re.sub(r"(?m)^(\d+[-/.]\d+[-/.]\d+) (?=\d+:\d)", r"\1T", text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            rows.append(Row(line, [cell.strip() for cell in cells]))
            line = reader.line_num + 1
    except csv.Error as error:
        raise SignalError(f"{shown} line {line}: not CSV ({error}); check its quotes") from error
    return Table(shown, rows, delimiter, not text.endswith("\n"))


def _delimiter(text: str, decimal: str | None) -> str:
    """The delimiter that splits the most lines into one same number of cells."""
    head = text.split("\n", _SNIFFED_LINES)[:_SNIFFED_LINES]
    lines = [re.sub(r'"[^"]*"', "q", line) for line in head if line.strip()]
    lines = [line for line in lines if not line.startswith("#")] or lines

    def votes(delimiter: str) -> int:
        if delimiter == " ":
            # Blanks beside a comma are padding.
            tight = (",".join(map(str.strip, line.split(","))) for line in lines)
            counts = [len(line.split()) - 1 for line in tight]
        else:
            counts = [line.count(delimiter) for line in lines]
        return max(Counter(count for count in counts if count).values(), default=0)

    candidates = [d for d in _DELIMITERS if d != decimal]
    scores = {delimiter: votes(delimiter) for delimiter in candidates}
    best = max(scores.values())
    # One column has no delimiter, whatever its title holds.
    if 2 * best <= len(lines) and (best < 2 or not any(d in lines[-1] for d in "\t;|,")):
        return ";" if decimal == "," else ","
    # A title or a ragged row may cost the true delimiter a few votes.
    return next(delimiter for delimiter in candidates if scores[delimiter] >= 0.6 * best)


def read_workbook(path: Path, shown: Path) -> dict[str, Table]:
    """Each visible sheet, by name. A formula gives the value that was saved with it."""
    import openpyxl

    with blamed_on(shown, "save it again as an .xlsx workbook, or as CSV"), path.open("rb") as file:
        with zipfile.ZipFile(file) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _XML_BYTES * MAX_TEXT_BYTES:
                raise SignalError(f"{shown}: the workbook is too large; save its sheet as CSV")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        tables = {}
        for sheet in book.worksheets:
            if sheet.sheet_state == "visible":
                # Many writers state a wrong size.
                sheet.reset_dimensions()
                cells = [[_text(cell) for cell in row] for row in sheet.iter_rows()]
                width = max(map(len, cells), default=0)
                rows = [Row(n, row + [""] * (width - len(row))) for n, row in enumerate(cells, 1)]
                tables[one_line(sheet.title)] = Table(shown, rows, ",")
        return tables


def _text(cell: object) -> str:
    value, shown_as = getattr(cell, "value", None), getattr(cell, "number_format", None) or ""
    if isinstance(value, date | time):
        text = value.isoformat()
        dated_only = isinstance(value, date) and "h" not in shown_as.lower()
        return text.removesuffix("T00:00:00") if dated_only else text
    if isinstance(value, timedelta):
        return f"{value.days} days {value % timedelta(1)}"
    if isinstance(value, int) and shown_as and not shown_as.strip("0"):
        # The station 007 is stored as 7 and shown with its zeros.
        return f"{value:0{len(shown_as)}}"
    return "" if value is None else tidied(str(value)).strip()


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
