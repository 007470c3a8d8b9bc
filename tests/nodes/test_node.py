import gc
import io
import tracemalloc
from copy import deepcopy
from dataclasses import replace

import numpy as np
import obspy
import pytest

from broker.links import LinkSpec, RadioSpec
from gfcore import Status
from nodes.decoding import Decoding
from nodes.driver import topic_messages
from nodes.events import ReadyGeneration
from nodes.node import Node
from nodes.results import Merge, Result
from nodes.specs import DecodeSpec, LinkPlan, Neighbour
from nodes.wire.messages import ReceiveStatus


def hear(net, packets, now):
    events = [event for data in packets for event in net.receiver.on_message("relay", data, now)]
    return [event for event in events if isinstance(event, ReadyGeneration)]


def test_a_relay_that_lacks_a_source_waits_for_its_deadline(network):
    net = network()
    for node in net.sensors[:2]:
        assert net.relay.on_message(node.spec.name, node.on_time(1.0)[0], 1.0) == []
    assert net.relay.next_deadline() == 1.5
    mixes = [net.codec.decode(data) for data in net.relay.on_time(1.5)]
    assert [mix.rows[0].coefficients[2] for mix in mixes] == [0, 0, 0]
    assert net.relay.on_message("c", net.sensors[2].on_time(1.0)[0], 1.5) == []
    assert net.relay.counters.statuses[ReceiveStatus.LATE] == 1


def test_each_kind_of_stray_packet_is_counted_and_changes_nothing(network):
    net = network()
    first, second, third = net.relayed(1.0)
    packet = net.codec.decode(first)
    strays = [
        net.codec.encode(packet._replace(generation=900, sequence=7)),
        net.codec.encode(packet._replace(sender="nobody")),
    ]
    assert hear(net, [second, second, first, *strays], 1.1) == []
    (ready,) = hear(net, [third], 1.2)
    assert (ready.generation, ready.time) == (0, 1.2)
    assert hear(net, [net.codec.encode(packet._replace(sequence=8))], 1.3) == []
    assert hear(net, [net.codec.encode(packet._replace(sequence=9))], 2.5) == []
    once = (
        ReceiveStatus.DUPLICATE,
        ReceiveStatus.FUTURE,
        ReceiveStatus.FOREIGN,
        ReceiveStatus.REDUNDANT,
        ReceiveStatus.LATE,
    )
    assert net.receiver.counters.statuses == {ReceiveStatus.INNOVATIVE: 3} | dict.fromkeys(once, 1)
    (result,) = Decoding(DecodeSpec(decoder="exact"), net.codec).decode(ready)
    assert result.samples.tolist() == [
        net.signal(source)(range(20)).tolist() for source in range(3)
    ]


def test_a_later_generation_can_overtake_an_earlier_one(network):
    net = network()
    hear(net, net.relayed(1.0)[:2], 1.0)
    assert [ready.generation for ready in hear(net, net.relayed(2.0), 2.0)] == [1]
    released = net.receiver.on_time(4.5)
    assert [(r.generation, r.time, r.buffers[0].basis.rank) for r in released] == [
        (0, 2.5, 2),
        (2, 4.5, 0),
    ]


@pytest.mark.parametrize("decoder", ["exact", "similarity", "mle", "model"])
@pytest.mark.parametrize("rank", [2, 3])
def test_an_altered_packet_with_a_repaired_checksum_is_never_bit_exact(network, decoder, rank):
    net, rng = network(), np.random.default_rng(0)
    decoding = Decoding(DecodeSpec(decoder=decoder), net.codec)
    for now in range(1, 13):
        packets = net.relayed(now)[:rank]
        packet = deepcopy(net.codec.decode(packets[0]))
        if now % 3 == 0:
            packet = packet._replace(notes={int(packet.rows[0].coefficients.argmax()): b"\1\1\0\0"})
        else:
            altered = packet.rows[0].body[:20] if now % 3 == 1 else packet.rows[0].coefficients
            place = rng.integers(len(altered))
            altered[place] = (altered[place] + 1) % 1031
        ready = hear(net, [net.codec.encode(packet), *packets[1:]], now)
        for result in (r for one in ready for r in decoding.decode(one)):
            span = net.codec.manifest.span(result.generation)
            assert not all(status.bit_exact for status in result.status)
            for source, status in enumerate(result.status):
                right = (result.samples[source] == net.signal(source)(span)).all()
                assert right or status in (Status.ESTIMATED, Status.LOST)


def test_memory_does_not_grow_with_time_or_with_a_flood(network):
    net = network()
    forged = net.codec.decode(net.relayed(1.0)[0])

    def play(seconds):
        for now in seconds:
            flood = [
                forged._replace(generation=g, sequence=9 * now + g) for g in (now, 999 - now, 999)
            ]
            hear(net, [*net.relayed(now)[: now % 4], *map(net.codec.encode, flood)], now)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        early, late = play(range(2, 300)), play(range(300, 900))
    finally:
        tracemalloc.stop()
    assert late - early < 20_000


def test_a_drained_relay_stays_finished_and_sends_nothing(network):
    net = network(generations=1)
    senders = dict.fromkeys("abc", Neighbour(LinkPlan(LinkSpec(delay=0.2))))
    radio = RadioSpec(LinkSpec(rate=800))
    relay = Node(replace(net.relay.spec, senders=senders, radio=radio), net.codec)
    for sensor in net.sensors:
        relay.on_message(sensor.spec.name, sensor.on_time(1.0)[0], 1.0)
    assert relay.drain() + relay.on_time(9.0) == []
    assert relay.counters.statuses[ReceiveStatus.INNOVATIVE] == 3 and relay.finished


def test_live_miniseed_tells_estimates_from_what_was_sent(network):
    status = (Status.VERIFIED, Status.ESTIMATED, Status.LOST)
    result = Result(0, 2, 1, 3.0, status, np.array([[1.0] * 20, [2.0] * 20, [np.nan] * 20]))
    messages = topic_messages(*Merge().add([result]), network().codec.manifest, None)
    traces = [obspy.read(io.BytesIO(data))[0] for data in messages]
    assert [(t.id, t.stats.mseed.dataquality) for t in traces] == [
        ("XX.a..Z", "D"),
        ("XX.b..Z", "M"),
    ]
    assert traces[0].stats.starttime == obspy.UTCDateTime(2)
