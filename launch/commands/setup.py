"""The commands that write configuration: init and broker-config."""

import os
import shlex
from pathlib import Path
from typing import Any

from broker.mosquitto import write_lab_config
from broker.topics import Topics
from launch.commands import scenario_of
from launch.errors import ScenarioError, printable
from launch.network.plan import make_plan
from launch.runtime.lab import DEFAULT_RUN
from launch.scenario.loading import assign, parse_settings, scenario_from
from launch.scenario.template import render
from launch.sources import read_original
from nodes.signals.video.pictures import STILL_SUFFIXES
from nodes.specs import Role
from nodes.wire.manifest import ArrayManifest

_VIDEO_SUFFIXES = {".y4m", ".yuv", ".mp4", ".mkv", ".avi", ".mov", ".webm", ".m4v", ".mpg"}


def init(
    files: list[str], stations: Path | None, out: Path, options: list[str], overwrite: bool
) -> None:
    out = out / "scenario.toml" if out.is_dir() else out
    if out.exists() and not overwrite:
        raise ScenarioError(f"{out} exists already; choose another --out, or add --overwrite")
    folder = out.absolute().parent

    def relative(path: str | Path) -> str:
        return os.path.relpath(
            Path(path).absolute().parent.resolve() / Path(path).name, folder.resolve()
        )

    source: dict[str, Any] = {"stations": relative(stations)} if stations else {}
    if files and _is_video(Path(files[0])):
        if len(files) > 1:
            raise ScenarioError("a scenario has one video; for images, name their folder")
        source = {"video": relative(files[0])} | source
    elif files:
        paths = [relative(file) for file in files]
        source = {"waveforms": paths if len(paths) > 1 else paths[0]} | source
    data: dict[str, Any] = {"source": source}
    for dotted, value in parse_settings(options).items():
        assign(data, dotted, value)
    folder.mkdir(parents=True, exist_ok=True)
    scenario = scenario_from(data, folder, "--set")
    try:
        original = read_original(scenario)
    except ValueError as error:
        if "source." in str(error):
            raise ScenarioError(f"{error} (here: --set source.KEY=VALUE)") from None
        raise
    manifest = make_plan(scenario, original.manifest).manifest
    if isinstance(manifest, ArrayManifest):
        found = f"{len(manifest.traces)} sensors at {manifest.rate:g} Hz"
    else:
        found = f"{manifest.samples} frames of {manifest.width}x{manifest.height}"
    found = f"{'' if files else 'The demo recording: '}{found}, {manifest.duration:g} s."
    heading = [found, "Paths are relative to this file. docs/scenario.md lists every key."]
    if manifest.kind == "video":
        heading.append("Below full rank, video decodes far better with coding.discard_bits = 3.")
    out.write_text(render(data, heading), encoding="utf-8")
    notes = [f"note: {note}" for note in original.notes]
    print(printable("\n".join([found, *notes, f"Next: gfmesh simulate {shlex.quote(str(out))}"])))


def _is_video(path: Path) -> bool:
    """Whether a file or glob is named as video or images are, or a folder is mostly images."""
    if not path.is_dir():
        return path.suffix.lower() in {*_VIDEO_SUFFIXES, *STILL_SUFFIXES}
    pictures = [file.suffix.lower() in STILL_SUFFIXES for file in path.iterdir()]
    return 2 * sum(pictures) > len(pictures)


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
    plan = make_plan(scenario, read_original(scenario).manifest)
    config = write_lab_config(
        out,
        Topics(scenario.run_id or DEFAULT_RUN),
        {node: list(spec.hears) for node, spec in plan.specs.items()},
        plan.layout.having(Role.RECEIVER),
        port=port or (8883 if cert_file else 1883),
        bind=bind,
        cert_file=cert_file,
        key_file=key_file,
    )
    others = [*plan.layout.having(Role.RELAY), *plan.layout.having(Role.RECEIVER)]
    print(printable(f"Nodes: @sensors ({len(plan.specs) - len(others)}), {', '.join(others)}"))
    print(f"Passwords, a line for each node: {config.with_name('credentials')}")
    print(f"Start the broker: mosquitto -c {shlex.quote(str(config))}")
