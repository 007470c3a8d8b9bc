"""Decoding a finished run again from its capture, with the same settings or with others."""

import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from launch.errors import ScenarioError
from launch.network.plan import check_decoder
from launch.results.description import Description, ReceiverSettings, read_stored
from launch.results.folder import RunFolder
from launch.results.outputs import write_outputs
from launch.results.playback import play
from launch.results.traffic import Traffic
from launch.scenario.loading import assign, validated
from launch.scenario.schema import Scenario
from launch.sources import find_original
from nodes.results import as_journal_record
from nodes.storage.records import RecordReader, RecordWriter
from nodes.wire.packet import Fate


def replay(
    run_dir: Path,
    settings: Mapping[str, Any],
    out: Path | None,
    overwrite: bool,
    interrupted: Callable[[], bool] = lambda: False,
) -> tuple[RunFolder, dict[str, Any]]:
    """Write a whole new run folder, and return it with its summary."""
    stored = RunFolder(run_dir.parent if (run_dir / "run.json").exists() else run_dir)
    description, compare = _with_settings(read_stored(stored.description, Description), settings)
    # A run whose launcher was killed has a capture, but no account of its links.
    traffic = read_stored(stored.traffic, Traffic) if stored.traffic.exists() else Traffic()
    nodes = {name: description.receiver_node(name) for name in description.receivers}
    for name, node in nodes.items():
        check_decoder(name, node.spec.decode, description.manifest)
        if not stored.capture(name).is_file():
            raise ScenarioError(f'{stored.capture(name)}: the capture of "{name}" is missing')
    if out is not None and stored.description.resolve() == RunFolder(out).description.resolve():
        raise ScenarioError(f"--out {out} is the run that is being replayed; choose another folder")
    original, notes = find_original(description.scenario, description.manifest)
    folder = RunFolder.claim(out, "replay", overwrite)
    accounts, complete = dict(traffic.nodes), traffic.complete
    for name, node in nodes.items():
        shutil.copyfile(stored.capture(name), folder.capture(name))
        records = RecordReader.open(stored.capture(name))
        journal = RecordWriter(folder.journal(name))
        for results in play(node, records):
            journal.write(as_journal_record(results))
            if interrupted():
                complete = False
                break
        journal.close()
        if records.damaged:
            notes.append(f'{records.damaged:,} damaged records of "{name}" were skipped')
        if records.cut_at is not None:
            notes.append(f'the capture of "{name}" is cut off; it was read up to the cut')
        if name in accounts:
            fates = {fate: node.tally.fates[fate] for fate in Fate}
            accounts[name] = accounts[name].model_copy(update={"packets": fates})
    all_notes = tuple(dict.fromkeys([*description.notes, *notes]))
    description = description.model_copy(update={"notes": all_notes})
    description.write(folder.description)
    traffic = traffic.model_copy(update={"nodes": accounts, "complete": complete})
    return folder, write_outputs(folder, description, traffic, original, compare, interrupted)


def _with_settings(
    description: Description, settings: Mapping[str, Any]
) -> tuple[Description, bool]:
    """Apply `--set` to every receiver, and say whether the report compares decoders."""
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
        name: ReceiverSettings(**receiver.model_dump() | checked["receiver"])
        for name, receiver in description.receivers.items()
    }
    update = {"mode": "replay", "scenario": scenario, "receivers": receivers}
    return description.model_copy(update=update), bool(scenario["report"].get("compare", True))
