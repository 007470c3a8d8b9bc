"""The files that a scenario reads, which no output may replace."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from launch.network.plan import Plan
from launch.readers.access import expand
from launch.results.folder import RunFolder
from launch.results.media import output_of
from nodes.errors import SignalError
from nodes.specs import Role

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


def claim_run(
    out: Path | None, stem: str, overwrite: bool, file: str | Path | None, plan: Plan
) -> RunFolder:
    """The folder for a plan's run. `file` is where its scenario came from, if from a file."""
    receivers, inputs = plan.layout.having(Role.RECEIVER), inputs_of(plan.scenario.as_data(), file)
    streams = output_of(plan.manifest).streams if plan.manifest.live else ()
    return RunFolder.claim(
        out, stem, overwrite, receivers=receivers, inputs=inputs, streams=streams
    )


def _patterns(data: object, wanted: bool = False) -> Iterator[str]:
    if isinstance(data, dict):
        for key, value in data.items():
            yield from _patterns(value, key in _PATH_KEYS)
    elif isinstance(data, list | tuple):
        for item in data:
            yield from _patterns(item, wanted)
    elif wanted and isinstance(data, str) and data:
        yield data
