"""The other decoders, on the packets that a receiver got."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from gfcore.decoders import decoder_names
from launch.results.account import Account
from launch.results.description import Description
from launch.results.folder import RunFolder
from launch.results.scoring.scored import Original
from nodes.storage.capture import first_whole_generation
from nodes.storage.recorder import keeps_step, play
from nodes.storage.records import RecordReader


@dataclass
class Comparison:
    #: By decoder: its totals, or what it raised.
    totals: dict[str, dict[str, Any]] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)


def compare_decoders(
    folder: RunFolder,
    description: Description,
    receiver: str,
    original: Original | None,
    interrupted: Callable[[], bool],
) -> Comparison:
    comparison, capture = Comparison(), folder.capture(receiver)
    settings = description.receivers[receiver]
    # Layers need no decoder.
    if description.manifest.layers:
        return comparison
    # With the capture's start rotated away, the others would not see the same packets.
    if first_whole_generation(capture, description.manifest, settings):
        return comparison
    for decoder in decoder_names(description.manifest.kind):
        if decoder == settings.decoder:
            continue
        account = Account(description, receiver, original)
        try:
            node = description.receiver_node(receiver, decoder=decoder)
            in_step = keeps_step(description.manifest, settings, node.spec.decode)
            for versions in play(node, RecordReader.open(capture), in_step=in_step):
                if interrupted():
                    return comparison
                account.add(versions)
        except Exception as error:
            # Anyone's code may be a decoder, and the run's own results are worth more than it.
            comparison.failures[decoder] = f"{type(error).__name__}: {error}"
        else:
            deque(account.end(complete=True), 0)
            comparison.totals[decoder] = account.totals()
    return comparison
