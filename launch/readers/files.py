"""Finds the files of `source.waveforms`, tells their formats, and hands each to its reader."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from launch.errors import listing
from launch.readers.assembly.selection import may_select
from launch.readers.errors import Detail, blamed_on, loose_suggestion
from launch.readers.limits import MAX_FILE_BYTES
from launch.readers.paths import SDS_NAME, checked_size, expand
from launch.readers.segments import Codes, Segment
from launch.readers.seismic import fibre
from launch.readers.seismic import reading as seismic
from launch.readers.seismic.archives import unpacked
from launch.readers.settings import SourceSettings, as_tuple
from launch.readers.tables import arrays, sheets
from launch.readers.tables.naming import with_components
from nodes.errors import SignalError

_TABLE_READERS = {
    "CSV": sheets.read_csv,
    "XLSX": sheets.read_xlsx,
    "NPY": arrays.read_npy,
    "NPZ": arrays.read_npz,
    "MAT": arrays.read_mat,
}
_SUFFIXES = {f".{name.lower()}": name for name in _TABLE_READERS}
_SUFFIXES |= {".tsv": "CSV", ".geocsv": "CSV", ".xlsm": "XLSX"}
# ObsPy's text formats use these too, so they mean CSV only when it knows nothing better.
_TEXT_SUFFIXES = (".txt", ".dat", ".asc", ".log")
# Formats that are seldom the recording where they lie in a folder beside others.
_COMPANIONS = ("XLSX", "MAT", "DAS")


def read_files(settings: SourceSettings, notes: list[str]) -> Iterator[Segment]:
    """The segments of every file, in order."""
    return with_components(_read_all(settings, notes), settings, notes)


def _read_all(settings: SourceSettings, notes: list[str]) -> Iterator[Segment]:
    stated = _stated_format(settings)
    named = {Path(pattern) for pattern in as_tuple(settings.waveforms)}
    skipped, companions, found = [], [], False
    for path in _paths(settings, named):
        if unwanted := _unwanted_day(path, settings, notes):
            yield unwanted
            continue
        for shown, file in unpacked(path):
            # Folders, globs and archives also sweep up logs and read-me files.
            asked_for = shown in named
            format_name = stated or _detect(file, asked_for) if checked_size(file) else None
            if format_name is None and asked_for:
                raise _unknown(shown, file)
            if format_name is None:
                skipped.append(shown.name)
            elif format_name in _COMPANIONS and not (asked_for or stated or file != path):
                companions.append((path, format_name))
            else:
                found = True
                yield from _read(file, shown, format_name, settings, notes)
    for path, format_name in companions:
        if found:
            skipped.append(path.name)
        else:
            yield from _read(path, path, format_name, settings, notes)
    if skipped:
        notes.insert(
            0, f"skipped as empty or of another format (source.format): {listing(skipped)}"
        )


def _paths(settings: SourceSettings, named: set[Path]) -> Iterator[Path]:
    """Each file once, and not the station list that a folder holds beside them."""
    seen = set()
    if settings.stations:
        seen = {path.resolve() for path in expand(settings.stations, "stations")} - named
    patterns = as_tuple(settings.waveforms)
    for path in [path for pattern in patterns for path in expand(pattern, "waveforms")]:
        if path.resolve() not in seen:
            seen.add(path.resolve())
            checked_size(path)
            yield path


def _read(
    path: Path, shown: Path, format_name: str, settings: SourceSettings, notes: list[str]
) -> Iterable[Segment]:
    if format_name == "DAS":
        # These run to gigabytes, and only the chosen channels are read.
        return fibre.read_fibre(path, shown, settings, notes)
    checked_size(path, MAX_FILE_BYTES)
    if format_name in _TABLE_READERS:
        return _TABLE_READERS[format_name](path, shown, settings, notes)
    return seismic.read_seismic(path, shown, format_name, settings, notes)


def _unwanted_day(path: Path, settings: SourceSettings, notes: list[str]) -> Segment | None:
    """A segment without samples for an SDS file whose name shows that it need not be read."""
    if not (match := SDS_NAME.fullmatch(path.name)):
        return None
    codes, start, end = Codes(*match.groups()[:4]), settings.start, settings.end
    day = datetime(int(match[5]), 1, 1, tzinfo=UTC) + timedelta(int(match[6]) - 1)
    # A day's last record runs into the next. Seconds count from the first day, so that is needed.
    dated = not isinstance(start, float) and not isinstance(end, float)
    early = isinstance(start, datetime) and day + timedelta(2) <= start
    late = isinstance(end, datetime) and day - timedelta(1) >= end
    if dated and (early or late):
        notes.append(Detail("SDS files of days far from source.start to source.end are not read"))
    elif may_select(codes, settings):
        return None
    return Segment(codes, 0, 1.0, np.zeros(0), path)


def _stated_format(settings: SourceSettings) -> str | None:
    if settings.format is None:
        return None
    name = settings.format.upper().replace("-", "").replace(" ", "").replace("MINISEED", "MSEED")
    known = (*_TABLE_READERS, "DAS", *seismic.formats())
    if name not in known:
        raise SignalError(
            f'source.format: "{settings.format}" is not read{loose_suggestion(name, known)}; '
            f"the formats are {', '.join(known)}"
        )
    return name


def _detect(path: Path, asked_for: bool) -> str | None:
    suffix = path.suffix.lower()
    if suffix in _SUFFIXES:
        return _SUFFIXES[suffix]
    with blamed_on(path), path.open("rb") as file:
        if fibre.is_fibre(file.read(8)):
            return "DAS"
    fallback = "CSV" if asked_for and suffix in _TEXT_SUFFIXES else None
    return seismic.detect_format(path) or fallback


def _unknown(shown: Path, path: Path) -> SignalError:
    if not checked_size(path):
        return SignalError(f"{shown}: the file is empty; take it out of source.waveforms")
    if path.suffix.lower() in (".xls", ".ods"):
        return SignalError(f"{shown}: this kind of workbook is not read; save it as .xlsx or CSV")
    return SignalError(
        f"{shown}: not a waveform format that is recognised, nor named {', '.join(_SUFFIXES)}; "
        'if you know the format, set source.format, as "SU" or "CSV"'
    )
