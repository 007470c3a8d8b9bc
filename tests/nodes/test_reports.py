"""Messages of format 2, and what a sender makes of reports that lie."""

import gc
import tracemalloc
from dataclasses import replace
from itertools import groupby

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from broker.links import LinkSpec, RadioSpec
from nodes.codec import PacketCodec
from nodes.events import Feedback, Heard, Settled
from nodes.node import Node
from nodes.policies.reporting import Runs
from nodes.specs import DecodeSpec, FeedbackSpec, Incarnation, Neighbour, NodeSpec, Role
from nodes.wire.formats import MAX_RUNS
from nodes.wire.manifest import MANIFEST
from nodes.wire.messages import EVERYTHING, CodedPacket, Nack, PacketError, Report, Row, drawn

SEEDED = settings(derandomize=True, deadline=None, max_examples=150)
ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.binary(max_size=70),
    lambda inner: st.lists(inner, max_size=6),
    max_leaves=8,
)


@pytest.fixture(scope="module")
def codec(network):
    return PacketCodec(
        "run",
        MANIFEST.validate_python(
            network().codec.manifest.model_dump(exclude={"format"}) | {"feedback": True}
        ),
    )


def relay_with_a_window(network, codec):
    names = ("a", "b", "c")
    spec = NodeSpec(
        "relay",
        Role.RELAY,
        senders=dict.fromkeys(names, Neighbour()),
        wait=0.5,
        reach={0: 3},
        feedback=FeedbackSpec(2.0, 50.0),
        next_hops={"r": Neighbour(wait=2.0)},
    )
    relay = Node(spec, codec)
    # These are packets of format 1, as a user's own sensors send.
    for sensor in network().sensors:
        relay.on_message(sensor.spec.name, sensor.on_time(1.0)[0], 1.0)
    assert relay.counters.sent == 3
    return relay


def test_a_manifest_is_of_format_2_only_if_it_uses_something_new(network, codec):
    old = network().codec.manifest.model_dump()
    assert (old["format"], codec.manifest.format) == (1, 2)
    assert not {"feedback", "latency", "layers", "scaling"} & set(old)


def test_a_report_comes_back_as_it_was_written(codec):
    runs = ((2, Nack()), (1, Nack(0b101, 1)), (4000, Nack(EVERYTHING)))
    report = Report("r", 7, 12.25, 3, runs, 2)
    read = codec.decode_report(codec.encode_report(report))
    assert read == report


@pytest.mark.parametrize("used", [[1, 1, 1], [1, 0, 1]])
def test_a_seed_stands_for_its_coefficients(codec, used):
    coefficients = drawn(codec.manifest.field, "relay", 0, 4, 0, 9, 3) * np.array(used, np.uint16)
    packet = CodedPacket(0, 4, "relay", 0, (Row(0, coefficients, np.arange(25), 9),), {})
    (row,) = codec.decode(codec.encode(packet)).rows
    assert row.coefficients.tolist() == coefficients.tolist()
    assert row.body.tolist() == list(range(25))


@SEEDED
@given(st.integers(0, 8), st.integers(0, 2), ANYTHING)
def test_any_value_in_a_packet_is_refused_or_valid(codec, sealed, index, part, value):
    row = Row(0, np.array([1, 2, 3]), np.arange(25))
    items = msgpack.unpackb(codec.encode(CodedPacket(0, 4, "relay", 0, (row,), {})))
    for target, place in ((items[7], part), (items, index)):
        target[place] = value
        try:
            rows = codec.decode(sealed(items)).rows
        except PacketError:
            continue
        assert all(r.coefficients.shape == (3,) and r.body.shape == (25,) for r in rows)
        assert all(max(r.coefficients.max(), r.body.max()) < 1031 for r in rows)


@SEEDED
@given(st.integers(0, 8), ANYTHING)
def test_any_value_in_a_report_earns_at_most_the_window_again(network, codec, sealed, index, value):
    relay = relay_with_a_window(network, codec)
    items = msgpack.unpackb(codec.encode_report(Report("r", 0, 1.2, 0, ((1, Nack(7)),))))
    items[index] = value
    relay.on_report("r", sealed(items), 1.2)
    assert relay.counters.sent <= 6


def test_repeated_and_stale_reports_earn_nothing(network, codec):
    relay = relay_with_a_window(network, codec)
    lacking = [
        codec.encode_report(Report("r", n, 1.1 + n / 10, 0, ((1, Nack(4)),))) for n in (0, 1)
    ]
    for now, number in ((1.2, 1), (1.5, 1), (1.8, 0), (2.1, 1)):
        relay.on_report("r", lacking[number], now)
    assert relay.counters.sent == 3 + 1


def test_a_next_hop_that_is_never_content_gets_a_bounded_number_of_packets(network, codec):
    relay = relay_with_a_window(network, codec)
    for number in range(1000):
        now, wanted = 1.1 + number / 25, Nack([7, 3, 5, 6][number % 4])
        relay.on_report("r", codec.encode_report(Report("r", number, now, 0, ((1, wanted),))), now)
    assert 100 < relay.counters.sent <= 64 * 3


def test_a_forged_acknowledgement_does_not_cost_a_window_before_its_timeout(network, codec):
    relay = relay_with_a_window(network, codec)
    relay.on_report("r", codec.encode_report(Report("r", 9, 1.1, 999, ())), 1.1)
    relay.on_report("r", codec.encode_report(Report("r", 0, 1.2, 0, ((1, Nack(6)),))), 1.2)
    assert relay.counters.sent == 3 + 2


def test_a_row_is_given_as_long_as_reports_take(network, codec):
    relay = relay_with_a_window(network, codec)

    def report(number, time, wanted):
        data = codec.encode_report(Report("r", number, time, 0, ((1, Nack(wanted)),)))
        relay.on_report("r", data, time + 0.2)
        return relay.counters.sent

    # The link has no delay, but a slow machine holds reports up for 0.2 s, and so perhaps rows too.
    assert [report(0, 1.1, 7), report(1, 1.15, 6), report(2, 1.2, 4)] == [3, 3, 3]
    assert report(3, 1.3, 4) == 4


def sensor_with_feedback(network, codec, **settings):
    spec = NodeSpec("a", Role.SENSOR, reach={0: 1}, next_hops={"r": Neighbour(wait=2.0)})
    return Node(replace(spec, **settings), codec, network().signal(0))


def test_a_sensor_without_senders_never_reports(network, codec):
    sensor = sensor_with_feedback(network, codec, feedback=FeedbackSpec(2.0, 50.0))
    # The next hop restarts, and so asks for older generations than it did before.
    for now, base in ((3.5, 3), (4.5, 0)):
        sensor.on_report("r", codec.encode_report(Report("r", 0, now, base, ())), now)
    sensor.on_time(20.0)
    assert sensor.counters.sent >= 20 and sensor.counters.reports == 0


def test_memory_does_not_grow_on_a_radio_that_never_catches_up(network, codec):
    radio = RadioSpec(LinkSpec(rate=300))
    sensor = sensor_with_feedback(network, codec, feedback=FeedbackSpec(2.0, 10.0), radio=radio)

    def play(seconds):
        for now in seconds:
            sensor.on_report("r", codec.encode_report(Report("r", now, now, 0, ())), now)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        early, late = play(range(300)), play(range(300, 900))
    finally:
        tracemalloc.stop()
    assert sensor.counters.sent > 300 and late - early < 20_000


def test_a_restarted_receiver_asks_for_more_of_an_overdue_generation(network, codec):
    decode, feedback = DecodeSpec(timeout=2.0, backfill=48.0), FeedbackSpec(2.0, 50.0)
    spec = replace(network().receiver.spec, decode=decode, feedback=feedback)
    receiver = Node(spec, codec, incarnation=Incarnation(since=5.0))
    # The trials of these ranks failed before the restart, which the capture does not say.
    for data in network().relayed(1.0)[:2]:
        receiver.on_heard(Heard(1.0, data))
    (sent,) = (event for event in receiver.on_time(5.0) if isinstance(event, Feedback))
    assert codec.decode_report(sent.data).runs[0] == (1, Nack(0b100, 1))


@pytest.mark.parametrize("record", [Settled(9.0, 0, 99, 1), Settled(1e300, 0, 0, 1)])
def test_a_forged_word_of_a_decode_does_not_keep_a_finished_receiver_reporting(network, record):
    net = network(generations=3)
    data = net.codec.manifest.model_dump(exclude={"format"}) | {"feedback": True}
    spec = replace(net.receiver.spec, feedback=FeedbackSpec(1.5, 1.5))
    receiver = Node(spec, PacketCodec("run", MANIFEST.validate_python(data)))
    receiver.on_heard(record)
    receiver.on_time(record.time + 100)
    assert receiver.finished and receiver.next_deadline() is None


@SEEDED
@given(st.lists(st.tuples(st.integers(0, 40), st.integers(0, 2)), max_size=60), st.integers(0, 45))
def test_runs_state_what_a_plain_list_would(changes, first):
    runs, plain = Runs(0), [Nack()] * 41
    for nack in plain:
        runs.append(nack)
    for place, columns in changes:
        plain[place] = Nack(columns)
        runs.set(place, plain[place])
    runs.forget_before(first // 2)
    assert runs.stated(first) == tuple((len([*same]), n) for n, same in groupby(plain[first:]))


def test_too_many_runs_leave_the_middle_for_later():
    runs = Runs(0)
    for place in range(1000):
        runs.append(Nack(1 + place % 2))
    stated = runs.stated(10)
    assert len(stated) <= MAX_RUNS and sum(count for count, _ in stated) == 990
    assert [nack.columns for _, nack in stated[:2] + stated[64:65] + stated[-2:]] == [1, 2, 0, 1, 2]
