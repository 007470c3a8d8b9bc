"""Finds the columns that name each row's sensor, in a table with a row for each sample of each."""

from launch.readers.settings import SourceSettings
from launch.readers.tables.column import Column, named_column
from launch.readers.tables.table import name_words, names_in

#: For each code of a trace id, the headings of a column that holds it.
_HEADINGS = {
    "network": names_in("network,net"),
    "station": names_in(
        "station,sta,stn,sensor,device,node,geophone,receiver,trace,name,id,site,"
        "serial,mac,variable,series"
    ),
    "location": names_in("location,loc"),
    "channel": names_in("channel,chan,cha,ch,component,comp,axis"),
}


def find_labels(
    columns: list[Column], clocks: list[Column], settings: SourceSettings
) -> dict[str, Column]:
    """Those of `columns` that are labels, by the code of a trace id that each gives."""
    if settings.sensor_column is False or len(columns) < 2:
        return {}
    labels: dict[str, Column] = {}
    for column in columns:
        named = name_words(column.name)
        if len(named) == 2 and named[1] in ("id", "name", "code", "no", "number", "nr"):
            named = named[:1]
        code = next((code for code, names in _HEADINGS.items() if " ".join(named) in names), None)
        plain = _recurs(column) and (column.is_text or _sorts_times(column, clocks))
        if code and (plain or (column.is_text and _sorts_times(column, clocks, True))):
            labels.setdefault(code, column)
    if settings.sensor_column:
        stated = named_column(columns, "sensor_column", settings.sensor_column)
        return {code: c for code, c in labels.items() if c is not stated} | {"station": stated}
    if not any(len(set(column.cells)) > 1 for column in labels.values()):
        # Under any other heading, it takes times that repeat to show that words are sensors.
        for column in columns if clocks else ():
            if _could_be_label(column, clocks) and _sorts_times(column, clocks, True):
                return labels | {"station": column}
        # One name throughout is the station's if the rest is a lone sensor, and else a remark.
        values = [c for c in columns if c not in labels.values() and not c.is_text]
        return labels if len(values) == 1 and "station" in labels else {}
    return labels


def _could_be_label(column: Column, clocks: list[Column]) -> bool:
    """Whether cells recur, and if they are numbers, whether each time has the same few."""
    if column.is_text or not _recurs(column):
        return _recurs(column)
    names, times = len(set(column.cells)), set(zip(*(c.cells for c in clocks), strict=True))
    return len(times) > 2 and names * len(times) == len(column.cells)


def _recurs(column: Column) -> bool:
    return all(column.cells) and 2 * len(set(column.cells)) <= len(column.cells)


def _sorts_times(column: Column, clocks: list[Column], strictly: bool = False) -> bool:
    """Whether no label has a time twice, while the labels share times or take turns."""
    rows, names = len(column.cells), len(set(column.cells))
    times = list(zip(*(clock.cells for clock in clocks), strict=True)) or [
        (n,) for n in range(rows)
    ]
    if len(set(times)) < rows:
        return len(set(zip(column.cells, times, strict=True))) == rows
    whole = all(cell.isdigit() for cell in column.cells)
    return not strictly and whole and len(set(column.cells[: 2 * names])) == names
