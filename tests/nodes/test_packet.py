from pathlib import Path

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nodes.wire.messages import PacketError, ReceiveStatus

ANYTHING = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text()
    | st.binary(),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=6,
)
SEEDED = settings(derandomize=True, deadline=None, max_examples=400)


@pytest.fixture(scope="module")
def sample(network):
    net = network()
    return net.codec, net.relayed(1.0)[0]


def status(codec, data):
    with pytest.raises(PacketError) as caught:
        codec.decode(data)
    return caught.value.status


def test_a_stored_packet_of_format_1_reads_and_is_still_what_is_written(network):
    stored = (Path(__file__).parents[1] / "format1" / "packet.bin").read_bytes()
    net = network()
    packet = net.codec.decode(stored)
    (row,) = packet.rows
    assert (packet.sender, packet.generation, row.coefficients.tolist()) == ("b", 0, [0, 1, 0])
    assert row.body[:20].tolist() == [495 + t % 9 for t in range(20)]
    assert net.sensors[1].on_time(1.0) == [stored]


def test_every_truncation_and_flipped_bit_is_caught(sample):
    codec, data = sample
    assert codec.encode(codec.decode(data)) == data
    assert {status(codec, data[:length]) for length in range(len(data))} == {ReceiveStatus.CORRUPT}
    for bit in range(8 * len(data)):
        flipped = (int.from_bytes(data) ^ 1 << bit).to_bytes(len(data))
        assert status(codec, flipped) is ReceiveStatus.CORRUPT


@pytest.mark.parametrize(
    "index, value, expected",
    [
        (0, 2, ReceiveStatus.UNKNOWN_FORMAT),
        (0, True, ReceiveStatus.MALFORMED),
        (1, "other", ReceiveStatus.FOREIGN),
        (2, 1, ReceiveStatus.MALFORMED),
        (3, -1, ReceiveStatus.MALFORMED),
        (3, 2**63, ReceiveStatus.FUTURE),
        (3, 1.0, ReceiveStatus.MALFORMED),
        (6, 3, ReceiveStatus.MALFORMED),
        (6, b"\xff\xff\xff\x7f", ReceiveStatus.MALFORMED),
        (7, b"short", ReceiveStatus.MALFORMED),
        (7, bytes(5000), ReceiveStatus.OVERSIZED),
        (9, [[3, b""]], ReceiveStatus.MALFORMED),
        (9, [[0, bytes(50)]], ReceiveStatus.MALFORMED),
        (9, [0], ReceiveStatus.MALFORMED),
    ],
)
def test_a_well_sealed_packet_with_a_bad_field_is_refused(sample, sealed, index, value, expected):
    codec, data = sample
    fields = msgpack.unpackb(data)
    fields[index] = value
    assert status(codec, sealed(fields)) is expected


@pytest.mark.parametrize("bomb", [b"\x91" * 2000, b"\xdd\xff\xff\xff\xff", b"\xc6\xff\xff\xff\xff"])
def test_deep_nesting_and_huge_claims_are_refused(sample, sealed, bomb):
    assert status(sample[0], sealed(bomb + bytes(8))) is ReceiveStatus.MALFORMED


def check(codec, data):
    try:
        (row,) = codec.decode(data).rows
    except PacketError:
        return
    assert row.coefficients.shape == (3,) and row.body.shape == (25,)
    assert max(row.coefficients.max(), row.body.max()) < 1031


@SEEDED
@given(st.integers(0, 9), ANYTHING)
def test_any_value_in_any_field_is_refused_or_valid(sample, sealed, index, value):
    codec, data = sample
    fields = msgpack.unpackb(data)
    fields[index] = value
    check(codec, sealed(fields))


@SEEDED
@given(st.integers(0, 70), st.integers(0, 8), st.binary(max_size=8))
def test_any_splice_is_refused_or_valid(sample, sealed, start, length, patch):
    codec, data = sample
    check(codec, sealed(data[:start] + patch + data[start + length :]))
