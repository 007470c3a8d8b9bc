"""The exhaustive search. What it shares with Algorithm 1 is tested beside that."""

from itertools import product

import numpy as np
import pytest

from gfcore import make_field
from gfcore.decoders.base import Equations, SearchTooLargeError, Sources, Status
from gfcore.decoders.mle import MleDecoder
from gfcore.digest import Digest
from gfcore.elimination import eliminate
from gfcore.rlnc import draw_independent, encode


def mixed(field, rank, windows):
    coefficients = draw_independent(field, np.random.default_rng(3), rank, len(windows))
    basis = eliminate(field, coefficients, encode(field, coefficients, windows))
    return Equations.from_basis(basis, Digest())


def sensors(places, centres):
    return Sources(np.column_stack([places, np.zeros(len(places))]), np.array(centres, float))


@pytest.mark.parametrize("kind", ["binary", "prime"])
@pytest.mark.parametrize("rank", [1, 2, 3])
def test_no_solution_is_likelier_than_the_one_chosen(kind, rank):
    field, places, centres = make_field(kind, 4), [0, 1, 4, 6], np.array([7, 9, 5, 8])
    equations = mixed(field, rank, np.random.default_rng(0).integers(0, 16, (4, 20)))
    assert equations.heard.all()

    def cost(vectors):
        return (np.diff(vectors - centres) ** 2 / np.diff(places)).sum(axis=-1)

    chosen = MleDecoder(sensors(places, centres)).decode(equations, 0).samples.astype(int)

    everything = np.array(list(product(range(16), repeat=4)))
    coded = field.matmul(equations.coefficients, everything.T).T
    assert (field.matmul(equations.coefficients, chosen) == equations.payload).all()
    for vector, payload in zip(chosen.T, equations.payload.T, strict=True):
        assert cost(vector) == pytest.approx(cost(everything[(coded == payload).all(axis=1)]).min())


@pytest.mark.parametrize("kind", ["binary", "prime"])
def test_the_papers_case_is_recovered_from_sensors_that_nearly_agree(kind):
    rng = np.random.default_rng(0)
    windows = rng.integers(100, 900, 300) + rng.integers(0, 2, (3, 300))
    equations = mixed(make_field(kind, 10), 2, windows)
    decoded = MleDecoder(sensors([0, 100, 200], [512] * 3)).decode(equations, 0)
    assert decoded.status == (Status.VERIFIED,) * 3
    assert (decoded.samples == windows).all()


def test_a_set_past_the_limit_is_refused_with_its_size_and_the_way_out():
    thirty = sensors(np.arange(30), [512] * 30)
    equations = mixed(make_field("prime", 10), 20, np.zeros((30, 5), int))
    with pytest.raises(SearchTooLargeError, match=r"2\^100 candidates.*65,536.*max_candidates"):
        MleDecoder(thirty).decode(equations, 0)


def test_the_limit_itself_is_allowed():
    three = sensors([0, 1, 2], [8] * 3)
    equations = mixed(make_field("binary", 4), 2, np.full((3, 5), 8))
    assert MleDecoder(three, 16).decode(equations, 0).status == (Status.VERIFIED,) * 3
    with pytest.raises(SearchTooLargeError):
        MleDecoder(three, 15).decode(equations, 0)
