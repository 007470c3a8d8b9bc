"""Elimination against galois, and the properties that coding relies on."""

import galois
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gfcore.elimination import Basis, eliminate
from gfcore.fields import make_field

FIELDS = [("binary", bits) for bits in range(1, 17)] + [("prime", bits) for bits in range(1, 32)]
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)


def awkward_rows(field, rng, rows, sources):
    """Return coefficients that are sparse, and often dependent."""
    inner = rng.integers(1, sources + 2)
    factors = [
        field.random(rng, shape) * (rng.random(shape) < 0.6)
        for shape in ((rows, inner), (inner, sources))
    ]
    return field.matmul(*factors)


@st.composite
def systems(draw):
    field = make_field(*draw(st.sampled_from(FIELDS)))
    rng = np.random.default_rng(draw(st.integers(0)))
    sources = draw(st.integers(1, 12))
    coefficients = awkward_rows(field, rng, draw(st.integers(0, 16)), sources)
    windows = field.random(rng, (sources, draw(st.integers(0, 5))))
    return field, rng, coefficients, windows


@pytest.mark.parametrize(
    "name", [("binary", 2), ("binary", 8), ("prime", 1), ("prime", 10), ("prime", 31)], ids=str
)
def test_the_reduced_form_agrees_with_galois(name):
    field, rng = make_field(*name), np.random.default_rng(0)
    hints = {}
    if name[0] == "binary":
        hints = {"irreducible_poly": field.polynomial, "primitive_element": 2}
    theirs = galois.GF(field.order, compile="python-calculate", verify=False, **hints)
    for rows in (3, 6, 9, 9):
        coefficients = awkward_rows(field, rng, rows, 6)
        bodies = field.matmul(coefficients, field.random(rng, (6, 2)))
        expected = theirs(np.hstack([coefficients, bodies]).tolist()).row_reduce().tolist()
        ours = np.hstack(eliminate(field, coefficients, bodies).reduced())
        assert ours.tolist() == [row for row in expected if any(row)]


@seeded
@given(systems())
def test_rows_in_any_order_give_one_true_reduced_form(system):
    field, rng, coefficients, windows = system
    bodies = field.matmul(coefficients, windows)
    whole, basis = eliminate(field, coefficients, bodies), Basis(field, *windows.shape)
    innovative = [basis.add(coefficients[k], bodies[k]) for k in rng.permutation(len(bodies))]
    assert sum(innovative) == basis.rank == whole.rank
    rows, mixed = basis.reduced()
    assert np.array_equal(np.hstack(whole.reduced()), np.hstack([rows, mixed]))
    assert np.array_equal(rows[:, basis.pivots], np.eye(basis.rank))
    assert np.array_equal(field.matmul(coefficients[:, basis.pivots], rows), coefficients)
    assert np.array_equal(field.matmul(rows, windows), mixed)


@seeded
@given(systems())
def test_a_source_is_solved_exactly_when_its_own_row_would_add_nothing(system):
    field, _, coefficients, windows = system
    bodies = field.matmul(coefficients, windows)
    basis = eliminate(field, coefficients, bodies)
    for source, unit in enumerate(np.eye(len(windows), dtype=field.dtype)):
        news = eliminate(field, coefficients, bodies).add(unit, windows[source])
        assert basis.solved[source] != news
    assert np.array_equal(basis.reduced()[1][basis.solved[basis.pivots]], windows[basis.solved])


@seeded
@given(systems())
def test_combinations_are_true_and_not_innovative(system):
    field, rng, coefficients, windows = system
    basis = eliminate(field, coefficients, field.matmul(coefficients, windows))
    weights = field.random(rng, (3, basis.rank))
    rows, bodies = basis.combine(weights)
    assert np.array_equal(rows, field.matmul(weights, basis.reduced()[0]))
    assert np.array_equal(bodies, field.matmul(rows, windows))
    assert not any(basis.add(row, body) for row, body in zip(rows, bodies, strict=True))


@pytest.mark.parametrize("name", [("binary", 16), ("prime", 10), ("prime", 31)], ids=str)
def test_a_whole_cluster_decodes(name):
    field, rng = make_field(*name), np.random.default_rng(1)
    coefficients, windows = field.random(rng, (66, 64)), field.random(rng, (64, 300))
    basis = eliminate(field, coefficients, field.matmul(coefficients, windows))
    assert basis.solved.all() and np.array_equal(basis.reduced()[1], windows)


def test_bad_rows_are_refused_and_change_nothing():
    field = make_field("binary", 4)
    basis = Basis(field, 2, 1)
    for coefficients, message in [
        ([1], "2 coefficients"),
        ([1, 16], "outside"),
        ([-1, 0], "outside"),
    ]:
        with pytest.raises(ValueError, match=message):
            basis.add(np.array(coefficients), np.array([0]))
    assert basis.rank == 0 and len(basis.pivots) == 0
    with pytest.raises(ValueError, match="same number of rows"):
        eliminate(field, np.ones((2, 2), int), np.ones((3, 2), int))
