"""Decoding a run again from its capture, with the same settings or with others."""

import math
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, cast

from launch.errors import ScenarioError
from launch.live.input import kept_original
from launch.network.plan import check_decoder
from launch.results.description import Description, read_stored
from launch.results.folder import RunFolder
from launch.results.inputs import inputs_of
from launch.results.outputs import Outputs
from launch.results.scoring.scored import Original
from launch.results.traffic import Traffic
from launch.scenario.loading import assign, validated
from launch.scenario.schema import Scenario
from launch.sources import find_original
from nodes.node import Node
from nodes.results import as_journal_record
from nodes.storage.capture import first_whole_generation, last_time
from nodes.storage.recorder import keeps_step, play, read_journal
from nodes.storage.records import RecordReader, RecordWriter, segments
from nodes.wire.manifest import ArrayManifest
from nodes.wire.messages import ReceiveStatus


def replay(
    run_dir: Path,
    settings: Mapping[str, Any],
    out: Path | None,
    overwrite: bool,
    interrupted: Callable[[], bool] = lambda: False,
    say: Callable[[str], None] = lambda text: None,
) -> tuple[RunFolder, dict[str, Any]]:
    """Write a whole new run folder, and return it with its summary."""
    stored = RunFolder(run_dir.parent if (run_dir / "run.json").exists() else run_dir)
    recorded = read_stored(stored.description, Description)
    description, manifest = _with_settings(recorded, settings), recorded.manifest
    compare = description.report.compare
    for name, decode in description.receivers.items():
        check_decoder(name, decode, manifest)
        if not segments(stored.capture(name)):
            raise ScenarioError(f'{stored.capture(name)}: the capture of "{name}" is missing')
    if out is not None and stored.description.resolve() == RunFolder(out).description.resolve():
        raise ScenarioError(f"--out {out} is the run that is being replayed; choose another folder")
    traffic, ends = _how_it_ended(stored, description)
    firsts = {
        name: first_whole_generation(stored.capture(name), manifest, decode)
        for name, decode in description.receivers.items()
    }
    nodes = {name: description.receiver_node(name, first) for name, first in firsts.items()}
    original, notes = _original(stored, description)
    notes += [
        f'the capture of "{name}" has lost its start, so its replay begins at generation {first:,}'
        for name, first in firsts.items()
        if first
    ]
    captures = [part.path for name in nodes for part in segments(stored.capture(name))]
    inputs = [*captures, stored.kept, *inputs_of(description.scenario)]
    folder = RunFolder.claim(out, "replay", overwrite, receivers=nodes, inputs=inputs, say=say)
    description.write(folder.description)
    for path in captures:
        shutil.copyfile(path, folder.description.with_name(path.name))
    for name, node in nodes.items():
        in_step = keeps_step(manifest, recorded.receivers[name], node.spec.decode)
        until = ends.get(name, math.inf)
        notes += _decode(node, folder, until, in_step and not firsts[name], interrupted)
    accounts = {
        name: account.model_copy(
            update={"packets": {f: nodes[name].counters.statuses[f] for f in ReceiveStatus}}
        )
        for name, account in traffic.nodes.items()
        if name in nodes
    }
    update = {"nodes": traffic.nodes | accounts, "complete": traffic.complete and not interrupted()}
    description = description.noting(*notes)
    description.write(folder.description)
    outputs = Outputs(folder, description, original, firsts)
    return folder, outputs.finish(traffic.model_copy(update=update), compare, interrupted)


def _original(stored: RunFolder, description: Description) -> tuple[Original | None, list[str]]:
    manifest = description.manifest
    if not manifest.live:
        return find_original(description.scenario, manifest)
    if kept := kept_original(stored.kept, cast(ArrayManifest, manifest), stored.taken):
        return kept, []
    return None, [f"errors are not scored, as no input was kept in {stored.kept}"]


def _how_it_ended(stored: RunFolder, description: Description) -> tuple[Traffic, dict[str, float]]:
    """The account of the run's links and, if it was killed, how far each receiver had got."""
    if stored.traffic.exists():
        return read_stored(stored.traffic, Traffic), {}
    ends = {}
    for name in description.receivers:
        journal = read_journal(stored.journal(name))
        decoded = max((each.ready for versions in journal for each in versions), default=0.0)
        ends[name] = max(decoded, last_time(RecordReader.open(stored.capture(name))))
    # A run that ends by itself removes its journals. Without them, only the packets can tell.
    if (
        not stored.journals.exists()
        and max(ends.values(), default=0) >= description.manifest.duration
    ):
        return Traffic(), {}
    return Traffic(complete=False, failure="it was killed"), ends


def _decode(
    node: Node, folder: RunFolder, until: float, in_step: bool, interrupted: Callable[[], bool]
) -> Iterator[str]:
    """Make a receiver's journal from its capture, and yield what was wrong with that."""
    name = node.spec.name
    records = RecordReader.open(folder.capture(name))
    with closing(RecordWriter(folder.journal(name))) as journal:
        for versions in play(node, records, until, in_step):
            journal.write(as_journal_record(versions))
            if interrupted():
                break
    if records.damaged:
        yield f'{records.damaged:,} damaged records of "{name}" were skipped'
    if records.cut_at is not None:
        yield f'the capture of "{name}" is cut off; it was read up to the cut'


def _with_settings(description: Description, settings: Mapping[str, Any]) -> Description:
    """Apply `--set` to every receiver, and to the report."""
    data: dict[str, Any] = {"receiver": {}, "report": {}}
    for dotted, value in settings.items():
        if dotted.partition(".")[0] not in data:
            raise ScenarioError(
                f"{dotted}: a replay takes only receiver.* and report.* keys, "
                "as the packets are already sent"
            )
        assign(data, dotted, value)
    checked = validated(Scenario, data, "--set").model_dump(exclude_unset=True)
    scenario = dict(description.scenario)
    for table, changes in checked.items():
        earlier = scenario.get(table)
        scenario[table] = (earlier if isinstance(earlier, dict) else {}) | changes
    receivers = {
        name: receiver.model_copy(update=checked["receiver"])
        for name, receiver in description.receivers.items()
    }
    update = {"mode": "replay", "scenario": scenario, "receivers": receivers}
    return description.model_copy(update=update)
