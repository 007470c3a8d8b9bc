"""Coverage-guided fuzzing of the parsers of untrusted bytes. It is not part of the test suite.

    pip install -e ".[fuzz]"
    python tests/fuzz.py packet|pieces|capture|y4m|discovery|seedlink -max_total_time=600

Any exception but the parser's own is a finding, and so is a wrong window called bit-exact.
"""

import io
import sys
import zlib
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

STORED = Path(__file__).with_name("format1")
WITH_PIECES = Path(__file__).with_name("format3") / "capture"


def targets():
    """Each target's function, and inputs to start from."""
    import msgpack
    import numpy as np

    from broker.topics import Topics
    from launch.readers.video import parse_y4m
    from launch.results.description import Description, read_stored
    from launch.runtime.lab.discovery import HostDiscovery
    from launch.scenario.schema import Scenario
    from nodes.errors import SignalError
    from nodes.events import Heard
    from nodes.miniseed import StreamWindow
    from nodes.seedlink.protocol import Session
    from nodes.seedlink.ring import Ring
    from nodes.storage.capture import read_capture
    from nodes.storage.recorder import play
    from nodes.storage.records import RecordReader, frame

    description = read_stored(STORED / "capture" / "run.json", Description)
    stored = (STORED / "capture" / "receiver.capture").read_bytes()
    heard = [e for e in read_capture(RecordReader(stored)) if isinstance(e, Heard)]

    def decode(contents):
        node = description.receiver_node("receiver", decoder="exact")
        return [result for results in play(node, RecordReader(contents)) for result in results]

    truth = decode(stored)[0].samples

    def packet(data):
        # A fuzzer cannot guess a checksum, so it is given one.
        sealed = data[:-4] + zlib.crc32(data[:-4]).to_bytes(4, "little")
        first = [sealed, *(entry.data for entry in heard if entry.time == 1)]
        results = decode(b"".join(frame([0, 1.0, one]) for one in first))
        (result,) = (result for result in results if result.generation == 0)
        for status, ours, true in zip(result.status, result.samples, truth, strict=True):
            assert not status.bit_exact or (ours == true).all()

    protected = read_stored(WITH_PIECES / "run.json", Description)
    rounds = (WITH_PIECES / "receiver.capture").read_bytes()
    of_rounds = [e for e in read_capture(RecordReader(rounds)) if isinstance(e, Heard)]

    def exact_windows(contents):
        return {
            (result.generation, source): result.samples[source].tolist()
            for results in play(protected.receiver_node("receiver"), RecordReader(contents))
            for result in results
            for source, status in enumerate(result.status)
            if status.bit_exact
        }

    true_windows = exact_windows(rounds)

    def pieces(data):
        sealed = data[:-4] + zlib.crc32(data[:-4]).to_bytes(4, "little")
        found = exact_windows(frame([0, 1.0, sealed]) + rounds)
        assert all(true_windows.get(place, ours) == ours for place, ours in found.items())

    def capture(data):
        decode(data)
        with suppress(ValueError, TypeError, OverflowError):
            data = frame(msgpack.unpackb(data))
        decode(data + stored[:400])

    def y4m(data):
        with suppress(SignalError):
            parse_y4m(data)

    topics, scenario = Topics("lab"), Scenario()
    presence = msgpack.packb({"host": "h", "nodes": ["A"], "clock": 1.0, "speed": 2.0})

    def discovery(data):
        host = HostDiscovery(topics, ["receiver"], scenario, None, lambda warning: None)
        for topic, payload in (("presence", presence), ("presence", data), ("manifest", data)):
            host.on_message(f"gfmesh/lab/{topic}/A", payload)
        host.due()

    ring = Ring(["XX.A..HHZ", "XX.B.00.HHN"], io.BytesIO(), capacity=8)
    ring.add(StreamWindow("XX.A..HHZ", 10**18, 100.0, np.arange(300.0), whole=False))
    requests = [
        b"HELLO\rINFO STREAMS\rSTATION  A XX\rSELECT !??HH?.D\rDATA 0x2 2001,9,9,1,46,40\rEND\r",
        b"BATCH\r\nCAT\nSTATION * X?\r\nTIME 2001,9,9,1,46,40.5 2001,9,9,1,47,0\r\nEND\r\nBYE\n",
    ]

    def seedlink(data):
        session = Session(ring)
        session.receive(data)
        for _ in iter(session.output, None):
            pass

    return {
        "seedlink": (seedlink, requests),
        "packet": (packet, [entry.data for entry in heard]),
        "pieces": (pieces, [entry.data for entry in of_rounds]),
        "capture": (capture, [stored, msgpack.packb([0, 1.0, heard[0].data])]),
        "y4m": (y4m, [b"YUV4MPEG2 W2 H2 F25:1 Ip C420jpeg\nFRAME\nabcdef"]),
        "discovery": (discovery, [presence, msgpack.packb(description.manifest.model_dump())]),
    }


def main():
    import atheris

    # Not gfcore: numba cannot compile instrumented functions.
    with atheris.instrument_imports(include=["nodes", "launch"], enable_loader_override=False):
        function, seeds = targets()[sys.argv[1]]
    with TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds):
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup([sys.argv[0], corpus, *sys.argv[2:]], function)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
