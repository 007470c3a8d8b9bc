"""The commands that write configuration: init and broker-config."""

import os
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from broker.mosquitto import write_lab_config
from broker.topics import Topics
from launch.commands import scenario_of
from launch.errors import ScenarioError, printable
from launch.network.plan import make_plan
from launch.readers.access import SDS_LAYOUT, is_paperwork
from launch.readers.recording import Recording, show_time
from launch.readers.video import STILL_SUFFIXES
from launch.results.folder import claim_scenario_file
from launch.results.inputs import inputs_of
from launch.runtime.lab import DEFAULT_RUN
from launch.scenario.loading import assign, parse_settings, scenario_from
from launch.scenario.schema import ORIGINS, Scenario
from launch.scenario.template import render
from launch.sources import read_original
from nodes.specs import Role

_VIDEO_SUFFIXES = {".y4m", ".yuv", ".mp4", ".mkv", ".avi", ".mov", ".webm", ".m4v", ".mpg"}
#: The most sensors that are listed one by one.
_LISTED = 12


def init(
    files: list[str], stations: Path | None, out: Path, options: list[str], overwrite: bool
) -> None:
    out = out / "scenario.toml" if out.is_dir() else out
    folder = out.absolute().parent
    data: dict[str, Any] = {"source": _source(files, stations, folder)}
    for dotted, value in parse_settings(options).items():
        assign(data, dotted, value)
    scenario = scenario_from(data, folder, "--set")
    claim_scenario_file(out, overwrite, inputs_of(scenario.as_data()))
    folder.mkdir(parents=True, exist_ok=True)
    video = scenario.source.video is not None
    if not video:
        data = {"auto": True} | data
    # Compression gains nothing from symbols that the adaptive range has already made small.
    if not video and scenario.coding.range is None and scenario.coding.scheme != "compressed":
        assign(data, "coding.range", "adaptive")
    scenario = scenario_from(data, folder, "--set")
    try:
        found, understood, notes = _look_at(scenario)
    except ValueError as error:
        if "source." in str(error):
            raise ScenarioError(f"{error} (here: --set source.KEY=VALUE)") from None
        raise
    if data["source"].keys().isdisjoint(ORIGINS):
        found = f"The demo recording: {found}"
    heading = [found, "Paths are relative to this file. `gfmesh docs scenario` lists every key."]
    if video:
        heading.append("Below full rank, video decodes far better with coding.discard_bits = 3.")
    out.write_text(render(data, heading), encoding="utf-8")
    verb = "run" if scenario.source.seedlink else "simulate"
    lines = [found, *(f"  {line}" for line in understood), *(f"note: {note}" for note in notes)]
    print(printable("\n".join([*lines, f"Next: gfmesh {verb} {shlex.quote(str(out))}"])))


def _source(files: list[str], stations: Path | None, folder: Path) -> dict[str, Any]:
    """The `[source]` table of these files, for a scenario in `folder`."""

    def relative(path: str | Path) -> str:
        whole = Path(path).absolute()
        return os.path.relpath(whole.parent.resolve() / whole.name, folder.resolve())

    source: dict[str, Any] = {}
    if files and _is_video(Path(files[0])):
        if len(files) > 1:
            raise ScenarioError("a scenario has one video; for images, name their folder")
        source["video"] = relative(files[0])
    elif files:
        paths = [relative(file) for file in files]
        source["waveforms"] = paths if len(paths) > 1 else paths[0]
    return source | ({"stations": relative(stations)} if stations else {})


def _is_video(path: Path) -> bool:
    """Whether a file or glob is named as video or images are, or a folder is mostly images."""
    if not path.is_dir():
        return path.suffix.lower() in {*_VIDEO_SUFFIXES, *STILL_SUFFIXES}
    files = [file for file in path.iterdir() if file.is_file() and not is_paperwork(file)]
    pictures = [file.suffix.lower() in STILL_SUFFIXES for file in files]
    # Plots may lie beside the folders of an archive.
    return 2 * sum(pictures) > len(pictures) and not any(path.glob(SDS_LAYOUT))


def _look_at(scenario: Scenario) -> tuple[str, list[str], tuple[str, ...]]:
    """What the source is in one line, how it was understood, and its notes."""
    source = scenario.source
    if source.seedlink is not None:
        return f"Live streams from {source.seedlink}.", [], ()
    original = read_original(scenario)
    manifest = make_plan(scenario, original.manifest).manifest
    if source.video is not None:
        frames, height, width = original.samples.shape
        return f"{frames} frames of {width}x{height}, {manifest.duration:g} s.", [], original.notes
    recording = source.recording()
    count = len(recording.channels)
    found = f"{count} sensor{'s' * (count != 1)} at {recording.rate:g} Hz, {manifest.duration:g} s."
    return found, list(_understood(recording)), original.notes


def _understood(recording: Recording) -> Iterator[str]:
    channels = recording.channels
    start = min(channel.start_ns for channel in channels)
    yield f"{recording.samples.shape[1]:,} samples from {show_time(start)}"
    yield from recording.details
    width = max(len(channel.id) for channel in channels)
    yield f"{'sensor':{width}} {'east, m':>12} {'north, m':>12} {'samples':>11}  first values"
    for index, channel in enumerate(channels):
        if index < _LISTED - 1 or index == len(channels) - 1:
            x, y = recording.positions[index]
            own = recording.samples[index, channel.first :][: min(channel.length, 3)]
            values = ", ".join(f"{value:.7g}" for value in own)
            yield f"{channel.id:{width}} {x:z12.1f} {y:z12.1f} {channel.length:11,}  {values}"
        elif index == _LISTED - 1:
            yield f"({len(channels) - _LISTED:,} more)"


def broker_config(
    name: str | None,
    options: list[str],
    out: Path,
    bind: str,
    port: int | None,
    cert_file: Path | None,
    key_file: Path | None,
) -> None:
    scenario = scenario_of(name, options)
    if scenario.source.seedlink is None:
        plan = make_plan(scenario, read_original(scenario).manifest)
    else:
        from launch.live.client import outline_manifest

        plan = make_plan(scenario, outline_manifest(scenario))
    config = write_lab_config(
        out,
        Topics(scenario.run_id or DEFAULT_RUN),
        {node: list(spec.senders) for node, spec in plan.specs.items()},
        plan.layout.having(Role.RECEIVER),
        port=port or (8883 if cert_file else 1883),
        bind=bind,
        cert_file=cert_file,
        key_file=key_file,
        on_air=plan.air.attachments if plan.air else (),
        air_host=plan.air.host if plan.air else None,
    )
    others = [*plan.layout.having(Role.RELAY), *plan.layout.having(Role.RECEIVER)]
    print(printable(f"Nodes: @sensors ({len(plan.specs) - len(others)}), {', '.join(others)}"))
    print(f"Passwords, a line for each node: {config.with_name('credentials')}")
    print(f"Start the broker: mosquitto -c {shlex.quote(str(config))}")
