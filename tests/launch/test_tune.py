from io import StringIO

import numpy as np
import pytest
from rich.console import Console

from launch.errors import ScenarioError
from launch.studies.tune import render, tune

POSITIONS = np.arange(24.0).reshape(12, 2)


def bursts(length=80):
    """Noise of about 4.5 bits at 8 bits, as one sensor's slow swing sets the range."""
    signals = np.random.default_rng(0).normal(0, 5, (12, length))
    signals[0] += 120 * np.sin(np.arange(length) * np.pi / 20)
    return signals


def tuned(signals, **changes):
    options = {"field": "prime", "window": 40, "rank": 7, "bits": 8} | changes
    return tune(signals, POSITIONS, **options)


def text(tuning):
    console = Console(file=StringIO(), width=80)
    console.print(render(tuning))
    return console.file.getvalue()


@pytest.fixture(scope="module")
def short():
    signals = bursts()
    signals[3, 30:35] = np.nan
    return tuned(signals)


def test_bits_are_discarded_when_the_equations_cannot_carry_them_all(short):
    finest, best = short.choices[0], short.recommended
    assert (finest.bits, finest.discard_bits, finest.recovery) == (8, 0, 0)
    assert best.discard_bits > 0 and best.reliable and best.snr_db > 10
    assert best.least_rank < 7 and best.entropy < best.carried
    assert best.snr_db == max(choice.snr_db for choice in short.choices if choice.reliable)


def test_the_table_marks_the_papers_choice_and_ends_with_lines_to_paste(short):
    lines = text(short).splitlines()
    marked = [line.split("│")[2].strip() for line in lines if "│" in line and "z*" in line]
    assert marked == ["3", "4"]
    assert lines[-3:] == [
        "[coding]",
        "bits = 8",
        f"discard_bits = {short.recommended.discard_bits}",
    ]


def test_full_rank_affords_more_bits_at_six_decibels_each():
    tuning = tuned(bursts(), rank=12, field="binary", bits=12)
    snr = {(choice.bits, choice.discard_bits): choice.snr_db for choice in tuning.choices}
    assert (tuning.recommended.bits, tuning.recommended.discard_bits) == (16, 0)
    assert snr[16, 0] - snr[12, 0] == pytest.approx(24.1, abs=0.5)


def test_counts_get_a_field_wide_enough_to_stay_lossless():
    best = tuned(np.rint(bursts(40) / 2), range="counts", bits=8, rank=5).recommended
    assert best.bits > 8 and best.discard_bits == 0 and best.snr_db == np.inf


def test_empty_windows_do_not_count_as_recovered():
    signals = np.random.default_rng(0).uniform(-1, 1, (12, 160))
    signals[:, 40:] = np.nan
    finest = tuned(signals, rank=3).choices[0]
    assert (finest.bits, finest.recovery) == (8, 0)


def test_it_says_so_when_nothing_works():
    noise = np.random.default_rng(0).uniform(size=(12, 40))
    assert "No choice recovers" in text(tuned(noise, rank=1, bits=2))


def test_a_long_recording_is_tried_where_it_is_loudest():
    signals = np.zeros((12, 4000))
    signals[:, 3000:3080] = bursts()
    tuning = tuned(signals, rank=12, bits=2)
    assert 3040 in tuning.times and len(tuning.times) == 1200
    assert "loudest stretch" in text(tuning)


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"rank": 13}, "from 1 to 12, not 13"), ({"range": "counts"}, "not whole numbers")],
)
def test_bad_input(changes, message):
    with pytest.raises(ScenarioError, match=message):
        tuned(bursts(), **changes)
