"""The bundled experiments against theory, to four standard errors."""

import math

import pytest

import gfmesh

GENERATIONS = 200
SHORT = {"coding.window": 4, "source.end": GENERATIONS * 0.04, "report.compare": False}


def full_rank(name, settings, receiver="receiver"):
    totals = gfmesh.simulate(name, SHORT | settings).summary["receivers"][receiver]
    assert totals["generations"] == GENERATIONS
    return 1 - totals["generations_below_full_rank"] / GENERATIONS


def near(share):
    return pytest.approx(share, abs=4 * math.sqrt(share * (1 - share) / GENERATIONS))


def eight_of_twelve(chance):
    return sum(math.comb(12, k) * chance**k * (1 - chance) ** (12 - k) for k in range(8, 13))


def test_on_the_line_recoding_needs_eight_packets_of_each_hop():
    # Dependent mixes in GF(256) take 0.002 more.
    assert eight_of_twelve(0.8) ** 5 == pytest.approx(0.686, abs=0.001)
    assert full_rank("line", {}) == near(eight_of_twelve(0.8) ** 5)


def test_on_the_line_end_to_end_coding_needs_eight_packets_to_cross_all():
    assert eight_of_twelve(0.8**5) == pytest.approx(0.02, abs=0.005)
    assert full_rank("line", {"relay.scheme": "forward"}) == near(eight_of_twelve(0.8**5))


def test_eight_random_mixes_in_gf2_are_independent_as_often_as_the_textbook_says():
    chance = math.prod(1 - 2.0**-k for k in range(1, 9))
    assert round(chance, 2) == 0.29
    star = {"source": {"synthetic": {"sensors": 8}}, "receiver": {"decoder": "exact"}}
    binary = {"coding.field": "binary", "coding.bits": 1}
    assert full_rank(star, binary | {"relay.redraw": False}) == near(chance)


@pytest.mark.parametrize("bits", [1, 8])
def test_the_butterflys_one_mix_serves_a_receiver_in_q_of_q_plus_one(bits):
    assert full_rank("butterfly", {"coding.bits": bits}, "west") == near(2**bits / (2**bits + 1))


def test_without_coding_the_butterfly_serves_one_receiver_at_a_time():
    summary = gfmesh.simulate("butterfly", {"coding.scheme": "uncoded", "source.end": 5}).summary
    assert summary["status"]["exact"] == 0.75 * 2 * 2 * 10


def test_in_the_storm_the_earthquake_comes_through():
    # Up to the end of the two loudest generations, which both meet 70% loss.
    summary = gfmesh.simulate("storm", {"source.end": 33, "report.compare": False}).summary
    totals = summary["receivers"]["receiver"]
    assert totals["generations_below_full_rank"] >= 2 and totals["status"]["lost"] == 0
    assert totals["snr_db"] > 10 and totals["loudest_snr_db"] > 10
    assert totals["triggers_found"] > 10 * (totals["triggers_missed"] + totals["triggers_false"])
