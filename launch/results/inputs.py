"""The files that a scenario reads, which no output may replace."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from launch.readers.access import expand
from nodes.errors import SignalError

_PATH_KEYS = {"waveforms", "video", "stations", "trace"}


def inputs_of(scenario: object, file: str | Path | None = None) -> list[Path]:
    """Every file and folder that a scenario's plain data names, and the scenario's own file."""
    paths = [Path(file)] if file else []
    for pattern in _patterns(scenario):
        paths.append(Path(pattern))
        # A host that runs no sensor need not have the recording.
        with suppress(SignalError):
            paths += expand(pattern, "waveforms")
    return paths


def _patterns(data: object, wanted: bool = False) -> Iterator[str]:
    if isinstance(data, dict):
        for key, value in data.items():
            yield from _patterns(value, key in _PATH_KEYS)
    elif isinstance(data, list | tuple):
        for item in data:
            yield from _patterns(item, wanted)
    elif wanted and isinstance(data, str) and data:
        yield data
