"""A quick share of the benchmark's check that nothing wrong is called exact or verified."""

import runpy
from pathlib import Path

import pytest

SAFETY = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks" / "recovery_safety.py"))


@pytest.mark.parametrize("kind", SAFETY["KINDS"])
def test_nothing_wrong_is_promised(kind):
    tally = SAFETY["check"](kind, source_windows=100, seed=1, window=60)
    assert tally.statuses.total() >= 100
    assert tally.wrong == 0
