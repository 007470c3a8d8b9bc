import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gfcore import make_field
from gfcore.packing import pack, packed_size, unpack

FIELDS = [("binary", r) for r in range(1, 17)] + [("prime", r) for r in range(1, 32)]


def with_big_integers(order, symbols):
    group = max(g for g in range(1, 64) if order**g < 2**64)
    number = width = 0
    for start in range(0, len(symbols), group):
        digits = symbols[start : start + group]
        number |= sum(digit * order**i for i, digit in enumerate(digits)) << width
        width += (order ** len(digits) - 1).bit_length()
    return number.to_bytes((width + 7) // 8, "little")


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.sampled_from(FIELDS), st.data())
def test_packing_follows_the_format_and_round_trips(kind, data):
    field = make_field(*kind)
    symbols = data.draw(st.lists(st.integers(0, field.order - 1), max_size=140))
    packed = pack(field, field.symbols(symbols))
    assert packed == with_big_integers(field.order, symbols)
    assert unpack(field, packed, len(symbols)).tolist() == symbols


@pytest.mark.parametrize("bits", range(8, 32))
def test_prime_symbols_cost_within_three_percent_of_their_information(bits):
    field = make_field("prime", bits)
    assert 8 * packed_size(field, 300) <= 1.03 * 300 * math.log2(field.order)


def test_binary_symbols_cost_their_bits():
    assert [packed_size(make_field("binary", r), 304) for r in (1, 5, 10)] == [38, 190, 380]


@pytest.mark.parametrize("data", [b"\xff\x07", b"\x00\x08", b"\x00", b"\x00\x00\x00"])
def test_symbols_outside_the_field_stray_bits_and_wrong_lengths_are_refused(data):
    with pytest.raises(ValueError, match="GF"):
        unpack(make_field("prime", 10), data, 1)


def test_a_strided_vector_packs_like_its_copy():
    field = make_field("prime", 10)
    column = field.random(np.random.default_rng(0), (20, 3))[:, 1]
    assert pack(field, column) == pack(field, column.copy())
