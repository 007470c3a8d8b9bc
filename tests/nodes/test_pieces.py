"""Packets of pieces, and the nodes that send and collect them."""

import math
from contextlib import suppress
from dataclasses import dataclass

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nodes.codec import PacketCodec
from nodes.errors import SignalError
from nodes.events import ReadyGeneration
from nodes.node import Node
from nodes.specs import DecodeSpec, Neighbour, NodeSpec, Role, SendSpec
from nodes.wire.manifest import ArrayManifest
from nodes.wire.messages import PacketError, ReceiveStatus

PROTECTED = {"field_kind": "binary", "bits": 8, "scheme": "layered", "format": 3}
PROTECTED |= {"layers": [{"packets": 3, "size": 6}, {"packets": 3, "size": None}]}
PROTECTED |= {"protection": {"packets": 3, "spread": 2, "pieces": [2], "rest": 12}}
LAYERED, SAMPLES = SendSpec("layered"), 490.0 + np.arange(20) % 9


@dataclass
class Signal:
    """A live signal that never has the windows that start at these samples."""

    missing: tuple[int, ...] = ()

    def __call__(self, span):
        return SAMPLES

    def ready(self, span):
        return span.start not in self.missing


@pytest.fixture(scope="module")
def codec_of(network):
    plain = network().codec.manifest.model_dump()
    return lambda **keys: PacketCodec("run", ArrayManifest(**plain | PROTECTED | keys))


def sensor(codec, signal=lambda span: SAMPLES):
    return Node(NodeSpec("a", Role.SENSOR, send=LAYERED), codec, signal)


@pytest.fixture(scope="module")
def sample(codec_of):
    """A codec, and the two rounds that carry the first window of the sensor "a"."""
    return (codec := codec_of()), sensor(codec).on_time(2.0)


def first_window(codec, packets):
    """The status and samples of that window, at a receiver that hears these packets."""
    decode = DecodeSpec(timeout=3)
    spec = NodeSpec("r", Role.RECEIVER, senders={"a": Neighbour()}, send=LAYERED, decode=decode)
    receiver = Node(spec, codec)
    events = [event for data in packets for event in receiver.on_message("a", data, 2.0)]
    ready = [one for one in events + receiver.on_time(4.0) if isinstance(one, ReadyGeneration)]
    (restored,) = codec.scheme.decoder(decode)(ready[0].buffers, 0)
    return restored.status[0], restored.samples[0]


def status(codec, data):
    with pytest.raises(PacketError) as caught:
        codec.decode(data)
    return caught.value.status


def test_every_truncation_and_flipped_bit_is_caught(sample):
    codec, packets = sample
    found, samples = first_window(codec, packets)
    assert found.bit_exact and (samples == SAMPLES).all()
    data = packets[-1]
    assert codec.encode_pieces(codec.decode(data)) == data
    flips = ((int.from_bytes(data) ^ 1 << bit).to_bytes(len(data)) for bit in range(8 * len(data)))
    damaged = (*flips, *(data[:length] for length in range(len(data))))
    assert {status(codec, one) for one in damaged} == {ReceiveStatus.CORRUPT}


@pytest.mark.parametrize(
    "index, value, expected",
    [
        (1, 128, ReceiveStatus.FOREIGN),
        *((2, trace, ReceiveStatus.MALFORMED) for trace in (-1, 3, "a", True)),
        *((3, round, ReceiveStatus.MALFORMED) for round in (-5, 0)),
        (3, 2**64 - 1, ReceiveStatus.FUTURE),
        (4, -1, ReceiveStatus.MALFORMED),
        *((5, position, ReceiveStatus.MALFORMED) for position in (-1, 3)),
        *((6, ages, ReceiveStatus.MALFORMED) for ages in (-3, 0, 1, 5)),
        (7, b"", ReceiveStatus.MALFORMED),
    ],
)
def test_a_well_sealed_packet_with_a_bad_field_is_refused(sample, sealed, index, value, expected):
    codec, packets = sample
    items = msgpack.unpackb(packets[-1])
    items[index] = value
    assert status(codec, sealed(items)) is expected


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.integers(0, 5), st.integers(0, 6), st.integers(0, 50), st.binary(min_size=1, max_size=3))
def test_no_changed_byte_makes_a_wrong_window_exact(sample, sealed, which, place, start, patch):
    codec, packets = sample
    data = packets[which]
    start %= len(data) - 4
    changed = sealed(data[:start] + patch + data[start + len(patch) :])
    with suppress(PacketError):
        codec.decode(changed)
    found, samples = first_window(codec, [*packets[:place], changed, *packets[place:]])
    assert not found.bit_exact or (samples == SAMPLES).all()


@pytest.mark.parametrize("scheme", [None, "dense"])
def test_a_manifest_with_pieces_of_a_scheme_without_layers_is_refused(codec_of, scheme):
    layers = [{"packets": 3, "size": 6}] * 2
    protection = {"packets": 3, "spread": 1, "pieces": [1, 2]}
    with pytest.raises(SignalError, match="pieces"):
        codec_of(scheme=scheme, layers=layers, protection=protection)


def test_a_round_whose_live_window_is_missing_goes_before_the_next(codec_of):
    codec = codec_of(latency=5.0)
    node = sensor(codec, Signal(missing=(20,)))
    packets = [codec.decode(data) for data in node.on_signal(1.0) + node.on_time(7.0)]
    rounds = [(packet.round, sorted(packet.blocks)) for packet in packets[::3]]
    assert rounds[:4] == [(0, [0]), (1, [1]), (2, [0]), (3, [0, 1])]


def test_a_node_keeps_no_pieces_of_a_cluster_that_it_does_not_carry(codec_of):
    codec = codec_of(clusters=[[0], [1, 2]])
    spec = NodeSpec("relay", Role.RELAY, senders={"a": Neighbour()}, wait=math.pi, reach={1: 2})
    relay = Node(spec, codec)
    for data in sensor(codec).on_time(1.0):
        relay.on_message("a", data, 1.0)
    assert +relay.counters.statuses == {ReceiveStatus.REDUNDANT: 3}
