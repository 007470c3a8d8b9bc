"""The sheets of an `.xlsx` workbook, as the tables that they would be saved as."""

import zipfile
from datetime import date, time, timedelta
from pathlib import Path

from launch.errors import one_line
from launch.readers.errors import blamed_on
from launch.readers.limits import MAX_TEXT_BYTES
from launch.readers.tables.table import Row, Table, tidied
from nodes.errors import SignalError

#: A sheet's XML takes about this many times the bytes of its CSV.
_XML_BYTES = 4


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
