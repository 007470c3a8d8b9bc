"""Three sensors, a relay and a receiver, wired together in memory."""

import zlib
from types import SimpleNamespace

import msgpack
import numpy as np
import pytest

from nodes.codec import PacketCodec
from nodes.node import Node
from nodes.specs import DecodeSpec, Neighbour, NodeSpec, Role
from nodes.wire.manifest import ArrayManifest, Trace

NAMES = ("a", "b", "c")


def build(generations=1000):
    length = 20 * generations
    traces = [
        Trace(
            **dict.fromkeys(("id", "output_id"), f"XX.{name}..Z"),
            **{"node": name, "x": i, "y": 0, "first": 0, "start_ns": 0, "length": length},
            **{"offset": 512, "step": 1, "mean": 500},
        )
        for i, name in enumerate(NAMES)
    ]
    manifest = ArrayManifest(
        field_kind="prime",
        bits=10,
        window=20,
        samples=length,
        rate=20,
        traces=traces,
        clusters=[[0, 1, 2]],
    )
    codec = PacketCodec("run", manifest)

    def signal(source):
        return lambda span: 490.0 + 5 * source + np.arange(span.start, span.stop) % 9

    sensors = [Node(NodeSpec(name, Role.SENSOR), codec, signal(i)) for i, name in enumerate(NAMES)]
    hears = dict.fromkeys(NAMES, Neighbour())
    relay = Node(NodeSpec("relay", Role.RELAY, senders=hears, wait=0.5, reach={0: 3}), codec)
    decode = DecodeSpec(timeout=1.5)
    spec = NodeSpec("r", Role.RECEIVER, senders={"relay": Neighbour()}, wait=1.5, decode=decode)

    def relayed(now):
        """What the relay sends for the window that ends at `now`."""
        sent = [(node.spec.name, data) for node in sensors for data in node.on_time(now)]
        return [mix for name, data in sent for mix in relay.on_message(name, data, now)]

    return SimpleNamespace(
        codec=codec,
        sensors=sensors,
        relay=relay,
        receiver=Node(spec, codec),
        relayed=relayed,
        signal=signal,
    )


@pytest.fixture(scope="session")
def network():
    """Builds a fresh network."""
    return build


@pytest.fixture(scope="session")
def sealed():
    """Gives any msgpack value a right checksum, in its last four bytes."""

    def seal(value):
        head = (value if isinstance(value, bytes) else msgpack.packb(value))[:-4]
        return head + zlib.crc32(head).to_bytes(4, "little")

    return seal
