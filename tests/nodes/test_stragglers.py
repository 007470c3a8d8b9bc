"""Live streams: a slow station does not hold up the others."""

from dataclasses import replace

import numpy as np
import pytest

from nodes.codec import PacketCodec
from nodes.decoding import Decoding
from nodes.events import ReadyGeneration
from nodes.node import Node
from nodes.specs import DecodeSpec, Neighbour, NodeSpec, Role
from nodes.wire.manifest import MANIFEST
from nodes.wire.messages import ReceiveStatus

LATENCY = 10.0


def play(network, delay, generations=8):
    """When each sensor's windows first came out exact, after their end.

    `delay(sensor, generation)` is how long after its end a window reaches the relay.
    """
    net = network()
    data = net.codec.manifest.model_dump(exclude={"format"})
    traces = [trace | {"has_gaps": True} for trace in data["traces"]]
    live = MANIFEST.validate_python(data | {"latency": LATENCY, "traces": traces})
    codec, decode = PacketCodec("run", live), DecodeSpec(timeout=2.0)
    relay = Node(net.relay.spec, codec)
    receiver = Node(
        NodeSpec("r", Role.RECEIVER, senders={"relay": Neighbour()}, decode=decode), codec
    )
    arrivals = {}
    for generation in range(generations):
        for sensor in net.sensors:
            step = round(100 * (generation + 1 + delay(sensor.spec.name, generation)))
            arrivals.setdefault(step, []).append(
                (sensor.spec.name, *sensor.on_time(generation + 1))
            )
    decoding, out = Decoding(decode, codec), np.full((3, generations), np.inf)
    for step in range(100 * (generations + 14)):
        now = step / 100
        mixes = relay.on_time(now)
        mixes += [mix for came in arrivals.get(step, ()) for mix in relay.on_message(*came, now)]
        events = receiver.on_time(now)
        events += [event for mix in mixes for event in receiver.on_message("relay", mix, now)]
        for ready in (event for event in events if isinstance(event, ReadyGeneration)):
            for result in decoding.decode(ready):
                for source in np.flatnonzero([status.bit_exact for status in result.status]):
                    place = source, result.generation
                    out[place] = min(out[place], now - result.generation - 1)
    return out, relay.counters.sent


@pytest.mark.parametrize("slow", [6.0, 500.0])
def test_the_others_wait_for_a_slow_or_dead_station_only_at_first(network, slow):
    out, sent = play(network, lambda sensor, generation: slow if sensor == "c" else 0.0)
    assert out[:2, 0] == pytest.approx(LATENCY / 5, abs=0.1)
    assert out[:2, 3:].max() < 0.1
    assert out[2].tolist() == pytest.approx([slow if slow < LATENCY else np.inf] * 8)
    assert sent == 3 * 8


def test_stations_that_trickle_in_are_mixed_together(network):
    out, _ = play(network, lambda sensor, generation: {"a": 0.0, "b": 0.4, "c": 1.5}[sensor])
    assert out == pytest.approx(np.full((3, 8), 1.5))


def test_a_station_that_has_caught_up_is_waited_for_again(network):
    out, _ = play(network, lambda sensor, generation: (sensor == "c") * (0.5 if generation else 6))
    assert out[:, 5:] == pytest.approx(np.full((3, 3), 0.5))


def test_a_relay_takes_a_packet_of_a_cluster_that_was_planned_no_rank(network):
    net = network()
    data = net.codec.manifest.model_dump(exclude={"format"})
    traces = [trace | {"has_gaps": True} for trace in data["traces"]]
    changes = {"latency": LATENCY, "traces": traces, "clusters": [[0], [1, 2]]}
    codec = PacketCodec("run", MANIFEST.validate_python(data | changes))
    relay = Node(replace(net.relay.spec, reach={0: 0, 1: 2}), codec)
    assert relay.on_message("a", *net.sensors[0].on_time(1.0), 1.0) + relay.on_time(2.0) == []
    assert relay.counters.statuses[ReceiveStatus.INNOVATIVE] == 1
