import numpy as np
import pytest

from gfcore import make_field
from gfcore.decoders.base import Equations, Sources, Status
from gfcore.decoders.exact import ExactDecoder
from gfcore.digest import Digest, digest_length
from gfcore.elimination import eliminate
from gfcore.rlnc import Mixing, draw_coefficients, draw_independent, encode, recode

FIELDS = [make_field(*kind) for kind in [("binary", 1), ("binary", 8), ("prime", 1), ("prime", 31)]]


def decode_exactly(field, coefficients, coded, digest=None):
    equations = Equations.from_basis(eliminate(field, coefficients, coded), digest or Digest())
    sources = Sources(np.zeros((equations.sources, 2)), np.zeros(equations.sources))
    return ExactDecoder(sources).decode(equations, 0)


@pytest.mark.parametrize("field", FIELDS, ids=str)
@pytest.mark.parametrize("mixing", Mixing)
def test_two_recoding_hops_deliver_every_source(field, mixing):
    rng = np.random.default_rng(0)
    windows = rng.integers(0, 2**field.bits, (8, 20))
    coefficients = draw_independent(field, rng, 8, 8, mixing, density=1.0)
    rows = coefficients, encode(field, coefficients, windows)
    for _ in range(2):
        rows = recode(eliminate(field, *rows), rng, 8, mixing)
    decoded = decode_exactly(field, *rows)
    assert set(decoded.status) == {Status.EXACT}
    assert (decoded.samples == windows).all()


@pytest.mark.parametrize("field", FIELDS, ids=str)
def test_recoding_below_full_rank_gives_true_equations_and_no_new_rank(field):
    rng = np.random.default_rng(1)
    windows = rng.integers(0, 2**field.bits, (8, 20))
    held = draw_independent(field, rng, 5, 8)
    coefficients, coded = recode(eliminate(field, held, encode(field, held, windows)), rng, 12)
    assert (coded == encode(field, coefficients, windows)).all()
    assert eliminate(field, coefficients, coded).rank == 5


def test_sparse_rows_have_their_density_and_are_never_empty():
    rng = np.random.default_rng(2)
    matrix = draw_coefficients(FIELDS[1], rng, 2000, 30, Mixing.SPARSE, 0.2)
    assert (matrix != 0).mean() == pytest.approx(0.2, abs=0.01)
    assert draw_coefficients(FIELDS[1], rng, 200, 30, Mixing.SPARSE, 0.001).any(axis=1).all()


def test_the_exact_decoder_returns_the_solved_sources_only():
    field, windows = FIELDS[1], np.arange(12).reshape(3, 4)
    windows[2] = 0
    coefficients = np.array([[1, 0, 0], [0, 3, 7]])
    decoded = decode_exactly(field, coefficients, encode(field, coefficients, windows))
    assert decoded.status == (Status.EXACT, Status.LOST, Status.LOST)
    assert decoded.samples[0].tolist() == [0, 1, 2, 3]
    assert np.isnan(decoded.samples[1:]).all()


@pytest.mark.parametrize("field", FIELDS, ids=str)
def test_an_altered_row_costs_only_the_sources_in_it(field):
    assert field.order ** digest_length(field) >= 2**48
    coefficients = np.eye(2, dtype=int)
    coded = encode(field, coefficients, np.ones((2, 9), int))
    coded[1, 4] = 0
    assert decode_exactly(field, coefficients, coded).status == (Status.EXACT, Status.LOST)


@pytest.mark.parametrize(
    "other", [Digest(b"b", {0: b"gap"}), Digest(b"a"), Digest(b"a", {0: b"x"})]
)
def test_the_digest_covers_the_context_and_the_note(other):
    field, one = FIELDS[1], np.ones((1, 1), int)
    sent = Digest(b"a", {0: b"gap"})
    coded = encode(field, one, [[1, 2, 3]], sent)
    assert decode_exactly(field, one, coded, sent).status == (Status.EXACT,)
    assert decode_exactly(field, one, coded, other).status == (Status.LOST,)
