import itertools

import numpy as np
import pytest

from gfcore import make_field
from gfcore.decoders.model import Search
from gfcore.decoders.model.search import Effort
from gfcore.elimination import eliminate
from gfcore.rlnc import draw_independent


def system(field, rank, sources, rng):
    rows = draw_independent(field, rng, rank, sources)
    return eliminate(field, rows, np.zeros((rank, 0), field.dtype)).reduced()[0]


def particular(field, rows, x):
    solution = np.zeros(rows.shape[1])
    solution[(rows != 0).argmax(axis=1)] = field.matmul(rows, x[:, None])[:, 0]
    return solution


@pytest.mark.parametrize("seed", range(5))
def test_the_lattice_list_is_what_brute_force_finds_under_a_correlated_metric(seed):
    field, rng = make_field("prime", 3), np.random.default_rng(seed)
    rows = system(field, 2, 4, rng)
    whitener = np.eye(4) + np.tril(rng.uniform(-0.3, 0.3, (4, 4)))
    means, solution = rng.uniform(-1, 1, 4), particular(field, rows, field.random(rng, 4))
    box = np.array(list(itertools.product(range(-9, 10), repeat=4)))
    members = box[((box - solution) @ rows.T % field.order == 0).all(axis=1)]
    expected = members[np.argsort((((members - means) @ whitener.T) ** 2).sum(axis=1))[:4]]
    search = Search(field, rows)
    search.measure_by(whitener)
    found = search.shortlist(solution, means, Effort(4, np.inf, 50.0, 100_000))
    assert np.array_equal(found, expected)


@pytest.mark.parametrize("seed", range(5))
def test_a_small_binary_solution_set_is_ranked_as_by_brute_force(seed):
    field, rng = make_field("binary", 4), np.random.default_rng(seed)
    rows = system(field, 1, 3, rng)
    weights, means = rng.uniform(0.3, 2, 3), rng.uniform(0, 15, 3)
    x = field.random(rng, 3)
    box = np.array(list(itertools.product(range(16), repeat=3)))
    members = box[field.matmul(rows, box.T)[0] == field.matmul(rows, x[:, None])[0, 0]]
    expected = members[np.argsort((((members - means) * weights) ** 2).sum(axis=1))[:4]]
    search = Search(field, rows)
    search.measure_by(np.diag(weights))
    found = search.shortlist(particular(field, rows, x), means, Effort(4, np.inf, 1e3, 1))
    assert np.array_equal(found, expected)


@pytest.mark.parametrize(
    ("kind", "bits", "rank", "sources", "deviation"),
    [
        ("prime", 10, 15, 30, 3.0),
        ("prime", 31, 20, 30, 20_000.0),
        ("prime", 24, 43, 64, 500.0),
        ("binary", 10, 18, 30, 4.0),
        ("binary", 16, 48, 64, 100.0),
    ],
)
def test_the_sent_sample_is_found_from_a_noisy_prediction(kind, bits, rank, sources, deviation):
    field, rng = make_field(kind, bits), np.random.default_rng(1)
    rows = system(field, rank, sources, rng)
    deviations = deviation * np.geomspace(0.3, 3, sources)
    search = Search(field, rows)
    search.measure_by(np.diag(1 / deviations))
    for _ in range(20):
        x = rng.integers(0, 1 << bits, sources)
        found = search.nearest(particular(field, rows, x), rng.normal(x, deviations), budget=20_000)
        assert np.array_equal(found, [x])


@pytest.mark.parametrize("kind", ["prime", "binary"])
def test_a_hopeless_search_keeps_to_its_budget_and_still_solves_the_equations(kind):
    field, rng = make_field(kind, 10), np.random.default_rng(2)
    rows, x = system(field, 32, 64, rng), field.random(rng, 64)
    search = Search(field, rows)
    search.measure_by(np.eye(64) / 100)
    before = search.work
    found = search.nearest(particular(field, rows, x), np.full(64, 512.0), budget=5000)[0]
    assert search.work - before < 8000
    assert np.array_equal(
        field.matmul(rows, found[:, None] % field.order), field.matmul(rows, x[:, None])
    )
