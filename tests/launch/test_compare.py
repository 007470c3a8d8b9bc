import csv
import html
import re

import pytest

import gfmesh
from launch.scenario.loading import load_scenario
from launch.studies.compare.arena import Arena, Equal
from launch.studies.compare.search import Record, climb

FLOATS = ["coding.range=peak", "coding.bits=10", "source.end=3", "relay.budget_bytes=2000"]


def test_the_page_says_which_to_use_and_all_schemes_spend_alike(project):
    options = ["--loss", "0,0.8", "--seeds", "1", "--quick", "--jobs", "1", *project.sets(FLOATS)]
    status, said = project.call("compare", project.scenario, "--out", "out", *options)
    assert status == 0, said
    assert "from 0% to 80%, use layered" in said
    page = (project.folder / "out" / "compare.html").read_text()
    boxes = re.findall(r'(?s)<div class="advice">(.*?)</div>', page)
    advice = html.unescape(re.sub("<.*?>", "", " ".join(boxes)))
    assert "budget_bytes = 2000" in advice
    assert advice.split() == said[said.index("At 0% loss") : said.index("Page:")].split()
    with (project.folder / "out" / "compare.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 12
    assert all(1750 <= float(row["mixer_bytes"]) <= 2000 for row in rows)


@pytest.fixture
def guests():
    class Thrifty(gfmesh.Scheme):
        def __init__(self, manifest, run, most):
            super().__init__(manifest, run)
            self.most = most

        def weights(self, rank, draw):
            return super().weights(rank, draw)[: self.most]

    class Needy(gfmesh.Scheme):
        def __init__(self, manifest, run, key):
            super().__init__(manifest, run)

    class Broken(gfmesh.Scheme):
        def weights(self, rank, draw):
            raise OverflowError("too far")

    schemes = {"thrifty": Thrifty, "needy": Needy, "broken": Broken}
    for name, scheme in schemes.items():
        gfmesh.register("scheme", name)(scheme)
    yield
    for name in schemes:
        gfmesh.unregister("scheme", name)


def test_a_plugin_takes_part_with_its_options_or_is_named_with_the_reason(project, guests):
    settings = [*FLOATS, "coding.scheme_options.most=2", "coding.scheme=sparse"]
    options = ["--loss", "0", "--seeds", "1", "--quick", "--jobs", "1", *project.sets(settings)]
    status, said = project.call("compare", project.scenario, "--out", "out", *options)
    assert status == 0, said
    with (project.folder / "out" / "compare.csv").open() as file:
        rows = {row["scheme"]: row for row in csv.DictReader(file)}
    assert list(rows)[6:] == ["sparse", "thrifty"]
    assert 'scheme_options = {"most" = 2}' in rows["thrifty"]["setting"]
    assert 200 < float(rows["thrifty"]["mixer_bytes"]) < 400
    assert re.search("note: broken cannot be played.*OverflowError: too far", said)
    assert re.search("note: needy cannot be played.*key", said)


def test_gaps_lead_the_comparison_and_are_in_no_share(project):
    ends = [trace.slice(trace.stats.starttime + 4) for trace in project.stream]
    project.stream.trim(endtime=project.stream[0].stats.starttime + 0.99).extend(ends)
    project.stream.write("array.mseed", format="MSEED")
    fade = "timeline=[{at=0, to='receiver', cut=true}, {at=2.5, to='receiver', cut=false}]"
    settings = project.sets([*FLOATS, "source.end=5", fade])
    options = ["--loss", "0", "--seeds", "1", "--quick", "--jobs", "1", *settings]
    said = project.call("compare", project.scenario, "--out", "out", *options)[1]
    assert "\n20.0% of the samples delivered\nSNR in dB" in said
    with (project.folder / "out" / "compare.csv").open() as file:
        row = next(row for row in csv.DictReader(file) if row["scheme"] == "uncoded")
    assert (row["bit_exact_share"], row["lost_share"]) == ("0.5", "0.5")


def test_a_setting_that_fails_on_one_seed_is_not_judged_by_the_others():
    ladder, record, found = [{"rung": 0}, {"rung": 1}], Record(seeds=2), []
    for trials in climb(ladder, [0.1], record, found):
        for trial in trials:
            rung = record.settings[trial.key]["rung"]
            row = {"snr_db": rung, "bit_exact_share": 1, "mixer_bytes": 0, "mixer_air_time": 0}
            record.outcomes[trial] = "it raised" if rung and trial.seed else [row]
    assert [(cell.setting, cell.runs) for cell in found] == [({"rung": 0}, 2)]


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
