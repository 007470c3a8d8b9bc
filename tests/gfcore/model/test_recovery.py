"""Signals that must come back bit for bit. `Link.send` checks the samples behind each status."""

import numpy as np
import pytest

from gfcore import Status, make_field

PRIME, BINARY = make_field("prime", 10), make_field("binary", 10)
VERIFIED = {Status.VERIFIED}
both_fields = pytest.mark.parametrize(("field", "rank"), [(PRIME, 8), (BINARY, 10)], ids=str)


@pytest.mark.parametrize(("field", "rank"), [(PRIME, 20), (PRIME, 15), (BINARY, 20)], ids=str)
def test_the_bundled_recording_is_verified_from_its_first_window_to_its_short_last(
    link, brady, field, rank
):
    run = link(field, brady)
    assert all(run.statuses(generation, rank) == VERIFIED for generation in range(17))


def test_the_loudest_window_needs_no_history(link, brady):
    assert link(PRIME, brady).statuses(10, 20) == VERIFIED


@both_fields
def test_a_loud_smooth_signal_starts_cold(link, resonance, field, rank):
    symbols = resonance(12, 300, size=140, period=90, damping=0.995).clip(0, 1023)
    assert link(field, symbols).statuses(0, rank) == VERIFIED


def test_sources_that_agree_start_cold_though_each_alone_is_noise(link):
    rng = np.random.default_rng(0)
    symbols = np.rint(512 + rng.normal(0, 100, 300) + rng.normal(0, 1, (15, 300))).astype(int)
    assert link(PRIME, symbols).statuses(0, 10) == VERIFIED


def test_levels_far_from_the_centres_are_found_with_the_next_window(link, resonance):
    levels = np.random.default_rng(0).integers(200, 800, (12, 1))
    run = link(PRIME, resonance(12, 900, size=10, centre=levels), centres=np.full(12, 512.0))
    assert [run.statuses(g, 8) for g in range(3)] == [{Status.ESTIMATED}, VERIFIED, VERIFIED]


def test_history_carries_a_window_that_cannot_start_cold(link):
    phases = np.random.default_rng(0).uniform(0, 7, (2, 12, 1))
    tones = 240 * np.sin(np.array([1.3, 2.3])[:, None, None] * np.arange(900) + phases).sum(axis=0)
    symbols = np.rint(512 + tones).astype(int)
    assert link(PRIME, symbols).statuses(1, 6) == {Status.ESTIMATED}
    for known in (0, 2):
        run = link(PRIME, symbols)
        assert run.statuses(known, 12) == {Status.EXACT}
        assert run.statuses(1, 6) == VERIFIED


@both_fields
def test_generations_may_be_missing_repeated_or_out_of_order(link, resonance, field, rank):
    run = link(field, resonance(12, 1000))
    assert all(run.statuses(g, rank, 100) == VERIFIED for g in (5, 2, 1, 9, 3, 3, 4))


@both_fields
def test_a_failed_window_does_not_cost_the_next(link, resonance, field, rank):
    run = link(field, resonance(12, 300))
    results = [run.statuses(g, rows, 100) for g, rows in enumerate((rank, 1, rank))]
    assert results == [VERIFIED, {Status.ESTIMATED}, VERIFIED]


@both_fields
@pytest.mark.parametrize("last", [1, 2, 7])
def test_the_last_window_may_be_tiny(link, resonance, field, rank, last):
    run = link(field, resonance(12, 100 + last))
    assert [run.statuses(g, rank, 100) for g in range(2)] == [VERIFIED, VERIFIED]


def test_a_long_window(link, resonance):
    assert link(PRIME, resonance(9, 10_000)).statuses(0, 6, 10_000) == VERIFIED


def test_sixty_four_sources(link, resonance):
    assert link(PRIME, resonance(64, 100)).statuses(0, 43) == VERIFIED


@pytest.mark.parametrize("bits", [24, 31])
def test_counts_in_a_wide_field(link, resonance, bits):
    symbols = resonance(12, 200, size=2.0 ** (2 * bits / 3 - 1), centre=1 << bits - 1)
    assert link(make_field("prime", bits), symbols).statuses(0, 8) == VERIFIED


@pytest.mark.parametrize("kind", ["prime", "binary"])
def test_rare_events_in_the_smallest_fields(link, kind):
    symbols = np.zeros((24, 100), int)
    symbols[[3, 17, 8], [20, 50, 80]] = 1
    statuses = link(make_field(kind, 1), symbols).statuses(0, 18)
    assert Status.VERIFIED in statuses and Status.ESTIMATED not in statuses


@both_fields
def test_dead_identical_clipped_and_spiky_sensors_in_one_place(link, resonance, field, rank):
    symbols = resonance(12, 600)
    symbols[0], symbols[1] = 512, symbols[2]
    symbols[3] = symbols[3].clip(490, 530)
    symbols[4, 400] = 1023
    symbols[5, 500:] += 200
    run = link(field, symbols, positions=np.zeros((12, 2)))
    assert [run.statuses(g, rank) for g in range(2)] == [VERIFIED, VERIFIED]


@both_fields
def test_an_unheard_sensor_costs_only_itself(link, resonance, field, rank):
    run = link(field, resonance(12, 300))
    for generation, unheard in enumerate((4, 4, 7)):
        rows = run.rows(rank)
        rows[:, unheard] = 0
        expected = [Status.ESTIMATED if i == unheard else Status.VERIFIED for i in range(12)]
        assert list(run.send(generation, rows, 100).status) == expected


def test_blocks_are_recovered_apart_and_solved_sources_are_exact(link, resonance):
    symbols = resonance(18, 100)
    symbols[12:] = np.random.default_rng(0).integers(0, 1024, (6, 100))
    run = link(PRIME, symbols)
    rows = run.rows(13)
    rows[:2] = np.eye(2, 18)
    rows[2:9, 12:] = rows[9:, :12] = 0
    decoded = run.send(0, rows)
    assert decoded.status == (Status.EXACT,) * 2 + (Status.VERIFIED,) * 10 + (Status.ESTIMATED,) * 6
    assert decoded.remark == "search failed"


def test_rows_that_mix_only_near_sensors(link, brady):
    run = link(PRIME, brady)
    near = abs(np.linspace(0, 29, 21)[:, None] - np.arange(30)) <= 5
    for generation in range(3):
        assert all(status.bit_exact for status in run.statuses(generation, run.rows(21) * near))
