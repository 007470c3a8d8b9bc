import csv
import html
import re
import tomllib

import pytest

import gfmesh
from launch.scenario.loading import load_scenario
from launch.scenario.template import as_toml
from launch.studies.compare.arena import Arena, Equal
from launch.studies.compare.search import Cell, Record, climb
from launch.studies.compare.verdict import Comparison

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


ADAPTIVE = ["coding.range=adaptive", "coding.bits=none", "source.end=4", "network.loss=0.3"]
ONCE = ["--loss", "0.3", "--seeds", "1", "--jobs", "1", "--out", "out"]


def cells(project, name="compare.csv"):
    with (project.folder / "out" / name).open() as file:
        return list(csv.DictReader(file))


def test_under_auto_every_link_loses_and_each_advice_gives_what_it_says(project):
    settings = project.sets([*ADAPTIVE, "auto=true"])
    status, said = project.call("compare", project.scenario, *ONCE, "--quick", *settings)
    assert status == 0 and "The loss is on every link" in said
    advice = re.findall(r"use (.*?): (\d+).*\n((?:  .*\n)+)", said)
    assert [scheme for scheme, _, _ in advice[:2]] == ["layered", "feedback"]
    for number, (_, decibels, toml) in enumerate(advice):
        keys = [
            f"{table}.{key}={as_toml(value)}"
            for table, values in tomllib.loads(toml).items()
            if table != "auto"
            for key, value in values.items()
        ]
        auto = f"auto={as_toml(tomllib.loads(toml).get('auto', True))}"
        summary = project.simulate(*ADAPTIVE, auto, *keys, out=f"run{number}").summary
        assert round(summary["receivers"]["receiver"]["snr_db"]) == int(decibels)
    (with_feedback,) = cells(project, "feedback.csv")
    assert round(float(with_feedback["snr_db"])) == int(advice[1][1])


def test_the_advice_for_feedback_gives_its_energy_and_the_time_that_this_covers():
    def cell(snr_db, **radios):
        return Cell.of({}, 0.1, [[{"snr_db": snr_db, "all_bytes": 1, **radios}]])

    def evidence(feedback, best):
        comparison = Comparison(None, Equal.BYTES, [0.1], 1, {}, {}, [feedback], [])
        return next(comparison._for_feedback(0, best)).evidence

    listens = cell(60, max_sensor_energy=0.84, metered=12)
    sends = cell(20, max_sensor_energy=0.02, metered=10)
    assert "42.0 times the energy: 0.84 J in 12 s against 0.02 J in 10" in evidence(listens, sends)
    assert "energy" not in evidence(cell(60), cell(20))


def test_the_advice_names_the_written_keys_that_the_comparison_set_aside(project):
    settings = project.sets([*ADAPTIVE, "relay.redundancy=0.0", "sensor.repeats=2"])
    status, said = project.call(
        "compare", project.scenario, *ONCE, "--quick", "--links", "all", *settings
    )
    assert status == 0 and "not at equal cost" in said
    (best, *_), (feedback, *_) = (
        re.findall(rf"loss{question}, use .*\n((?:  .*\n)+)", said)
        for question in ("", ", if the links work both ways")
    )
    assert re.search("# Leave out .*relay.redundancy", best) and "Leave out" not in feedback


def test_without_auto_the_advice_names_the_lossy_first_hop_and_feedback(project):
    status, said = project.call(
        "compare", project.scenario, *ONCE, "--quick", *project.sets(ADAPTIVE)
    )
    assert status == 0 and "own links lose 30%" in said and "use feedback" in said
    best = max(float(row["snr_db"]) for row in cells(project))
    assert float(cells(project, "feedback.csv")[0]["snr_db"]) > best + 10


@pytest.mark.parametrize("topology", ["star", "mesh"])
def test_with_loss_on_every_link_no_scheme_outspends_a_hop(project, topology):
    settings = {"coding.range": "adaptive", "source.end": 4, "network.topology": topology}
    settings |= {"auto": True, "coding.bits": None, "sensor.budget_bytes": 400}
    arena = Arena.of(load_scenario(str(project.scenario), settings), Equal.BYTES)
    relayed = sum(allowance.size for allowance in arena.allowances.values())
    repeats = {}
    for scheme, bits in [("layered", None), ("dense", 4), ("dense", 12), ("compressed", 12)]:
        setting = {"scheme": scheme, "bits": bits, "range": bits and "peak"}
        (row,) = arena.play(setting, 0.3, 0)
        own = (row["all_bytes"] - row["mixer_bytes"]) / 6
        assert 0.6 * 400 < own <= 400 and 0.7 * relayed < row["mixer_bytes"] <= relayed
        repeats[scheme, bits] = row.get("repeats")
    assert repeats["dense", 4] > repeats["dense", 12] >= 1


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
        (["--links", "some"], "--links is all or relays"),
        (["--equal", "air-time"], "has no rate"),
    ],
)
def test_bad_options_are_refused(project, options, message):
    status, said = project.call("compare", project.scenario, *options)
    assert status == 2 and message in said
