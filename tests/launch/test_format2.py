"""What was stored in format 2 opens whole."""

import json
from pathlib import Path

import numpy as np
import pytest

import gfmesh
from nodes.codec import PacketCodec
from nodes.decoding import Decoding
from nodes.events import ReadyGeneration
from nodes.node import Node
from nodes.specs import Neighbour, NodeSpec, Role
from nodes.wire.manifest import MANIFEST
from nodes.wire.messages import EVERYTHING, Nack, Report

STORED = Path(__file__).parents[1] / "format2"


@pytest.mark.parametrize("name", ["adaptive", "layered", "rateless"])
def test_a_stored_capture_replays_to_the_same_samples(name):
    expected = json.loads((STORED / name / "expected.json").read_text())
    again = gfmesh.replay(STORED / name)
    assert json.loads((STORED / name / "capture" / "run.json").read_text())["format"] == 2
    assert [row["status"] for row in again.windows] == expected["status"]
    traces = [[t.id, str(t.stats.starttime), t.data.tolist()] for t in again.stream()]
    assert traces == expected["traces"]


def test_a_stored_live_manifest_packet_and_report_read():
    stored = json.loads((STORED / "live.json").read_text())
    codec = PacketCodec("lab", MANIFEST.validate_python(stored["manifest"]))
    spec = NodeSpec("receiver", Role.RECEIVER, senders={"A": Neighbour()})
    events = Node(spec, codec).on_message("A", bytes.fromhex(stored["packet"]), 1.0)
    (ready,) = (event for event in events if isinstance(event, ReadyGeneration))
    (result,) = Decoding(spec.decode, codec).decode(ready)
    np.testing.assert_array_equal(result.samples[0] - 2e9, [0, 1, 2, np.nan, 4, 5, 6, 7])
    runs = ((2, Nack()), (1, Nack(1, 1)), (40, Nack(EVERYTHING)))
    report = codec.decode_report(bytes.fromhex(stored["report"]))
    assert report == Report("receiver", 7, 12.25, 3, runs, 2)
