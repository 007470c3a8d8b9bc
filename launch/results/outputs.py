"""The end of every run, simulation and replay: from journals to the files that users read."""

import shutil
from typing import Any

from gfcore.decoders import DECODERS
from launch.errors import RunError
from launch.results.description import Description, write_json
from launch.results.folder import RunFolder
from launch.results.playback import play
from launch.results.report import write_report
from launch.results.scoring import Score, Window, undecoded
from launch.results.signals import DecodedSignal
from launch.results.summary import summarise
from launch.results.tables import write_csv
from launch.results.traffic import Traffic
from launch.sources import Original
from nodes.capture import Stop, as_record
from nodes.records import RecordReader, RecordWriter
from nodes.results import read_journal


def write_outputs(
    folder: RunFolder,
    description: Description,
    traffic: Traffic,
    original: Original | None,
    compare: bool,
) -> dict[str, Any]:
    """Write every output, and return the summary. `compare` adds the other decoders to it."""
    try:
        return _write_outputs(folder, description, traffic, original, compare)
    except OSError as error:
        raise RunError(
            f"cannot write to {folder.path}: {error.strerror or error}. Its capture is kept, "
            "and gfmesh replay can make the outputs from that"
        ) from None


def _write_outputs(
    folder: RunFolder,
    description: Description,
    traffic: Traffic,
    original: Original | None,
    compare: bool,
) -> dict[str, Any]:
    write_json(folder.traffic, traffic.model_dump(mode="json"))
    scores, signals = {}, {}
    for name in description.receivers:
        scores[name], signals[name] = gather(folder, description, name, original, traffic.complete)
        signals[name].write(folder.decoded(name, signals[name].suffix))
    measure = "snr_db" if description.manifest.kind == "waveforms" else "psnr_db"
    columns = ["receiver", *(measure if c == "quality_db" else c for c in Window._fields)]
    rows = ((name, *window) for name, score in scores.items() for window in score.windows)
    write_csv(folder.path / "windows.csv", columns, rows)

    def publish(comparisons: dict[str, dict[str, Score]]) -> dict[str, Any]:
        summary = summarise(description, traffic, original, scores, comparisons)
        write_json(folder.path / "summary.json", summary)
        write_report(folder.path / "report.html", description, summary, original, scores, signals)
        return summary

    comparisons = {name: {description.receivers[name].decoder: s} for name, s in scores.items()}
    try:
        for name, others in comparisons.items() if compare and traffic.complete else ():
            for decoder in DECODERS:
                if decoder not in others:
                    others[decoder] = _score_again(folder, description, name, decoder, original)
    finally:
        # Also after Ctrl-C: the comparison is an extra, and the run itself is whole.
        summary = publish(comparisons)
        if traffic.complete or description.mode != "node":
            shutil.rmtree(folder.journals)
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


def _score_again(
    folder: RunFolder, description: Description, name: str, decoder: str, original: Original | None
) -> Score:
    score = Score(description.manifest, original)
    node = description.receiver_node(name, decoder=decoder)
    for results in play(node, RecordReader.open(folder.capture(name))):
        for result in results:
            score.add(result)
    _close(score, whole=True)
    return score


def _close(score: Score, whole: bool) -> None:
    """Account for what a dead receiver left undecoded, and put the rows in order."""
    for result in undecoded(score.manifest, score.ranks) if whole else ():
        score.add(result)
    score.windows.sort(key=lambda window: (window.generation, window.cluster))
