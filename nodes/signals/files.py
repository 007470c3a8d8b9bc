"""Finds the files of `source.waveforms`, tells their formats, and hands each to its reader."""

from collections.abc import Iterator
from pathlib import Path

from nodes.signals.errors import SignalError, listing, suggestion
from nodes.signals.limits import MAX_FILE_BYTES
from nodes.signals.paths import checked_size, expand
from nodes.signals.segments import Segment
from nodes.signals.seismic import reading as seismic
from nodes.signals.seismic.archives import unpacked
from nodes.signals.settings import SourceSettings, as_tuple
from nodes.signals.tables import matrices

_MATRIX_READERS = {"CSV": matrices.read_csv, "NPY": matrices.read_npy}
_SUFFIXES = {".csv": "CSV", ".tsv": "CSV", ".npy": "NPY"}
# ObsPy's text formats use these too, so they mean CSV only when it knows nothing better.
_TEXT_SUFFIXES = (".txt", ".dat", ".asc")


def read_files(settings: SourceSettings, notes: list[str]) -> Iterator[Segment]:
    stated = _stated_format(settings)
    patterns = as_tuple(settings.waveforms)
    named = {Path(pattern) for pattern in patterns}
    seen = set()
    if settings.stations:
        seen = {path.resolve() for path in expand(settings.stations, "stations")} - named
    skipped = []
    for path in [path for pattern in patterns for path in expand(pattern, "waveforms")]:
        if path.resolve() in seen:
            continue
        seen.add(path.resolve())
        checked_size(path, MAX_FILE_BYTES)
        for shown, file in unpacked(path):
            # Folders, globs and archives also sweep up logs and read-me files.
            asked_for = shown in named
            empty = not checked_size(file)
            format_name = None if empty else stated or _detect(file, asked_for)
            if format_name in _MATRIX_READERS:
                yield from _MATRIX_READERS[format_name](file, shown, settings, notes)
            elif format_name:
                yield from seismic.read_seismic(file, shown, format_name, settings.rate, notes)
            elif not asked_for:
                skipped.append(shown.name)
            elif empty:
                raise SignalError(f"{shown}: the file is empty; take it out of source.waveforms")
            else:
                raise SignalError(
                    f"{shown}: not a waveform format that ObsPy recognises, nor named .csv or "
                    '.npy; if you know the format, set source.format, as "SU" or "CSV"'
                )
    if skipped:
        notes.insert(
            0, f"skipped as empty or of no known format (source.format): {listing(skipped)}"
        )


def _stated_format(settings: SourceSettings) -> str | None:
    if settings.format is None:
        return None
    name = settings.format.upper().replace("-", "").replace("MINISEED", "MSEED")
    known = (*_MATRIX_READERS, *seismic.FORMATS)
    if name not in known:
        raise SignalError(
            f'source.format: "{settings.format}" is not read{suggestion(name, known)}; '
            f"the formats are {', '.join(known)}"
        )
    return name


def _detect(path: Path, asked_for: bool) -> str | None:
    suffix = path.suffix.lower()
    fallback = "CSV" if asked_for and suffix in _TEXT_SUFFIXES else None
    return _SUFFIXES.get(suffix) or seismic.detect_format(path) or fallback
