import csv

import pytest

from launch.scenario.loading import load_scenario
from launch.studies.compare.arena import Arena, Equal
from launch.studies.compare.search import Record, climb

FLOATS = ["coding.range=peak", "coding.bits=10", "source.end=3", "relay.budget_bytes=2000"]


def test_the_page_says_which_to_use_and_all_schemes_spend_alike(project):
    options = ["--loss", "0,0.8", "--seeds", "1", "--quick", "--jobs", "1", *project.sets(FLOATS)]
    status, said = project.call("compare", project.scenario, "--out", "out", *options)
    assert status == 0, said
    assert "from 0% to 80%, use layered" in said
    assert "use <b>layered</b>" in (project.folder / "out" / "compare.html").read_text()
    with (project.folder / "out" / "compare.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 12
    assert all(1750 <= float(row["mixer_bytes"]) <= 2000 for row in rows)


def test_equal_air_time_counts_frames(project):
    radio = {"network.radio_rate": 250e3, "network.mtu": 60, "network.frame_header": 20}
    scenario = load_scenario(str(project.scenario), radio | {"source.end": 2, "relay.budget": 24})
    arena = Arena.of(scenario, Equal.AIR_TIME)
    settings = [
        {"scheme": "dense", "range": "counts", "bits": 16},
        {"scheme": "dense", "range": "peak", "bits": 3},
        {"scheme": "layered", "design_loss": 0.3},
    ]
    given, *others = (arena.play(setting, 0.0, 0)[0]["mixer_air_time"] for setting in settings)
    assert others == pytest.approx([given] * 2, rel=0.08)


def test_a_search_finds_the_last_rung_that_every_seed_bears():
    """Rung r gives 6r dB, up to a cliff that moves with the loss and comes sooner for one seed."""
    ladder, record, found = [{"rung": rung} for rung in range(20)], Record(seeds=3), []
    for trials in climb(ladder, [0.1, 0.5], record, found):
        for trial in trials:
            rung = record.settings[trial.key]["rung"]
            holds = rung <= {0.1: 9, 0.5: 4}[trial.loss] - (trial.seed == 2)
            row = {"snr_db": 6.0 * rung * holds, "bit_exact_share": float(holds)}
            record.outcomes[trial] = [row | {"mixer_bytes": 0, "mixer_air_time": 0}]
    assert [(cell.loss, cell.setting["rung"], cell.runs) for cell in found] == [
        (0.5, 3, 3),
        (0.1, 8, 3),
    ]
    assert len(record.outcomes) < 25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--loss", "30"], "a loss is a share"),
        (["--loss", "a"], "--loss is a list"),
        (["--equal", "air-time"], "has no rate"),
    ],
)
def test_bad_options_are_refused(project, options, message):
    status, said = project.call("compare", project.scenario, *options)
    assert status == 2 and message in said
