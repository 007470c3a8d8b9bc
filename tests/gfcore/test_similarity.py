"""Algorithm 1 on waveforms, and what it shares with the exhaustive search."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from gfcore import make_field
from gfcore.decoders.base import Equations, Sources, Status
from gfcore.decoders.mle import MleDecoder
from gfcore.decoders.similarity import SimilarityDecoder, solve_with_pairs
from gfcore.digest import Digest
from gfcore.elimination import eliminate
from gfcore.rlnc import draw_independent, encode

both_fields = pytest.mark.parametrize("field", [make_field("binary", 4), make_field("prime", 4)])
both_decoders = pytest.mark.parametrize("decoder", [SimilarityDecoder, MleDecoder])


def received(field, coefficients, windows):
    coefficients = field.symbols(coefficients)
    coded = encode(field, coefficients, windows)
    return Equations.from_basis(eliminate(field, coefficients, coded), Digest())


def on_a_line(*places):
    return Sources(np.array([[x, 0.0] for x in places]), np.full(len(places), 7.5))


def noise(sources, seed=0):
    return np.random.default_rng(seed).integers(0, 16, (sources, 40))


@both_fields
def test_the_closest_pair_is_set_equal_wherever_it_is_listed(field):
    windows = noise(3)
    windows[2] = windows[0]
    equations = received(field, [[1, 2, 3], [5, 1, 9]], windows)

    right = SimilarityDecoder(on_a_line(0, 900, 100)).decode(equations, 0)
    wrong = SimilarityDecoder(on_a_line(0, 100, 900)).decode(equations, 0)

    assert right.status == (Status.VERIFIED,) * 3
    assert (right.samples == windows).all()
    assert wrong.status == (Status.ESTIMATED,) * 3
    assert (wrong.samples[0] == wrong.samples[1]).all()


@both_fields
def test_one_unequal_sample_spoils_that_sample_only(field):
    windows = noise(3)
    windows[1] = windows[0]
    windows[1, 5] ^= 1
    equations = received(field, [[1, 2, 3], [5, 1, 9]], windows)
    decoded = SimilarityDecoder(on_a_line(0, 1, 30)).decode(equations, 0)
    assert decoded.status == (Status.ESTIMATED,) * 3
    assert np.flatnonzero((decoded.samples != windows).any(axis=0)).tolist() == [5]


@both_fields
def test_a_pair_of_solved_sources_is_skipped(field):
    windows = noise(3)
    windows[2] = windows[1]
    equations = received(field, [[1, 0, 0], [0, 1, 0]], windows)
    decoded = SimilarityDecoder(on_a_line(0, 1, 30)).decode(equations, 0)
    assert decoded.status == (Status.EXACT, Status.EXACT, Status.ESTIMATED)
    assert (decoded.samples == windows).all()


@both_fields
def test_the_tree_gives_what_all_pairs_by_distance_would(field):
    rng = np.random.default_rng(1)
    positions = rng.random((9, 2))
    pairs = sorted(
        combinations(range(9), 2), key=lambda p: np.hypot(*positions[p[0]] - positions[p[1]])
    )
    decoder = SimilarityDecoder(Sources(positions, np.zeros(9)))
    for rank in range(1, 9):
        equations = received(field, draw_independent(field, rng, rank, 9), noise(9))
        expected = np.minimum(solve_with_pairs(equations, pairs), 15)
        assert (decoder.decode(equations, 0).samples == expected).all()


@both_fields
def test_rows_that_see_only_differences_are_reported_singular(field):
    minus = int(field.subtract(0, 1))
    equations = received(field, [[1, minus, 0], [0, 1, minus]], noise(3))
    decoded = SimilarityDecoder(on_a_line(0, 1, 2)).decode(equations, 0)
    assert (decoded.remark, decoded.status) == ("singular", (Status.LOST,) * 3)


@both_fields
@both_decoders
def test_every_rank_keeps_solved_sources_and_stays_in_the_alphabet(field, decoder):
    windows = noise(4)
    rows = np.array([[0, 0, 1, 0], [1, 2, 3, 4], [7, 1, 2, 9], [3, 3, 8, 6]])
    for rank in range(5):
        decoded = decoder(on_a_line(0, 0, 1, 5)).decode(received(field, rows[:rank], windows), 0)
        if rank == 0:
            assert (decoded.remark, decoded.status) == ("", (Status.LOST,) * 4)
            continue
        assert decoded.status[2] is Status.EXACT
        assert (decoded.samples[2] == windows[2]).all()
        assert 0 <= decoded.samples.min() <= decoded.samples.max() <= 15
        assert (set(decoded.status) == {Status.EXACT}) == (rank == 4)


@both_fields
@both_decoders
def test_a_solved_row_that_fails_its_digest_is_not_used(field, decoder):
    windows = noise(3)
    equations = received(field, np.eye(3, dtype=int), windows)
    payload = equations.payload.copy()
    payload[1] = field.add(payload[1], 3)
    decoded = decoder(on_a_line(0, 1, 9)).decode(replace(equations, payload=payload), 0)
    assert decoded.status == (Status.EXACT, Status.ESTIMATED, Status.EXACT)
    assert (decoded.samples[1] == windows[0]).all()


@both_decoders
def test_one_sensor_alone(decoder):
    equations = received(make_field("prime", 4), [[3]], noise(1))
    assert decoder(on_a_line(0)).decode(equations, 0).status == (Status.EXACT,)
