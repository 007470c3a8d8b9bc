"""Each formula against enumeration or simulation."""

from itertools import product

import numpy as np
import pytest

from gfcore import make_field, theory
from gfcore.elimination import eliminate

FIELD_PAIRS = [(1, 2), (2, 3), (2, 5), (3, 4), (4, 5), (5, 7)]


def all_triples(bits, larger_bits):
    """Every s, ŝ_r and ŝ_R."""
    return np.mgrid[: 2**bits, : 2**bits, : 2**larger_bits].reshape(3, -1)


def convolved_errors(bits, discard_bits):
    """The sum of the uniform errors (20) and (21)."""
    counts = np.convolve(
        np.ones(2 ** (bits - discard_bits) - 1), np.ones(2 ** (discard_bits + 1) - 1)
    )
    return np.arange(len(counts)) - len(counts) // 2, counts / counts.sum()


@pytest.mark.parametrize(
    ("coefficients", "pairs"),
    [([[1, 2, 5], [3, 3, 7]], [(0, 1)]), ([[1, 2, 5]], [(0, 1), (1, 2)])],
)
def test_the_error_bound_covers_every_source_vector(coefficients, pairs):
    field = make_field("binary", 3)
    sent = np.array(list(product(range(8), repeat=3))).T
    coded = field.matmul(coefficients, sent)
    obeys = np.all([sent[i] == sent[j] for i, j in pairs], axis=0)
    # Algorithm 1 by brute force: the one vector with the same coded symbols that obeys the pairs.
    answers = {tuple(y): x for y, x in zip(coded.T[obeys], sent.T[obeys], strict=True)}
    decoded = np.array([answers[tuple(y)] for y in coded.T]).T

    bound = theory.error_bound(field, coefficients, pairs, sent)

    assert (np.abs(sent - decoded) <= bound).all()
    assert (~bound.any(axis=0) == obeys).all()
    if len(pairs) == 1:
        assert (bound == sent ^ decoded).all()


@pytest.mark.parametrize(("bits", "larger_bits"), FIELD_PAIRS)
def test_property_2_is_true_but_understated(bits, larger_bits):
    s, small, large = all_triples(bits, larger_bits)
    counted = np.mean(np.abs(s - large) >= np.abs(s - small))
    assert theory.larger_field_probability(bits, larger_bits) == pytest.approx(counted)
    assert 0.5 < theory.stated_larger_field_probability(bits, larger_bits) < counted


@pytest.mark.parametrize(("bits", "larger_bits"), FIELD_PAIRS)
def test_appendix_2_computes_the_joint_chance_for_the_conditional_one(bits, larger_bits):
    s, small, large = all_triples(bits, larger_bits)
    given, event = large >= small, 2 * s <= large + small
    joint = np.mean(event & given)
    assert theory.midpoint_probability(bits, larger_bits) == pytest.approx(event[given].mean())
    assert theory.stated_midpoint_probability(bits, larger_bits) == pytest.approx(joint)
    ratio = 2.0 ** (bits - larger_bits)
    stated = (1 - ratio / 2) * joint + ratio / 2 * (1 - joint)
    assert theory.stated_larger_field_probability(bits, larger_bits) == pytest.approx(stated)


@pytest.mark.parametrize("bits", [1, 2, 5, 8, 10])
def test_property_3_equals_direct_convolution(bits):
    means = []
    for discard_bits in range(bits):
        errors, chances = convolved_errors(bits, discard_bits)
        listed, stated = theory.error_distribution(bits, discard_bits)
        assert listed.tolist() == errors.tolist()
        assert stated == pytest.approx(chances)
        means.append(np.abs(errors) @ chances)
        assert theory.expected_error(bits, discard_bits) == pytest.approx(means[-1])
    least = np.flatnonzero(np.isclose(means, min(means)))
    assert theory.optimal_discard_bits(bits) == (least[0], least[-1])


@pytest.mark.parametrize("difference", [0, 1, 2, 50, 256])
def test_the_xor_distribution_matches_sampled_pairs(difference):
    first, second = np.random.default_rng(0).integers(0, 512, (2, 2_000_000))
    xors = (first ^ second)[np.abs(first - second) == difference]
    seen = np.bincount(xors, minlength=512) / len(xors)
    assert theory.xor_distribution(9, difference) == pytest.approx(seen, abs=0.025)


@pytest.mark.parametrize(
    ("kind", "bits", "size"), [("binary", 1, 3), ("binary", 2, 2), ("prime", 2, 2)]
)
def test_the_singular_chance_counts_all_matrices(kind, bits, size):
    field = make_field(kind, bits)
    matrices = np.array(list(product(range(field.order), repeat=size * size)))
    ranks = [eliminate(field, m.reshape(size, size), np.zeros((size, 0))).rank for m in matrices]
    counted = np.mean(np.array(ranks) < size)
    assert theory.singular_probability(field.order, size) == pytest.approx(counted)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.expected_error(8, 8), "0..7"),
        (lambda: theory.midpoint_probability(8, 8), "bits < larger_bits"),
        (lambda: theory.xor_distribution(4, 16), "0..15"),
        (lambda: theory.error_distribution(40, 3), "1..24"),
        (lambda: theory.singular_probability(1, 3), "order"),
        (lambda: theory.optimal_discard_bits(0), "at least 1"),
        (lambda: theory.error_bound(make_field("prime", 3), [[1, 2]], [(0, 1)], [[1], [2]]), "XOR"),
        (lambda: theory.error_bound(make_field("binary", 3), [[1, 2]], [], [[1], [2]]), "1 pairs"),
        (
            lambda: theory.error_bound(make_field("binary", 3), [[2, 2]], [(0, 1)], [[1], [2]]),
            "singular",
        ),
    ],
)
def test_arguments_outside_a_formula_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
