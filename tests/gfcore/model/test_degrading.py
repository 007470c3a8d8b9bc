"""What comes out when the window cannot be recovered."""

import numpy as np
import pytest

from gfcore import Status, make_field
from gfcore.decoders.model import ModelDecoder
from gfcore.decoders.model.memory import Memory

PRIME = make_field("prime", 10)


def gain_db(run, decoded):
    """How much nearer than the centres the estimated windows of consecutive generations are."""
    error = baseline = 0.0
    for generation, result in enumerate(decoded):
        estimated, sent = np.array(result.status) == Status.ESTIMATED, run.window(generation)
        error += ((result.samples - sent)[estimated] ** 2).sum()
        baseline += ((run.centres[:, None] - sent)[estimated] ** 2).sum()
    return 10 * np.log10(baseline / error)


def uncoded(run, rank, generations):
    identity = np.eye(len(run.symbols), dtype=int)
    return [run.send(g, run.rng.permutation(identity)[:rank]) for g in range(generations)]


def test_no_equations_give_no_output(link, resonance):
    decoded = link(PRIME, resonance(4, 300)).send(0, np.zeros((0, 4), int))
    assert set(decoded.status) == {Status.LOST} and np.isnan(decoded.samples).all()


@pytest.mark.parametrize("kind", ["prime", "binary"])
@pytest.mark.parametrize("rank", [1, 7])
def test_a_failed_search_is_no_worse_than_the_mean(link, brady, kind, rank):
    run = link(make_field(kind, 10), brady)
    assert gain_db(run, [run.send(generation, rank) for generation in range(2)]) > -0.5


def test_missing_sensors_are_estimated_from_correlated_neighbours(link, brady):
    run = link(PRIME, brady)
    assert gain_db(run, uncoded(run, 24, 8)) > 3


@pytest.mark.parametrize("period", [10, 600])
def test_independent_neighbours_are_not_believed(link, resonance, period):
    run = link(PRIME, resonance(12, 2400, period=period, damping=0.997))
    assert abs(gain_db(run, uncoded(run, 8, 8))) < 0.5


def test_the_stretch_before_a_burst_of_noise_is_kept(link, resonance):
    symbols = resonance(12, 600)
    symbols[:, 500:] = np.random.default_rng(0).integers(0, 1024, (12, 100))
    run = link(PRIME, symbols)
    run.send(0, 12)
    decoded = run.send(1, 8)
    assert set(decoded.status) == {Status.ESTIMATED}
    assert np.array_equal(decoded.samples[:, :190], symbols[:, 300:490])
    assert np.allclose(decoded.samples[:, 200:], run.centres[:, None])


@pytest.mark.parametrize("rank", [8, 12])
@pytest.mark.parametrize("column", [50, -1], ids=["payload", "digest"])
def test_an_altered_row_is_never_vouched_for(link, resonance, rank, column):
    def spoil(coded):
        coded[0, column] = PRIME.add(coded[0, column], 1)

    run = link(PRIME, resonance(12, 200))
    assert set(run.send(0, rank, 100, spoil).status) == {Status.ESTIMATED}
    assert run.statuses(1, 8, 100) == {Status.VERIFIED}


def test_the_same_calls_give_the_same_answers(link, brady):
    first, second = (
        [run.send(g, rank).samples for g, rank in ((8, 30), (9, 10), (10, 20))]
        for run in (link(PRIME, brady), link(PRIME, brady))
    )
    assert np.array_equal(first, second)


def test_another_clusters_equations_are_refused(link, resonance):
    run = link(PRIME, resonance(4, 300))
    run.decoder = ModelDecoder(link(PRIME, resonance(5, 300)).sources)
    with pytest.raises(ValueError, match=r"mix 4 sources.*built for 5"):
        run.send(0, 3)


@pytest.mark.parametrize("length", [1, 300, 20_000])
def test_memory_stays_bounded_and_keeps_the_latest_samples(length):
    memory = Memory(1)
    for generation in range(400):
        memory.keep(generation, generation * length + np.arange(length, dtype=float)[:, None])
    before = memory.around(400).before[:, 0]
    assert len(before) <= 6000
    assert np.array_equal(before[-200:], np.arange(400 * length - 200, 400 * length))
    assert np.isnan(memory.around(401).before[-1, 0])
