"""Waveforms that come as arrays of numbers: `.npy`, and the variables of `.npz` and `.mat`."""

import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from launch.errors import one_line
from launch.readers.access import blamed_on, left_out, natural_key
from launch.readers.archives import check_size
from launch.readers.recording import Segment
from launch.readers.settings import SourceSettings, as_tuple
from launch.readers.tables import roles
from launch.readers.tables.clocks import read_timing
from launch.readers.tables.headings import read_facts
from launch.readers.tables.sampling import Timing, stated_rate
from launch.readers.tables.sheets import codes_of, segments_of, which_way
from launch.readers.tables.table import Column, Table
from nodes.errors import SignalError

Array: TypeAlias = NDArray[Any]

# A matrix with no headings is taken to have more samples than sensors if it is this lopsided.
_LOPSIDED = 4


def read_npy(path: Path, shown: Path, settings: SourceSettings, notes: list[str]) -> list[Segment]:
    """The sensors of the one array in a file."""
    with blamed_on(shown, "save one array of numbers with numpy.save"):
        # Mapping checks the header against the file's size, and never unpickles.
        values = np.asarray(np.lib.format.open_memmap(path, mode="r"))
    return read_array(values, shown, settings, notes)


def read_array(
    values: Array, shown: Path, settings: SourceSettings, notes: list[str]
) -> list[Segment]:
    """The sensors of a 1-D or 2-D array, or of a record array's fields."""
    if values.dtype.names:
        fields = {name: np.array(values[name]) for name in values.dtype.names}
        return _read_variables(fields, shown, settings, notes)
    if not _is_signal(values):
        raise SignalError(
            f"{shown}: holds {values.dtype} of shape {values.shape}; "
            "save real numbers as (samples,), (samples, sensors) or (sensors, samples)"
        )
    values, timing = _with_own_clock(
        _upright(values, shown, settings, notes), shown, settings, notes
    )
    return segments_of(shown, values, [codes_of("")] * values.shape[1], timing, settings, notes)


def read_npz(path: Path, shown: Path, settings: SourceSettings, notes: list[str]) -> list[Segment]:
    variables = {}
    with blamed_on(shown, "save it again with numpy.savez"), zipfile.ZipFile(path) as archive:
        check_size(shown, sum(entry.file_size for entry in archive.infolist()))
        for name in sorted(archive.namelist(), key=lambda name: natural_key(Path(name))):
            try:
                with archive.open(name) as file:
                    variables[name.removesuffix(".npy")] = np.lib.format.read_array(file)
            except ValueError:
                notes.append(left_out("Python objects, or no whole array", [name]))
    return _read_variables(variables, shown, settings, notes)


def read_mat(path: Path, shown: Path, settings: SourceSettings, notes: list[str]) -> list[Segment]:
    from scipy.io import loadmat

    with blamed_on(shown, "in MATLAB, save it with -v7"), path.open("rb") as file:
        if file.read(10) == b"MATLAB 7.3":
            raise SignalError(f"{shown}: MATLAB's format 7.3 is not read; save it with -v7")
        file.seek(0)
        variables = dict(_flattened(loadmat(file, simplify_cells=True)))
    return _read_variables(variables, shown, settings, notes)


def _flattened(struct: Mapping[str, Any]) -> Iterator[tuple[str, Array]]:
    """The variables, and the fields of structures among them."""
    for name, value in struct.items():
        if isinstance(value, dict):
            for field, array in _flattened(value):
                yield f"{name}.{field}", array
        elif not name.startswith("__"):
            array = np.asarray(value, object if isinstance(value, list) else None)
            words = array.dtype.kind == "O" and all(isinstance(one, str) for one in array.flat)
            yield name, array.astype(str) if words else array


def _is_signal(values: Array) -> bool:
    return values.dtype.kind in "iuf" and values.ndim in (1, 2) and values.size > 0


def _read_variables(
    variables: dict[str, Array], shown: Path, settings: SourceSettings, notes: list[str]
) -> list[Segment]:
    """The sensors among named arrays, timed by a clock or by scalars among the same."""
    variables = {one_line(name): np.squeeze(values) for name, values in variables.items()}
    scalars = {name: values for name, values in variables.items() if values.size == 1}
    facts = read_facts((_last(name), str(values)) for name, values in scalars.items())
    clocks = _clocks(variables, shown, settings)
    signals = _signals(variables, clocks, shown, settings)
    length = len(clocks[0].cells) if clocks else None
    matrices = {
        name: _upright(values, shown / name, settings, notes, length)
        for name, values in signals.items()
    }
    used = {*signals, *(clock.name for clock in clocks)}
    if not clocks:
        settings = facts.applied(settings, notes)
        used |= {name for name in scalars if f'"{_last(name)}"' in facts.sources}

    segments = []
    timed = read_timing(clocks, [], "", settings, notes) if clocks else None
    for name, values in matrices.items():
        if timed is None:
            values, timing = _with_own_clock(values, shown, settings, notes)
            timing = replace(timing, start_ns=timing.start_ns or facts.start_ns)
        labels = [_last(name) if len(matrices) > 1 else ""] if values.shape[1] == 1 else None
        for other, texts in variables.items():
            if not labels and texts.dtype.kind in "US" and texts.shape == values.shape[1:]:
                labels = [one_line(text) for text in texts.astype(str)]
                used.add(other)
        codes = [codes_of(label) for label in labels or [""] * values.shape[1]]
        place = shown / name if len(matrices) > 1 and not labels else shown
        segments += segments_of(place, values, codes, timed or timing, settings, notes)
    if unused := [name for name in variables if name not in used]:
        notes.append(left_out("no sensors", (f'"{name}"' for name in unused)))
    return segments


def _last(name: str) -> str:
    return name.rpartition(".")[2]


def _column(name: str, place: int, values: Array, shown: Path) -> Column:
    """A vector as a table's column, whose lines are its elements."""
    unit = ""
    if values.dtype.kind == "m":
        values, unit = values / np.timedelta64(1, "s"), "s"
    cells = values.astype(str).tolist()
    return Column(Table(shown, [], ","), place, name, unit, cells, list(range(1, len(cells) + 1)))


def _clocks(variables: dict[str, Array], shown: Path, settings: SourceSettings) -> list[Column]:
    """The vectors that count time, if they are as long as some other array."""
    stated = settings.time_column
    clocks = []
    for place, (name, values) in enumerate(variables.items()):
        others = (other for other in variables.values() if other is not values)
        if values.ndim != 1 or not any(len(values) in other.shape for other in others):
            continue
        if isinstance(stated, str | tuple):
            is_clock = name in as_tuple(stated)
        else:
            is_clock = stated is not False and roles.is_clock_vector(_last(name), values)
        if is_clock:
            clocks.append(_column(name, place, values, shown))
    if isinstance(stated, str | tuple) and not clocks:
        raise SignalError(
            f"{shown}: has no vector of times named {stated}; check source.time_column"
        )
    return [clock for clock in clocks if len(clock.cells) == len(clocks[0].cells)]


def _signals(
    variables: dict[str, Array], clocks: list[Column], shown: Path, settings: SourceSettings
) -> dict[str, Array]:
    """The arrays that are sensors: those as long as the clock, or nearly as the longest."""
    wanted = roles.chosen(list(variables), settings, shown)
    timed = {clock.place for clock in clocks}
    arrays = {
        name: values
        for place, (name, values) in enumerate(variables.items())
        if _is_signal(values) and place not in timed and (wanted[place] or not settings.columns)
    }
    if clocks:
        arrays = {name: a for name, a in arrays.items() if len(clocks[0].cells) in a.shape}
    if arrays and not settings.columns:
        largest = max(arrays.values(), key=np.size)
        # Beside a matrix, a vector is a label of its rows or columns, or their positions.
        arrays = {
            name: values
            for name, values in arrays.items()
            if values is largest
            or (
                _LOPSIDED * max(values.shape) > max(largest.shape)
                and values.ndim == largest.ndim
                and (values.ndim == 1 or max(values.shape) == max(largest.shape))
                and not roles.is_counter_vector(_last(name), values)
            )
        }
    if not arrays:
        raise SignalError(f"{shown}: has no 1-D or 2-D array of real numbers; check source.columns")
    return arrays


def _upright(
    values: Array,
    shown: Path,
    settings: SourceSettings,
    notes: list[str],
    length: int | None = None,
) -> Array:
    """A copy of the array as (samples, sensors). `length` is that of its clock, if it has one."""
    vector = values.ndim == 1
    values = np.array(values.reshape(len(values), -1))
    rows, columns = values.shape
    if vector and length:
        return values
    if length and rows != columns:
        return values if rows == length else values.T
    if settings.sensors_in is None and 1 < min(rows, columns) > max(rows, columns) / _LOPSIDED:
        raise which_way(shown, rows, columns)
    if not vector and (
        settings.sensors_in == "rows" or (not settings.sensors_in and rows < columns)
    ):
        values = values.T
    if settings.sensors_in is None and values.shape[1] > 1:
        notes.append(
            f"{shown.name} is read as {values.shape[1]} sensors of {len(values)} samples "
            "(source.sensors_in)"
        )
    return values


def _with_own_clock(
    values: Array, shown: Path, settings: SourceSettings, notes: list[str]
) -> tuple[Array, Timing]:
    """The sensors of (samples, columns) `values`, and their timing: by column 1, or the rate."""
    if settings.time_column is True and values.shape[1] > 1:
        clock = _column("", 0, values[:, 0], shown)
        return values[:, 1:], read_timing([clock], [], "", settings, notes)
    roles.refuse_clock(shown, values, settings)
    return values, Timing(0, stated_rate(shown, settings))
