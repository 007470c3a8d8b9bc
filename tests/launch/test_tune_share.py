import numpy as np
import pytest
from scipy.stats import binom
from typer.testing import CliRunner

from gfcore import make_field
from launch.cli import app
from launch.studies.tune.share import tune_share

SIGNALS = np.random.default_rng(0).normal(size=(12, 120)).cumsum(axis=1)


def tuned(odds, signals=SIGNALS):
    positions, field = np.arange(24.0).reshape(12, 2), make_field("prime", 10)
    return tune_share(signals, positions, field=field, window=60, odds=np.array(odds))


def test_one_rank_gets_its_own_share():
    tuning = tuned(np.eye(13)[7])
    best = tuning.recommended
    assert (best.rank_share, best.rank, best.recovery) == (0.583, 7, 1)
    assert best.snr_db == best.recovered_db > 25
    assert tuning.choices[0].recovery == 0 and tuning.choices[0].snr_db == pytest.approx(0)


def test_empty_windows_do_not_count_as_recovered():
    finest = tuned(np.eye(13)[7], np.hstack([SIGNALS, np.full((12, 120), np.nan)])).choices[0]
    assert (finest.rank, finest.recovery) == (9, 0)


def test_the_share_covers_the_low_ranks_and_not_the_mean():
    best = tuned(binom.pmf(range(13), 12, 0.8)).recommended
    assert best.rank == 6 and best.reached == pytest.approx(binom.sf(5, 12, 0.8))
    assert best.snr_db < best.recovered_db


def test_outages_cost_every_share_alike():
    best = tuned(0.1 * np.eye(13)[0] + 0.9 * np.eye(13)[9]).recommended
    assert best.rank >= 9 and best.snr_db == pytest.approx(10, abs=0.1)


def test_the_command_takes_the_ranks_from_the_scenarios_network(tmp_path):
    scenario = tmp_path / "scenario.toml"
    scenario.write_text(
        '[source]\nend = 2\n[source.synthetic]\nkind = "field"\nsensors = 8\n'
        '[coding]\nrange = "adaptive"\nwindow = 100\n'
        '[network]\ntopology = "star"\n[receiver]\nmax_rank = 6\n'
    )
    result = CliRunner().invoke(app, ["tune", str(scenario)])
    assert result.stdout.splitlines()[-2:] == ['range = "adaptive"', "rank_share = 0.75"]


@pytest.mark.parametrize(
    "keys, expected",
    [
        (["auto=true"], "needs auto = false"),
        (["coding.scheme=layered", "sensor.budget_bytes=300"], "has no bits or rank_share to tune"),
    ],
)
def test_a_loss_that_is_asked_for_is_never_ignored_in_silence(project, keys, expected):
    settings = project.sets([*keys, "coding.range=adaptive", "source.end=2"])
    _, said = project.call("tune", project.scenario, "--loss", "0.3", *settings)
    assert expected in said
