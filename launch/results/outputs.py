"""The end of every run, simulation and replay: from journals to the files that users read."""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gfcore.decoders import DECODERS
from launch.errors import RunError
from launch.results.description import Description, write_json
from launch.results.folder import RunFolder
from launch.results.playback import play
from launch.results.report import write_report
from launch.results.scoring import Score, Window, quality_key, undecoded
from launch.results.signals import DecodedSignal
from launch.results.summary import summarise
from launch.results.tables import write_csv
from launch.results.traffic import Traffic
from launch.sources import Original
from nodes.results import read_journal
from nodes.storage.capture import Stop, as_record
from nodes.storage.records import RecordReader, RecordWriter


def write_outputs(
    folder: RunFolder,
    description: Description,
    traffic: Traffic,
    original: Original | None,
    compare: bool,
    interrupted: Callable[[], bool] = lambda: False,
) -> dict[str, Any]:
    """Write every output, and return the summary.

    `compare` adds the other decoders to it. That is an extra, which an interruption cuts short.
    """
    try:
        write_json(folder.traffic, traffic.model_dump(mode="json"))
        scores, signals, comparisons = {}, {}, {}
        for name in description.receivers:
            scores[name], signals[name] = gather(
                folder, description, name, original, traffic.complete
            )
            signals[name].write(folder.decoded(name, signals[name].suffix))
        _write_windows(folder.path / "windows.csv", description, scores)
        for name, receiver in description.receivers.items():
            comparisons[name] = {receiver.decoder: scores[name]}
            if compare and traffic.complete:
                comparisons[name] |= _other_decoders(
                    folder, description, name, original, interrupted
                )
        summary = summarise(description, traffic, original, scores, comparisons)
        write_json(folder.path / "summary.json", summary)
        write_report(folder.path / "report.html", description, summary, original, scores, signals)
        # An interrupted host of a lab may yet resume.
        if traffic.complete or description.mode != "node":
            shutil.rmtree(folder.journals)
    except OSError as error:
        raise RunError(
            f"cannot write to {folder.path}: {error.strerror or error}. Its capture is kept, "
            "and gfmesh replay can make the outputs from that"
        ) from None
    return summary


def gather(
    folder: RunFolder, description: Description, name: str, original: Original | None, whole: bool
) -> tuple[Score, DecodedSignal]:
    """Read one receiver's journal. If it stops short, the capture is marked so, for replay."""
    manifest = description.manifest
    score, signal = Score(manifest, original), DecodedSignal(manifest)
    decodes, latest = 0, 0.0
    folder.journal(name).touch()
    for results in read_journal(folder.journal(name)):
        decodes += 1
        for result in results:
            latest = max(latest, result.ready)
            score.add(result)
            signal.add(result)
    if len(score.ranks) < manifest.generations * manifest.cluster_count:
        capture = RecordWriter(folder.capture(name))
        capture.write(as_record(Stop(latest, decodes)))
        capture.close()
    _close(score, whole)
    return score, signal


def _write_windows(path: Path, description: Description, scores: dict[str, Score]) -> None:
    measure = quality_key(description.manifest)
    columns = ["receiver", *(measure if c == "quality_db" else c for c in Window._fields)]
    rows = ((name, *window) for name, score in scores.items() for window in score.windows)
    write_csv(path, columns, rows)


def _other_decoders(
    folder: RunFolder,
    description: Description,
    name: str,
    original: Original | None,
    interrupted: Callable[[], bool],
) -> dict[str, Score]:
    scores: dict[str, Score] = {}
    for decoder in (other for other in DECODERS if other != description.receivers[name].decoder):
        score = Score(description.manifest, original)
        node = description.receiver_node(name, decoder=decoder)
        for results in play(node, RecordReader.open(folder.capture(name))):
            if interrupted():
                return scores
            for result in results:
                score.add(result)
        _close(score, whole=True)
        scores[decoder] = score
    return scores


def _close(score: Score, whole: bool) -> None:
    """Account for what a dead receiver left undecoded, and put the rows in order."""
    for result in undecoded(score.manifest, score.ranks) if whole else ():
        score.add(result)
    score.windows.sort(key=lambda window: (window.generation, window.cluster))
